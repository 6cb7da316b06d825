"""The QR factorization on all cores: subtrees side by side, and each large front in strips of columns."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...kernels.multifrontal import qr as kernels
from ...support import parallel
from ..supernodes import Fronts
from .panels import PanelFactor, allocate
from .schedule import Schedule, Tree, grouped_rows

# Flops from which threads share a front. With a lower limit they mostly wait for each other between its strips, and
# with a higher one the top of the tree runs on one core.
LARGE_FRONT = 3e8
# Columns of a large front that are one task. Fewer make more tasks to hand over, and more leave cores idle.
_STRIP = 4 * kernels.PANEL


def of_rows(M: sparse.csr_array, order: np.ndarray, fronts: Fronts) -> PanelFactor:
    """The R of M = Q R with the columns in `order`."""
    tree, rows = Tree.of(fronts), grouped_rows(M, order)
    heights, passed = kernels.front_heights(fronts.first, fronts.offsets, fronts.above, rows[4])
    sizes, areas = passed * tree.rest - passed * (passed - 1) // 2, heights * tree.widths
    work = tree.flops + areas * np.minimum(heights, tree.widths) / 2.0
    schedule = Schedule(tree, work, (work >= LARGE_FRONT) & (tree.widths > 3 * _STRIP))
    values = allocate(fronts, areas)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        front, local, s = np.empty(areas[members].max()), np.empty(2 * tree.n + 1, np.int32), members[0]
        if schedule.alone[s]:
            stair = kernels.assemble(int(s), tree.arrays, rows, heights[s], passed, addresses, front, local)
            triangularise(front, int(heights[s]), int(tree.widths[s]), stair)
            kernels.store(int(s), tree.arrays, heights[s], passed[s], front, values, addresses[s])
        else:
            space = kernels.reflector_space(tree.widths[members].max())
            kernels.factor(members, tree.arrays, rows, heights, passed, values, addresses, front, local, space)

    schedule.pass_blocks(task, sizes)
    return PanelFactor(fronts=fronts, values=values)


def triangularise(front: np.ndarray, height: int, width: int, stair: np.ndarray) -> None:
    """Householder QR of a column-major front whose column j is zero from row stair[j] down.

    Task (i, j) applies the reflections of strip i to strip j, and task (i, i) computes them. So the next strip is
    reduced while the reflections of the last are still being applied.
    """
    strips = list(pairwise([*range(0, width, _STRIP), width]))
    pairs = [(i, j) for i, (start, _) in enumerate(strips) if start < height for j in range(i, len(strips))]
    numbers = {pair: number for number, pair in enumerate(pairs)}
    T = np.empty((len(strips), _STRIP // kernels.PANEL, 2 * kernels.PANEL**2))

    def task(number: int) -> None:
        (i, j), work = pairs[number], np.empty(kernels.PANEL * _STRIP)
        if i == j:
            kernels.factor_strip(front, height, stair, *strips[i], T[i], work)
        else:
            kernels.reflect_strip(front, height, stair, *strips[i], T[i], *strips[j], work)

    def successors(i: int, j: int) -> list[int]:
        later = [(i, column) for column in range(i + 1, len(strips))] if i == j else [(i + 1, j)]
        return [numbers[pair] for pair in later if pair in numbers]

    parallel.run_graph(
        task, [successors(*pair) for pair in pairs], [i + (j > i + 1) * 1.5 + j / len(strips) for i, j in pairs]
    )
