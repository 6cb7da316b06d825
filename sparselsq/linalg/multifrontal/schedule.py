"""The fronts of a factor as a graph of tasks: subtrees side by side, and then the fronts above them."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy import sparse

from ...kernels.multifrontal import schedule as kernels
from ...support import memory, parallel
from ...support.caching import cached_property
from ..supernodes import Fronts

# These are rough rates and conventions. They decide how the fronts are grouped into tasks, and so only the speed. Too
# small a task costs more to hand over than it saves, and too large a one leaves the other cores idle.
FRONT_FLOPS = 5e4  # what assembling a front is taken to cost, at the least
ENTRY_FLOPS = 60  # the same for each entry of a front
LEAST_FLOPS = 2e7  # of a task
_MOST_FLOPS = 1e10  # of a task; a kernel cannot be interrupted, so this bounds the wait after Ctrl-C
_TASKS_PER_THREAD = 8  # a thread that finishes last then keeps the others waiting for about an eighth of its time
# Threads share a front that has more than one part in so many of a thread's work. Sharing smaller fronts costs tasks
# while subtrees still keep all threads busy, and a larger one holds up the others.
_SHARED_FROM = 32

_trees: "WeakKeyDictionary[Fronts, Tree]" = WeakKeyDictionary()


class Tree:
    """The links between fronts. `arrays` is the tuple `tree` of `kernels.multifrontal`."""

    def __init__(self, fronts: Fronts) -> None:
        self.above, self.pivots, self.widths = fronts.above, fronts.pivots, fronts.widths
        self.rest, self.n, count = self.widths - self.pivots, int(fronts.first[-1]), len(self.above)
        self.family, self.children = kernels.group_rows(
            np.where(self.above < 0, count, self.above).astype(np.int32), count
        )
        slots = np.empty(len(fronts.columns), np.int32)
        arguments = fronts.first, fronts.offsets, fronts.columns, fronts.above, slots
        parallel.chunks(lambda start, stop: kernels.find_slots(start, stop, *arguments), count, len(slots))
        self.arrays = (*fronts.layout, self.family, self.children, slots)
        self.widest, self._entries = int(self.widths.max(initial=0)), int(fronts.starts[-1])
        self._sweeps: dict[int, Sweep] = {}

    @staticmethod
    def of(fronts: Fronts) -> "Tree":
        if (tree := _trees.get(fronts)) is None:
            tree = _trees[fronts] = Tree(fronts)
        return tree

    @cached_property
    def flops(self) -> np.ndarray:
        """The cost of each front in a Cholesky factorization."""
        k, width = self.pivots.astype(float), self.widths.astype(float)
        return k * (width * (width - k) + k * k / 3) + ENTRY_FLOPS * width * width / 2 + FRONT_FLOPS

    def sweep(self) -> "Sweep":
        """The tasks of a substitution, for the present number of threads."""
        threads = parallel.count() if self._entries > 4 * parallel.TASK_ENTRIES else 1
        if threads not in self._sweeps:
            self._sweeps[threads] = Sweep(proxy(self), threads)  # a cycle would keep the arrays until a collection
        return self._sweeps[threads]


class Schedule:
    """The fronts grouped into tasks by their `work` in flops. Those marked `alone` get a task each."""

    def __init__(
        self,
        tree: Tree,
        work: np.ndarray,
        alone: np.ndarray | None = None,
        threads: int | None = None,
        least: float | None = None,
    ) -> None:
        self.tree, total, least = tree, float(work.sum()), least or LEAST_FLOPS
        self.alone = np.zeros(len(work), bool) if alone is None else alone
        self.threads = threads = threads or (parallel.count() if total > 2 * least else 1)
        limit = min(max(total / (_TASKS_PER_THREAD * threads), least), _MOST_FLOPS) if threads > 1 else _MOST_FLOPS
        self.task = kernels.group(tree.above, work, self.alone, float(limit))
        count = int(self.task.max(initial=-1)) + 1
        offsets, fronts = kernels.group_rows(self.task.astype(np.int32), count)
        self.members = [fronts[offsets[t] : offsets[t + 1]] for t in range(count)]
        self.parents: list[list[int]] = [[] for _ in range(count)]
        self.children: list[list[int]] = [[] for _ in range(count)]
        if count > 1:
            links = self.task * count + np.where(tree.above < 0, self.task, self.task[tree.above])
            for link in np.unique(links[links % (count + 1) != 0]).tolist():
                self.parents[link // count].append(link % count)
                self.children[link % count].append(link // count)

    def upwards(self, task: Callable[[int], Any]) -> None:
        """Run task(t) for each t after its children, in postorder as far as the threads allow: that saves memory."""
        parallel.run_graph(task, self.parents, [int(members[-1]) for members in self.members])

    def downwards(self, task: Callable[[int], Any]) -> None:
        """Run task(t) for each t after its parents."""
        parallel.run_graph(task, self.children, range(len(self.members)))

    def pass_blocks(self, task: Callable[[np.ndarray, np.ndarray], Any], sizes: np.ndarray) -> None:
        """Run task(members, addresses) upwards. Front s has room for sizes[s] doubles until its parent's task ends."""
        addresses, places = np.zeros((2, len(sizes)), np.int64)
        held: list[list[np.ndarray]] = [[] for _ in self.members]

        def run(t: int) -> None:
            members = self.members[t]
            stack, export = map(memory.workspace, self.place_blocks(t, sizes, places))
            mine = places[members]
            addresses[members] = np.where(mine < 0, export.ctypes.data - 8 * (mine + 1), stack.ctypes.data + 8 * mine)
            task(members, addresses)
            held[t].clear()
            for parent in self.parents[t]:
                held[parent].append(export)

        self.upwards(run)

    def peak(self, sizes: np.ndarray) -> int:
        """The most doubles that `pass_blocks` holds at once.

        That is exact for one thread. With more it depends on their timing, and each adds the room of a largest task.
        """
        places, waiting = np.zeros(len(sizes), np.int64), [len(parents) for parents in self.parents]
        rooms = [self.place_blocks(t, sizes, places) for t in range(len(self.members))]
        held = peak = 0

        def count(t: int) -> None:
            nonlocal held, peak
            stack, export = rooms[t]
            held += export
            peak = max(peak, held + stack)
            for child in self.children[t]:
                waiting[child] -= 1
                held -= 0 if waiting[child] else rooms[child][1]

        with parallel.cores(1):
            self.upwards(count)
        return peak + sum(sorted(map(sum, rooms), reverse=True)[: self.threads - 1])

    def place_blocks(self, t: int, sizes: np.ndarray, places: np.ndarray) -> tuple[int, int]:
        tree = self.tree
        return kernels.place_blocks(self.members[t], tree.above, tree.family, tree.children, self.task, sizes, places)


