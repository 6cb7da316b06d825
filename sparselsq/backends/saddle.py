"""The optimality conditions of a quadratic x'H x / 2 under B x = d, factored with no trace of a weight.

Adding B'B to H changes no solution, and makes it positive definite where H is semidefinite and the problem is well
posed. In [H + B'B, B'; B, 0] each row of B is then a node that is eliminated just after its last unknown, with a
negative pivot, and costs little fill.

A dense row stays out of B'B and comes last. If it belongs to H, as D'D or -D'D, its node has -1 or 1 on the diagonal.
Unit rows P prop up H in case it needs the dense rows, and nodes of their own take P'P out again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels import signed as kernels
from ..kernels.doubledouble import widen
from ..support.precision import EPS, as_csr, unit_rows, with_data
from .analysis import Analysis
from .factorization import normal_matrix
from .ordering import column_graph
from .signed import Layout, SignedFactor, WrongSign

_REGULARISED_PER_ROW = 3  # for each dense row; so many unknowns, chosen at random, hold a floating body
_MOST_GUESSED = 12
_SHIFT = 64 * EPS  # lets a singular matrix with a diagonal near 1 through, so that its pivots can be read
_TINY = 100  # a null vector of n similar entries leaves a squared pivot of n times the shift; this is the margin
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class DenseRows:
    """Rows that stay out of the sparse factor: `signs` is 0 for a constraint, and otherwise that of its term in H."""

    rows: sparse.csr_array
    signs: np.ndarray


@dataclass(frozen=True, eq=False)
class Saddle:
    """H has a diagonal near 1, or less. The order of the nodes is: unknowns, B, dense rows, props."""

    factor: SignedFactor
    B: sparse.csr_array
    dense: DenseRows

    @classmethod
    def of(
        cls, H: Sequence[sparse.csr_array], B: sparse.csr_array, dense: DenseRows, analysis: Analysis,
        precise: bool, slack: float,
    ) -> "Saddle":  # fmt: skip
        """H is a sum of terms. `analysis` orders the pattern of H + B'B. Raises WrongSign.

        The constraints get -`slack` on the diagonal.
        """
        n, k = B.shape[1], len(dense.signs)
        terms = [*H, *(gram(B, widen(np.ones(B.shape[0]))) if precise else [normal_matrix(B)])]
        regularised = np.random.default_rng(12).choice(
            n, min(n, _REGULARISED_PER_ROW * k, _MOST_GUESSED), replace=False
        )
        for attempt in range(_ROUNDS):
            layout, entries, diagonal = _bordered(terms, B, dense, regularised, analysis)
            entries[diagonal[_constraints(B, dense)]] -= slack
            limit, last = np.sqrt(_TINY * n * _SHIFT), not k or attempt == _ROUNDS - 1
            try:
                factor = layout.factor(entries, precise)
                if last or factor.pivots()[:n].min() > limit:
                    break
            except WrongSign as wrong:
                if last or wrong.column >= n:
                    raise
            # Only the unknowns' pivots matter now, so the nodes of the dense rows are made safe.
            entries[diagonal[:n]] += _SHIFT
            entries[diagonal[n + B.shape[0] :]] = 1e100 * np.append(
                np.where(dense.signs < 0, 1, -1), 0 * regularised + 1
            )
            pivots = layout.factor(entries).pivots()[:n]
            regularised = np.union1d(
                regularised, np.argsort(pivots)[: min((pivots <= limit).sum(), 2 * k + _MOST_GUESSED)]
            )
        return cls(factor=factor, B=B, dense=dense)

    def solve(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dx and dy with H dx - C'dy = gradient and C dx = gap, where C is B followed by the dense constraints."""
        (p, n), nodes = self.B.shape, _constraints(self.B, self.dense)
        side = np.zeros(len(self.factor.layout.order))
        side[:n], side[nodes] = gradient + gap[:p] @ self.B, gap
        solution = self.factor.solve(side)
        return solution[:n], -solution[nodes]

    def scatter(self, count: int) -> np.ndarray:
        """Random changes of x: `count` by the factor without its signs, and as many by errors in the constraints."""
        n, rng = self.B.shape[1], np.random.default_rng(14)
        gaps = rng.standard_normal((count, len(_constraints(self.B, self.dense))))
        return np.column_stack([self.factor.scatter(count)[:n], *(self.solve(np.zeros(n), gap)[0] for gap in gaps)])


def gram(A: sparse.csr_array, weights: np.ndarray) -> list[sparse.csr_array]:
    """A' diag(weights) A for double-double weights, as its high and its low part."""
    A, transposed = as_csr(A), as_csr(A.T)
    pattern = column_graph(A, transposed)
    arrays = [(M.indptr, M.indices, M.data) for M in (A, transposed)]
    parts = kernels.gram(*arrays, np.ascontiguousarray(weights), pattern.indptr, pattern.indices)
    return [with_data(pattern, part) for part in parts]


def _constraints(B: sparse.csr_array, dense: DenseRows) -> np.ndarray:
    p, n = B.shape
    return n + np.append(np.arange(p), p + np.flatnonzero(dense.signs == 0))


def _bordered(
    terms: Sequence[sparse.csr_array],
    B: sparse.csr_array,
    dense: DenseRows,
    regularised: np.ndarray,
    analysis: Analysis,
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout and the entries of the whole matrix, and the place of a diagonal entry of each row."""
    p, n = B.shape
    border = sparse.vstack([B, dense.rows, unit_rows(regularised, n)], format="csr")
    size = n + border.shape[0]
    diagonal = np.concatenate([np.zeros(n + p), -dense.signs, np.ones(len(regularised))])
    diagonal[regularised] = 1
    columns = as_csr(border.T)

    def padded(M: sparse.csr_array, top: int = 0, left: int = 0) -> sparse.csr_array:
        indptr = np.pad(M.indptr, (top, size - top - M.shape[0]), mode="edge")
        return sparse.csr_array((M.data, M.indices + left, indptr), shape=(size, size))

    # Side by side and folded, the terms keep their stored zeros, and are added only within the factorization.
    parts = [with_data(unit_rows(np.arange(size), size), diagonal), *map(padded, terms)]
    wide = sparse.hstack([*parts, padded(border, top=n), padded(columns, left=n)], format="csr")
    K = as_csr(sparse.csr_array((wide.data, wide.indices % size, wide.indptr), shape=(size, size)))
    signs = np.concatenate([np.ones(n), -np.ones(p), np.where(dense.signs < 0, 1, -1), np.ones(len(regularised))])

    # A row of B follows the whole front of its last unknown, so that few fronts are split. Dense rows that take
    # from H come after those that add to it, and after the props have gone.
    place = np.argsort(analysis.order)
    last = np.maximum.reduceat(np.append(place[B.indices], 0), B.indptr[:-1])
    ends = analysis.front_starts[np.searchsorted(analysis.front_starts, last, side="right")] - 0.5
    keys = np.concatenate([place, ends, n + 2 * (dense.signs < 0), np.full(len(regularised), n + 1)])
    return Layout.of(K, signs, np.argsort(keys, kind="stable")), K.data, K.indptr[:-1]
