"""The dense steps of R' S R = A on one front, where S is diagonal with entries 1 and -1. No rows are exchanged.

Matrices are given by address, and lie row after row, `ld` doubles apart. To LAPACK they are lower triangles stored by
columns. `pivoting` is (rule, tiny, bump, signs, added), where `signs` has the expected sign of each column.
"""

import numpy as np

from .. import bare_kernel, lapack, summing_kernel
from ..lapack import PLAIN, RIGHT, TRANSPOSED, at, doubles

# With STRICT, a pivot of the wrong sign ends the factorization. With the others, one no larger than `tiny` is
# replaced by `bump`, and the change is noted in `added`. FORCED does so for a wrong sign too; FREE notes it in `signs`.
STRICT, FORCED, FREE = range(3)

# Pivots up to which plain loops factor a panel. Only speed depends on it: LAPACK's calls have a fixed cost that a thin
# panel cannot repay, and the loops pass over the rows above once for each pivot.
_FEW_PIVOTS = 12
# LAPACK cannot replace a pivot, so plain loops factor diagonal tiles of this order, and the BLAS does the rest. A
# larger tile leaves more flops to the loops, and a smaller one makes the BLAS's products thin.
_TILE = 48


@bare_kernel
def factor(k: int, width: int, A: int, ld: int, first: int, pivoting: tuple, scalars: np.ndarray) -> int:
    """Turn k rows, for the columns from `first` on, into those of R. Returns -1, or the row that failed."""
    if k <= _FEW_PIVOTS:
        return _eliminate(k, width, A, ld, first, pivoting)
    signs = pivoting[3]
    if pivoting[0] == STRICT and signs[first] > 0 and _run(at(signs, first), 0, k) == k:
        failed = lapack.cholesky(scalars, k, A, ld)
        if width > k and failed < 0:
            lapack.divide(scalars, RIGHT, TRANSPOSED, width - k, k, A, ld, A + 8 * k, ld)
        return failed
    for i in range(0, k, _TILE):
        size, corner, S = min(_TILE, k - i), A + 8 * i * (ld + 1), at(signs, first + i)
        failed = _eliminate(size, size, corner, ld, first + i, pivoting)
        if failed >= 0:
            return i + failed
        if width > i + size:
            divide(size, width - i - size, corner, corner + 8 * size, ld, S, scalars)
        if k > i + size:
            part = k - i - size, np.int64(0), width - i - size
            update(part, size, S, corner + 8 * size, ld, corner + 8 * size * (ld + 1), ld, scalars)
    return -1


@bare_kernel
def divide(size: int, count: int, diagonal: int, tile: int, ld: int, S: int, scalars: np.ndarray) -> None:
    """Turn `count` columns of the rows of a factored diagonal tile into those of R."""
    lapack.divide(scalars, RIGHT, TRANSPOSED, count, size, diagonal, ld, tile, ld)
    for i in range(size):
        if doubles(S, size)[i] < 0:
            row = doubles(tile + 8 * i * ld, count)
            for t in range(count):
                row[t] = -row[t]


@bare_kernel
def update(part: tuple, k: int, S: int, R: int, ldr: int, C: int, ldc: int, scalars: np.ndarray) -> None:
    """C -= R' S R in a part of an upper triangle, for k rows R.

    The part is (height, left, right): the first rows, and a range of columns that begins at 0 or beyond these rows.
    """
    height, left, right = part
    start, beyond = 0, max(left, height)
    while start < k:
        stop = _run(S, start, k)
        rows, count, alpha = R + 8 * start * ldr, stop - start, -doubles(S, k)[start]
        if left == 0:
            lapack.rank_update(scalars, height, count, alpha, rows, ldr, C, ldc)
        if right > beyond:
            lapack.add_product(
                scalars,
                (PLAIN, TRANSPOSED),
                right - beyond,
                height,
                count,
                alpha,
                rows + 8 * beyond,
                ldr,
                rows,
                ldr,
                C + 8 * beyond,
                ldc,
            )
        start = stop


@summing_kernel
def update_small(k: int, width: int, S: int, R: int, C: int) -> None:
    """The same in plain loops, for a whole panel and the block that it hands on."""
    rest = width - k
    panel, signs, block = doubles(R, k * width), doubles(S, k), doubles(C, rest * rest)
    for j in range(rest):
        for i in range(k):
            row = i * width + k
            multiple = signs[i] * panel[row + j]
            for t in range(j, rest):
                block[np.uint64(j * rest + t)] -= multiple * panel[np.uint64(row + t)]


@bare_kernel
def _run(S: int, start: int, k: int) -> int:
    """The end of the run of equal signs that begins at `start`."""
    signs, stop = doubles(S, k), start + 1
    while stop < k and signs[stop] == signs[start]:
        stop += 1
    return stop


@bare_kernel
def _eliminate(k: int, width: int, A: int, ld: int, first: int, pivoting: tuple) -> int:
    rule, tiny, bump, signs, added = pivoting
    for i in range(k):
        row, sign = doubles(A + 8 * i * (ld + 1), width - i), signs[first + i]
        for j in range(i):
            above = doubles(A + 8 * (j * ld + i), width - i)
            multiple = signs[first + j] * above[0]
            for t in range(width - i):
                row[t] -= multiple * above[t]
        if not sign * row[0] > tiny:
            if rule == STRICT or not np.isfinite(row[0]):
                return i
            if rule == FREE and -sign * row[0] > tiny:
                signs[first + i] = sign = -sign
            else:
                added[first + i], row[0] = sign * bump - row[0], sign * bump
        inverse = sign / np.sqrt(sign * row[0])
        for t in range(width - i):
            row[t] *= inverse
    return -1
