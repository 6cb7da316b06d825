"""Sums of sparse matrices, and the product T'H T, on a pattern that is known."""

import numpy as np

from . import bare_kernel
from .doubledouble import add, multiply


@bare_kernel
def quadratic(start: int, stop: int, terms: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """A range of the entries of terms[0] + w terms[1] + w² terms[2]. `out` and the `powers` w, w² are double-double."""
    for at in range(np.uint64(start), np.uint64(stop)):
        linear_high, linear_low = multiply(powers[0, 0], powers[1, 0], terms[1, at], 0.0)
        square_high, square_low = multiply(powers[0, 1], powers[1, 1], terms[2, at], 0.0)
        high, low = add(linear_high, linear_low, square_high, square_low)
        out[0, at], out[1, at] = add(high, low, terms[0, at], 0.0)


@bare_kernel
def add_congruence(start: int, stop: int, left: tuple, H: tuple, right: tuple, out: tuple, places: np.ndarray) -> bool:
    """Add a range of the rows of `left` H `right` to `out`. False if `out` lacks a place for a nonzero term.

    Each matrix is its CSR arrays (indptr, indices, data). `places` is workspace, with a -1 for each column of `out`.
    """
    for a in range(start, stop):
        first = out[0][a]
        for place in range(first, out[0][a + 1]):
            places[np.uint64(out[1][np.uint64(place)])] = place
        for outer in range(left[0][a], left[0][a + 1]):
            i, weight = np.uint64(left[1][np.uint64(outer)]), left[2][np.uint64(outer)]
            for entry in range(H[0][i], H[0][i + np.uint64(1)]):
                j, value = np.uint64(H[1][np.uint64(entry)]), weight * H[2][np.uint64(entry)]
                for inner in range(right[0][j], right[0][j + np.uint64(1)]):
                    place = places[np.uint64(right[1][np.uint64(inner)])]
                    if place < first:  # it is left from an earlier row
                        if value == 0:
                            continue
                        return False
                    out[2][np.uint64(place)] += value * right[2][np.uint64(inner)]
    return True
