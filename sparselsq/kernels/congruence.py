"""The product T'H T of sparse matrices, on a pattern that is known."""

import numpy as np

from . import bare_kernel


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
