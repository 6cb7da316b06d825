"""Products of a CSR matrix with double-double vectors, for a range of its rows.

The vectors have shape (2, n, k): k of them lie side by side, so that the loops over them become vector instructions.
"""

import numpy as np

from . import bare_kernel, kernel
from .doubledouble import Pair, fma, multiply, two_product, two_sum


@bare_kernel
def _subtracted(high: float, low: float, a: float, xh: float, xl: float) -> Pair:
    """(high, low) - a x, left unnormalised."""
    product, error = two_product(-a, xh)
    high, carry = two_sum(high, product)
    return high, low + (carry + fma(-a, xl, error))


@bare_kernel
def _added(high: float, middle: float, low: float, a: float, yh: float, yl: float) -> tuple[float, float, float]:
    """(high, middle, low) + a y, in three doubles."""
    first, first_error = two_product(a, yh)
    second, second_error = two_product(a, yl)
    high, carry = two_sum(high, first)
    second, lost_1 = two_sum(second, first_error)
    second, lost_2 = two_sum(second, carry)
    middle, lost_3 = two_sum(middle, second)
    return high, middle, low + ((second_error + lost_1) + (lost_2 + lost_3))


@kernel
def subtract_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    b: np.ndarray,
    squares: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = b - A x, in double-double. If `squares` has any columns, each row is multiplied by its own."""
    count, weighted = x.shape[2], squares.shape[1] > 0
    xh, xl, highs, lows = x[0].ravel(), x[1].ravel(), np.empty(count), np.empty(count)
    for i in range(start, stop if count == 1 else start):
        high, low = b[0, i, 0], b[1, i, 0]
        for at in range(indptr[i], indptr[i + 1]):
            j = np.uint64(indices[np.uint64(at)])
            high, low = _subtracted(high, low, data[np.uint64(at)], xh[j], xl[j])
        high, low = two_sum(high, low)
        out[0, i, 0], out[1, i, 0] = multiply(high, low, squares[0, i], squares[1, i]) if weighted else (high, low)
    for i in range(start, stop if count > 1 else start):
        for c in range(count):
            highs[c], lows[c] = b[0, i, c], b[1, i, c]
        for at in range(indptr[i], indptr[i + 1]):
            a, base = data[at], indices[at] * count
            for c in range(count):
                j = np.uint64(base + c)
                highs[c], lows[c] = _subtracted(highs[c], lows[c], a, xh[j], xl[j])
        wh, wl = (squares[0, i], squares[1, i]) if weighted else (1.0, 0.0)
        for c in range(count):
            high, low = two_sum(highs[c], lows[c])
            out[0, i, c], out[1, i, c] = multiply(high, low, wh, wl)


@bare_kernel
def subtract_complex_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    b: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = b - A x for a complex A. The vectors have the real and the imaginary part of each number in turn."""
    for i in range(start, stop):
        for c in range(x.shape[2]):
            real_high, real_low = b[0, 2 * i, c], b[1, 2 * i, c]
            imag_high, imag_low = b[0, 2 * i + 1, c], b[1, 2 * i + 1, c]
            for at in range(indptr[i], indptr[i + 1]):
                a, j = data[np.uint64(at)], np.uint64(2 * indices[np.uint64(at)])
                k = j + np.uint64(1)
                real_high, real_low = _subtracted(real_high, real_low, a.real, x[0, j, c], x[1, j, c])
                imag_high, imag_low = _subtracted(imag_high, imag_low, a.real, x[0, k, c], x[1, k, c])
                if a.imag != 0:
                    real_high, real_low = _subtracted(real_high, real_low, -a.imag, x[0, k, c], x[1, k, c])
                    imag_high, imag_low = _subtracted(imag_high, imag_low, a.imag, x[0, j, c], x[1, j, c])
            out[0, 2 * i, c], out[1, 2 * i, c] = two_sum(real_high, real_low)
            out[0, 2 * i + 1, c], out[1, 2 * i + 1, c] = two_sum(imag_high, imag_low)


@kernel
def cancelling_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    y: np.ndarray,
    addend: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = A y + addend, summed in three doubles and rounded once. An addend without rows stands for zero.

    This is for the gradient, whose terms cancel at the solution. Its error is magnified by the square of the
    condition number, so two doubles would lose digits from a condition number of 1e8 on.
    """
    count, given = y.shape[2], addend.shape[1] > 0
    yh, yl, highs, middles, lows = y[0].ravel(), y[1].ravel(), np.empty(count), np.empty(count), np.empty(count)
    for i in range(start, stop if count == 1 else start):
        high, middle, low = (addend[0, i, 0], addend[1, i, 0], 0.0) if given else (0.0, 0.0, 0.0)
        for at in range(indptr[i], indptr[i + 1]):
            j = np.uint64(indices[np.uint64(at)])
            high, middle, low = _added(high, middle, low, data[np.uint64(at)], yh[j], yl[j])
        out[i, 0] = (high + middle) + low
    for i in range(start, stop if count > 1 else start):
        for c in range(count):
            highs[c], middles[c], lows[c] = (addend[0, i, c], addend[1, i, c], 0.0) if given else (0.0, 0.0, 0.0)
        for at in range(indptr[i], indptr[i + 1]):
            a, base = data[at], indices[at] * count
            for c in range(count):
                j = np.uint64(base + c)
                highs[c], middles[c], lows[c] = _added(highs[c], middles[c], lows[c], a, yh[j], yl[j])
        for c in range(count):
            out[i, c] = (highs[c] + middles[c]) + lows[c]
