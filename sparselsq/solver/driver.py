"""The one driver. It runs an ordered table of strategies: factor, refine, assess, next.

A table is a tuple of Strategy values, the cheapest first. All its rows get the same task, which holds the problem and
whatever they share. A row that cannot go on raises Failure, and that is the only way to say so.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from time import perf_counter
from typing import Any, Generic, TypeVar

from ..errors import MemoryLimitError
from ..problem.goal import EVERY_DIGIT, Goal
from ..solution import Attempt
from ..support.forking import RLock
from .assessment import TRUSTED_ERROR, Outcome

Task = TypeVar("Task")
Solver = TypeVar("Solver")
Found = TypeVar("Found", bound=Outcome)

_log = logging.getLogger("sparselsq")


class Failure(Exception):
    """An attempt cannot go on. The message is the reason that `solution.attempts` shows."""


class Diagnosis(Failure):
    """A failure that blames the problem. If it is `conclusive`, no substitute would find otherwise."""

    def __init__(self, reason: str, conclusive: bool) -> None:
        super().__init__(reason)
        self.conclusive = conclusive


def _always(task: Any) -> bool:
    return True


@dataclass(frozen=True)
class Strategy(Generic[Task, Solver]):
    """One row of a table.

    Attributes:
        method, backend: The names under which an attempt is listed if it fails before it has an outcome.
        factor: Does all that the right-hand sides share, and returns the solver for them.
        applies: Whether the row is worth trying. It may weigh predicted costs, but it factors nothing.
        substitute: Whether it only stands in for rows above it that have failed. It is passed over once one of them
            has given a solver, or a conclusive diagnosis.
        variant: What tells it from other rows of the same method, such as "in double-double". It ends each reason.
    """

    method: str
    factor: Callable[[Task], Solver]
    applies: Callable[[Task], bool] = _always
    backend: str = "builtin"
    substitute: bool = False
    variant: str = ""

    def explained(self, reason: object) -> str:
        return f"{reason} ({self.variant})" if self.variant else str(reason)


@dataclass
class _Tried(Generic[Solver]):
    """A row that has been factored. Once it is given up, its `attempt` has the reason, and its solver is released."""

    strategy: Strategy
    attempt: Attempt
    solver: Solver | None


class Driver(Generic[Task, Solver]):
    """Runs a table on one task, for any number of right-hand sides. Threads may share it.

    A solver that has been overtaken is released, to save its memory and its time. With `keep_all`, each right-hand
    side starts at the first one again. `prepaid` has the seconds that a method's factorization has taken beforehand.
    """

    def __init__(
        self,
        table: Sequence[Strategy[Task, Solver]],
        task: Task,
        keep_all: bool = False,
        prepaid: Mapping[str, float] | None = None,
    ) -> None:
        self.task = task
        self.failures: list[Failure] = []
        self._waiting = list(table)
        self._tried: list[_Tried[Solver]] = []
        self._keep_all = keep_all
        self._prepaid = dict(prepaid or {})
        self._lock = RLock()

    def factor(self) -> Solver:
        """The first solver that has not been given up. If all rows fail, the last diagnosis is raised."""
        for _, solver in self._rows():
            if solver is not None:
                return solver
        raise self._last_word()

    def solve(self, refine: Callable[[Solver], Found], goal: Goal = EVERY_DIGIT) -> Found:
        """The first outcome to which there is no objection, or else the most accurate. `refine` runs one solver."""
        attempts: list[Attempt] = []
        rejected: list[Found] = []
        overtaken: tuple[_Tried[Solver], Attempt] | None = None
        for row, solver in self._rows():
            if solver is None:
                attempts.append(row.attempt)
                continue
            if overtaken is not None and not self._keep_all:
                self._release(*overtaken)
            start = perf_counter() - row.attempt.seconds
            try:
                outcome = refine(solver)
            except Failure as failure:
                self._note(failure)
                seconds = perf_counter() - start
                attempts.append(replace(row.attempt, seconds=seconds, reason=row.strategy.explained(failure)))
            else:
                *inner, own = outcome.attempts(perf_counter() - start)
                attempts += inner
                reason = outcome.objection(goal.accepted)
                if reason is None and _is_outdone(outcome, rejected):
                    attempts.append(replace(own, reason="an earlier attempt is more accurate"))
                    break
                if reason is None:
                    return replace(outcome, given_up=tuple(attempts), seconds=own.seconds)
                attempts.append(replace(own, reason=row.strategy.explained(reason)))
                rejected.append(outcome)
            _log.info("%s is given up: %s", attempts[-1].method, attempts[-1].reason)
            overtaken = row, attempts[-1]
        if not rejected:
            raise self._last_word()
        return _most_accurate(rejected, attempts)

    def give_up(self, solver: Solver, reason: str) -> bool:
        """Move on from this solver, unless another thread has done so. False if no later row gives one."""
        present = None
        for row, other in self._rows():
            if other is solver:
                present = row
            elif other is not None:
                if present is not None:
                    self._release(present, replace(present.attempt, reason=reason))
                return True
        return False

    @property
    def present(self) -> Solver:
        """The first solver that has not been given up. `factor` must have found one."""
        with self._lock:
            return next(row.solver for row in self._tried if row.solver is not None)

    @property
    def factoring_seconds(self) -> float:
        """The time that the factorization of the present solver took."""
        with self._lock:
            return next(row.attempt.seconds for row in self._tried if row.solver is not None)

    @property
    def given_up(self) -> tuple[Attempt, ...]:
        """The attempts that have been given up for good."""
        return tuple(row.attempt for row in self._tried if row.solver is None)

    def _rows(self) -> Iterator[tuple[_Tried[Solver], Solver | None]]:
        """The rows that apply, each with its solver unless it is given up. A row is factored when it is reached."""
        for place in count():
            with self._lock:
                start = perf_counter()
                while place == len(self._tried) and self._waiting:
                    self._try(self._waiting[0], start)
                    del self._waiting[0]  # only now, so that a row is tried again after an interrupt
                if place == len(self._tried):
                    return
                row = self._tried[place]
            yield row, row.solver

    def _try(self, strategy: Strategy[Task, Solver], start: float) -> None:
        """Factor the row if it applies. Its time counts from `start`, which is before the rows that did not."""
        has_solver = any(row.solver is not None for row in self._tried)
        is_diagnosed = any(isinstance(failure, Diagnosis) and failure.conclusive for failure in self.failures)
        if strategy.substitute and (has_solver or is_diagnosed):
            return
        solver, reason = None, None
        try:
            if not strategy.applies(self.task):
                return
            solver = strategy.factor(self.task)
        except Failure as failure:
            self._note(failure)
            reason = strategy.explained(failure)
            _log.info("%s is given up: %s", strategy.method, reason)
        except MemoryLimitError as error:
            if not has_solver:
                raise
            reason = str(error)
            _log.warning("no stronger method could be tried: %s", reason)
        seconds = perf_counter() - start + self._prepaid.pop(strategy.method, 0.0)
        self._tried.append(_Tried(strategy, Attempt(strategy.method, strategy.backend, seconds, reason), solver))

    def _note(self, failure: Failure) -> None:
        failure.__context__ = None
        self.failures.append(failure.with_traceback(None))  # its frames would keep the failed factor in memory

    def _release(self, row: _Tried[Solver], attempt: Attempt) -> None:
        with self._lock:
            row.attempt = attempt
            row.solver = None

    def _last_word(self) -> Failure:
        diagnoses = [failure for failure in self.failures if isinstance(failure, Diagnosis)]
        return (diagnoses or self.failures or [Failure("no method applies")])[-1]


def _is_outdone(outcome: Outcome, rejected: Sequence[Outcome]) -> bool:
    """Whether a final outcome would bring a warning, which an earlier one would not."""
    if not outcome.final or outcome.error <= TRUSTED_ERROR:
        return False
    return any(earlier.objection(TRUSTED_ERROR) is None for earlier in rejected)


def _most_accurate(outcomes: list[Found], attempts: list[Attempt]) -> Found:
    """The outcome to return to when the table has run out. If it was the last attempt, that was not given up."""
    best = min(outcomes, key=lambda outcome: outcome.assessment.total)
    if best is outcomes[-1] and attempts[-1].method == best.method:
        return replace(best, given_up=tuple(attempts[:-1]), seconds=attempts[-1].seconds)
    return replace(best, given_up=tuple(attempts), seconds=0.0)
