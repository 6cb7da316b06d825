"""The factor for any square H, real or complex, by the multifrontal LU factorization with static pivoting.

The order and the fronts are fixed beforehand, on the pattern of K + K', and rows are exchanged only within a front. So
the diagonal must offer a pivot to nearly every node. It does so in one of two ways.

1. As in `static`, the nodes with a weak diagonal wait for their neighbours. That suits a pressure or a constraint.
2. Otherwise a `Matching` permutes the rows to bring large entries to the diagonal, and scales rows and columns. That
   suits strong convection, equations in another order than their unknowns, and any units. It makes more fill.

A pivot that is still tiny is replaced, and `replaced` takes it out again. A complex symmetric matrix that needs no
matching is factored as R'R, in half the time. See Li and Demmel, ACM TOMS 29 (2003), for static pivoting.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from ...support.precision import as_csr
from ..multifrontal import lu
from ..ordering.graph import nodes
from ..ordering.matching import Matching
from .bordered import Inverse, KKTFactor
from .placement import WEAK_DIAGONAL, NodeGraph
from .reduced import Reduced
from .replaced import MOST_REPLACED, NEW_PIVOT, TINY_PIVOT, Woodbury
from .signed import WrongSign


@dataclass(frozen=True, eq=False)
class LUAnalysis:
    """All that a factor needs to know beforehand. It serves a later matrix as long as no further diagonal is weak.

    `matrix` is that for which it was made. The `layout` is that of the matrix after the `matching`, if any.
    """

    matrix: sparse.csr_array
    matching: Matching | None
    is_weak: np.ndarray
    layout: lu.LULayout

    @classmethod
    def of(cls, reduced: Reduced, must_match: bool = False) -> "LUAnalysis":
        K = reduced.matrix
        is_weak = abs(K.diagonal()) < WEAK_DIAGONAL
        if must_match or not _can_wait(K, is_weak):
            matching, symmetric = Matching.of(K), False
            K = matching.applied(K)
            is_weak = np.zeros(len(is_weak), bool)
            graph = NodeGraph.grouped(K, nodes(K))
        else:
            matching, symmetric = None, _is_complex_symmetric(reduced)
            graph = reduced.graph(is_weak.astype(int))
        analysis = graph.for_static_pivots(is_weak, lu.effort_of(K.dtype, symmetric))
        return cls(reduced.matrix, matching, is_weak, lu.LULayout.of(K, analysis.order, analysis.fronts, symmetric))

    def fits(self, reduced: Reduced) -> bool:
        if reduced.matrix is self.matrix:
            return True
        if not reduced.has_pattern_of(self.matrix):
            return False
        if self.matching is None and self.layout.symmetric != _is_complex_symmetric(reduced):
            return False
        K = self.arranged(reduced.matrix)
        if self.matching is not None and abs(K.data).max(initial=0.0) > 1 / WEAK_DIAGONAL:
            return False
        return bool((self.is_weak | (abs(K.diagonal()) >= WEAK_DIAGONAL)).all())

    def is_matched_for(self, reduced: Reduced) -> bool:
        return self.matching is not None and reduced.matrix is self.matrix

    def arranged(self, K: sparse.csr_array) -> sparse.csr_array:
        """The matrix that is factored in place of K."""
        return K if self.matching is None else self.matching.applied(K)


@dataclass(frozen=True, eq=False)
class LUFactor(KKTFactor):
    analysis: LUAnalysis

    @classmethod
    def of(cls, reduced: Reduced, shift: float, like: LUAnalysis | None = None) -> "LUFactor":
        """Factor the matrix with `shift` added to the diagonal of H, or in proportion to the matched entries.

        Raises WrongSign if that overflows, and MemoryLimitError beforehand if the factor would not fit.
        """
        analysis = like if like is not None and like.fits(reduced) else LUAnalysis.of(reduced)
        K, matching = analysis.arranged(reduced.matrix), analysis.matching
        count = K.shape[0]
        shifts = shift * (reduced.signs > 0 if matching is None else _phases(K.diagonal()))
        try:
            factor = analysis.layout.factor(K.data, TINY_PIVOT, NEW_PIVOT, shifts=shifts)
        except FloatingPointError:
            raise WrongSign(count) from None
        inverse = _without_replacements(factor, transpose=False)
        transposed = cache(partial(_without_replacements, factor, transpose=True))  # few callers need it

        def solve(side: np.ndarray) -> np.ndarray:
            return inverse(side) if matching is None else matching.solve(inverse, side)

        def adjoint(side: np.ndarray) -> np.ndarray:
            side = side.conj()
            return (transposed()(side) if matching is None else matching.solve_transposed(transposed(), side)).conj()

        return cls(count, solve, analysis, adjoint=adjoint)


def _is_complex_symmetric(reduced: Reduced) -> bool:
    return reduced.matrix.dtype.kind == "c" and reduced.symmetric


def _can_wait(K: sparse.csr_array, is_weak: np.ndarray) -> bool:
    """Whether each weak node will get a pivot from its neighbours, or from theirs, by `NodeGraph.weak_behind`.

    Eliminating node j adds K[i, j] K[j, i] / K[j, j] to the diagonal of node i, and strong diagonals are near 1.
    """
    weak = np.flatnonzero(is_weak)
    if not len(weak):
        return True
    gains = abs(as_csr(K[weak].multiply(K[:, weak].T)))
    has_pivot = ~is_weak
    for _ in range(2):
        has_pivot[weak] = gains @ has_pivot >= WEAK_DIAGONAL
    return bool(has_pivot.all())


def _phases(values: np.ndarray) -> np.ndarray:
    """The signs of real or complex numbers, with 1 for zero."""
    return np.divide(values, abs(values), out=np.ones_like(values), where=values != 0)


def _without_replacements(factor: lu.LUFactor, transpose: bool) -> Inverse:
    """The inverse of the matrix that was given to the factorization, or that of its transpose."""
    solve = partial(factor.solve, transpose=transpose)
    rows, columns, added = factor.replaced
    if not 0 < len(added) <= MOST_REPLACED:
        return solve
    if transpose:
        rows, columns = columns, rows
    woodbury = Woodbury.of(solve, len(factor.added), rows, columns, added)
    if not np.isfinite(woodbury.W).all():
        return solve
    return woodbury.inverse(*np.linalg.svd(woodbury.W))
