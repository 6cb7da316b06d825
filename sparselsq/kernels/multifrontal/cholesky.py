"""The multifrontal Cholesky factorization R' S R = M'M + N + shift I, where S holds a sign for each front.

M'M is never formed: each row of M is added to the front of its leftmost column. A front is its panel of R, and a square
block for its parent, of which only the upper triangle is used. To LAPACK, both are lower triangles stored by columns.

`rows` is (indptr, indices, data, place, groups, numbers): the CSR arrays of M, the place of each column in the order
of elimination, and the rows with leftmost column j as numbers[groups[j]:groups[j + 1]]. `upper` holds the CSR arrays of
N, in that order already. Either may have no entries.
"""

import numpy as np

from .. import bare_kernel, kernel, lapack, summing_kernel
from ..lapack import PLAIN, RIGHT, TRANSPOSED, at, doubles

_FEW_PIVOTS = 12  # up to so many, plain loops factor a panel faster than LAPACK
_SMALL_UPDATE = 1000  # the same for the multiplications in a block


@kernel
def factor(
    members: np.ndarray, tree: tuple, rows: tuple, upper: tuple, shift: float, signs: np.ndarray, values: np.ndarray,
    addresses: np.ndarray, scalars: np.ndarray, local: np.ndarray,
) -> int:  # fmt: skip
    """Fill in the zeroed panels of these fronts. Returns -1, or the column whose pivot has the wrong sign."""
    first, offsets, _, starts = tree[:4]
    for s in members:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        rest, panel = width - k, doubles(at(values, starts[s]), k * width)
        assemble(s, 0, width, tree, rows, upper, shift, signs[s], values, addresses, local)
        if k <= _FEW_PIVOTS:
            failed = _eliminate(panel, k, width)
        else:
            failed = lapack.cholesky(scalars, k, at(panel, 0), width)
            if rest and failed < 0:
                lapack.divide(scalars, RIGHT, TRANSPOSED, rest, k, at(panel, 0), width, at(panel, k), width)
        if failed >= 0:
            return first[s] + failed
        if k * rest * rest <= 2 * _SMALL_UPDATE:
            _update(panel, k, width, signs[s], doubles(addresses[s], rest * rest))
        else:
            lapack.rank_update(scalars, rest, k, -signs[s], at(panel, k), width, addresses[s], rest)
    return -1


@bare_kernel
def assemble(
    s: int, start: int, stop: int, tree: tuple, rows: tuple, upper: tuple, shift: float, sign: float,
    values: np.ndarray, addresses: np.ndarray, local: np.ndarray,
) -> None:  # fmt: skip
    """Sum the rows `start` to `stop` of a front, and give its panel the front's sign.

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
        row[i] = shift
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
    panel = doubles(home, k * width)
    for entry in range(start * width, min(stop, k) * width if sign < 0 else 0):
        panel[entry] = -panel[entry]


@summing_kernel
def _eliminate(panel: np.ndarray, k: int, width: int) -> int:
    """Factor a panel in plain loops. Returns -1, or the pivot that is not positive."""
    for i in range(k):
        row = i * width
        for j in range(i):
            factor = panel[j * width + i]
            for t in range(i, width):
                panel[np.uint64(row + t)] -= factor * panel[np.uint64(j * width + t)]
        if not panel[row + i] > 0:
            return i
        inverse = 1.0 / np.sqrt(panel[row + i])
        for t in range(i, width):
            panel[np.uint64(row + t)] *= inverse
    return -1


@summing_kernel
def _update(panel: np.ndarray, k: int, width: int, sign: float, block: np.ndarray) -> None:
    rest = width - k
    for j in range(rest):
        for i in range(k):
            row = i * width + k
            factor = sign * panel[row + j]
            for t in range(j, rest):
                block[np.uint64(j * rest + t)] -= factor * panel[np.uint64(row + t)]


@kernel
def factor_tile(size: int, tile: int, ld: int) -> int:
    """Factor the diagonal tile at an address. Returns -1, or the pivot that is not positive."""
    return lapack.cholesky(lapack.workspace(), size, tile, ld)


@kernel
def divide_tile(size: int, count: int, diagonal: int, tile: int, ld: int) -> None:
    """Turn `count` columns of the rows of a factored diagonal tile into those of R."""
    lapack.divide(lapack.workspace(), RIGHT, TRANSPOSED, count, size, diagonal, ld, tile, ld)


@kernel
def update_strip(height: int, length: int, k: int, alpha: float, R: int, ldr: int, C: int, ldc: int) -> None:
    """C += alpha R'R in the first `height` rows of an upper triangle of order `length`, for k rows R."""
    lapack.rank_update(lapack.workspace(), height, k, alpha, R, ldr, C, ldc)
    if length > height:
        lapack.add_product(
            lapack.workspace(), (PLAIN, TRANSPOSED), length - height, height, k, alpha, R + 8 * height, ldr, R, ldr,
            C + 8 * height, ldc,
        )  # fmt: skip
