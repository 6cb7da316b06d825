"""Passes over the entries of a CSR matrix: its sizes, as exponents where they could overflow, and its scaling."""

import math

import numpy as np

from . import bare_kernel, kernel

# The exponent of zero. It is far below that of any double, and leaves room in 32 bits to add or subtract one.
NONE = -(1 << 30)
_EPS = float(np.finfo(float).eps)


@kernel
def equilibrate_rows(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Fill in the exponents that bring the largest entry of each row in a range to about 1, under those of `columns`.

    Returns the largest exponent that this leaves in each column, or NONE, and the sum of the exponents of all entries.
    """
    largest, bits, total = np.empty(len(columns), np.int32), data.view(np.int64), 0
    largest[:] = NONE
    for i in range(start, stop):
        top = NONE
        for at in range(indptr[i], indptr[i + 1]):
            top = max(top, _exponent(data, bits, at) - columns[np.uint64(indices[np.uint64(at)])])
        rows[i] = top if indptr[i] < indptr[i + 1] else 0
        for at in range(indptr[i], indptr[i + 1]):
            j, exponent = np.uint64(indices[np.uint64(at)]), _exponent(data, bits, at) - top
            largest[j], total = max(largest[j], exponent), total + exponent
    return largest, total


@kernel
def total_of_columns(start: int, stop: int, indices: np.ndarray, values: np.ndarray) -> int:
    """The sum of the columns' integer `values` over a range of entries."""
    total = 0
    for at in range(start, stop):
        total += values[np.uint64(indices[np.uint64(at)])]
    return total


@bare_kernel
def add_tiny_exponents(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    bits: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    limit: int,
    totals: np.ndarray,
) -> None:
    """Count the entries of column j in totals[j, 0], and sum its scaled exponents up to `limit` in totals[j, 1]."""
    for i in range(len(rows)):
        for at in range(indptr[i], indptr[i + 1]):
            j = np.uint64(indices[np.uint64(at)])
            exponent = _exponent(data, bits, at) - rows[i] - columns[j]
            totals[j, 0] += 1
            if exponent <= limit and data[at] != 0:
                totals[j, 1] += exponent


@bare_kernel
def _exponent(data: np.ndarray, bits: np.ndarray, at: int) -> int:
    """That of `frexp`, read from the bits unless the number is zero or subnormal."""
    stored = bits[np.uint64(at)] >> 52 & 2047
    return stored - 1022 if stored else math.frexp(data[at])[1]


@kernel
def row_maxima(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the largest of the non-negative `values` of its columns."""
    out = np.zeros(len(indptr) - 1)
    for i in range(len(out)):
        for at in range(indptr[i], indptr[i + 1]):
            out[i] = max(out[i], values[indices[at]])
    return out


@bare_kernel
def largest_entries(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """For a range of rows, the largest size of an entry times the factor of its column."""
    for i in range(start, stop):
        largest = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            largest = max(largest, abs(data[np.uint64(at)]) * columns[np.uint64(indices[np.uint64(at)])])
        out[i] = largest


@bare_kernel
def symmetrise(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, limit: float, cursors: np.ndarray, out: np.ndarray
) -> float:
    """Write the mean of each entry and its mirror image. Returns their largest difference, or the first above `limit`.

    An assembler may drop an entry that has cancelled, and keep the rounding error in its mirror image. Such a lone
    entry stays 0 in the zeroed `out`. The result is -1 if one is larger than rounding, or if the rows are not sorted.

    `cursors` is a copy of `indptr`. It passes over the lower triangle, whose entries are met as each row stores them.
    """
    largest = lone = 0.0
    for i in range(len(indptr) - 1):
        for at in range(cursors[i], indptr[i + 1]):
            j, entry = np.uint64(indices[np.uint64(at)]), data[np.uint64(at)]
            mirror, end = cursors[j], indptr[j + np.uint64(1)]
            while indices[np.uint64(at)] >= i and mirror < end and indices[np.uint64(mirror)] < i:
                lone = max(lone, abs(data[np.uint64(mirror)]))
                mirror += 1
            if mirror < end and indices[np.uint64(mirror)] == i:
                image = data[np.uint64(mirror)]
                out[np.uint64(at)] = out[np.uint64(mirror)] = 0.5 * (entry + image)
                largest = max(largest, abs((entry - image).real), abs((entry - image).imag))
                mirror += 1
            else:
                lone = max(lone, abs(entry))
            cursors[j] = mirror
        if lone > _EPS:
            return -1.0
        if largest > limit:
            break
    return max(largest, lone)


@kernel
def scale(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """The entries of a range of rows, times the factors of their rows and columns. An empty array stands for ones."""
    for i in range(start, stop):
        factor = rows[i] if len(rows) else 1.0
        for at in range(indptr[i], indptr[i + 1]):
            u = np.uint64(at)
            out[u] = data[u] * (factor * columns[np.uint64(indices[u])] if len(columns) else factor)


@kernel
def column_squares(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """The squared norms of the columns, over as many rows as have a factor in `rows`."""
    out = np.zeros(n)
    for i in range(len(rows)):
        for at in range(indptr[i], indptr[i + 1]):
            out[np.uint64(indices[np.uint64(at)])] += (rows[i] * data[np.uint64(at)]) ** 2
    return out


@kernel
def product(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """A range of the rows of A x."""
    for i in range(start, stop):
        total = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[np.uint64(at)] * x[np.uint64(indices[np.uint64(at)])]
        out[i] = total


@kernel
def largest_exponents(G: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each column of the dense G, the largest exponent of an entry less that of its row; 0 if all are zero."""
    count = G.shape[1]
    flat, out = G.reshape(G.size), np.full(count, NONE, np.int32)
    bits = flat.view(np.int64)
    for i in range(len(rows)):
        for c in range(count):
            if flat[i * count + c]:
                out[c] = max(out[c], _exponent(flat, bits, i * count + c) - rows[i])
    for c in range(count):
        out[c] = 0 if out[c] == NONE else out[c]
    return out
