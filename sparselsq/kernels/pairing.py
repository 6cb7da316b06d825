"""The real form of a complex CSR matrix, whose entries are given as their real and imaginary `parts` in turn."""

import numpy as np

from . import bare_kernel


@bare_kernel
def count_parts(start: int, stop: int, indptr: np.ndarray, parts: np.ndarray, lengths: np.ndarray) -> None:
    """The `lengths` of the two real rows that each complex row in a range becomes."""
    for i in range(start, stop):
        count = 0
        for at in range(2 * indptr[i], 2 * indptr[i + 1]):
            count += parts[np.uint64(at)] != 0
        lengths[2 * i] = lengths[2 * i + 1] = count


@bare_kernel
def spread_parts(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    parts: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
) -> None:
    """Fill these real rows, which have the CSR arrays `starts`, `columns` and `data`."""
    for i in range(start, stop):
        upper, lower = starts[2 * i], starts[2 * i + 1]
        for at in range(indptr[i], indptr[i + 1]):
            a, b, j = parts[np.uint64(2 * at)], parts[np.uint64(2 * at + 1)], 2 * indices[np.uint64(at)]
            if a != 0:
                columns[np.uint64(upper)], data[np.uint64(upper)] = j, a
                upper += 1
            if b != 0:
                columns[np.uint64(upper)], data[np.uint64(upper)] = j + 1, -b
                columns[np.uint64(lower)], data[np.uint64(lower)] = j, b
                upper += 1
                lower += 1
            if a != 0:
                columns[np.uint64(lower)], data[np.uint64(lower)] = j + 1, a
                lower += 1
