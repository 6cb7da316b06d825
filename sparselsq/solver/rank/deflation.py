"""The solver for a System of any rank whose exact rows are independent.

It finds the free columns, computes the basic solution, in which they are zero, and projects that to minimum norm.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...linalg.factorization import Kind
from ...linalg.seminormal import Seminormal
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.system import System
from ...support.caching import once
from ...support.precision import EPS, cancelling_product, norm, ratio
from ..answer import Answer, Answers
from ..assessment import TRUSTED_ERROR
from ..full_rank import FullRankSolver, first_factorization
from ..methods import cholesky, weighting
from ..methods.deferred_correction import DeferredCorrection
from ..plan import Plan
from .detection import Rank, RankTest, looks_singular
from .null_space import INEXACT_NULL_SPACE, NullSpace

UNCLEAR_RANK_ADVICE = (
    "The singular values show no gap at the rank tolerance, so the rank is a matter of choice. "
    "Set rank_tol to the accuracy of the data, or regularise with damp."
)
_DROPPED_ADVICE = (
    "Columns that depend on the others only to within rounding were dropped, and the rest is ill-conditioned too. "
    "If all columns are meant, centre variables such as dates before you form their powers, or set rank_tol=0. "
    "Otherwise set rank_tol to the accuracy of the data."
)


@dataclass(frozen=True, eq=False)
class EarlierWork:
    """Work to reuse from an earlier problem: a plan, and perhaps a factorization with `free_columns` fixed at zero.

    If it `is_clear`, the other columns are known to be independent far beyond `rank_tol`, so no QR factor need show it.
    """

    plan: Plan
    free_columns: np.ndarray | None = None
    first: DeferredCorrection | None = None
    is_clear: bool = False

    @classmethod
    def begun(cls, plan: Plan) -> "EarlierWork":
        """The first factorization, if the method has one, with the columns fixed that are plainly free."""
        return cls(plan, *_begun(plan, np.flatnonzero(np.diff(plan.system.transposed.indptr) == 0)))

    @classmethod
    def of_regular_rows(cls, plan: Plan) -> "EarlierWork | None":
        """The first factorization of rows that were independent under other weights. None unless it is trusted."""
        first = first_factorization(replace(plan, may_be_singular=False))
        return cls(plan, np.empty(0, int), first) if first is not None and first.trusted else None


class DeflatedSolver:
    """Solves a System that may be rank deficient, through the full-rank problem in its basic columns.

    The constructor decides the rank. Any further factorization waits for the call of `basic`.
    """

    accepted_error = np.inf  # the methods have taken over from each other as far as that helps

    def __init__(
        self,
        plan: Plan,
        free: np.ndarray | None = None,
        first: DeferredCorrection | None = None,
        is_clear: bool = False,
    ) -> None:
        self.plan = plan
        self._is_clear = is_clear
        self._test = RankTest(plan.system.F, plan.options.rank_tol)
        if free is None or not np.isin(self._test.empty, free).all():
            free, first = _begun(plan, self._test.empty)
        self._free = free
        self._seconds: dict[str, float] = {}  # of each method's last factorization
        self._first: DeferredCorrection | None = None
        self._keep(first)
        self.rank = self._find_rank()
        if not np.array_equal(self._free, self.rank.free_columns):
            self._first = None

    @property
    def system(self) -> System:
        return self.plan.system

    @property
    def nullity(self) -> int:
        return len(self.rank.free_columns)

    @property
    def proves_independence(self) -> bool:
        """Whether a factorization at hand shows that the exact rows are independent."""
        return self._first is not None and self._first.trusted

    @once
    def basic(self) -> FullRankSolver:
        """Factor the System with its free columns fixed at zero."""
        plan = self.plan.reduced(self.rank.free_columns) if self._first is None else self._first.plan
        self._basic = FullRankSolver(plan, self._take_first(), self._seconds)
        return self._basic

    @property
    def method(self) -> str:
        """The method that holds the present factorization, once `basic` has made one."""
        return self._basic.present.method

    @property
    def takes_blocks(self) -> bool:
        return self._basic.takes_blocks

    @once
    def null_space(self) -> NullSpace:
        return NullSpace(self.plan, self.rank, self.basic())

    def undetermined(self) -> np.ndarray:
        return self.null_space().undetermined

    def null_vector(self) -> np.ndarray:
        """The refined one may fit worse than that of the search, under stiff weights or a method that fails."""
        null_space, found, F = self.null_space(), self.rank.null_vector, self.system.F
        refined = null_space.sample[0]
        if found is None or null_space.is_exact:
            return refined
        return min(found, refined, key=lambda z: ratio(norm(cancelling_product(F, widen(z))), norm(z)))

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT, minimum_norm: bool | None = None) -> Answer:
        """The answer for g. By default the options say whether it has minimum norm."""
        if not self.nullity:
            return self.basic().solve(g, goal)
        if minimum_norm is None:
            minimum_norm = self.plan.options.minimum_norm
        basic = self.basic().solve(self.null_space().padded(g), self._goal_of_basic(goal, minimum_norm))
        return self.restored(g, basic, goal, minimum_norm)

    def solve_block(self, g: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answers:
        """The basic solutions for a block of right-hand sides, if the solver `takes_blocks`."""
        if not self.nullity:
            return self.basic().solve_block(g, goal)
        padded = np.insert(g, [self.system.soft] * self.nullity, 0.0, axis=1)
        return self.basic().solve_block(padded, self._goal_of_basic(goal, self.plan.options.minimum_norm))

    def restored(self, g: np.ndarray, basic: Answer, goal: Goal, minimum_norm: bool | None = None) -> Answer:
        """The answer for g, from its basic solution. One that misses a loose goal is found again, to every digit."""
        if not self.nullity:
            return basic
        if minimum_norm is None:
            minimum_norm = self.plan.options.minimum_norm
        answer = self._restored(g, basic, goal, minimum_norm)
        if goal.is_loose and answer.error > goal.accepted:
            return self.solve(g, goal.tightened(), minimum_norm)
        return answer

    def _goal_of_basic(self, goal: Goal, minimum_norm: bool) -> Goal:
        """The caller is shown the iterates as they would be returned. Making a start basic would cost a solve."""
        null_space = self.null_space()

        def outward(X: np.ndarray) -> np.ndarray:
            return np.column_stack([null_space.remove(widen(x), goal)[0][0] for x in X.T]) if minimum_norm else X

        own = replace(goal, tolerance=null_space.tolerance_for(goal), start=None)
        return own.within(lambda X: X, outward)

    def _restored(self, g: np.ndarray, basic: Answer, goal: Goal, minimum_norm: bool) -> Answer:
        null_space = self.null_space()
        soft = self.system.soft
        basic.x[:, self.rank.free_columns] = 0
        answer = basic
        if minimum_norm:
            answer = null_space.minimum_norm(g, basic, goal)
        # The unit rows that fix the free columns stand between the soft and the exact rows.
        rows = answer.dependent[(answer.dependent < soft) | (answer.dependent >= soft + self.nullity)]
        answer = replace(answer, dependent=np.where(rows >= soft, rows - self.nullity, rows))
        if self._test.is_given or null_space.is_exact:
            return answer
        if not self.rank.clear:
            return answer.plus("unclear rank", np.inf, UNCLEAR_RANK_ADVICE)
        # The data as they stand have a higher rank. A warning that counts digits would be read as speaking of their
        # solution, with which x has none in common.
        if answer.error > TRUSTED_ERROR or not self.rank.stands_out:
            return answer.plus("columns dropped as dependent to rounding", np.inf, _DROPPED_ADVICE)
        return answer

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float = EPS) -> Answer:
        """The cofactor matrix of the minimum-norm solution times a double-double vector."""
        null_space = self.null_space()
        zeros = np.zeros((2, self.system.F.shape[0] + self.nullity))
        answer = self.basic().solve(zeros, Goal(tolerance), null_space.orthogonal_part(linear_term))
        return null_space.projected(answer).plus(INEXACT_NULL_SPACE, null_space.perturbation)

    def _keep(self, first: DeferredCorrection | None) -> None:
        self._first = first
        if first is not None:
            self._seconds[first.method] = first.seconds

    def _take_first(self) -> DeferredCorrection | None:
        first = self._first
        self._first = None
        return first

    def _find_rank(self) -> Rank:
        """Find the rank with the cheapest factor that resolves it: the one at hand, then Cholesky, then QR."""
        test, plan, empty, guess = self._test, self.plan, self._test.empty, self._free
        if not plan.system.n:
            return Rank(free_columns=empty)
        if self._is_clear or not test.is_given:
            if self._shows_full_rank():
                return Rank(free_columns=empty)
            plan.options.report("finding the rank")
            if self._first is None or self._first.method != "cholesky" or plan.system.stiff:
                rank = test.search(partial(self._unweighted_factor, test, "cholesky"), guess, final=False)
            elif looks_singular(self._first.inverse) or self._first.inverse.trusted:
                rank = test.search(self._weighted_factor, guess, final=False)
            else:
                rank = Rank(free_columns=guess, weakest=0.0)
                if plan.options.method == "auto":
                    reduced = self._first.plan
                    self._first = None
                    self._keep(weighting.first(reduced))
                    rank = Rank(free_columns=empty) if self._shows_full_rank() else rank
            if rank.weakest:
                return self._confirmed(rank, "cholesky")
            guess = rank.free_columns
        return self._confirmed(test.search(partial(self._unweighted_factor, test, "qr"), guess, final=True), "qr")

    def _confirmed(self, rank: Rank, kind: Kind) -> Rank:
        """Review the free columns unless they are plainly dependent. A factor of this kind has found them."""
        if rank.confirmed or self._test.is_given:
            return rank
        inverse = self._unweighted_factor(self._test, kind, rank.free_columns)[0]
        if kind == "cholesky" and not inverse.trusted:  # it was the weights that made the columns well-conditioned
            return self._confirmed(rank, "qr")
        rank = self._test.reviewed(rank, inverse)
        del inverse  # before the next factor is made
        return rank if rank.confirmed else self._searched_finely() or rank

    def _searched_finely(self) -> Rank | None:
        """The rank where the review has too many columns to release. None if a factor in doubles cannot show it."""
        rank_tol = self.plan.options.rank_tol
        test = RankTest(self.system.F, rank_tol, is_fine=True)
        factor = partial(self._unweighted_factor, test, "qr")
        rank = test.search(factor, test.empty, final=True)
        if rank_tol == 0:  # the caller wants every column that the factor shows
            return rank
        # Where the singular values fall through this tolerance too, more columns would only make every solve harder.
        return rank if rank.confirmed and test.is_resolved(rank, factor(rank.free_columns)[0]) else None

    def _shows_full_rank(self) -> bool:
        all_basic = len(self._free) == len(self._test.empty)
        return all_basic and self._first is not None and self._test.passes(self._first.inverse, self._free)

    def _weighted_factor(self, free: np.ndarray) -> tuple[Seminormal, sparse.csr_array]:
        """The Cholesky factor of the weighted rows. It is kept, so that the factor that shows the rank also solves."""
        if self._first is None or not np.array_equal(free, self._free):
            self._first = None
            self._free = free
            self._keep(cholesky.first(self.plan.reduced(free)))
        assert self._first is not None
        return self._first.inverse, self.plan.system.weighted(self._first.weights)

    def _unweighted_factor(self, test: RankTest, kind: Kind, free: np.ndarray) -> tuple[Seminormal, sparse.csr_array]:
        plan = self.plan.unweighted().reduced(free)
        # A trace of damping keeps noise in one null direction from swamping the others. At a sixteenth of the
        # tolerance, it raises a singular value that lies at the tolerance by 0.2%.
        shift = (test.tolerance / 16) ** 2 if kind == "qr" else 0.0
        return plan.factor(plan.system.F, kind, shift), self.plan.system.F


def _begun(plan: Plan, empty: np.ndarray) -> tuple[np.ndarray, DeferredCorrection | None]:
    free = np.union1d(empty, plan.datum_column())
    return free, first_factorization(plan.reduced(free))
