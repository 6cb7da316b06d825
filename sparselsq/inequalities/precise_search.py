"""The optimal face in multiprecision, for problems whose signs 32 digits cannot settle.

With the limits as penalties, the problem is a strictly convex complementarity problem, even where active rows depend on
each other. A row is then active exactly if the penalised solution violates it. Block principal pivoting finds that set,
and ends for certain because it falls back on Murty's single pivots when the number of wrong rows stops falling.
"""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..problem.options import Options
from ..problem.system import System
from ..solver.answer import Answer
from ..solver.driver import Failure
from ..solver.methods.multiprecision import Multiprecision
from ..solver.methods.penalised import Precision, Sides, Values
from ..solver.rank.redundancy import Conflict, dropped_rows
from ..solver.sensitivity import Pair
from ..support.precision import EPS, as_csr, residual, unit_rows
from .pivoting import PATIENCE
from .program import FREE, LOWER, UPPER

# Caps on the time, all conventions. Lower ones leave more problems with the answer from doubles and its larger
# estimate, and higher ones make the caller wait.
_ALLOWANCES = 4  # all the pivots at one precision may take the work that is allowed for so many solutions
_ROW_WORK = 30  # the work, in multiplications, that a pivot is charged for each row and unknown
_MAX_PIVOTS = 500  # for tiny problems, since Murty's rule can take exponentially many
_FEW_LIMITS = 100  # with more, pivots tend to change the easy rest, which must then be condensed again


def optimum(
    system: System,
    g: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    side: np.ndarray,
    options: Options,
    curvature: Sequence[sparse.csr_array] = (),
    linear_term: np.ndarray | None = None,
    is_precaution: bool = False,
) -> tuple[Answer, np.ndarray]:
    """The answer and its face, from the guess `side`. It fails if it costs too much, or finds no single optimum.

    The limits, the face and the multipliers are those of the System's exact rows, followed by the unknowns.
    If it `is_precaution`, it also fails for a large problem without a hard core. Where there are many inequalities,
    the guess must have an active one in that core.
    """
    K = as_csr(sparse.vstack([system.exact_rows, unit_rows(np.arange(system.n), system.n)], format="csr"))
    held = np.flatnonzero(lower == upper)
    limited = np.flatnonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))

    def with_rows(rows: np.ndarray) -> System:
        F = as_csr(sparse.vstack([system.F[: system.soft], K[rows]], format="csr"))
        return replace(system, F=F, exact_scales=np.ones(len(rows)), given_order=None)

    redundancy = dropped_rows(with_rows(held), options) if len(held) > 1 else None
    rows = np.append(held if redundancy is None else held[redundancy.kept], limited)
    side = np.where(lower == upper, LOWER, side * np.isfinite(np.where(side == UPPER, upper, lower)))[rows]
    at_stake = None
    if is_precaution:
        at_stake = np.full(system.n, len(limited) <= _FEW_LIMITS)
        at_stake[K[rows[(side != FREE) & (lower < upper)[rows]]].indices] = True
    method = Multiprecision(with_rows(rows), options, curvature, side != FREE, at_stake)
    search = _Search(method, g[:, : system.soft], linear_term, lower[rows], upper[rows], side)
    answer = method.until_agreed(search.pivot)
    if not _holds(K[rows], answer.x, search.limits, search.side != FREE):
        raise Failure("its active constraints contradict each other")
    assert answer.multipliers is not None
    z = np.zeros(len(lower))
    side = np.where(lower == upper, LOWER, FREE).astype(np.int8)
    z[rows], side[rows] = answer.multipliers, search.side
    if redundancy is not None:
        of_equalities = replace(answer, multipliers=answer.multipliers[: len(redundancy.kept)])
        try:
            answer = redundancy.restored(of_equalities, widen(lower[held]), search.inverse)
        except Conflict:
            raise Failure("the equalities contradict each other") from None
        z[held] = answer.multipliers
    return replace(answer, multipliers=z), side


def _holds(K: sparse.csr_array, x: np.ndarray, limits: np.ndarray, active: np.ndarray) -> bool:
    """Whether the active rows are met. Penalties meet rows that conflict only halfway."""
    gaps = residual(K[active], x, widen(limits[active]))[0]
    # The limit lies midway between the rounding of x to double-double and a conflict of one rounding in the data.
    return bool((abs(gaps) <= EPS**1.5 * (abs(K[active]) @ (abs(x[0]) + EPS * abs(x[0]).max()))).all())


class _Search:
    """`side` is the present face. The equalities are the first rows."""

    def __init__(
        self,
        method: Multiprecision,
        g: np.ndarray,
        linear_term: np.ndarray | None,
        lower: np.ndarray,
        upper: np.ndarray,
        side: np.ndarray,
    ) -> None:
        self._method = method
        self._g = g
        self._linear_term = linear_term
        self._lower = lower
        self._upper = upper
        self.side = side.astype(np.int8)

    @property
    def limits(self) -> np.ndarray:
        return np.where(self.side == UPPER, self._upper, self._lower)

    def pivot(self, precision: Precision) -> Values | None:
        """Move to the optimal face at this precision."""
        method = self._method
        fewest, patience = np.inf, PATIENCE
        budget = method.work + _ALLOWANCES * method.allowance
        for _ in range(_MAX_PIVOTS):
            budget -= _ROW_WORK * (len(self.side) + method.system.n)
            if method.work > budget or (values := self._solve(precision)) is None:
                return None
            wanted = self._violated(precision, values)
            wrong = np.flatnonzero(wanted != self.side)
            if not len(wrong):
                return values
            if len(wrong) < fewest:
                fewest = len(wrong)
                patience = PATIENCE
            else:
                patience -= 1
            chosen = wrong if patience > 0 else wrong[-1:]
            self.side[chosen] = wanted[chosen]
        return None

    def inverse(self, gradient: np.ndarray, gap: np.ndarray) -> Pair:
        """The change of x on the present face, and of the equalities' multipliers, for a change of their sides."""
        limits = np.pad(gap, (0, len(self.side) - len(gap)))
        unloaded = _Search(self._method, 0 * self._g, widen(gradient), limits, limits, self.side)
        answer = self._method.until_agreed(unloaded._solve)
        assert answer.multipliers is not None
        return answer.x[0], answer.multipliers[: len(gap)]

    def _solve(self, precision: Precision) -> Values | None:
        active = self.side != FREE
        sides = Sides(self._g, self._linear_term, widen(np.where(active, self.limits, 0.0)))
        return self._method.values(precision, active, sides)

    def _violated(self, precision: Precision, values: Values) -> np.ndarray:
        """The face that the solution asks for. A row that lies on its limit, to the working precision, stays."""
        size = max(map(abs, values.x))
        side = self.side.copy()
        # The penalties leave x off by 10^-margin, so a free row must be violated by more than that. An active row is
        # missed only by its multiplier over the penalty, so its test goes down to near the working precision.
        entering = size * Decimal(10) ** -precision.margin
        leaving = size * Decimal(10) ** (-2 * (precision.digits + precision.margin))
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            below = Decimal(self._lower[i]) - values.rows[i]
            above = values.rows[i] - Decimal(self._upper[i])
            if side[i] == FREE:
                side[i] = LOWER if below > entering else UPPER if above > entering else FREE
            elif (below if side[i] == LOWER else above) < -leaving:
                side[i] = FREE
        return side
