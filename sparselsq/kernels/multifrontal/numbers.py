"""What lets one kernel serve real and complex matrices. It is compiled for each, and decides nothing as it runs.

A kernel that has only the address of a matrix also gets `one`, the number 1 in the type of the entries.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..interpreter import stand_in, view_at
from ..lapack import view

Number = Any  # a float or a complex


def _constant(kind: Any, value: Any, argument: Any) -> tuple:
    return kind(argument), lambda context, builder, *_: context.get_constant_generic(builder, kind, value)


@intrinsic
def _one_of(context: Any, array: Any) -> Any:
    return _constant(array.dtype, array.dtype.cast_python_value(1), array)


@intrinsic
def _bytes_of(context: Any, one: Any) -> Any:
    return _constant(types.intp, one.bitwidth // 8, one)


@intrinsic
def _entries(context: Any, address: Any, count: Any, one: Any) -> Any:
    kind = types.Array(one, 1, "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return view(context, builder, kind, *arguments[:2])

    return kind(types.intp, types.intp, one), generate


@intrinsic
def _clear(context: Any, address: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        cgutils.memset(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t), arguments[1], 0)
        return context.get_dummy_value()

    return types.void(types.intp, types.intp), generate


def entries_at(address: int, count: int, one: Number) -> np.ndarray:
    """A view of so many entries, in memory that the caller keeps alive."""
    return view_at(address, 2 * count).view(complex) if isinstance(one, complex) else view_at(address, count)


# The number 1 in the type of an array's entries, and the bytes of a number.
one_of = stand_in(_one_of, lambda array: array.dtype.type(1))
bytes_of = stand_in(_bytes_of, lambda one: 16 if isinstance(one, complex) else 8)
entries = stand_in(_entries, entries_at)
# clear(address, size) sets so many bytes to zero. It compiles faster than an assignment to a slice.
clear = stand_in(_clear, lambda address, size: view_at(address, size // 8).fill(0))
