"""The graph of tasks within one large front of a Cholesky factorization. See `kernels.multifrontal.tiles`.

The tiles depend only on the tree. The threads decide how many of them form a task, which changes no sum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

# These decide only the speed. `benchmarks.linalg.task_graph` shows what they do to the critical path.
# The order of a tile is the cube root of the factorization's flops over this. A dense matrix of order n then has 23
# tiles a side, and a critical path of 7/3 n tile² flops, which is a 76th of its work.
_TILES_IN_CUBE_ROOT = 16
LEAST_TILE = 128  # products are slow on smaller ones
_MOST_TILE = 384  # and they are no faster on larger ones
_TILED_FROM = 2  # products of two tiles; a front with less work than that has too few tasks to run side by side

ASSEMBLY = -1  # the step before the first


class Task(NamedTuple):
    """One step on some tiles of one row. The step ASSEMBLY counts `left` and `right` in rows of the front instead."""

    step: int
    row: int
    left: int
    right: int


def orders(flops: np.ndarray) -> np.ndarray:
    """The order of the tiles of each front, or 0 for a front that is factored whole."""
    wanted = np.cbrt(flops.sum()) / _TILES_IN_CUBE_ROOT
    tile = min(max(32 * round(wanted / 32), LEAST_TILE), _MOST_TILE)
    return np.where(flops >= _TILED_FROM * 2.0 * tile**3, tile, 0)


class TileGraph:
    """The tasks of a front with k pivots, and for each the tasks that wait for it."""

    def __init__(self, k: int, width: int, tile: int, threads: int) -> None:
        self.edges = [*range(0, k, tile), *range(k, width, tile), width]
        self.steps, count = -(-k // tile), len(self.edges) - 1
        self.tasks: list[Task] = []
        self.successors: list[list[int]] = []
        self._writers: dict[tuple[int, int], list[int]] = {}  # the last tasks to write each tile
        # Each row is cut into as many tasks as there are threads, at the same columns.
        self._cuts = sorted({count * t // threads for t in range(threads + 1)})
        for i in range(count):
            self._assemble(i, 1 + threads // count)
        for p in range(self.steps):
            self._add(Task(p, p, p, p + 1))
            for i in range(p, self.steps if p < self.steps - 1 else count):
                for left, right in self._groups(max(i, p + 1)):
                    self._add(Task(p, i, left, right))

    def priorities(self) -> list[int]:
        """The upper rows go first, since the next pivots wait for them."""
        return [task.row for task in self.tasks]

    def _groups(self, start: int) -> list[tuple[int, int]]:
        return list(pairwise([start, *(cut for cut in self._cuts if cut > start)]))

    def _assemble(self, i: int, parts: int) -> None:
        start, stop = self.edges[i : i + 2]
        spans = pairwise(sorted({start + (stop - start) * t // parts for t in range(parts + 1)}))
        numbers = [self._new(Task(ASSEMBLY, i, *span)) for span in spans]
        for j in range(i, len(self.edges) - 1):
            self._writers[i, j] = numbers

    def _add(self, task: Task) -> None:
        """The task waits for those that last wrote its tiles, and the tiles of row `step` that it reads.

        The block for the parent reads the earlier rows too, but row `step` has already waited for these.
        """
        p, i, left, right = task
        own = [(i, j) for j in range(left, right)]
        read = [(p, j) for j in (i, *range(left, right))]
        number = self._new(task)
        for earlier in {writer for tile in own + read for writer in self._writers[tile]}:
            self.successors[earlier].append(number)
        for tile in own:
            self._writers[tile] = [number]

    def _new(self, task: Task) -> int:
        self.tasks.append(task)
        self.successors.append([])
        return len(self.tasks) - 1
