"""The passes from a kernel's bytecode to its machine code."""

import logging
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from .lowering import Lowering
from .primitives import UsePrimitives

_log = logging.getLogger("sparselsq")

# These serve `with`, closures, comprehensions, `literally` and `literal_unroll`, or write an annotated listing.
_NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "AnnotateTypes",
}


class Pipeline(compiler.CompilerBase):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            return super().compile_extra(function)
        except Exception as error:
            _log.debug("%s needs numba's own pipeline: %r", function.__qualname__, error)
        return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.flags = state.flags.copy()
        state.flags.no_compile = is_callee = state.flags.no_cpython_wrapper
        library = _CalleeLibrary if is_callee else _Library
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _RememberedTypes(state.typingctx)

        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        replacements = {
            typed_passes.NativeLowering: _LoweringPass,
            typed_passes.NopythonRewrites: _FuseArrayExpressions,
        }
        manager.passes = [
            (replacements.get(step, step), description)
            for step, description in manager.passes
            if step.__name__ not in _NEEDLESS_PASSES
        ]
        manager.add_pass_after(UsePrimitives, untyped_passes.IRProcessing)
        manager.finalize()
        return [manager]


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name = f"{__name__}.lowering"
    lowering_class = Lowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _FuseArrayExpressions(typed_passes.NopythonRewrites):
    """numba analyses the whole function twice for this, even if it has none."""

    _name = f"{__name__}.fusion"

    def run_pass(self, state: Any) -> bool:
        operators = (found for key, found in state.calltypes.items() if getattr(key, "op", "") in ("binop", "unary"))
        return any(isinstance(found.return_type, types.Array) for found in operators) and super().run_pass(state)


class _RememberedTypes:
    """A typing context that looks up each operation on numbers once. numba tries dozens of templates every time."""

    _signatures: dict[tuple, Any] = {}  # noqa: RUF012 - all kernels share it

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: tuple, keywords: Any) -> Any:
        key = function, tuple(arguments)
        if not keywords and key in self._signatures:
            return self._signatures[key]
        signature = self._context.resolve_function_type(function, arguments, keywords)
        # The signature of a compiled function has parameters, and its code depends on the caller's options.
        if not keywords and signature is not None and signature.pysig is None:
            self._signatures[key] = signature
        return signature


class _Library(codegen.JITCodeLibrary):
    """numba optimises each function alone, then with its callees, and then again in each caller.

    The early rounds are needed only to remove counts of references, which would keep loops from being vectorised.
    """

    _counts_references = False

    def _optimize_functions(self, module: Any) -> None:
        if module.name != "wrapper" and any(function.name == "NRT_decref" for function in module.functions):
            self._counts_references = True
            super()._optimize_functions(module)


class _CalleeLibrary(_Library):
    def _optimize_final_module(self) -> None:
        if self._counts_references:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True
