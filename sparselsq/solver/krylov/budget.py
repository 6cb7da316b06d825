"""When a probe is given up: if its forecast is too dear, or if the singular values fall without an end in sight."""

import math
from collections.abc import Callable

from ...problem.system import System
from ...support.precision import EPS
from ...support.probing import PROBE_TOL
from . import Stalled

Affordable = Callable[[float, float], bool]  # whether to go on, given the cost so far and that predicted for the rest

# For the forecasts only: the digits by which the residual falls in a solve and in finding a null vector, which are the
# 16 of a double and a few for the condition, and the cost of each further column of a block beside that of the first.
SOLVE_DIGITS = 19.0
NULL_DIGITS = 18.0
_CONDITION_DIGITS = 2.0  # what a solve needs beyond those of `rtol`
_BLOCK_SHARE = 0.5
# A forecast is trusted more as more has been spent. One that is a bound is put as if this share of it had been.
_FIRM_SHARE = 0.25

# The census first judges after so many steps, or four for each unknown if that is less. It cannot tell a null space
# from singular values that are still to come, so with a null space, a condition number of about this many is the limit.
PATIENCE = 2048
_LEAST_PATIENCE = 1024
_INTERVAL = 64  # steps between two counts
# The count falls steadily if two doublings resolve at least this share of what the two before did. On a line they
# resolve a quarter, and on a plane a sixteenth. Fewer directions than the second number may be isolated ones.
_STEADY, _FEWEST_DIRECTIONS = 0.5, 8
_STEPS_PER_UNKNOWN = 100  # in exact arithmetic, one would do


def most_steps(n: int) -> int:
    """The cap on the steps of all probes, for n unknowns."""
    return _STEPS_PER_UNKNOWN * (n + 10)


def solving_digits(count: int, rtol: float | None = None) -> float:
    """The work of a block of right-hand sides, as the digits that a single one would gain for it."""
    digits = SOLVE_DIGITS if rtol is None else min(SOLVE_DIGITS, _CONDITION_DIGITS - math.log10(rtol))
    return digits * (1 + _BLOCK_SHARE * (count - 1))


def probing_digits(n: int) -> float:
    """The digits by which a probe must fall to show full rank."""
    return math.log10(math.sqrt(n + 1) / PROBE_TOL)


def no_rival() -> float:
    return math.inf


class Budget:
    """Keeps account of the probes, and ends them once `affordable` turns down the forecast for `count` solves.

    `rival` gives the least that another way could cost, for all that is known without more analysis.
    """

    def __init__(
        self, affordable: Affordable, count: int, rtol: float | None = None, rival: Callable[[], float] = no_rival
    ) -> None:
        self._rival = rival
        self.affordable = affordable
        self.count = count
        self.spent = 0.0
        self._solving_digits = solving_digits(count, rtol)

    def charge(self, cost: float, digits: list[float], wanted: float) -> None:
        """Pay for an iteration. `digits` has the gain after each one so far, and the probe needs `wanted`."""
        self.spent += cost
        steps = len(digits) - 1
        # A plateau is often short, so the forecast does not go by the latest rate alone.
        latest_rate = (digits[-1] - digits[steps // 2]) / (steps - steps // 2)
        mean_rate = digits[-1] / steps
        # The last floor only keeps the forecast finite.
        rate = max(latest_rate, mean_rate / 2, 1e-9)
        left = (max(wanted - digits[-1], 1.0) + self._solving_digits) / rate
        if not self.affordable(self.spent, left * cost):
            raise Stalled(f"{steps:,} iterations gained {digits[-1]:.1f} digits, and the rest would take too long")

    def allows(self, digit_cost: float) -> bool:
        """Whether the solves are worth starting, if a digit has at most this cost."""
        left = self._solving_digits * digit_cost
        return left <= self._rival() and self.affordable(max(self.spent, _FIRM_SHARE * left), left)


class Census:
    """Recognises an ill-posed problem by the directions that a probe has yet to resolve.

    k steps resolve the singular values down to about 1 / k of the largest, and the squared norm of the probe's error
    counts the others. If each doubling of k resolves only as many more as the last, the singular values fall
    exponentially, and the count tells how many doublings are to come. There is no hope if they would pass the cap on
    the steps, or lead to eigenvalues that are lost in the rounding of N. `floor` is that of the damping.
    """

    def __init__(self, system: System, floor: float) -> None:
        self._floor = floor
        self._sure_nullity = max(0, system.n - system.F.shape[0])
        self._patience = min(PATIENCE, max(_LEAST_PATIENCE, 4 * system.n))
        self._horizon = most_steps(system.n) / 2  # removing the last direction to PROBE_TOL takes as long again
        self._counts: dict[int, float] = {}
        self._reaches: dict[int, float] = {}

    def is_due(self, steps: float) -> bool:
        return steps % _INTERVAL == 0

    def take(self, steps: int, unresolved: float, reach: float, largest: float) -> None:
        """Raise Stalled if there is no hope. `largest` is about the largest eigenvalue."""
        counts = self._counts
        counts[steps], self._reaches[steps] = unresolved, reach
        if steps < self._patience or not self.is_due(steps / 16):
            return
        # Two doublings at a time even out the chance in the counts.
        earlier, resolved = counts[steps // 16] - counts[steps // 4], counts[steps // 4] - unresolved
        growth = math.log2(reach / self._reaches[steps // 4]) / 2  # of the reach, in bits for each doubling
        left = unresolved - self._sure_nullity
        if resolved < _STEADY * earlier or min(resolved, left) < _FEWEST_DIRECTIONS or not growth > 0:
            return
        doublings = left / (resolved / 2)
        if self._floor:
            doublings = min(doublings, -math.log2(self._floor * reach) / growth)
        if doublings > min(math.log2(self._horizon / steps), -math.log2(EPS * largest * reach) / growth):
            raise Stalled(
                f"after {steps:,} iterations about {left:,.0f} directions are still too weak to resolve, "
                "and the singular values fall without a gap, as those of a blur do"
            )
