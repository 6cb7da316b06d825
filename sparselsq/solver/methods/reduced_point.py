"""The conditions H x - B'y = c, B x = d for any square H, with the short rows of B eliminated before factoring.

The elimination is part of the approximate solver. Refinement works on the original H and B, so it costs no digits.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import partial

import numpy as np
from scipy import sparse

from ...linalg.kkt import KKTFactor, WrongSign
from ...linalg.kkt.elimination import Elimination
from ...linalg.kkt.lu import LUAnalysis, by_lu, by_superlu
from ...linalg.kkt.pivots import Pivots
from ...linalg.kkt.reduced import Reduced
from ...linalg.kkt.replaced import TINY_PIVOT
from ...linalg.kkt.static import StaticAnalysis, StaticFactor
from ...problem.complex_to_real import complex_matrix, pairs, real_matrix, unpaired
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS
from ..corrections import Corrections
from ..driver import Driver, Failure, Strategy
from ..sensitivity import Inverse, Pair
from .soft_motion import nearly_null

_EMPTY = KKTFactor(nodes=0, inverse=np.copy)  # elimination may leave nothing to factor
# With this shift, a zero diagonal gives pivots that need no replacement. It is 100 times the least pivot of `static`.
_CLEAR_SHIFT = 1e-6


class ReducedPoint:
    """For a System of exact rows alone, and an H whose diagonal is near 1.

    `like` is the point of an earlier H, with any pattern. It lends its elimination and its analysis as far as they fit.

    A complex H goes with the real form of the rows and of all vectors. It is factored as it is, in half the operations
    of its real form, or in a quarter if it is `symmetric`, which means equal to its plain transpose.

    `low` has the rounding errors of H, which only the residuals see.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        H: sparse.csr_array,
        symmetric: bool = True,
        like: "ReducedPoint | None" = None,
        low: sparse.csr_array | None = None,
    ) -> None:
        self._system = system
        self._options = options
        self._curvature = [H] if low is None else [H, low]
        has_same_rows = like is not None and like._system is system
        # The rows that are kept of a redundant set may not come in pairs. The real form is then factored after all.
        self._complex_rows: sparse.csr_array | None = None
        if H.dtype == complex:
            is_known = like is not None and has_same_rows and like._complex_rows is not None
            self._complex_rows = like._complex_rows if like and is_known else complex_matrix(system.F)
            if self._complex_rows is None:
                H, symmetric = real_matrix(H), False
        C = system.F if self._complex_rows is None else self._complex_rows
        self._hollow = hollow = np.diff(H.indptr) == 0
        if like and len(like._hollow) != len(hollow):
            like = None
        if like and has_same_rows and np.array_equal(like._hollow, hollow):
            elimination = like.reduced.elimination
        else:
            elimination = Elimination.of(C, np.ones(C.shape[0], bool), np.zeros(len(hollow), bool), hollow)
        self.reduced: Reduced = Reduced(H, C, elimination, symmetric, like.reduced if like else None)
        self._analysis: StaticAnalysis | None = like._analysis if like else None
        self._lu_analysis: LUAnalysis | None = like._lu_analysis if like else None
        self._counted: tuple[Corrections, int] | None = None
        self.inverse: KKTFactor = _EMPTY

    def by_static_pivoting(self, shift: float, tiny: float = TINY_PIVOT) -> Corrections:
        """The refinement for a symmetric H, with `shift` on its diagonal."""
        self._counted = None
        factor, negative = _EMPTY, 0
        if len(self.reduced.sources):
            try:
                factor = static = StaticFactor.of(self.reduced, shift, self._analysis, tiny)
            except WrongSign:
                raise Failure("the factorization with static pivots breaks down") from None
            self._analysis, negative = static.analysis, static.negative
        refinement = self.refinement(factor)
        self._counted = refinement, negative
        return refinement

    def by_static_lu(self, shift: float) -> Corrections:
        """The same for any H."""
        if not len(self.reduced.sources):
            return self.refinement(_EMPTY)
        self.inverse = _EMPTY  # so that two factors are not in memory at once
        if self._lu_analysis is None or not self._lu_analysis.serves(self.reduced):
            self._lu_analysis = LUAnalysis.of(self.reduced, Pivots.of(self.reduced.matrix))
        try:
            return self.refinement(by_lu(self.reduced, shift, self._lu_analysis))
        except WrongSign:
            raise Failure("the LU factorization overflows") from None

    def by_lu(self, shift: float) -> Corrections:
        """The same on the first LU factorization that is stable enough, or else on the last that there is."""
        table: tuple[Strategy[float, Corrections], ...] = (
            Strategy("saddle", self._by_stable_lu, variant="with static pivots"),
            Strategy("saddle", self._by_permuted_rows, lambda _: not self._is_permuted, variant="with permuted rows"),
            Strategy("saddle", self._by_superlu, backend="superlu"),
        )
        return Driver(table, shift).factor()

    def _by_stable_lu(self, shift: float) -> Corrections:
        refinement = self.by_static_lu(shift)
        # A shifted factor that leaves a null vector is not to blame, and other pivots would leave it too.
        if not (refinement.converges or (shift and nearly_null(refinement) is not None)):
            raise Failure("refinement does not converge on the LU factors")
        return refinement

    @property
    def _is_permuted(self) -> bool:
        return self._lu_analysis is not None and self._lu_analysis.pivots.are_permuted

    def _by_permuted_rows(self, shift: float) -> Corrections:
        self.inverse = _EMPTY
        self._lu_analysis = LUAnalysis.of(self.reduced, Pivots.by_permuting(self.reduced.matrix))
        return self._by_stable_lu(shift)

    def _by_superlu(self, shift: float) -> Corrections:
        assert self._lu_analysis is not None
        self.inverse = _EMPTY
        try:
            return self.refinement(by_superlu(self.reduced, shift, self._lu_analysis.pivots))
        except WrongSign:
            raise Failure("the LU factorization meets a zero pivot") from None

    def release(self) -> None:
        """Free the factor. The point can still lend its analysis."""
        self.inverse = _EMPTY
        self._counted = None

    def adjoint(self, curvature: Sequence[sparse.csr_array]) -> "ReducedPoint":
        """The point for the conjugate transposes of H and its rounding errors, on the same factor."""
        point, factor = copy(self), self.inverse
        point._curvature = list(curvature)
        H = curvature[0]
        point.reduced = self.reduced.adjoint(real_matrix(H) if H.dtype == complex and self._complex_rows is None else H)
        point.inverse = KKTFactor(factor.nodes, factor.adjoint or factor.inverse)
        return point

    def negative_eigenvalues(self, shift: float = 0.0) -> int | None:
        """Those of a symmetric H where the rows leave x free, or None if no factor confirms their number.

        The signs of the pivots give the inertia of the matrix M that was factored, with its shift and its rounding
        errors. If refinement converges, all eigenvalues of inverse(M) H lie within 1 of 1. No matrix on the line from
        M to H is then singular, so both have the same inertia. The last factor is tried first, then one with `shift`.
        Close to many copies of an eigenvalue, there are too many small pivots to replace. They are then kept.
        """
        for trial, tiny in ((shift, TINY_PIVOT), (shift, EPS), (_CLEAR_SHIFT, TINY_PIVOT)):
            if not (self._counted and self._counted[0].converges):
                with suppress(Failure):
                    self.by_static_pivoting(trial, tiny)
        return self.negative if self._counted and self._counted[0].converges else None

    def eigenvalues_below(self, limit: float) -> int | None:
        """Those of H where the rows leave x free, by the signs of the pivots alone. None after a breakdown."""
        try:
            self.by_static_pivoting(-limit)
        except Failure:
            return None
        return self.negative

    @property
    def negative(self) -> int:
        """The negative eigenvalues of H where the rows leave x free, after static pivoting."""
        return 0 if self._counted is None else self._counted[1]

    def refinement(self, factor: KKTFactor) -> Corrections:
        """That on a factor of the reduced matrix, which becomes the `inverse`."""
        self.inverse = factor
        correct = partial(self.reduced.solve, factor)
        if self._complex_rows is not None:
            correct = partial(_on_pairs, correct)
        return Corrections(system=self._system, options=self._options, correct=correct, curvature=self._curvature)


def _on_pairs(solve: Inverse, gradient: np.ndarray, gap: np.ndarray) -> Pair:
    """A complex solver, for the real form."""
    dx, dy = solve(unpaired(gradient), unpaired(gap))
    return pairs(dx), pairs(dy)
