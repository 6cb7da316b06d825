"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import MemoryLimitError, SparseLsqError


class _Deferred:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # so that the field has no default
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value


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


@dataclass(frozen=True, kw_only=True)
class Iteration(Step):
    """One step of `solve_nonlinear`. Its `constraint_residual` is the largest gap of a constraint after the step.

    Attributes:
        cost: The objective after the step.
        damping: Marquardt's parameter, relative to the diagonal of the normal matrix.
        accelerated: Whether the step was Newton's, which allows for the curvature of the functions and the loss.
    """

    cost: float
    damping: float


@dataclass(frozen=True)
class Attempt:
    """One method that was tried. The last attempt of a solution produced its x.

    Attributes:
        seconds: The time of its factorization and of its solve. A Factor counts the first again in each solution.
        reason: Why it was given up. It is None for the last attempt.
    """

    method: str
    backend: str
    seconds: float
    reason: str | None


@dataclass(frozen=True)
class Optimality:
    """The optimality conditions as measured on a result, after equilibration. Each is near 1e-16 at best.

    Attributes:
        stationarity: The largest imbalance of the gradient and the multipliers' forces, over the largest term in it.
        feasibility: The largest violation of a constraint, over the size of x or of the row's terms.
        complementarity: The largest product of a multiplier and its row's slack, on the same two scales.
    """

    stationarity: float
    feasibility: float
    complementarity: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Minimum:
    """What all solutions have.

    The objective's gradient is B' multipliers + G' inequality_multipliers + bound_multipliers.

    Attributes:
        x: The unknowns.
        multipliers: One for each row of B. Redundant rows share theirs.
        error_estimate: Estimated relative 2-norm error of x; the largest over the right-hand sides.
        x_errors: The estimated absolute error of each unknown, in the shape of x. It is None in a pickle of 0.2.0 or
            earlier.
        constraint_violation: The largest amount by which x misses a constraint.
        method: The method that produced x. Under inequalities it is the search that found the active set, unless x
            comes from multiprecision.
        backend: The backend that factored the matrix.
        history: The steps of refinement, for the right-hand side with the largest error estimate.
        active_inequalities: For each row of G: -1 at its lower limit, 1 at its upper limit, and otherwise 0.
        active_bounds: The same for each unknown. These arrays are empty for a problem without limits.
        inequality_multipliers: One for each row of G: positive at a lower limit, negative at an upper one.
        bound_multipliers: The same for each unknown.
        optimality: The measured optimality conditions, for quadratic programs and problems with limits.
        attempts: What was tried, in order, for the right-hand side with the largest error estimate.
    """

    x: np.ndarray
    multipliers: np.ndarray
    error_estimate: float
    constraint_violation: float
    method: str
    backend: str
    history: tuple[Step, ...]
    x_errors: np.ndarray = None  # type: ignore[assignment]
    active_inequalities: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    active_bounds: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    inequality_multipliers: np.ndarray = field(default_factory=lambda: np.empty(0))
    bound_multipliers: np.ndarray = field(default_factory=lambda: np.empty(0))
    optimality: Optimality | None = None
    attempts: tuple[Attempt, ...] = ()
    _error_terms: tuple[tuple[str, float], ...] = ()
    _stages: tuple[tuple[str, float], ...] = ()
    _choices: tuple[str, ...] = ()

    def summary(self) -> str:
        """A text on the problem, what was tried and why, the terms of the error estimate, and where the time went."""
        sections = {"problem": [", ".join([self._size(), *self._facts()])], **account(self)}
        width = max(map(len, sections))
        return "\n".join(
            f"{'' if k else name:<{width}}  {line}" for name, lines in sections.items() for k, line in enumerate(lines)
        )

    def __repr__(self) -> str:
        facts = ", ".join([self._size(), *self._facts()])
        return f"<{type(self).__name__} by {self.method}: {facts}, error estimate {self.error_estimate:.0e}>"

    def _size(self) -> str:
        text = f"{len(self.x):,} unknowns"
        if self.x.ndim == 2:
            text += f" x {self.x.shape[1]:,} right-hand sides"
        if active := np.count_nonzero(self.active_inequalities) + np.count_nonzero(self.active_bounds):
            text += f", {active:,} active limits"
        return text

    def _facts(self) -> list[str]:
        """What this kind of solution adds to the repr."""
        return []


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class QuadraticSolution(Minimum):
    """The solution of a quadratic program, whose `objective` is x'P x / 2 + q'x."""

    objective: float

    def _facts(self) -> list[str]:
        return [f"objective {self.objective:.6g}"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Minimum):
    """The solution of a least-squares problem. With k right-hand sides, the arrays have k columns.

    The objective is half of `sum_of_squares`, so that A'W (b - A x) + B' multipliers = damp**2 x under equalities.

    Attributes:
        residual: b - A x, unweighted.
        weighted_residual: W (b - A x) at the exact solution. A row with sigma = 0 has its multiplier here, and an
            ignored row 0. It is None in a pickle of 0.2.0 or earlier.
        rank: Numerical rank of A and B stacked. Solving does not need it, so if it is deficient it may be computed when
            it or `dof` is first read. Both are None for a rank-deficient operator.
        dof: Degrees of freedom: the observations and independent active constraints, less the rank. `damp` counts as
            one observation of each unknown.
        sum_of_squares: residual' W residual + damp**2 |x|**2. With k right-hand sides, k numbers.
        dependent_rows: Rows of A that `cod` or `layered` found to depend on rows at least as heavy.
        error_bound: With `verify=True`, a proved bound on the relative 2-norm error of x; the largest over the
            right-hand sides. It is None if nothing was proved, and `summary` then says why.
    """

    residual: np.ndarray
    rank: _Deferred = _Deferred()
    dof: _Deferred = _Deferred()
    sum_of_squares: Any
    dependent_rows: np.ndarray
    weighted_residual: np.ndarray = None  # type: ignore[assignment]
    error_bound: float | None = None
    _unproved: str | None = None

    @property
    def variance_factor(self) -> Any:
        """sum_of_squares / dof, which turns cofactors into estimated variances. NaN if no observation is spare."""
        return None if self.dof is None else self.sum_of_squares / (self.dof or np.nan)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds numbers alone. A rank whose count would not fit in memory is stored as None."""
        try:
            counts = {"rank": self.rank, "dof": self.dof}
        except MemoryLimitError:
            counts = {"rank": None, "dof": None}
        return vars(self) | counts

    def _facts(self) -> list[str]:
        squares = [] if np.ndim(self.sum_of_squares) else [f"sum of squares {self.sum_of_squares:.6g}"]
        rank = counted_rank(self)
        return ["rank deficient" if rank is None else f"rank {rank:,}", *squares]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BlockedSolution(Solution):
    """The solution by blocks. `variances` are those of x, or of functions of it, if they were asked for."""

    variances: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class NonlinearSolution(Solution):
    """The solution of a nonlinear problem. Its `residual` is fun(x), and its `history` has an Iteration for each step.

    Attributes:
        cost: The objective, as in SciPy. Without a robust loss it is half of `sum_of_squares`.
        robust_weights: The factor by which the loss has multiplied each row's weight. An outlier's is near 0.
            `sum_of_squares` and `factor` include them.
        factor: The Factor of the Jacobian at x, for covariances and leverages. Its equalities are the constraints, and
            then the active bounds.
    """

    cost: float
    robust_weights: np.ndarray
    factor: Any = _Deferred()
    _scale: Callable[[int | None], float] | float | None = None  # as a function, it takes the degrees of freedom

    def standard_errors(self) -> np.ndarray:
        """The standard deviation of each unknown: the roots of the diagonal of `covariance`, at far less cost."""
        return np.sqrt(self._scaled(self.factor.variances()))

    def covariance(self, columns: ArrayLike | None = None) -> np.ndarray:
        """The dense covariance matrix of x, or of the unknowns in `columns`. It allows for a robust loss.

        If no sigma, weights or cov were given, the noise is estimated from the residuals, which gives NaN if no
        observation is spare.
        """
        return self._scaled(self.factor.covariance(columns))

    def _scaled(self, cofactors: np.ndarray) -> np.ndarray:
        """The covariances that belong to these entries of the factor's."""
        if self._scale is None:
            raise SparseLsqError(
                "this fit was stored by sparselsq 0.2.0 or earlier, and does not know whether it had sigmas. "
                "Fit again from its x, or use its factor"
            )
        dof: Any = self.dof
        return self.factor._scaled(cofactors, self._scale(dof) if callable(self._scale) else self._scale)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"factor": self.factor}
        return state | {"_scale": self._scale(state["dof"])} if callable(self._scale) else state

    def _facts(self) -> list[str]:
        return [*super()._facts(), f"{len(self.history):,} iterations"]


