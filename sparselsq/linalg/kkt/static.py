"""The factor for a symmetric H that may be singular or indefinite, by static pivoting.

A node with no diagonal to speak of waits for its neighbours. A pivot that is still tiny, as at the last node of a free
body, is replaced by 1. That adds a matrix of low rank, which the Sherman-Morrison-Woodbury formula takes out again. The
signs of the pivots count the negative eigenvalues, by Sylvester's law of inertia.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...kernels.multifrontal.panel import FREE
from .bordered import Inverse, KKTFactor
from .layout import lay_out
from .placement import WEAK_DIAGONAL, NodeGraph
from .reduced import Reduced
from .replaced import MOST_REPLACED, NEW_PIVOT, TINY_PIVOT, Woodbury
from .signed import Layout, PivotRule, SignedFactor

# An order is kept for a pattern that has grown, until the factorization takes so many times the flops that it took
# when the order was chosen. It is a convention: with less, a few new entries cost an ordering.
_MOST_GROWTH = 1.2

_POSITIVE, _NEGATIVE, _WEAK = range(3)  # the kinds of diagonal, in the order in which a front takes them


@dataclass(frozen=True, eq=False)
class StaticAnalysis:
    """All that a factor needs to know beforehand. It serves a later matrix as long as no further diagonal is weak.

    Attributes:
        matrix, sources: Those of the Reduced that the `layout` holds.
        kinds, vertex: The kind of diagonal and the vertex of each node.
        order: That of the vertices.
        flops: Those of the factorization for which the order was chosen.
    """

    matrix: sparse.csr_array
    sources: np.ndarray
    kinds: np.ndarray
    vertex: np.ndarray
    order: np.ndarray
    flops: float
    layout: Layout[SignedFactor]

    @classmethod
    def of(cls, reduced: Reduced, like: "StaticAnalysis | None" = None) -> "StaticAnalysis":
        matrix = reduced.matrix
        diagonal = matrix.diagonal()
        is_weak = abs(diagonal) < WEAK_DIAGONAL
        if like is not None and (kept := like._kept_for(reduced, is_weak)) is not None:
            return kept
        kinds = np.where(is_weak, _WEAK, np.where(diagonal < 0, _NEGATIVE, _POSITIVE))
        graph = reduced.graph(kinds)
        analysis = graph.for_static_pivots(is_weak)
        layout = lay_out(matrix, reduced.signs, analysis, kinds)
        return cls(matrix, reduced.sources, kinds, graph.vertex, analysis.vertices, analysis.flops, layout)

    def _kept_for(self, reduced: Reduced, is_weak: np.ndarray) -> "StaticAnalysis | None":
        """None if the matrix has changed so much that it needs an order of its own."""
        waits = self.kinds == _WEAK
        if not np.array_equal(self.sources, reduced.sources) or (is_weak & ~waits).any():
            return None
        matrix = reduced.matrix
        if reduced.has_pattern_of(self.matrix):
            return replace(self, matrix=matrix, layout=self.layout.refilled(matrix))
        graph = NodeGraph.grouped(matrix, self.vertex)
        analysis = graph.analyse(graph.weak_behind(self.order, waits))
        if analysis.flops > _MOST_GROWTH * self.flops:
            return None
        layout = lay_out(matrix, reduced.signs, analysis, self.kinds)
        return replace(self, matrix=matrix, order=analysis.vertices, layout=layout)


@dataclass(frozen=True, eq=False)
class StaticFactor(KKTFactor):
    """`negative` counts the negative eigenvalues of H where the rows leave x free.

    If too many pivots were replaced to make up for them, that is the count for the changed matrix.
    """

    negative: int
    analysis: StaticAnalysis

    @classmethod
    def of(
        cls, reduced: Reduced, shift: float, like: StaticAnalysis | None = None, tiny: float = TINY_PIVOT
    ) -> "StaticFactor":
        """Factor the matrix with `shift` added to the diagonal of H. Raises WrongSign if that overflows.

        Pivots up to the size `tiny` are replaced.
        """
        analysis = StaticAnalysis.of(reduced, like)
        factor = analysis.layout.factor(shift * (reduced.signs > 0), rule=PivotRule(FREE, tiny, NEW_PIVOT))
        inverse, negative = _without_replacements(factor, analysis.layout.order)
        return cls(
            nodes=len(reduced.signs),
            inverse=inverse,
            negative=negative - int(np.count_nonzero(reduced.signs < 0)),  # each row brings one negative eigenvalue
            analysis=analysis,
        )


def _without_replacements(factor: SignedFactor, order: np.ndarray) -> tuple[Inverse, int]:
    """The inverse of K and the number of its negative eigenvalues, given the factor of M = K + U A U'.

    In the notation of `replaced`, the two Schur complements of [M, U; U', inverse(A)] show that

        negative(K) = negative(M) + negative(W) - negative(A).
    """
    negative = np.count_nonzero(factor.signs < 0)
    places = np.flatnonzero(factor.added)
    if not 0 < len(places) <= MOST_REPLACED:
        return factor.solve, int(negative)
    added = factor.added[places]
    woodbury = Woodbury.of(factor.solve, len(order), order[places], order[places], added)
    values, vectors = np.linalg.eigh(woodbury.W)
    negative += np.count_nonzero(values < 0) - np.count_nonzero(added < 0)
    return woodbury.inverse(vectors, values, vectors.T), int(negative)
