"""A Problem, factored: the translation between the caller's arrays and the solver's System."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..certificates import verdicts
from ..certificates.checks import Certificate
from ..errors import MethodError
from ..problem import complex_to_real, real_unknowns, validation
from ..problem.assembly import Assembly
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.row_names import ConstraintNames
from ..support.messages import listing, warn
from ..support.parallel import cores
from .assessment import warn_of_doubt
from .columns import Columns
from .evidence import conflicts, curvature, null_vectors
from .fit import Fit
from .methods.saddle_point import NotDefinite
from .quadratic.indefinite import IndefiniteSolver, Redundant
from .rank.deflation import UNCLEAR_RANK_ADVICE
from .rank.redundancy import Conflict
from .routes.router import Router


class Model:
    """A factored Problem, which takes right-hand sides and returns Fits in the caller's variables.

    `real` is the equivalent real problem. `width` is the count of real numbers per entry: 2 if complex, otherwise 1.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        route: Callable[[Assembly, Options], Router] | None = None,
        count: int = 1,
        earlier: Assembly | None = None,
    ) -> None:
        """`route` and an `earlier` assembly carry over work. `count` right-hand sides are sure to come."""
        self.problem = problem
        self.options = options
        self.width = 2 if problem.is_complex else 1
        self.real = complex_to_real.real_problem(problem) if problem.is_complex else problem
        if not isinstance(options.ordering, str):
            order = validation.permutation(options.ordering, "ordering", problem.A.shape[1])
            options = replace(options, ordering=(self.width * order[:, None] + np.arange(self.width)).ravel())
        self.assembly = Assembly(self.real, self.width, earlier=earlier)
        self._names = ConstraintNames(self.assembly.exact_rows, self.width)
        self._signed = None
        self._is_rank_in_doubt = False
        system = self.assembly.system
        with cores():
            if problem.signs is not None:
                self._signed = IndefiniteSolver(system, options)
            else:
                self.router = Router(system, options, count) if route is None else route(self.assembly, options)
        if problem.is_complex and not options.minimum_norm and self.nullity != 0:
            raise MethodError("a complex, rank-deficient problem has only its minimum-norm solution; drop minimum_norm")

    @property
    def nullity(self) -> int | None:
        """None if there is a null space, which has not been counted."""
        nullity = 0 if self._signed else self.router.known_nullity
        return None if nullity is None else self._unknowns - (self.assembly.system.n - nullity) // self.width

    def count_rank(self) -> int | None:
        """None for a rank-deficient operator. Counting may take a factorization."""
        if self.nullity is None and self.problem.operator is None:
            self.router.count_nullity()
        return None if self.nullity is None else self._unknowns - self.nullity

    def count_dof(self) -> int | None:
        """Observations, damping terms and independent constraints, less the rank."""
        exact = self.assembly.system.exact if self._signed else len(self.router.route.kept)
        rank = self.count_rank()
        return None if rank is None else (self.assembly.observations + exact) // self.width - rank

    @property
    def _unknowns(self) -> int:
        return self.problem.A.shape[1]

    def renewed(self, problem: Problem, options: Options) -> "Model":
        """The model of a problem with new values, which starts from the analysis of this one."""
        if problem.is_complex != self.problem.is_complex:
            return Model(problem, options)
        return Model(
            problem,
            options,
            lambda assembly, options: self.router.renewed(assembly.system, options),
            earlier=self.assembly,
        )

    def undetermined(self) -> np.ndarray:
        columns = self.router.route.inner.undetermined()
        return columns if self.width == 1 else np.unique(columns // self.width)

    def null_vector(self) -> Certificate | None:
        """The evidence that x is not unique. If the caller's data do not confirm it, no digit of x is promised."""
        with cores():
            found = null_vectors.of_problem(self.real, self.assembly, self.router.route.inner, self.options.rank_tol)
        self._is_rank_in_doubt = found is None
        return found.unpaired() if found is not None and self.width == 2 else found

    def solve(self, b: np.ndarray, d: np.ndarray, goal: Goal = EVERY_DIGIT, polish: bool = True) -> Fit:
        """The solution for the columns of b and d. Unless it is to `polish`, only x is sure to have every digit."""
        split = self.width == 1 and (np.iscomplexobj(b) or np.iscomplexobj(d))

        def real(values: np.ndarray) -> np.ndarray:
            if split:  # real matrices act on the two parts separately
                return np.stack([values.real, values.imag], axis=2).reshape(len(values), 2 * values.shape[1])
            if self.width == 2:
                return real_unknowns.split(values)
            return values.real

        def restored(values: np.ndarray) -> np.ndarray:
            if split:
                return complex_to_real.unpaired(values.T).T
            return complex_to_real.unpaired(values) if self.width == 2 else values

        b, d = real(b), real(d)
        columns = Columns(self.real, self.assembly, self.options, b, d, goal.within(real, restored), polish)
        had_full_rank = self.nullity == 0
        try:
            with cores():
                if self._signed:
                    columns.solve_indefinite(self._signed)
                else:
                    columns.solve(self.router)
        except Conflict as conflict:
            raise conflicts.of_problem(conflict, self.real, self.assembly, b, d, self._names, self.options) from None
        except Redundant as redundant:
            raise conflicts.dependence(redundant.rows, self.real, self._names, self.options) from None
        except NotDefinite:
            raise curvature.no_minimum(self.real, self.assembly, self.width, self.options) from None
        if had_full_rank and self.nullity != 0:  # a later route has judged the rank otherwise
            warn_of_rank(self)

        x_errors = columns.x_errors if self.width == 1 and not split else _paired(columns.x_errors, split)
        worst = columns.worst
        worst = replace(worst, assessment=worst.assessment.itemised(x_errors, columns.force_errors.max()))
        if self._is_rank_in_doubt and self.nullity != 0:
            worst = worst.plus("unclear rank", np.inf, UNCLEAR_RANK_ADVICE)
        count_later = self.nullity is None and self.problem.operator is None
        return Fit(
            x=restored(columns.x),
            residual=restored(columns.residual),
            weighted_residual=restored(columns.weighted_residual),
            multipliers=restored(columns.multipliers),
            constraint_violation=float(abs(restored(columns.gaps)).max(initial=0.0)),
            rank=self.count_rank if count_later else self.count_rank(),
            dof=self.count_dof if count_later else self.count_dof(),
            sum_of_squares=columns.squares.reshape(-1, 2 if split else 1).sum(axis=1),
            dependent_rows=self._rows_of_A(worst.dependent),
            **worst.record(),
        )

    def _rows_of_A(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self.assembly.soft_rows[rows[rows < len(self.assembly.soft_rows)]] // self.width)


def _paired(errors: np.ndarray, in_columns: bool) -> np.ndarray:
    """The errors of complex numbers, from those of their parts, which are next to each other in the rows or columns."""
    return np.hypot(errors[:, ::2], errors[:, 1::2]) if in_columns else np.hypot(errors[::2], errors[1::2])


def warn_of_rank(model: Model, which: str = "") -> int:
    """Say that x is not unique, or that the rank is in doubt. Returns the number of undetermined columns."""
    n = model.problem.A.shape[1]
    columns = model.undetermined()
    which = which or ("the minimum-norm one" if model.options.minimum_norm else "the basic one")
    rank = "too low" if model.nullity is None else f"{n - model.nullity:,}"
    if (certificate := model.null_vector()) is None:
        warn_of_doubt(
            f"columns {listing(columns)} are too nearly dependent to be told apart, so the rank was taken as {rank} "
            f"for {n:,} unknowns. The data may yet determine them. {UNCLEAR_RANK_ADVICE}"
        )
    else:
        message = (
            f"the rank is {rank} for {n:,} unknowns: the data do not determine columns {listing(columns)}. "
            f"The solution is {which}; add observations or constraints to make it unique"
        )
        warn(verdicts.not_unique(certificate, message, columns))
    return len(columns)