def counted_rank(solution: Solution) -> int | None:
    """The rank, if reading it costs nothing."""
    rank = vars(solution)["rank"]
    return None if callable(rank) else rank


def account(solution: Minimum) -> dict[str, list[str]]:
    """The lines of the summary that tell how x was found, by their heading. The command line prints them too."""
    attempts = [
        f"{one.method} ({one.backend}), {one.seconds:.3f} s: "
        + ("produced x" if one.reason is None else f"given up, because {one.reason}")
        for one in solution.attempts
    ]
    terms = sorted(solution._error_terms, key=lambda term: -term[1])
    return {
        "method": [f"{solution.method} ({solution.backend})"],
        "route": list(solution._choices),
        "attempts": attempts,
        "error estimate": [f"{solution.error_estimate:.1e}"],
        "error terms": [f"{size:7.1e}  {name}" for name, size in terms],
        "error bound": _proved(solution) if isinstance(solution, Solution) else [],
        "stages": [f"{seconds:.3f} s  {name}" for name, seconds in solution._stages],
    }


def _proved(solution: Solution) -> list[str]:
    if solution.error_bound is not None:
        return [f"{rounded_up(solution.error_bound)}, proved"]
    return [] if solution._unproved is None else [f"none, because {solution._unproved}"]


def rounded_up(bound: float) -> str:
    """A bound in two digits, which is still a bound."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(bound)):.1e}"
