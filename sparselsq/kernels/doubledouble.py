"""Double-double arithmetic: a number is the unevaluated sum of a high and a low double, about 32 digits.

A double-double vector is an array of shape (2, n), high parts first.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from . import kernel
from .interpreter import stand_in

Pair = tuple[float, float]


@intrinsic
def _fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


def exact_fma(a: float, b: float, c: float) -> float:
    """Python divides integers with one rounding."""
    if not (math.isfinite(rough := a * b + c) and a and b):
        return rough
    (p, q), (r, s), (t, u) = (value.as_integer_ratio() for value in (a, b, c))
    return np.float64((p * r * u + t * q * s) / (q * s * u))


fma = stand_in(_fma, exact_fma)  # a * b + c with one rounding


@kernel
def two_sum(a: float, b: float) -> Pair:
    """The rounded sum and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def two_product(a: float, b: float) -> Pair:
    """The rounded product and its rounding error."""
    product = a * b
    return product, fma(a, b, -product)


@kernel
def add(ah: float, al: float, bh: float, bl: float) -> Pair:
    high, low = two_sum(ah, bh)
    return two_sum(high, low + (al + bl))


@kernel
def multiply(ah: float, al: float, bh: float, bl: float) -> Pair:
    product, error = two_product(ah, bh)
    error = fma(ah, bl, fma(al, bh, error))
    high = product + error
    return high, error - (high - product)


@kernel
def reciprocal(high: float, low: float) -> Pair:
    guess = 1.0 / high
    return two_sum(guess, guess * (fma(-guess, high, 1.0) - guess * low))


@kernel
def square_root(high: float, low: float) -> Pair:
    """The root of a positive number."""
    guess = np.sqrt(high)
    return two_sum(guess, (fma(-guess, guess, high) + low) / (2.0 * guess))


@kernel
def accumulate(x: np.ndarray, step: np.ndarray) -> None:
    """x += step, for a double-double x and a plain step."""
    for i in range(len(step)):
        x[0, i], x[1, i] = add(x[0, i], x[1, i], step[i], 0.0)


@kernel
def plus(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.empty_like(x)
    for i in range(x.shape[1]):
        out[0, i], out[1, i] = add(x[0, i], x[1, i], y[0, i], y[1, i])
    return out


@kernel
def times(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.empty_like(x)
    for i in range(x.shape[1]):
        out[0, i], out[1, i] = multiply(x[0, i], x[1, i], y[0, i], y[1, i])
    return out


@kernel
def add_combinations(X: np.ndarray, Z: np.ndarray, C: np.ndarray) -> None:
    """X += Z C for stacks of matrices. X and Z are in double-double."""
    for part in range(C.shape[0]):
        for i in range(Z.shape[2]):
            highs, lows = X[0, part, i], X[1, part, i]
            for j in range(C.shape[1]):
                zh, zl, row = Z[0, part, i, j], Z[1, part, i, j], C[part, j]
                for c in range(len(row)):
                    high, low = multiply(zh, zl, row[c], 0.0)
                    highs[c], lows[c] = add(highs[c], lows[c], high, low)


@kernel
def root_weights(values: np.ndarray, are_deviations: bool) -> np.ndarray:
    """1 / values for standard deviations, or the square root of weights."""
    out = np.empty((2, len(values)))
    for i in range(len(values)):
        out[0, i], out[1, i] = reciprocal(values[i], 0.0) if are_deviations else square_root(values[i], 0.0)
    return out


def widen(x: np.ndarray) -> np.ndarray:
    """A plain array as a double-double one."""
    out = np.zeros((2, *np.shape(x)))
    out[0] = x
    return out
