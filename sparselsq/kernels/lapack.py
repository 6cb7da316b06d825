"""SciPy's BLAS and LAPACK, callable from cached kernels.

A function pointer would keep numba from caching its caller, so each routine is linked by a symbol name instead.
Fortran takes every argument by address: `at(array, offset)` gives the address of an element.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from . import bare_kernel, kernel
from .interpreter import stand_in, view_at

LEFT, RIGHT, LOWER, PLAIN, TRANSPOSED = range(5)


def _routine(library: str, name: str, arguments: int) -> Any:
    symbol = f"sparselsq_{name}"
    binding.add_symbol(symbol, address := get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * arguments)(address)
    return stand_in(types.ExternalFunction(symbol, types.void(*[types.intp] * arguments)), routine)


_dtrsm = _routine("blas", "dtrsm", 11)
_dsymm = _routine("blas", "dsymm", 12)
_dgemm = _routine("blas", "dgemm", 13)
_dpotri = _routine("lapack", "dpotri", 5)
_dpotrf = _routine("lapack", "dpotrf", 5)

_LETTERS = tuple(b"LRLNT")


@kernel
def workspace() -> np.ndarray:
    """Room for the scalar arguments of a call, in slots of 8 bytes: letters, then integers, then two doubles."""
    scalars = np.zeros(32, np.int32)
    letters = scalars.view(np.uint8)
    for slot in range(len(_LETTERS)):
        letters[8 * slot] = _LETTERS[slot]
    return scalars


@intrinsic
def _at(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(builder.gep(data, [arguments[1]]), arguments[1].type)

    return types.intp(array, types.intp), generate


at = stand_in(_at, lambda array, offset: array.ctypes.data + array.itemsize * int(offset))


def view(context: Any, builder: Any, kind: Any, address: Any, count: Any) -> Any:
    """Emit a vector of this `kind` that begins at the address."""
    vector, size = context.make_array(kind)(context, builder), count.type(kind.dtype.bitwidth // 8)
    data = builder.inttoptr(address, vector.data.type)
    context.populate_array(vector, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return vector._getvalue()


@intrinsic
def _doubles(context: Any, address: Any, count: Any) -> Any:
    kind = types.Array(types.float64, 1, "C")
    return kind(types.intp, types.intp), lambda context, builder, _, arguments: view(context, builder, kind, *arguments)


# The inverse of `at`: a view of so many doubles, in memory that the caller keeps alive.
doubles = stand_in(_doubles, view_at)


@bare_kernel
def _store(scalars: np.ndarray, a: int, b: int, c: int, d: int, e: int, f: int, alpha: float, beta: float) -> int:
    """Put the integers in slots 8 to 13 and the doubles in 14 and 15, and return the address of slot 0."""
    scalars[16], scalars[18], scalars[20], scalars[22], scalars[24], scalars[26] = a, b, c, d, e, f
    reals = doubles(at(scalars, 0), 16)
    reals[14], reals[15] = alpha, beta
    return at(scalars, 0)


@bare_kernel
def cholesky(scalars: np.ndarray, n: int, A: int, lda: int) -> int:
    """A = L L' in the lower triangle. Returns -1, or the column whose pivot is not positive."""
    s = _store(scalars, n, lda, 0, 0, 0, 0, 0.0, 0.0)
    _dpotrf(s + 8 * LOWER, s + 64, A, s + 72, s + 80)
    return scalars[20] - 1


@bare_kernel
def invert(scalars: np.ndarray, n: int, L: int, ldl: int) -> None:
    """Replace the lower triangular L by the lower triangle of the inverse of L L'."""
    s = _store(scalars, n, ldl, 0, 0, 0, 0, 0.0, 0.0)
    _dpotri(s + 8 * LOWER, s + 64, L, s + 72, s + 80)


@bare_kernel
def negated_product(scalars: np.ndarray, n: int, k: int, S: int, Y: int, C: int, ldc: int) -> None:
    """C = -S Y, for the lower triangle of a symmetric S and an n x k matrix Y, both without gaps."""
    s = _store(scalars, n, k, ldc, 0, 0, 0, -1.0, 0.0)
    _dsymm(s + 8 * LEFT, s + 8 * LOWER, s + 64, s + 72, s + 112, S, s + 64, Y, s + 64, s + 120, C, s + 80)


@bare_kernel
def add_product(
    scalars: np.ndarray,
    forms: tuple[int, int],
    m: int,
    n: int,
    k: int,
    alpha: float,
    A: int,
    lda: int,
    B: int,
    ldb: int,
    C: int,
    ldc: int,
) -> None:
    """C += alpha A B for an m x n matrix C. `forms` says whether A and B are PLAIN or TRANSPOSED."""
    s = _store(scalars, m, n, k, lda, ldb, ldc, alpha, 1.0)
    _dgemm(
        s + 8 * forms[0], s + 8 * forms[1], s + 64, s + 72, s + 80, s + 112, A, s + 88, B, s + 96, s + 120, C, s + 104
    )


@bare_kernel
def divide(scalars: np.ndarray, side: int, form: int, m: int, n: int, L: int, ldl: int, B: int, ldb: int) -> None:
    """Multiply the m x n matrix B, on the given side, by the inverse of the lower triangular L or of L'."""
    s = _store(scalars, m, n, ldl, ldb, 0, 0, 1.0, 0.0)
    _dtrsm(s + 8 * side, s + 8 * LOWER, s + 8 * form, s + 8 * PLAIN, s + 64, s + 72, s + 112, L, s + 80, B, s + 88)
