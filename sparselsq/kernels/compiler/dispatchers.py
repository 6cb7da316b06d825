"""A kernel as Python calls it, and as other kernels call it."""

import gc
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing import make_concrete_template

from ..interpreter import allowance, interpreted
from . import cache
from .pipeline import Pipeline


class Kernel(CPUDispatcher):
    """What `numba.njit` returns, except that compiled code which names it calls its `_Callee`."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._callee = _Callee(function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=Pipeline)
        super().__init__(function, targetoptions=options, pipeline_class=Pipeline)
        self._cache = cache.KernelCache(function)  # numba has no public way to choose the cache of one function

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_

    def _compile_for_args(self, *arguments: Any) -> Any:
        """numba calls this for arguments of new types, and calls what it returns with them."""
        signature = tuple(map(self.typeof_pyval, arguments))
        is_small = allowance.covers(arguments)
        if not self._cache.has(signature, self):
            if is_small:
                return interpreted(self, super()._compile_for_args)
            for prepare in cache.on_miss:
                prepare(self, signature)
        return super()._compile_for_args(*arguments)

    def compile(self, signature: tuple) -> Any:
        # The compiler makes millions of objects. Searching them for cycles again and again took a seventh of its time.
        with global_compiler_lock:
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile(signature)
            finally:
                if was_collecting:
                    gc.enable()


class _Callee(CPUDispatcher):
    """Its code is copied into each caller. So it needs no entry from Python, no machine code and no file of its own."""

    def get_call_template(self, arguments: tuple, keywords: dict[str, Any]) -> tuple:
        parameters, arguments = self.fold_argument_types(arguments, keywords)
        arguments = tuple(map(types.unliteral, arguments))  # or else f(0) and f(1) would be compiled separately
        self.compile(arguments)
        template = make_concrete_template(self.__name__, self.__name__, [self.overloads[arguments].signature])
        return template, parameters, arguments, {}

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library])

    def get_overload(self, signature: tuple) -> Any:
        """The key under which `add_overload` has filed the code."""
        return self.overloads[tuple(signature)].fndesc
