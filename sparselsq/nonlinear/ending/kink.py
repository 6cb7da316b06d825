"""A minimum on a kink of the residuals, by gradient sampling (Burke, Lewis and Overton, 2005).

On a kink no gradient vanishes, but a convex combination of those from its sides does. The shortest such combination,
in the norm of Gauss-Newton's matrix, gives the step along the kink. The sides are sampled within a shrinking radius.
"""

import numpy as np
from scipy.optimize import nnls

from ...support.precision import norm, ratio
from .. import probe
from ..algebra.matrices import product, transposed_product, with_signs
from ..linearisation import Linearisation
from ..objective import Point
from ..run import Run
from ..scaling import MarquardtScaling
from ..steps import Step
from .found import Found, Source, total
from .uncertainty import Uncertainty, scatter

# The radii, as changes of the scaled unknowns over the norm of the residuals. A longer first one spans many kinks, and
# the last is near the rounding of the residuals.
_RADII = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
# The test for a kink moves so far, in the same terms, and compares that with moves that differ by this factor. A
# shorter move may not reach a kink that the descent has stalled at. With a longer one, curvature hides a weak kink.
_TEST = 1e-3
_FURTHER = 10
# k kinks that meet need k + 1 sides, and some samples repeat a side or straddle a kink. Each costs a Jacobian.
_MOST_SAMPLES = 16
_MOST_STEPS = 40  # for each radius. A step at least halves the distance from a kink, so that 7 reach the next radius
_ASIDE = 0.5  # the random share of a sample's move, which keeps it off the kink along which the step runs
# A sample counts if its Jacobian predicts the residuals to this multiple of the radius, and to this share at least.
# Curvature alone misses by about the radius. Differences that straddle a kink, or a rough Jacobian, miss by far more.
_CURVED = 100
_WORST_MISS = 1e-2
_SUFFICIENT = 0.1  # Armijo's share of the slope
_STRIDE = 3  # the factor by which a step is lengthened while it gains
_MARGIN = 5  # on the radius, in standard deviations: the sides' gradients belong to points that far apart


def is_at_a_kink(run: Run, here: Linearisation) -> bool:
    """Whether a second difference of the cost grows as its length. It grows as the square where fun is smooth.

    It must also stand clear of the noise. Two evaluations settle it on most smooth functions.
    """
    v = _random_move(here, _TEST, 0)
    lower, upper = here.objective.bounds
    v = v * (_FURTHER * abs(v) < np.minimum(here.x - lower, upper - here.x))

    def bend(move: np.ndarray) -> float:
        ahead, behind = here.objective.at(here.x + move), here.objective.at(here.x - move)
        return float(here.r @ here.weighted(ahead.residuals + behind.residuals - 2 * here.point.residuals))

    middle, intended = bend(v), _TEST * norm(here.r) ** 2
    if _FURTHER * intended < abs(middle) < np.inf:
        # A vanishing column has made the move far too long, and from afar even a hyperbola looks like a kink.
        v = v * (intended / abs(middle))
        middle = bend(v)
    if not middle > (_TEST * norm(here.r)) ** 2 + run.merit.resolution(here):
        return False
    growths = ratio(middle, bend(v / _FURTHER)), bend(_FURTHER * v) / middle
    if not any(_FURTHER / 2 < growth < _FURTHER**1.5 for growth in growths):
        return False
    return middle > _FURTHER**2 * norm(here.r * here.weighted(probe.noise(here)[0]))


def on_a_kink(run: Run, here: Linearisation) -> tuple[Linearisation, Found | None]:
    """The best point that sampling reaches, and the minimum there if it has settled."""
    settled: tuple[Point, Step, float] | None = None
    for radius in _RADII:
        here, step = _settle(run, here, radius)
        if step is None:
            break
        settled = here.point, step, radius
        if run.goal.is_loose and run.tolerates(here, _errors(step, radius)):
            break
    if settled is None:
        return here, None
    point, step, radius = settled
    terms = {Source.KINK: _errors(step, radius)}
    noise = Uncertainty(step, run.merit, False).terms(total(terms))
    return here, Found(point, step, {**terms, **noise})


