"""Complex problems as real ones: each complex number becomes a pair, and each matrix entry a 2 x 2 block."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..kernels import pairing
from ..solution import Solution
from ..support import parallel
from ..support.precision import as_csr, with_data
from .problem import Problem

_Values = TypeVar("_Values", np.ndarray, sparse.csr_array)


def real_problem(problem: Problem) -> Problem:
    """The problem for the `pairs` of x. Both parts of an observation get its weight."""

    def doubled(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else np.repeat(values, 2)

    return replace(
        problem,
        A=real_matrix(problem.A),
        B=real_matrix(problem.B),
        sigma=doubled(problem.sigma),
        weights=doubled(problem.weights),
        signs=doubled(problem.signs),
        cov=None if problem.cov is None else real_matrix(problem.cov),
        operator=None if problem.operator is None else replace(problem.operator, paired=True),
    )


def with_given_rows(solution: Solution, problem: Problem) -> Solution:
    """A new solution, whose residuals are made complex again if the problem has paired rows."""
    if problem.has_paired_rows:
        fields = vars(solution)  # `replace` would read the rank
        fields |= {name: unpaired(fields[name]) for name in ("residual", "weighted_residual")}
    return solution


def real_if_possible(values: _Values) -> _Values:
    """An array or a sparse matrix, as a real one if its imaginary part is zero."""
    if values.dtype.kind != "c":
        return values
    if isinstance(values, np.ndarray):
        return values if values.imag.any() else values.real.copy()
    return with_data(values, real_if_possible(values.data))


def pairs(z: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of a vector, or of the rows of a block, interleaved."""
    if z.ndim == 1:
        return np.ascontiguousarray(z, complex).view(float)
    return np.stack([z.real, z.imag], axis=1).reshape(2 * len(z), *z.shape[1:])


def unpaired(x: np.ndarray) -> np.ndarray:
    """The inverse of `pairs`."""
    z = np.empty(x[0::2].shape, complex)
    z.real, z.imag = x[0::2], x[1::2]
    return z


def real_matrix(Z: sparse.csr_array) -> sparse.csr_array:
    """The matrix that takes the `pairs` of z to those of Z z. An entry a + ib becomes [[a, -b], [b, a]].

    Parts that are zero are not stored.
    """
    Z = as_csr(Z)
    if not Z.has_canonical_format:
        Z = Z.copy()
        Z.sum_duplicates()
    m, n = Z.shape
    parts = pairs(Z.data)
    index = np.int32 if max(4 * Z.nnz, 2 * m, 2 * n) < 2**31 else np.int64
    indptr = np.zeros(2 * m + 1, index)
    parallel.chunks(lambda start, stop: pairing.count_parts(start, stop, Z.indptr, parts, indptr[1:]), m, Z.nnz)
    np.cumsum(indptr, out=indptr)
    out = indptr, np.empty(indptr[-1], index), np.empty(indptr[-1])
    parallel.chunks(lambda start, stop: pairing.spread_parts(start, stop, Z.indptr, Z.indices, parts, *out), m, Z.nnz)
    matrix = sparse.csr_array(out[::-1], (2 * m, 2 * n))
    matrix.has_canonical_format = True
    return matrix


def complex_matrix(A: sparse.csr_array) -> sparse.csr_array | None:
    """The matrix whose `real_matrix` is A, or None if there is none. It is real if it can be."""
    if A.shape[0] % 2:
        return None
    upper = A[0::2]
    Z = as_csr(upper[:, 0::2] - 1j * upper[:, 1::2])
    return None if (real_matrix(Z) != A).nnz else real_if_possible(Z)
