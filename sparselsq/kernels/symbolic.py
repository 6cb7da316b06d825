"""The structure of the triangular factor of a matrix, from its pattern alone.

The elimination tree follows Liu, SIAM J. Matrix Anal. Appl. 11 (1990), and the row counts follow Gilbert, Li, Ng and
Peyton, BIT 41 (2001). Neither forms A'A.
"""

import numpy as np

from . import kernel


@kernel
def column_graph(
    indptr: np.ndarray, indices: np.ndarray, colptr: np.ndarray, rows: np.ndarray, out: np.ndarray, free: np.ndarray,
    limit: int,
) -> np.ndarray:  # fmt: skip
    """Offsets of the pattern of A'A. Gives up past `limit` entries.

    If `free` is a copy of these offsets, `out` gets the pattern. Writing it transposed leaves each row sorted.
    """
    n = len(colptr) - 1
    offsets = np.zeros(n + 1, np.int64)
    seen, met = np.zeros(n, np.int32), np.empty(n + 1, np.int32)
    for j in range(n):
        found = 0
        for at in range(colptr[j], colptr[j + 1]):
            if found == n or offsets[j] > limit:
                break
            for entry in range(indptr[rows[at]], indptr[rows[at] + 1]):
                k = np.uint64(indices[np.uint64(entry)])
                met[np.uint64(found)] = k
                found += seen[k] <= j
                seen[k] = j + 1
        for t in range(found if len(free) else 0):
            out[free[met[t]]] = j
            free[met[t]] += 1
        offsets[j + 1] = offsets[j] + found
    return offsets


@kernel
def elimination_tree(colptr: np.ndarray, rows: np.ndarray, m: int, order: np.ndarray) -> tuple:
    """The given column order rearranged so that every subtree is contiguous, and each column's parent in it, or -1.

    Siblings keep their order, so a chain of columns at the end stays there.
    """
    n = len(order)
    parent = np.empty(n, np.int64)
    shortcut = np.empty(n, np.int64)
    latest = np.empty(m, np.int64)
    latest[:] = -1
    for k in range(n):
        parent[k] = shortcut[k] = -1
        for at in range(colptr[order[k]], colptr[order[k] + 1]):
            node = latest[rows[at]]
            latest[rows[at]] = k
            while 0 <= node < k:
                above = shortcut[node]
                shortcut[node] = k
                if above < 0:
                    parent[node] = k
                node = above
    size = np.zeros(n, np.int64)
    for k in range(n):
        size[k] += 1
        if parent[k] >= 0:
            size[parent[k]] += size[k]
    # From the roots down, each subtree takes the last free places of its parent's range.
    place, free, top = np.empty(n, np.int64), shortcut, n
    new_order, new_parent = np.empty(n, np.int64), np.empty(n, np.int64)
    for k in range(n - 1, -1, -1):
        if parent[k] < 0:
            place[k] = top - 1
            top -= size[k]
        else:
            place[k] = free[parent[k]] - 1
            free[parent[k]] -= size[k]
        free[k] = place[k]
        new_order[place[k]] = order[k]
        new_parent[place[k]] = place[parent[k]] if parent[k] >= 0 else -1
    return new_order, new_parent


@kernel
def group_by_leftmost(indptr: np.ndarray, indices: np.ndarray, n: int) -> tuple:
    """Offsets and row numbers that list the rows by their leftmost column, ties in the given order."""
    m = len(indptr) - 1
    leftmost = np.empty(m, np.int64)
    offsets = np.zeros(n + 3, np.int64)
    for i in range(m):
        leftmost[i] = n
        for at in range(indptr[i], indptr[i + 1]):
            leftmost[i] = min(leftmost[i], indices[at])
        offsets[leftmost[i] + 2] += 1
    for j in range(n + 2):
        offsets[j + 1] += offsets[j]
    rows = np.empty(m, np.int64)
    for i in range(m):
        rows[offsets[leftmost[i] + 1]] = i
        offsets[leftmost[i] + 1] += 1
    return offsets[: n + 1], rows


@kernel
def first_descendants(parent: np.ndarray) -> np.ndarray:
    """Where each node's subtree starts."""
    first = np.empty(len(parent), np.int64)
    for j in range(len(parent)):
        first[j] = j
    for j in range(len(parent)):
        if parent[j] >= 0:
            first[parent[j]] = min(first[parent[j]], first[j])
    return first


@kernel
def row_counts(
    indptr: np.ndarray, indices: np.ndarray, offsets: np.ndarray, rows: np.ndarray, parent: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The number of entries in each row of R.

    Column k of R is a subtree with root k. Marking +1 at its leaves, and -1 where consecutive leaves' paths meet and
    above its root, makes the sum over the descendants of j equal to 1 exactly where R[j, k] is an entry.
    """
    n = len(parent)
    counts = np.zeros(n, np.int64)
    last_leaf, last_seen, leader = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for j in range(n):
        last_leaf[j] = last_seen[j] = -1
        leader[j] = j
    for j in range(n):
        if last_leaf[j] < 0:
            counts[j] += 1
        for row in rows[offsets[j] : offsets[j + 1]]:
            for k in indices[indptr[row] : indptr[row + 1]]:
                if k == j:
                    continue
                if last_seen[k] < first[j]:
                    counts[j] += 1
                    meet = last_leaf[k]
                    if meet >= 0:
                        while leader[meet] != meet:
                            leader[meet] = leader[leader[meet]]
                            meet = leader[meet]
                        counts[meet] -= 1
                    last_leaf[k] = j
                last_seen[k] = j
        if parent[j] >= 0:
            counts[parent[j]] += counts[j] - 1
            leader[j] = parent[j]
    return counts
