"""The right-looking factorization of a large front, tile by tile (Buttari, Langou, Kurzak and Dongarra).

The pivots and the other columns are each cut into ranges of at most `tile`, and so is the upper triangle of the front.
Step p factors the tile (p, p), divides the rest of row p by it, and subtracts that row from the later rows of pivots.
The last step also subtracts all the rows of pivots from the block for the parent, in one product for each tile.
An unsymmetric front has two such triangles, and each step works on both.
"""

import numpy as np

from .. import bare_kernel
from ..lapack import at
from . import exchanges, panel
from .numbers import bytes_of, entries, one_of

Span = tuple[int, int]


@bare_kernel
def eliminate(
    part: tuple[Span, Span, Span],
    shape: tuple[int, int, int],
    values: np.ndarray,
    start: int,
    block: int,
    first: int,
    pivoting: tuple,
    partners: np.ndarray | None,
) -> int:
    """Take some steps on some rows and columns of tiles. Returns -1, or the row of the front whose pivot fails.

    `part` has these three ranges, which may reach beyond the front. `shape` is (pivots, width, tile). The panels begin
    at column `start` of the `values`, and `block` is the address of what goes to the parent.
    """
    steps, rows, columns = part
    k, width, tile = shape
    rest, signs, one = width - k, at(pivoting[3], first), one_of(values)
    size, sides, count = bytes_of(one), len(values), (k + tile - 1) // tile
    R, gap = at(values, start), size * (sides - 1) * values.shape[1]
    total = count + (rest + tile - 1) // tile
    for p in range(steps[0], min(steps[1], count)):
        top = _edge(p, shape)
        depth, row = _edge(p + 1, shape) - top, R + size * top * width
        diagonal = row + size * top
        for i in range(max(rows[0], p), min(rows[1], total if p == count - 1 else count)):
            upper, height = _edge(i, shape), _edge(i + 1, shape) - _edge(i, shape)
            for j in range(max(columns[0], i), min(columns[1], total)):
                left, length = _edge(j, shape), _edge(j + 1, shape) - _edge(j, shape)
                if j == p:
                    if partners is None:
                        failed = panel.factor(depth, depth, diagonal, width, first + top, pivoting)
                    else:
                        A = entries(diagonal, gap // size + (depth - 1) * width + depth, one)
                        failed = exchanges.factor(A, (depth, width, gap // size), first + top, pivoting, partners)
                    if failed >= 0:
                        return top + failed
                    continue
                if partners is not None:  # noqa: SIM102 - numba leaves out a branch only if it has this test alone
                    if i == p:
                        doubles = size // 8 * length
                        exchanges.apply(partners, first + top, depth, row + size * left, size * width, doubles, False)
                for side in range(sides):
                    own, other = side * gap, gap - side * gap  # U is changed by multiples from L, and L by those from U
                    if i == p:
                        target = row + own + size * left
                        panel.divide(depth, length, diagonal + other, target, width, signs + 8 * top, one)
                        continue
                    if i < count:  # the product takes the rows from `lowest` to the end of this step
                        lowest, target, ld = top, R + own + size * (upper * width + left), width
                    else:
                        corner, ld = block_of(side, rest)
                        lowest, target = 0, block + size * (corner + (upper - k) * ld + left - k)
                    U, V = R + other + size * (lowest * width + upper), R + own + size * (lowest * width + left)
                    product = height, length, top + depth - lowest
                    panel.update(product, signs + 8 * lowest, U, V, width, target, ld, i == j, one)
    return -1


@bare_kernel
def block_of(side: int, order: int) -> tuple[int, int]:
    """Where a side's upper triangle begins in the block for the parent, and the distance between its rows.

    The second side lies upside down in the unused half of the first one's square, and takes one row more.
    """
    return side * order * order, order - side * (2 * order + 1)


@bare_kernel
def _edge(t: int, shape: tuple[int, int, int]) -> int:
    """The first column of tile t."""
    k, width, tile = shape
    count = (k + tile - 1) // tile
    if t < count:
        return t * tile
    return min(k + (t - count) * tile, width)
