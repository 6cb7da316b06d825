"""The triangular factor of M'M, by QR or Cholesky, from SuiteSparse or the built-in backend."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk

from ..kernels import normal
from ..support import memory
from ..support.interruptible import ENTRY_FLOPS, interruptibly
from ..support.precision import as_csr, narrow
from ..support.threads import serial_blas
from . import Triangular, builtin, uses
from .analysis import Analysis

Kind = Literal["qr", "cholesky"]

QR_EFFORT = 4.0  # flops of a multifrontal QR over those of a Cholesky factorization, for typical sparse problems
_BLAS_SPEEDUP = 30  # BLAS multiplies about this many times faster than a sparse product
# Bytes for each entry of R, with workspace. SuiteSparseQR holds R twice while it adds an index to every entry.
_BYTES = {"cholesky": 14, "qr": 14, "spqr": 30}
_LARGE_FACTOR = {"cholesky": 5e6, "qr": 3e7}  # entries of R
# From 5000 columns on, CHOLMOD's overhead for each front matters if the average front eliminates fewer than 16.
_MANY_COLUMNS, _THIN_FRONT = 5000, 16
_REMEDY = "Try ordering='metis', or solve_blocked, which needs only one block's factor at a time."


@dataclass(frozen=True, eq=False)
class OrderedFactor:
    """R with R'R = M'M + shift I, for the columns of M in `order`."""

    triangle: Triangular
    order: np.ndarray
    shift: float

    def forward(self, g: np.ndarray) -> np.ndarray:
        return self.triangle.forward(g[self.order])

    def backward(self, z: np.ndarray) -> np.ndarray:
        x = np.empty(len(z))
        x[self.order] = self.triangle.backward(z)
        return x


def factor(M: sparse.csr_array, analysis: Analysis, kind: Kind, backend: str, shift: float) -> OrderedFactor | None:
    """The triangular factor of M'M + shift I, or None if the factorization breaks down."""
    suitesparse = uses("sparseqr" if kind == "qr" else "sksparse", backend)
    suitesparse = suitesparse and not (backend == "auto" and _builtin_is_better(analysis, kind))
    size = _BYTES["spqr" if suitesparse and kind == "qr" else kind] * analysis.entries
    memory.require(size, f"The triangular factor, with {analysis.entries:,} entries,", _REMEDY)
    M = analysis.permuted(M)
    flops = analysis.flops * (QR_EFFORT if kind == "qr" else 1)

    def work() -> Triangular | None:
        with serial_blas():  # OpenMP's settings belong to the thread that does the work
            return (_qr if kind == "qr" else _cholesky)(M, analysis, suitesparse, shift)

    triangle = interruptibly(work, flops + ENTRY_FLOPS * M.nnz)
    return None if triangle is None else OrderedFactor(triangle=triangle, order=analysis.order, shift=shift)


def _builtin_is_better(analysis: Analysis, kind: Kind) -> bool:
    """Whether to prefer the built-in backend to SuiteSparse.

    It needs less memory for large factors, and on many thin fronts it avoids CHOLMOD's calls into BLAS for each one.
    """
    n = len(analysis.order)
    if analysis.entries >= _LARGE_FACTOR[kind]:
        return True
    return kind == "cholesky" and n >= _MANY_COLUMNS and n < _THIN_FRONT * len(analysis.front_starts)


def normal_matrix(M: sparse.csr_array) -> sparse.csr_array:
    """M'M, with sorted indices."""
    if _is_full(M):
        upper = dsyrk(1.0, M.toarray().T)
        return as_csr(upper + np.triu(upper, 1).T)
    return as_csr((as_csr(M.T) @ M).T)  # the product is symmetric, and transposing sorts it


def _is_full(M: sparse.csr_array) -> bool:
    """Whether a dense product forms M'M faster than a sparse one."""
    m, n = M.shape
    return bool(_BLAS_SPEEDUP * np.square(np.diff(M.indptr), dtype=float).sum() > float(m) * n * n > 0)


def _upper_normal(M: sparse.csr_array, entries: int, in_order: bool) -> sparse.csr_array:
    """The upper triangle of M'M, or all of it if M is nearly full.

    `entries`, the size of the factor, bounds that of the triangle. `in_order` asks for sorted indices.
    """
    if _is_full(M):
        return normal_matrix(M)
    T, n = as_csr(M.T), M.shape[1]
    size = int(min(entries, (np.square(np.diff(M.indptr), dtype=float).sum() + M.nnz) // 2))
    columns, values, side = np.empty(size, np.int32), np.empty(size), -1 if in_order else 1
    offsets = normal.triangle(M.indptr, M.indices, M.data, T.indptr, T.indices, T.data, side, columns, values)
    N = as_csr(sparse.csr_array((values[: offsets[-1]], columns[: offsets[-1]], narrow(offsets)), (n, n)))
    return as_csr(N.T) if in_order else N  # transposing sorts it


def _qr(M: sparse.csr_array, analysis: Analysis, suitesparse: bool, shift: float) -> Triangular | None:
    if shift:
        M = as_csr(sparse.vstack([M, np.sqrt(shift) * sparse.eye_array(M.shape[1], format="csr")], format="csr"))
    if M.shape[0] < M.shape[1]:
        return None
    if not suitesparse:
        return builtin.qr(M, analysis.fronts)
    from . import spqr

    return spqr.qr(M, analysis.parent)


def _cholesky(M: sparse.csr_array, analysis: Analysis, suitesparse: bool, shift: float) -> Triangular | None:
    N = _upper_normal(M, analysis.entries, suitesparse)
    if not suitesparse:
        return builtin.cholesky(N, shift, analysis.fronts)
    from . import cholmod

    return cholmod.cholesky(N, shift, analysis.entries)
