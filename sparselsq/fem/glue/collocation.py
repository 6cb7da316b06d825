"""Interpolation on the facets of a mesh: the facet that is nearest to a point, and its shape functions there."""

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...support.precision import EPS
from .. import links
from .facets import Facets
from .shapes import Shape

# A point tries the facets with the nearest centres: first the four that meet at a node of a regular mesh, then four
# times as many each round. Without the cap, a point that is off the surface would try every facet.
_FIRST_CANDIDATES = 4
_MOST_CANDIDATES = 256
_STEPS = 12  # a cap on Gauss-Newton, which converges quadratically for a point on the facet


def rows(
    name: str, dofs: np.ndarray, master: Facets, places: np.ndarray, tolerance: float, same: float
) -> sparse.csr_array:
    """Each of the `dofs`, less the master's value at its place."""
    chosen, weights, distances = interpolate(places[dofs], master, same)
    if (distances > tolerance).any():
        dof = int(dofs[distances.argmax()])
        raise InputError(
            f"dof {dof} of {name!r}, at {places[dof].tolist()}, is {distances.max():.3g} from the other side. "
            "Leave it out. If the surface is curved, give its facets, and a tolerance for the gap",
            "dofs",
            dof,
        )
    return links.differences(dofs, master.dofs[chosen], weights, len(places))


def interpolate(targets: np.ndarray, facets: Facets, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each target, its facet, the weights of that facet's nodes, and the distance to it.

    A target within `tolerance` of a facet looks no further.
    """
    from scipy.spatial import KDTree

    tree = KDTree(facets.places.mean(axis=1))
    chosen, weights = np.zeros(len(targets), int), np.zeros((len(targets), facets.shape.count))
    distances = np.full(len(targets), np.inf)
    tried = 0
    while tried < min(len(facets), _MOST_CANDIDATES):
        left = np.flatnonzero(distances > tolerance)
        if not len(left):
            break
        first = tried + 1
        tried = min(len(facets), max(_FIRST_CANDIDATES, 4 * tried))
        for candidates in tree.query(targets[left], list(range(first, tried + 1)))[1].T:
            shares, gaps = _nearest(facets.shape, facets.places[candidates] - targets[left, None])
            better = gaps < distances[left]
            chosen[left[better]], weights[left[better]] = candidates[better], shares[better]
            distances[left[better]] = gaps[better]
    weights[abs(weights) < 1e4 * EPS] = 0
    return chosen, weights / weights.sum(axis=1, keepdims=True), distances


def _nearest(shape: Shape, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions at the point of each facet that is nearest to the origin, and the distance of that point."""
    place = np.tile(shape.nodes.mean(axis=0), (len(facets), 1))
    slopes = shape.derivatives @ facets[:, None]
    for _ in range(_STEPS):
        N = shape.values(place.T)
        tangents = np.einsum("nf,fknd->fdk", N, slopes)
        step = np.einsum("fkd,fd->fk", np.linalg.pinv(tangents), np.einsum("nf,fnd->fd", N, facets))
        before = place
        place = np.clip(place - step, 0, 1)
        if shape.corners == 3:
            place /= np.maximum(place.sum(axis=1, keepdims=True), 1)
        if abs(place - before).max() <= 64 * EPS:
            break
    N = shape.values(place.T)
    return N.T, np.linalg.norm(np.einsum("nf,fnd->fd", N, facets), axis=1)