def _errors(step: Step, radius: float) -> np.ndarray:
    deviations = np.hypot.reduce(scatter(step, _MARGIN)) / np.sqrt(_MARGIN)
    return _MARGIN * radius * norm(step.here.r) * np.maximum(deviations, 1 / step.scales)


def _settle(run: Run, here: Linearisation, radius: float) -> tuple[Linearisation, Step | None]:
    """Step until the gradients within the radius balance. The step is then one of no length, from one of the sides."""
    for _ in range(_MOST_STEPS):
        sides = Sides(run, here, radius)
        if (point := sides.lower_point()) is None:
            return here, run.step_of_no_length(sides.first.here, here.x) if sides.do_balance else None
        if (there := run.move(sides.first, point)) is None:
            break
        here = there
    return here, None


class Sides:
    """The gradients around a point, each kept as the step that it would cause.

    The step from the `first` side gives the norm, since differences at the point itself may straddle the kink.
    """

    first: Step

    def __init__(self, run: Run, here: Linearisation, radius: float) -> None:
        self._run, self._here, self._radius = run, here, radius
        self._reach = radius * norm(here.r)
        self._steps: list[np.ndarray] = []
        self.do_balance = False

    def lower_point(self) -> Point | None:
        """None if the gradients balance, or if the samples have run out."""
        ahead: np.ndarray | float = 0.0
        for k in range(_MOST_SAMPLES):
            if not self._sample(ahead + _random_move(self._here, _ASIDE * self._radius, k)):
                continue
            p = self._shortest()
            self.do_balance = self.first.solver.length(p) <= self._reach
            if self.do_balance:
                return None
            t = self._reach / norm(self.first.scales * p)
            if (point := self._searched(p, min(t, 1.0))) is not None:
                return point
            ahead = t * p
        return None

    def _sample(self, move: np.ndarray) -> bool:
        """Add the gradient of the side to which this move leads. False if its Jacobian does not fit the values."""
        here = self._here
        side = Linearisation(here.objective, here.objective.at(here.x + move))
        further = here.objective.at(side.x + move)
        miss = norm(side.weighted(further.residuals - side.point.residuals) - product(side.A, further.x - side.x))
        noise = norm(here.weighted(self._run.merit.noise(here)[0]))
        if not miss <= min(_CURVED * self._radius * self._reach + 4 * noise, _WORST_MISS * self._reach):
            return False
        if not self._steps:
            if (first := self._run.stepper.step(side, 0.0, 1.0, 0.0)) is None:
                return False
            self.first = first
        gradient = transposed_product(side.A, side.r + product(side.A, here.x - side.x))
        self._steps.append(-self.first.solver.cofactor(gradient - transposed_product(side.B, self.first.y)))
        return True

    def _shortest(self) -> np.ndarray:
        """The shortest convex combination of the steps, by Lawson and Hanson's least distance programming."""
        steps, solver = np.array(self._steps), self.first.solver
        images = np.array([np.append(product(solver.here.A, p), solver.diagonal * p) for p in steps]).T
        size = abs(images).max() or 1.0
        shares = nnls(np.vstack([images / size, np.ones(len(steps))]), np.append(np.zeros(len(images)), 1.0))[0]
        return shares @ steps / shares.sum()

    def _searched(self, p: np.ndarray, t: float) -> Point | None:
        """The lowest of ever longer moves along p, or None if even the first, t p, fails to gain."""
        first, here, merit = self.first, self._here, self._run.merit
        closing = first.response(np.zeros(len(here.r)), here.point.gaps) if len(first.y) else 0.0
        best, least = None, _SUFFICIENT * t * first.solver.length(p) ** 2 - merit.resolution(here)
        while (gain := merit.gain(here.point, point := here.objective.at(here.x + t * p + closing))) > least:
            best, least = point, gain - merit.resolution(here)
            if t == 1:
                break
            t = min(1.0, _STRIDE * t)
        return best


def _random_move(here: Linearisation, radius: float, k: int) -> np.ndarray:
    """The k-th of a fixed sequence, of about this radius. Unknowns on their bounds stay there."""
    n, (lower, upper) = len(here.x), here.objective.bounds
    sizes = radius * norm(here.r) / np.sqrt(n) / MarquardtScaling.of(here, None, None).scales
    return with_signs(sizes, k) * ((lower < here.x) & (here.x < upper))
