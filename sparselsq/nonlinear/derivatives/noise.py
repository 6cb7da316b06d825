"""The noise in a function's values, from seven points on a short line (Moré and Wild, 2011).

On a line that is short enough, a smooth function is a cubic to within its rounding. What the best cubic leaves over is
the noise, whatever its cause: cancellation, single precision, or the tolerance of a solver inside the function.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...support.precision import EPS, norm
from ..algebra.matrices import Jacobian, product
from .columns import Bounds, Full, Grouped, Site

# The points are x + k v. Whole numbers keep them exactly on a line. They are uneven, since rounding errors at even
# distances are often a straight line themselves. Seven points leave three degrees of freedom for the noise.
_NODES = np.array([0.0, 2, 5, 9, 11, 16, 19])
REACH = _NODES[-1]
# The rows are the orthonormal polynomials of degree 1 to 6 on these points, without the first, where the change is 0.
_POLYNOMIALS = np.linalg.qr(np.vander(_NODES / REACH - 0.5, increasing=True))[0].T[1:]
_RISE = float(_POLYNOMIALS[0] @ _NODES)  # the first coefficient of a line with slope 1
_POLYNOMIALS = np.ascontiguousarray(_POLYNOMIALS[:, 1:])
# The line is long enough once the values change by so many times their noise. It then gives four digits of the slope.
_CLEAR = 1e4
# It is too long if its cubic term is so many times the noise, since the next terms may then be what is measured.
_CURVED = 10.0
_MOST_FACTOR = 1e3  # by which it grows at once; it shrinks by the root of this
_MOST_TRIALS = 6
# The noise is taken to be the same within so many forward steps: in doubles, 1% of the way on which a function varies.
_SAME_NOISE = 3e5
_LEAST_SPACINGS = 3  # of doubles in v, so that any rounding of x inside the function shows


@dataclass(frozen=True, eq=False)
class Line:
    """A function on the line from x along v. `terms` are its coefficients of degree 1 to 6, for each row.

    The last three are samples of the noise, with any correlation between the rows. `noise` is their root mean square.
    """

    x: np.ndarray
    v: np.ndarray
    terms: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, site: Site, v: np.ndarray) -> "Line":
        v = _on_the_grid(site, v)
        changes = np.array([site.columns.evaluate(point) for point in site.moved(_NODES[1:, None] * v)])
        changes -= site.values
        if site.ignores_rows:
            changes[:, site.weights == 0] = 0.0
        terms = _POLYNOMIALS.dot(changes)
        return cls(site.x, v, terms, _rest(terms))

    @property
    def slopes(self) -> np.ndarray:
        """The change of each row over v."""
        return self.terms[0] / _RISE

    def slope_errors(self, noise: np.ndarray) -> np.ndarray:
        """The slopes are those in the middle of the line, and its bend tells how far they are from those at x."""
        return (noise + abs(self.terms[1]) + abs(self.terms[2])) / abs(_RISE)


class Meter:
    """What is known of a function's `noise`, for each of its m rows: three `samples`, from this `line`.

    The rows count by their `weights` wherever one step must serve them all.
    """

    def __init__(self, m: int, bounds: Bounds) -> None:
        self.bounds = bounds if np.count_nonzero(np.isfinite(bounds)) else None
        self.weights, self.noise = np.ones(m), np.zeros(m)
        self.line: Line | None = None
        self.samples: np.ndarray | None = None
        self._radius = np.zeros(())

    def site(self, columns: Full | Grouped, x: np.ndarray, values: np.ndarray) -> Site:
        return Site(columns, self.bounds, self.weights, x, values)

    def serves(self, x: np.ndarray) -> bool:
        """Whether x is so near to the line that the noise is the same there."""
        line = self.line
        return line is not None and not np.count_nonzero(abs(x - line.x) > self._radius)

    def measure(self, site: Site, steps: np.ndarray, J: Jacobian | None = None) -> Line:
        """On a line on which each unknown starts with about its step. J tells which rows ought to move."""
        v = site.inward(scattered(steps), REACH)
        self.line = _suited(site, v, None if J is None else product(J, v))
        self._radius = _SAME_NOISE * np.maximum(abs(steps), abs(self.line.v))
        self.noise, self.samples = self.line.noise, self.line.terms[3:]
        return self.line

    def include(self, site: Site, v: np.ndarray) -> None:
        """Add what shows on the line along v, unless that may be the function's curvature."""
        line = Line.of(site, v)
        _, cubic, noise = _sizes(site, line)
        if (
            self.samples is not None
            and cubic <= _CURVED * noise
            and norm(site.weights * line.terms[1]) <= _CLEAR * noise
        ):
            self.samples = np.where(line.noise > self.noise, line.terms[3:], self.samples)
            self.noise = np.maximum(self.noise, line.noise)


