"""The multifrontal Cholesky factorization R' S R = M'M + N + diag(shifts), where S holds a sign for each column.

M'M is never formed: each row of M is added to the front of its leftmost column. A front is its panel of R, and a square
block for its parent, of which only the upper triangle is used. To LAPACK, both are lower triangles stored by columns.

`rows` is (indptr, indices, data, place, groups, numbers): the CSR arrays of M, the place of each column in the order
of elimination, and the rows with leftmost column j as numbers[groups[j]:groups[j + 1]]. `upper` holds the CSR arrays of
N, in that order already. Either may have no entries. `shifts` may be one number for all columns.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..lapack import at, doubles
from . import panel, tiles

# Multiplications in a block up to which plain loops take the place of the BLAS. Only speed depends on it: a call has a
# fixed cost that a tiny block cannot repay, and the loops reuse nothing in registers.
_SMALL_UPDATE = 2000


@kernel
def factor(
    members: np.ndarray,
    tree: tuple,
    rows: tuple,
    upper: tuple,
    shifts: np.ndarray,
    pivoting: tuple,
    orders: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    scalars: np.ndarray,
    local: np.ndarray,
) -> int:
    """Fill in the zeroed panels of these fronts. Returns -1, or the column whose pivot fails.

    Front s is cut into tiles of order orders[s], unless that is 0.
    """
    first, offsets, _, starts = tree[:4]
    for s in members:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        rest, R, S = width - k, at(values, starts[s]), at(pivoting[3], first[s])
        assemble(s, 0, width, tree, rows, upper, shifts, values, addresses, local)
        if orders[s]:
            whole, shape = (np.int64(0), width), (k, width, orders[s])
            failed = tiles.eliminate(whole, whole, whole, shape, R, addresses[s], first[s], pivoting, scalars)
        else:
            failed = panel.factor(k, width, R, width, first[s], pivoting, scalars)
        if failed >= 0:
            return first[s] + failed
        if orders[s]:
            continue
        if k * rest * rest <= _SMALL_UPDATE:
            panel.update_small(k, width, S, R, addresses[s])
        else:
            panel.update((rest, np.int64(0), rest), k, S, R + 8 * k, width, addresses[s], rest, scalars)
    return -1


@bare_kernel
def assemble(
    s: int,
    start: int,
    stop: int,
    tree: tuple,
    rows: tuple,
    upper: tuple,
    shifts: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    local: np.ndarray,
) -> None:
    """Sum the rows `start` to `stop` of a front.

    `local` is workspace for as many integers as there are columns, and as many again.
    """
    first, offsets, columns, starts, family, children, slots = tree
    indptr, indices, data, place, groups, numbers = rows
    k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
    rest, home, n = width - k, at(values, starts[s]), first[-1]
    # Entry (i, t) of the front lies t doubles behind home + 8 i width, or behind `block` + 8 i rest from row k on.
    block = addresses[s] - 8 * (k * rest + k)
    for i in range(max(start, k), stop):
        doubles(block + 8 * (i * rest + i), width - i)[:] = 0.0
    for t in range(width):
        local[np.uint64(columns[offsets[s] + t])] = t
    for i in range(start, min(stop, k)):
        row, j = doubles(home + 8 * i * width, width), first[s] + i
        row[i] = shifts[min(j, len(shifts) - 1)]
        for entry in range(upper[0][j], upper[0][j + 1]):
            if upper[1][entry] >= j:
                row[local[upper[1][entry]]] += upper[2][entry]
    for number in numbers[groups[first[s]] : groups[first[s + 1]]]:
        begin, length = indptr[number], indptr[number + 1] - indptr[number]
        for a in range(length):
            local[n + a] = local[np.uint64(place[np.uint64(indices[begin + a])])]
        for a in range(length):
            i = local[n + a]
            if start <= i < stop:
                row, factor = doubles(home + 8 * i * width if i < k else block + 8 * i * rest, width), data[begin + a]
                for b in range(length):
                    t = local[np.uint64(n + b)]
                    row[np.uint64(max(t, i))] += factor * data[np.uint64(begin + b)] if t >= i else 0.0
    for child in children[family[s] : family[s + 1]]:
        where = slots[offsets[child] + first[child + 1] - first[child] : offsets[child + 1]]
        size = len(where)
        run = size - 1  # from here on the child's columns lie side by side in the front
        while run > 0 and where[run - 1] == where[run] - 1:
            run -= 1
        for a in range(size):
            i = where[a]
            if start <= i < stop:
                row = doubles(home + 8 * i * width if i < k else block + 8 * i * rest, width)
                source, tail = doubles(addresses[child] + 8 * a * size, size), max(a, run)
                for b in range(a, tail):
                    row[np.uint64(where[np.uint64(b)])] += source[np.uint64(b)]
                for b in range(size - tail):
                    row[np.uint64(where[tail] + b)] += source[np.uint64(tail + b)]


@kernel
def upper_triangle(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> int:
    """Write that of a CSR matrix with its rows and columns in `order`, and return the number of its entries."""
    count = 0
    for j in range(len(order)):
        starts[j] = count
        for entry in range(indptr[order[j]], indptr[order[j] + 1]):
            column = place[np.uint64(indices[np.uint64(entry)])]
            columns[np.uint64(count)], values[np.uint64(count)] = column, data[np.uint64(entry)]
            count += column >= j
    starts[len(order)] = count
    return count
