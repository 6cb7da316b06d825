"""Passes over a range of the caller's weighted rows, which need neither a scaled copy nor a transpose.

The rows F come as the three arrays of a CSR matrix. `roots` has their root weights in double-double, or no columns if
all are 1. A row that is full is read without its indices, so that its loop becomes vector instructions.
"""

import numpy as np

from .. import bare_kernel, kernel, summing_kernel
from ..doubledouble import Pair, add, fma, multiply, two_product, two_sum


@summing_kernel
def survey(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    roots: np.ndarray,
    scales: np.ndarray,
    v: np.ndarray,
    lengths: np.ndarray,
) -> tuple[float, float, float]:
    """Fill in the `lengths` of the unweighted rows with scaled columns.

    Returns, for the weighted rows: the square of |F v|, the least length that is not zero, and the largest.
    """
    image, least, most = 0.0, np.inf, 0.0
    for i in range(start, stop):
        first, count = indptr[i], indptr[i + 1] - indptr[i]
        product = squares = 0.0
        if count == len(v):
            for j in range(count):
                a = data[np.uint64(first + j)]
                product += a * v[j]
                squares += (a * scales[j]) * (a * scales[j])
        else:
            for t in range(count):
                a, column = data[np.uint64(first + t)], np.uint64(indices[np.uint64(first + t)])
                product += a * v[column]
                squares += (a * scales[column]) * (a * scales[column])
        root = roots[0, i] if roots.shape[1] else 1.0
        lengths[i] = length = np.sqrt(squares)
        image += (root * product) * (root * product)
        least = min(least, root * length if count else least)
        most = max(most, root * length)
    return image, least, most


@summing_kernel
def subtract_product(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, r: np.ndarray
) -> None:
    """r -= F x, in doubles."""
    for i in range(start, stop):
        first, count = indptr[i], indptr[i + 1] - indptr[i]
        product = 0.0
        if count == len(x):
            for j in range(count):
                product += data[np.uint64(first + j)] * x[j]
        else:
            for t in range(count):
                product += data[np.uint64(first + t)] * x[np.uint64(indices[np.uint64(first + t)])]
        r[i] -= product


@summing_kernel
def rough_gradient(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    roots: np.ndarray,
    dx: np.ndarray,
    r: np.ndarray,
    sums: np.ndarray,
) -> float:
    """r -= F dx unless dx is empty, and sums += F'W r, in doubles. Returns r'W r."""
    squares = 0.0
    for i in range(start, stop):
        first, count = indptr[i], indptr[i + 1] - indptr[i]
        if len(dx):
            product = 0.0
            for t in range(count):
                product += data[np.uint64(first + t)] * dx[np.uint64(indices[np.uint64(first + t)])]
            r[i] -= product
        y = roots[0, i] * roots[0, i] * r[i] if roots.shape[1] else r[i]
        squares += y * r[i]
        if count == len(sums):
            for j in range(count):
                sums[j] += data[np.uint64(first + j)] * y
        else:
            for t in range(count):
                sums[np.uint64(indices[np.uint64(first + t)])] += data[np.uint64(first + t)] * y
    return squares


@kernel
def gradient(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    roots: np.ndarray,
    g: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    sums: np.ndarray,
) -> None:
    """r = g - F x, rounded, and sums += F'W (r + shifts), in double-double. The `shifts` are for the last rows of g."""
    unshifted = len(g) - shifts.shape[1]
    for i in range(start, stop):
        high, low = g[i], 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            j = np.uint64(indices[np.uint64(entry)])
            high, low = _with_product(high, low, -data[np.uint64(entry)], x[0, j], x[1, j])
        high, low = two_sum(high, low)
        r[i] = high
        if i >= unshifted:
            high, low = add(high, low, shifts[0, i - unshifted], shifts[1, i - unshifted])
        if roots.shape[1]:
            high, low = _weighted(high, low, roots[0, i], roots[1, i])
        for entry in range(indptr[i], indptr[i + 1]):
            j = np.uint64(indices[np.uint64(entry)])
            sums[0, j], sums[1, j] = _in_long_sum(sums[0, j], sums[1, j], data[np.uint64(entry)], high, low)


@kernel
def gradient_by_tiles(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    roots: np.ndarray,
    g: np.ndarray,
    height: int,
    x: np.ndarray,
    r: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`gradient` for rows with few zeros and no shifts. They are taken `height` at a time, one in each vector lane."""
    n = x.shape[1]
    tile, highs, lows = np.zeros((n, height)), np.zeros((n, height)), np.zeros((n, height))
    yh, yl = np.empty(height), np.empty(height)
    for top in range(start, stop, height):
        count = min(height, stop - top)
        _transpose(top, count, indptr, indices, data, tile)
        for t in range(count):
            yh[t], yl[t] = g[np.uint64(top + t)], 0.0
        for j in range(n):
            xh, xl = -x[0, j], -x[1, j]
            for t in range(count):
                yh[t], yl[t] = _with_product(yh[t], yl[t], tile[j, t], xh, xl)
        for t in range(count):
            yh[t], yl[t] = two_sum(yh[t], yl[t])
            r[np.uint64(top + t)] = yh[t]
        for t in range(count if roots.shape[1] else 0):
            yh[t], yl[t] = _weighted(yh[t], yl[t], roots[0, np.uint64(top + t)], roots[1, np.uint64(top + t)])
        for j in range(n):
            for t in range(count):
                highs[j, t], lows[j, t] = _in_long_sum(highs[j, t], lows[j, t], tile[j, t], yh[t], yl[t])
    for t in range(height):
        for j in range(n):
            sums[0, j], sums[1, j] = add(sums[0, j], sums[1, j], highs[j, t], lows[j, t])


@bare_kernel
def _transpose(
    top: int, count: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, tile: np.ndarray
) -> None:
    """Write so many rows into the columns of the tile."""
    n, first = len(tile), indptr[top]
    if indptr[top + count] - first == count * n:
        for j in range(n):
            for t in range(count):
                tile[j, t] = data[np.uint64(first + t * n + j)]
        return
    for j in range(n):
        for t in range(count):
            tile[j, t] = 0.0
    for t in range(count):
        for entry in range(indptr[top + t], indptr[top + t + 1]):
            tile[np.uint64(indices[np.uint64(entry)]), t] = data[np.uint64(entry)]


@bare_kernel
def _with_product(high: float, low: float, a: float, xh: float, xl: float) -> Pair:
    """(high, low) + a x, left unnormalised."""
    product, error = two_product(a, xh)
    high, carry = two_sum(high, product)
    return high, low + (carry + fma(a, xl, error))


@bare_kernel
def _in_long_sum(high: float, low: float, a: float, xh: float, xl: float) -> Pair:
    """The same, normalised, so that the low part and its rounding errors do not grow."""
    high, low = _with_product(high, low, a, xh, xl)
    total = high + low
    return total, low - (total - high)


@bare_kernel
def _weighted(high: float, low: float, root_high: float, root_low: float) -> Pair:
    weight_high, weight_low = multiply(root_high, root_low, root_high, root_low)
    return multiply(high, low, weight_high, weight_low)
