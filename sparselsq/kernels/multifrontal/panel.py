"""The dense steps of R' S R = A on one front, where S is diagonal with entries 1 and -1. No rows are exchanged.

Matrices are given by address, and lie row after row, `ld` entries apart. `divide` and `update` also serve
the factors of `exchanges`, real or complex, whose signs are all 1.
`pivoting` is (rule, tiny, bump, signs, added), where `signs` has the expected sign of each column.
"""

import numpy as np

from .. import bare_kernel
from ..lapack import at, doubles
from .instructions import ROWS
from .numbers import Number, bytes_of, entries
from .vectors import add_multiple, add_product, set_multiple

# With STRICT, a pivot of the wrong sign ends the factorization. With the others, one no larger than `tiny` is
# replaced by `bump`, and the change is noted in `added`. FORCED does so for a wrong sign too; FREE notes it in `signs`.
STRICT, FORCED, FREE = range(3)


@bare_kernel
def factor(k: int, width: int, A: int, ld: int, first: int, pivoting: tuple) -> int:
    """Turn k rows, for the columns from `first` on, into those of R. Returns -1, or the row that failed."""
    rule, tiny, bump, signs, added = pivoting
    for i in range(k):
        row, done = A + 8 * i * (ld + 1), i - i % ROWS
        if i == done:
            shape = min(ROWS, k - i), width - i, i
            update(shape, at(signs, first), A + 8 * i, A + 8 * i, ld, row, ld, True, 1.0)
        for j in range(done, i):
            above = A + 8 * (j * ld + i)
            add_multiple(row, -signs[first + j] * doubles(above, 1)[0], above, width - i)
        pivot, sign = doubles(row, 1)[0], signs[first + i]
        if not sign * pivot > tiny:
            if rule == STRICT or not np.isfinite(pivot):
                return i
            if rule == FREE and -sign * pivot > tiny:
                signs[first + i] = sign = -sign
            else:
                added[first + i] = sign * bump - pivot
                doubles(row, 1)[0] = pivot = sign * bump
        set_multiple(row, sign / np.sqrt(sign * pivot), row, width - i)
    return -1


@bare_kernel
def divide(k: int, count: int, diagonal: int, tile: int, ld: int, S: int, one: Number) -> None:
    """Turn `count` columns of the k rows of a factored diagonal tile into those of R."""
    signs, R, size = doubles(S, k), entries(diagonal, (k - 1) * ld + k, one), bytes_of(one)
    for i in range(k):
        row, done = tile + size * i * ld, i - i % ROWS
        if i == done:
            update((min(ROWS, k - i), count, i), S, diagonal + size * i, tile, ld, row, ld, False, one)
        for j in range(done, i):
            add_multiple(row, -signs[j] * R[j * ld + i], tile + size * j * ld, count)
        set_multiple(row, signs[i] / R[i * ld + i], row, count)


@bare_kernel
def update(shape: tuple, S: int, U: int, V: int, ld: int, C: int, ldc: int, is_upper: bool, one: Number) -> None:
    """C -= U' S V, for two ranges of columns in the same rows of R. `shape` is that of C, and the number of these rows.

    If it `is_upper`, C begins on the diagonal, and only its upper triangle is written.
    """
    height, length, k = shape
    signs, start, size = doubles(S, k), 0, bytes_of(one)
    for stop in range(1, k + 1):
        if stop == k or signs[stop] != signs[start]:
            left, right = (U + size * start * ld, np.int64(1), ld), (V + size * start * ld, ld)
            add_product((C, ldc), -signs[start] * one, left, right, (height, length, stop - start), is_upper)
            start = stop
