"""The faces of an interface: its smooth parts, which meet at creases. A uniform stress has one traction on each."""

import numpy as np
from scipy import sparse

from .facets import Facets

# On a curved surface, a kink of less than 35 degrees is taken for the mesh's own. A larger limit would smooth over true
# corners, and a smaller one would only lengthen the rows on coarse meshes.
_SMOOTH = 2 * np.sin(np.radians(35) / 2)


def faces(facets: Facets, is_exact: np.ndarray, same: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of each facet's face, and the direction of that face in a basis of all their directions.

    The directions all point to one side. A curved face has that of one of its facets, which serves to tell it apart.
    """
    count = len(facets)
    i, j, agree = _neighbours(facets)
    # Each facet has two sides, and those that are connected form one side of the surface.
    sides = components(np.append(i, i + count), np.append(j + count * ~agree, j + count * agree), 2 * count)
    directions = facets.directions * np.where(sides[:count] <= sides[count:], 1, -1)[:, None]
    kinks = np.linalg.norm(directions[i] - directions[j], axis=1)
    is_flat = kinks * np.minimum(facets.widths[i], facets.widths[j]) <= same
    is_smooth = (kinks < _SMOOTH) & (is_flat | ~is_exact[i] | ~is_exact[j])
    labels = components(i[is_smooth], j[is_smooth], count)
    directions = directions[np.unique(labels, return_index=True)[1]]
    _, extents, basis = np.linalg.svd(directions, full_matrices=False)
    return labels, (directions @ basis[extents > 1e-12 * extents[0]].T)[labels]


def components(i: np.ndarray, j: np.ndarray, count: int) -> np.ndarray:
    """The connected component of each vertex of the graph with the edges (i, j)."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(sparse.coo_array((np.ones(len(i)), (i, j)), (count, count)), directed=False)[1]


def _neighbours(facets: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of edges that share an end, or of faces that share an edge, and whether their orientations agree."""
    corners = facets.dofs[:, : facets.shape.corners]
    if facets.shape.dimension == 1:
        keys, forward = corners.ravel(), np.tile([False, True], len(corners))
    else:
        starts, ends = corners.ravel(), np.roll(corners, -1, axis=1).ravel()
        keys, forward = np.minimum(starts, ends) * (starts.max() + 1) + np.maximum(starts, ends), starts < ends
        keys[starts == ends] = -1 - np.flatnonzero(starts == ends)  # a collapsed edge has no neighbour
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[shared], order[shared + 1]
    return first // corners.shape[1], second // corners.shape[1], forward[first] != forward[second]
