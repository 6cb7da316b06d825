"""Products of a CSR matrix with a double-double vector, for a range of its rows."""

import numpy as np

from . import kernel
from .doubledouble import fma, two_product, two_sum


@kernel
def subtract_product(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out -= A x, in double-double."""
    for i in range(start, stop):
        high, low = out[0, i], out[1, i]
        for at in range(indptr[i], indptr[i + 1]):
            a, j = -data[at], indices[at]
            product, error = two_product(a, x[0, j])
            high, carry = two_sum(high, product)
            low += carry + fma(a, x[1, j], error)
        out[0, i], out[1, i] = two_sum(high, low)


@kernel
def cancelling_product(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """out[0] = out + A y, for double-double y and out, summed in three doubles and rounded once.

    This is for the gradient, whose terms cancel at the solution. Its error is magnified by the square of the
    condition number, so two doubles would lose digits from a condition number of 1e8 on.
    """
    for i in range(start, stop):
        high, middle, low = out[0, i], out[1, i], 0.0
        for at in range(indptr[i], indptr[i + 1]):
            a, j = data[at], indices[at]
            first, first_error = two_product(a, y[0, j])
            second, second_error = two_product(a, y[1, j])
            high, carry = two_sum(high, first)
            second, lost_1 = two_sum(second, first_error)
            second, lost_2 = two_sum(second, carry)
            middle, lost_3 = two_sum(middle, second)
            low += (second_error + lost_1) + (lost_2 + lost_3)
        out[0, i] = (high + middle) + low


@kernel
def subtract_combination(x: np.ndarray, Z: np.ndarray, c: np.ndarray) -> np.ndarray:
    """x - Z c, for a double-double x and a dense double-double Z of shape (2, n, p)."""
    out = np.empty_like(x)
    for i in range(x.shape[1]):
        high, low = x[0, i], x[1, i]
        for j in range(len(c)):
            product, error = two_product(-c[j], Z[0, i, j])
            high, carry = two_sum(high, product)
            low += carry + fma(-c[j], Z[1, i, j], error)
        out[0, i], out[1, i] = two_sum(high, low)
    return out
