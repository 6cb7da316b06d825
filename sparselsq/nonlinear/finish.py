"""The last digits. Near the minimum, changes of the merit are rounding errors while x has only half its digits.

So these steps are not damped and not judged. They go on for as long as they shrink, and end at the length that the
rounding errors of the functions would cause. That length is the error estimate.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..support.precision import EPS, norm, ratio
from .linear import Refined
from .linearisation import Linearisation
from .objective import Point
from .run import Run
from .steps import Step

# For Newton's equations, so that a step gains up to three digits. A lower value costs Jacobians within each step, and a
# higher one takes more steps.
_NEWTON_TOLERANCE = 1e-3
# Newton's steps take over if Gauss-Newton's gain less than a digit each. A lower value pays for them needlessly.
_SLOW = 0.1
# The iteration ends after _PATIENCE steps that are longer than the share _SHRINKING of the shortest so far. Lower
# values take slow convergence for noise, and end early. Higher ones spend steps on noise.
_SHRINKING = 0.9
_PATIENCE = 3
# The best rate that may be assumed in forecasting that the next step would be negligible. So the last step is at most
# 100 times the noise. With less, one lucky step could end the iteration. With more, it takes a step that gains nothing.
_LEAST_RATE = 0.01
# By this factor the rounding errors may exceed their estimate, which cannot see cancellation inside the caller's
# function. With less, a true minimum is refused. With more, a point that is no minimum can pass.
_SLACK = 1e4
# Up to this rate, all further steps sum to no more than the last, which is then the error that a loose goal is given.
_HALVING = 0.5


@dataclass(frozen=True, eq=False)
class Found:
    """The minimum, the last step to it, and the error of each unknown. If some have `escaped`, it is no minimum."""

    point: Point
    step: Step
    errors: np.ndarray
    escaped: tuple[int, ...] = ()


def finish(run: Run, start: Linearisation, from_afar: bool = False) -> Found | None:
    """The minimum, or None if the steps do not lead to one. Unless `from_afar`, the merit must have nothing to gain."""
    here, stepper, merit, refined = start, run.stepper, run.merit, False
    blur, scales, excesses, best, idle = None, None, [], np.inf, 0
    while (step := stepper.step(here, 0.0, 1.0, _NEWTON_TOLERANCE, refined)) is not None:
        if not (merit.promise(step) <= _SLACK * merit.resolution(start) or from_afar or run.is_short(step)):
            break
        if not (point := step.taken()).is_finite:
            break
        refined = isinstance(step.solver, Refined)
        near, scales = here if from_afar or refined else start, step.scales if scales is None else scales
        blur = _blur(step, merit.noise(near), stepper.softening is None) if refined or blur is None else blur
        excesses.append(excess := max(ratio(norm(units * step.p), norm(units * blur)) for units in (1.0, scales)))
        rate = min(1.0, max((ratio(new, old) for old, new in pairwise(excesses[-3:])), default=1.0))
        idle, best = (idle + 1) * (excess > _SHRINKING * best), min(best, excess)
        ended = excess * max(rate, _LEAST_RATE) <= 1 or idle == (_PATIENCE if refined else 1)
        ended &= not (step.damping and step.is_held_back)
        suffices = rate <= _HALVING and run.is_short(step) and norm(blur) <= norm(step.p)
        knows_rank = isinstance(step.solver, Refined) or (not idle and step.solver.proves_full_rank)
        if suffices and knows_rank and not ended:
            run.record(step, point)
            return Found(point, step, np.hypot(blur, step.p))
        if ended and knows_rank:
            run.record(step, point)
            worse = merit.gain(start.point, point) < -_SLACK * merit.resolution(near)
            unmet = (abs(point.gaps) > _SLACK * merit.noise(near)[1]).any()
            unsettled = excess * rate > _SLACK and norm(point.x) > _SLACK * EPS * norm(merit.first_sizes)  # or x is 0
            return None if worse or unmet or unsettled else Found(point, step, np.hypot(blur, rate * step.p))
        stepper.curved |= len(excesses) > 1 and excess > max(1, _SLOW * excesses[-2])
        if ended:
            refined, best, idle = True, np.inf, 0
        if (there := run.move(step, point, start)) is None:
            break
        here = there
    return None


def _blur(step: Step, noise: tuple[np.ndarray, np.ndarray], with_jacobian: bool) -> np.ndarray:
    """The size of the step that the errors of the functions and of their Jacobians would cause.

    The second part is left out for stiff weights, whose rounded residuals would stand for enormous forces.
    """
    solver, here, rng = step.solver, step.here, np.random.default_rng(0)
    blur = step.response(*(sizes * rng.standard_normal(len(sizes)) for sizes in noise))
    if with_jacobian:
        errors = here.gradient_errors(here.r + step.change, step.y)
        blur = np.hypot(blur, solver.cofactor(errors * rng.standard_normal(len(errors))))
    shortened = 1.0 if step.plain is None else ratio(*(norm(step.scales * one.p) for one in (step, step.plain)))
    return (shortened or 1.0) * abs(blur) + EPS * abs(here.x)
