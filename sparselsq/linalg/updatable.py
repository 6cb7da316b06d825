"""A triangular factor that Givens rotations update when a row is added to the matrix or removed from it."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels import givens
from ..support import memory

# Storage allocated over storage used. Any ratio above 1 makes the cost of copying linear in the fill. A lower one
# copies more often, and a higher one takes more address space; spare pages take no memory until they are written.
_HEADROOM = 1.5


class UpdatableTriangle:
    """A sparse R whose rows have room to grow.

    Row j is the lengths[j] entries of `indices` and `values` from starts[j], by ascending column.
    """

    def __init__(self, R: sparse.csr_array) -> None:
        R.sort_indices()
        n = R.shape[0]
        self.starts, self.lengths = R.indptr[:-1].astype(np.int64), np.diff(R.indptr).astype(np.int64)
        self._closed, self._work, self._path = np.zeros(n, bool), np.zeros(n), np.empty(n, np.int64)
        self._top = 0
        self._store(R.indices, R.data)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.starts, self.lengths, self.indices, self.values

    def copy(self) -> "UpdatableTriangle":
        other = copy(self)
        for name in ("starts", "lengths", "_closed", "_work", "_path"):
            setattr(other, name, getattr(self, name).copy())
        other._store(self.indices[: self._top], self.values[: self._top])
        return other

    def append_unit(self) -> int:
        """Append a column with a 1 on the diagonal, and return its index."""
        n = len(self.starts)
        if self._top == len(self.indices):
            self._store(self.indices, self.values)
        self.indices[self._top], self.values[self._top] = n, 1.0
        self.starts, self.lengths = np.append(self.starts, self._top), np.append(self.lengths, 1)
        self._closed, self._work = np.append(self._closed, False), np.zeros(n + 1)
        self._path, self._top = np.empty(n + 1, np.int64), self._top + 1
        return n

    def change(self, rows: tuple[np.ndarray, ...], added: int, least: float, budget: float) -> float | None:
        """Add the first `added` of the `rows`, and remove the others. They come as the arrays of a CSR matrix.

        Returns the sum of the factors by which they have magnified the rounding errors. None means that R is spoilt:
        a removed row w had a redundancy 1 - w' inverse(R'R) w of at most `least`, or the rotated entries would have
        exceeded the `budget`.
        """
        indptr, columns, entries = rows
        n = len(self.starts)
        order = (np.arange(0, (len(indptr) - 1) * n, n).repeat(indptr[1:] - indptr[:-1]) + columns).argsort()
        rows = indptr.astype(np.int64), columns[order].astype(np.int32), entries[order]
        tally = np.zeros(givens.ERROR_GROWTH + 1)
        while True:
            status, self._top = givens.change(
                self.arrays, self._closed, self._top, rows, added, least, budget, tally, self._path, self._work
            )
            if status != givens.FULL:
                return float(tally[givens.ERROR_GROWTH]) if status == givens.DONE else None
            starts = np.cumsum(self.lengths) - self.lengths
            used = np.arange(self.lengths.sum()) + np.repeat(self.starts - starts, self.lengths)
            self._store(self.indices[used], self.values[used])
            self.starts = starts

    def solve(self, columns: np.ndarray, factors: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The inverse of R'R times g, for these `columns` of R times their `factors`. They are joined to no other."""
        x = np.zeros(len(self.starts))
        x[columns] = g / factors
        givens.forward(*self.arrays, x)
        givens.backward(*self.arrays, x)
        return x[columns] / factors

    def _store(self, indices: np.ndarray, values: np.ndarray) -> None:
        used = len(indices)
        memory.require(12.0 * used, "A factor that can be updated", "Call factorize on the changed problem instead.")
        size = int(_HEADROOM * used) + len(self.starts) + 1
        self.indices, self.values, self._top = np.empty(size, np.int32), np.empty(size), used
        self.indices[:used], self.values[:used] = indices, values


@dataclass(frozen=True, eq=False)
class UpdatableFactor:
    """The submatrix of an UpdatableTriangle in the ascending `columns`, with its columns multiplied by `factors`.

    No entry of the triangle may couple these columns to the others.
    """

    pool: UpdatableTriangle
    columns: np.ndarray
    factors: np.ndarray
    backend: str

    def forward(self, g: np.ndarray) -> np.ndarray:
        x = self._spread(g / self.factors)
        givens.forward(*self.pool.arrays, x)
        return x[self.columns]

    def backward(self, z: np.ndarray) -> np.ndarray:
        x = self._spread(z)
        givens.backward(*self.pool.arrays, x)
        return x[self.columns] / self.factors

    def diagonal(self) -> np.ndarray:
        return self.pool.values[self.pool.starts[self.columns]] * self.factors

    def matrix(self) -> sparse.csr_array:
        starts, lengths, indices, values = self.pool.arrays
        indptr = np.append(0, np.cumsum(lengths))
        used = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], lengths)
        R = sparse.csr_array((values[used], indices[used], indptr), shape=(len(starts),) * 2)
        return sparse.csr_array(R[self.columns][:, self.columns] @ sparse.diags_array(self.factors))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self.pool.starts))
        x[self.columns] = values
        return x
