"""The observation equations of a survey, for the observations and unknowns that are in use."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import records as r
from ..survey import ENDS, Survey

_MIN_LENGTH = 1e-6  # metres; a shorter line has no direction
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

    The unknowns are the adjusted coordinates, point by point, and then the orientations of the sets in `oriented`.
    Coordinate unknown k is axis `axis[k]` of point `point[k]`. Conversely, `columns[point, axis]` is k, or -1 for a
    coordinate that is not adjusted. `rows` are the indices of the equations in the survey's table of observations.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, self.rows = survey, np.flatnonzero(survey.used)
        table = survey.table[self.rows]
        self.kind, self.sets, self._lift = (np.ascontiguousarray(table[name]) for name in ("kind", "set", "lift"))
        self.ends = [np.ascontiguousarray(table[end]) for end in ENDS]
        self._observed = table["value"] + survey.reductions[self.rows]
        self._rows_of_kind = [np.flatnonzero(self.kind == kind) for kind in range(len(r.KINDS))]
        unknown = (survey.roles > r.FIXED)[:, [0, 0, 1]]
        self.point, self.axis = np.nonzero(unknown)
        self.columns = np.where(unknown, np.cumsum(unknown).reshape(-1, 3) - 1, -1).astype(np.int32)
        self.oriented, places = np.unique(self.sets[self._rows_of_kind[r.DIRECTION]], return_inverse=True)
        self.size = len(self.point) + len(self.oriented)

        slots = np.full((len(table), _SLOTS), -1, np.int32)
        needs = r.NEEDS[:, [0, 0, 1]]
        needs[[r.DX, r.X], 1] = needs[[r.DY, r.Y], 0] = False
        slots[:, :3] = np.where(needs[self.kind] & (self.kind < r.X)[:, None], self.columns[self.ends[0]], -1)
        slots[:, 3:6] = np.where(needs[self.kind], self.columns[self.ends[1]], -1)
        slots[self._rows_of_kind[r.ANGLE], 6:8] = self.columns[self.ends[2][self._rows_of_kind[r.ANGLE]], :2]
        slots[self._rows_of_kind[r.DIRECTION], 8] = len(self.point) + places
        self._filled = slots >= 0
        self._pattern = slots[self._filled], np.append(0, np.cumsum(self._filled.sum(axis=1))).astype(np.int32)

    def move(self, step: np.ndarray) -> None:
        self.survey.xyz[self.point, self.axis] += step[: len(self.point)]
        self.survey.orientations[self.oriented] += step[len(self.point) :]

    def relative_step(self, step: np.ndarray) -> float:
        """The largest change that a step makes to a line of sight, relative to the line's length."""
        rows, moves = np.flatnonzero(self.kind <= r.SLOPE), np.append(step, 0)[self.columns]
        worst = 0.0
        for chosen, end in ((rows, 1), (self._rows_of_kind[r.ANGLE], 2)):
            change = np.linalg.norm(moves[self.ends[end][chosen]] - moves[self.ends[0][chosen]], axis=1)
            worst = max(worst, (change / np.linalg.norm(self._lines(chosen, end), axis=0)).max(initial=0.0))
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
        derivatives = np.zeros((len(self.rows), _SLOTS))
        misfit = self._evaluate(derivatives, between_marks)
        # Shifting all its points alike changes no relative observation, which gives the derivatives by the station.
        derivatives[:, :3] = -derivatives[:, 3:6]
        derivatives[:, :2] -= derivatives[:, 6:8]
        return sparse.csr_array((derivatives[self._filled], *self._pattern), (len(derivatives), self.size)), misfit

    def _evaluate(self, derivatives: np.ndarray | None, between_marks: bool = False) -> Misfit:
        """The misclosures. If `slopes` is given, it receives the derivatives, except those by the station."""
        survey, computed, metres_per_unit = self.survey, np.empty(len(self.rows)), np.ones(len(self.rows))
        for kind, rows in enumerate(self._rows_of_kind):
            if not len(rows):
                continue
            if kind >= r.HEIGHT:
                axis = 2 if kind == r.HEIGHT else (kind - r.DX) % 3
                start = survey.xyz[self.ends[0][rows], axis] if kind < r.X else 0.0
                value, gradient = survey.xyz[self.ends[1][rows], axis] - start, np.eye(3)[axis, :, None]
            else:
                value, gradient, metres_per_unit[rows] = self._sight(kind, rows, 1)
                if between_marks:
                    gradient = self._sight(kind, rows, 1, lifted=False)[1]
            if kind == r.ANGLE:
                back, back_gradient, _ = self._sight(kind, rows, 2)
                value = value - back
                if derivatives is not None:
                    derivatives[rows, 6:8] = -back_gradient[:2].T
            elif kind == r.DIRECTION:
                value = value - survey.orientations[self.sets[rows]]
            elif kind == r.AZIMUTH:
                value = value - survey.north
            computed[rows] = value
            if derivatives is not None:
                derivatives[rows, 3:6], derivatives[rows, 8] = gradient.T, -1
        values = self._observed - computed
        return Misfit(np.where(self.kind <= r.ZENITH, r.wrapped(values), values), metres_per_unit)

    def _lines(self, rows: np.ndarray, end: int, lifted: bool = True) -> np.ndarray:
        """dx, dy and dz from instrument to target. Horizontal observations have no dz."""
        xyz = self.survey.xyz
        lines = (xyz[self.ends[end][rows]] - xyz[self.ends[0][rows]]).T
        lines[2] = np.where(r.NEEDS[self.kind[rows], r.VERTICAL], lines[2] + lifted * self._lift[rows], 0.0)
        return lines

    def _sight(
        self, kind: int, rows: np.ndarray, end: int, lifted: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """The computed value of each sight, its gradient by the far point, and its metres per unit of value."""
        lines = self._lines(rows, end, lifted)
        if not lifted:  # where the two ground marks coincide, use the line from instrument to target
            lines = np.where(np.linalg.norm(lines, axis=0) < _MIN_LENGTH, self._lines(rows, end), lines)
        dx, dy, dz = lines
        level = np.hypot(dx, dy)
        length = np.hypot(level, dz)
        if (close := (length if kind == r.SLOPE else level) < _MIN_LENGTH).any():
            row = rows[close.argmax()]
            raise self.survey.error(
                "points {points} coincide, so the {rows} has no direction. Correct their coordinates or their names",
                [self.ends[0][row], self.ends[end][row]],
                [self.rows[row]],
            )
        if kind in (r.DISTANCE, r.SLOPE):
            return length, lines / length, 1.0
        if kind == r.ZENITH:
            face = np.where(r.wrapped(self._observed[rows]) < 0, -1, 1)  # -1 for a reading in the second face
            gradient = np.array([dx * dz / level, dy * dz / level, -level]) / length**2
            return face * np.arctan2(level, dz), face * gradient, length
        sense = self.survey.sense
        return np.arctan2(sense * dy, dx), sense * np.array([-dy, dx, dz]) / level**2, level
