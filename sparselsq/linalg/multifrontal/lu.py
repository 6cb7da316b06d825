"""The LU factorization of a real or complex matrix on a symmetrised pattern, and R'R for a complex symmetric one.

U and L' each have the panels of a Cholesky factor. Rows are exchanged within a front's block of pivots, or within a
diagonal tile if the front is large, so the layout never changes. A pivot that is still tiny is replaced.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ...kernels.multifrontal import exchanges, panel
from ...kernels.multifrontal.triangles import split
from ...support.caching import cached_property
from ...support.interruptible import interruptibly
from ..supernodes import Fronts
from . import elimination, tiles
from .elimination import Pivoting, Summands
from .panels import PanelFactor, allocate, predicted_bytes
from .schedule import Tree

_COMPLEX_EFFORT = 4  # a complex product takes so many real ones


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

    @classmethod
    def of(cls, K: sparse.csr_array, order: np.ndarray, fronts: Fronts, symmetric: bool = False) -> "LULayout":
        """The `fronts` must cover the pattern of K + K'. A `symmetric` K equals its transpose, without conjugation."""
        n, sides = len(order), 1 if symmetric else 2
        place = np.empty(n, np.int32)
        place[order] = np.arange(n)
        starts, columns, sources = (
            np.zeros(sides * n + 2, np.int64),
            np.empty(K.nnz, np.int32),
            np.empty(K.nnz, np.intp),
        )
        split(K.indptr, K.indices, place, sides, (starts, columns, sources))
        count = starts[-1]
        return cls(order, fronts, symmetric, starts[:-1], columns[:count], sources[:count])

    def bytes(self, dtype: DTypeLike) -> float:
        """The memory that a factorization takes at its peak."""
        size = np.dtype(dtype).itemsize
        copies = self._sides(dtype) * size // 8
        return copies * predicted_bytes(self.fronts, Tree.of(self.fronts).rest ** 2) + size * len(self.sources)

    def factor(
        self, data: np.ndarray, tiny: float = 1e-8, bump: float = 1.0, shifts: complex | np.ndarray = 0.0
    ) -> "LUFactor":
        """Factor the matrix with these entries, plus diag(shifts). A pivot no larger than `tiny` becomes `bump`.

        Raises FloatingPointError if a pivot is not finite.
        """
        effort = effort_of(data.dtype, self.symmetric)
        shifts = np.array(shifts[self.order] if isinstance(shifts, np.ndarray) else [shifts], data.dtype)
        work = partial(self._factor, data, shifts, float(tiny), float(bump), effort)
        return interruptibly(work, effort * Tree.of(self.fronts).flops.sum())

    def _sides(self, dtype: DTypeLike) -> int:
        """R'R takes the roots of the pivots, so a real matrix gets L and U even if it is symmetric."""
        return 1 if self.symmetric and np.dtype(dtype).kind == "c" else 2

    def _factor(self, data: np.ndarray, shifts: np.ndarray, tiny: float, bump: float, effort: int) -> "LUFactor":
        fronts, tree, sides = self.fronts, Tree.of(self.fronts), self._sides(data.dtype)
        values = allocate(fronts, tree.rest**2, sides * data.itemsize // 8).view(data.dtype).reshape(sides, -1)
        starts, columns, entries = self.starts, self.columns, data.take(self.sources)
        if sides == 2 and self.symmetric:
            starts, columns, entries = (
                np.append(starts, starts[-1] + starts[1:]),
                np.tile(columns, 2),
                np.tile(entries, 2),
            )
        summands = Summands(None, (starts, columns, entries), shifts)
        pivoting = Pivoting(panel.FREE, tiny, bump, signs=np.ones(tree.n), added=np.zeros(tree.n, data.dtype))
        partners, orders = np.zeros(tree.n, np.int32), tiles.orders(tree.flops)
        orders = np.where(orders > 0, orders, tree.widths)
        schedule = elimination.schedule_of(tree, effort=effort)
        failed = elimination.factor(schedule, summands, pivoting, partners, orders, values)
        if failed >= 0:
            raise FloatingPointError(f"the pivot of column {self.order[failed]} is not finite")
        for s in np.flatnonzero(tree.pivots > orders):
            first, shape = int(fronts.first[s]), (int(tree.pivots[s]), int(tree.widths[s]), int(orders[s]))
            if partners[first + shape[2] : first + shape[0]].any():
                lower = values[-1, fronts.starts[s] :].ctypes.data
                exchanges.apply_to_earlier_tiles(partners, first, shape, lower, values.itemsize)
        return LUFactor(self, values, partners, pivoting.added)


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
        rows = order.astype(float)  # the exchanges move doubles
        if len(places):
            swaps = np.maximum(self.partners, ~self.partners)
            exchanges.apply(swaps, 0, len(rows), rows.ctypes.data, rows.itemsize, 1, False)
        rows = rows[places].astype(order.dtype)
        return Replaced(rows, rows if len(self.values) == 1 else order[places], self.added[places])

    @cached_property
    def growth(self) -> float:
        """About the largest product of an entry of L and one of U. The backward error is as many rounding units."""
        largest = [max(side.max(initial=0), -side.min(initial=0)) for side in self.values.view(float)]
        return float(largest[0] * largest[-1])

    @cached_property
    def _no_partners(self) -> np.ndarray:
        """With None in its place, the substitutions would be compiled once more."""
        return np.zeros_like(self.partners)
