"""One run of the nonlinear iteration, from checked functions to a result or an error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..nonlinear import failure, probe
from ..nonlinear.differences import Bounds
from ..nonlinear.functions import Function, Linear
from ..nonlinear.iteration import minimum
from ..nonlinear.objective import Objective
from ..nonlinear.run import Run, Unfinished
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..solution import NonlinearSolution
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

    def solve(self, reports_bounds: bool) -> NonlinearSolution:
        objective = Objective.of(self.functions, self.weighting, self.loss, self.f_scale, self.box)
        start = failure.started(objective, self.x0)
        of_steps = replace(self.options, max_iterations=Options.max_iterations)  # the refinement within a step
        run = Run(start, of_steps, self.options.max_iterations, self.goal)
        try:
            found = minimum(run, start)
        except Unfinished as stop:
            if (mismatch := probe.mismatch(stop.here)) is not None:
                raise failure.wrong(stop.here, mismatch) from None
            raise failure.unfinished(stop.here, stop.stalled, len(run.history)) from None
        here = found.step.here
        if not self.goal.is_stopped and (mismatch := probe.mismatch(here)) is not None:
            if mismatch.share > _TOLERATED:
                raise failure.wrong(here, mismatch)
            warn_of_doubt(f"{mismatch}. So x is not quite the minimum, and its covariances are off. Correct it")
        return solution(run, found, self.weighting, self.x0, reports_bounds)
