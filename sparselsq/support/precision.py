"""Sparse products in extended precision, and the small array helpers that go with them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dnrm2

from ..kernels import residuals
from . import parallel

EPS = float(np.finfo(float).eps)
ZERO = 1e4 * EPS**2  # beside data of size 1, double-double cannot tell a smaller number from zero


def norm(x: np.ndarray) -> float:
    """The 2-norm, safe from overflow and underflow."""
    return float(dnrm2(x)) if len(x) else 0.0


def ratio(top: float, bottom: float) -> float:
    """top / bottom for sizes: 0 / 0 is 0, and whatever else is undefined is infinite."""
    if top == 0:
        return 0.0
    return top / bottom if bottom > 0 and np.isfinite(top) and np.isfinite(bottom) else np.inf


def residual(A: sparse.csr_array, x: np.ndarray, b: np.ndarray) -> np.ndarray:
    """b - A x, with all three vectors in double-double."""
    out = np.array(b, order="C")
    _by_halves(residuals.subtract_product, A, x, out)
    return out


def cancelling_product(A: sparse.csr_array, y: np.ndarray, c: np.ndarray | None = None) -> np.ndarray:
    """A y + c for double-double y and c, correct to working precision however much the terms cancel."""
    out = np.zeros((2, A.shape[0])) if c is None else np.array(c, order="C")
    _by_halves(residuals.cancelling_product, A, y, out)
    return out[0]


def scale_rows(A: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return with_data(A, A.data * np.repeat(factors, np.diff(A.indptr)))


def with_data(A: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """A matrix that shares the pattern of A."""
    return sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)


def unit_rows(columns: np.ndarray, n: int) -> sparse.csr_array:
    """The given rows of the identity matrix of order n."""
    count = len(columns)
    return as_csr(sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, n)))


def complement(indices: np.ndarray, n: int) -> np.ndarray:
    """The numbers below n that are not among the indices. It is many times faster than np.setdiff1d."""
    return np.flatnonzero(np.bincount(indices[indices >= 0], minlength=n)[:n] == 0)


def column_norms(A: sparse.csr_array) -> np.ndarray:
    return np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1]))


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


def _by_halves(kernel: Any, A: sparse.csr_array, x: np.ndarray, out: np.ndarray) -> None:
    """Run a kernel on the upper and lower halves of A's rows, in two threads if A is large."""
    m = A.shape[0]
    arguments = A.indptr, A.indices, A.data, np.ascontiguousarray(x), out
    parallel.chunks(lambda start, stop: kernel(start, stop, *arguments), m, A.nnz)