class Sweep(Schedule):
    """The tasks of a substitution. Front s hands its vector to its parent at places[s], in an array of `size`."""

    def __init__(self, tree: Tree, threads: int) -> None:
        work = ENTRY_FLOPS * ((tree.pivots + 4.0) * tree.widths + 100)
        super().__init__(tree, work, threads=threads, least=ENTRY_FLOPS * 6 * parallel.TASK_ENTRIES)
        self.places, self.size = np.zeros(len(work), np.int64), 0
        for t, members in enumerate(self.members):
            stack, export = self.place_blocks(t, tree.rest, self.places)
            mine = self.places[members]
            self.places[members] = self.size + np.where(mine < 0, stack - 1 - mine, mine)
            self.size += stack + export


def is_shared(work: np.ndarray, is_divisible: np.ndarray, threads: int | None = None) -> np.ndarray:
    """Which of the fronts that can be divided are worth a graph of tasks of their own."""
    if not is_divisible.any():
        return is_divisible
    threads = threads or parallel.count()
    least = float(work.sum()) / (_SHARED_FROM * threads) if threads > 1 else _MOST_FLOPS
    return is_divisible & (work >= min(least, _MOST_FLOPS))


def grouped_rows(M: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, ...]:
    """The tuple `rows` of `kernels.multifrontal.cholesky`, for the columns of M in the given order."""
    place, keys = np.empty(len(order), np.int32), np.empty(M.shape[0], np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    parallel.chunks(
        lambda start, stop: kernels.leftmost(start, stop, M.indptr, M.indices, place, keys), len(keys), M.nnz
    )
    return M.indptr, M.indices, M.data, place, *kernels.group_rows(keys, len(order))
