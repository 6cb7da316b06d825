"""Where the blocks' tasks run and their results stay: on a Dask cluster, or here with a temporary file.

Tasks have no side effects, so Dask can compute again whatever a lost worker held.
"""

import operator
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from scipy import sparse

from ..errors import InputError, SparseLsqError
from ..support.messages import listing
from ..support.parallel import cores, count, each
from .spill import Spill, Spilled

Handle = Any  # stands for a kept result among a task's arguments

# Blocks that this process works on at once, outside their factorization. Two of these take no more memory than one
# factorization. With more, the peak would grow with the number of cores.
_SIDE_BY_SIDE = 2


class Workers(Protocol):
    """Runs tasks, and stores their results until other tasks or the caller need them."""

    concurrent: bool  # whether `keep` returns before its task is done

    def keep(
        self, task: Callable[..., tuple[Any, Any]], *arguments: Any, block: int | None = None
    ) -> tuple[Handle, Handle]:
        """Start a task that returns a pair. Both results stay with the workers, each under its own handle.

        `block` is the number of the block that the task brings in. Other tasks work on the blocks of their arguments.
        """

    def fetch(self, handles: list[Handle]) -> list[Any]: ...

    def map(self, task: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
        """The results of a task for each tuple of arguments."""


class SizedForDask:
    """Tells Dask the size of its arrays, so that Dask moves tasks to the data and not the data to the tasks."""

    def __sizeof__(self) -> int:
        return sum(map(_bytes, vars(self).values()))


@contextmanager
def opened(client: Any, threads: int | None = None) -> Iterator[Workers]:
    """The workers of a Dask client, or for None, this process with a temporary file."""
    if client is None:
        with tempfile.TemporaryFile(prefix="sparselsq-", buffering=0) as file:
            yield _LocalWorkers(Spill(file))
    elif not all(hasattr(client, name) for name in ("submit", "gather", "scheduler_info")) or client.asynchronous:
        raise InputError("client must be a synchronous dask.distributed.Client, or None", "client")
    else:
        import dask

        # Blocks travel inside their tasks, since Dask cannot recover data that were scattered.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            yield _Cluster(client, threads)


@dataclass(frozen=True)
class _Share:
    """The threads of a task on a cluster: the caller's `threads`, or else its part of the worker's cores.

    `slots` counts, for each host, the tasks that all its workers run at once. It lacks the workers that joined later.
    """

    threads: int | None
    slots: Counter[str]

    def run(self, task: Callable[..., Any], *arguments: Any) -> Any:
        with cores(self.threads or self._part()):
            return task(*arguments)

    def _part(self) -> int:
        from distributed import get_worker
        from distributed.comm import get_address_host

        worker = get_worker()
        with cores():
            return max(1, count() // max(worker.state.nthreads, self.slots[get_address_host(worker.address)]))


class _Cluster:
    concurrent = True

    def __init__(self, client: Any, threads: int | None) -> None:
        from distributed.comm import get_address_host

        slots = Counter[str]()
        for address, tasks in client.nthreads().items():
            slots[get_address_host(address)] += tasks
        self._client = client
        self._share = _Share(threads, slots)
        self._blocks: dict[str, frozenset[int]] = {}  # by a task's key, the blocks that it works on

    def keep(
        self, task: Callable[..., tuple[Any, Any]], *arguments: Any, block: int | None = None
    ) -> tuple[Handle, Handle]:
        pair = self._submit(task, arguments, block)
        return self._submit(operator.getitem, (pair, 0)), self._submit(operator.getitem, (pair, 1))

    def fetch(self, handles: list[Handle]) -> list[Any]:
        from distributed import KilledWorker

        try:
            return self._client.gather(handles)
        except KilledWorker as error:
            blocks = sorted(self._blocks[error.task])
            work = f"block {blocks[0]}" if len(blocks) == 1 else f"the junction of blocks {listing(blocks)}"
            raise SparseLsqError(
                f"every worker that took on {work} (counted from 0) died, most likely for lack of memory. Give the "
                "workers more memory or use smaller blocks. If a function that loads a block crashed, their logs say so"
            ) from error

    def map(self, task: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
        return self.fetch([self._submit(task, arguments) for arguments in jobs])

    def _submit(self, task: Callable[..., Any], arguments: tuple, block: int | None = None) -> Handle:
        from distributed import Future

        key = f"{task.__name__}-{uuid4().hex}"
        inherited = (self._blocks[argument.key] for argument in arguments if isinstance(argument, Future))
        self._blocks[key] = frozenset[int]().union(*inherited) if block is None else frozenset([block])
        return self._client.submit(self._share.run, task, *arguments, key=key)


@dataclass(eq=False)
class _Kept:
    """A result of this process. It is in memory at first, and is then replaced by its Spilled form."""

    value: Any


class _LocalWorkers:
    """Runs the tasks in this process, and keeps their results on disk to save memory."""

    concurrent = False

    def __init__(self, spill: Spill) -> None:
        self._spill = spill
        self._unwritten: list[_Kept] = []

    def keep(
        self, task: Callable[..., tuple[Any, Any]], *arguments: Any, block: int | None = None
    ) -> tuple[Handle, Handle]:
        """The last results are written while this task begins, which takes one core and little memory."""
        if block is not None:  # the caller's function that loads a block runs on the caller's thread
            self._write()
        entries = sum(_bytes(kept.value) for kept in self._unwritten) / 8
        jobs: list[Callable[[], Any]] = [self._write, partial(task, *_values(arguments, copy=False))]
        first, second = self._unwritten = list(map(_Kept, each(lambda job: job(), jobs, entries)[1]))
        return first, second

    def fetch(self, handles: list[Handle]) -> list[Any]:
        self._write()
        return _values(handles, copy=True)

    def map(self, task: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
        """A few jobs run side by side. Each takes its arguments from `jobs` only when it starts."""
        self._write()
        waiting, lock, results = enumerate(jobs), threading.Lock(), {}

        def work(_: int) -> None:
            while True:
                with lock:
                    k, arguments = next(waiting, (-1, ()))
                if k < 0:
                    return
                results[k] = task(*_values(arguments, copy=False))

        each(work, range(_SIDE_BY_SIDE), self._spill.size / 8)
        return [results[k] for k in range(len(results))]

    def _write(self) -> None:
        while self._unwritten:
            kept = self._unwritten.pop()
            kept.value = Spilled(self._spill, kept.value)


def _values(arguments: Iterable[Any], copy: bool) -> list[Any]:
    values = (item.value if isinstance(item, _Kept) else item for item in arguments)
    return [value.read(copy) if isinstance(value, Spilled) else value for value in values]


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if sparse.issparse(value):
        return 12 * value.nnz
    if isinstance(value, tuple):
        return sum(map(_bytes, value))
    return sum(map(_bytes, getattr(value, "__dict__", {}).values()))
