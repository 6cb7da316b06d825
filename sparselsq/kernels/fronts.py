"""Supernodes: runs of columns that are eliminated together in one dense front.

Front s eliminates columns first[s] to first[s + 1] - 1. Its columns, these pivots first, are
columns[offsets[s]:offsets[s + 1]]. Its rows of R form a dense panel, row after row, from values[starts[s]].
"""

import numpy as np

from . import kernel


@kernel
def supernodes(parent: np.ndarray, counts: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The first column of each front, and n at the end. A front takes in its last child if few zeros come with it.

    A column marked in `cut` always starts a front.
    """
    n = len(parent)
    first, entries = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    count, j = 0, 0
    while j < n:
        start, filled = j, counts[j]
        while parent[j] == j + 1 and counts[j] == counts[j + 1] + 1 and not cut[j + 1]:
            j += 1
            filled += counts[j]
        while count and start <= parent[start - 1] <= j and not cut[start]:
            k = j + 1 - first[count - 1]
            stored = k * (k + 1) // 2 + k * (counts[j] - 1)
            zeros = 1.0 - (filled + entries[count - 1]) / stored
            if zeros > (0.8 if k <= 4 else 0.4 if k <= 16 else 0.1 if k <= 48 else 0.04):
                break
            count -= 1
            start, filled = first[count], filled + entries[count]
        first[count], entries[count] = start, filled
        count += 1
        j += 1
    first[count] = n
    return first[: count + 1]


@kernel
def list_columns(
    first: np.ndarray, above: np.ndarray, offsets: np.ndarray, owner: np.ndarray, colptr: np.ndarray,
    rows: np.ndarray, leftmost: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The columns of every front, ascending: each column joins the fronts on the paths from its rows up to itself."""
    columns = np.empty(offsets[-1], np.int64)
    free = offsets[:-1].copy()
    for j in range(len(owner)):
        columns[free[owner[j]]] = j
        free[owner[j]] += 1
        for row in rows[colptr[j] : colptr[j + 1]]:
            s = owner[leftmost[row]]
            while columns[free[s] - 1] != j:
                columns[free[s]] = j
                free[s] += 1
                s = above[s]
    return columns
