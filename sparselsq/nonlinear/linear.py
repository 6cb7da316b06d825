"""The solvers of the linear problem of a step: min |r + A p|^2 + |diagonal p|^2, with gaps + B p = 0 and p[held] = 0.

`Dense` and `Rough` are bare Cholesky factors, and `Iterative` is conjugate gradients on an operator. They serve the
early steps. `Refined` is the whole of `solve`. All take residuals without their weights, and return p with the
multipliers of the exact rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import ConvergenceError
from ..kernels.doubledouble import widen
from ..problem.assembly import Assembly
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.system import System
from ..solver.full_rank import first_factorization
from ..solver.model import Model
from ..solver.plan import Plan
from ..solver.rank.deflation import EarlierWork
from ..solver.routes.candidates import Primal
from ..solver.routes.planner import Planner
from ..solver.routes.router import Router
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, norm, unit_rows, with_data, without_entries
from .algebra.dense import Dense
from .algebra.gauge import LEAST_DAMPING, RANK_MARGIN, Gauge, least_damping, rank_tolerance
from .algebra.iterative import FINEST, Iterative
from .algebra.matrices import entries, product
from .algebra.operator import Applied
from .algebra.rough import Rough, stacked
from .linearisation import Linearisation
from .losses import Bends

_COFACTOR_TOL = 1e-8  # these solves serve estimates and corrections of a step, for which half of the digits do
# If the rank is deficient, a step has the least norm. Where the columns differ by more than this factor, it is the norm
# of the scaled unknowns, at the cost of a second factorization: any other would magnify rounding errors by the factor.
_UNEVEN = 2.0**20


class Solvers:
    """Builds all kinds on one analysis. That is repeated only if a Jacobian leaves the pattern of those before it."""

    def __init__(self, options: Options) -> None:
        self._given = options
        self._patterns: list[sparse.csr_array] = []
        self._plan: Plan | None = None
        self._last: Model | None = None
        self._rough: Rough | None = None
        self._iterative: Iterative | None = None
        self._gauge = Gauge()
        self._confirmed: tuple[Rough, Model] | None = None

    @cached_property
    def options(self) -> Options:
        """The caller's cap is on the nonlinear steps. The refinement within a step keeps its default."""
        return replace(self._given.inner(), max_iterations=Options.max_iterations)

    def at(
        self,
        here: Linearisation,
        diagonal: np.ndarray,
        held: np.ndarray,
        units: np.ndarray,
        refined: bool,
        bends: Bends | None = None,
        may_pin: bool = True,
    ) -> "Solver":
        """`units` are the sizes of the columns. None of them is 0.

        Only a rough factor includes the `bends`, and only it `may_pin` a free gauge.
        """
        if isinstance(here.A, np.ndarray) and not refined:
            # What the refined solver would call full rank, with a margin, and what A'A still resolves.
            clear = max(LEAST_DAMPING, RANK_MARGIN**2 * here.error)
            dense = Dense(here, diagonal, held, units, least_damping(here), clear)
            return dense if dense.is_factored else Refined(self, here, diagonal, held)
        if isinstance(here.A, Applied) and here.B.shape[0] and here.objective.is_bounded:
            raise here.A.refusal()
        if isinstance(here.A, Applied) and not (refined or here.B.shape[0]):
            self._iterative = Iterative(here, diagonal, held, units, self._iterative)
            return self._iterative
        plan = None if refined else self._planned(here)
        if plan is None:
            return Refined(self, here, diagonal, held)

        def factored(diagonal: np.ndarray, least: float, pinned: np.ndarray) -> Rough:
            self._rough = Rough(plan, here, diagonal, held, units, least, pinned, bends, self._rough)
            return self._rough

        if not may_pin:
            return factored(diagonal, least_damping(here), np.empty(0, int))
        return self._gauge.solver(factored, here, diagonal, held, units)

    def confirms_gauge(self, solver: "Solver") -> bool:
        """False if the solver has pinned a gauge, and `solve` finds another rank. No later solver then pins any."""
        if not (isinstance(solver, Rough) and len(solver.pinned)):
            return True
        problem = problem_of(solver.here, np.zeros(len(solver.held)), solver.held)
        model = self.model(solver.here, problem, solver.pinned)
        if model.nullity != len(solver.pinned):
            self._gauge.give_up()
            return False
        self._confirmed = solver, model
        return True

    def model_behind(self, solver: "Solver") -> Model | None:
        """The undamped problem at the solver's point, if it has been factored."""
        if isinstance(solver, Refined):
            return solver.model if solver.is_undamped else None
        return self._confirmed[1] if self._confirmed and self._confirmed[0] is solver else None

    def _planned(self, here: Linearisation) -> Plan | None:
        """That of A above B. None if the normal matrix is too costly, so that the planner must look for a route."""
        if isinstance(here.correlated_rows, Applied):
            return None
        parts = [entries(here.correlated_rows), here.B]
        if self._patterns and (self._plan is None or all(map(_lies_within, parts, self._patterns))):
            return self._plan
        ones = [with_data(part, np.ones(len(part.data))) for part in parts]
        if self._patterns:
            ones = [as_csr(new + old) for new, old in zip(ones, self._patterns, strict=True)]
        self._patterns = ones
        A, B = self._patterns
        S = here.objective.decorrelation
        system = System.plain(stacked([A if S is None else _merged(A, S), B]))
        self._plan = self._plan.renewed(system) if self._plan else Planner(system, self.options).cheap_plan()
        return self._plan

    def options_at(self, here: Linearisation) -> Options:
        """Singular values within the error of finite differences count as zero. Exact derivatives keep theirs."""
        if here.error <= EPS or isinstance(here.A, Applied):  # `solve` knows an operator's precision
            return self.options
        holding = here.objective.functions[0 if len(here.objective.exact) else 1 :]
        are_exact = not any(one.differences for one in holding)
        return replace(self.options, rank_tol=rank_tolerance(here), has_exact_constraints=are_exact)

    def route(
        self, here: Linearisation, problem: Problem, free: np.ndarray | None = None
    ) -> Callable[[Assembly, Options], Router] | None:
        """The route for a `problem_of` the linearisation, or for its correlated rows, with the analysis at hand.

        `free` is a guess at the free columns, without which a rough factor has found the others independent.
        """
        if (plan := self._planned(here)) is None:
            return None
        parts = zip(np.split(plan.dense, [len(here.r)]), (problem.A, problem.B), strict=True)
        soft, exact = (np.pad(dense, (0, matrix.shape[0] - len(dense))) for dense, matrix in parts)

        def route(assembly: Assembly, options: Options) -> Router:
            system = assembly.system
            dense = np.append(soft[assembly.soft_rows], exact)
            own = Plan(system=system, options=options, dense=dense, analysis=plan.analysis, whitened=True)
            start = None
            if free is not None:
                start = EarlierWork(own, free, first_factorization(own.reduced(free)), is_clear=True)
            return Router(system, options, known=Primal(system, options, own, start))

        return route

    def model(self, here: Linearisation, problem: Problem, free: np.ndarray | None = None) -> Model:
        route = self.route(here, problem, free)
        options = self.options_at(here)
        self._rough = None
        if route is not None:
            return Model(problem, options, route)
        if problem.operator is not None:
            with _blaming_the_operator(here):
                return Model(problem, options)
        self._last = self._last.renewed(problem, options) if self._last else Model(problem, options)
        return self._last


