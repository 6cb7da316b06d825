"""How points and observations are stored: in metres and radians, in the input's own axes."""

from dataclasses import dataclass, field

import numpy as np

KINDS = (
    "direction", "angle", "azimuth", "zenith_angle", "distance", "slope_distance", "height_difference",
    "dx", "dy", "dz", "x", "y", "z",
)  # fmt: skip
DIRECTION, ANGLE, AZIMUTH, ZENITH, DISTANCE, SLOPE, HEIGHT, DX, DY, DZ, X, Y, Z = range(len(KINDS))
GROUPS = (*KINDS[:DX], *["vector"] * 3, *["coordinate"] * 3)  # the default group of each kind

# A point has two parts, its position and its height, and each has a role. An OPEN part is adjusted if it is observed.
# An ADJUSTED part is reported as left out if it is not. A DATUM part is adjusted and enters the inner constraints.
PLANE, VERTICAL = 0, 1
PARTS = ("position", "height")
AXES = (slice(0, 2), slice(2, 3))
UNDECLARED, UNUSED, FIXED, OPEN, ADJUSTED, DATUM = range(6)
# NEEDS[kind, part] says whether this kind of observation depends on that part of its points.
NEEDS = np.array([(kind not in (HEIGHT, DZ, Z), kind in (ZENITH, SLOPE, HEIGHT, DZ, Z)) for kind in range(len(KINDS))])

RADIANS = {"gon": np.pi / 200, "deg": np.pi / 180, "rad": 1.0}
CC, ARCSECOND, MM = 1e-4 * RADIANS["gon"], RADIANS["deg"] / 3600, 1e-3

# `back` is an angle's backsight, and otherwise the target. `lift` is the target's height less the instrument's.
OBSERVATION = np.dtype(
    [(name, np.int32) for name in ("kind", "station", "target", "back", "set", "group", "line")]
    + [(name, float) for name in ("value", "sigma", "lift")]
)
_BATCH = 100_000  # observations kept as tuples before they are packed into an array


@dataclass
class Conventions:
    """The details in which the program that a file was written for defines the adjustment differently.

    Attributes:
        between_marks: The precisions take each sight between the ground marks, not between instrument and target.
        coarse: An angle whose sigma is k > 1 times this may miss by k times the limit for gross errors.
    """

    between_marks: bool = False
    coarse: float = np.inf


@dataclass
class Records:
    """The points and observations of a network, as they are added.

    Points and groups are numbered in the order in which they are first named. `correlations` holds triplets (i, j,
    value) of the strict upper triangle of the correlation matrix. `sets` is the number of sets of directions, and
    `count` that of observations.
    """

    numbers: dict[str, int] = field(default_factory=dict)
    coordinates: list[list[float]] = field(default_factory=list)
    roles: list[list[int]] = field(default_factory=list)
    groups: dict[str, int] = field(default_factory=dict)
    correlations: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    conventions: Conventions = field(default_factory=Conventions)
    sets: int = 0
    count: int = 0
    _chunks: list[np.ndarray] = field(default_factory=list)
    _pending: list[tuple] = field(default_factory=list)

    def point(self, name: str) -> int:
        """The number of the point with this name. A new name is added as an undeclared point."""
        number = self.numbers.get(name)
        if number is None:
            number = self.numbers[name] = len(self.numbers)
            self.coordinates.append([np.nan] * 3)
            self.roles.append([UNDECLARED] * 2)
        return number

    def group(self, name: str) -> int:
        return self.groups.setdefault(name, len(self.groups))

    def append(self, rows: list[tuple]) -> None:
        """Add observations, given as tuples of the fields of OBSERVATION."""
        self._pending += rows
        self.count += len(rows)
        if len(self._pending) >= _BATCH:
            self.extend(np.empty(0, OBSERVATION))

    def extend(self, table: np.ndarray) -> None:
        self._chunks += [np.array(self._pending, OBSERVATION), table]
        self._pending = []
        self.count += len(table)

    def observations(self) -> np.ndarray:
        """A copy of all observations, as one structured array."""
        return np.concatenate([*self._chunks, np.array(self._pending, OBSERVATION)])


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The angles reduced to the range from -pi to pi."""
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))
