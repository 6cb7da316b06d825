"""The right-looking Cholesky factorization of a large front, tile by tile (Buttari, Langou, Kurzak and Dongarra).

The pivots and the other columns are each cut into ranges of at most `tile`, and so is the upper triangle of the front.
Step p factors the tile (p, p), divides the rest of row p by it, and subtracts that row from the later rows of pivots.
The last step also subtracts all the rows of pivots from the block for the parent, in one product for each tile.
"""

from .. import bare_kernel
from ..lapack import at
from . import panel

Span = tuple[int, int]


@bare_kernel
def eliminate(
    steps: Span,
    rows: Span,
    columns: Span,
    shape: tuple[int, int, int],
    R: int,
    C: int,
    first: int,
    pivoting: tuple,
) -> int:
    """Take these steps on these rows and columns of tiles. Returns -1, or the row of the front whose pivot fails.

    `shape` is (pivots, width, tile). R is the address of the panel, and C that of the block for the parent.
    A range may reach beyond the front.
    """
    k, width, tile = shape
    rest, signs = width - k, at(pivoting[3], first)
    count = (k + tile - 1) // tile
    total = count + (rest + tile - 1) // tile
    for p in range(steps[0], min(steps[1], count)):
        top = _edge(p, shape)
        size, row = _edge(p + 1, shape) - top, R + 8 * top * width
        for i in range(max(rows[0], p), min(rows[1], total if p == count - 1 else count)):
            start, stop = _edge(i, shape), _edge(i + 1, shape)
            for j in range(max(columns[0], i), min(columns[1], total)):
                left, right = _edge(j, shape), _edge(j + 1, shape)
                if j == p:
                    failed = panel.factor(size, size, row + 8 * top, width, first + top, pivoting)
                    if failed >= 0:
                        return top + failed
                elif i == p:
                    panel.divide(size, right - left, row + 8 * top, row + 8 * left, width, signs + 8 * top)
                elif i < count:
                    part, target = (stop - start, right - left, size), R + 8 * (start * width + left)
                    panel.update(part, signs + 8 * top, row + 8 * start, row + 8 * left, width, target, width)
                else:
                    part, target = (stop - start, right - left, k), C + 8 * ((start - k) * rest + left - k)
                    panel.update(part, signs, R + 8 * start, R + 8 * left, width, target, rest)
    return -1


@bare_kernel
def _edge(t: int, shape: tuple[int, int, int]) -> int:
    """The first column of tile t."""
    k, width, tile = shape
    count = (k + tile - 1) // tile
    if t < count:
        return t * tile
    return min(k + (t - count) * tile, width)
