"""Givens updates of a triangular R whose rows lie in a pool (Golub and Saunders, §4).

Row j is the stretch of `lengths[j]` entries from `starts[j]`, by ascending column, the diagonal first. Its second
column is its parent in the elimination tree. A new row meets only the path from its first column to the root.
"""

import numpy as np

from . import bare_kernel, kernel, summing_kernel

DONE, FULL, REFUSED = range(3)
# The rows of the tally of `change`.
ROWS_DONE, WORK, ERROR_GROWTH = range(3)
# In a band matrix, what is left of a row shrinks all along its path. Below this share it is dropped, which changes R
# far less than rounding does, and keeps subnormal numbers away.
_NEGLIGIBLE = float(np.finfo(float).eps) ** 2
_SAMPLED_ROWS = 4  # from so many rows on, their mean cost predicts that of the others


@kernel
def change(
    pool: tuple,
    closed: np.ndarray,
    top: int,
    rows: tuple,
    added: int,
    least: float,
    budget: float,
    tally: np.ndarray,
    path: np.ndarray,
    w: np.ndarray,
) -> tuple[int, int]:
    """Add the first `added` of the CSR `rows` and remove the others, going on from the `tally`.

    It is REFUSED if a row to remove has a redundancy of at most `least`, or if the rows that are left would rotate more
    entries than the `budget`. If the pool is FULL, make room and call again. Returns the status and the new top.
    """
    starts, lengths, indices, values = pool
    indptr, columns, entries = rows
    count = len(indptr) - 1
    for i in range(int(tally[ROWS_DONE]), count):
        if i >= _SAMPLED_ROWS and tally[WORK] / i * (count - i) > budget:
            return REFUSED, top
        if indptr[i] < indptr[i + 1]:
            steps, rotated, top = _grow(
                starts, lengths, indices, values, closed, top, columns[indptr[i] : indptr[i + 1]], path
            )
            if not steps:
                return FULL, top
            for entry in range(indptr[i], indptr[i + 1]):
                w[columns[entry]] = entries[entry]
            redundancy = 1.0
            if i < added:
                _add(starts, lengths, indices, values, path[:steps], w)
            else:
                redundancy = _remove(starts, lengths, indices, values, path[:steps], w, least)
            if not redundancy > least:
                return REFUSED, top
            tally[ERROR_GROWTH] += 1 / redundancy
            tally[WORK] += rotated
        tally[ROWS_DONE] = i + 1
    return DONE, top


@bare_kernel
def _grow(
    starts: np.ndarray,
    lengths: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    closed: np.ndarray,
    top: int,
    columns: np.ndarray,
    path: np.ndarray,
) -> tuple[int, int, int]:
    """Make room along the path for a row with the given ascending columns, and list the path.

    `closed` marks the rows that are known to fit into their parents. A row that grows moves to `top`, the end of the
    pool. Returns the length of the path, or 0 if the pool is full; the entries in its rows; and the new top.
    """
    count, entries, child = 0, 0, -1
    while len(columns):
        j = columns[0]
        own = indices[starts[j] : starts[j] + lengths[j]]
        t = missing = 0
        for column in columns:
            while t < len(own) and own[t] < column:
                t += 1
            missing += t == len(own) or own[t] != column
        if missing:
            if top + len(own) + missing > len(indices):
                return 0, 0, top
            t = given = 0
            for place in range(top, top + len(own) + missing):
                if t < len(own) and (given == len(columns) or own[t] <= columns[given]):
                    given += given < len(columns) and own[t] == columns[given]
                    indices[place], values[place] = own[t], values[starts[j] + t]
                    t += 1
                else:
                    indices[place], values[place] = columns[given], 0.0
                    given += 1
            starts[j], lengths[j], closed[j] = top, len(own) + missing, False
            top += lengths[j]
        if child >= 0:
            closed[child] = True
        while True:  # up through the rows that fit into their parents
            path[count], child = j, j
            count += 1
            entries += lengths[np.uint64(j)]
            if not closed[np.uint64(j)] or lengths[np.uint64(j)] == 1:
                break
            j = indices[np.uint64(starts[np.uint64(j)] + 1)]
        columns = indices[starts[j] + 1 : starts[j] + lengths[j]]
    return count, entries, top


@summing_kernel
def _add(
    starts: np.ndarray, lengths: np.ndarray, indices: np.ndarray, values: np.ndarray, path: np.ndarray, w: np.ndarray
) -> None:
    """R'R += w w'. It leaves w zero."""
    for step in range(len(path)):
        j = np.uint64(path[step])
        if w[j]:
            pivot = values[starts[j]]
            if abs(w[j]) > _NEGLIGIBLE * abs(pivot):
                size = np.sqrt(pivot * pivot + w[j] * w[j])
                _rotate(starts[j], lengths[j], indices, values, pivot / size, w[j] / size, w)
            w[j] = 0.0


@summing_kernel
def _remove(
    starts: np.ndarray,
    lengths: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    path: np.ndarray,
    w: np.ndarray,
    least: float,
) -> float:
    """R'R -= w w', by the orthogonal rotations that turn (q, alpha) into a unit vector, where R'q = w (Saunders, 1972).

    Returns alpha^2 = 1 - q'q, the row's redundancy. Unless that exceeds `least`, R is not touched. It leaves w zero.
    """
    q, redundancy = np.zeros(len(path)), 1.0
    for t in range(len(path)):
        j = np.uint64(path[t])
        if w[j] and abs(w[j]) > _NEGLIGIBLE * abs(values[starts[j]]):
            q[t] = w[j] / values[starts[j]]
            redundancy -= q[t] * q[t]
            for entry in range(starts[j] + 1, starts[j] + lengths[j]):
                w[np.uint64(indices[np.uint64(entry)])] -= values[np.uint64(entry)] * q[t]
        w[j] = 0.0
    if redundancy > least:
        alpha = np.sqrt(redundancy)
        for t in range(len(path) - 1, -1, -1):
            if q[t]:
                size = np.sqrt(alpha * alpha + q[t] * q[t])
                _rotate(starts[path[t]], lengths[path[t]], indices, values, alpha / size, -q[t] / size, w)
                alpha = size
        for t in range(len(path)):
            w[np.uint64(path[t])] = 0.0
    return redundancy


@bare_kernel
def _rotate(
    start: int, length: int, indices: np.ndarray, values: np.ndarray, c: float, s: float, w: np.ndarray
) -> None:
    for place in range(start, start + length):
        entry = np.uint64(place)
        column = np.uint64(indices[entry])
        values[entry], w[column] = c * values[entry] + s * w[column], c * w[column] - s * values[entry]


@summing_kernel
def forward(starts: np.ndarray, lengths: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Substitution with R', in place."""
    for j in range(len(x)):
        first = starts[j]
        x[j] = known = x[j] * (1 / values[np.uint64(first)])  # the division need not wait for x
        for entry in range(first + 1, first + lengths[j] if known else 0):
            x[np.uint64(indices[np.uint64(entry)])] -= values[np.uint64(entry)] * known


@summing_kernel
def backward(starts: np.ndarray, lengths: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Substitution with R, in place."""
    for j in range(len(x) - 1, -1, -1):
        first, total = starts[j], 0.0
        for entry in range(first + lengths[j] - 1, first, -1):  # the unknown that was found last comes last
            total += values[np.uint64(entry)] * x[np.uint64(indices[np.uint64(entry)])]
        x[j] = (x[j] - total) * (1 / values[np.uint64(first)])
