"""A builder of named constraints."""

from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InfeasibleError, InputError
from ..inputs import validation
from ..inputs.validation import Matrix, is_sparse

_MATCH = 1e-8  # of the size of the periodic cell: how far two nodes may be from being images of each other


@dataclass(frozen=True, eq=False)
class Group:
    """lower <= rows u <= upper."""

    rows: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray


class Constraints:
    """Constraints on `size` degrees of freedom. They may overlap, so long as they agree.

    Each method adds a group of rows under a new name, and returns the builder. Degrees of freedom are given as indices
    or as a mask, and values as one number or as one for each row.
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
        left, right = self._select(name, dofs), self._select(name, others)
        if right.shape[0] not in (1, left.shape[0]):
            raise InputError(f"{name!r} ties {left.shape[0]} dofs to {right.shape[0]}; give as many, or one", "others")
        return self.relate(name, left - right[np.arange(left.shape[0]) % right.shape[0]], offset)

    def periodic(self, name: str, dofs: ArrayLike, others: ArrayLike, points: ArrayLike, offset: float = 0.0) -> Self:
        """Like `tie` for two opposite sides in any order: the pairs are found from the dofs' positions.

        `points` has shape (size, dimension). For a vector field, make one call for each component.
        """
        from scipy.spatial import KDTree

        places = validation.right_hand_side(points, "points", self.size, "the model").reshape(self.size, -1)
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
                "Use matching meshes and one component a call, or interpolate with relate",
                "dofs",
                int(dof),
            )
        return self.tie(name, near, far[partners], offset)

    def mean(self, name: str, weights: ArrayLike = 1.0, value: float = 0.0) -> Self:
        """The weighted mean of u is `value`. For the mean of the field, weight by the row sums of the mass matrix."""
        weights = validation.per_row(weights, f"the weights of {name!r}", self.size)
        if not 0 < abs(weights.sum()) < np.inf:
            raise InputError(f"the weights of {name!r} sum to {weights.sum()}; use relate for such a row", "weights")
        return self.relate(name, weights, value * weights.sum())

    def relate(self, name: str, rows: Matrix, values: ArrayLike = 0.0) -> Self:
        """rows @ u = values: any multipoint relation. A vector is one row."""
        return self._add(name, rows, values, values)

    def limit(self, name: str, dofs: Matrix, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Self:
        """lower <= u[dofs] <= upper, as for an obstacle. With a sparse matrix for `dofs`, it limits dofs @ u."""
        # A sparse vector is refused here, since it could be a row or a mask.
        rows = validation.matrix(dofs, f"the rows of {name!r}") if is_sparse(dofs) else self._select(name, dofs)
        return self._add(name, rows, -np.inf if lower is None else lower, np.inf if upper is None else upper)

    def _add(self, name: str, rows: Matrix, lower: ArrayLike, upper: ArrayLike) -> Self:
        if name in self._groups:
            raise InputError(f"there is already a constraint called {name!r}; choose another name", "name")
        rows = validation.matrix(rows, f"the rows of {name!r}", self.size)
        lower, upper = (validation.per_row(side, f"the values of {name!r}", rows.shape[0]) for side in (lower, upper))
        if (impossible := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            i = impossible.argmax()
            message = f"row {i} of {name!r} must lie from {lower[i]} to {upper[i]}, which no number does. Correct it"
            raise InfeasibleError(message)
        self._groups[name] = Group(rows=rows, lower=lower, upper=upper)
        return self

    def _select(self, name: str, dofs: ArrayLike) -> sparse.csr_array:
        chosen = validation.indices(dofs, f"the dofs of {name!r}", self.size)
        if len(chosen) == self.size > 2 and chosen.max() == 1:
            raise InputError(f"the dofs of {name!r} are all 0 or 1. If they are a mask, give it as booleans", "dofs")
        return sparse.csr_array((np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)), (len(chosen), self.size))
