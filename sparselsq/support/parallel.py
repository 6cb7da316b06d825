"""The one way in which work is spread over cores: a team of threads that runs tasks whose kernels release the GIL.

A public function opens a team with `cores`, and its threads end with the call, so nothing has to survive a fork. A task
may start tasks of its own. Results must not depend on which thread runs a task, nor on how `chunks` cuts a range: the
same call then gives the same bits on any number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from heapq import heapify, heappop, heappush
from itertools import pairwise
from typing import Any, TypeVar

from .interruptible import POLL_SECONDS, running_in_background
from .threads import available_cores, loaded_libraries, serial_blas

T = TypeVar("T")
Item = TypeVar("Item")

# The fewest matrix entries that a task should touch. Only speed depends on it: a smaller task costs more to hand over
# than it saves, and a larger limit leaves problems of middling size on one core.
TASK_ENTRIES = 150_000

_team: ContextVar["_Team | None"] = ContextVar("team", default=None)
_batch: ContextVar["_Batch | None"] = ContextVar("batch", default=None)


class Abandoned(Exception):
    """The call that this work belongs to was interrupted."""


@contextmanager
def cores(threads: int | None = None) -> Iterator[None]:
    """Let the tasks of this block use so many threads, and hold the BLAS at one thread in each.

    None means the team of an enclosing block, or else all the cores that the process may use.
    """
    outer = _team.get()
    if outer is not None and not outer.closed and threads in (None, outer.asked):
        # A backend that was loaded since the team opened has brought a BLAS of its own.
        with nullcontext() if outer.libraries == loaded_libraries() else serial_blas():
            yield
        return
    team = _Team(threads)
    token = _team.set(team)
    try:
        with serial_blas() as team.blas_threads:
            yield
    finally:
        team.close()
        _team.reset(token)


def count() -> int:
    """The threads that tasks started here can use."""
    team = _team.get()
    return 1 if team is None else team.size


def at_close(action: Callable[[], None]) -> None:
    """Do this when the present team closes, or now if there is none."""
    if (team := _team.get()) is None or team.closed:
        action()
    else:
        team.last_actions.append(action)


def run_graph(task: Callable[[int], Any], successors: Sequence[Sequence[int]], keys: Sequence[float]) -> None:
    """Run task(k) for each k, after all the tasks that list k as a successor. Low keys go first."""
    batch, team = _Batch(task, successors, keys), _team.get()
    (_Team(1) if team is None or len(keys) < 2 else team).run(batch)


def each(function: Callable[[Item], T], items: Sequence[Item], entries: float = float("inf")) -> list[T]:
    """The function's result for each item. They run side by side if together they touch enough `entries`."""
    if len(items) < 2 or entries < 2 * TASK_ENTRIES or count() < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)

    def task(k: int) -> None:
        results[k] = function(items[k])

    run_graph(task, [()] * len(items), range(len(items)))
    return results


