"""The table of the methods for a System of full rank, and the solver that runs it."""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter

import numpy as np

from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.system import System
from ..support.caching import once
from . import parts
from .answer import Answer, Answers
from .driver import Driver, Strategy
from .methods import Method, Task, cholesky, layered, multiprecision, weighting
from .methods.deferred_correction import DeferredCorrection
from .methods.layered import Layered
from .plan import Plan
from .textbook import augmented, classical, cod


def _only_by_name(task: Task) -> bool:
    return False


def _has_parts(task: Task) -> bool:
    """A given order of the columns is that of the whole."""
    return isinstance(task.plan.options.ordering, str) and bool(parts.groups_of(task.system))


def _by_parts(task: Task) -> Method:
    def factor(system: System, curvature: object) -> FullRankSolver:
        return FullRankSolver(Plan.of(system, task.plan.options))

    task.take_first()
    method = parts.ByParts(task.system, (), parts.groups_of(task.system), METHODS, factor)
    task.is_split = True
    return method


def _is_whole(task: Task) -> bool:
    return not task.is_split


# `auto` goes down the rows that apply. A method that is asked for by name runs alone.
METHODS: tuple[Strategy[Task, Method], ...] = (
    Strategy("cholesky", cholesky.factor, cholesky.applies),
    Strategy("weighting", weighting.factor, weighting.applies),
    Strategy("augmented", augmented.factor, augmented.applies, backend="superlu"),
    Strategy("parts", _by_parts, _has_parts),
    Strategy("layered", layered.factor, _is_whole),
    Strategy("multiprecision", multiprecision.factor, multiprecision.applies, backend="decimal"),
    Strategy("cod", cod.factor, _only_by_name, backend="lapack"),
    Strategy("nullspace", classical.null_space, _only_by_name, backend="lapack"),
    Strategy("lagrange", classical.lagrange, _only_by_name, backend="lapack"),
    Strategy("mgs", classical.gram_schmidt, _only_by_name, backend="lapack"),
    Strategy("svd", classical.singular_values, _only_by_name, backend="lapack"),
)


def names() -> tuple[str, ...]:
    """The methods that a caller may ask for. The others are of use only where one of these falls short."""
    return tuple(row.method for row in METHODS if row.method not in ("parts", "multiprecision"))


def first_factorization(plan: Plan) -> DeferredCorrection | None:
    """The first factorization, if the method starts with one that can also show that the rank is full."""
    if not plan.whitened:
        return None
    method = _named_method(plan)
    if method == "weighting":
        return weighting.first(plan)
    if method == "cholesky" or (method is None and cholesky.applies(Task(plan, by_name=False))):
        return cholesky.first(plan)
    return None


def _named_method(plan: Plan) -> str | None:
    """The method that the caller has chosen. `mu` and `refine=False` speak of the method of weighting."""
    options = plan.options
    if options.method != "auto":
        return options.method
    if plan.whitened and (options.mu is not None or not options.refine):
        return "weighting"
    return None


class FullRankSolver:
    """Factors a System of full rank whose exact rows are independent, and solves it for any right-hand side.

    `first` is a factorization that is at hand, and `prepaid` has the seconds that each method has taken so far.
    """

    def __init__(
        self, plan: Plan, first: DeferredCorrection | None = None, prepaid: Mapping[str, float] | None = None
    ) -> None:
        self.plan = plan
        table = METHODS
        if (name := _named_method(plan)) is not None:
            table = tuple(Strategy(name, row.factor, backend=row.backend) for row in METHODS if row.method == name)
        self._driver = Driver(table, Task(plan, by_name=name is not None, first=first), prepaid=prepaid)
        self._driver.factor()

    @property
    def present(self) -> Method:
        """The method that holds the present factorization."""
        return self._driver.present

    def layered(self) -> Layered:
        """The present method if it is `layered`, or else one that is kept beside it for the forces and statistics."""
        present = self.present
        return present if isinstance(present, Layered) else self._further_layered()

    @once
    def _further_layered(self) -> Layered:
        return Layered(self.plan)

    @property
    def trusted_factor(self) -> DeferredCorrection | None:
        """The present method, if it is a sparse triangular factor on which refinement is sure to converge."""
        present = self.present
        return present if isinstance(present, DeferredCorrection) and present.trusted else None

    @property
    def takes_blocks(self) -> bool:
        """Whether the present method can refine several right-hand sides together."""
        return self.trusted_factor is not None and self.plan.options.refine and self.plan.system.n > 0

    def solve_block(self, g: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answers:
        """The answers of the present method. A column that is not accurate is left to `solve`."""
        factor = self.trusted_factor
        assert factor is not None
        start = perf_counter() - self._driver.factoring_seconds
        answers = factor.solve_block(g, goal)
        return replace(answers, given_up=self._driver.given_up, seconds=perf_counter() - start)

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT, linear_term: np.ndarray | None = None) -> Answer:
        def refined(method: Method) -> Answer:
            if self.plan.system.n:
                is_precise = isinstance(method, multiprecision.Multiprecision)
                self.plan.options.report("solving in multiprecision" if is_precise else "refining")
                answer = method.solve(g, goal, linear_term)
            else:
                answer = Answer(x=np.zeros((2, 0)), multipliers=np.zeros(0))
            assessment = answer.assessment.as_arithmetic()
            return replace(answer, assessment=assessment, method=method.method, backend=method.backend)

        return self._driver.solve(refined, goal)
