"""The facets of one side of an interface, and their geometry."""

from dataclasses import dataclass

import numpy as np

from ...support.caching import cached_property
from ...support.precision import EPS
from .shapes import Shape


@dataclass(frozen=True, eq=False)
class Facets:
    """`dofs` has a row for each facet, in the order of the nodes of the `shape`. `places` has their positions."""

    dofs: np.ndarray
    places: np.ndarray
    shape: Shape

    def __len__(self) -> int:
        return len(self.dofs)

    def __getitem__(self, chosen: np.ndarray) -> "Facets":
        return Facets(self.dofs[chosen], self.places[chosen], self.shape)

    @cached_property
    def arms(self) -> np.ndarray:
        """The positions relative to the first corner, so that nothing depends on the distance from the origin."""
        return self.places - self.places[:, :1]

    @cached_property
    def spans(self) -> np.ndarray:
        """Vectors as long as the facets are large: along an edge, and normal to the corners of a face."""
        arms = self.arms
        if self.shape.dimension == 1:
            return arms[:, 1]
        return np.cross(arms[:, 2], arms[:, self.shape.corners - 1] - arms[:, 1]) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        """Those of the polygons of the corners. The area of an edge is its length."""
        return np.linalg.norm(self.spans, axis=1)

    @cached_property
    def directions(self) -> np.ndarray:
        """The unit tangents of edges, or the unit normals of faces. A uniform stress's traction is linear in them."""
        return self.spans / self.areas[:, None]

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.arms, axis=2).max(axis=1)

    @cached_property
    def widths(self) -> np.ndarray:
        return self.areas / self.lengths ** (self.shape.dimension - 1)

    @cached_property
    def rounding(self) -> float:
        """A length that the rounding of the coordinates, and of a few operations on them, does not exceed."""
        return 8 * EPS * float(abs(self.places).max())

    @cached_property
    def axes(self) -> np.ndarray:
        """Orthonormal columns that span the line or plane of each facet. In them its corners run anticlockwise."""
        if self.shape.dimension == 1:
            return self.directions[:, :, None]
        first = self.arms[:, 2] / np.linalg.norm(self.arms[:, 2], axis=1, keepdims=True)
        return np.stack([first, np.cross(self.directions, first)], axis=2)

    @cached_property
    def outlines(self) -> np.ndarray:
        """The positions of the nodes in the `axes`."""
        return self.arms @ self.axes

    @cached_property
    def bulges(self) -> np.ndarray:
        """How far the nodes leave the line or plane of the `axes`."""
        return np.linalg.norm(self.arms - self.outlines @ self.axes.mT, axis=2).max(axis=1)

    @cached_property
    def is_distorted(self) -> np.ndarray:
        """Whether an outline is no affine image of the reference facet, so its shape functions are no polynomials."""
        edges = self.outlines[:, [1, self.shape.corners - 1][: self.shape.dimension]]
        return abs(self.outlines - self.shape.nodes @ edges).max(axis=(1, 2)) > self.rounding

    @property
    def is_convex(self) -> np.ndarray:
        if self.shape.corners < 4:
            return np.ones(len(self), bool)
        corners = self.outlines[:, :4]
        edges = np.roll(corners, -1, axis=1) - corners
        return cross(edges, np.roll(edges, -1, axis=1)).min(axis=1) >= -self.rounding * self.lengths

    def masses(self) -> np.ndarray:
        """The integrals of the products of the shape functions over each outline."""
        places, weights = self.shape.rule(5)  # the integrand has at most the degree 7 along an axis
        N = self.shape.values(places)
        tangents = [N.T @ derivative @ self.outlines for derivative in self.shape.derivatives]
        weights = weights * abs(tangents[0][..., 0] if len(tangents) == 1 else cross(*tangents))
        return np.tensordot(weights, N.T[:, :, None] * N.T[:, None], 1)

    def integrals(self) -> np.ndarray:
        """Those of the shape functions over each outline, less a rule for the segments between its edges and chords.

        A linear field then has its integral over the polygon of the corners. The rule uses only the nodes of an edge,
        so it cancels between two neighbours. A parabola's segment has 2/3 of the area of the parallelogram around it,
        and its centroid is at 2/5 of its height.
        """
        integrals, count = self.masses().sum(axis=1), self.shape.corners
        if self.shape.dimension == 2 and self.shape.is_quadratic:
            starts, middles = self.outlines[:, :count], self.outlines[:, count : 2 * count]
            segments = 2 / 3 * cross(middles - starts, np.roll(starts, -1, axis=1) - starts)
            integrals[:, count : 2 * count] -= 0.4 * segments
            integrals[:, :count] -= 0.3 * (segments + np.roll(segments, 1, axis=1))
        return integrals


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of vectors in the plane."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` labels, the sum of its `values`, which may be arrays."""
    columns = values.reshape(len(values), np.prod(values.shape[1:], dtype=int)).T
    return np.column_stack([np.bincount(labels, column, count) for column in columns]).reshape(count, *values.shape[1:])
