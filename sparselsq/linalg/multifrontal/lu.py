"""The LU factorization of a real or complex matrix on a symmetrised pattern, and R'R for a complex symmetric one.

U and L' each have the panels of a Cholesky factor. Rows are exchanged within a front's block of pivots, or within a
diagonal tile if the front is large, so the layout never changes. A pivot that is still tiny is replaced.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ...kernels.multifrontal import exchanges, panel
from ...kernels.multifrontal.triangles import split
from ...support import parallel
from ...support.caching import cached_property
from ...support.interruptible import interruptibly
from ..supernodes import Fronts
from . import elimination, panels, tiles
from .elimination import Pivoting, Summands
from .panels import PanelFactor
from .schedule import Schedule, Tree

_COMPLEX_EFFORT = 4  # a complex product takes so many real ones
# For each column: its sign, its partner, and two addresses if it is a front. It also has two entries, for its shift and
# the change of its pivot, and each thread has two integers.
_COLUMN_BYTES = 8 + 4 + 16


def effort_of(dtype: DTypeLike, symmetric: bool) -> int:
    """The flops of the factorization over those of a real Cholesky factorization."""
    if np.dtype(dtype).kind != "c":
        return 2
    return _COMPLEX_EFFORT if symmetric else 2 * _COMPLEX_EFFORT


class Replaced(NamedTuple):
    """The factor is that of K with added[i] added to the entry (rows[i], columns[i])."""

    rows: np.ndarray
    columns: np.ndarray
    added: np.ndarray


class _Plan(NamedTuple):
    """For one type of entries and one number of threads."""

    schedule: Schedule
    flops: float
    bytes: int


@dataclass(frozen=True, eq=False)
class LULayout:
    """All that depends only on the pattern of K.

    `starts` and `columns` are the CSR pattern of its upper triangle in the `order` of the pivots, and then that of K'
    unless K is `symmetric`. `sources` has the place of each of these entries in the data of K.
    """

    order: np.ndarray
    fronts: Fronts
    symmetric: bool
    starts: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    _plans: dict[tuple, _Plan] = field(default_factory=dict)

    @classmethod
    def of(cls, K: sparse.csr_array, order: np.ndarray, fronts: Fronts, symmetric: bool = False) -> "LULayout":
        """The `fronts` must cover the pattern of K + K'. A `symmetric` K equals its transpose, without conjugation."""
        n, sides = len(order), 1 if symmetric else 2
        place = np.empty(n, np.int32)
        place[order] = np.arange(n)
        starts = np.zeros(sides * n + 2, np.int64)
        columns, sources = np.empty(K.nnz, np.int32), np.empty(K.nnz, K.indptr.dtype)
        split(K.indptr, K.indices, place, sides, (starts, columns, sources))
        count = starts[-1]
        return cls(order, fronts, symmetric, starts[:-1], columns[:count], sources[:count])

    def bytes(self, dtype: DTypeLike) -> int:
        """The memory that a factorization takes at its peak, on the present number of threads."""
        return self._for(dtype)._plan(np.dtype(dtype)).bytes

    def factor(
        self, data: np.ndarray, tiny: float = 1e-8, bump: float = 1.0, shifts: complex | np.ndarray = 0.0
    ) -> "LUFactor":
        """Factor the matrix with these entries, plus diag(shifts). A pivot no larger than `tiny` becomes `bump`.

        Raises FloatingPointError if a pivot is not finite.
        """
        layout, n = self._for(data.dtype), len(self.order)
        plan = layout._plan(data.dtype)
        panels.require(self.bytes(data.dtype))
        shifts = np.array(shifts[self.order] if isinstance(shifts, np.ndarray) else [shifts], data.dtype)
        summands = Summands(None, (layout.starts, layout.columns, np.ascontiguousarray(data)), layout.sources, shifts)
        pivoting = Pivoting(panel.FREE, float(tiny), float(bump), signs=np.ones(n), added=np.zeros(n, data.dtype))
        values, partners = np.empty((layout._sides, self.fronts.starts[-1]), data.dtype), np.zeros(n, np.int32)
        work = partial(elimination.factor, plan.schedule, summands, pivoting, partners, self._orders, values)
        if (failed := interruptibly(work, plan.flops)) >= 0:
            raise FloatingPointError(f"the pivot of column {self.order[failed]} is not finite")
        self._exchange_in_earlier_tiles(values[-1], partners)
        return LUFactor(self, values, partners, pivoting.added)

    @property
    def _sides(self) -> int:
        return 1 if self.symmetric else 2

    @cached_property
    def _orders(self) -> np.ndarray:
        """Of the tiles of each front. A small front is one tile."""
        tree = Tree.of(self.fronts)
        orders = tiles.orders(tree.flops)
        return np.where(orders > 0, orders, tree.widths)

    def _for(self, dtype: DTypeLike) -> "LULayout":
        """R'R takes the roots of the pivots, so a real matrix gets L and U even if it is symmetric."""
        return self._with_both_sides if self.symmetric and np.dtype(dtype).kind != "c" else self

    @cached_property
    def _with_both_sides(self) -> "LULayout":
        starts = np.append(self.starts, self.starts[-1] + self.starts[1:])
        return LULayout(self.order, self.fronts, False, starts, np.tile(self.columns, 2), np.tile(self.sources, 2))

    def _plan(self, dtype: np.dtype) -> _Plan:
        key = dtype, parallel.count()
        if key not in self._plans:
            tree, effort = Tree.of(self.fronts), effort_of(dtype, self.symmetric)
            schedule = elimination.schedule_of(tree, effort=effort)
            blocks = 8 * schedule.peak(elimination.block_sizes(tree, self._sides, dtype.itemsize))
            factor = dtype.itemsize * self._sides * int(self.fronts.starts[-1])
            vectors = (2 * dtype.itemsize + _COLUMN_BYTES + 8 * schedule.threads) * tree.n
            self._plans[key] = _Plan(schedule, effort * tree.flops.sum(), factor + blocks + vectors)
        return self._plans[key]

    def _exchange_in_earlier_tiles(self, lower: np.ndarray, partners: np.ndarray) -> None:
        fronts, tree = self.fronts, Tree.of(self.fronts)
        for s in np.flatnonzero(tree.pivots > self._orders):
            first, k, tile = int(fronts.first[s]), int(tree.pivots[s]), int(self._orders[s])
            if partners[first + tile : first + k].any():
                shape, address = (k, int(tree.widths[s]), tile), lower[fronts.starts[s] :].ctypes.data
                exchanges.apply_to_earlier_tiles(partners, first, shape, address, lower.itemsize)


