"""What has been proved about the exact solution, and the bounds on the error of any x that follow from it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..support.precision import norm
from . import Unproved
from .balls import Ball, diagonal, down, up

# A solution of zero would be approached for ever, so refinement ends at this share of the error of x.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True, eq=False)
class Enclosure:
    """In the caller's variables.

    Attributes:
        centre: A point near the exact solution, in two words or more.
        distance: A bound on the 2-norm of their difference.
        radii: Bounds on each entry of that difference.
        signs: For each equality, the sign of its exact multiplier if that is proved, and otherwise 0.
    """

    centre: Ball
    distance: float
    radii: np.ndarray
    signs: np.ndarray

    @property
    def ball(self) -> Ball:
        return self.centre.widened(self.radii)

    def relative_error(self, x: np.ndarray) -> tuple[float, float]:
        """Numbers below and above |x - exact| / |exact|. The second is infinite if the exact solution may be zero."""
        # Tiny numbers are scaled up, which is exact, so that the allowance for underflow stays negligible.
        shift = max(0, -np.frexp(max(abs(x).max(), abs(self.centre.rounded).max(), self.distance))[1])
        centre = Ball(np.ldexp(self.centre.array, shift))
        distance = np.ldexp(self.distance, shift)

        offset = Ball.exact(np.ldexp(x, shift)).minus(diagonal(np.ones(len(x))), centre, 2)
        least_offset, most_offset = offset.norm_bounds()
        if most_offset == 0 and distance == 0:
            return 0.0, 0.0
        least_length, most_length = centre.norm_bounds()
        least_length, most_length = down(least_length - distance), up(most_length + distance)
        below = max(0.0, float(down(down(least_offset - distance) / most_length)))
        if not least_length > 0:
            return below, np.inf
        return below, float(up(up(most_offset + distance) / least_length))


@dataclass(frozen=True, eq=False)
class Goal:
    """How narrow an enclosure should be, for a given x. The two shares are of the norm of the solution.

    It should give the error of x to a factor of 3, and be no wider than `widest`. It need never be below `narrowest`.
    """

    x: np.ndarray
    widest: float
    narrowest: float

    def is_met(self, enclosure: Enclosure) -> bool:
        words = enclosure.centre.words
        error, length = norm(self.x - words[:, 0] - words[:, 1]), norm(words[:, 0])
        wanted = max(min(error / 2, self.widest * length), self.narrowest * length)
        return enclosure.distance <= max(wanted, _NEGLIGIBLE * error)

    def first_to_meet(self, enclosures: Iterable[Enclosure]) -> Enclosure:
        """Or else the last, unless that says nothing of x. There must be one."""
        distances = []
        for enclosure in enclosures:
            if self.is_met(enclosure):
                return enclosure
            distances.append(enclosure.distance)
        # If both x and the solution are zero, only the first enclosure gives a scale.
        if not distances[-1] < max(norm(self.x), norm(enclosure.centre.rounded), _NEGLIGIBLE * distances[0]):
            raise Unproved(
                "the solution is unique, but refinement did not come near it. The problem is too ill-conditioned, or "
                "its weights are too stiff. Add damp, or give very heavy rows sigma=0"
            )
        return enclosure
