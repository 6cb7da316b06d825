"""A Problem, factored: the translation between the caller's arrays and the Solver's System."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.plan import Plan
from ..errors import MethodError
from ..inputs import validation
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..quadratic.indefinite import IndefiniteSolver
from ..rank.deflation import EarlierWork
from ..rank.redundancy import Conflict
from ..rank.solver import Solver
from ..rank.underdetermined import UnderdeterminedSolver
from ..solution import Solution
from ..support.parallel import cores
from ..support.precision import EPS
from . import complex_to_real
from .assembly import Assembly
from .columns import Columns
from .row_names import ConstraintNames


class Model:
    """A factored Problem, which takes right-hand sides and returns Solutions in the caller's variables.

    `real` is the equivalent real problem. `width` is the count of real numbers per entry: 2 if complex, otherwise 1.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Callable[[Assembly], EarlierWork | None] | None = None,
        transposed_plan: Plan | None = None,
    ) -> None:
        """`start` may offer the work done for an earlier problem, and `transposed_plan` that for a wide one."""
        self.problem, self.options = problem, options
        self.width = 2 if problem.is_complex else 1
        self.real = complex_to_real.real_problem(problem) if problem.is_complex else problem
        if not isinstance(options.ordering, str):
            order = validation.permutation(options.ordering, "ordering", problem.A.shape[1])
            options = replace(options, ordering=(self.width * order[:, None] + np.arange(self.width)).ravel())
        self.assembly = Assembly(self.real, self.width)
        self._names = ConstraintNames(self.assembly.exact_rows, self.width)
        with cores():
            self._solver_options, self._start = options, None if start is None else start(self.assembly)
        system = self.assembly.system
        signed = None if problem.signs is None else IndefiniteSolver(system, options, self._names.describe, self.width)
        wide = None if self._start or signed else UnderdeterminedSolver.of(system, options, transposed_plan)
        self._direct: Solver | UnderdeterminedSolver | IndefiniteSolver = signed or wide or self.solver
        self.is_underdetermined = wide is not None
        self.rank = self._direct.rank // self.width
        if problem.is_complex and not options.minimum_norm and self.rank < problem.A.shape[1]:
            raise MethodError("a complex, rank-deficient problem has only its minimum-norm solution; drop minimum_norm")

    @cached_property
    def solver(self) -> Solver:
        start, self._start = self._start, None
        return Solver(self.assembly.system, self._solver_options, start)

    @cached_property
    def dof(self) -> int:
        """Observations, damping terms and independent constraints, less the rank."""
        exact = len(self.solver.kept) if isinstance(self._direct, Solver) else self.assembly.system.exact
        return (self.assembly.observations + exact) // self.width - self.rank

    @property
    def method(self) -> str:
        """The method that holds the present factorization."""
        direct = self._direct
        return (direct.dual if isinstance(direct, UnderdeterminedSolver) else self.solver.deflated).basic.route.method

    @property
    def fill(self) -> int:
        """The entries of the sparse triangular factor."""
        direct = self._direct
        return (direct.plan if isinstance(direct, UnderdeterminedSolver) else self.solver.plan).analysis.entries

    def renewed(self, problem: Problem, options: Options) -> "Model":
        """The model of a problem with new values, which starts from the Plan of this one."""
        if problem.is_complex != self.problem.is_complex:
            return Model(problem, options)
        if isinstance(self._direct, UnderdeterminedSolver):
            return Model(problem, options, transposed_plan=self._direct.plan)
        plan = self.solver.plan
        return Model(problem, options, lambda assembly: EarlierWork(plan=plan.renewed(assembly.system)))

    def undetermined(self) -> np.ndarray:
        columns = self._direct.undetermined
        return columns if self.width == 1 else np.unique(columns // self.width)

    def solve(self, b: np.ndarray, d: np.ndarray) -> tuple[Solution, str]:
        """The solution for the columns of b and d, and what to say if it is inaccurate."""
        split = self.width == 1 and (np.iscomplexobj(b) or np.iscomplexobj(d))
        if split:  # real matrices act on the two parts separately
            b, d = (np.stack([side.real, side.imag], axis=2).reshape(len(side), 2 * side.shape[1]) for side in (b, d))
        if self.width == 2:
            b, d = (np.stack([side.real, side.imag], axis=1).reshape(2 * len(side), side.shape[1]) for side in (b, d))
        columns, direct = Columns(self.real, self.assembly, b, d), self._direct
        try:
            with cores():
                if b.shape[1] > 1 and isinstance(direct, Solver) and direct.deflated.basic.takes_blocks:
                    columns.solve_in_blocks(direct)
                else:
                    columns.solve_each(direct.solve)
        except Conflict as conflict:
            raise self._names.conflict(conflict.rows) from None

        def restored(values: np.ndarray) -> np.ndarray:
            if split:
                return complex_to_real.unpaired(values.T).T
            return complex_to_real.unpaired(values) if self.width == 2 else values

        worst = columns.worst
        solution = Solution(
            x=restored(columns.x),
            residual=restored(columns.residual),
            multipliers=restored(columns.multipliers),
            error_estimate=float(worst.error + EPS / 2),  # x itself is rounded to doubles
            constraint_violation=float(abs(restored(columns.gaps)).max(initial=0.0)),
            rank=self.rank,
            dof=self.dof,
            sum_of_squares=columns.squares.reshape(-1, 1 + split).sum(axis=1),
            dependent_rows=self._rows_of_A(worst.dependent),
            method=worst.method,
            backend=worst.backend,
            history=worst.history,
        )
        return solution, worst.advice

    def _rows_of_A(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self.assembly.soft_rows[rows[rows < len(self.assembly.soft_rows)]] // self.width)
