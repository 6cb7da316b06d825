"""Complex problems as real ones: each complex number becomes a pair, and each matrix entry a 2 x 2 block."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..solution import Solution
from .problem import Problem

_TIMES_I = sparse.csr_array([[0.0, -1.0], [1.0, 0.0]])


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


def pairs(z: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of a vector, interleaved."""
    return np.ascontiguousarray(z, complex).view(float)


def unpaired(x: np.ndarray) -> np.ndarray:
    """The inverse of `pairs`, along the first axis."""
    return x[0::2] + 1j * x[1::2]


def real_matrix(Z: sparse.csr_array) -> sparse.csr_array:
    """The matrix that takes the `pairs` of z to those of Z z. An entry a + ib becomes [[a, -b], [b, a]]."""
    if not Z.nnz:
        return sparse.csr_array((2 * Z.shape[0], 2 * Z.shape[1]))
    out = sparse.csr_array(sparse.kron(Z.real, sparse.eye_array(2), "csr") + sparse.kron(Z.imag, _TIMES_I, "csr"))
    out.eliminate_zeros()
    out.sort_indices()
    return out.astype(float, copy=False)
