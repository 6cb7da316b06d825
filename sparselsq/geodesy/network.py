"""A survey network, as the caller builds it."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from ..inputs import validation
from ..inputs.validation import Matrix, check_choice
from . import covariance
from . import records as r

LEFT_HANDED = ("ne", "sw", "es", "wn")
ALL_AXES = (*LEFT_HANDED, "en", "nw", "se", "ws")
COMPONENTS = ("", "xy", "z", "xyz")


@dataclass(eq=False)
class Network:
    """Points and observations. Lengths and their sigmas are in metres, and angles and theirs in `angle_unit`.

    Each method adds one item or arrays of them, and returns the network. A single name or sigma serves for all.
    Give `sigma`, where 0 holds an observation exact, or `cov`, the covariance matrix of the call's observations.
    `ppm` adds that share of a distance to its sigma. `group` names the observations for variance components.

    Attributes:
        angle_unit: "gon", "deg" or "rad". It must be set before an angle is added.
        axes: The compass directions of x and of y. z is up.
        clockwise: The sense of directions, angles and azimuths.
        a_priori: Whether results keep the given sigmas' scale, instead of being scaled by the variance factor.
        confidence: The level of the global test.
        max_misclosure: An observation that misses the others by more metres than this is left out as a gross error.
        earth_radius: If given, zenith angles and directions are reduced to the vertical at the network's centre.
            With `refraction`, it is only the radius for that.
        refraction: Its coefficient, usually 0.13, or "estimate". If given, heights are above the curved earth, and each
            zenith angle is corrected for curvature and refraction.
        scale_factor: A length on the map grid over the same length on the ground, or "estimate".
        centring: The standard error, in metres, with which the instrument and each target stand over their marks.
    """

    _: KW_ONLY
    angle_unit: Literal["gon", "deg", "rad"] | None = None
    axes: str = "ne"
    clockwise: bool = True
    a_priori: bool = False
    confidence: float = 0.95
    max_misclosure: float | None = None
    earth_radius: float | None = None
    refraction: float | Literal["estimate"] | None = None
    scale_factor: float | Literal["estimate"] = 1.0
    centring: float = 0.0
    description: str = ""
    _records: r.Records = field(default_factory=r.Records, init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("axes", self.axes, ALL_AXES)
        if self.angle_unit is not None:
            check_choice("angle_unit", self.angle_unit, tuple(r.RADIANS))
        validation.number(self.confidence, "confidence", 0.0, 1.0, strict=True)
        for name in ("max_misclosure", "earth_radius"):
            if getattr(self, name) is not None:
                validation.number(getattr(self, name), name, 0.0, strict=True)
        if self.refraction not in (None, "estimate"):
            validation.number(self.refraction, "refraction", -np.inf, strict=True)
        if self.scale_factor != "estimate":
            validation.number(self.scale_factor, "scale_factor", 0.0, strict=True)
        validation.number(self.centring, "centring", 0.0)

    def __copy__(self) -> Self:
        """A network that grows apart from this one."""
        return deepcopy(self)

    def add_points(
        self, ids: ArrayLike, x: ArrayLike = np.nan, y: ArrayLike = np.nan, z: ArrayLike = np.nan, *,
        fixed: ArrayLike = "", datum: ArrayLike = "",
    ) -> Self:  # fmt: skip
        """Declare points. Coordinates that are not fixed are start values, and are computed if they are left out.

        `fixed` and `datum` are "xy", "z" or "xyz". In a free network, the coordinates in `datum` move least.
        """
        names = _names(ids, "ids")
        xyz = np.column_stack(
            [validation.per_row(v, name, len(names), nan=True) for name, v in zip("xyz", (x, y, z), strict=True)]
        )
        words = zip(_spread(fixed, "fixed", len(names)), _spread(datum, "datum", len(names)), strict=True)
        records, seen, roles = self._records, set(), []
        for name, point, (held, chosen) in zip(names, xyz.tolist(), words, strict=True):
            if name in seen or (name in records.numbers and any(records.roles[records.numbers[name]])):
                raise InputError(f"point {name!r} is declared twice; remove or rename one", "ids")
            seen.add(name)
            roles.append(point_roles(name, point, held, chosen))
        for name, point, role in zip(names, xyz.tolist(), roles, strict=True):
            number = records.point(name)
            records.coordinates[number], records.roles[number] = point, role
        return self

    def add_height_differences(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """The height of the target less that of the station."""
        return self._add(r.HEIGHT, station, target, values, sigma, cov, group)

    def add_distances(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, ppm: ArrayLike = 0.0, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """Horizontal distances."""
        return self._add(r.DISTANCE, station, target, values, sigma, cov, group, ppm=ppm)

    def add_slope_distances(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, ppm: ArrayLike = 0.0, cov: Matrix | None = None, group: str | None = None,
        instrument_height: ArrayLike = 0.0, target_height: ArrayLike = 0.0,
    ) -> Self:  # fmt: skip
        heights = instrument_height, target_height
        return self._add(r.SLOPE, station, target, values, sigma, cov, group, ppm=ppm, heights=heights)

    def add_directions(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None, sets: ArrayLike = 0,
    ) -> Self:  # fmt: skip
        """Within one call, the directions with the same station and label in `sets` share an unknown orientation."""
        return self._add(r.DIRECTION, station, target, values, sigma, cov, group, sets=sets)

    def add_angles(
        self, station: ArrayLike, backsight: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """Horizontal angles from the backsight to the target."""
        return self._add(r.ANGLE, station, target, values, sigma, cov, group, back=backsight)

    def add_azimuths(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """Counted from north."""
        return self._add(r.AZIMUTH, station, target, values, sigma, cov, group)

    def add_zenith_angles(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
        instrument_height: ArrayLike = 0.0, target_height: ArrayLike = 0.0,
    ) -> Self:  # fmt: skip
        """In either face of the instrument."""
        heights = instrument_height, target_height
        return self._add(r.ZENITH, station, target, values, sigma, cov, group, heights=heights)

    def add_vectors(
        self, station: ArrayLike, target: ArrayLike, values: ArrayLike, *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """GNSS vectors, as k rows of (dx, dy, dz).

        `sigma` has shape (k, 1), (1, 3) or (k, 3). `cov` has order 3 k, or is one 3 x 3 matrix for each or for all.
        """
        return self._add_rows([r.DX, r.DY, r.DZ], station, target, values, sigma, cov, group)

    def add_coordinates(
        self, ids: ArrayLike, values: ArrayLike, components: Literal["xy", "z", "xyz"], *,
        sigma: ArrayLike | None = None, cov: Matrix | None = None, group: str | None = None,
    ) -> Self:  # fmt: skip
        """Observed coordinates, one row for each point: a weighted datum. `sigma` and `cov` are as for vectors."""
        check_choice("components", components, COMPONENTS[1:])
        return self._add_rows([r.KINDS.index(axis) for axis in components], ids, ids, values, sigma, cov, group)

    def _add_rows(
        self, kinds: list[int], station: Any, target: Any, values: Any, sigma: Any, cov: Any, group: str | None
    ) -> Self:
        values, width = validation.numbers(values, "values"), len(kinds)
        if values.ndim > 2 or (values.shape[-1:] != (width,) and (width > 1 or values.ndim == 2)):
            raise InputError(f"values has shape {values.shape}; give rows of {width}", "values")
        count = values.size // width
        ends = [np.repeat(_spread(_names(end, "station"), "station", count), width) for end in (station, target)]
        if sigma is not None and np.shape(sigma) == (width,) == (count,) and np.ptp(sigma) > 0:
            message = f"sigma may be by row or by component. Give it shape ({count}, 1) for rows, or (1, {width})"
            raise InputError(message, "sigma")
        if sigma is not None and np.shape(sigma) in ((width,), (1, width), (count, width), (count, 1)):
            sigma = np.broadcast_to(sigma, (count, width)).ravel()
        elif sigma is not None and np.shape(sigma) == (count,):
            sigma = np.repeat(sigma, width)
        if cov is not None and np.shape(cov) in ((width, width), (count, width, width)):
            blocks = np.broadcast_to(validation.numbers(cov, "cov"), (count, width, width))
            cov = sparse.bsr_array((blocks.copy(), np.arange(count), np.arange(count + 1)))
        return self._add(np.tile(kinds, count), ends[0], ends[1], values.ravel(), sigma, cov, group)

    def _add(
        self, kind: Any, station: Any, target: Any, values: Any, sigma: Any, cov: Any, group: str | None,
        back: Any = None, ppm: Any = 0.0, heights: tuple[Any, Any] = (0.0, 0.0), sets: Any = None,
    ) -> Self:  # fmt: skip
        values = np.atleast_1d(validation.numbers(values, "values"))
        if not (count := len(values)):
            return self
        table = np.zeros(count, r.OBSERVATION)
        table["kind"], first = kind, int(np.ravel(kind)[0])
        unit = 1.0 if first > r.ZENITH else r.RADIANS.get(self.angle_unit or "")
        if unit is None:
            raise InputError(
                "angles need a unit: build the Network with angle_unit='gon', 'deg' or 'rad'", "angle_unit"
            )
        given = {"station": station, "target": target, "back": target if back is None else back}
        names = {end: _spread(_names(value, end), end, count) for end, value in given.items()}
        table["value"] = unit * validation.per_row(values, "values", count, nan=True)
        table["lift"] = validation.per_row(heights[1], "target_height", count)
        table["lift"] -= validation.per_row(heights[0], "instrument_height", count)
        deviations, R = _precisions(sigma, cov, validation.per_row(ppm, "ppm", count), table["value"])
        table["sigma"] = unit * deviations
        same = [len({a, b, c}) < 2 + (first == r.ANGLE) for a, b, c in zip(*names.values(), strict=True)]
        faults = {
            "has a value or height that is not finite": ~np.isfinite(table["value"] + table["lift"]),
            "needs a finite sigma, 0 or more, or a positive variance": ~(np.isfinite(deviations) & (deviations >= 0)),
            "must be positive": (table["value"] <= 0) & (first in (r.DISTANCE, r.SLOPE)),
            "names the same point twice": np.array(same) & (first < r.X),
        }
        if R is not None and np.isfinite(R.data).all():
            faults["has a covariance matrix that is not positive definite"] = np.arange(
                count
            ) == covariance.first_indefinite(R)
        for fault, bad in faults.items():
            if bad.any():
                i = int(bad.argmax())
                what = f"{r.KINDS[table['kind'][i]]} {names['station'][i]!r} to {names['target'][i]!r}"
                raise InputError(f"observation {i}, the {what}, {fault}", "values", i)
        labels = None if sets is None else _spread(sets, "sets", count)

        records = self._records
        for end, listed in names.items():
            table[end] = list(map(records.point, listed))
        table["group"] = records.group(r.GROUPS[first] if group is None else str(group))
        if labels is not None:
            numbers: dict[tuple, int] = {}
            keys = zip(names["station"], labels, strict=True)
            table["set"] = [numbers.setdefault(key, records.sets + len(numbers)) for key in keys]
            records.sets += len(numbers)
        if R is not None:
            upper = sparse.triu(R, 1).tocoo()
            records.correlations.append((records.count + upper.row, records.count + upper.col, upper.data))
        records.extend(table)
        return self


def point_roles(name: str, xyz: list[float], fixed: str, datum: str) -> list[int]:
    given = [value == value for value in xyz]
    if given[0] != given[1] or np.inf in map(abs, xyz):
        raise InputError(f"point {name!r} needs both x and y, or neither, and finite coordinates", "x")
    if fixed not in COMPONENTS or datum not in COMPONENTS:
        raise InputError(f"fixed and datum of point {name!r} must be 'xy', 'z', 'xyz' or empty", "fixed")
    if ("x" in fixed and not given[0]) or ("z" in fixed and not given[2]):
        raise InputError(f"point {name!r} is fixed in {fixed}, but lacks these coordinates", "fixed")
    return [r.FIXED if axis in fixed else r.DATUM if axis in datum else r.OPEN for axis in "xz"]


def _precisions(
    sigma: Any, cov: Any, ppm: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array | None]:
    """The standard deviations, NaN where they are not valid, and the correlation matrix."""
    if (sigma is None) == (cov is None) or (cov is not None and ppm.any()):
        raise InputError("give either sigma, with or without ppm, or cov", "sigma")
    if cov is None:
        sigma = validation.per_row(sigma, "sigma", len(values), nan=True)
        return np.where((sigma < 0) | (ppm < 0), np.nan, sigma + 1e-6 * ppm * abs(values)), None
    cov = validation.matrix(cov, "cov")
    validation.refuse_complex("a network", cov=cov)
    if cov.shape != (len(values),) * 2:
        raise InputError(f"cov has shape {cov.shape}, but there are {len(values)} observations", "cov")
    sigma = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.nan))
    if np.isnan(sigma).any():
        return sigma, None
    scales = sparse.diags_array(1 / sigma)
    return sigma, sparse.csr_array(scales @ validation.symmetric(cov, "cov") @ scales)


def _names(value: Any, name: str) -> list[str]:
    names = np.atleast_1d(np.asarray(value, object)).tolist()
    for i, item in enumerate(names):
        if not isinstance(item, str | int | np.integer) or item == "":
            raise InputError(f"{name}[{i}] is {item!r}; a point is named by a string or an integer", name, i)
    return list(map(str, names))


def _spread(value: Any, name: str, count: int) -> list:
    items = value if isinstance(value, list) else np.atleast_1d(np.asarray(value, object)).tolist()
    if len(items) not in (1, count):
        raise InputError(f"{name} has {len(items)} entries; give one for all, or one for each of the {count}", name)
    return items * count if len(items) == 1 else items
