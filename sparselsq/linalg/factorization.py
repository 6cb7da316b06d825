"""The triangular factor of M'M, by QR or Cholesky, from SuiteSparse or the built-in backend."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk

from ..kernels import normal
from ..kernels.extended import signed
from ..support import memory
from ..support.interruptible import ENTRY_FLOPS, interruptibly
from ..support.precision import as_csr, narrow, with_data
from ..support.threads import serial_blas
from . import Triangular, uses
from .analysis import QR_EFFORT, Analysis
from .multifrontal import cholesky, qr
from .ordering.graph import normal_pattern

Kind = Literal["qr", "cholesky"]

# BLAS is taken to multiply so many times faster than a sparse product. It is a rough rate: with a higher one, matrices
# that are mostly zeros are multiplied as dense ones, and with a lower one nearly full matrices miss BLAS.
_BLAS_SPEEDUP = 30
# Bytes for each entry of R, with workspace. SuiteSparseQR holds R twice while it adds an index to every entry.
_BYTES = {"cholesky": 14, "qr": 14, "spqr": 30}
_TIDIED_ENTRIES = 10_000_000  # a convention: beside a smaller factor, freed memory is not worth the time to return it
_REMEDY = "Try solve_blocked, which needs only one block's factor at a time."


@dataclass(frozen=True, eq=False)
class OrderedFactor:
    """R with R'R = M'M + shift I, for the columns of M in `order`."""

    triangle: Triangular
    order: np.ndarray
    shift: float

    @property
    def takes_blocks(self) -> bool:
        """Whether the substitutions take a matrix, with a right-hand side in each column."""
        return getattr(self.triangle, "takes_blocks", False)

    def forward(self, g: np.ndarray) -> np.ndarray:
        return self.triangle.forward(g[self.order])

    def backward(self, z: np.ndarray) -> np.ndarray:
        x = np.empty(z.shape)
        x[self.order] = self.triangle.backward(z)
        return x


def factor(M: sparse.csr_array, analysis: Analysis, kind: Kind, backend: str, shift: float) -> OrderedFactor | None:
    """The triangular factor of M'M + shift I, or None if the factorization breaks down."""
    # The built-in factorizations are the faster ones at every size, so "auto" takes them.
    suitesparse = backend == "suitesparse" and uses("sparseqr" if kind == "qr" else "sksparse", backend)
    require_room(analysis.entries, "spqr" if suitesparse and kind == "qr" else kind)
    flops = analysis.flops * (QR_EFFORT if kind == "qr" else 1)

    def work() -> Triangular | None:
        with serial_blas():  # OpenMP's settings belong to the thread that does the work
            return (_qr if kind == "qr" else _cholesky)(M, analysis, suitesparse, shift)

    # What the ordering and the blocks of the fronts leave behind would add a tenth to the peak. Later factorizations
    # with the same analysis reuse it.
    is_tidied = analysis.entries > _TIDIED_ENTRIES and "fronts" not in vars(analysis)
    if is_tidied:
        memory.return_freed()
    triangle = interruptibly(work, flops + ENTRY_FLOPS * M.nnz)
    if is_tidied:
        memory.return_freed()
    return None if triangle is None else OrderedFactor(triangle=triangle, order=analysis.order, shift=shift)


def shifted_cholesky(M: sparse.csr_array, analysis: Analysis, shifts: np.ndarray) -> OrderedFactor | None:
    """The built-in factor of M'M + diag(shifts), or None if a pivot is not positive.

    `proof.definite` bounds its rounding errors, so it must remain a plain Cholesky factorization.
    """
    require_room(analysis.entries)

    def work() -> Triangular | None:
        with serial_blas():
            return _builtin_cholesky(M, analysis, shifts[analysis.order])

    triangle = interruptibly(work, analysis.flops + ENTRY_FLOPS * M.nnz)
    return None if triangle is None else OrderedFactor(triangle=triangle, order=analysis.order, shift=0.0)


def require_room(entries: int, kind: str = "cholesky") -> None:
    """Raise MemoryLimitError unless a factor with so many entries fits."""
    memory.require(_BYTES[kind] * entries, f"The triangular factor, with {entries:,} entries,", _REMEDY)


def normal_matrix(M: sparse.csr_array) -> sparse.csr_array:
    """M'M, with sorted indices."""
    if _is_full(M):
        upper = dsyrk(1.0, M.toarray().T)
        return as_csr(upper + np.triu(upper, 1).T)
    return as_csr((as_csr(M.T) @ M).T)  # the product is symmetric, and transposing sorts it


def gram(A: sparse.csr_array, weights: np.ndarray) -> list[sparse.csr_array]:
    """A' diag(weights) A for double-double weights, as its high and its low part."""
    A = as_csr(A)
    pattern = normal_pattern(A)
    arrays = [(M.indptr, M.indices, M.data) for M in (A, as_csr(A.T))]
    parts = signed.gram(*arrays, np.ascontiguousarray(weights), pattern.indptr, pattern.indices)
    return [with_data(pattern, part) for part in parts]


def _is_full(M: sparse.csr_array) -> bool:
    """Whether a dense product forms M'M faster than a sparse one."""
    m, n = M.shape
    return bool(_BLAS_SPEEDUP * np.square(np.diff(M.indptr), dtype=float).sum() > float(m) * n * n > 0)


def _upper_normal(M: sparse.csr_array, entries: int) -> sparse.csr_array:
    """The upper triangle of M'M, or all of it if M is nearly full.

    `entries`, the size of the factor, bounds that of the triangle.
    """
    if _is_full(M):
        return normal_matrix(M)
    T, n = as_csr(M.T), M.shape[1]
    size = int(min(entries, (np.square(np.diff(M.indptr), dtype=float).sum() + M.nnz) // 2))
    columns, values = np.empty(size, np.int32), np.empty(size)
    offsets = normal.triangle(M.indptr, M.indices, M.data, T.indptr, T.indices, T.data, columns, values)
    N = as_csr(sparse.csr_array((values[: offsets[-1]], columns[: offsets[-1]], narrow(offsets)), (n, n)))
    return as_csr(N.T)  # transposing sorts it


def _qr(M: sparse.csr_array, analysis: Analysis, suitesparse: bool, shift: float) -> Triangular | None:
    if shift:
        M = as_csr(sparse.vstack([M, np.sqrt(shift) * sparse.eye_array(M.shape[1], format="csr")], format="csr"))
    if M.shape[0] < M.shape[1]:
        return None
    if not suitesparse:
        R = qr.of_rows(M, analysis.order, analysis.fronts)
        return R if R.diagonal().all() else None
    from . import spqr

    return spqr.qr(analysis.permuted(M), analysis.parent)


def _cholesky(M: sparse.csr_array, analysis: Analysis, suitesparse: bool, shift: float) -> Triangular | None:
    if suitesparse:
        from . import cholmod

        return cholmod.cholesky(_upper_normal(analysis.permuted(M), analysis.entries), shift, analysis.entries)
    return _builtin_cholesky(M, analysis, shift)


def _builtin_cholesky(M: sparse.csr_array, analysis: Analysis, shift: float | np.ndarray) -> Triangular | None:
    """An array of shifts is in the order of elimination."""
    if not _is_full(M):
        return cholesky.of_rows(M, analysis.order, shift, analysis.fronts)
    N, fronts = normal_matrix(analysis.permuted(M)), analysis.fronts
    positive = cholesky.Pivoting.strict(np.ones(N.shape[0]))
    R, failed = cholesky.of_matrix((N.indptr, N.indices, N.data), shift, positive, fronts)
    return R if failed < 0 else None
