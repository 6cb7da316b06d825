"""What the stages of one minimisation share: the source of steps, their judge, and their record."""

from ..problem.goal import Goal
from ..problem.options import Options
from ..solution import Iteration
from ..support.precision import norm, ratio
from .linearisation import Linearisation
from .merit import Merit
from .objective import Point
from .steps import Step, Stepper


class Unfinished(Exception):
    """The iteration has reached its cap, or else has `stalled`. `here` is the best point."""

    def __init__(self, here: Linearisation, stalled: bool) -> None:
        super().__init__()
        self.here, self.stalled = here, stalled

    def __reduce__(self) -> tuple:
        """Dask pickles an error with the one that caused it, and the caller's functions may not allow that."""
        return Exception, ()


class Stopped(Exception):
    """The callback has ended the iteration at the `point` to which this `step` has led."""

    def __init__(self, step: Step, point: Point) -> None:
        super().__init__()
        self.step = step
        self.point = point


class Run:
    def __init__(self, start: Linearisation, options: Options, cap: int, goal: Goal) -> None:
        self.goal = goal
        # Whether the descent may end while the merit still has something to gain. Finite differences choose their last
        # steps where it ends, and these would not suit the minimum if that turned out to be elsewhere.
        self.may_hurry = goal.is_loose and not any(one.differences for one in start.objective.functions)
        self.stepper, self.merit = Stepper(options, len(start.x)), Merit(start)
        self.history: list[Iteration] = []
        self._options, self._cap = options, cap

    def move(self, step: Step, point: Point, best: Linearisation) -> Linearisation | None:
        """The linearisation at the point to which the step has led, or None if its Jacobian is not finite."""
        if len(self.history) >= self._cap:
            raise Unfinished(best, stalled=False)
        if not (there := Linearisation(*step.here.objective.centred(point))).is_finite:
            return None
        self.record(step, point)
        if self.goal.is_stopped:
            raise Stopped(step, point)
        return there

    def is_short(self, step: Step, share: float = 1.0) -> bool:
        """Whether a loose goal would tolerate this share of the step as an error, in the scaled unknowns too."""
        if not self.goal.is_loose or (step.damping and step.is_held_back):
            return False
        x = step.here.objective.fun.extents(step.here.x)
        return all(
            share * norm(units * step.p) <= self.goal.tolerance * norm(units * x) for units in (1.0, step.scales)
        )

    def is_nearly_done(self, step: Step) -> bool:
        """Whether the step after this latest one will be short, if it shrinks as much again."""
        if not self.may_hurry or len(self.history) < 2:
            return False
        before, last = self.history[-2:]
        return self.is_short(step, min(1.0, ratio(last.correction, before.correction)))

    def record(self, step: Step, point: Point) -> None:
        self.history.append(
            Iteration(
                correction=ratio(norm(point.x - step.here.x), step.here.objective.fun.size(point.x)),
                constraint_residual=point.violation,
                accelerated=step.plain is not None,
                cost=point.cost,
                damping=step.damping,
            )
        )
        self._options.report(f"iteration {len(self.history)}: cost {point.cost:.10g}")
        self.goal.show(step.here.objective.fun.shown(point.x)[:, None])
