"""The pairs of facets that may touch, by a descent through two hierarchies of bounding boxes.

Unlike a search by distance, it stays near linear in time on graded meshes and on stretched facets.
"""

import numpy as np


def touching(
    first: np.ndarray, first_margins: np.ndarray, second: np.ndarray, second_margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose boxes meet, once widened by their margins. Each side has the positions of its facets' nodes."""
    origin = first[0, 0]
    arms = (first - first[:, :1]).reshape(-1, len(origin))
    axes = np.linalg.eigh(arms.T @ arms)[1]  # boxes along these are thin on a flat interface, however it is inclined
    order, levels = _hierarchy((first - origin) @ axes, first_margins)
    other_order, other_levels = _hierarchy((second - origin) @ axes, second_margins)
    i, j = np.zeros((2, 1), np.int32)
    while True:
        for axis in range(len(origin)):
            (low, high), (other_low, other_high) = levels[-1][:, axis], other_levels[-1][:, axis]
            meet = (low[i] <= other_high[j]) & (other_low[j] <= high[i])
            i, j = i[meet], j[meet]
        if len(levels) == len(other_levels) == 1:
            return order[i], other_order[j]
        if len(levels) >= len(other_levels):
            levels.pop()
            i, j = _children(i, j)
        else:
            other_levels.pop()
            j, i = _children(j, i)


def _children(parents: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    children = np.repeat(2 * parents, 2)
    children[1::2] += 1
    return children, np.repeat(partners, 2)


def _hierarchy(places: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The facet of each leaf, and the boxes of each level from the leaves up, as arrays of (low or high, axis, box)."""
    from scipy.spatial import KDTree

    count = len(places)
    order = KDTree(places.mean(axis=1), leafsize=1).indices
    # Spread evenly over a power of two, the leaves are split where the tree has split them: at the medians.
    leaves = np.zeros(1 << (count - 1).bit_length(), int)
    spread = np.arange(count) * len(leaves) // count
    leaves[spread] = order
    low, high = np.full((places.shape[2], len(leaves)), np.inf), np.full((places.shape[2], len(leaves)), -np.inf)
    low[:, spread] = (places.min(axis=1).T - margins)[:, order]
    high[:, spread] = (places.max(axis=1).T + margins)[:, order]
    levels = [np.array([low, high])]
    while low.shape[1] > 1:
        low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
        levels.append(np.array([low, high]))
    return leaves, levels