def of_entries(site: Site, steps: np.ndarray) -> np.ndarray:
    """The noise in each row as each unknown moves alone, over lines of these lengths. It is NaN where none shows."""
    v = _on_the_grid(site, steps / REACH)
    changes = np.array([site.columns.changes(site.x, site.moved(node * v), site.values) for node in _NODES[1:]])
    return np.where(np.diff(changes, axis=0).all(axis=0), _rest(np.tensordot(_POLYNOMIALS, changes, 1)), np.nan)


def scattered(steps: np.ndarray) -> np.ndarray:
    """The steps with random signs and factors, so that their effects do not cancel. They are the same each time."""
    return steps * _factors(len(steps))


@lru_cache(maxsize=8)
def _factors(count: int) -> np.ndarray:
    sample = np.random.default_rng(0).uniform(-0.5, 0.5, count)
    return sample + np.copysign(0.5, sample)


def _suited(site: Site, v: np.ndarray, expected: np.ndarray | None) -> Line:
    """A line along v whose length suits the function. The rows are `expected` to change by so much over v."""
    line, factor = Line.of(site, v), 1.0
    if not np.isfinite(line.noise).all():
        line = Line.of(site, v := -v)
    if (calmer := _along_the_bounds(site, line, v)) is not None:
        line, v, expected = calmer, calmer.v, None
    for _ in range(_MOST_TRIALS):
        advice = _advice(site, line, None if expected is None else factor * expected)
        if advice == 1 or (advice > 1 and factor < 1):
            break
        trial = Line.of(site, factor * advice * v)
        if (trial.v == line.v).all() or (advice > 1 and _is_too_long(site, trial, line)):
            break
        line, factor = trial, factor * advice
    if not (is_finite := np.isfinite(line.noise)).all():
        line.terms[3:, ~is_finite], line.noise[~is_finite] = 0.0, 0.0
    return line


def _along_the_bounds(site: Site, line: Line, v: np.ndarray) -> Line | None:
    """The line on which the unknowns on their bounds stay still, if the noise was all theirs.

    A root is no cubic on any line from 0, and so looks like noise.
    """
    if site.bounds is None:
        return None
    is_inside = (site.bounds[0] < site.x) & (site.x < site.bounds[1])
    if is_inside.all() or not is_inside.any():
        return None
    rise, _, noise = _sizes(site, line)
    if rise > _CLEAR * noise:
        return None
    other = Line.of(site, v * is_inside)
    return other if _CLEAR * _sizes(site, other)[2] < noise else None


def _on_the_grid(site: Site, v: np.ndarray) -> np.ndarray:
    """About v, with its zeros, such that all points of its line are doubles within the bounds."""
    grid = np.spacing(abs(site.x) + REACH * abs(v))
    lengthened = site.inward(np.copysign(np.maximum(abs(v), _LEAST_SPACINGS * grid), v), REACH)
    return np.trunc(lengthened / grid) * grid * (v != 0)


def _rest(terms: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(terms[3:]).sum(axis=0) / 3)


def _advice(site: Site, line: Line, expected: np.ndarray | None) -> float:
    """The factor by which the line should grow."""
    rise, cubic, noise = _sizes(site, line)
    if not cubic <= _CURVED * noise:
        return _MOST_FACTOR**-0.5
    if expected is not None and np.count_nonzero(line.terms[0]) < len(expected):
        is_stuck = (line.terms[0] == 0) & (abs(expected) > EPS * site.magnitudes)
        if norm((site.weights * expected)[is_stuck]) > noise:
            return _MOST_FACTOR
    if rise > _CLEAR * noise:
        return 1.0
    return min(_MOST_FACTOR, 10 * _CLEAR * noise / rise) if rise else _MOST_FACTOR


def _is_too_long(site: Site, trial: Line, shorter: Line) -> bool:
    """Whether the curvature shows, or what looks like noise has grown with the line, as it does across a kink."""
    (rise, cubic, noise), (old_rise, _, old_noise) = _sizes(site, trial), _sizes(site, shorter)
    has_grown = bool(shorter.terms[0].all()) and noise > 100 * old_noise and rise * old_noise < 2 * old_rise * noise
    return has_grown or not cubic <= _CURVED * noise


def _sizes(site: Site, line: Line) -> tuple[float, float, float]:
    weights = site.weights
    noise = norm(weights * np.maximum(line.noise, EPS / 4 * site.magnitudes))
    return norm(weights * line.terms[0]), norm(weights * line.terms[2]), noise
