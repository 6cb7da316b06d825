"""The last digits. Near the minimum, changes of the merit are rounding errors while x has only half its digits.

So these steps are not damped and not judged. They go on for as long as they shrink, and end at the length that the
errors of the functions would cause, or at one that a loose goal tolerates.
"""

import numpy as np

from ..support.precision import EPS, norm, ratio
from . import probe
from .algebra.matrices import transposed_product
from .ending.found import Found, Source, total
from .ending.uncertainty import Uncertainty
from .linear import Refined
from .linearisation import Linearisation
from .objective import Point
from .run import STRETCHED, Run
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
# By this factor the errors of the functions may exceed their estimate, which is made at one point and from few values.
# With less, a true minimum is refused. With more, a point that is no minimum can pass.
_SLACK = 1e4
_SCATTER = 10  # the factor by which a step that noise has caused may exceed one sample of such steps
# Successive steps whose cosine exceeds this belong to a slow convergence. Those that noise causes point anywhere.
_ALIGNED = 0.9
# The steps to come sum to rate / (1 - rate) times the last. The rate may still be rising, so that gets a margin.
_TAIL_MARGIN = 2.0
# After slow convergence the last rate says little, as the differences at a multiple root fail before the noise does.
_ERRATIC = 5.0
# The scaled gradient at a minimum is below this share of the residuals. It is far above the errors of differences.
_LEVEL = 1e-5


def finish(run: Run, start: Linearisation, from_afar: bool = False) -> Found | None:
    """The minimum, or None if the steps do not lead to one. Unless `from_afar`, the merit must have nothing to gain."""
    stepper, merit = run.stepper, run.merit
    here, steps, refined, uncertainty = start, Contraction(None if from_afar else run.latest), False, None
    if not (from_afar or here.can_sharpen or here.error <= EPS):  # central differences have measured it
        _measure_noise(run, here)
    while (step := stepper.step(here, 0.0, 1.0, _NEWTON_TOLERANCE, refined)) is not None:
        is_near = from_afar or merit.promise(step) <= _SLACK * merit.resolution(start) or run.is_short(step)
        if not (is_near and (point := step.taken()).is_finite) or (not from_afar and _has_leapt(run, step, point)):
            break
        refined = isinstance(step.solver, Refined)
        if uncertainty is None or refined or from_afar:
            uncertainty = _uncertainty(run, step)
        steps.add(step, uncertainty.blur)

        is_at_noise = steps.excess * max(steps.rate, _LEAST_RATE) <= 1 and _are_met(run, step, point.gaps)
        is_idle = steps.idle >= (_PATIENCE if refined or from_afar else 1)
        has_ended = (is_at_noise or is_idle) and not (step.damping and step.is_held_back)
        suffices = run.is_short(step, max(1.0, steps.tail)) and steps.rate < _SHRINKING and _is_as_foreseen(step, point)
        if (has_ended or suffices) and step.knows_rank:
            if not (suffices and _shows_noise(step)) and _measure_noise(run, here):
                uncertainty = _uncertainty(run, step)
            rest = abs(step.p) * (max(1.0, steps.tail) if suffices else steps.tail)
            rest = rest if steps.are_regular else _ERRATIC * rest
            terms = {Source.STEP: rest, **uncertainty.terms(rest)}
            if has_ended or run.tolerates(here, total(terms) / 2):
                has_settled = suffices or _has_settled(run, step, point, rest, uncertainty)
                is_worse = not (from_afar and len(step.y)) and _is_worse(run, start, step, point)
                if is_worse or not has_settled or _has_a_slope(step):
                    return None
                run.record(step, point)
                return Found(point, step, terms, steps.are_regular)
        elif has_ended or suffices:
            if run.goal.is_loose and here.can_sharpen:  # the errors of forward differences may be all that hides it
                break
            refined = True
            steps.begin_anew()
        if not stepper.curved and steps.are_slow(from_afar) and _leaves_residuals(run, step):
            stepper.curved = True
            steps.begin_anew()
        if (there := run.move(step, point)) is None:
            break
        here = there
    return None