def chunks(function: Callable[[int, int], T], size: int, entries: float) -> list[T]:
    """function(start, stop) for ranges that together cover range(size), which touches so many `entries` in all."""
    if entries < 2 * TASK_ENTRIES or (parts := min(count(), size, int(entries / TASK_ENTRIES))) < 2:
        return [function(0, size)]
    return each(lambda span: function(*span), list(pairwise(size * k // parts for k in range(parts + 1))))


class _Batch:
    """The tasks of one call of `run_graph`. The team's lock guards it."""

    def __init__(self, task: Callable[[int], Any], successors: Sequence[Sequence[int]], keys: Sequence[float]) -> None:
        self.task, self._successors, self._keys = task, successors, keys
        self.parent, self.context = _batch.get(), copy_context()  # the context holds NumPy's error state, too
        self._waits = [0] * len(keys)
        for later in successors:
            for k in later:
                self._waits[k] += 1
        self.ready = [(keys[k], k) for k, waits in enumerate(self._waits) if not waits]
        heapify(self.ready)
        self.size, self.running = len(keys), 0
        self.errors: dict[int, BaseException] = {}

    def finish(self, k: int, error: BaseException | None) -> None:
        self.running -= 1
        if error is not None:
            self.errors[k] = error
            self.ready.clear()
        for later in () if self.errors else self._successors[k]:
            self._waits[later] -= 1
            if not self._waits[later]:
                heappush(self.ready, (self._keys[later], later))

    def is_within(self, other: "_Batch") -> bool:
        return self is other or (self.parent is not None and self.parent.is_within(other))


class _Team:
    """The caller and its workers, which start when they are first needed."""

    def __init__(self, threads: int | None) -> None:
        self.asked, self._size, self.closed, self.blas_threads = threads, threads, False, 1
        self.libraries, self._running = loaded_libraries(), 0
        self._batches: list[_Batch] = []
        self._workers: list[threading.Thread] = []
        self._changed = threading.Condition()
        self.last_actions: list[Callable[[], None]] = []

    @property
    def size(self) -> int:
        if self._size is None:  # asking the system is too slow for a small problem, which never gets here
            self._size = min(available_cores(), self.blas_threads)
        return self._size

    def run(self, batch: _Batch) -> None:
        """Work on the batch, and on the batches that its tasks start, until it is done.

        A waiting thread takes no other work, since that might need a lock which the thread holds.
        """
        with self._changed:
            self._batches.append(batch)
            self._changed.notify_all()
            self._hire()
        try:
            self._work(lambda: not (batch.ready or batch.running), batch)
        finally:
            with self._changed:
                batch.ready.clear()
                self._batches.remove(batch)
        if batch.errors:
            try:
                raise batch.errors[min(batch.errors)]
            finally:
                batch.errors.clear()  # their tracebacks lead back to the batch, and would keep its arrays alive
        if self.closed:
            raise Abandoned

    def close(self) -> None:
        """End the workers. Tasks still run only after an interrupt, which does not wait for them."""
        self.closed = True
        while self.last_actions:
            self.last_actions.pop()()
        if self._workers:
            with self._changed:
                idle = not self._running
                self._changed.notify_all()
            for worker in self._workers if idle else ():
                worker.join()

    def forget_workers(self) -> None:
        self._workers, self._changed, self.last_actions = [], threading.Condition(), []

    def _hire(self) -> None:
        wanted = 0 if self.closed else min(self.size, sum(batch.size for batch in self._batches)) - 1
        with suppress(RuntimeError):  # the process has reached its limit of threads or of address space
            while len(self._workers) < wanted:
                worker = threading.Thread(target=self._serve, name="sparselsq", daemon=True)
                worker.start()
                self._workers.append(worker)

    def _serve(self) -> None:
        with running_in_background(), serial_blas():
            self._work(lambda: False, None)

    def _work(self, done: Callable[[], bool], within: _Batch | None) -> None:
        while True:
            with self._changed:
                while not (self.closed or done()) and (batch := self._next(within)) is None:
                    self._changed.wait(POLL_SECONDS)
                if self.closed or done():
                    return
                assert batch is not None
                k, error = heappop(batch.ready)[1], None
                batch.running += 1
                self._running += 1
            try:
                batch.context.copy().run(_run_task, batch, k)
            except BaseException as raised:
                error = raised
            with self._changed:
                self._running -= 1
                batch.finish(k, error)
                self._changed.notify_all()
            if error is not None and not isinstance(error, Exception) and within is not None:
                raise error  # an interrupt does not wait for the other tasks
            del error

    def _next(self, within: _Batch | None) -> _Batch | None:
        """The oldest batch with a task that is ready. Its tasks are the largest."""
        return next((b for b in self._batches if b.ready and (within is None or b.is_within(within))), None)


def _run_task(batch: _Batch, k: int) -> None:
    _batch.set(batch)
    batch.task(k)


def _leave_team() -> None:
    """A child that a caller's function forks during a call has none of the workers, and one may have held the lock."""
    if (team := _team.get()) is not None:
        team.forget_workers()
    _team.set(None)
    _batch.set(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_team)
