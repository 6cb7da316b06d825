"""`min`, `max` and new arrays, written straight into the kernel.

numba compiles each of these as a function of its own, with up to four more inside, for every type of its arguments and
every set of the caller's options.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, errors, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing import npydecl
from numba.extending import intrinsic
from numba.np import arrayobj


def _extreme(beats: Callable[[Any, Any], bool]) -> Any:
    """As in Python, the first argument wins a tie, and wins if either is NaN."""

    @intrinsic
    def extreme(context: Any, first: Any, second: Any) -> Any:
        kind = context.unify_types(types.unliteral(first), types.unliteral(second))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            second_wins = context.get_function(beats, types.boolean(kind, kind))(builder, (second, first))
            return builder.select(second_wins, second, first)

        return kind(kind, kind), generate

    return extreme


def _new_array(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The first argument is its shape."""
    return arrayobj._empty_nd_impl(
        context, builder, *arrayobj._parse_empty_args(context, builder, signature, arguments)
    )


def _array_type(shape: Any, dtype: Any = None) -> Any:
    return types.Array(types.float64 if dtype is None else npydecl.parse_dtype(dtype), npydecl.parse_shape(shape), "C")


def _allocation(zeroed: bool) -> tuple[Any, Any]:
    """The forms without and with a dtype."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _new_array(context, builder, signature, arguments)
        if zeroed:
            cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return array._getvalue()

    @intrinsic
    def of_doubles(context: Any, shape: Any) -> Any:
        return _array_type(shape)(shape), generate

    @intrinsic
    def of_dtype(context: Any, shape: Any, dtype: Any) -> Any:
        return _array_type(shape, dtype)(shape, dtype), generate

    return of_doubles, of_dtype


@intrinsic
def _full(context: Any, shape: Any, value: Any, dtype: Any) -> Any:
    kind = _array_type(shape, dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _new_array(context, builder, signature, arguments)
        element = context.cast(builder, arguments[1], signature.args[1], kind.dtype)
        with cgutils.for_range(builder, array.nitems) as loop:
            arrayobj.store_item(context, builder, kind, element, builder.gep(array.data, [loop.index]))
        return array._getvalue()

    return kind(shape, value, dtype), generate


@intrinsic
def _empty_like(context: Any, model: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, shape = arrayobj._parse_empty_like_args(context, builder, signature, arguments)
        return arrayobj._empty_nd_impl(context, builder, kind, shape)._getvalue()

    return types.Array(model.dtype, model.ndim, "F" if model.layout == "F" else "C")(model), generate


# For a function and the number of its arguments.
_PRIMITIVES: dict[tuple, Any] = {
    (min, 2): _extreme(operator.lt),
    (max, 2): _extreme(operator.gt),
    (np.full, 3): _full,
    (np.empty_like, 1): _empty_like,
}
_PRIMITIVES[np.empty, 1], _PRIMITIVES[np.empty, 2] = _allocation(zeroed=False)
_PRIMITIVES[np.zeros, 1], _PRIMITIVES[np.zeros, 2] = _allocation(zeroed=True)


@register_pass(mutates_CFG=False, analysis_only=False)
class UsePrimitives(FunctionPass):
    _name = __name__

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        assignments = [statement for block in code.blocks.values() for statement in block.find_insts(ir.Assign)]
        origins = {statement.target.name: statement for statement in assignments}
        for call in (statement.value for statement in assignments):
            if primitive := _primitive_for(call, code):
                origin = origins[call.func.name]
                origin.value = ir.Global(primitive.__name__, primitive, origin.loc)
                code._definitions[call.func.name] = [origin.value]
        return True


def _primitive_for(call: Any, code: Any) -> Any:
    # A temporary serves one call only, and so may be given another value.
    if not (isinstance(call, ir.Expr) and call.op == "call" and call.func.is_temp) or call.kws or call.vararg:
        return None
    try:
        return _PRIMITIVES.get((code.infer_constant(call.func), len(call.args)))
    except errors.ConstantInferenceError:
        return None
