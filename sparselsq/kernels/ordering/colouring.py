"""Groups of columns that share no row, for finite differences (Curtis, Powell and Reid, IMA J. Appl. Math. 13)."""

import numpy as np

from .. import kernel


@kernel
def greedy(starts: np.ndarray, columns: np.ndarray, heads: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each column in turn, the lowest group that it fits. The pattern is given by rows, and again by columns."""
    n = len(heads) - 1
    groups, barred = np.full(n, n), np.full(n + 1, -1)
    for j in range(n):
        for i in rows[heads[j] : heads[j + 1]]:
            for other in columns[starts[i] : starts[i + 1]]:
                barred[groups[other]] = j
        group = 0
        while barred[group] == j:
            group += 1
        groups[j] = group
    return groups
