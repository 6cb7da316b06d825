"""One run of the nonlinear iteration, from checked functions to a result or an error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..nonlinear import failure, probe
from ..nonlinear.differences import Bounds
from ..nonlinear.ending.found import Found, Source
from ..nonlinear.ending.uncertainty import of_a_rough_jacobian
from ..nonlinear.functions import Function, Linear
from ..nonlinear.iteration import minimum
from ..nonlinear.objective import Objective, Point
from ..nonlinear.run import Exhausted, Run, Unfinished
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..solution import Iteration, NonlinearSolution
from ..solver.assessment import warn_of_doubt
from .nonlinear_solution import solution

# A Jacobian whose rows are off by a smaller share may be a deliberate approximation, and gets a warning in place of an
# error. This is a convention: such a Jacobian still has one right digit.
_TOLERATED = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """Minimise the first of the `functions` in the `box`, and hold the others at zero. All were evaluated at x0.

    The `weighting` has the sigmas of the first. `options.max_iterations` is the cap on the nonlinear steps.
    """

    functions: list[Function | Linear]
    x0: np.ndarray
    box: Bounds
    weighting: Problem
    loss: Any
    f_scale: Any
    goal: Goal
    options: Options

    def solve(self, reports_bounds: bool, history: list[Iteration] | None = None) -> NonlinearSolution:
        """The steps are appended to the `history`, even if the fit is given up."""
        objective, run = self._objective(), None
        try:
            run = Run(failure.started(objective, self.x0), self.options, self.options.max_iterations, self.goal)
            found = _checked_minimum(run)
        except Exhausted as stop:
            best = run.best if run else (objective, self.start())
            raise failure.out_of_evaluations(best, stop) from None
        finally:
            if run and history is not None:
                history += run.history
        return solution(run, found, self.weighting, self.x0, reports_bounds)

    def start(self) -> Point:
        return self._objective().point(self.x0, [one.start for one in self.functions])

    def _objective(self) -> Objective:
        return Objective.of(self.functions, self.weighting, self.loss, self.f_scale, self.box)


def _checked_minimum(run: Run) -> Found:
    """The minimum, with the caller's Jacobians checked there. Raises the error that says why there is none."""
    try:
        found = minimum(run, run.start)
    except Unfinished as stop:
        if (mismatch := probe.mismatch(stop.here)) is not None:
            raise failure.wrong(run.best, mismatch) from None
        if stop.stalled:
            raise failure.stalled(run.best, stop.here, len(run.history)) from None
        raise failure.out_of_steps(run.best, len(run.history)) from None
    if run.goal.is_stopped:
        return found
    # On a kink, differences would straddle it, and the Jacobians of its sides have been tested already.
    mismatch = None if Source.KINK in found.terms else probe.mismatch(found.step.here)
    if mismatch is not None and mismatch.share > _TOLERATED:
        raise failure.wrong(run.best, mismatch)
    if 2 * len(found.escaped) > len(found.point.x):  # too little is left to be of use
        raise failure.no_minimum(run.best, found.escaped)
    if mismatch is not None or (found.step.here.is_unchecked and Source.KINK not in found.terms):
        found = found.plus(Source.JACOBIAN, of_a_rough_jacobian(found.step))
    if mismatch is not None:
        warn_of_doubt(f"{mismatch}. So x is not quite the minimum, and its covariances are off. Correct it")
    return found
