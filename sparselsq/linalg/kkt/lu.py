"""The factor for any square H, real or complex, by the multifrontal LU factorization with static pivoting.

The order and the fronts are fixed beforehand, on the pattern of K + K', and rows are exchanged only within a front.
`pivots` sees to it that nearly every node finds its pivot there. One that is still tiny is replaced, and `replaced`
takes it out again. A complex symmetric matrix is factored as R'R, in half the time, unless it needs an arrangement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from ...errors import MemoryLimitError
from ...support.interruptible import ENTRY_FLOPS, interruptibly
from ..multifrontal import lu
from .bordered import Inverse, KKTFactor
from .pivots import Pivots
from .placement import NodeGraph
from .reduced import Reduced
from .replaced import MOST_REPLACED, NEW_PIVOT, TINY_PIVOT, Woodbury
from .signed import WrongSign


@dataclass(frozen=True, eq=False)
class LUAnalysis:
    """All that a factor needs to know beforehand. It was made for the `matrix`, and may serve later ones."""

    matrix: sparse.csr_array
    pivots: Pivots
    layout: lu.LULayout

    @classmethod
    def of(cls, reduced: Reduced, pivots: Pivots) -> "LUAnalysis":
        K, vertex = pivots.arranged(reduced.matrix), pivots.vertex
        graph = reduced.graph(pivots.waits.astype(int)) if vertex is None else NodeGraph.grouped(K, vertex)
        symmetric = _stays_symmetric(reduced, pivots)
        analysis = graph.for_static_pivots(pivots.waits, lu.effort_of(K.dtype, symmetric))
        return cls(reduced.matrix, pivots, lu.LULayout.of(K, analysis.order, analysis.fronts, symmetric))

    def serves(self, reduced: Reduced) -> bool:
        if reduced.matrix is self.matrix:
            return True
        has_layout = reduced.has_pattern_of(self.matrix)
        has_layout &= self.layout.symmetric == _stays_symmetric(reduced, self.pivots)
        return has_layout and self.pivots.serve(reduced.matrix)


def by_lu(reduced: Reduced, shift: float, analysis: LUAnalysis) -> KKTFactor:
    """Factor the matrix with `shift` added to the diagonal of H, after its arrangement.

    Raises WrongSign if that overflows, and MemoryLimitError beforehand if the factor would not fit.
    """
    pivots = analysis.pivots
    K = pivots.arranged(reduced.matrix)
    try:
        factor = analysis.layout.factor(K.data, TINY_PIVOT, NEW_PIVOT, shift * pivots.shifts(K, reduced.signs > 0))
    except FloatingPointError:
        raise WrongSign(K.shape[0]) from None
    return _of_arranged(pivots, partial(_without_replacements, factor))


def by_superlu(reduced: Reduced, shift: float, pivots: Pivots) -> KKTFactor:
    """The last resort, which may take a pivot from any row. Raises WrongSign if one is exactly zero.

    It runs on one core, a dense row fills its factors, and its memory cannot be predicted.
    """
    from scipy.sparse.linalg import splu

    K = pivots.arranged(reduced.matrix)
    K = sparse.csc_array(K + sparse.diags_array(shift * pivots.shifts(K, reduced.signs > 0)))
    if pivots.are_permuted and not K.diagonal().all():
        raise WrongSign(K.shape[0])  # K is singular by its pattern, and SuperLU would call the BLAS out of bounds
    try:
        factor = interruptibly(partial(splu, K), ENTRY_FLOPS * K.nnz)
    except (RuntimeError, MemoryError) as error:
        if "singular" in str(error):
            raise WrongSign(K.shape[0]) from error
        raise MemoryLimitError("The sparse LU factorization does not fit in memory. Use fewer unknowns.") from error
    return _of_arranged(pivots, lambda transpose: partial(factor.solve, trans="T" if transpose else "N"))


def _stays_symmetric(reduced: Reduced, pivots: Pivots) -> bool:
    return reduced.matrix.dtype.kind == "c" and reduced.symmetric and pivots.arrangement is None


def _of_arranged(pivots: Pivots, inverse_of: Callable[[bool], Inverse]) -> KKTFactor:
    """`inverse_of(transpose)` makes the inverse of the arranged matrix, or that of its plain transpose."""
    arrangement = pivots.arrangement
    inverse = inverse_of(False)
    if arrangement is not None:
        inverse = partial(arrangement.solve, inverse)

    @cache  # few callers need it
    def transposed() -> Inverse:
        return inverse_of(True) if arrangement is None else partial(arrangement.solve_transposed, inverse_of(True))

    return KKTFactor(len(pivots.waits), inverse, adjoint=lambda side: transposed()(side.conj()).conj())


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
