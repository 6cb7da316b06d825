"""Experiments on the caller's functions: whether a Jacobian belongs to its function, and how noisy the values are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.precision import EPS
from .algebra.matrices import product
from .functions import Function
from .linearisation import Linearisation

# Relative to the unknowns, in the order in which they are tried. The first is near EPS^(1/3) = 6e-6, the best step of a
# second-order formula. The shorter ones serve functions that vary quickly, and the longer ones coarse functions.
_STEPS = (1e-6, 1e-8, 1e-10, 1e-4, 1e-12, 1e-2)
# The size that is assumed for an unknown near 0. With less, a step is lost beside the constants that a function may
# hide. With more, the steps are too long for an unknown that is truly small.
_LEAST_SIZE = 1e-3
# A row is wrong if it disagrees by the share _AGREEMENT of its terms, plus _MARGIN times the error of the differences.
# Lower values accuse a right Jacobian, and higher ones overlook a wrong one.
_AGREEMENT = 1e-4
_MARGIN = 10
# A short step clears a row if it agrees within its own error, and that is below this share of the terms. With less, the
# right Jacobian of a sharply curved function is accused. With more, a fault hides in the error.
_SHARP = 3e-3
# Seven points give three differences of fourth order. Fewer make the estimate of the noise erratic; each more costs an
# evaluation.
_NOISE_POINTS = 7
# The longest relative span of these points. The fourth differences of a smooth function are then (1e-4 / 6)^4 = 8e-20
# of its size, which is below rounding, so that only noise is left.
_NOISE_REACH = 1e-4


@dataclass(frozen=True)
class Mismatch:
    """An entry of a Jacobian that differences contradict. `share` is the fault of its row, relative to the terms."""

    function: Function
    row: int
    column: int
    given: float
    measured: float
    share: float

    def __str__(self) -> str:
        function, place = self.function, f"row {self.function.numbers(self.row)}, column {self.column}"
        if function.differences is not None:
            return f"{function.pattern_name} has no entry in {place}, but {function.name} depends on that unknown"
        return (
            f"{function.jacobian_name} is wrong in {place}: it gives {self.given:.6g}, but differences of "
            f"{function.name} give {self.measured:.6g}"
        )


def mismatch(here: Linearisation) -> Mismatch | None:
    """The worst entry of any Jacobian or pattern that the caller gave. If all is well, it costs two evaluations."""
    for k, function in enumerate(here.objective.functions):
        suspect = isinstance(function, Function) and (function.differences is None or function.has_pattern)
        if suspect and (found := _Comparison(here, k).worst()):
            return found
    return None


def noise(here: Linearisation, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise in the residuals and the gaps, from differences of high order along p (Moré and Wild, 2011)."""
    length = abs(p / np.maximum(here.sizes, _LEAST_SIZE)).max() or 1.0
    sizes = np.zeros(len(here.r) + len(here.point.gaps))
    for reach in np.geomspace(_NOISE_REACH, min(length, _NOISE_REACH), 4):  # the shortest that moves a row counts
        v = _inward(here, p * reach / length)
        points = [here.objective.at(here.x + t * v) for t in np.linspace(0, 1, _NOISE_POINTS)]
        values = np.array([np.append(point.residuals, point.gaps) for point in points])
        found = np.sqrt((np.diff(values, 4, axis=0) ** 2).mean(axis=0) / 70)  # 70 sums the squared coefficients
        moves = 2 * np.count_nonzero(np.diff(values, axis=0), axis=0) >= _NOISE_POINTS - 1
        sizes = np.where(np.isfinite(found) & (moves | (reach == _NOISE_REACH)), found, sizes)
    return sizes[: len(here.r)], sizes[len(here.r) :]


class _Comparison:
    """One function's Jacobian beside differences along a random direction, and then along ever fewer of its columns."""

    def __init__(self, here: Linearisation, k: int) -> None:
        function = here.objective.functions[k]
        assert isinstance(function, Function)
        self._here, self._function, self._rows = here, function, here.objective.used(k)
        self._values, J = here.point.values[k][self._rows], here.jacobians[k]
        self._J: sparse.csr_array = J if len(self._rows) == J.shape[0] else J[self._rows]
        self._magnitudes = abs(self._J)
        self._rounding = EPS * (abs(self._values) + product(self._magnitudes, abs(here.x)))

    def worst(self) -> Mismatch | None:
        here, rng = self._here, np.random.default_rng(0)
        v = np.maximum(here.sizes, _LEAST_SIZE) * rng.uniform(0.5, 1, len(here.x)) * rng.choice([-1, 1], len(here.x))
        faults, terms = self._faults(v := _inward(here, _STEPS[-1] * v) / _STEPS[-1])
        if not faults.any():
            return None
        shares = abs(faults) / np.maximum(terms, abs(faults) + EPS**8)
        row, columns = int(shares.argmax()), np.flatnonzero(v)
        while len(columns) > 1:
            halves = np.array_split(columns, 2)
            columns = max(halves, key=lambda half: abs(self._faults(v * np.isin(np.arange(len(v)), half))[0][row]))
        column = int(columns[0])
        if not (fault := self._faults(v * (np.arange(len(v)) == column))[0][row]):
            return None
        given = float(self._J[row, column])
        return Mismatch(self._function, int(self._rows[row]), column, given, given + fault / v[column], shares[row])

    def _faults(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What J v lacks in each row, or 0 if differences cannot contradict it; and the sizes of its terms."""
        expected, terms = product(self._J, v), product(self._magnitudes, abs(v))
        faults, errors = np.zeros(len(terms)), np.full(len(terms), np.inf)
        agreed, flat = np.zeros(len(terms), bool), np.ones(len(terms), bool)
        for h in _STEPS:
            near, far = (self._quotient(t * v) / t for t in (h / 2, h))
            fault, rounding, bend = 2 * near - far - expected, 4 * self._rounding / h, abs(near - far)
            agreed |= abs(fault) + rounding <= _AGREEMENT * terms + _MARGIN * (terms == 0) * rounding
            agreed |= (h < _STEPS[0]) & (bend + rounding < _SHARP * terms) & (abs(fault) <= 2 * (bend + rounding))
            # A step says nothing if the function is far from straight along it, or too coarse to move.
            error, flat = np.where(_MARGIN * bend < abs(near), bend + rounding, np.inf), flat & (near == 0)
            faults, errors = np.where(error < errors, fault, faults), np.fmin(errors, error)
            if agreed.all():
                break
        faults, errors = np.where(flat, -expected, faults), np.where(flat, 4 * self._rounding / _STEPS[0], errors)
        return np.where(~agreed & (abs(faults) > _MARGIN * errors + _AGREEMENT * terms), faults, 0.0), terms

    def _quotient(self, v: np.ndarray) -> np.ndarray:
        return self._function.values(self._here.x + v)[self._rows] - self._values


def _inward(here: Linearisation, v: np.ndarray) -> np.ndarray:
    """v with each entry that would leave the bounds reversed, or else dropped."""
    (lower, upper), x = here.objective.bounds, here.x
    return np.select([(lower <= x + v) & (x + v <= upper), (lower <= x - v) & (x - v <= upper)], [v, -v])
