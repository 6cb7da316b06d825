"""Least squares under bounds alone, without the machinery of a Program: on dense rows, or with no factor at all.

N is the normal matrix, and the force on x is minus the gradient of the objective. Both methods refine x: they compute
the force in double-double, and find the correction under the bounds in doubles.

Both have the same bound on the error. The projected force f is the part that no bound takes up. Let the bounds outside
a set W of unknowns be held, and let x + e be the minimum then. Convexity gives e'N e <= f'e, so f and the least
eigenvalue of N on W bound the energy sqrt(e'N e), and with it e. No multiplier changes by more than that energy times
the norm of its column. If those outside W are larger, their bounds do hold, and x + e is the only minimum.
"""

from dataclasses import dataclass

import numpy as np

from ...kernels.doubledouble import plus, widen
from ..program import sides


@dataclass(frozen=True, eq=False)
class Box:
    """The bounds lower <= x <= upper."""

    lower: np.ndarray
    upper: np.ndarray

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def part(self, unknowns: np.ndarray) -> "Box":
        return Box(self.lower[unknowns], self.upper[unknowns])

    def around(self, x: np.ndarray) -> "Box":
        """The bounds of a step from the double-double x. They are zero where x touches its own."""
        return Box(np.minimum(self.lower - x[0] - x[1], 0.0), np.maximum(self.upper - x[0] - x[1], 0.0))

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """x + step in double-double. An unknown whose step reaches a bound lands on it exactly."""
        room, moved = self.around(x), plus(x, widen(step))
        for has_reached, bound in ((step <= room.lower, self.lower), (step >= room.upper, self.upper)):
            moved[0, has_reached] = bound[has_reached]
            moved[1, has_reached] = 0.0
        return moved

    def projected(self, force: np.ndarray, x: np.ndarray | float = 0.0) -> np.ndarray:
        """The force at x, with zeros where it presses against a bound."""
        return force * np.where(force > 0, x < self.upper, x > self.lower)

    def pressure(self, force: np.ndarray) -> np.ndarray:
        """How hard the force presses each unknown against a bound at zero. It is infinite for a fixed unknown."""
        return np.where(self.lower == self.upper, np.inf, abs(force - self.projected(force)))

    @property
    def side(self) -> np.ndarray:
        """The bound that each unknown touches at zero. That of a fixed one is the lower."""
        return sides(at_lower=self.lower == 0, at_upper=(self.upper == 0) & (self.lower < 0))


def embedded(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A vector with these values in the marked places, and zeros elsewhere."""
    whole = np.zeros(len(places))
    whole[places] = values
    return whole