class Contraction:
    """How the steps shrink. `before` is the one that led to the first of them.

    Attributes:
        excess: The length of the last step over that which noise would cause.
        rate: The larger of the last two ratios of a step to the one before, up to 1.
        tail: What further steps would add, as a multiple of the last.
        idle: How many steps in a row have not been the shortest so far.
        are_regular: Whether they have converged fast, as they do unless the Hessian is singular.
    """

    def __init__(self, before: Step | None) -> None:
        self._last = None if before is None or before.restraint > _SLOW * before.effect else before
        self._ratios: list[float] = []
        self._scales: np.ndarray | None = None
        self.excess, self.rate, self.tail, self.are_regular = np.inf, 1.0, 1.0, True
        self._count = 0
        self.begin_anew()

    def begin_anew(self) -> None:
        self._least, self.idle = np.inf, 0

    def add(self, step: Step, blur: np.ndarray) -> None:
        """Lengths are taken both in the caller's unknowns and in the scaled ones, and the worse result counts."""
        scales = self._scales = step.scales if self._scales is None else self._scales
        scaled = scales * step.p
        length, scaled_length = norm(step.p), norm(scaled)
        self.excess = max(ratio(length, norm(blur)), ratio(scaled_length, norm(scales * blur)))
        if self._last is not None:
            before = scales * self._last.p
            self._ratios.append(max(ratio(length, norm(self._last.p)), ratio(scaled_length, norm(before))))
            self.tail = self.rate = min(1.0, max(self._ratios[-2:]))
            if self.rate < 1 / 2 or scaled.dot(before) > _ALIGNED * scaled_length * norm(before):
                self.tail = _TAIL_MARGIN * self.rate / (1 - min(self.rate, _SHRINKING))
                self.are_regular &= self.rate < 1 / 2 or self.excess <= 1
        self.idle = 0 if self.excess <= _SHRINKING * self._least else self.idle + 1
        self._last, self._least, self._count = step, min(self._least, self.excess), self._count + 1

    def are_slow(self, from_afar: bool) -> bool:
        """From afar, one slow step may only mean that the fast convergence has not begun."""
        count = 2 if from_afar and self.rate < _SHRINKING else 1
        return self._count > count and self.excess > 1 and min(self._ratios[-count:]) > _SLOW


def _leaves_residuals(run: Run, step: Step) -> bool:
    """If not, Newton's steps are no faster. Stiff rows hide what the others leave."""
    return run.stepper.softening is not None or 2 * norm(step.change) <= norm(step.here.r)


def _uncertainty(run: Run, step: Step) -> Uncertainty:
    return Uncertainty(step, run.merit, is_stiff=run.stepper.softening is not None)


def _measure_noise(run: Run, here: Linearisation) -> bool:
    """True if it is larger than was thought."""
    return run.merit.allow_for(probe.noise(here), here)


def _is_as_foreseen(step: Step, point: Point) -> bool:
    """Whether the residuals have changed as the step's model said, so that neither noise nor a kink has misled it."""
    here = step.here
    missed = here.weighted(point.residuals - here.point.residuals) - step.change
    return norm(missed) < norm(step.change) / 2


def _has_leapt(run: Run, step: Step, point: Point) -> bool:
    """A column that is only the error of a zero gives a step of any length, of which the model expects nothing."""
    change = abs(point.cost - step.here.point.cost)
    if len(step.y) or not change > _LEVEL * point.cost + _SCATTER * abs(step.gain):
        return False
    return change > _SLACK * run.merit.resolution(step.here)


def _has_a_slope(step: Step) -> bool:
    """Across a kink the curvature seems infinite, so that Newton's step vanishes although the gradient does not."""
    if (plain := step.plain) is None or STRETCHED * norm(step.scales * step.p) >= norm(step.scales * plain.p):
        return False
    gradient = transposed_product(step.here.A, plain.pulls) + plain.solver.diagonal**2 * plain.p
    return norm(gradient * ~plain.solver.held / step.scales) > _LEVEL * norm(step.here.r)


def _shows_noise(step: Step) -> bool:
    """Any noise is part of the step, unless a coarse residual happens to be exactly zero."""
    return np.count_nonzero(step.here.point.residuals) == len(step.here.r)


def _are_met(run: Run, step: Step, gaps: np.ndarray) -> bool:
    return not (len(gaps) and (abs(gaps) > _SLACK * run.merit.noise(step.here)[1]).any())


def _is_worse(run: Run, start: Linearisation, step: Step, point: Point) -> bool:
    """Whether the steps have led uphill. Far from the constraints, the penalties are too uncertain to tell."""
    if point.cost <= start.point.cost:
        return False
    return run.merit.gain(start.point, point) < -_SLACK * run.merit.resolution(step.here)


def _has_settled(run: Run, step: Step, point: Point, rest: np.ndarray, uncertainty: Uncertainty) -> bool:
    """Whether the errors of the functions explain the gaps, and the `rest` of the steps that have ceased to shrink."""
    # A step that noise has caused opens gaps of second order, which no other step would close.
    is_noise = norm(step.p) <= _SCATTER * norm(uncertainty.blur)
    if not (_are_met(run, step, point.gaps) or (is_noise and _are_met(run, step, step.gaps))):
        return False
    is_explained = all(norm(units * rest) <= _SLACK * norm(units * uncertainty.worst) for units in (1.0, step.scales))
    return is_explained or bool((abs(point.x) <= _SLACK * EPS * run.merit.first_sizes).all())  # or x is 0
