"""A builder of named constraints."""

from collections.abc import Collection, Hashable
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
from . import links, nodes, relief
from .glue import glued
from .rows import Group, row_values, row_weights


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
        if np.array_equal(np.sort(near), np.sort(far)):
            raise InputError(f"both sides of {name!r} are the same dofs; give the opposite side as others", "others")
        shift = places[near].min(axis=0) - places[far].min(axis=0)
        distances, partners = KDTree(places[far] + shift).query(places[near])
        alone = (distances > nodes.same_distance(places)) | (np.bincount(partners)[partners] > 1)
        if alone.any():
            dof = near[alone.argmax()]
            raise InputError(
                f"dof {dof} of {name!r}, at {places[dof].tolist()}, has no partner of its own on the other side. "
                "Use matching meshes, each dof once and one component a call, or interpolate with glue",
                "dofs",
                int(dof),
            )
        return self._tie(name, near, far[partners], offset, factor)

    def rigid(
        self,
        name: str,
        dofs: ArrayLike,
        reference: ArrayLike,
        points: ArrayLike,
        *,
        components: Collection[str | int] | None = None,
    ) -> Self:
        """The nodes move as a rigid body with a reference node, as in Nastran's RBE2. Rotations are small.

        `dofs` has a row for each node, with its translations and then all its rotations or none: (ux, uy, rz) if
        `points` has two coordinates, and (ux, uy, uz, rx, ry, rz) if it has three. `reference` is a whole row. Its dofs
        need no stiffness of their own.

        Only the `components` of the nodes follow, such as ["ux", "uy", "rz"] for a floor diaphragm. They are names, or
        indices counted from 0. By default, all columns of `dofs` follow.
        """
        places = self._places(points)
        chosen = nodes.choice(components, places)
        rows, centre = nodes.link(name, dofs, reference, places, chosen, rigid=True)
        columns = chosen.among(rows.shape[1], f"the dofs of {name!r}")
        return self.relate(name, links.rigid(rows, centre, places, columns))

    def distribute(
        self,
        name: str,
        dofs: ArrayLike,
        reference: ArrayLike,
        points: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        components: Collection[str | int] | None = None,
    ) -> Self:
        """The reference node follows the mean motion of the nodes, as in Nastran's RBE3, and adds no stiffness.

        A load on it is spread over the nodes by their `weights`, such as their areas. `dofs` has a row of translations
        for each node. `reference` has translations, and may have rotations. Only its `components` follow, which are
        written as for `rigid`.
        """
        places = self._places(points)
        chosen = nodes.choice(components, places)
        rows, centre = nodes.link(name, dofs, reference, places, chosen, rigid=False)
        columns = chosen.among(len(centre), f"the dofs of the reference of {name!r}")
        shares = links.shares(name, rows, centre, weights)
        return self.relate(name, links.distributing(name, rows, centre, places, shares, columns))

    def inertia_relief(
        self,
        name: str,
        dofs: ArrayLike,
        points: ArrayLike,
        M: Matrix,
        *,
        components: Collection[str | int] | None = None,
        about: ArrayLike | None = None,
    ) -> Self:
        """A free body accelerates under its load, and the inertia forces balance it. Make one call for each body.

        `dofs` has a row for each node of the body, as for `rigid`. In a list of rows, only some need have rotations.
        M is the mass matrix, or a vector with the lumped mass of every dof.

        In the result, `reactions[name]` has the acceleration of the centre of mass and then the angular acceleration,
        and `forces(name)` the inertia forces. u is the deformation alone: its mean motion, weighted by the mass, is 0.

        If the body is partly supported, choose its free motions as `components`. The reactions then follow their
        order. The rotations are `about` a point, such as a hinge, or by default about the centre of mass.
        """
        places = self._places(points)
        return self._add(name, relief.group(name, dofs, places, M, nodes.choice(components, places), about))

    def glue(
        self,
        name: str,
        dofs: ArrayLike,
        others: ArrayLike,
        points: ArrayLike,
        *,
        tolerance: float | None = None,
        mortar: bool = False,
    ) -> Self:
        """u[dofs] follows the `others`, on the surface of a mesh that does not match. Glue the finer side.

        Each side has a row for each facet, with the dofs of all its nodes in any order. Along a line, a plain list of
        dofs will do. Make one call for each component. The sides may be up to the distance `tolerance` apart.

        With `mortar`, the sides agree in the mean wherever they overlap, which passes the patch test on any meshes.
        Without it, each of the `dofs` is interpolated, which does so only if their mesh subdivides the other. The
        `dofs` may then always be a plain list, and so may the `others` on a plane of linear elements.
        """
        places = self._places(points)
        if not isinstance(mortar, bool | np.bool_):
            raise InputError(f"mortar must be True or False, not {mortar!r}", "mortar")
        same = nodes.same_distance(places)
        tolerance = same if tolerance is None else validation.number(tolerance, "tolerance", 0)
        slave, master = self._side(name, dofs), self._side(name, others)
        return self._add(name, glued(name, slave, master, places, tolerance, same, bool(mortar)))

    def mean(self, name: str, weights: ArrayLike = 1.0, value: complex = 0.0) -> Self:
        """The weighted mean of u is `value`. For the mean of the field, weight by the row sums of the mass matrix."""
        weights = row_weights(name, weights, self.size)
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
        looks_like_a_row = rows.shape[0] == self.size > 3 and np.isin(rows.indices, (0, 1, self.size - 1)).all()
        if looks_like_a_row and not is_sparse(dofs):
            message = f"the dofs of {name!r} are all -1, 0 or 1. If they are a row of coefficients"
            raise InputError(f"{message}, give it as a sparse matrix", "dofs")
        sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
        low, high = (validation.per_row(side, f"the values of {name!r}", rows.shape[0]) for side in sides)
        if (crossed := checks.crossed_limits(low, high)) is not None:
            i = crossed.support[0]
            message = f"row {i} of {name!r} must lie from {low[i]} to {high[i]}, which no number does. Correct it"
            raise verdicts.infeasible(crossed, message)
        return self._add(name, Group(rows=self._rows(name, rows), lower=low, upper=high))

    def _add(self, name: str, group: Group) -> Self:
        if not isinstance(name, Hashable):
            raise InputError(f"the first argument is the name of the constraint, such as 'wall', not {name!r}", "name")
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
        return nodes.places(points, self.size)

    def _side(self, name: str, dofs: ArrayLike) -> np.ndarray:
        """A row of dofs for each facet, or a plain list."""
        try:
            has_facets = np.ndim(dofs) == 2
        except ValueError:
            message = f"the facets of {name!r} differ in length. Among quadrilaterals, repeat a corner of each triangle"
            raise InputError(message, "dofs") from None
        if has_facets:
            return validation.indices(dofs, f"the facets of {name!r}", self.size, ndim=2)
        return self._select(name, dofs).indices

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
