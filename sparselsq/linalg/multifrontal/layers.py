"""One layer of rows through the tree of fronts, on all cores: in double-double, or exactly modulo a prime."""

import threading
from collections.abc import Sequence

import numpy as np

from ...kernels.extended import layered, modular, substitution
from ...kernels.extended.lanes import LANES
from ...kernels.extended.substitution import NUMBERS, RECORD_HEAD
from .schedule import Schedule, Tree

_ENTRY_BYTES = 40  # for each entry of R: its two parts, the unused triangle of a front, and the rows that are passed on
# A dense front fills the bound on its record. In plane and spatial networks and in bands the records take 0.2 to 0.4 of
# theirs, since rows become pivots on the way, and most begin with zeros.
_RECORDED_SHARE = 0.35


class Layer:
    """The kernels' tuple `rows` of one layer, and what its fronts need at the most."""

    def __init__(self, tree: Tree, scale: float, rows: tuple) -> None:
        self.scale, self.rows = scale, rows
        self.heights = heights = np.diff(rows[4][tree.arrays[0]]).astype(np.int64)
        layered.bound_heights(tree.above, tree.rest, heights)
        # A column that R holds already takes a reflection of all rows. Each later one takes a row less than the last.
        later = np.minimum(heights, tree.rest)
        reflections = (tree.pivots + later) * (3 + NUMBERS + 2 * heights) - later * (later + 1)
        self.record_lengths = (RECORD_HEAD + 2 * heights + reflections) * (heights > 0)


def predicted_bytes(entries: int, layers: Sequence[Layer], keep: bool) -> float:
    """The memory for an R of so many entries, and for the reflections if they are to be kept."""
    largest = np.array([layer.record_lengths.max(initial=0) for layer in layers], float)
    others = sum(float(layer.record_lengths.sum()) for layer in layers) - largest.sum()
    kept = largest.sum() + _RECORDED_SHARE * others
    workspace = 2 * largest.max()  # a front, and its record before that is copied
    return _ENTRY_BYTES * entries + 8 * (workspace + (kept if keep else 0.0))


class _Workspace(threading.local):
    """Memory that each thread uses again for its next task, since fresh pages cost as much as a small front's flops."""

    space = np.empty(0)

    def take(self, size: int) -> np.ndarray:
        """At least so many doubles. They start on a cache line, from which vectors load faster."""
        if len(self.space) < size + LANES:
            self.space = np.empty(2 * size + LANES)  # pages that are never touched cost nothing
        return self.space[-self.space.ctypes.data // 8 % LANES :]


class Reflections:
    """The reflections of all layers, as one square matrix M. M F has the rows of R, and zeros in the other rows.

    It is made by reflecting the layers into the `factor`, heaviest first: see `kernels.extended.layered.absorb`.
    Unless it is to `keep` them, it cannot be applied.
    """

    def __init__(
        self, schedule: Schedule, layers: Sequence[Layer], tolerances: Sequence[float], factor: tuple, keep: bool
    ) -> None:
        self._schedule = schedule
        self._tallest = max(int(layer.heights.max(initial=0)) for layer in layers)
        self._addresses = np.zeros((len(schedule.tree.rest), len(layers)), np.int64)
        self._records: list[np.ndarray] = []
        spaces = _Workspace(), _Workspace()
        for number, layer in enumerate(layers):
            self._absorb(layer, tolerances[number], factor, spaces, self._addresses[:, number] if keep else None)

    @property
    def bytes(self) -> int:
        return sum(records.nbytes for records in self._records)

    def apply(self, u: np.ndarray, transposed: bool = False) -> None:
        """Turn the double-double vector u into M u, or into M'u."""
        assert self._records

        def task(t: int) -> None:
            local = np.empty((2, self._tallest))
            substitution.reflect(self._schedule.members[t], self._addresses, transposed, local, u)

        (self._schedule.downwards if transposed else self._schedule.upwards)(task)

    def _absorb(
        self,
        layer: Layer,
        tolerance: float,
        factor: tuple,
        spaces: tuple[_Workspace, _Workspace],
        kept: np.ndarray | None,
    ) -> None:
        tree = self._schedule.tree
        counts = np.zeros(len(tree.rest), np.int64)
        places = np.full(len(tree.rest), -1)

        def task(members: np.ndarray, addresses: np.ndarray) -> None:
            heights = layer.heights[members] + layered.SPARE_ROWS
            front = spaces[0].take((2 * heights * (tree.widths[members] + LANES)).max())
            records = spaces[1].take(layer.record_lengths[members].sum())
            space = front, int(heights.max()), np.empty(tree.n + 1, np.int32), records, places
            arguments = tree.arrays, layer.rows, layer.scale, tolerance, factor, counts, addresses, space
            length = layered.absorb(members, *arguments)
            if kept is not None:
                records = records[:length].copy()
                self._records.append(records)
                kept[members] = np.where(places[members] < 0, 0, records.ctypes.data + 8 * places[members])

        passed = np.minimum(layer.heights, tree.rest)
        self._schedule.pass_blocks(task, passed * (2 * tree.rest - passed + 1 + layered.PASSED_HEAD))


def eliminate(schedule: Schedule, rows: tuple, R: np.ndarray) -> None:
    """Bring rows of residues into the echelon form R, whose diagonal is zero where a column has no pivot yet."""
    tree = schedule.tree
    counts = np.zeros(len(tree.rest), np.int64)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        local = np.empty(tree.n + 1, np.int32)
        modular.absorb(members, tree.arrays, rows, R, counts, addresses, tree.widest, local)

    schedule.pass_blocks(task, tree.rest * (tree.rest + 3) // 2)
