"""The first reduction of any System: redundant exact rows are set aside, and checked when the rest is solved."""

from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from ...kernels.doubledouble import widen
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.options import Options
from ...problem.system import System
from ...support import memory
from ...support.parallel import cores
from ..answer import Answer
from ..plan import Plan
from ..sensitivity import ROUGH, Pair, usable
from .deflation import DeflatedSolver, EarlierWork
from .multipliers import multipliers
from .redundancy import Redundancy, dropped_rows

# From so many entries, a few exact rows are checked before the first factorization. It is a convention: with less, more
# problems pay for a check that they do not need, and with more, redundant rows waste a larger factorization.
_PRECHECK_ENTRIES = 200_000
UNKNOWN_BYTES = 300  # for each unknown, in the analysis and the refinement, even if the factor is diagonal


class Route(Protocol):
    """A solver for a `system` of any rank whose exact rows are independent. Its answers have minimum norm."""

    @property
    def system(self) -> System: ...

    @property
    def method(self) -> str: ...

    @property
    def accepted_error(self) -> float:
        """An answer with a larger error is a reason to try the next route."""

    @property
    def nullity(self) -> int | None:
        """None if there is a null space, which has not been counted."""

    def undetermined(self) -> np.ndarray:
        """The unknowns in which some null vector is nonzero."""

    def null_vector(self) -> np.ndarray:
        """A random one, if the nullity is not 0. It is the claim that the caller's data must confirm."""

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answer: ...

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float) -> Answer:
        """The cofactor matrix of the minimum-norm solution times a double-double vector."""


Inner = TypeVar("Inner", bound=Route, covariant=True)


class Presolved(Generic[Inner]):
    """Solves a System through the `inner` solver, which has only the exact rows that `redundancy` has kept."""

    def __init__(self, system: System, options: Options, inner: Inner, redundancy: Redundancy | None = None) -> None:
        self.system = system
        self.options = options
        self.inner = inner
        self.redundancy = redundancy

    @property
    def kept(self) -> np.ndarray:
        """The exact rows that are independent."""
        return np.arange(self.system.exact) if self.redundancy is None else self.redundancy.kept

    def of_kept_rows(self, g: np.ndarray) -> np.ndarray:
        if self.redundancy is None:
            return g
        soft = self.system.soft
        return np.ascontiguousarray(g[:, np.append(np.arange(soft), soft + self.kept)])

    def goal_of_inner(self, goal: Goal) -> Goal:
        """The rows that were set aside are held against an x that meets the others to within rounding.

        A rough x takes a solve with those rows for that. It is cheaper than every digit only on the iterative route.
        """
        return goal if self.redundancy is None or self.inner.method == "iterative" else goal.tightened()

    def solve(self, g: np.ndarray) -> Answer:
        """The answer for g, with multipliers. Raises Conflict if exact rows contradict each other."""
        with cores():
            return self.restored(g, self.inner.solve(self.of_kept_rows(g)))

    def restored(self, g: np.ndarray, answer: Answer) -> Answer:
        """The answer for all rows, from that of the inner solver."""
        answer = self._with_multipliers(answer, self.of_kept_rows(g))
        if self.redundancy is None:
            return answer
        b, d = g[:, : self.system.soft], g[:, self.system.soft :]

        def solve_kept(sides: np.ndarray) -> Answer:
            kept = np.hstack([b, sides])
            return replace(self._with_multipliers(self.inner.solve(kept), kept), final=answer.final)

        return self.redundancy.restored_or_nearest(answer, d, self._inverse, solve_kept)

    def _with_multipliers(self, answer: Answer, g: np.ndarray, linear_term: np.ndarray | None = None) -> Answer:
        if answer.multipliers is not None:
            return answer
        return replace(answer, multipliers=multipliers(self.inner.system, g, answer, self.options, linear_term))

    def _inverse(self, gradient: np.ndarray, gap: np.ndarray) -> Pair:
        """dx under the kept rows, and the part of dy that the gradient causes. `sensitivity` reads no more."""
        system = self.inner.system
        dx, dy = np.zeros(system.n), np.zeros(system.exact)
        if gradient.any():
            answer = self.inner.cofactor_product(widen(gradient), ROUGH)
            dx, dy = usable(self._with_multipliers(answer, np.zeros((2, system.F.shape[0])), widen(gradient)))
        if gap.any():
            dx = dx + usable(self.inner.solve(widen(np.append(np.zeros(system.soft), gap))))[0]
        return dx, dy


General = Presolved[DeflatedSolver]


def general(system: System, options: Options, start: EarlierWork | None = None) -> General:
    """Factor a System of any rank, whose exact rows may be redundant. No other route solves every System."""
    memory.require_unknowns(system.n, UNKNOWN_BYTES)
    with cores():
        deflated, redundancy = _reduced(system, options, start or EarlierWork(plan=Plan.of(system, options)))
        deflated.basic()
        return Presolved(system, options, deflated, redundancy)


def _reduced(system: System, options: Options, start: EarlierWork) -> tuple[DeflatedSolver, Redundancy | None]:
    """Mostly the first factorization shows that the exact rows are independent, and they need no check of their own.

    They are checked first if that is cheap beside a factorization, which redundant rows would have wasted.
    """
    deflated = None
    check_first = system.F.nnz >= _PRECHECK_ENTRIES and Redundancy.is_cheap(system, system.F.nnz)
    if start.first is not None or not system.exact or not check_first:
        deflated = DeflatedSolver(start.plan, start.free_columns, start.first, start.is_clear)
        if not system.exact or (deflated.proves_independence and options.rank_tol is None):
            return deflated, None
    if (redundancy := dropped_rows(system, options)) is None:
        return deflated or DeflatedSolver(start.plan), None
    del deflated  # and its factor, before the next is made
    return DeflatedSolver(start.plan.reduced(np.empty(0, int), redundancy.kept)), redundancy
