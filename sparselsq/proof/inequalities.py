"""The solution under inequalities, by Theorem 3 of docs/proof.md.

The limits that x nearly meets are taken as equalities. If the exact solution of that problem meets all other limits,
and each multiplier has the sign of its limit, it is the one minimum. A limit that provably fails a test changes sides.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse

from ..problem.limits import Limits
from ..support.messages import listing
from ..support.precision import as_csr, norm
from . import Unproved
from .balls import Ball, diagonal
from .enclosure import Enclosure, Goal
from .equalities import Equalities
from .scaled import Observations

# None of these constants bears on the truth of a bound.
# A limit is first taken as active if x is within such a share of its length from it. The first suits a solver that
# gives most digits, the second one that stops early, and the last unknowns of very different sizes.
_NEARNESS = (1e-9, 1e-4, 0.0)
_OWN_NEARNESS = 1e-9  # the same for a share of the limit's own terms
_MOST_EXCHANGES = 12  # each costs a factorization, and an x that needs more is far from the solution
# A sign that is still in doubt when x is known to this share is given up. Weights 1e60 apart need about 1e-80.
_FINEST = 1e-120


class _Undecided(Unproved):
    """The exact solution lies on the border between two faces, so no other guess would do better."""


class Inequalities:
    """The observations under B x = d and the limits, for one right-hand side."""

    def __init__(self, observations: Observations, B: sparse.csr_array, d: np.ndarray, limits: Limits) -> None:
        self._observations, self._B, self._d = observations, B, d
        self._rows_of_G = limits.G.shape[0]
        self._numbers = np.flatnonzero(np.isfinite(limits.lower) | np.isfinite(limits.upper))
        rows = sparse.vstack([limits.G, diagonal(np.ones(B.shape[1]))], format="csr")
        self._K = as_csr(rows[self._numbers])
        self._lower, self._upper = limits.lower[self._numbers], limits.upper[self._numbers]
        self._is_fixed = self._lower == self._upper

    def enclosure(self, b: np.ndarray, goal: Goal, hint: np.ndarray | None) -> Enclosure:
        """One that meets the goal, if possible. `hint` has -1 for a row at its lower limit, and 1 at its upper."""
        seen: set[bytes] = set()
        failures = []
        for sides in self._guesses(goal.x, hint):
            priority = np.zeros(len(sides), int)  # of active rows that conflict, the latest to be violated is kept
            try:
                for exchange in range(1, _MOST_EXCHANGES + 1):
                    rows = self._in_order(sides, priority)
                    if (face := sides.tobytes() + rows.tobytes()) in seen:
                        break
                    seen.add(face)
                    outcome = self._on_face(b, goal, sides, rows)
                    if isinstance(outcome, Enclosure):
                        return outcome
                    sides, is_violated = outcome
                    priority[is_violated] = exchange
            except _Undecided:
                raise
            except Unproved as failure:
                failures.append(failure)
        if failures:
            raise failures[0]
        raise Unproved(
            "the active limits were not found near x. Either x is far from the solution, or no x meets the limits"
        )

    def _guesses(self, x: np.ndarray, hint: np.ndarray | None) -> Iterator[np.ndarray]:
        if hint is not None:
            yield np.where(self._is_fixed, -1, hint[self._numbers]).astype(np.int8)
        exponents, sizes, values = self._observations.column_exponents, abs(self._K), self._K @ x
        below, above = values - self._lower, self._upper - values
        reach = sizes @ np.ldexp(norm(np.ldexp(x, -exponents)), exponents)
        for nearness in _NEARNESS:
            is_near = np.minimum(below, above) <= nearness * reach + _OWN_NEARNESS * (sizes @ abs(x))
            yield np.where(self._is_fixed, -1, is_near * np.where(below <= above, -1, 1)).astype(np.int8)

    def _in_order(self, sides: np.ndarray, priority: np.ndarray) -> np.ndarray:
        """The active rows. Of dependent rows the last is left out, so those that must hold come first."""
        active = np.flatnonzero(sides)
        return active[np.lexsort((-priority[active], ~self._is_fixed[active]))]

    def _on_face(
        self, b: np.ndarray, goal: Goal, sides: np.ndarray, active: np.ndarray
    ) -> Enclosure | tuple[np.ndarray, np.ndarray]:
        """The enclosure if these sides are proved optimal. Otherwise better sides, and which limits are violated."""
        p = len(self._d)
        edges = np.where(sides < 0, self._lower, self._upper)
        rows = as_csr(sparse.vstack([self._B, self._K[active]], format="csr"))
        face = Equalities(self._observations, rows, np.append(self._d, edges[active])[:, None], p)

        sides = sides.copy()
        sides[active[face.conflicting - p]] = 0
        needs_sign = (sides != 0) & ~self._is_fixed
        needs_sign[active[face.implied[face.implied >= p] - p]] = False  # such a row holds, with a multiplier of 0

        enclosures = face.enclosures(b, 0, goal.x, None)
        signs = np.zeros(len(sides), np.int8)
        for enclosure in enclosures:
            signs[active] = enclosure.signs[p:]
            better, in_doubt = self._check(enclosure, sides, signs, needs_sign)
            is_wrong = (better != sides).any()
            if not is_wrong and not in_doubt.any():
                return goal.first_to_meet(chain([enclosure], enclosures))
            if is_wrong and goal.is_met(enclosure):
                break
            if enclosure.distance < _FINEST * norm(enclosure.centre.rounded):
                break
        if is_wrong:
            return better, (sides == 0) & (better != 0)
        if (is_touched := in_doubt & (sides == 0)).any():  # the equalities may hold such a row exactly at its limit
            values = self._K @ enclosure.centre.rounded
            nearer = np.where(values - self._lower <= self._upper - values, -1, 1)
            return np.where(is_touched, nearer, sides).astype(np.int8), is_touched
        raise _Undecided(self._not_strict(self._numbers[in_doubt]))

    def _check(
        self, enclosure: Enclosure, sides: np.ndarray, signs: np.ndarray, needs_sign: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sides without those that are proved wrong, and a mask of the limits on which nothing is proved."""
        ball, is_free = enclosure.ball, sides == 0
        least_over_lower, most_over_lower = self._beyond(ball, self._lower)
        least_over_upper, most_over_upper = self._beyond(ball, self._upper)
        is_below, is_above = is_free & (most_over_lower < 0), is_free & (least_over_upper > 0)
        is_inside = (least_over_lower >= 0) & (most_over_upper <= 0)
        pulls_away = needs_sign & (signs == sides)
        better = np.select([is_below, is_above, pulls_away], [-1, 1, 0], sides).astype(np.int8)
        return better, (needs_sign & (signs == 0)) | (is_free & ~is_inside)

    def _beyond(self, x: Ball, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Numbers below and above K x - limits. They have its sign even if it is far below the limits' last bit."""
        is_finite = np.isfinite(limits)
        words = x.words.shape[1] + 1
        lower, upper = Ball.exact(np.where(is_finite, -limits, 0.0)).plus(self._K, x, words).interval()
        return np.where(is_finite, lower, -limits), np.where(is_finite, upper, -limits)

    def _not_strict(self, numbers: np.ndarray) -> str:
        return (
            f"the active set could not be proved strictly complementary: {named(numbers, self._rows_of_G)} are met, "
            "but seem to exert no force. Verify without them, and check that the enclosure meets them"
        )


def named(numbers: np.ndarray, rows_of_G: int) -> str:
    """Limits in words. They are numbered as the rows of G, and then the unknowns."""
    rows, bounds = numbers[numbers < rows_of_G], numbers[numbers >= rows_of_G] - rows_of_G
    places = []
    if len(rows):
        places.append(f"the limits of rows {listing(rows)} of G")
    if len(bounds):
        places.append(f"the bounds of unknowns {listing(bounds)}")
    return " and ".join(places)
