"""The merit function that judges a step: the cost, plus Powell's penalty on the size of each gap."""

import numpy as np

from ..support.precision import EPS, norm
from .algebra.matrices import with_signs
from .algebra.rough import row_lengths
from .linearisation import Linearisation
from .objective import Point
from .steps import Step

Noise = tuple[np.ndarray, np.ndarray]  # the errors of the residuals, and of the gaps

# The constrained minimum is one of the merit if the penalties exceed the multipliers, so this must be above 1. A much
# larger factor refuses good steps along curved constraints.
_ABOVE_MULTIPLIERS = 1.5
# A cap on the penalties, over what is needed. They fall slowly so that the iteration cannot cycle, which a low cap
# would undo. Under a high one, a single wild multiplier holds back many steps.
_MOST_ABOVE = 100
# The least change of the merit that is trusted, over its rounding error. A step's quality is then known to about 5%.
# With less, noise steers the damping. With more, the steps of `finish`, which are not judged, start from further away.
_RESOLVED = 20
# A measured noise is worth a new descent if it exceeds the assumed one by this factor. With less, the scatter of the
# measurement restarts the descent again and again. With more, a noisy function is reported as a stall.
_NOISIER = 4
# What an unknown has beyond so many times its size is an offset, which the function is taken to subtract first.
_OFFSET = 1e3


class Merit:
    def __init__(self, start: Linearisation, softening: np.ndarray | None) -> None:
        self._penalties = np.zeros(len(start.point.gaps))
        sizes = start.sizes
        if softening is not None:  # heavy residuals swell the size of a light unknown by the ratio of the weights
            sizes = np.minimum(sizes, start.under(start.objective.reweighted(softening)).sizes)
        self.first_sizes = np.maximum(abs(start.x), sizes)
        self._least_sizes = EPS * self.first_sizes
        self._first = start.rounding(self.first_sizes)
        self._measured: Noise = np.zeros(len(start.r)), np.zeros(len(self._penalties))
        self._is_measured = False
        self._known: tuple[Linearisation, Noise] | None = None
        self._terms: tuple[Linearisation, np.ndarray] | None = None

    def promise(self, step: Step) -> float:
        """The gain that the step's model predicts. The penalties are first adapted to its multipliers."""
        if not len(self._penalties):
            return step.gain - step.bend / 2
        gaps = abs(step.here.point.gaps)
        # Where the multipliers vanish, a gap weighs as much as the move that closes it would in the residuals.
        needed = _ABOVE_MULTIPLIERS * abs(step.y) + gaps / row_lengths(step.here.B, step.scaling.units) ** 2
        self._penalties = np.clip((self._penalties + needed) / 2, needed, _MOST_ABOVE * needed)
        return step.gain - step.bend / 2 + float(self._penalties @ (gaps - abs(step.gaps)))

    def gain(self, old: Point, new: Point) -> float:
        if not new.is_finite:
            return -np.inf
        gain = float(np.add.reduce(old.costs - new.costs))
        return gain + float(self._penalties @ (abs(old.gaps) - abs(new.gaps))) if len(new.gaps) else gain

    def size(self, point: Point) -> float:
        return point.cost + float(self._penalties @ abs(point.gaps)) if len(point.gaps) else point.cost

    def noise(self, here: Linearisation) -> Noise:
        """What blurs the values near x: their own noise, and the rounding of x."""
        if self._known is None or self._known[0] is not here:
            self._known = here, _larger(self._rounding(here, abs(here.x)), self._measured)
        return self._known[1]

    def noise_sample(self, here: Linearisation, k: int) -> Noise:
        """The k-th of three samples of the errors of the functions.

        Measured ones keep their correlation, so that the rounding of an unknown with a large offset moves that unknown
        alone. The rounding of the terms is added, since the errors of constants do not show on any line.
        """
        objective, residuals = here.objective, with_signs(self._of_terms(here), k)
        if (samples := objective.fun.meter.samples) is not None:
            residuals = residuals + objective.soft_part(samples[k])
        return residuals, with_signs(self.noise(here)[1], k)

    def _of_terms(self, here: Linearisation) -> np.ndarray:
        """The rounding errors of the residuals, if the function takes the offsets off first."""
        if self._terms is None or self._terms[0] is not here:
            sizes, limits = abs(here.x), _OFFSET * here.sizes
            is_plain = not (self._is_measured or np.count_nonzero(sizes > limits))
            self._terms = here, (self.noise(here) if is_plain else self._rounding(here, np.minimum(sizes, limits)))[0]
        return self._terms[1]

    def _rounding(self, here: Linearisation, sizes: np.ndarray) -> Noise:
        """It shrinks with x, but not below EPS times that at the start, so that an iteration towards 0 ends."""
        noise = here.rounding(sizes)
        if any(np.count_nonzero(now < EPS * first) for now, first in zip(noise, self._first, strict=True)):
            least = map(np.minimum, here.rounding(self.first_sizes), self._first)
            return _larger(noise, tuple(EPS * part for part in least))
        return noise

    def resolution(self, here: Linearisation) -> float:
        residuals, gaps = self.noise(here)
        errors = here.weighted(residuals)
        rounding = norm(errors * here.r) + errors.dot(errors) + EPS * norm(here.point.costs)
        return _RESOLVED * float(rounding + self._penalties.dot(gaps))

    def resolves(self, change: float, here: Linearisation) -> bool:
        """Whether it exceeds the `resolution`. Most do by far, which a bound shows without a pass over the Jacobian."""
        if not (len(self._penalties) or self._is_measured):
            length = here.residual_norm
            errors = 2 * EPS * (length + float(here.column_norms.dot(abs(here.x) + self._least_sizes)))
            if change > _RESOLVED * (errors * (length + errors) + EPS * abs(here.point.cost)):
                return True
        return change > self.resolution(here)

    def allow_for(self, measured: Noise, here: Linearisation) -> bool:
        """Adopt a measured noise. False if that changes little.

        What the rounding explains is not kept. The rounding follows x, and may be far smaller at the minimum than here.
        """
        before = np.maximum(self._of_terms(here), self._measured[0]), self.noise(here)[1]
        residuals, gaps = (np.where(new > old, new, 0.0) for new, old in zip(measured, before, strict=True))
        self._is_measured = True
        self._measured, self._known = _larger(self._measured, (residuals, gaps)), None
        return any((new > _NOISIER * old).any() for new, old in zip(measured, before, strict=True))


def _larger(first: Noise, second: tuple[np.ndarray, ...]) -> Noise:
    return np.maximum(first[0], second[0]), np.maximum(first[1], second[1])