@dataclass(frozen=True, eq=False)
class LUFactor:
    """The rows of `values` are U and L', or R alone. See `kernels.multifrontal.exchanges` for the `partners`.

    `added` has the change of each pivot.
    """

    layout: LULayout
    values: np.ndarray
    partners: np.ndarray
    added: np.ndarray

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The solution of K x = b, or of K'x = b without conjugation, for a vector or for the columns of a matrix."""
        if np.iscomplexobj(b) and not np.iscomplexobj(self.values):
            parts = np.ascontiguousarray(b, complex).reshape(len(b), -1).view(float)
            return self.solve(parts, transpose).view(complex).reshape(b.shape)
        fronts, order = self.layout.fronts, self.layout.order
        lower = PanelFactor(fronts, self.values[-1], partners=self.partners)
        upper = lower if len(self.values) == 1 else PanelFactor(fronts, self.values[0], partners=self._no_partners)
        first, second = (upper, lower) if transpose else (lower, upper)
        x = np.empty(b.shape, self.values.dtype)
        x[order] = second.backward(first.forward(b.take(order, axis=0)))
        return x

    @cached_property
    def replaced(self) -> Replaced:
        """The pivots that were tiny, in the numbering of K."""
        order, places = self.layout.order, np.flatnonzero(self.added)
        rows = order
        if len(places):
            rows = order.copy()
            for i in np.flatnonzero(self.partners).tolist():
                j = i + max(self.partners[i], ~self.partners[i])
                rows[i], rows[j] = rows[j], rows[i]
        columns = rows if len(self.values) == 1 else order
        return Replaced(rows[places], columns[places], self.added[places])

    @cached_property
    def _no_partners(self) -> np.ndarray:
        """With None in its place, the substitutions would be compiled once more."""
        return np.zeros_like(self.partners)