class Refined:
    """Constraints that conflict are met as closely as they can be. `model` is the factored problem."""

    def __init__(self, solvers: Solvers, here: Linearisation, diagonal: np.ndarray, held: np.ndarray) -> None:
        self.here = here
        self.held = held
        self.diagonal = diagonal
        self.is_undamped = not diagonal.any()
        self.model = self._stepping = solvers.model(here, problem_of(here, diagonal, held))
        self._units: np.ndarray | float = 1.0
        sizes = here.column_norms[here.column_norms > 0]
        is_uneven = len(sizes) and sizes.max() > _UNEVEN * sizes.min()
        if is_uneven and self.model.problem.operator is None and self.model.nullity != 0:
            self._units = np.ldexp(1.0, -np.frexp(here.column_norms)[1])
            problem, units = self.model.problem, sparse.diags_array(self._units)
            scaled = Problem(A=as_csr(problem.A @ units), B=as_csr(problem.B @ units), sigma=problem.sigma)
            self._stepping = Model(scaled, solvers.options_at(here))

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        b, d = sides(self.model.problem, residuals, gaps)
        # Each digit costs an operator its products, and only multipliers need more digits than a step can gain.
        goal = Goal(FINEST) if self.model.problem.operator is not None and not len(gaps) else EVERY_DIGIT
        with _blaming_the_operator(self.here):
            self.last = self._stepping.solve(b[:, None], d[:, None], goal, polish=False)
        return self.last.x[:, 0] * self._units * ~self.held, self.last.multipliers[: len(gaps), 0]

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        forces = np.zeros(len(p))
        forces[self.held] = self.last.multipliers[len(y) :, 0]
        return forces

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        assembly = self._stepping.assembly
        force = np.ldexp(v * self._units, -assembly.column_exponents)
        if not np.isfinite(force).all():  # a curvature has overflowed
            return np.full(len(v), np.nan)
        size = np.frexp(abs(force).max())[1]
        tolerance = _COFACTOR_TOL if self.model.problem.operator is None else FINEST
        x = self._stepping.router.cofactor_product(widen(np.ldexp(force, -size)), tolerance).x[0]
        return assembly.unknowns(x, size - 2 * assembly.weight_exponent) * self._units * ~self.held

    def length(self, p: np.ndarray) -> float:
        return float(np.hypot(norm(product(self.here.A, p)), norm(self.diagonal * p)))


