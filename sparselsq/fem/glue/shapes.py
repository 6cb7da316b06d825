"""The reference facets, with their shape functions and Gauss rules."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...support.caching import cached_property

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5), (0.5, 0.5)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]
# The monomials x^i y^j. A face with k nodes has the first k, which is all that its shape functions need.
_POWERS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2), (2, 2)]
# By the facet's dimension and its number of nodes: their places. The corners come first, in cyclic order, then the
# middles of the edges, and then the centre.
NODES = {
    (1, 2): [(0,), (1,)],
    (1, 3): [(0,), (1,), (0.5,)],
    **{(2, count): _TRIANGLE[:count] for count in (3, 6)},
    **{(2, count): _SQUARE[:count] for count in (4, 8, 9)},
}


@dataclass(frozen=True)
class Shape:
    """A kind of facet. Places on it are arrays whose first axis runs over its `dimension`."""

    dimension: int
    count: int

    @property
    def nodes(self) -> np.ndarray:
        return np.array(NODES[self.dimension, self.count], float)

    @property
    def corners(self) -> int:
        if self.dimension == 1:
            return 2
        return 3 if self.count in (3, 6) else 4

    @property
    def is_quadratic(self) -> bool:
        return self.count > self.corners

    @property
    def linear(self) -> "Shape":
        """That of the corners alone."""
        return Shape(self.dimension, self.corners)

    @property
    def powers(self) -> np.ndarray:
        return np.arange(self.count)[:, None] if self.dimension == 1 else np.array(_POWERS[: self.count])

    @property
    def degree(self) -> int:
        return int(self.powers.sum(axis=1).max())

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Column k has those of shape function k, for the monomials of `powers`."""
        return np.linalg.inv((self.nodes[:, None] ** self.powers).prod(axis=2))

    def values(self, place: np.ndarray) -> np.ndarray:
        """The shape functions, along a new first axis."""
        monomials = np.ones((self.count, *place.shape[1:]))
        for monomial, powers in zip(monomials, self.powers, strict=True):
            for axis in np.repeat(np.arange(self.dimension), powers):
                monomial *= place[axis]
        return np.tensordot(self.coefficients.T, monomials, 1)

    @cached_property
    def derivatives(self) -> np.ndarray:
        """For each axis, the matrix from the nodal values of a function to those of its derivative."""
        matrices = []
        for axis in range(self.dimension):
            lowered = np.maximum(self.powers - (np.arange(self.dimension) == axis), 0)
            matrices.append((self.nodes[:, None] ** lowered).prod(axis=2) * self.powers[:, axis] @ self.coefficients)
        return np.array(matrices)

    def rule(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The places and weights of Gauss's rule with `order` points an axis. A triangle is a collapsed square."""
        places, weights = _gauss(order)
        if self.dimension == 1:
            return places[None], weights
        x, y = np.repeat(places, order), np.tile(places, order)
        height = 1 - x if self.corners == 3 else 1
        return np.array([x, y * height]), np.outer(weights, weights).ravel() * height


@cache
def _gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(order)
    return (places + 1) / 2, weights / 2
