"""The Levenberg-Marquardt method: damped steps, for as long as the merit can tell a better point from a worse one.

Two devices keep it from crawling along curved valleys. Second-order corrections bend a step back to the valley's floor.
And a few steps may go uphill while these corrections show that Gauss-Newton still contracts.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..support.precision import EPS, norm, ratio
from . import probe
from .algebra.reweighting import left_out
from .ending.drift import Drift
from .ending.kink import is_at_a_kink
from .linearisation import Linearisation
from .merit import Merit
from .objective import Point
from .run import Run
from .steps import Step

# These values are conventions. They steer the path and its cost; `finish` decides the accuracy.
# benchmarks/nonlinear/accuracy.py shows the effect of a change.

# Relative to the squared columns. With less, the first step from a poor start overshoots. With more, a good start
# spends steps on lowering it.
_FIRST_DAMPING = 1e-4
# A step under damping d is about 1 / d of the undamped one, and has long been below rounding here. The cap only ends
# the loop before anything overflows.
_MOST_DAMPING = 1e60
# The quality of a step is the share of its promise that it keeps. It is accepted from the first value: any positive one
# ensures convergence, and a high one wastes steps that went downhill. Newton's steps are given up below the second.
# Above the third, a step gets no correction and the damping falls fast; if that is too low, the next step fails.
_ACCEPTED = 1e-3
_POOR = 0.25
_GOOD = 0.9
# The least factor on the damping after one step. A lower one risks a failed step, and a higher one takes more steps.
_FASTEST_FALL = 1e-3
# If a step misses its promise by less than this share, the problem is taken as linear and the damping is dropped. With
# less, the rounding of a linear problem hides that. With more, a curved one loses its damping too early.
_LINEAR = 1e-5
# A cap on the second-order corrections of a step. Each costs a solve and an evaluation, but no Jacobian.
_CORRECTIONS = 3
# Relative to the step. A longer correction is not of second order. A lower limit keeps steps short in a curved valley.
_LONGEST_CORRECTION = 0.5
# Gauss-Newton contracts at any rate below 1. The margin keeps out lucky steps; a wider one refuses useful ones too.
_CONTRACTING = 0.75
# The steps in which going uphill must be repaid. Fewer do not get round a bend, and all are lost in a recall.
_UPHILL_STEPS = 4
# For Newton's equations, which are only a model this far from the minimum. A lower value costs Jacobians in each step,
# and a higher one leaves the step near Gauss-Newton's.
_NEWTON_TOLERANCE = 0.05
# Newton's steps take over if Gauss-Newton's leave this share of the error, and so gain under 0.6 digits each. A lower
# value pays for Newton's where the cheaper steps would do.
_CURVED = 0.25
# They also need a promise below the share _FLAT of the merit, and residuals that left a straight line by less than
# _STRAIGHT of the step, unless the promise is below _SETTLED. Higher values bring Newton's steps into curved valleys,
# where they are the worse ones. Lower values leave Gauss-Newton to converge slowly for longer.
_FLAT = 1e-2
_STRAIGHT = 0.1
_SETTLED = 1e-7
# The descent ends after so many steps in a row that only the least damping of a rough factor holds back. With fewer, a
# refined factor is paid for needlessly. With more, the steps crawl for longer.
_CRAWL = 5
# A step that fails although it promised less than this share of the merit may have failed by noise, which is then
# measured. With more, that is done far from the minimum, where the noise differs. With less, steps are wasted on noise.
_SLIGHT = 1e-4
# It also ends after so many poor steps in a row on forward differences. Their error then rules the steps, as it does
# where a slope vanishes. With fewer, better differences are paid for far from the minimum.
_POOR_STEPS = 8
# After so many, Gauss-Newton is taken to overshoot, and gets a damping that shortens its step. Nielsen's rule only
# doubles one that may be negligible. With fewer, the steps in a curved valley become needlessly short.
_OVERSHOOTS = 3
# Steps may zigzag across a kink for ever, so it is tested for after each so many. The test costs two evaluations.
_ZIGZAG = 25


def descend(run: Run, here: Linearisation, damped: bool = True, most_steps: float = math.inf) -> Linearisation:
    """The best point that the merit can find from here, in about so many steps."""
    damping, watchdog, drift = Damping(_FIRST_DAMPING * damped), Watchdog(run.merit), Drift()
    last_step = len(run.history) + most_steps
    while not damping.is_exhausted and len(run.history) < last_step:
        if (step := run.stepper.step(here, damping.value, damping.share, _NEWTON_TOLERANCE)) is None:
            damping.close_less()
            continue
        trial = Trial.of(step, run.merit)
        if trial is None and not watchdog.is_watching:
            if damping.drop(step):
                continue
            break
        if trial is not None:
            run.stepper.curved = _needs_curvature(trial, run.merit)
            downhill = trial.quality > _ACCEPTED
            wanted = trial.is_sound and (downhill or (watchdog.allows(trial) and not run.stepper.curved))
            if wanted and (there := run.move(step, trial.point, shuns_plateaus=True)) is not None:
                if not watchdog.is_watching:
                    drift.check(step, run.travel(step))
                here = there
                damping.relax(trial, watchdog.is_watching)
                if watchdog.follows(trial):
                    run.was_refused = trial.quality < _POOR
                    if trial.quality > _GOOD and run.is_nearly_done(step):
                        break
                    if len(run.history) % _ZIGZAG == 0 and not watchdog.is_watching and is_at_a_kink(run, here):
                        run.was_refused = True
                        break
                    continue
            if trial.promise < _SLIGHT * run.merit.size(here.point):
                run.merit.allow_for(probe.noise(here), here)
        failed = watchdog.recall() or step
        here = run.stepper.back_at(failed)
        damping.tighten(failed)
        run.was_refused = True
    return watchdog.best(here)


@dataclass(eq=False)
class Trial:
    """A step that was tried.

    Attributes:
        point: Where it leads, after any corrections.
        promise: The gain of merit that its model predicts.
        quality: The share of that which it keeps.
        contraction: The length of its first correction over its own: the rate of Gauss-Newton, by Deuflhard's test.
    """

    step: Step
    point: Point
    promise: float
    quality: float
    contraction: float

    @classmethod
    def of(cls, step: Step, merit: Merit) -> "Trial | None":
        """None if the promise is too small for the merit to show."""
        if not merit.resolves(promise := merit.promise(step), step.here):
            return cls.of(step.plain, merit) if step.plain and merit.resolves(-promise, step.here) else None
        start, point, correction, lengths = step.here.point, step.taken(), np.zeros(len(step.p)), list[float]()
        gain = merit.gain(start, point)
        while -np.inf < gain < _GOOD * promise and len(lengths) < _CORRECTIONS:
            correction = step.correction(point, correction)
            lengths.append(ratio(norm(step.scales * correction), norm(step.scales * step.p)))
            if (
                lengths[-1] > _LONGEST_CORRECTION
                or (better := merit.gain(start, bent := step.taken(correction))) <= gain
            ):
                break
            point, gain = bent, better
        return cls(step, point, promise, gain / promise, lengths[0] if lengths else np.inf)

    @property
    def is_sound(self) -> bool:
        """A step that the model describes badly may lower the merit by luck, and land on a plateau."""
        return self.quality >= _GOOD or self.contraction < _CONTRACTING


class Damping:
    """Marquardt's parameter, and the `share` of the constraints' gaps that a step is to close."""

    def __init__(self, value: float) -> None:
        self.value, self.share, self._growth, self._crawled = value, 1.0, 2.0, 0
        self._fall, self._poor, self._is_misled = _FASTEST_FALL, 0, False
        self._is_blocked = False  # whether the bounds have forbidden a larger share at this point

    @property
    def is_exhausted(self) -> bool:
        crawls = self._crawled >= _CRAWL or self._is_misled
        return crawls or self.share < EPS or not self.value < _MOST_DAMPING

    def relax(self, trial: Trial, boldly: bool) -> None:
        """After a step that was taken. Nielsen's rule serves, unless the model was nearly exact."""
        step, quality = trial.step, trial.quality
        self._is_blocked = False
        self._crawled = (self._crawled + 1) * (step.solver.is_undamped and step.is_held_back)
        self._poor = (self._poor + 1) * (_ACCEPTED < quality < _POOR)
        self._is_misled = self._poor >= _POOR_STEPS and step.here.can_sharpen
        self.share, self._growth = min(1.0, self.share * (8 if quality > _GOOD else 2)), 2.0
        if quality > _GOOD:
            missed = min(abs(1 - quality), 1 - _GOOD)
            self.value *= 0.0 if missed < _LINEAR and self._fall == _FASTEST_FALL else max(missed, self._fall)
            self._fall = max(self._fall**2, _FASTEST_FALL)
        elif quality > _ACCEPTED:
            self.value *= 1 / 3 if boldly else max(1 / 3, 1 - (2 * quality - 1) ** 3)
        if self._poor >= _OVERSHOOTS:
            self.value = max(self.value, (step.effect / norm(step.scales * step.p)) ** 2 / 2)

    def tighten(self, failed: Step) -> None:
        """A damping below the curvature along the step would hardly shorten it, so it rises at least that far."""
        length = np.float64(norm(failed.scales * failed.p))
        curvature = (failed.effect / length) ** 2 + max(0.0, failed.bend) / length**2
        growth = 2 if len(failed.y) else self._growth  # the share shortens such a step too
        self.value = max(curvature / 2, growth * (failed.restraint / length) ** 2, EPS**4)
        self.share, self._growth = self.share / self._growth if len(failed.y) else 1.0, 2 * self._growth
        self._fall = 1 / 3

    def close_less(self) -> None:
        """After the bounds have forbidden a step."""
        self.share /= 16
        self._is_blocked = True

    def drop(self, step: Step) -> bool:
        """Remove the damping, in case it hides a gain. False if there is none, or if the last step needed it."""
        share = self.share if self._is_blocked else 1.0
        if self._growth > 2 or (self.share == share and (not self.value or step.solver.is_undamped)):
            return False
        self.value, self.share = 0.0, share
        return True


