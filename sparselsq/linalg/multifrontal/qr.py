"""The QR factorization on all cores: subtrees side by side, and each large front in ranges of columns."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...kernels.multifrontal import qr as kernels
from ...kernels.multifrontal.reflections import LANES
from ...support import parallel
from ..supernodes import Fronts
from .panels import PanelFactor, allocate
from .schedule import LEAST_FLOPS, Schedule, Tree, grouped_rows, is_shared

_RANGES_PER_THREAD = 6  # of a shared front; more make more tasks to hand over, and fewer leave cores idle


def of_rows(M: sparse.csr_array, order: np.ndarray, fronts: Fronts) -> PanelFactor:
    """The R of M = Q R with the columns in `order`."""
    tree, rows = Tree.of(fronts), grouped_rows(M, order)
    heights, passed = np.zeros((2, len(tree.above)), np.int64)
    kernels.count_rows(fronts.first, fronts.offsets, fronts.above, rows[4], heights, passed)
    depths, work = _depths(heights), tree.flops + _flops(heights, tree.widths)
    schedule = Schedule(tree, work, is_shared(work, work >= LEAST_FLOPS))
    values = allocate(fronts, heights * tree.widths)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        space, s = _space(depths[members], tree.widths[members], tree.n), int(members[0])
        if schedule.alone[s]:
            _share(s, tree.arrays, rows, int(depths[s]), passed, values, addresses, space)
        else:
            kernels.factor(members, tree.arrays, rows, depths, passed, values, addresses, space)

    schedule.pass_blocks(task, passed * tree.rest - passed * (passed - 1) // 2)
    return PanelFactor(fronts=fronts, values=values)


def of_triangles(
    triangles: Sequence[np.ndarray], columns: Sequence[np.ndarray], width: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The R of stacked triangles, each packed by rows and lying in ascending `columns`, which together cover the width.

    Returns the first `count` rows of R as a panel, and the packed triangle of the others.
    """
    s, rest = len(triangles), width - count
    # The triangles are the children of one front, and have no pivots of their own.
    first, family = np.zeros((2, s + 2), np.int64)
    first[-1], family[-1] = count, s
    listed, offsets = np.concatenate([*columns, np.arange(width)]), np.cumsum([0, *map(len, columns), width])
    tree = first, offsets, listed, 0 * first, family, np.arange(s, dtype=np.int32), listed.astype(np.int32)
    values, block = np.zeros(count * width), np.empty(rest * (rest + 1) // 2)
    addresses = np.array([array.ctypes.data for array in (*triangles, block)])
    passed, depths = np.array([*map(len, columns), rest]), _depths(offsets[[s]])
    rows = grouped_rows(sparse.csr_array((0, count)), np.arange(count))
    _share(s, tree, rows, int(depths[0]), passed, values, addresses, _space(depths, np.array([width]), width))
    return values, block


def _depths(heights: np.ndarray) -> np.ndarray:
    """Room for whole slabs of reflections. An odd depth keeps the slabs from meeting in the same sets of the cache."""
    return -(-heights // LANES) * LANES + 1


def _flops(heights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """About those of the rows that vanish, and of the diagonal blocks."""
    kept = np.minimum(heights, widths)
    return 2.0 * (heights - kept + LANES) * kept * widths


def _space(depths: np.ndarray, widths: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """The tuple of that name in `kernels.multifrontal.qr`, for any of these fronts."""
    slabs = -(-widths // LANES)
    front = np.empty(((depths * slabs).max() + 1) * LANES)
    front = front[-front.ctypes.data // 8 % LANES :]  # vectors load faster from whole cache lines
    stair, targets = np.empty(widths.max() + LANES, np.int64), np.empty(depths.max(), np.int64)
    return front, np.empty(slabs.max() * kernels.TRIANGLE), stair, targets, np.empty(n, np.int32)


def _share(
    s: int,
    tree: tuple,
    rows: tuple,
    depth: int,
    passed: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    space: tuple,
) -> None:
    """One large front, as a graph of tasks.

    Task (i, j) applies the reflections of range i to range j, and task (i, i) computes them. So the next range is
    reduced while the reflections of the last are still being applied.
    """
    slabs = -(-int(tree[1][s + 1] - tree[1][s]) // LANES)
    size = kernels.STRIP * -(-slabs // (kernels.STRIP * _RANGES_PER_THREAD * parallel.count()))
    ranges = list(pairwise([*range(0, slabs, size), slabs]))
    pairs = [(i, j) for i in range(len(ranges)) for j in range(i, len(ranges))]
    numbers = {pair: number for number, pair in enumerate(pairs)}

    def task(number: int) -> None:
        i, j = pairs[number]
        kernels.advance(s, ranges[i], ranges[j], tree, rows, depth, passed, values, addresses, space)

    def successors(i: int, j: int) -> list[int]:
        later = [(i, column) for column in range(i + 1, len(ranges))] if i == j else [(i + 1, j)]
        return [numbers[pair] for pair in later]

    kernels.sort_rows(s, tree, rows, passed, space)
    keys = [i + (j > i + 1) * 1.5 + j / len(ranges) for i, j in pairs]
    parallel.run_graph(task, [successors(*pair) for pair in pairs], keys)
