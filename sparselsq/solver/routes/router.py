"""The table of routes, and the route that a System is on.

The first rows are quicker than the general route where they work. Each finds out by itself whether it does.
"""

from dataclasses import replace

import numpy as np

from ...errors import MemoryLimitError
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.options import Options
from ...problem.system import System
from ...support import memory
from ...support.forking import RLock
from ...support.parallel import cores
from ..answer import Answer, Answers
from ..assessment import ACCEPTED_ERROR
from ..driver import Driver, Failure, Strategy
from ..krylov.solver import KrylovSolver
from ..rank.deflation import DeflatedSolver, EarlierWork
from ..rank.presolve import General, Presolved, Route
from . import dual, iterative, normal, transposed
from .candidates import Candidate, Primal
from .planner import Planner

ROUTES: tuple[Strategy[Planner, Presolved[Route]], ...] = (
    Strategy("iterative", iterative.prepare, iterative.applies),
    Strategy("cholesky", transposed.factor, transposed.applies, variant="on the transpose"),
    Strategy("dual", dual.factor, dual.applies),
    Strategy("cholesky", normal.factor),
    Strategy("cholesky", normal.factor_damped, normal.has_large_null_space, variant="as a damped preconditioner"),
    Strategy("cholesky", normal.search_for_rank),
)

# Finding a rank by factoring takes about so many factorizations: one that fails, one or two to settle the free
# columns, and one for the null space.
_RANK_SEARCH = 4.0


