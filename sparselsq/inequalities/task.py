"""Least squares under limits for one right-hand side: what is asked, and what is found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..problem.assembly import Assembly
from ..problem.goal import Goal
from ..problem.limits import Limits
from ..problem.options import Options
from ..problem.problem import Problem
from ..solution import Optimality
from ..solver.assessment import Outcome
from ..solver.fit import Fit
from ..solver.parts import Group
from ..solver.routes.planner import Planner
from ..support.caching import cached_property
from ..support.precision import as_csr, residual
from .outcome import RowLayout
from .watching import of_part


@dataclass(frozen=True, eq=False)
class Column:
    """The solution for one right-hand side. `active` has the fields that tell of the inequalities."""

    fit: Fit
    active: dict[str, Any]
    optimality: Optimality

    @classmethod
    def in_box(cls, fit: Fit, z: np.ndarray, side: np.ndarray, stationarity: float) -> "Column":
        """For an x within its bounds, which are the only limits. Those with a multiplier z are met exactly."""
        active = RowLayout(exact=np.empty(0, int), equalities=0, inequalities=0, bounds=0).fields(z, side, len(z))
        del active["multipliers"]
        return cls(fit, active, Optimality(stationarity=float(stationarity), feasibility=0.0, complementarity=0.0))


@dataclass(frozen=True, eq=False)
class Task:
    """The task of `bounded.SOLVERS`. The rows of its groups are those of A, B and G in turn.

    `warm` has an earlier solution's x, multipliers and active sides.
    """

    problem: Problem
    b: np.ndarray
    d: np.ndarray
    limits: Limits
    options: Options
    goal: Goal
    warm: tuple[np.ndarray, np.ndarray, np.ndarray] | None

    @cached_property
    def has_only_bounds(self) -> bool:
        return not (len(self.d) or self.limits.G.shape[0]) and bool(self.problem.deviations().all())

    @property
    def must_iterate(self) -> bool:
        options = self.options
        return options.method == "iterative" or options.preconditioner is not None or self.problem.operator is not None

    @cached_property
    def assembly(self) -> Assembly:
        """Its exact rows end with those of G."""
        problem, G = self.problem, self.limits.G
        return Assembly(replace(problem, B=sparse.vstack([problem.B, G], format="csr")) if G.shape[0] else problem)

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.assembly.system, self.options)

    def rows_of(self, group: Group) -> list[np.ndarray]:
        return np.split(group.rows, np.cumsum([len(self.b), len(self.d)]))

    def part(self, group: Group, shown: np.ndarray) -> "Task":
        """The task of a group, whose iterates are written into the vector `shown`."""
        problem, limits, columns = self.problem, self.limits, group.columns
        of_A, of_B, of_G = self.rows_of(group)
        problem = replace(
            problem,
            A=as_csr(problem.A[of_A][:, columns]),
            B=as_csr(problem.B[of_B][:, columns]),
            sigma=None if problem.sigma is None else problem.sigma[of_A],
            weights=None if problem.weights is None else problem.weights[of_A],
        )
        of_limits = np.append(of_G, columns)
        limits = Limits(as_csr(limits.G[of_G][:, columns]), limits.lower[of_limits], limits.upper[of_limits])
        warm = None
        if self.warm is not None:
            x, z, side = self.warm
            of_multipliers = np.append(of_B, of_limits)
            warm = x[columns], z[of_multipliers], side[of_multipliers]
        return Task(problem, self.b[of_A], self.d[of_B], limits, self.options, of_part(self.goal, columns, shown), warm)

    def violation(self, x: np.ndarray) -> float:
        """The most by which x misses a row of B or of G."""
        limits, p = self.limits, self.limits.G.shape[0]
        values = limits.G @ x
        gaps = abs(residual(self.problem.B, widen(x), widen(self.d))[0])
        return float(np.concatenate([gaps, limits.lower[:p] - values, values - limits.upper[:p]]).max(initial=0.0))

    def fit_at(self, x: np.ndarray, exponents: np.ndarray, outcome: Outcome, free: int) -> Fit:
        """The Fit at a double-double column x, with no force on the exact rows. So many unknowns are `free`."""
        problem, assembly, p = self.problem, self.assembly, self.limits.G.shape[0]
        r = residual(problem.A, x, widen(self.b[:, None]))
        if problem.operator is not None:
            r[0] -= problem.operator.forward(x[0])
        whitened = assembly.system.whitened(assembly.soft_residual(r, x, exponents))
        rounded = np.clip(x[0], self.limits.lower[p:, None], self.limits.upper[p:, None])
        return Fit(
            x=rounded,
            residual=r[0],
            weighted_residual=assembly.weighted_residual(
                r[0], whitened, np.zeros((assembly.system.exact, 1)), exponents
            ),
            multipliers=np.zeros((len(self.d), 1)),
            constraint_violation=self.violation(rounded[:, 0]),
            rank=len(rounded),
            dof=assembly.observations - free,
            sum_of_squares=assembly.sum_of_squares(r[0], rounded),
            **outcome.record(),
        )
