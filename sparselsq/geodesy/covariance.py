"""Sparse correlation matrices that are block diagonal up to a permutation, with small dense blocks."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..support import memory


def first_indefinite(R: sparse.csr_array) -> int | None:
    """The first row of a block that is not positive definite, or None if all are."""
    for rows, blocks in _blocks(R):
        if (bad := np.linalg.eigvalsh(blocks)[:, 0] <= rows.shape[1] * np.finfo(float).eps).any():
            return int(rows[bad.argmax(), 0])
    return None


def inverse(R: sparse.csr_array) -> sparse.csr_array:
    parts = [
        (np.linalg.inv(blocks), *np.broadcast_arrays(rows[:, :, None], rows[:, None])) for rows, blocks in _blocks(R)
    ]
    values, i, j = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    return sparse.csr_array((values, (i, j)), R.shape)


def _blocks(R: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block size s, yield the k blocks' row indices, of shape (k, s), and values, of shape (k, s, s)."""
    labels = connected_components(R, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    for size in np.unique(sizes):
        rows = order[sizes[order] == size]
        memory.require(60.0 * len(rows) * size, f"A group of {size:,} correlated observations", "Split it.")
        part, blocks = R[rows][:, rows].tocoo(), np.zeros((len(rows), size))
        blocks[part.row, part.col % size] = part.data
        yield rows.reshape(-1, size), blocks.reshape(-1, size, size)
