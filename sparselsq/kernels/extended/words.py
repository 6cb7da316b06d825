"""Sums in any number of words. A number is the exact sum of its words, which are doubles, the largest first.

An array has a row for each word, so that one vector instruction serves several numbers. `kernels.balls` forms the same
sums one number at a time, with the bounds that a proof needs.
"""

import numpy as np

from .. import kernel
from ..lapack import at
from . import lanes
from .lanes import LANES

_BLOCK = 8 * LANES  # numbers that are summed together; their words stay in the first cache
_SPARE_ROWS = 3  # a matrix entry, and the two parts of its product with a word


@kernel
def add_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    passes: int,
    out: np.ndarray,
) -> None:
    """out += A x, for a range of the rows of a CSR matrix.

    Each of the `passes` moves weight into the first words, and leaves the sum as it is. After p of them, the first two
    words miss the sum by about EPS^p of its terms.
    """
    count, size = len(out), 8 * _BLOCK
    space = np.zeros((count + _SPARE_ROWS, _BLOCK))
    sums = at(space, 0)
    entry, high, low = sums + count * size, sums + (count + 1) * size, sums + (count + 2) * size
    columns = np.zeros(_BLOCK, np.uint64)
    for first in range(start, stop, _BLOCK):
        rows = min(_BLOCK, stop - first)
        for word in range(count):
            for i in range(rows):
                space[word, i] = out[word, np.uint64(first + i)]
        begin, end, position = 0, rows, 0
        while True:  # each pass takes one entry of every row that has one left
            while begin < end and indptr[first + begin] + position >= indptr[first + begin + 1]:
                begin += 1
            while begin < end and indptr[first + end - 1] + position >= indptr[first + end]:
                end -= 1
            if begin == end:
                break
            offset = begin // LANES * LANES
            groups, skipped = (end - offset + LANES - 1) // LANES, 8 * offset
            for i in range(np.uint64(offset), np.uint64(offset + groups * LANES)):
                space[count, i] = 0.0
            for i in range(np.uint64(begin), np.uint64(end)):
                place = np.uint64(indptr[np.uint64(first + i)] + position)
                if place < indptr[np.uint64(first + i + 1)]:
                    space[count, i], columns[i] = data[place], indices[place]
            for word in range(min(len(x), count)):
                for i in range(np.uint64(offset), np.uint64(offset + groups * LANES)):
                    space[count + 1, i] = x[word, columns[i]]
                lanes.split_product((), (high + skipped, low + skipped, entry + skipped), groups)
                lanes.split_sum((), (sums + word * size + skipped, high + skipped), groups)
                for level in range(word + 1, count):
                    lanes.split_sums((), (sums + level * size + skipped, high + skipped, low + skipped), groups)
            position += 1
        for _ in range(passes):
            for level in range(count - 1, 0, -1):
                lanes.split_sum((), (sums + (level - 1) * size, sums + level * size), (rows + LANES - 1) // LANES)
        for word in range(count):
            for i in range(rows):
                out[word, np.uint64(first + i)] = space[word, i]
