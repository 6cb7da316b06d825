"""Where an array of variables lies in the vector x of the iteration.

x has an entry for each free component of a step. That of a plain coordinate is the coordinate. Those of a rotation, or
of any other curved part, are coordinates in a chart, whose centre moves along with the iteration.
"""

from dataclasses import dataclass

import numpy as np

from .variables import Variables

# Where the coordinates of a chart begin. They are then rounded about as a quaternion is, which at 0 they would not be.
_ORIGIN = 1.0
# A pose moves along a screw once it turns by twice this angle, and in a straight line below it. Measurements of noise
# and curvature turn by less, and would otherwise see the rounding of large coordinates. The screw is then off the line
# by a thousandth of the step, which the next step takes back.
_STRAIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Centre:
    """The `stored` variables at the centre of a chart, and their `coordinates` in it, fixed ones included."""

    stored: np.ndarray
    coordinates: np.ndarray


class Layout:
    """`columns` has the place in x of each component, or -1 if it is fixed or no residual is `used` with it."""

    def __init__(self, variables: Variables, name: str, used: np.ndarray, offset: int) -> None:
        self.key, self.name, self.manifold = variables._key, name, variables._manifold
        self.is_scalar, self.fixed = variables._is_scalar, variables._fixed
        self.free = used[:, None] & ~self.fixed
        self._places = np.flatnonzero(self.free)
        self.span = slice(offset, offset + len(self._places))
        self.columns = np.full(self.free.shape, -1, np.int32)
        self.columns[self.free] = np.arange(self.span.start, self.span.stop)
        self.bounds = variables._bounds[:, self.free]
        flat, lengths = self.manifold.flat, self.manifold.lengths
        stored, coordinates = variables._start.copy(), np.full(self.free.shape, _ORIGIN)
        coordinates[:, :flat] = stored[:, :flat]
        coordinates[self.free] = np.clip(coordinates[self.free], *self.bounds)
        stored[:, :flat] = coordinates[:, :flat]
        self.start = Centre(stored, coordinates)
        self._used, self._is_bounded = used, np.isfinite(variables._bounds).any(axis=0)
        # A position that is held or bounded moves in a straight line.
        self._swerves = (self.free & ~self._is_bounded)[:, :lengths].all(axis=1)[:, None]

    def unknowns(self, coordinates: np.ndarray) -> np.ndarray:
        """Its part of x."""
        return coordinates.ravel()[self._places]

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        coordinates = self.start.coordinates.copy()
        coordinates.ravel()[self._places] = x[self.span]
        return coordinates

    def stored(self, centre: Centre, coordinates: np.ndarray) -> np.ndarray:
        """The variables as the caller's functions take them."""
        manifold, flat = self.manifold, self.manifold.flat
        if manifold.lengths == manifold.size:
            return coordinates
        steps, stored = coordinates - centre.coordinates, centre.stored.copy()
        stored[:, :flat] = coordinates[:, :flat]
        if steps[:, flat:].any():
            stored[:, flat:] = manifold.curved(centre.stored, steps[:, flat:])
        shifts, turns = steps[:, : manifold.lengths], abs(steps[:, manifold.lengths :])
        if shifts.any() and turns.max() > _STRAIGHT:
            shares = np.clip(turns.max(axis=1, keepdims=True) / _STRAIGHT - 1, 0, 1) * self._swerves
            stored[:, : manifold.lengths] += shares * manifold.swerve(centre.stored, steps)
        return stored

    def centred(self, centre: Centre, x: np.ndarray) -> Centre:
        """The chart about the point x of this one."""
        coordinates = self.coordinates(x)
        stored, flat = self.stored(centre, coordinates), self.manifold.flat
        coordinates[:, :flat] = stored[:, :flat]
        return Centre(stored, coordinates)

    def derivative(self, centre: Centre, coordinates: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """That of the stored numbers that are not plain coordinates, by their components of a step."""
        return self.manifold.derivative(
            centre.stored, (coordinates - centre.coordinates)[:, self.manifold.flat :], stored
        )

    def extents(self, x: np.ndarray) -> np.ndarray:
        """For each unknown, the standard deviation of its column among the variables; or 1, which is a radian."""
        extents, lengths = np.ones(self.free.shape), self.manifold.lengths
        if lengths and self._used.any():
            extents[:, :lengths] = np.compress(self._used, self.coordinates(x).T[:lengths], axis=1).std(axis=1)
        return self.unknowns(extents)

    def values(self, centre: Centre, x: np.ndarray) -> np.ndarray:
        """The stored variables for the caller, with the free angles between -pi and pi."""
        stored, angles = self.stored(centre, self.coordinates(x)), slice(self.manifold.lengths, self.manifold.flat)
        turns = np.rint(stored[:, angles] / (2 * np.pi)) * (self.free & ~self._is_bounded)[:, angles]
        stored[:, angles] -= 2 * np.pi * turns
        return stored
