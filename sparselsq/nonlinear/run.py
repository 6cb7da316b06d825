"""What the stages of one minimisation share: the source of steps, their judge, their record, and the best point."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.goal import Goal
from ..problem.options import Options
from ..solution import Iteration
from ..support.precision import EPS, norm, ratio
from .algebra.matrices import transposed_product
from .linearisation import Linearisation
from .merit import Merit
from .objective import Objective, Point
from .scaling import softening
from .steps import Step, Stepper

# A loose goal leaves at most this share of a standard error, whatever its tolerance. That adds 1% to a variance.
_OF_A_DEVIATION = 0.1
# A start meets the constraints if it misses them by less than so many times their rounding, as a computed one does.
_FEASIBLE = 1e3
# A Newton step that differs in length from Gauss-Newton's by this factor shows a Hessian that may be singular.
STRETCHED = 10

# A damped step is refused if a column loses all but this share of its size: it has most likely landed on a plateau. The
# column may also belong to a term that is to vanish, so that happens only a few times.
_COLLAPSED = 1e-5
_MOST_REFUSALS = 2


class Unfinished(Exception):
    """The iteration has reached its cap on the steps, or else has `stalled`, at this point."""

    def __init__(self, here: Linearisation, stalled: bool) -> None:
        super().__init__()
        self.here, self.stalled = here, stalled

    def __reduce__(self) -> tuple:
        """Dask pickles an error with the one that caused it, and the caller's functions may not allow that."""
        return Exception, ()


class Exhausted(Exception):
    """One more call of the function would exceed the cap on them, which is the argument."""


class Stopped(Exception):
    """The callback has ended the iteration at the `point` to which this `step` has led."""

    def __init__(self, step: Step, point: Point) -> None:
        super().__init__()
        self.step = step
        self.point = point


def capped(fun: Any, cap: Any, spent: int = 0) -> Any:
    """The same function, which raises Exhausted in place of any call beyond the caller's `max_evaluations`."""
    if cap is not None and (not isinstance(cap, Integral) or isinstance(cap, bool) or cap < 1):
        message = f"max_evaluations must be a whole number of 1 or more, or None, not {cap!r}"
        raise InputError(message, "max_evaluations")
    if cap is None or not callable(fun):
        return fun
    left = int(cap) - spent

    def counted(*arrays: Any) -> Any:
        nonlocal left
        if not left:
            raise Exhausted(cap)
        left -= 1
        return fun(*arrays)

    return counted


