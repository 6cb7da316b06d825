"""A builder of named constraints."""

from copy import deepcopy
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import checks, verdicts
from ..errors import InputError
from ..problem import validation
from ..problem.validation import Matrix, is_sparse
from ..support.precision import EPS
from . import facets, links
from .rows import Group, row_values

# How far apart two points may be, as a share of the size of the model, and still count as the same. A smaller share
# refuses coordinates that were written with nine digits, and a larger one can confuse the nodes of a graded mesh.
_MATCH = 1e-8


class Constraints:
    """Constraints on `size` degrees of freedom. They may overlap, so long as they agree.

    Each method adds a group of rows under a new name, and returns the builder. Degrees of freedom are given as indices
    or as a mask, and values as one number or as one for each row. `points` has the position of every degree of
    freedom, in an array of shape (size, dimension).
    """

    def __init__(self, size: int) -> None:
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"size must be the number of degrees of freedom, not {size!r}", "size")
        self.size: int = int(size)
        self._groups: dict[str, Group] = {}

    def __copy__(self) -> Self:
        """A builder that grows apart from this one."""
        return deepcopy(self)

    def prescribe(self, name: str, dofs: ArrayLike, values: ArrayLike = 0.0) -> Self:
        """u[dofs] = values."""
        return self.relate(name, self._select(name, dofs), values)

    def tie(self, name: str, dofs: ArrayLike, others: ArrayLike, offset: ArrayLike = 0.0) -> Self:
        """u[dofs] = u[others] + offset, pair by pair. A single other is tied to all."""
        return self._tie(name, dofs, others, offset, 1.0)

    def periodic(
        self,
        name: str,
        dofs: ArrayLike,
        others: ArrayLike,
        points: ArrayLike,
        offset: complex = 0.0,
        *,
        phase: complex = 0.0,
    ) -> Self:
        """u[dofs] = exp(i phase) u[others] + offset, for two opposite sides in any order.

        The pairs are found from the positions. For a vector field, make one call for each component. A Bloch wave has
        the wave vector times the period as its `phase`. A complex `phase` is taken as the factor itself.
        """
        from scipy.spatial import KDTree

        places = self._places(points)
        factor = _bloch_factor(phase)
        near, far = (self._select(name, side).indices for side in (dofs, others))
        if len(near) != len(far) or not len(near):
            raise InputError(f"the sides of {name!r} have {len(near)} and {len(far)} dofs; they must match", "others")
        shift = places[near].min(axis=0) - places[far].min(axis=0)
        distances, partners = KDTree(places[far] + shift).query(places[near])
        alone = (distances > _MATCH * np.ptp(places, axis=0).max()) | (np.bincount(partners)[partners] > 1)
        if alone.any():
            dof = near[alone.argmax()]
            raise InputError(
                f"dof {dof} of {name!r}, at {places[dof].tolist()}, has no partner of its own on the other side. "
                "Use matching meshes and one component a call, or interpolate with glue",
                "dofs",
                int(dof),
            )
        return self._tie(name, near, far[partners], offset, factor)

    def rigid(self, name: str, dofs: ArrayLike, reference: ArrayLike, points: ArrayLike) -> Self:
        """The nodes move as a rigid body with a reference node, as in Nastran's RBE2. Rotations are small.

        `dofs` has a row for each node, with its translations and then any rotations. `reference` has both: three dofs
        in the plane, and six in space. They need no stiffness of their own.
        """
        nodes, centre, arms = self._nodes(name, dofs, reference, points, rigid=True)
        return self.relate(name, links.rigid(nodes, centre, arms, self.size))

    def distribute(
        self, name: str, dofs: ArrayLike, reference: ArrayLike, points: ArrayLike, weights: ArrayLike = 1.0
    ) -> Self:
        """The reference node follows the mean motion of the nodes, as in Nastran's RBE3, and adds no stiffness.

        A load on it is spread over the nodes by their `weights`, such as their areas. `dofs` has a row of translations
        for each node. `reference` has translations, and may have rotations.
        """
        nodes, centre, arms = self._nodes(name, dofs, reference, points, rigid=False)
        weights = validation.per_row(weights, f"the weights of {name!r}", len(nodes))
        if not 0 < weights.sum() < np.inf:
            raise InputError(f"the weights of {name!r} sum to {weights.sum()}; give positive ones", "weights")
        return self.relate(name, links.distributing(name, nodes, centre, arms, weights, self.size))

    def glue(
        self, name: str, dofs: ArrayLike, others: ArrayLike, points: ArrayLike, *, tolerance: float | None = None
    ) -> Self:
        """u[dofs] is interpolated from the `others`, on the surface of a mesh that does not match. Glue the finer side.

        `others` has a row for each facet, with the dofs of its corners in cyclic order and then those of any further
        nodes. For a straight or flat surface, a plain list of dofs will do. Make one call for each component. The dofs
        must lie on the facets, or within the distance `tolerance`.
        """
        places = self._places(points)
        near = self._select(name, dofs).indices
        if np.ndim(others) == 2:
            far = validation.indices(others, f"the facets of {name!r}", self.size, ndim=2)
        else:
            far = np.unique(self._select(name, others).indices)
        nodes = np.unique(far)
        if len(np.unique(places[nodes], axis=0)) < len(nodes):
            raise InputError(f"some other dofs of {name!r} share a position. Glue one component a call", "others")
        if far.ndim == 1 and len(far) > 1:
            far = far[facets.spanning(places[far])]
        if far.ndim < 2 or not far.size:
            raise InputError(f"{name!r} has no facet to interpolate on. For a single other dof, use tie", "others")
        same = _MATCH * np.ptp(places, axis=0).max()
        tolerance = same if tolerance is None else validation.number(tolerance, "tolerance", 0)
        chosen, weights, distances = facets.interpolate(name, places[near], places[far], same)
        if (distances > tolerance).any():
            dof = int(near[distances.argmax()])
            raise InputError(
                f"dof {dof} of {name!r}, at {places[dof].tolist()}, is {distances.max():.3g} from the other side. "
                "Leave it out. If the surface is curved, give its facets, and a tolerance for the gap",
                "dofs",
                dof,
            )
        return self.relate(name, links.differences(near, far[chosen], weights, self.size))

    def mean(self, name: str, weights: ArrayLike = 1.0, value: complex = 0.0) -> Self:
        """The weighted mean of u is `value`. For the mean of the field, weight by the row sums of the mass matrix."""
        weights = validation.per_row(weights, f"the weights of {name!r}", self.size)
        if not 0 < abs(weights.sum()) < np.inf:
            raise InputError(f"the weights of {name!r} sum to {weights.sum()}; use relate for such a row", "weights")
        values = weights.sum() * row_values(name, value, 1)[:, 0]
        return self._add(name, Group(rows=self._rows(name, weights), lower=values, upper=values, scale=weights.sum()))

    def relate(self, name: str, rows: Matrix, values: ArrayLike = 0.0) -> Self:
        """rows @ u = values: any multipoint relation. A vector is one row."""
        matrix = self._rows(name, rows)
        sides = row_values(name, values, matrix.shape[0])[:, 0].copy()
        return self._add(name, Group(rows=matrix, lower=sides, upper=sides))

    def limit(self, name: str, dofs: Matrix, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Self:
        """lower <= u[dofs] <= upper, as for an obstacle. With a sparse matrix for `dofs`, it limits dofs @ u."""
        # A sparse vector is refused here, since it could be a row or a mask.
        rows = validation.matrix(dofs, f"the rows of {name!r}") if is_sparse(dofs) else self._select(name, dofs)
        sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
        low, high = (validation.per_row(side, f"the values of {name!r}", rows.shape[0]) for side in sides)
        if (crossed := checks.crossed_limits(low, high)) is not None:
            i = crossed.support[0]
            message = f"row {i} of {name!r} must lie from {low[i]} to {high[i]}, which no number does. Correct it"
            raise verdicts.infeasible(crossed, message)
        return self._add(name, Group(rows=self._rows(name, rows), lower=low, upper=high))

    def _add(self, name: str, group: Group) -> Self:
        if name in self._groups:
            raise InputError(f"there is already a constraint called {name!r}; choose another name", "name")
        self._groups[name] = group
        return self

    def _tie(self, name: str, dofs: ArrayLike, others: ArrayLike, offset: ArrayLike, factor: complex) -> Self:
        left, right = self._select(name, dofs), self._select(name, others)
        if right.shape[0] not in (1, left.shape[0]):
            raise InputError(f"{name!r} ties {left.shape[0]} dofs to {right.shape[0]}; give as many, or one", "others")
        return self.relate(name, left - factor * right[np.arange(left.shape[0]) % right.shape[0]], offset)

    def _rows(self, name: str, rows: Matrix) -> sparse.csr_array:
        return validation.matrix(rows, f"the rows of {name!r}", self.size)

    def _places(self, points: ArrayLike) -> np.ndarray:
        places = validation.right_hand_side(points, "points", self.size, "the model").reshape(self.size, -1)
        if np.iscomplexobj(places):
            raise InputError("points must be real, with a column for each coordinate", "points")
        return places

    def _nodes(
        self, name: str, dofs: ArrayLike, reference: ArrayLike, points: ArrayLike, rigid: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dofs of a link's nodes and of its reference, and the arm from that to each node."""
        places = self._places(points)
        nodes = validation.indices(dofs, f"the dofs of {name!r}", self.size, ndim=2)
        centre = validation.indices(reference, f"the reference of {name!r}", self.size)
        translations = places.shape[1]
        if translations > 3:
            raise InputError(f"points has {translations} coordinates, and a link can have at most 3", "points")
        motions = translations * (translations + 1) // 2
        # The numbers of dofs that a node and the reference may have.
        widths = {translations, motions} if rigid else {translations}
        lengths = {motions} if rigid else {translations, motions}
        if not len(nodes) or nodes.shape[1] not in widths or len(centre) not in lengths:
            raise InputError(
                f"in {translations} dimensions, {name!r} needs a row of {' or '.join(map(str, sorted(widths)))} dofs "
                f"for each node and {' or '.join(map(str, sorted(lengths)))} for the reference, but has shapes "
                f"{nodes.shape} and {centre.shape}",
                "dofs",
            )
        for node in (nodes, centre[None]):
            apart = np.ptp(places[node], axis=1).max(axis=1) > _MATCH * np.ptp(places, axis=0).max()
            if apart.any():
                message = (
                    f"dofs {node[apart.argmax()].tolist()} of {name!r} should be one node, but their points differ"
                )
                raise InputError(f"{message}. Give a row of dofs for each node, and a point for each dof", "dofs")
        return nodes, centre, places[nodes[:, 0]] - places[centre[0]]

    def _select(self, name: str, dofs: ArrayLike) -> sparse.csr_array:
        chosen = validation.indices(dofs, f"the dofs of {name!r}", self.size)
        if len(chosen) == self.size > 2 and chosen.max() == 1:
            raise InputError(f"the dofs of {name!r} are all 0 or 1. If they are a mask, give it as booleans", "dofs")
        return sparse.csr_array((np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)), (len(chosen), self.size))


def _bloch_factor(phase: complex) -> complex:
    """exp(i phase), exact at the multiples of a right angle, and real if it can be."""
    given = validation.numbers(phase, "phase")
    if given.ndim or not np.isfinite(given):
        raise InputError(f"phase must be one angle in radians, or one complex factor, not {phase!r}", "phase")
    factor = complex(given if np.iscomplexobj(given) else np.exp(1j * given))
    noise = 16 * EPS * abs(factor)
    real = factor.real if abs(factor.real) > noise else 0.0
    imaginary = factor.imag if abs(factor.imag) > noise else 0.0
    return complex(real, imaginary) if imaginary else real
