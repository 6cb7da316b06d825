"""Gaussian elimination on the short rows of C x = d, which expresses some unknowns (slaves) by the others (masters).

Only pivots that make little fill are taken: those of prescribed values and ties, and unknowns that no other row has, as
in a rigid link. Each round takes many that do not meet each other, so a chain of ties needs only log(length) rounds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...kernels.scaling import row_maxima
from ...support.caching import cached_property
from ...support.precision import EPS, as_csr, complement, unit_rows, with_data

# The least size of a pivot, relative to its row or column. It is the usual threshold of sparse LU: one step can
# magnify entries by its reciprocal, and a larger one refuses more of the pivots that make little fill.
PIVOT_THRESHOLD = 0.01

_TIE = 2  # entries; eliminating such a row merges two unknowns
# A cap on the entries of a row whose slave has stiffness. The slave hands its neighbours to all its masters, so the
# fill grows with the square of the length. A longer row gets a node in the bordered matrix instead.
_LONGEST = 32
# Caps on the rounds, after which the remaining rows get nodes. A round takes a third of a chain of ties or more, and
# (2/3)^60 is below 2^-32. Each round on longer rows can lengthen the expressions of the earlier slaves.
_ROUNDS = 60
_LONG_ROUNDS = 4
# An entry this far below its terms is the rounding error of a zero: each round may add a few EPS. A smaller limit
# would let such errors pass as pivots, and a larger one would drop true entries.
_CANCELLED = 256 * EPS


@dataclass(frozen=True, eq=False)
class Elimination:
    """The `rows` of C are solved for the `slaves`, and x = T x[masters] meets them with d = 0.

    `block` is C[rows, slaves].
    """

    rows: np.ndarray
    slaves: np.ndarray
    masters: np.ndarray
    T: sparse.csr_array
    block: sparse.csr_array

    @classmethod
    def of(
        cls, C: sparse.csr_array, removable: np.ndarray, protected: np.ndarray, hollow: np.ndarray
    ) -> "Elimination | None":
        """None if no `removable` row goes. `protected` unknowns stay; `hollow` ones have no stiffness."""
        n = C.shape[1]
        rng = np.random.default_rng(32)
        numbers = np.flatnonzero(removable)
        R = C[numbers]  # the rows that are left, in terms of the unknowns that are left
        hollow = hollow.copy()
        long_rounds = 0
        rows, slaves = [], []
        T = None
        for _ in range(_ROUNDS):
            entries = _pivots(R, protected, hollow, False, rng)
            if not len(entries) and long_rounds < _LONG_ROUNDS:
                entries = _pivots(R, protected, hollow, True, rng)
                long_rounds += 1
            if not len(entries):
                break
            chosen = np.searchsorted(R.indptr, entries, side="right") - 1
            columns = R.indices[entries]
            rows.append(numbers[chosen])
            slaves.append(columns)
            P = R[chosen]
            P = with_data(P, P.data / np.repeat(R.data[entries], np.diff(P.indptr)))
            step = as_csr(sparse.eye_array(n, format="csr") - unit_rows(columns, n).T.tocsr() @ P)
            T = step if T is None else T @ step
            others = complement(chosen, len(numbers))
            R = substituted(R[others], step)
            numbers = numbers[others]
            hollow[P.indices] = False
        if T is None:
            return None
        solved = np.concatenate(rows)
        gone = np.concatenate(slaves)
        masters = complement(gone, n)
        return cls(rows=solved, slaves=gone, masters=masters, T=as_csr(T[:, masters]), block=C[solved][:, gone])

    def solve(self, sides: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With `block`, or with its conjugate transpose."""
        if sides.dtype == complex and self.block.dtype != complex:
            return self.solve(sides.real, transposed) + 1j * self.solve(sides.imag, transposed)
        return self._factor.solve(sides, "H" if transposed else "N")

    @cached_property
    def _factor(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.block.tocsc())


def substituted(R: sparse.csr_array, T: sparse.csr_array) -> sparse.csr_array:
    """R T, without the entries that have cancelled."""
    product = R @ T
    return as_csr(product.multiply(abs(product) > _CANCELLED * (abs(R) @ abs(T))))


def _pivots(
    R: sparse.csr_array, protected: np.ndarray, hollow: np.ndarray, long: bool, rng: np.random.Generator
) -> np.ndarray:
    """Entries of R, each in a row that has the column of no other. The rows are ties and shorter, unless `long`."""
    lengths = np.diff(R.indptr)
    # These have a value for each entry of R.
    row = np.repeat(np.arange(len(lengths)), lengths)
    column = R.indices
    size = abs(R.data)
    row_length = lengths[row]
    column_length = np.bincount(column, minlength=R.shape[1])[column]
    is_hollow = hollow[column]

    is_link = (column_length == 1) & (is_hollow | (row_length <= _LONGEST))
    makes_little_fill = is_link if long else row_length <= _TIE
    # The scale of an unknown without stiffness is arbitrary, so its entries are compared with no others.
    largest = row_maxima(R.indptr, np.arange(R.nnz, dtype=column.dtype), size * ~is_hollow)[row]
    is_stable = is_hollow | (size >= PIVOT_THRESHOLD * largest)
    entries = np.flatnonzero(makes_little_fill & is_stable & ~protected[column])

    # Each row proposes one entry: in the shortest column, then without stiffness, then the largest.
    entries = entries[np.lexsort((-size[entries], ~is_hollow[entries], column_length[entries], row[entries]))]
    entries = entries[np.diff(row[entries], prepend=-1) > 0]

    # Of two rows that meet, the one with the higher priority is taken. Prescribed values come first.
    priority = 1 + rng.permutation(len(entries)) + len(entries) * (row_length[entries] == 1)
    row_priority = np.zeros(len(lengths))
    row_priority[row[entries]] = priority
    as_pivot, as_entry = np.zeros((2, R.shape[1]))  # the highest priority of a row that has the column in that role
    np.maximum.at(as_pivot, column[entries], row_priority[row[entries]])
    np.maximum.at(as_entry, column, row_priority[row])
    highest = row_maxima(R.indptr, column, as_pivot)[row[entries]]
    return entries[(highest <= priority) & (as_entry[column[entries]] <= priority)]
