"""Cholesky and LU factorizations on all cores: subtrees side by side, and each large front in tiles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.multifrontal import cholesky as kernels
from ...kernels.multifrontal import panel
from ...support import parallel
from . import tiles
from .schedule import Schedule, Tree, is_shared

Upper = tuple[np.ndarray, np.ndarray, np.ndarray]
Part = tuple[tuple[int, int], ...]  # of a front, as `kernels.multifrontal.cholesky.factor` takes it

_NOTHING = 0, 0


class Pivoting(NamedTuple):
    """The tuple of that name in `kernels.multifrontal.panel`. The factorization writes to its arrays."""

    rule: int
    tiny: float
    bump: float
    signs: np.ndarray
    added: np.ndarray

    @classmethod
    def strict(cls, signs: np.ndarray) -> "Pivoting":
        return cls(panel.STRICT, 0.0, 0.0, signs, np.empty(0))


class Summands(NamedTuple):
    """What the fronts are assembled from. See `kernels.multifrontal.cholesky`."""

    rows: tuple | None
    upper: Upper
    sources: np.ndarray | None
    shifts: np.ndarray


def schedule_of(tree: Tree, threads: int | None = None, effort: int = 1) -> Schedule:
    """The fronts that are `alone` in it are shared by the threads. `effort` is the work over that of Cholesky's."""
    work = effort * tree.flops
    return Schedule(tree, work, is_shared(work, tiles.orders(tree.flops) > 0, threads), threads)


def block_sizes(tree: Tree, sides: int, entry_bytes: int) -> np.ndarray:
    """The doubles that each front passes to its parent."""
    return entry_bytes // 8 * tree.rest * (tree.rest + sides - 1)


def factor(
    schedule: Schedule,
    summands: Summands,
    pivoting: Pivoting,
    partners: np.ndarray | None,
    orders: np.ndarray,
    values: np.ndarray,
) -> int:
    """Fill in the `values`, which have a row for each side. Returns -1, or the column whose pivot fails."""
    tree, failures = schedule.tree, dict[int, int]()
    given = tree.arrays, *summands, tuple(pivoting), partners, orders, values

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        def work_on(part: Part) -> int:
            local = np.empty(2 * tree.n + 1, np.int32)  # pages that are never touched cost nothing
            return kernels.factor(members, part, *given, addresses, local)

        t, s = int(schedule.task[members[0]]), int(members[0])
        # Other subtrees go on after a failure, so that the column reported does not depend on the threads.
        if not (failed := [failures[child] for child in schedule.children[t] if child in failures]):
            if schedule.alone[s]:
                graph = tiles.TileGraph(int(tree.pivots[s]), int(tree.widths[s]), int(orders[s]), parallel.count())
                failed = [_share(work_on, graph)]
            else:
                failed = [work_on(((0, tree.n),) * 4)]
        if min(failed) >= 0:
            failures[t] = min(failed)

    schedule.pass_blocks(task, block_sizes(tree, len(values), values.itemsize))
    return min(failures.values(), default=-1)


def _share(work_on: Callable[[Part], int], graph: tiles.TileGraph) -> int:
    """One large front, as a graph of tasks. Returns -1, or the column whose pivot fails."""
    failures: list[int] = []

    def task(number: int) -> None:
        p, i, left, right = graph.tasks[number]
        if p == tiles.ASSEMBLY:
            work_on(((left, right), _NOTHING, _NOTHING, _NOTHING))
        elif not failures and (failed := work_on((_NOTHING, (p, p + 1), (i, i + 1), (left, right)))) >= 0:
            failures.append(failed)

    parallel.run_graph(task, graph.successors, graph.priorities())
    return min(failures, default=-1)