class Run:
    """One minimisation.

    Attributes:
        best: The best point so far, with the objective that has evaluated it. That has the caller's weights and loss.
        first_softening: The factors that make the weights mild at the start, or None if they are so.
        latest: The last step that was taken.
        was_refused: Whether the last step that the descent tried has failed, or nearly so.
        was_stretched: Whether a Newton step has been far longer than Gauss-Newton's, as near a flat minimum.
        may_hurry: Whether the descent may end while the merit still has something to gain.
        is_cautious: Whether no step may lead to a point that is worse than the start.
    """

    def __init__(self, start: Linearisation, options: Options, cap: int, goal: Goal) -> None:
        self.start, self.goal = start, goal
        self.first_softening = softening(start)
        self.stepper, self.merit = Stepper(options, len(start.x)), Merit(start, self.first_softening)
        self.history: list[Iteration] = []
        self._refusals = 0
        self.best: tuple[Objective, Point] = start.objective, start.point
        self._origin = start.x  # in the latest chart
        self.latest: Step | None = None
        self.was_refused = self.was_stretched = self.is_cautious = False
        self.may_hurry = goal.is_loose
        gaps = abs(start.point.gaps)
        is_feasible = not len(gaps) or (gaps <= _FEASIBLE * self.merit.noise(start)[1]).all()
        self._ceiling = start.point.cost if is_feasible else np.inf
        self._options, self._cap = options, cap

    def move(self, step: Step, point: Point, shuns_plateaus: bool = False) -> Linearisation | None:
        """The linearisation at the point to which the step has led, or None if that point cannot be used."""
        if len(self.history) >= self._cap:
            raise Unfinished(step.here, stalled=False)
        if self.is_cautious and self.is_worse_than_start(step, point):
            return None
        self._consider(step.here.objective, point)
        there = Linearisation(*step.here.objective.centred(point))
        if not (there.is_finite or (there := _from_inside(step, there, self._origin)).is_finite):
            return None
        if shuns_plateaus and self._refusals < _MOST_REFUSALS and _has_collapsed(step, there):
            self._refusals += 1
            return None
        if there.point is not point:
            self._origin = self._origin + (there.x - point.x)
        self.record(step, point)
        if self.goal.is_stopped:
            raise Stopped(step, point)
        return there

    def record(self, step: Step, point: Point) -> None:
        self.latest, fun = step, step.here.objective.fun
        if step.plain is not None:
            self.was_stretched |= norm(step.scales * step.p) > STRETCHED * norm(step.scales * step.plain.p)
        self.history.append(
            Iteration(
                correction=ratio(norm(point.x - step.here.x), fun.size(point.x)),
                constraint_residual=point.violation,
                accelerated=step.plain is not None,
                cost=point.cost,
                damping=step.damping,
            )
        )
        self._options.report(f"iteration {len(self.history)}: cost {point.cost:.10g}")
        if self.goal.is_watched:
            self.goal.show(fun.shown(point.x)[:, None])

    def travel(self, step: Step) -> np.ndarray:
        """The way from the start to where this step begins."""
        return step.here.x - self._origin

    def step_of_no_length(self, near: Linearisation, x: np.ndarray) -> Step | None:
        """For a result at x that no step has led to. It brings the solver and the multipliers of a point `near` it."""
        self.stepper.curved = False
        step = self.stepper.step(near, 0.0, 1.0, 0.0)
        if step is not None and not step.knows_rank:
            step = self.stepper.step(near, 0.0, 1.0, 0.0, refined=True)
        return step and replace(step, p=x - near.x)

    def is_worse_than_start(self, step: Step, point: Point) -> bool:
        """Whether the start was feasible, and its cost lower by more than rounding."""
        if not (excess := self.as_given(step.here.objective, point)[1].cost - self._ceiling) > 0:
            return False
        return bool(excess > self.merit.resolution(step.here) + abs(step.y) @ abs(self.start.point.gaps))

    def as_given(self, objective: Objective, point: Point) -> tuple[Objective, Point]:
        """The same point under the caller's weights and loss, if the objective is a milder one."""
        given = self.start.objective
        if objective.sigma is given.sigma and objective.loss is given.loss:
            return objective, point
        objective = replace(objective, sigma=given.sigma, loss=given.loss)
        return objective, objective.point(point.x, point.values)

    def tolerates(self, here: Linearisation, errors: np.ndarray) -> bool:
        """Whether these errors are within the tolerance, which is relative to x."""
        return norm(errors) <= self.goal.tolerance * here.objective.fun.size(here.x)

    def is_short(self, step: Step, share: float = 1.0) -> bool:
        """Whether a loose goal would tolerate this share of the step as an error.

        An offset can make x as large as it likes, so the step must also have little effect. Beside the residuals that
        it leaves, it may change the cost by the tolerance. If it leaves none, those at the start are the measure.
        """
        if not self.goal.is_loose or (step.damping and step.is_held_back):
            return False
        here, tolerance = step.here, self.goal.tolerance
        if not share * norm(step.p) <= tolerance * norm(here.objective.fun.extents(here.x)):
            return False
        effect, left = step.effect, norm(here.r + step.change)
        if len(step.y):  # a step that closes gaps may have no effect on the residuals
            effect = max(effect, math.sqrt(tolerance) * norm(step.scaling.units * step.p))
        if left <= _OF_A_DEVIATION * effect:
            return share * effect <= tolerance * self.start.residual_norm
        return share * effect <= left * min(math.sqrt(tolerance), _OF_A_DEVIATION / math.sqrt(len(here.r)))

    def is_nearly_done(self, step: Step) -> bool:
        """Whether the step after this latest one will be short, if it shrinks as much again."""
        if not self.may_hurry or len(self.history) < 2:
            return False
        before, last = self.history[-2:]
        return self.is_short(step, min(1.0, ratio(last.correction, before.correction)))

    def _consider(self, objective: Objective, point: Point) -> None:
        objective, point = self.as_given(objective, point)
        best = self.best[1]
        is_better = self.merit.gain(best, point) >= 0 if len(point.gaps) else point.cost <= best.cost
        if is_better and point.cost <= self._ceiling:
            self.best = objective, point


def _has_collapsed(step: Step, there: Linearisation) -> bool:
    is_lost = there.column_norms < _COLLAPSED * step.here.column_norms
    return bool(step.damping and np.count_nonzero(is_lost) and not step.side.any())


def _from_inside(step: Step, there: Linearisation, origin: np.ndarray) -> Linearisation:
    """A slope may be infinite on a bound, as that of a root is. If it presses on the bound, one just inside will do."""
    objective, x = there.objective, there.x
    steep = (step.side != 0) & ~np.isfinite(there.column_norms)
    if not steep.any():
        return there
    inside = np.nextafter(x + EPS**2 * (origin - x + step.here.x - x), np.where(step.side < 0, np.inf, -np.inf))
    near = Linearisation(objective, there.point, objective.jacobians_near(np.where(steep, inside, x)))
    near.steep = np.flatnonzero(steep).tolist()
    presses = step.side * transposed_product(near.A, near.r) <= 0
    return near if presses[steep].all() else there
