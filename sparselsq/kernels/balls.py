"""The one sum on which proofs rest: c + A x in any number of words, with a bound on all that is left out.

A ball is an array with a row for each number. The row holds some doubles, its words, and then a radius. The number lies
within that radius of the exact sum of the words.
"""

import numpy as np

from . import bare_kernel, kernel
from .doubledouble import two_product, two_sum

# The rounding error of a product is itself a double if the product is at least 2^-969. Below
# that, `two_product` may lose up to 2^-1074. The allowance is larger, because subnormal numbers are slow.
_LEAST_EXACT_PRODUCT = 2.0**-960
_UNDERFLOW = 2.0**-1000
_EPS = 2.0**-52


@bare_kernel
def _may_underflow(product: float, word: float) -> bool:
    return abs(product) < _LEAST_EXACT_PRODUCT and word != 0


@bare_kernel
def _absorbed(high: float, low: float, rest: np.ndarray, value: float, level: int) -> tuple[float, float, float]:
    """Add a value to the words (high, low, *rest) from this level on. Returns the first two, and what did not fit."""
    if level < 1:
        high, value = two_sum(high, value)
    if level < 2:
        low, value = two_sum(low, value)
    for t in range(max(level - 2, 0), len(rest)):
        rest[t], value = two_sum(rest[t], value)
    return high, low, abs(value)


@bare_kernel
def _distil(out: np.ndarray, i: int) -> None:
    """Move the weight of row i into its first words, which leaves their exact sum as it is."""
    count = out.shape[1] - 1
    for _ in range(2 * count - 3):
        for t in range(count - 1, 0, -1):
            out[i, t - 1], out[i, t] = two_sum(out[i, t - 1], out[i, t])


@bare_kernel
def _add_product_in_two_words(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    sign: float,
    x: np.ndarray,
    c: np.ndarray,
    out: np.ndarray,
) -> None:
    """The usual case of `add_product`, in which no ball has more than two words. It is three times as fast."""
    words_of_x, words_of_c = x.shape[1] - 1, c.shape[1] - 1
    for i in range(start, stop):
        high = low = lost = 0.0
        if len(c):
            high, lost = c[i, 0], c[i, words_of_c]
            low = c[i, 1] if words_of_c == 2 else 0.0

        for entry in range(indptr[i], indptr[i + 1]):
            a, j = sign * data[np.uint64(entry)], np.uint64(indices[np.uint64(entry)])
            x_high, radius = x[j, 0], x[j, words_of_x]
            x_low = x[j, 1] if words_of_x == 2 else 0.0
            large, large_error = two_product(a, x_high)
            small, small_error = two_product(a, x_low)
            high, carry = two_sum(high, large)
            rest, first = two_sum(large_error, small)
            rest, second = two_sum(rest, carry)
            low, third = two_sum(low, rest)
            lost += abs(small_error) + abs(first) + abs(second) + abs(third) + abs(a) * radius
            if _may_underflow(large, x_high) or _may_underflow(small, x_low) or radius != 0:
                lost += _UNDERFLOW

        out[i, 0], out[i, 1] = two_sum(high, low)
        roundings = 2.0 * (indptr[i + 1] - indptr[i]) + 8  # of any term of `lost`
        out[i, 2] = lost * (1 + roundings * _EPS)


@kernel
def add_product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    sign: float,
    x: np.ndarray,
    c: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = c + sign A x, for a range of the rows of a CSR matrix. A ball c without rows stands for zero.

    `out` has at least two words. After an overflow, its row is not finite.
    """
    if x.shape[1] <= 3 and c.shape[1] <= 3 and out.shape[1] == 3:
        _add_product_in_two_words(start, stop, indptr, indices, data, sign, x, c, out)
        return
    words_of_x, words_of_c = x.shape[1] - 1, c.shape[1] - 1
    rest = np.empty(out.shape[1] - 3)
    for i in range(start, stop):
        high = low = lost = 0.0
        for t in range(len(rest)):
            rest[t] = 0.0
        if len(c):
            lost = c[i, words_of_c]
            for t in range(words_of_c):
                high, low, left = _absorbed(high, low, rest, c[i, t], t)
                lost += left

        for entry in range(indptr[i], indptr[i + 1]):
            a, j = sign * data[np.uint64(entry)], np.uint64(indices[np.uint64(entry)])
            for t in range(words_of_x):
                product, error = two_product(a, x[j, t])
                high, low, first = _absorbed(high, low, rest, product, t)
                high, low, second = _absorbed(high, low, rest, error, t + 1)
                lost += first + second
                if _may_underflow(product, x[j, t]):
                    lost += _UNDERFLOW
            if x[j, words_of_x] != 0:
                lost += abs(a) * x[j, words_of_x] + _UNDERFLOW

        out[i, 0], out[i, 1] = high, low
        for t in range(len(rest)):
            out[i, 2 + t] = rest[t]
        _distil(out, i)
        roundings = words_of_c + (indptr[i + 1] - indptr[i]) * (2.0 * words_of_x + 1) + 4  # of any term of `lost`
        out[i, len(rest) + 2] = lost * (1 + roundings * _EPS)
