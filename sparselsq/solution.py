"""What a solve returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Step:
    """One step of refinement. The first is the initial solve.

    Attributes:
        correction: Size of the step relative to x.
        constraint_residual: Van Loan's stopping quantity |d - B x| / (|B|_inf |x|), after the step.
        mu: Weight of the constraint rows, or None if there is none.
        mu_p: Van Loan's estimate of the largest generalized singular value of (A, B), on the scale of `mu`, from the
            ratio of this step to the one before. None where that ratio says nothing.
        accelerated: Whether the step was a Krylov solve, taken because plain steps had stalled.
    """

    correction: float
    constraint_residual: float
    mu: float | None = None
    mu_p: float | None = None
    accelerated: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The solution of a least-squares problem. With k right-hand sides, the arrays have k columns.

    Attributes:
        x: The unknowns.
        residual: b - A x, unweighted.
        multipliers: One for each row of B, such that A' W (b - A x) + B' multipliers = damp**2 x.
        error_estimate: Estimated relative 2-norm error of x; the largest over the right-hand sides.
        constraint_violation: The largest entry of |B x - d|.
        rank: Numerical rank of A and B stacked.
        dof: Degrees of freedom: the observations and independent constraints, less the rank. `damp` counts as one
            observation of each unknown.
        sum_of_squares: The minimum: residual' W residual + damp**2 |x|**2. With k right-hand sides, k numbers.
        dependent_rows: Rows of A that `cod` or `layered` found to depend on rows at least as heavy.
        method: The method that produced x.
        backend: The backend that factored the matrix.
        history: The steps of refinement, for the right-hand side with the largest error estimate.
    """

    x: np.ndarray
    residual: np.ndarray = field(repr=False)
    multipliers: np.ndarray = field(repr=False)
    error_estimate: float
    constraint_violation: float
    rank: int
    dof: int
    sum_of_squares: Any
    dependent_rows: np.ndarray = field(repr=False)
    method: str
    backend: str
    history: tuple[Step, ...] = field(repr=False)

    @property
    def variance_factor(self) -> Any:
        """sum_of_squares / dof, which turns cofactors into estimated variances. NaN if no observation is spare."""
        return self.sum_of_squares / (self.dof or np.nan)


def first_column(solution: Solution) -> Solution:
    """The solution for a right-hand side that was given as a vector."""
    columns = {name: getattr(solution, name)[:, 0] for name in ("x", "residual", "multipliers")}
    return replace(solution, sum_of_squares=float(solution.sum_of_squares[0]), **columns)
