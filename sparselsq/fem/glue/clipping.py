"""The common parts of many pairs of intervals or convex polygons, cut into cells for quadrature."""

import numpy as np

from .facets import cross


def cells(windows: np.ndarray, subjects: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """The pair of each cell, ascending, and its corners. It is an interval or a quadrilateral, perhaps collapsed.

    Both sides have the shape (pairs, corners, dimension), and the corners of the `windows` ascend or run anticlockwise.
    A part that is no wider than `rounding` is left out.
    """
    if windows.shape[2] == 1:
        ends = np.clip(np.sort(subjects, axis=1), windows[:, :1], windows[:, 1:])
        pairs = np.flatnonzero(ends[:, 1, 0] - ends[:, 0, 0] > rounding)
        return pairs, ends[pairs]
    pairs, polygons, counts = _common_polygons(windows, subjects, rounding)
    polygon, k = np.nonzero(2 * np.arange(polygons.shape[1]) + 2 < counts[:, None])
    fan = np.column_stack([0 * k, 2 * k + 1, 2 * k + 2, np.minimum(2 * k + 3, counts[polygon] - 1)])
    return pairs[polygon], polygons[polygon[:, None], fan]


def _common_polygons(
    windows: np.ndarray, polygons: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that meet, their polygons and their numbers of vertices, by Sutherland and Hodgman's method.

    A polygon is padded with copies of its first vertex.
    """
    pairs, counts = np.arange(len(windows)), np.full(len(windows), polygons.shape[1])
    edges = np.roll(windows, -1, axis=1) - windows
    for k in range(windows.shape[1]):
        edge = edges[pairs, k, None]
        depths = cross(edge, polygons - windows[pairs, k, None])
        depths[abs(depths) <= rounding * np.linalg.norm(edge, axis=2)] = 0
        meets = (depths > 0).any(axis=1) | ~edge.any(axis=(1, 2))
        pairs, polygons, counts, depths = pairs[meets], polygons[meets], counts[meets], depths[meets]
        next_depths = np.roll(depths, -1, axis=1)
        stays = (depths >= 0) & (np.arange(polygons.shape[1]) < counts[:, None])
        crosses = np.sign(depths) * next_depths < 0
        ends = np.cumsum(stays.astype(int) + crosses, axis=1)
        counts = ends[:, -1]
        clipped = np.zeros((len(pairs), counts.max(initial=1), 2))
        p, v = np.nonzero(stays)
        clipped[p, ends[p, v] - 1 - crosses[p, v]] = polygons[p, v]
        p, v = np.nonzero(crosses)
        shares = depths[p, v] / (depths[p, v] - next_depths[p, v])
        start, end = polygons[p, v], polygons[p, (v + 1) % polygons.shape[1]]
        clipped[p, ends[p, v] - 1] = start + shares[:, None] * (end - start)
        polygons = np.where((np.arange(clipped.shape[1]) < counts[:, None])[:, :, None], clipped, clipped[:, :1])
    return pairs, polygons, counts
