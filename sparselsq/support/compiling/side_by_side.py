"""While the caller compiles the kernel that it needs now, children compile those that it will need next.

The children stand in for the threads of the present team, which have nothing to do meanwhile, and they end with it. The
caller waits only for a kernel that a child has begun. If a child fails in any way, the caller compiles for itself.
"""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...kernels.compiler import cache
from .. import child, forking, memory, parallel
from ..interruptible import POLL_SECONDS
from . import catalogue
from .catalogue import Job

# A child takes as long to start as the caller takes for about five kernels. With fewer for each, it comes too late.
JOBS_PER_CHILD = 6
# A child holds up to 300 MB. All of them together get at most a quarter of the free memory, which the problem may need.
_ROOM_PER_CHILD = 4 * 300e6
# Seconds after which a child counts as stuck. The longest kernel takes about two.
_PATIENCE = 60.0

_lock = forking.RLock()
_crews: list["_Crew"] = []  # at most one


def prepare(kernel: Any, signature: tuple) -> None:
    """Called before a kernel is compiled for the caller. Afterwards its code may be on disk."""
    if parallel.count() > 1:
        job = Job.of(kernel, signature)
        crew = _crew()
        crew.add(catalogue.following(job))
        crew.claim(job)


def compile_all(progress: Callable[[int, int], None]) -> None:
    """Compile the whole catalogue on the present team's cores. `progress` gets the numbers of jobs begun and in all."""
    jobs, crew = [job for section in catalogue.sections() for job in section], _crew()
    crew.add(jobs)
    while job := crew.take():
        progress(len(jobs) - len(crew.waiting), len(jobs))
        job.compile()
    for job in jobs:
        crew.claim(job)


def _crew() -> "_Crew":
    with _lock:
        if not _crews:
            _crews.append(crew := _Crew())
            parallel.at_close(crew.dismiss)
            return crew
        return _crews[0]


class _Crew:
    """The children, the jobs that wait for them, and for each child a thread that hands it one job after another."""

    def __init__(self) -> None:
        self.waiting: list[Job] = []
        self._known: set[Job] = set()
        self._begun: dict[Job, threading.Event] = {}
        self._children: dict[child.Child, threading.Thread] = {}
        self._is_over = False

    def add(self, jobs: list[Job]) -> None:
        """Put the new ones among these jobs first, since the latest forecast is the best."""
        needed = [job for job in jobs if job not in self._known and job.is_needed()]
        with _lock:
            needed = [job for job in needed if job not in self._known]  # another thread may have added them meanwhile
            self._known.update(jobs)
            self.waiting[:0] = needed
            if needed:
                self._hire()

    def take(self) -> Job | None:
        with _lock:
            return self.waiting.pop(0) if self.waiting else None

    def claim(self, job: Job) -> None:
        """Keep the children from this job. If one has begun it, do other jobs until it is done."""
        with _lock:
            self._known.add(job)
            self.waiting = [other for other in self.waiting if other != job]
            done = self._begun.get(job)
        deadline = time.monotonic() + _PATIENCE
        while done and not done.is_set() and time.monotonic() < deadline:
            if other := self.take():
                other.compile()
            else:
                done.wait(POLL_SECONDS)

    def dismiss(self) -> None:
        with _lock:
            self._is_over = True
            _crews[:] = [crew for crew in _crews if crew is not self]
            children = dict(self._children)
        for process, thread in children.items():
            process.kill()
            thread.join()

    def _hire(self) -> None:
        wanted = min(parallel.count() - 1, len(self.waiting) // JOBS_PER_CHILD) - len(self._children)
        if wanted < 1 or self._is_over or not cache.is_writable():
            return
        for _ in range(min(wanted, int(memory.available() / _ROOM_PER_CHILD))):
            if (process := child.start(OPENBLAS_NUM_THREADS="1")) is None:
                return
            thread = threading.Thread(target=self._feed, args=(process,), name="sparselsq", daemon=True)
            try:
                thread.start()
            except RuntimeError:  # the process has reached its limit of threads or of address space
                process.stop()
                return
            self._children[process] = thread

    def _feed(self, process: child.Child) -> None:
        try:
            with suppress(ChildProcessError):
                if process.ask((cache.identity, ())) != (True, cache.identity()):
                    self._is_over = True  # its settings or its sources differ, so its code would not be found
                    return
                process.ask((cache.ignore_shipped, ()))
                while self._hand_over(process):
                    pass
        finally:
            process.stop()
            with _lock:
                del self._children[process]

    def _hand_over(self, process: child.Child) -> bool:
        with _lock:
            if (job := self.take()) is None:
                return False
            self._begun[job] = done = threading.Event()
        try:
            process.ask((Job.compile, (job,)))
        finally:
            done.set()
        return True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_crews.clear)
