"""The Cholesky factorization on all cores: subtrees side by side, and each large front in tiles."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels.multifrontal import cholesky as kernels
from ...kernels.multifrontal import panel
from ...kernels.multifrontal.tiles import eliminate
from ...support import parallel
from ..supernodes import Fronts
from . import tiles
from .panels import PanelFactor, allocate
from .schedule import Schedule, Tree, grouped_rows, is_shared

Upper = tuple[np.ndarray, np.ndarray, np.ndarray]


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


def of_rows(M: sparse.csr_array, order: np.ndarray, shift: float | np.ndarray, fronts: Fronts) -> PanelFactor | None:
    """The factor of M'M + shift I with the columns in `order`, or None if that is not positive definite."""
    nothing = np.zeros(len(order) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    factor, failed = _factor(grouped_rows(M, order), nothing, shift, Pivoting.strict(np.ones(len(order))), fronts)
    return factor if failed < 0 else None


def of_matrix(upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts) -> tuple[PanelFactor, int]:
    """Factor N + diag(shifts) = R' S R, given the CSR arrays of N in the order of elimination.

    Returns R, and the column at which the factorization broke down, or -1.
    """
    indices, n = np.empty(0, np.int32), len(upper[0]) - 1
    nothing = indices, indices, np.empty(0), indices, np.zeros(n + 1, np.int64), indices
    return _factor(nothing, upper, shifts, pivoting, fronts)


def schedule_of(tree: Tree, threads: int | None = None) -> Schedule:
    """The fronts that are `alone` in it are shared by the threads."""
    return Schedule(tree, tree.flops, is_shared(tree.flops, tiles.orders(tree.flops) > 0, threads), threads)


def _factor(
    rows: tuple, upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts
) -> tuple[PanelFactor, int]:
    tree = Tree.of(fronts)
    schedule, values = schedule_of(tree), allocate(fronts, tree.rest**2)
    orders = tiles.orders(tree.flops)
    failures: dict[int, int] = {}
    given, rule = (tree.arrays, rows, upper, np.array(shifts, float, ndmin=1)), tuple(pivoting)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        t, s = int(schedule.task[members[0]]), int(members[0])
        # Other subtrees go on after a failure, so that the column reported does not depend on the threads.
        if not (failed := [failures[child] for child in schedule.children[t] if child in failures]):
            if schedule.alone[s]:
                failed = [_share(s, int(orders[s]), given, rule, values, addresses)]
            else:
                failed = [kernels.factor(members, *given, rule, orders, values, addresses, _local(tree.n))]
        if min(failed) >= 0:
            failures[t] = min(failed)

    schedule.pass_blocks(task, tree.rest**2)
    return PanelFactor(fronts=fronts, values=values), min(failures.values(), default=-1)


def _share(s: int, tile: int, given: tuple, pivoting: tuple, values: np.ndarray, addresses: np.ndarray) -> int:
    """One large front, as a graph of tasks. Returns -1, or the column whose pivot fails."""
    first, offsets, _, starts = given[0][:4]
    shape = int(first[s + 1] - first[s]), int(offsets[s + 1] - offsets[s]), tile
    front = shape, values.ctypes.data + 8 * int(starts[s]), int(addresses[s]), int(first[s])
    graph = tiles.TileGraph(*shape, parallel.count())
    failures: list[int] = []

    def task(number: int) -> None:
        p, i, left, right = graph.tasks[number]
        if p == tiles.ASSEMBLY:
            kernels.assemble(s, left, right, *given, values, addresses, _local(first[-1]))
        elif not failures:
            failed = eliminate((p, p + 1), (i, i + 1), (left, right), *front, pivoting)
            if failed >= 0:
                failures.append(int(first[s]) + failed)

    parallel.run_graph(task, graph.successors, graph.priorities())
    return min(failures, default=-1)


def _local(n: int) -> np.ndarray:
    return np.empty(2 * n + 1, np.int32)  # pages that are never touched cost nothing
