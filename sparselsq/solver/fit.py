"""A least-squares problem with its right-hand sides, and its solution, both in the caller's variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..solution import Solution
from .assessment import Outcome, Result

Count = int | Callable[[], int | None] | None  # a function is called when the caller first reads the count


@dataclass(frozen=True, eq=False)
class Request:
    """What `solve` was asked. b and d have a column for each right-hand side."""

    problem: Problem
    options: Options
    b: np.ndarray
    d: np.ndarray
    goal: Goal = EVERY_DIGIT


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Outcome):
    """The fields of a Solution, with a last axis for the right-hand sides. The assessment is that of the worst."""

    x: np.ndarray
    residual: np.ndarray
    weighted_residual: np.ndarray
    multipliers: np.ndarray
    sum_of_squares: np.ndarray
    constraint_violation: float
    rank: Count
    dof: Count
    dependent_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    def solution(self, single: bool, kind: type[Result] = Solution, **more: Any) -> Result:  # type: ignore[assignment]
        """The caller's result. It has no axis for the right-hand sides if they were given as a `single` vector."""
        columns = 0 if single else slice(None)
        return self.result(
            kind,
            x=self.x[:, columns],
            residual=self.residual[:, columns],
            weighted_residual=self.weighted_residual[:, columns],
            multipliers=self.multipliers[:, columns],
            sum_of_squares=float(self.sum_of_squares[0]) if single else self.sum_of_squares,
            constraint_violation=self.constraint_violation,
            rank=self.rank,
            dof=self.dof,
            dependent_rows=self.dependent_rows,
            **more,
        )


def side_by_side(fits: Sequence[Fit]) -> Fit:
    """The columns of all, with the assessment of the worst."""
    worst = max(fits, key=lambda fit: fit.assessment.total)
    x_errors = np.hstack([fit.assessment.each for fit in fits if fit.assessment.each is not None])
    return replace(
        worst,
        assessment=worst.assessment.itemised(x_errors, max(fit.assessment.forces for fit in fits)),
        x=np.hstack([fit.x for fit in fits]),
        residual=np.hstack([fit.residual for fit in fits]),
        weighted_residual=np.hstack([fit.weighted_residual for fit in fits]),
        multipliers=np.hstack([fit.multipliers for fit in fits]),
        sum_of_squares=np.hstack([fit.sum_of_squares for fit in fits]),
        constraint_violation=max(fit.constraint_violation for fit in fits),
    )