Solver = Dense | Rough | Iterative | Refined


@contextmanager
def _blaming_the_operator(here: Linearisation) -> Iterator[None]:
    """The advice of `solve` names arguments that a nonlinear fit lacks."""
    try:
        yield
    except ConvergenceError:
        if not isinstance(here.A, Applied):
            raise
        raise ConvergenceError(
            f"at a cost of {here.point.cost:.6g}, the operator that jac returned is too ill-conditioned for conjugate "
            "gradients. Add rows to fun that regularise the unknowns, or return a matrix, which can be factored",
            here.x,
            here.point.values[0],
        ) from None


def problem_of(here: Linearisation, diagonal: np.ndarray, held: np.ndarray) -> Problem:
    n = len(held)
    damped = np.flatnonzero(diagonal)
    B, sigma = (
        _tidied([here.B, unit_rows(np.flatnonzero(held), n)]),
        here.objective.sigma / np.sqrt(here.robust_weights),
    )
    if isinstance(here.rows, Applied) and isinstance(here.A, Applied):
        operator = here.rows.above_unit_rows(damped, here.A.tested)
        sigma = np.append(sigma, operator.size / diagonal[damped])
        return Problem(A=without_entries(*operator.shape), B=B, sigma=sigma, operator=operator)
    A = _tidied([entries(here.rows), unit_rows(damped, n)])
    return Problem(A=A, B=B, sigma=np.append(sigma, 1 / diagonal[damped]))


def _tidied(parts: list[sparse.csr_array]) -> sparse.csr_array:
    matrix = stacked(parts)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return matrix


def sides(problem: Problem, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The b and d of a `problem_of`."""
    b = np.pad(-residuals, (0, problem.A.shape[0] - len(residuals)))
    d = np.pad(-gaps, (0, problem.B.shape[0] - len(gaps)))
    return b, d


def _merged(pattern: sparse.csr_array, S: sparse.csr_array) -> sparse.csr_array:
    """Each row with the entries of all that are correlated with it, which covers any way to whiten them."""
    count, labels = connected_components(S, directed=False)
    return as_csr((unit_rows(labels, count).T.tocsr() @ pattern)[labels])


def _lies_within(part: sparse.csr_array, pattern: sparse.csr_array) -> bool:
    if np.array_equal(part.indptr, pattern.indptr) and np.array_equal(part.indices, pattern.indices):
        return True
    return (with_data(part, np.ones(len(part.data))) + pattern).nnz == pattern.nnz
