"""Rows that nearly depend on each other, replaced by well separated ones that allow exactly the same motions.

A factor of the bordered matrix squares the condition number of its rows, so it cannot tell such rows apart. Since all
their values are zero, any basis of their span serves. The reduced echelon form with complete pivoting is a good one.
"""

from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...support.precision import as_csr, scale

# A cap on the operations on fractions for one group of rows that share unknowns, which then take about a second.
_MOST_WORK = 100_000
_WELL_SEPARATED = 100.0  # rows with a smaller condition number cost the factor at most four digits


def separated(B: sparse.csr_array, factors: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array] | None:
    """The new rows and their rounding errors, or None if no row changes. The unknowns are scaled by the `factors`."""
    if not (np.diff(B.indptr) > 1).any():
        return None
    scaled = scale(B, columns=factors)
    labels = connected_components(sparse.block_array([[None, B], [B.T, None]]), directed=False)[1]
    of_rows = labels[: B.shape[0]]
    heights, widths = (np.bincount(part, minlength=labels.max() + 1) for part in (of_rows, labels[B.shape[0] :]))
    is_replaced = np.zeros(B.shape[0], bool)
    highs, lows = [], []
    for group in np.flatnonzero((heights > 1) & (1.0 * heights**2 * widths <= _MOST_WORK)):
        rows = np.flatnonzero(of_rows == group)
        part = scaled[rows]
        columns = np.unique(part.indices)
        block = part[:, columns].toarray()
        block /= 2.0 ** np.frexp(abs(block).max(axis=1, keepdims=True))[1]
        if np.linalg.cond(block) > _WELL_SEPARATED and (echelon := _echelon_form(block)) is not None:
            is_replaced[rows] = True
            back = sparse.csr_array(
                (1 / factors[columns], (np.arange(len(columns)), columns)), (len(columns), B.shape[1])
            )
            highs.append(sparse.csr_array(echelon[0]) @ back)
            lows.append(sparse.csr_array(echelon[1]) @ back)
    if not highs:
        return None
    kept = B[~is_replaced]
    high = sparse.vstack([kept, *highs], format="csr")
    low = sparse.vstack([sparse.csr_array(kept.shape), *lows], format="csr")
    return as_csr(high.sorted_indices()), as_csr(low)


def _echelon_form(block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """By exact Gauss-Jordan elimination, rounded to a high and a low part. None if the rows are dependent."""
    A = np.frompyfunc(Fraction, 1, 1)(block)
    for k in range(len(A)):
        row, column = np.unravel_index(abs(A[k:]).argmax(), A[k:].shape)
        A[[k, k + row]] = A[[k + row, k]]
        if not A[k, column]:
            return None
        pivot_row = A[k] / A[k, column]
        A -= np.outer(A[:, column], pivot_row)
        A[k] = pivot_row
    high = A.astype(float)
    return high, (A - np.frompyfunc(Fraction, 1, 1)(high)).astype(float)
