"""The multifrontal Cholesky factorization R' S R = M'M + N + diag(shifts), where S holds a sign for each column.

M'M is never formed: each row of M is added to the front of its leftmost column. A front is its panel of R, and a square
block for its parent, of which only the upper triangle is used.

`rows` is (indptr, indices, data, place, groups, numbers): the CSR arrays of M, the place of each column in the order
of elimination, and the rows with leftmost column j as numbers[groups[j]:groups[j + 1]]. `upper` holds the CSR arrays of
N, in that order already. Either may have no entries. `shifts` may be one number for all columns.

With `partners`, the same steps make the factors of `exchanges`, real or complex, and `rows` is None. The `values` have
a row for each side of the factor: R alone, or U and L'. The second side is assembled from N'. Its rows of `upper`
follow those of N, and `tiles.block_of` says where it lies in the block for the parent. With `sources`, entry e of
`upper` has its value at the place sources[e] of the data.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..lapack import at, doubles
from . import panel, tiles
from .numbers import bytes_of, clear, entries, one_of
from .vectors import add_multiple, prefetch

# The rows of a front lie scattered in M, so each is fetched so many rows before its use. Only speed depends on it.
_ROWS_AHEAD = 8


@kernel
def factor(
    members: np.ndarray,
    part: tuple,
    tree: tuple,
    rows: tuple | None,
    upper: tuple,
    sources: np.ndarray | None,
    shifts: np.ndarray,
    pivoting: tuple,
    partners: np.ndarray | None,
    orders: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    local: np.ndarray,
) -> int:
    """Fill in the panels of these fronts. Returns -1, or the column whose pivot fails.

    Front s is cut into tiles of order orders[s], unless that is 0. Threads may share such a front, so `part` has four
    ranges for this call: the rows to assemble, and the steps, rows and columns of `tiles.eliminate`.
    """
    first, offsets, _, starts = tree[:4]
    start, stop = part[0]
    for s in members:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        rest, R, S = width - k, at(values, starts[s]), at(pivoting[3], first[s])
        if start < stop:
            assemble(s, start, min(stop, width), tree, rows, upper, sources, shifts, values, addresses, local)
        if orders[s]:
            shape = k, width, orders[s]
            failed = tiles.eliminate(part[1:], shape, values, starts[s], addresses[s], first[s], pivoting, partners)
        else:  # only a real Cholesky factor has such fronts
            failed = panel.factor(k, width, R, width, first[s], pivoting)
            panel.update((rest, rest, k), S, R + 8 * k, R + 8 * k, width, addresses[s], rest, True, 1.0)
        if failed >= 0:
            return first[s] + failed
    return -1


@bare_kernel
def assemble(
    s: int,
    start: int,
    stop: int,
    tree: tuple,
    rows: tuple | None,
    upper: tuple,
    sources: np.ndarray | None,
    shifts: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    local: np.ndarray,
) -> None:
    """Sum the rows `start` to `stop` of a front.

    `local` is workspace for as many integers as there are columns, and as many again.
    """
    first, offsets, columns, starts, family, children, slots = tree
    k, width, one = first[s + 1] - first[s], offsets[s + 1] - offsets[s], one_of(values)
    rest, n, size = width - k, first[-1], bytes_of(one)
    for t in range(width):
        local[np.uint64(columns[offsets[s] + t])] = t
    # Entry (i, t) of a side lies t entries behind row i of `home`, or of `block` from row k on.
    for side in range(len(values)):
        corner, ld = tiles.block_of(side, rest)
        home, block = at(values, side * values.shape[1] + starts[s]), addresses[s] + size * (corner - k * ld - k)
        for i in range(max(start, k), stop):
            clear(block + size * (i * ld + i), size * (width - i))
        clear(home + size * start * width, size * max(min(stop, k) - start, 0) * width)
        for i in range(start, min(stop, k)):
            row, j = entries(home + size * i * width, width, one), first[s] + i
            row[i] = shifts[min(j, len(shifts) - 1)]
            for entry in range(upper[0][side * n + j], upper[0][side * n + j + 1]):
                column, source = upper[1][np.uint64(entry)], entry if sources is None else sources[np.uint64(entry)]
                if column >= j:
                    row[np.uint64(local[np.uint64(column)])] += upper[2][np.uint64(source)]
        if rows is not None:
            _add_rows(rows, (first[s], k, width, n), start, stop, home, block, local)
        for c in range(family[s], family[s + 1]):
            child = children[c]
            begin = offsets[child] + first[child + 1] - first[child]
            order, left = offsets[child + 1] - begin, 0
            its_corner, its_ld = tiles.block_of(side, order)
            given = addresses[child] + size * its_corner
            for right in range(1, order + 1):  # the child's columns from `left` to `right` lie side by side here
                if right < order and slots[np.uint64(begin + right)] == slots[np.uint64(begin + right - 1)] + 1:
                    continue
                for a in range(right):
                    i, b = slots[np.uint64(begin + a)], max(a, left)
                    if start <= i < stop:
                        line = home + size * i * width if i < k else block + size * i * ld
                        target = line + size * slots[np.uint64(begin + b)]
                        add_multiple(target, 1.0, given + size * (a * its_ld + b), size // 8 * (right - b))
                left = right


@bare_kernel
def _add_rows(rows: tuple, front: tuple, start: int, stop: int, home: int, block: int, local: np.ndarray) -> None:
    """Add the part of M'M that belongs to a front, which is given as (first column, pivots, width, all columns)."""
    indptr, indices, data, place, groups, numbers = rows
    first, k, width, n = front
    rest, last = width - k, len(numbers) - 1
    for turn in range(groups[first], groups[first + k]):
        prefetch(at(indptr, numbers[min(turn + 2 * _ROWS_AHEAD, last)]), 1)
        coming = indptr[np.uint64(numbers[min(turn + _ROWS_AHEAD, last)])]
        prefetch(at(indices, coming), 1)
        prefetch(at(data, coming), 1)
        number = np.uint64(numbers[turn])
        begin, length = indptr[number], indptr[number + np.uint64(1)] - indptr[number]
        for a in range(length):
            local[np.uint64(n + a)] = mine = local[np.uint64(place[np.uint64(indices[np.uint64(begin + a)])])]
            factor = data[np.uint64(begin + a)]
            for b in range(a + 1):
                other = local[np.uint64(n + b)]
                i, t = min(mine, other), max(mine, other)
                if start <= i < stop:
                    row = doubles(home + 8 * i * width if i < k else block + 8 * i * rest, width)
                    row[np.uint64(t)] += factor * data[np.uint64(begin + b)]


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
