"""The normal matrix as a dense array, and its Cholesky factor. Only the upper triangle is used."""

import numpy as np

from .. import kernel, lapack, summing_kernel
from ..lapack import at


@summing_kernel
def add_products(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, roots: np.ndarray, N: np.ndarray
) -> None:
    """N += F'W F for a range of rows with ascending columns. The arguments are those of `short.rows`."""
    for i in range(start, stop):
        root = roots[0, i] if roots.shape[1] else 1.0
        for a in range(indptr[i], indptr[i + 1]):
            entry, row = root * root * data[a], np.uint64(indices[a])
            for c in range(a, indptr[i + 1]):
                N[row, np.uint64(indices[np.uint64(c)])] += entry * data[np.uint64(c)]


@kernel
def weighted_rows(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, roots: np.ndarray, M: np.ndarray
) -> None:
    """Write a range of rows, times their root weights, into the zeroed M."""
    for i in range(start, stop):
        root = roots[0, i] if roots.shape[1] else 1.0
        for entry in range(indptr[i], indptr[i + 1]):
            M[np.uint64(i - start), np.uint64(indices[np.uint64(entry)])] = root * data[np.uint64(entry)]


@kernel
def factor(N: np.ndarray, scales: np.ndarray, shift: float) -> bool:
    """Replace N by the factor R of the scaled and shifted N. False if a pivot is not positive."""
    n = len(N)
    for i in range(n):
        for j in range(i, n):
            N[i, np.uint64(j)] *= scales[i] * scales[np.uint64(j)]
        N[i, i] += shift
    return lapack.cholesky(lapack.workspace(), n, at(N, 0), n) < 0


@summing_kernel
def solve(R: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The solution of R'R v = g."""
    n, v = len(g), np.empty(len(g))
    for i in range(n):
        v[i] = g[i]
    for i in range(n):
        v[i] = known = v[i] / R[i, i]
        for t in range(i + 1, n):
            v[np.uint64(t)] -= R[i, np.uint64(t)] * known
    for i in range(n - 1, -1, -1):
        total = 0.0
        for t in range(i + 1, n):
            total += R[i, np.uint64(t)] * v[np.uint64(t)]
        v[i] = (v[i] - total) / R[i, i]
    return v
