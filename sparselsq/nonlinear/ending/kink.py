"""A minimum on a kink of the residuals, by gradient sampling (Burke, Lewis and Overton, 2005).

On a kink no gradient vanishes, but a convex combination of those from its sides does. The shortest such combination,
in the norm of Gauss-Newton's matrix, gives the step along the kink. The sides are sampled within a shrinking radius.
"""

import numpy as np
from scipy.optimize import nnls

from ...support.precision import norm, ratio
from ..algebra.matrices import product, transposed_product
from ..linearisation import Linearisation
from ..objective import Point
from ..run import Run
from ..steps import Step
from .found import Found, Source, total
from .uncertainty import Uncertainty, scatter, with_signs

# The radii, as changes of the scaled unknowns over the norm of the residuals. A longer first one spans many kinks, and
# the last is near the rounding of the residuals.
_RADII = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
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
    noise = Uncertainty(step, run.merit.noise(here), False).terms(total(terms))
    return here, Found(point, step, {**terms, **noise})


def _errors(step: Step, radius: float) -> np.ndarray:
    deviations = np.hypot.reduce(scatter(step, _MARGIN)) / np.sqrt(_MARGIN)
    return _MARGIN * radius * norm(step.here.r) * np.maximum(deviations, 1 / step.scales)


def _settle(run: Run, here: Linearisation, radius: float) -> tuple[Linearisation, Step | None]:
    """Step until the gradients within the radius balance. The step is then one of no length, from one of the sides."""
    for _ in range(_MOST_STEPS):
        if (plain := run.stepper.step(here, 0.0, 1.0, 0.0)) is None:
            break
        sides = Sides(run, plain, radius)
        if (point := sides.lower_point()) is None:
            return here, sides.balanced
        if (there := run.move(plain, point)) is None:
            break
        here = there
    return here, None


class Sides:
    """The gradients around the start of a step. Each is kept as the step that it would cause."""

    def __init__(self, run: Run, plain: Step, radius: float) -> None:
        self._run, self._plain, self._radius = run, plain, radius
        self._reach = radius * norm(plain.here.r)
        self._steps: list[np.ndarray] = []
        self.balanced: Step | None = None

    def lower_point(self) -> Point | None:
        """None if the gradients balance, or if the samples have run out."""
        plain, p = self._plain, self._plain.p
        for k in range(_MOST_SAMPLES):
            if (side := self._sample(p, k)) is None:
                continue
            p = self._shortest()
            if plain.solver.length(p) <= self._reach:
                self.balanced = self._run.step_of_no_length(side, plain.here.x)
                return None
            if (point := self._searched(p)) is not None:
                return point
        return None

    def _sample(self, p: np.ndarray, k: int) -> Linearisation | None:
        """Add the gradient of the side towards which p leads. None if the Jacobian there does not fit the values."""
        plain, here = self._plain, self._plain.here
        aside = with_signs(np.linspace(0.5, 1, len(p)), k) / plain.scales * ~plain.solver.held
        move = sum(share * self._to_reach(v) * v for share, v in ((1.0, p), (_ASIDE, aside)))
        side = Linearisation(here.objective, here.objective.at(here.x + move))
        further = here.objective.at(side.x + move)
        change = product(side.A, further.x - side.x)
        miss = norm(side.weighted(further.residuals - side.point.residuals) - change)
        noise = norm(here.weighted(self._run.merit.noise(here)[0]))
        if not miss <= min(_CURVED * self._radius * self._reach + 4 * noise, _WORST_MISS * self._reach):
            return None
        gradient = transposed_product(side.A, side.r + product(side.A, here.x - side.x))
        self._steps.append(-plain.solver.cofactor(gradient - transposed_product(side.B, plain.y)))
        return side

    def _shortest(self) -> np.ndarray:
        """The shortest convex combination of the steps, by Lawson and Hanson's least distance programming."""
        steps, plain = np.array(self._steps), self._plain
        images = np.array([np.append(product(plain.here.A, p), plain.solver.diagonal * p) for p in steps]).T
        size = abs(images).max() or 1.0
        shares = nnls(np.vstack([images / size, np.ones(len(steps))]), np.append(np.zeros(len(images)), 1.0))[0]
        return shares @ steps / shares.sum()

    def _searched(self, p: np.ndarray) -> Point | None:
        """The lowest of ever longer moves along p, or None if even one within the radius fails to gain."""
        plain, here, merit = self._plain, self._plain.here, self._run.merit
        closing = plain.solver.solve(np.zeros(len(here.r)), here.point.gaps)[0] if len(plain.y) else 0.0
        t, best = min(1.0, self._to_reach(p)), None
        least = _SUFFICIENT * t * plain.solver.length(p) ** 2 - merit.resolution(here)
        while (gain := merit.gain(here.point, point := here.objective.at(here.x + t * p + closing))) > least:
            best, least = point, gain - merit.resolution(here)
            if t == 1:
                break
            t = min(1.0, _STRIDE * t)
        return best

    def _to_reach(self, v: np.ndarray) -> float:
        """The multiple of v that is as long as the radius, or 0 if there is none."""
        return ratio(self._reach, norm(self._plain.scales * v)) if v.any() else 0.0
