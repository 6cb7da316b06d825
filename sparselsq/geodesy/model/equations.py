"""The observation equations of a survey, for the observations and unknowns that are in use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import records as r
from ..survey import ENDS, Survey

Lines = list[np.ndarray]  # a component for each axis

_MIN_LENGTH = 1e-6  # metres; a shorter line has no direction
_AFFECTED = {"scale": (r.ZENITH, r.DISTANCE, r.SLOPE), "refraction": (r.ZENITH,)}
_SLOTS = 9  # entries of a row: x, y and z of the station and of the target, x and y of the backsight, an orientation


@dataclass(frozen=True, eq=False)
class Misfit:
    """The misclosures of the observations: `values` are the observed less the computed values.

    `metres_per_unit` converts each to metres. It is the length of the sight for an angle, and otherwise 1.
    """

    values: np.ndarray
    metres_per_unit: np.ndarray

    @property
    def metres(self) -> np.ndarray:
        return abs(self.values) * self.metres_per_unit


class Equations:
    """The observation equations and their Jacobian, evaluated at the survey's current coordinates.

    The unknowns are the adjusted coordinates, point by point, then the orientations of the sets in `oriented`, and
    last the survey's attributes that are named in `parameters`.
    Coordinate unknown k is axis `axis[k]` of point `point[k]`. Conversely, `columns[point, axis]` is k, or -1 for a
    coordinate that is not adjusted. `rows` are the indices of the equations in the survey's table of observations.
    """

    def __init__(self, survey: Survey, parameters: bool = True) -> None:
        self.survey, self.rows, self.parameters = survey, np.flatnonzero(survey.used), survey.estimated * parameters
        table = survey.table if survey.used.all() else survey.table[self.rows]
        self.kind, self.sets, self._lift = (np.ascontiguousarray(table[name]) for name in ("kind", "set", "lift"))
        self.ends = [np.ascontiguousarray(table[end]) for end in ENDS]
        self._observed = table["value"] + survey.reductions[self.rows]
        self._rows_of_kind = [np.flatnonzero(self.kind == kind) for kind in range(len(r.KINDS))]
        self._ends_of_kind = [[end[rows].astype(np.intp) for end in self.ends] for rows in self._rows_of_kind]
        unknown = (survey.roles > r.FIXED)[:, [0, 0, 1]]
        self.point, self.axis = np.nonzero(unknown)
        self.columns = np.where(unknown, np.cumsum(unknown).reshape(-1, 3) - 1, -1).astype(np.int32)
        self.oriented, places = np.unique(self.sets[self._rows_of_kind[r.DIRECTION]], return_inverse=True)
        self.size = len(self.point) + len(self.oriented) + len(self.parameters)
        self._places = places

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slots that hold an entry of the Jacobian, their columns, and where each row starts among them."""
        slots, places = np.full((len(self.rows), _SLOTS + len(self.parameters)), -1, np.int32), self._places
        needs = r.NEEDS[:, [0, 0, 1]]
        needs[[r.DX, r.X], 1] = needs[[r.DY, r.Y], 0] = False
        slots[:, :3] = np.where(needs[self.kind] & (self.kind < r.X)[:, None], self.columns[self.ends[0]], -1)
        slots[:, 3:6] = np.where(needs[self.kind], self.columns[self.ends[1]], -1)
        slots[self._rows_of_kind[r.ANGLE], 6:8] = self.columns[self.ends[2][self._rows_of_kind[r.ANGLE]], :2]
        slots[self._rows_of_kind[r.DIRECTION], 8] = len(self.point) + places
        for k, name in enumerate(self.parameters):
            slots[np.isin(self.kind, _AFFECTED[name]), _SLOTS + k] = self.size - len(self.parameters) + k
        filled = np.flatnonzero(slots >= 0)
        return filled, slots.ravel()[filled], np.append(0, np.cumsum((slots >= 0).sum(axis=1))).astype(np.int32)

    @property
    def x(self) -> np.ndarray:
        """The unknowns, as they stand in the survey."""
        survey = self.survey
        parameters = [getattr(survey, name) for name in self.parameters]
        return np.concatenate([survey.xyz[self.point, self.axis], survey.orientations[self.oriented], parameters])

    @x.setter
    def x(self, values: np.ndarray) -> None:
        survey, parts = self.survey, np.split(values, [len(self.point), self.size - len(self.parameters)])
        survey.xyz[self.point, self.axis], survey.orientations[self.oriented] = parts[:2]
        vars(survey).update(zip(self.parameters, parts[2].tolist(), strict=True))

    def relative_step(self, step: np.ndarray) -> float:
        """The largest change that a step makes to a line of sight, relative to the line's length."""
        moves, worst = np.append(step, 0)[self.columns.T], 0.0
        for kind, end in [(kind, 1) for kind in range(r.SLOPE + 1)] + [(r.ANGLE, 2)]:
            ends = self._ends_of_kind[kind]
            change = _length([axis[ends[end]] - axis[ends[0]] for axis in moves])
            worst = max(worst, (change / _length(self._lines(kind, end))).max(initial=0.0))
        return worst

    def orient(self) -> None:
        """Start the orientation of each set from the median of the values that its directions imply."""
        rows, orientations = self._rows_of_kind[r.DIRECTION], self.survey.orientations
        sets = self.sets[rows]
        turns = np.exp(-1j * self.misfit().values[rows])
        mean = np.angle(np.bincount(sets, turns.real) + 1j * np.bincount(sets, turns.imag))
        offsets = r.wrapped(np.angle(turns) - mean[sets])
        counts = np.bincount(sets)[self.oriented]
        middle = offsets[np.lexsort((offsets, sets))][np.cumsum(counts) - (counts + 1) // 2]
        orientations[self.oriented] += mean[self.oriented] + middle

    def misfit(self) -> Misfit:
        return self._evaluate(None)

    def linearised(self, between_marks: bool = False) -> tuple[sparse.csr_array, Misfit]:
        """The Jacobian and the misclosures.

        With `between_marks`, the derivatives are taken along the lines between the ground marks, as if instrument and
        target had no height.
        """
        derivatives, (filled, *pattern) = np.zeros((len(self.rows), _SLOTS + len(self.parameters))), self._layout
        misfit = self._evaluate(derivatives, between_marks)
        # Shifting all its points alike changes no relative observation, which gives the derivatives by the station.
        derivatives[:, :3] = -derivatives[:, 3:6]
        derivatives[:, :2] -= derivatives[:, 6:8]
        derivatives[:, 8] = -1
        return sparse.csr_array((derivatives.ravel()[filled], *pattern), (len(derivatives), self.size)), misfit

    def _evaluate(self, derivatives: np.ndarray | None, between_marks: bool = False) -> Misfit:
        """The misclosures. If `derivatives` is given, it receives these, except those by the station."""
        survey, values, metres_per_unit = self.survey, np.empty(len(self.rows)), np.ones(len(self.rows))
        for kind, (rows, ends) in enumerate(zip(self._rows_of_kind, self._ends_of_kind, strict=True)):
            if not len(rows):
                continue
            if kind >= r.HEIGHT:
                axis = 2 if kind == r.HEIGHT else (kind - r.DX) % 3
                value = survey.xyz[ends[1], axis] - (survey.xyz[ends[0], axis] if kind < r.X else 0.0)
                if derivatives is not None:
                    derivatives[rows, 3 + axis] = 1
            else:
                value, metres_per_unit[rows] = self._value(kind, lines := self._sights(kind, 1))
                if kind == r.ANGLE:
                    value = value - self._value(kind, back := self._sights(kind, 2))[0]
                if derivatives is not None:
                    lines = self._between_marks(kind, lines) if between_marks else lines
                    gradient = self._gradient(kind, lines)
                    for axis, slope in enumerate(gradient):
                        derivatives[rows, 3 + axis] = slope if axis == 2 else slope / survey.scale
                    if kind == r.ANGLE:
                        derivatives[rows, 6:8] = np.transpose(self._gradient(kind, back)) / -survey.scale
                    for k, name in enumerate(self.parameters):
                        if kind in _AFFECTED[name]:
                            derivatives[rows, _SLOTS + k] = self._by_parameter(name, lines, gradient)
            if kind == r.DIRECTION:
                value = value - survey.orientations[self.sets[rows]]
            elif kind == r.AZIMUTH:
                value = value - survey.north
            value = self._observed[rows] - value
            values[rows] = r.wrapped(value) if kind <= r.ZENITH else value
        return Misfit(values, metres_per_unit)

    def _lines(self, kind: int, end: int) -> Lines:
        """dx, dy and dz from instrument to target, on the ground. Horizontal observations have no dz."""
        ends, vertical = self._ends_of_kind[kind], r.NEEDS[kind, r.VERTICAL]
        lines = [axis[ends[end]] - axis[ends[0]] for axis in np.ascontiguousarray(self.survey.xyz.T[: 2 + vertical])]
        if self.survey.scale != 1:
            lines[:2] = lines[0] / self.survey.scale, lines[1] / self.survey.scale
        return [*lines[:2], lines[2] + self._lift[self._rows_of_kind[kind]]] if vertical else lines

    def _sights(self, kind: int, end: int) -> Lines:
        """The `_lines`, if each has a direction."""
        lines = self._lines(kind, end)
        if (close := _length(lines if kind == r.SLOPE else lines[:2]) < _MIN_LENGTH).any():
            row = self._rows_of_kind[kind][close.argmax()]
            raise self.survey.error(
                "points {points} coincide, so the {rows} has no direction. Correct their coordinates or their names",
                [self.ends[0][row], self.ends[end][row]],
                [self.rows[row]],
            )
        return lines

    def _between_marks(self, kind: int, lines: Lines) -> Lines:
        """Where the two ground marks coincide, the line from instrument to target stays."""
        if len(lines) == 2:
            return lines
        lowered = [*lines[:2], lines[2] - self._lift[self._rows_of_kind[kind]]]
        return [*lines[:2], np.where(_length(lowered) < _MIN_LENGTH, lines[2], lowered[2])]

    def _value(self, kind: int, lines: Lines) -> tuple[np.ndarray, np.ndarray | float]:
        """The computed value of each sight, and its metres per unit of value."""
        if kind in (r.DISTANCE, r.SLOPE):
            return _length(lines), 1.0
        if kind == r.ZENITH:
            level = _length(lines[:2])
            return self._faces() * (np.arctan2(level, lines[2]) + self._bending * level), _length(lines)
        return np.arctan2(self.survey.sense * lines[1], lines[0]), _length(lines)

    def _gradient(self, kind: int, lines: Lines) -> Lines:
        """The derivatives of the `_value` by the far point."""
        (dx, dy), length = lines[:2], _length(lines)
        if kind in (r.DISTANCE, r.SLOPE):
            return [axis / length for axis in lines]
        if kind == r.ZENITH:
            factor, slope = (
                self._faces() / length**2,
                (lines[2] + self._bending * length**2) / (level := _length(lines[:2])),
            )
            return [factor * dx * slope, factor * dy * slope, -factor * level]
        factor = self.survey.sense / length**2
        return [-factor * dy, factor * dx]

    def _by_parameter(self, name: str, lines: Lines, gradient: Lines) -> np.ndarray:
        if name == "scale":
            return (gradient[0] * lines[0] + gradient[1] * lines[1]) / -self.survey.scale
        return self._faces() * _length(lines[:2]) / (-2 * (self.survey.radius or r.EARTH_RADIUS))

    @property
    def _bending(self) -> float:
        """What the curvature of the earth, less refraction, adds to a zenith angle for each metre."""
        survey = self.survey
        return 0.0 if survey.refraction is None else (1 - survey.refraction) / (2 * (survey.radius or r.EARTH_RADIUS))

    def _faces(self) -> np.ndarray:
        """-1 for a zenith angle that was read in the second face."""
        return np.where(r.wrapped(self._observed[self._rows_of_kind[r.ZENITH]]) < 0, -1, 1)


def _length(lines: Lines) -> np.ndarray:
    return np.sqrt(sum(axis * axis for axis in lines))
