"""Row and column sizes of a CSR matrix, in binary exponents where the values could overflow."""

import numpy as np

from . import kernel

_NONE = -(1 << 30)


@kernel
def equilibrate(indptr: np.ndarray, indices: np.ndarray, exponents: np.ndarray, columns: np.ndarray) -> tuple:
    """From the given column exponents, bring the largest entry of each row, then of each column, to about 1.

    Returns the row exponents, the column exponents, and the mean exponent of the scaled entries.
    """
    rows = np.zeros(len(indptr) - 1, np.int32)
    largest = np.empty(len(columns), np.int32)
    largest[:] = _NONE
    for i in range(len(rows)):
        top = _NONE
        for at in range(indptr[i], indptr[i + 1]):
            top = max(top, exponents[at] - columns[indices[at]])
        for at in range(indptr[i], indptr[i + 1]):
            rows[i] = top
            largest[indices[at]] = max(largest[indices[at]], exponents[at] - top)
    for j in range(len(largest)):
        if largest[j] == _NONE:
            largest[j] = 0
    total = 0
    for i in range(len(rows)):
        for at in range(indptr[i], indptr[i + 1]):
            total += exponents[at] - rows[i] - largest[indices[at]]
    return rows, largest, total / max(1, len(exponents))


@kernel
def row_maxima(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the largest of the non-negative `values` of its columns."""
    out = np.zeros(len(indptr) - 1)
    for i in range(len(out)):
        for at in range(indptr[i], indptr[i + 1]):
            out[i] = max(out[i], values[indices[at]])
    return out
