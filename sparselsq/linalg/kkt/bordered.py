"""The bordered matrix [H, C'; C, 0], and the solution of the optimality conditions by an inverse of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ...support.precision import as_csr

Inverse = Callable[[np.ndarray], np.ndarray]  # multiplies by the inverse of a bordered matrix


def bordered(terms: Sequence[sparse.csr_array], C: sparse.csr_array) -> sparse.csr_array:
    """[H, C'; C, 0], where H is the sum of the `terms`. The prime conjugates complex rows.

    A sparse sum would round the terms and drop their stored zeros. They are therefore kept as duplicate entries, which
    the factorization adds at its own precision.
    """
    p, n = C.shape
    H = terms[0]
    if len(terms) > 1:
        side_by_side = sparse.hstack(terms, format="csr")
        H = as_csr(sparse.csr_array((side_by_side.data, side_by_side.indices % n, side_by_side.indptr), (n, n)))
    if not p:
        return H
    above = sparse.hstack([H, as_csr(C.T.conj(copy=False))], format="csr")
    below = sparse.csr_array((C.data, C.indices, C.indptr), (p, n + p))
    return as_csr(sparse.vstack([above, below], format="csr"))


@dataclass(frozen=True, eq=False)
class KKTFactor:
    """A factored bordered matrix with so many `nodes`. `adjoint` inverts its conjugate transpose, if that differs."""

    nodes: int
    inverse: Inverse
    adjoint: Inverse | None = field(default=None, kw_only=True)

    def solve(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dx and dy with H dx - C'dy = gradient and C dx = gap, for vectors or for the columns of matrices.

        `gap` may stop short of the last rows. Their gap is then zero, and dy has no entries for them.
        """
        n = len(gradient)
        rows = slice(n, n + len(gap))
        side = np.zeros((self.nodes, *gradient.shape[1:]), np.result_type(gradient, gap, float))
        side[:n] = gradient
        side[rows] = gap
        solution = self.inverse(side)
        return solution[:n], -solution[rows]
