"""Sparse products in extended precision, and the small array helpers that go with them.

In `residual`, `sizes_of_terms` and the `product` with one vector, a complex matrix stands for its real form: the
vectors have the real and the imaginary part of each number in turn.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dnrm2

from ..kernels import residuals, scaling
from . import parallel

EPS = float(np.finfo(float).eps)
DOUBLE_DOUBLE_ROUNDING = EPS**2 / 2  # two roundings of a low part, each at most (EPS / 2)^2 of the number
# Beside data of size 1, a smaller number counts as zero. Double-double rounds to EPS^2, and the factor is a margin for
# long sums. With less, an answer that is exactly 0 never converges. With more, a tiny answer is taken for 0.
ZERO = 1e4 * EPS**2
_KEPT_ROWS = 10_000  # beyond this, a solve is too long to notice the constructor of a matrix
# Empty arrays, by which a kernel is told that an argument is absent.
_NO_SQUARES = np.empty((2, 0))
_NO_ADDEND = np.empty((2, 0, 1))


def norm(x: np.ndarray) -> float:
    """The 2-norm, safe from overflow and underflow."""
    return dnrm2(x) if len(x) else 0.0


def ratio(top: float, bottom: float) -> float:
    """top / bottom for sizes: 0 / 0 is 0, and whatever else is undefined is infinite."""
    if top == 0:
        return 0.0
    return top / bottom if bottom > 0 and math.isfinite(top) and math.isfinite(bottom) else np.inf


def residual(
    A: sparse.csr_array, x: np.ndarray, b: np.ndarray, squares: np.ndarray | None = None, overwrite_b: bool = False
) -> np.ndarray:
    """b - A x, with each row times its entry of `squares` if that is given. All are double-double.

    x and b are vectors, or have a last axis with several side by side.
    """
    out = np.ascontiguousarray(b) if overwrite_b else np.empty(b.shape)
    if A.dtype == complex:
        assert squares is None
        _by_rows(
            residuals.subtract_complex_product, A, _block(x), _block(b), _block(out), count=4 * math.prod(b.shape[2:])
        )
        return out
    factors = _NO_SQUARES if squares is None else squares
    _by_rows(residuals.subtract_product, A, _block(x), _block(b), factors, _block(out), count=math.prod(b.shape[2:]))
    return out


def cancelling_product(A: sparse.csr_array, y: np.ndarray, c: np.ndarray | None = None) -> np.ndarray:
    """A y + c for double-double y and c, correct to working precision however much the terms cancel."""
    y, shape = _block(y), (A.shape[0], *y.shape[2:])
    out = np.empty((A.shape[0], y.shape[2]))
    _by_rows(residuals.cancelling_product, A, y, _NO_ADDEND if c is None else _block(c), out, count=y.shape[2])
    return out.reshape(shape)


def product(A: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """A x in plain doubles. A single vector, which may be a column, is multiplied on all cores."""
    if x.ndim == 2:
        return product(A, x[:, 0])[:, None] if x.shape[1] == 1 else A @ x
    x = np.ascontiguousarray(x)
    if A.dtype == complex:
        x = x.view(complex)
    out = np.empty(A.shape[0], complex if A.dtype == complex else float)
    _by_rows(scaling.product, A, x, out)
    return out.view(float)


def sizes_of_terms(A: sparse.csr_array, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """|A| |x|, or these rows of it. For a complex A, both parts of a number get the sum of the moduli."""
    if A.dtype != complex:
        return product(magnitudes(A if rows is None else A[rows]), abs(x))
    moduli = np.hypot(x[0::2], x[1::2])
    if rows is None:
        return np.repeat(sizes_of_terms(magnitudes(A), moduli), 2, axis=0)
    return sizes_of_terms(magnitudes(A[rows // 2]), moduli)


def transposed_product(A: sparse.csr_array, y: np.ndarray) -> np.ndarray:
    """A'y in plain doubles."""
    return y @ A if len(y) else np.zeros(A.shape[1])


def unit_scale(sizes: np.ndarray | float) -> np.ndarray:
    """The power of two that brings each size to at least 1/2 and under 1. It is 1 for a size of zero."""
    return np.ldexp(1.0, -np.frexp(sizes)[1])


def magnitudes(A: sparse.csr_array) -> sparse.csr_array:
    return with_data(A, abs(A.data))


def scale(A: sparse.csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> sparse.csr_array:
    """A matrix with its rows and columns multiplied by these real factors."""
    out = np.empty(len(A.data), complex if A.dtype == complex else float)
    _by_rows(scaling.scale, A, *(np.ascontiguousarray(() if f is None else f, float) for f in (rows, columns)), out)
    return with_data(A, out)


def scale_rows(A: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return scale(A, factors) if A.dtype == float else with_data(A, A.data * np.repeat(factors, np.diff(A.indptr)))


def with_data(A: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """A matrix that shares the pattern of A."""
    out = _shallow_copy(A) if isinstance(A, sparse.csr_array) else sparse.csr_array(A)
    out.data = data
    return out


def without_entries(m: int, n: int) -> sparse.csr_array:
    """A matrix of zeros. SciPy's constructor would take a tenth of a small solve."""
    return _shallow_copy(_zeros(m, n)) if m <= _KEPT_ROWS else sparse.csr_array((m, n))


@lru_cache(maxsize=32)
def _zeros(m: int, n: int) -> sparse.csr_array:
    return sparse.csr_array((m, n))


def unit_rows(columns: np.ndarray, n: int) -> sparse.csr_array:
    """The given rows of the identity matrix of order n."""
    count = len(columns)
    return as_csr(sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, n)))


def complement(indices: np.ndarray, n: int) -> np.ndarray:
    """The numbers below n that are not among the indices. It is many times faster than np.setdiff1d."""
    absent = np.ones(n + 1, bool)
    absent[indices.clip(-1, n)] = False
    return np.flatnonzero(absent[:n])


def column_norms(A: sparse.csr_array, factors: np.ndarray | None = None) -> np.ndarray:
    """Those of A, or of its first rows times their `factors`."""
    factors = np.ones(A.shape[0]) if factors is None else np.ascontiguousarray(factors)
    return np.sqrt(scaling.column_squares(A.indptr, A.indices, A.data, factors, A.shape[1]))


def as_csr(A: Any) -> sparse.csr_array:
    """A as CSR with 32-bit indices where they suffice, so that each kernel is compiled once."""
    if not isinstance(A, sparse.csr_array):
        A = sparse.csr_array(A)
    if A.indices.dtype != np.int32 and max(A.nnz, *A.shape) < 2**31:
        A = sparse.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), shape=A.shape)
    return A


def narrow(offsets: np.ndarray) -> np.ndarray:
    """Offsets in 32 bits where they suffice, since SciPy would widen a matrix's indices to match them."""
    return offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets


def _shallow_copy(A: sparse.csr_array) -> sparse.csr_array:
    """The constructor would check the matrix again, and `copy.copy` takes the long way of a pickle."""
    out = object.__new__(type(A))
    vars(out).update(vars(A))
    return out


def _block(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x if x.ndim == 3 else x[:, :, None])


def _by_rows(kernel: Any, A: sparse.csr_array, *arguments: np.ndarray, count: int = 1) -> None:
    """Run a kernel on ranges of A's rows, side by side if A is large."""
    arrays = A.indptr, A.indices, A.data, *arguments
    parallel.chunks(lambda start, stop: kernel(start, stop, *arrays), A.shape[0], A.nnz * (1 + count // 4))
