"""The rows of links between nodes and a reference node, for small rotations.

A node has its translations and then, if it has any, its rotations: one in the plane, and three in space.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from ..support.precision import EPS
from . import nodes
from .rows import row_weights

# The least moment of inertia of the nodes, as a share of the largest. Moments are squares of lengths, so this is for
# nodes that leave their line by 1e-6 of their extent. It is 4500 times the rounding error of the moments.
COLLINEAR = 1e-12


def rigid_motions(arms: np.ndarray) -> np.ndarray:
    """For each arm from a centre, the matrix from the centre's translations and rotations to those of its end."""
    count, dimension = arms.shape
    motions = np.tile(np.eye(dimension * (dimension + 1) // 2), (count, 1, 1))
    if dimension == 2:
        motions[:, 0, 2], motions[:, 1, 2] = -arms[:, 1], arms[:, 0]
    elif dimension == 3:
        motions[:, :3, 3:] = np.cross(np.eye(3), arms[:, None]).transpose(0, 2, 1)
    return motions


def rigid(dofs: np.ndarray, reference: np.ndarray, places: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Each dof in the `columns` of `dofs`, less what the rigid motion of the reference gives it."""
    arms = places[dofs[:, 0]] - places[reference[0]]
    coefficients = rigid_motions(arms)[:, columns].reshape(-1, len(reference))
    others = np.broadcast_to(reference, coefficients.shape)
    return differences(dofs[:, columns].ravel(), others, coefficients, len(places))


def shares(name: str, dofs: np.ndarray, reference: np.ndarray, weights: ArrayLike) -> np.ndarray:
    """The weights of a distributing link, scaled to the sum 1. They add up at a node that is listed twice."""
    given = row_weights(name, weights, len(dofs))
    # The reference lies on the fitted motion, so it has no effect on the fit if it is one of the nodes.
    given[(dofs == reference[: dofs.shape[1]]).all(axis=1)] = 0
    distinct, counts = np.unique(dofs, axis=0, return_counts=True)
    if np.ndim(weights) == 0 and counts.min() < counts.max():
        raise InputError(
            f"the node {distinct[counts.argmax()].tolist()} is repeated in the dofs of {name!r}, and would take more "
            "of the load. Give np.unique(dofs, axis=0), or a weight for each row",
            "dofs",
        )
    if not 0 < given.sum() < np.inf:
        raise InputError(f"the weights of {name!r} sum to {given.sum()}; give positive ones", "weights")
    return given / given.sum()


def distributing(
    name: str, dofs: np.ndarray, reference: np.ndarray, places: np.ndarray, shares: np.ndarray, columns: np.ndarray
) -> sparse.csr_array:
    """Each dof in the `columns` of the reference, less its value in the rigid motion that fits the nodes best."""
    dimension = places.shape[1]
    arms = places[dofs[:, 0]] - places[reference[0]]
    rounding = max(64 * EPS * abs(arms).max(), nodes.rounding(places[dofs[:, 0]]))
    centre = shares @ arms
    turns = rigid_motions(arms - centre)[:, :dimension, dimension:].reshape(dofs.size, -1)
    weighted = turns.T * np.repeat(shares, dimension)
    moments, axes = np.linalg.eigh(weighted @ turns)
    is_fitted = abs(moments) > max(COLLINEAR * abs(moments).max(initial=0.0), rounding**2)
    lever = rigid_motions(-centre[None])[0]
    if abs(centre).max() <= 64 * EPS * abs(arms).max():  # the reference is at the centre, but for rounding
        lever[:dimension, dimension:] = 0
    lever = lever[columns]
    undetermined = abs(lever[:, dimension:] @ axes[:, ~is_fitted])
    if (undetermined > np.where(columns < dimension, rounding, 64 * EPS)[:, None]).any():
        raise InputError(
            f"the nodes of {name!r} lie on one {'line' if is_fitted.any() else 'point'}, so they cannot take a moment "
            "about it. Add a node beside them, or put the reference there and leave that rotation out of components",
            "dofs",
        )
    inverse = axes[:, is_fitted] / moments[is_fitted] @ axes[:, is_fitted].T
    coefficients = lever @ np.vstack([np.kron(shares, np.eye(dimension)), inverse @ weighted])
    coefficients[abs(coefficients) <= 16 * EPS * abs(coefficients).max(axis=1, keepdims=True)] = 0
    others = np.broadcast_to(dofs.ravel(), coefficients.shape)
    return differences(reference[columns], others, coefficients, len(places))


def differences(dofs: np.ndarray, others: np.ndarray, coefficients: np.ndarray, size: int) -> sparse.csr_array:
    """The rows u[dofs[i]] - coefficients[i] @ u[others[i]]."""
    columns, data = np.column_stack([dofs, others]), np.column_stack([np.ones(len(dofs)), -coefficients])
    starts = np.arange(len(dofs) + 1) * columns.shape[1]
    return sparse.csr_array((data.ravel(), columns.ravel(), starts), (len(dofs), size))
