"""The solver for any System: redundant exact rows are set aside, and the rest is solved at whatever rank it has."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..core.plan import Plan
from ..core.system import Answer, System
from ..inputs.options import Options
from ..support import memory
from ..support.precision import norm, ratio
from ..support.threads import serial_blas
from . import multipliers
from .deflation import DeflatedSolver, EarlierWork
from .redundancy import Conflict, Redundancy

# From this many entries of F, a wasted factorization costs more than checking a few exact rows in advance.
_PRECHECK_ENTRIES = 200_000
_PRECHECK_RATIO = 20  # the exact rows are cheap to check in advance if F has at least this many times their entries
_UNKNOWN_BYTES = 300  # for each unknown, in the analysis and the refinement, even if the factor is diagonal
_UNCLEAR_RANK_ADVICE = (
    "Some constraints are nearly, but not exactly, combinations of others. Remove them, or set rank_tol."
)


class ConstraintPresolve(ABC):
    """A base for solvers that drop redundant exact rows, and check afterwards that the dropped rows hold."""

    system: System
    options: Options
    redundancy: Redundancy | None = None

    @property
    def kept(self) -> np.ndarray:
        """The exact rows that are independent."""
        return np.arange(self.system.exact) if self.redundancy is None else self.redundancy.kept

    def solve(self, g: np.ndarray) -> Answer:
        """The answer for g, with multipliers. Raises Conflict if exact rows contradict each other."""
        with serial_blas():
            if self.redundancy is None:
                return self._independent(g)
            try:
                return self._redundant(g, self.redundancy)
            except Conflict:
                if self.options.on_conflict == "raise":
                    raise
            soft = self.system.soft
            return self._redundant(np.hstack([g[:, :soft], self.redundancy.nearest_consistent(g[:, soft:])]), None)

    @abstractmethod
    def _independent(self, g: np.ndarray) -> Answer:
        """The answer, with multipliers, of the system that has only the kept rows."""

    def _redundant(self, g: np.ndarray, check: Redundancy | None) -> Answer:
        """Solve with the kept rows and spread the multipliers over all. With `check`, test the dropped rows too."""
        system, redundancy = self.system, self.redundancy
        assert redundancy is not None
        answer = self._independent(system.spliced(g, 0, redundancy.kept))
        assert answer.multipliers is not None
        answer = replace(answer, multipliers=redundancy.minimum_norm_multipliers(answer.multipliers))
        if not redundancy.clear and self.options.rank_tol is None:
            answer = replace(answer, error=np.inf, advice=_UNCLEAR_RANK_ADVICE)
        if check is None:
            return answer
        # An inexact x, as without refinement, misses the dropped rows as it misses the others.
        x = answer.x if answer.error <= 1e-14 else redundancy.satisfying(g[:, system.soft :])
        return replace(answer, error=answer.error + ratio(check.misfit(x, g[:, system.soft :]), norm(x[0])))


class Solver(ConstraintPresolve):
    """Factors a System of any rank, whose exact rows may be redundant, and solves it for any right-hand side."""

    def __init__(self, system: System, options: Options, start: EarlierWork | None = None) -> None:
        self.system, self.options = system, options
        memory.require_unknowns(system.n, _UNKNOWN_BYTES)
        with serial_blas():
            start = start or EarlierWork(plan=Plan.of(system, options))
            self.plan = start.plan
            self.deflated = self._deflate(start)
            self.deflated.basic  # noqa: B018 - factor now

    @property
    def rank(self) -> int:
        return self.system.n - len(self.deflated.rank.free_columns)

    @property
    def undetermined(self) -> np.ndarray:
        return self.deflated.null_space.undetermined

    def _deflate(self, start: EarlierWork) -> DeflatedSolver:
        """The solver for the independent exact rows. It sets `redundancy` if some rows had to be dropped."""
        system, deflated = self.system, None
        entries = system.F.nnz
        if (
            start.first
            or not system.exact
            or entries < _PRECHECK_ENTRIES
            or _PRECHECK_RATIO * system.exact_rows.nnz > entries
        ):
            deflated = DeflatedSolver(self.plan, start.free_columns, start.first)
            if not system.exact or (deflated.proves_independence and self.options.rank_tol is None):
                return deflated
        redundancy = Redundancy(system, self.options)
        if not len(redundancy.dropped):
            return deflated or DeflatedSolver(self.plan)
        self.redundancy, deflated = redundancy, None
        return DeflatedSolver(self.plan.reduced(np.empty(0, int), redundancy.kept))

    def _independent(self, g: np.ndarray) -> Answer:
        answer = self.deflated.solve(g, self.options.minimum_norm)
        if answer.multipliers is not None:
            return answer
        return replace(answer, multipliers=multipliers.multipliers(self.deflated.plan.system, g, answer, self.options))