class Watchdog:
    """Lets steps go uphill, and recalls the iteration unless a few more repay that (Chamberlain and others, 1982)."""

    def __init__(self, merit: Merit) -> None:
        self._merit, self._left, self._wait, self._next_wait = merit, 0, 0, 1
        self._first: Trial | None = None

    @property
    def is_watching(self) -> bool:
        return self._first is not None

    def best(self, here: Linearisation) -> Linearisation:
        return here if self._first is None else self._first.step.here

    def allows(self, trial: Trial) -> bool:
        return trial.step.plain is None and (self.is_watching or self._wait <= 0)

    def follows(self, trial: Trial) -> bool:
        """Note a step that was taken. False if it is time for the recall."""
        if self._first is None and not trial.quality > _ACCEPTED:
            self._first, self._left = trial, _UPHILL_STEPS
        self._left, self._wait, first = self._left - 1, self._wait - 1, self._first
        if first and self._merit.gain(first.step.here.point, trial.point) > _ACCEPTED * first.promise:
            self._first = None
        return self._first is None or self._left > 0

    def recall(self) -> Step | None:
        """The step that went uphill, if there is one. Each recall lengthens the wait for the next such step."""
        if (first := self._first) is None:
            return None
        self._first, self._wait, self._next_wait = None, self._next_wait, 4 * self._next_wait
        return first.step


def _needs_curvature(trial: Trial, merit: Merit) -> bool:
    """Whether the next step should be Newton's. In a curved valley, far from the minimum, it would be the worse one.

    So the promise must be a small share of the merit, and the residuals must have changed along a straight line.
    """
    step, point, here = trial.step, trial.point, trial.step.here
    if step.plain is not None:
        return trial.quality > _POOR
    share, length = ratio(trial.promise, merit.size(here.point)), math.hypot(step.effect, step.restraint)
    if not (point.is_finite and (share < _FLAT or len(step.y))):
        return False
    missed = np.add.reduce(point.costs - here.point.costs) + step.gain
    if step.bends is not None and here.bends is not None:
        missed += left_out(here.bends, step.change)
    if len(step.y):
        missed -= step.y.dot(point.gaps - step.gaps)
    if not 2 * abs(missed) > _CURVED * length**2:
        return False
    bend = norm(here.weighted(point.residuals - here.point.residuals) - step.change)
    return bool(bend <= _STRAIGHT * length or share < _SETTLED)
