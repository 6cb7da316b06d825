"""The factorization of a diagonal tile with pivoting: E A = L U, or E A E' = R'R for a complex symmetric A.

No transpose here conjugates. The tile is stored as two upper triangles, that of A and `gap` entries later that of A',
which become U and L'. L has a unit diagonal. For a symmetric A there is one triangle, and `gap` is 0.

E is a product of exchanges, one for each row: row i changes places with row i + partners[i]. A symmetric A may need a
2 x 2 pivot, whose diagonal is small beside its other entry. Adding its second row and column to the first turns it into
two good pivots of order 1, so R stays triangular. The second row then has ~offset in `partners`.

The search for a symmetric pivot is the bounded Bunch-Kaufman, or rook, pivoting of Ashcraft, Grimes and Lewis (1998).
"""

import numpy as np

from .. import bare_kernel
from ..lapack import at, doubles
from . import panel
from .numbers import Number, one_of
from .vectors import add_multiple, set_multiple

# The diagonal serves as the pivot if it has this share of the largest candidate. An exchange within a tile makes no
# fill, so this is stricter than the usual 0.1 or 0.01. With more, a pivot of order 2 could be nearly singular.
_THRESHOLD = 0.25
# The later rows are updated after so many pivots. Only speed depends on it: products of fewer rows are slow, and with
# more, too much of the work is done row by row.
_BLOCK = 8


@bare_kernel
def factor(A: np.ndarray, shape: tuple, first: int, pivoting: tuple, partners: np.ndarray) -> int:
    """Factor a tile for the columns from `first` on. Returns -1, or the row whose pivot is not finite.

    `shape` is its order, the distance between its rows, and the `gap`.
    """
    k, ld, gap = shape
    _, tiny, bump, signs, added = pivoting
    one, sides = one_of(A), 2 if gap else 1
    done = paired = 0  # the rows before `done` have been subtracted from all later ones
    for i in range(k):
        diagonal = i * (ld + 1)
        for side in range(sides):
            own, twin = side * gap, gap - side * gap
            for above in range(done * ld + i, diagonal, ld):
                add_multiple(at(A, own + diagonal), -A[np.uint64(twin + above)], at(A, own + above), k - i)
        largest = 0.0
        for t in range(1, k - i):
            largest = max(largest, _magnitude(A[np.uint64(gap + diagonal + t)]))
        is_weak = i >= paired and largest > tiny and _magnitude(A[diagonal]) < _THRESHOLD * largest
        if is_weak or i - done == _BLOCK:
            for side in range(sides):
                own, twin, above = side * gap, gap - side * gap, done * ld + i + 1
                U, V, C = at(A, twin + above), at(A, own + above), at(A, own + diagonal + ld + 1)
                panel.update((k - i - 1, k - i - 1, i - done), at(signs, 0), U, V, ld, C, ld, True, one)
            done = i
        if is_weak:
            other = i + 1
            while _magnitude(A[_place(shape, other, i)]) != largest:
                other += 1
            other, second = (other, -1) if gap else _rook(A, shape, i, other, largest)
            _swap(A, shape, i, other)
            partners[first + i] = other - i
            if second >= 0:
                _swap(A, shape, i + 1, second)
                _add_next(A, shape, i)
                partners[first + i + 1], paired = ~(second - i - 1), i + 2
        pivot, lower = A[diagonal], at(A, gap + diagonal)
        if not _magnitude(pivot) < np.inf:
            return i
        if i >= paired and _magnitude(pivot) <= tiny:
            added[first + i] = bump - pivot
            A[diagonal] = pivot = bump * one
        set_multiple(lower, one / (pivot if gap else np.sqrt(pivot)), lower, k - i)
        if gap:
            A[gap + diagonal] = one
    return -1


@bare_kernel
def apply(partners: np.ndarray, first: int, k: int, X: int, distance: int, length: int, transposed: bool) -> None:
    """Multiply k rows, the first of which belongs to column `first`, by E or by E'.

    Each row has `length` doubles, and they lie `distance` bytes apart.
    """
    for turn in range(k):
        i = k - 1 - turn if transposed else turn
        if partners[first + i]:
            offset, row = partners[first + i], X + i * distance
            if offset < 0 and transposed:
                add_multiple(row, 1.0, row - distance, length)
            mine, other = doubles(row, length), doubles(row + max(offset, ~offset) * distance, length)
            for t in range(length):
                mine[t], other[t] = other[t], mine[t]
            if offset < 0 and not transposed:
                add_multiple(row - distance, 1.0, row, length)


@bare_kernel
def apply_to_earlier_tiles(partners: np.ndarray, first: int, shape: tuple, L: int, size: int) -> None:
    """Exchange the columns of L', or of R, above each diagonal tile. `size` is that of an entry in bytes.

    This waits until the front is done, since other tasks read these columns.
    """
    k, width, tile = shape
    for i in range(k):
        later = i - i % tile + tile
        apply(partners, first + later, k - later, L + size * (i * width + later), size, size // 8, False)


@bare_kernel
def _magnitude(z: Number) -> float:
    return abs(z.real) + abs(z.imag)


@bare_kernel
def _place(shape: tuple, i: int, j: int) -> int:
    """Where the entry (i, j) of the tile lies."""
    _, ld, gap = shape
    return i * ld + j if i <= j else gap + j * ld + i


@bare_kernel
def _rook(A: np.ndarray, shape: tuple, i: int, other: int, largest: float) -> tuple[int, int]:
    """The row of a good pivot and -1, or the two rows of an entry that is the largest in both.

    The search starts from the `largest` entry of row i, which is in the `other` column.
    """
    previous = i
    while True:
        following = -1
        for j in range(i, shape[0]):
            magnitude = _magnitude(A[_place(shape, other, j)])
            if j != other and magnitude > largest:
                largest, following = magnitude, j
        if _magnitude(A[_place(shape, other, other)]) >= _THRESHOLD * largest:
            return other, -1
        if following < 0:
            return previous, other
        previous, other = other, following


@bare_kernel
def _swap(A: np.ndarray, shape: tuple, i: int, other: int) -> None:
    """Exchange two rows, and in a symmetric tile their columns too."""
    k, _, gap = shape
    for j in range(k):
        if gap or j != other:
            a, b = _place(shape, i, j), _place(shape, other, other if j == i and not gap else j)
            A[a], A[b] = A[b], A[a]


@bare_kernel
def _add_next(A: np.ndarray, shape: tuple, i: int) -> None:
    """Add row and column i + 1 of a symmetric tile to row and column i."""
    for j in range(shape[0]):
        A[_place(shape, i, j)] += A[_place(shape, i + 1, j)]
    A[_place(shape, i, i)] += A[_place(shape, i, i + 1)]