class Router:
    """Solves a System on the first route that works. `count` right-hand sides are sure to come."""

    def __init__(self, system: System, options: Options, count: int = 1, known: Candidate | None = None) -> None:
        self.system = system
        self.options = options
        self._planner = Planner(system, options, count, known)
        self._driver = Driver(ROUTES[:1] if self._planner.must_iterate else ROUTES, self._planner)
        self._lock = RLock()
        self._prepaid_count = count
        self._spent_iterating = 0.0
        self._counted_nullity: int | None = None
        with cores():
            self._factor()

    @classmethod
    def after_update(cls, system: System, options: Options, start: EarlierWork) -> "Router":
        return cls(system, options, known=Primal(system, options, start.plan, start))

    def renewed(self, system: System, options: Options) -> "Router":
        """The router of a system with new values, which keeps the analysis if there is one."""
        chosen = self._planner.chosen
        with cores():
            known = chosen and chosen.renewed(system, options)
            if isinstance(known, Primal) and system.F is self.system.F and self._has_regular_normal_matrix:
                known.start = EarlierWork.of_regular_rows(known.plan)
            return Router(system, options, known=known)

    @property
    def _has_regular_normal_matrix(self) -> bool:
        """Whether a Cholesky factor has shown that all columns, and all exact rows, are independent."""
        route = self.route
        if route.redundancy is not None or not isinstance(route.inner, DeflatedSolver) or route.inner.nullity:
            return False
        factor = route.inner.basic().trusted_factor
        return factor is not None and factor.method == "cholesky" and not factor.plan.dense.any()

    @property
    def route(self) -> Presolved[Route]:
        return self._driver.present

    @property
    def has_normal_factor(self) -> bool:
        """Whether the normal matrix was found cheap enough to factor."""
        return isinstance(self._planner.chosen, Primal)

    @property
    def fill(self) -> int:
        """The entries of the sparse triangular factor."""
        return 0 if self._planner.chosen is None else self._planner.chosen.fill

    @property
    def known_nullity(self) -> int | None:
        """None if there is a null space that has not been counted. That of an operator never is."""
        nullity = self.route.inner.nullity
        if nullity is None:
            return self._counted_nullity
        return None if nullity and self.system.operator is not None else nullity

    def count_nullity(self) -> int:
        """That of a matrix. It is counted by probes while they are the cheaper way, and otherwise by factoring."""
        with self._lock, cores(self.options.threads):
            if self.known_nullity is None:
                self._counted_nullity = self._nullity_without_search()
            if self.known_nullity is None:
                self._counted_nullity = self.general().inner.nullity
            assert self.known_nullity is not None
            return self.known_nullity

    def general(self) -> General:
        """The general route, which has a basic solution and a null space. It is factored if it has not been yet."""
        with self._lock, cores(self.options.threads):
            return self._planner.general()

    def move_to_general(self, reason: str) -> General:
        with self._lock:
            general = self.general()
            self._driver.give_up(self.route, reason)
            return general

    def expect(self, count: int) -> None:
        """Prepare for so many right-hand sides. Once iterating has cost as much as a factorization would, take that."""
        with self._lock:
            prepaid = min(count, self._prepaid_count)
            self._prepaid_count -= prepaid
            route, planner = self.route, self._planner
            if count == prepaid or route.inner.method != "iterative" or planner.must_iterate:
                return
            assert isinstance(route.inner, KrylovSolver)
            self._spent_iterating += route.inner.findings.cost(count - prepaid, self.options.rtol)
            planner.count = count
            if planner.cheapest(self._spent_iterating).total(count) <= self._spent_iterating:
                self._driver.give_up(route, "there are so many right-hand sides that a factorization is cheaper")

    def is_cheaper_by_solves(self, count: int) -> bool:
        """Whether so many solves on the present route cost less than the general route's factorizations would."""
        inner = self.route.inner
        if not isinstance(inner, KrylovSolver) or self._planner.has_general:
            return False
        with self._lock:
            return self._is_worth_probing(inner.findings.cost(1) * count, 0.0)

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answer:
        def refined(route: Presolved[Route]) -> Answer:
            answer = route.inner.solve(route.of_kept_rows(g), route.goal_of_inner(goal))
            # What redundant rows add to the error, no other route would avoid.
            return route.restored(g, replace(answer, final=answer.error <= route.inner.accepted_error))

        with cores():
            return self._driver.solve(refined, goal)

    def block_solver(self) -> "BlockSolver | None":
        """The present route, if it can refine several right-hand sides together."""
        route = self.route
        if isinstance(route.inner, DeflatedSolver | KrylovSolver) and route.inner.takes_blocks:
            return BlockSolver(route, route.inner, self._driver)
        return None

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float) -> Answer:
        """The cofactor matrix of the minimum-norm solution times a double-double vector."""
        inner = self.route.inner
        if isinstance(inner, transposed.TransposedSolver):
            inner = self.general().inner
        return inner.cofactor_product(linear_term, tolerance)

    def _factor(self) -> None:
        try:
            self._driver.factor()
        except Failure as failure:  # only the iterative route can be the last, and only if it was asked for
            raise iterative.stalled(failure, self.system) from None
        except MemoryLimitError as error:
            reasons = [attempt.reason for attempt in self._driver.given_up if attempt.method == "iterative"]
            if not reasons:
                raise
            message = f"{error} The iterative method is no way out: {reasons[0]}."
            raise MemoryLimitError(message, error.needed, error.available) from None

    def _nullity_without_search(self) -> int | None:
        """By probes, or from a factorization that is cheaper than the general route's."""
        route, planner = self.route, self._planner
        if planner.has_general or not isinstance(route.inner, KrylovSolver):
            return None
        self.options.report("finding the rank")
        nullity = route.inner.count_nullity(self._is_worth_probing)
        if nullity is not None or self.has_normal_factor:
            return nullity
        planner.count = 1
        if planner.must_iterate:
            return Driver(ROUTES[1:], planner).factor().inner.nullity
        self._driver.give_up(route, "the rank is wanted")
        return None

    def _is_worth_probing(self, cost: float, size: float) -> bool:
        """Whether work of this cost and so many bytes is to be preferred to the search for the rank."""
        planner = self._planner
        share = cost / _RANK_SEARCH
        planner.count = 1
        rival = planner.chosen or planner.cheapest(share)
        return share <= rival.total(1) and (size <= memory.ALWAYS_FITS or size <= memory.available())


class BlockSolver:
    """Refines blocks of right-hand sides on one route. Threads may share it, since it never moves to another."""

    def __init__(self, route: Presolved[Route], inner: DeflatedSolver | KrylovSolver, driver: Driver) -> None:
        self._route = route
        self._inner = inner
        self._given_up = driver.given_up
        self._is_basic = isinstance(inner, DeflatedSolver) and inner.nullity > 0

    @property
    def needs_restoring(self) -> bool:
        """Whether each column must go through `restored`, because the System was reduced."""
        return self._is_basic or self._route.redundancy is not None

    def solve(self, g: np.ndarray, goal: Goal) -> tuple[Answers, np.ndarray]:
        """The answers for the reduced System, and which of them are accurate."""
        answers = self._inner.solve_block(self._route.of_kept_rows(g), self._route.goal_of_inner(goal))
        accepted = self._inner.accepted_error if isinstance(self._inner, KrylovSolver) else ACCEPTED_ERROR
        return replace(answers, given_up=self._given_up + answers.given_up), answers.totals <= max(
            accepted, goal.accepted
        )

    def restored(self, answer: Answer, g: np.ndarray, goal: Goal) -> Answer:
        """The answer for g, from an accurate column of `solve`."""
        if isinstance(self._inner, DeflatedSolver):
            answer = self._inner.restored(self._route.of_kept_rows(g), answer, self._route.goal_of_inner(goal))
        return self._route.restored(g, answer)
