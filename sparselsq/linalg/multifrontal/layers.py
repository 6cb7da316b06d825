"""One layer of rows through the tree of fronts, on all cores: in double-double, or exactly modulo a prime."""

import numpy as np

from ...kernels.extended import layered, modular
from ...kernels.extended.lanes import LANES
from .schedule import Schedule


def reflect(schedule: Schedule, rows: tuple, scale: float, tolerance: float, factor: tuple) -> None:
    """Reflect the rows into the factor. See `kernels.extended.layered.absorb`."""
    tree = schedule.tree
    # There is room for the worst case, in which no row is used up as a pivot. Pages never touched cost nothing.
    passed = np.bincount(tree.above + 1, tree.rest, len(tree.rest) + 1)[1:].astype(int)
    heights = np.diff(rows[4][tree.arrays[0]]) + passed + layered.SPARE_ROWS
    counts = np.zeros(len(heights), np.int64)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        front = np.empty((2 * heights[members] * (tree.widths[members] + LANES)).max() + LANES)
        front = front[-front.ctypes.data // 8 % LANES :]  # vectors load faster from whole cache lines
        space = front, int(heights[members].max()), np.empty(tree.n + 1, np.int32)
        layered.absorb(members, tree.arrays, rows, scale, tolerance, factor, counts, addresses, *space)

    schedule.pass_blocks(task, tree.rest * (tree.rest + 6))


def eliminate(schedule: Schedule, rows: tuple, R: np.ndarray) -> None:
    """Bring rows of residues into the echelon form R, whose diagonal is zero where a column has no pivot yet."""
    tree = schedule.tree
    counts = np.zeros(len(tree.rest), np.int64)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        local = np.empty(tree.n + 1, np.int32)
        modular.absorb(members, tree.arrays, rows, R, counts, addresses, tree.widest, local)

    schedule.pass_blocks(task, tree.rest * (tree.rest + 3) // 2)
