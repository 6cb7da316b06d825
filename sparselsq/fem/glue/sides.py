"""From the caller's dofs to facets. Assemblers order the nodes differently, so their roles come from the geometry."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...errors import InputError
from .facets import Facets
from .shapes import NODES, Shape

_FLAT = 1e-6  # points that leave their line by less than this share of their extent would make slivers of triangles
# How far a node may be from the middle of its edge, as a share of the edge's length. That of a quarter-point element is
# 0.25 away, and a corner of a square is 0.5 or more from the middle of any two other nodes.
_OFF_CENTRE = 0.3
# The most that a plain list may turn in all, in radians. It allows a corner or an arc, but no zigzag between two lines.
_TURNING = 2.0

FACETS = "a row for each facet, with the dofs of all its nodes"


@dataclass(frozen=True, eq=False)
class Side:
    """The dofs of the `argument` of the constraint `name`: a row for each facet, or a plain list."""

    name: str
    argument: str
    dofs: np.ndarray

    @property
    def is_list(self) -> bool:
        return self.dofs.ndim == 1

    def refusal(self, fault: str, remedy: str = "") -> InputError:
        remedy = remedy or f"Give {self.argument} as an array with {FACETS}"
        return InputError(f"the {self.argument} of {self.name!r} {fault}. {remedy}", self.argument)

    def check_one_component(self, places: np.ndarray) -> None:
        nodes = np.unique(self.dofs)
        if len(np.unique(places[nodes], axis=0)) < len(nodes):
            remedy = "Glue one component a call, and one part"
            raise self.refusal("have some that share a position", remedy)

    def facets(self, places: np.ndarray) -> Facets:
        """A plain list is taken for the nodes of linear elements."""
        if not self.dofs.size or (self.is_list and len(np.unique(self.dofs)) < 2):
            raise self.refusal("make no facet", "For a single dof, use tie")
        if self.is_list:
            self.check_one_component(places)
            nodes = np.unique(self.dofs)
            dofs = nodes[_spanning(places[nodes])]
            return Facets(dofs, places[dofs], Shape(dofs.shape[1] - 1, dofs.shape[1]))
        dofs = self.dofs[np.sort(np.unique(np.sort(self.dofs, axis=1), axis=0, return_index=True)[1])]
        arms = places[dofs] - places[dofs[:, :1]]
        shape = self._shape(arms)
        order, misfits = _roles(arms, shape)
        if (misfits > _OFF_CENTRE).any():
            fault = f"have the row {dofs[misfits.argmax()].tolist()}, whose points are not those of a quadratic facet"
            raise self.refusal(fault, f"Give {FACETS}: its corners, the middles of its edges, and any centre")
        dofs = np.take_along_axis(dofs, order, axis=1)
        return Facets(dofs, places[dofs], shape)

    def true_facets(self, places: np.ndarray, same: float) -> Facets:
        """Facets to integrate over, which must be those of the mesh."""
        facets = self.facets(places)
        if self.is_list and not _is_one_line(facets, same):
            raise self.refusal("are a plain list, which shows mortar=True the facets only along one open line")
        is_bad = facets.areas <= facets.rounding * facets.lengths ** (facets.shape.dimension - 1)
        if is_bad.any() or (is_bad := ~facets.is_convex).any():
            fault = f"have the facet {facets.dofs[is_bad.argmax()].tolist()}, which has no extent or is not convex"
            raise self.refusal(fault, f"Check the points, and give {FACETS}, for one component")
        return facets

    def _shape(self, arms: np.ndarray) -> Shape:
        _, count, space = arms.shape
        dimension = 1 if count == 2 else space - 1
        if (count, space) == (3, 3):
            areas = np.linalg.norm(np.cross(arms[:, 1], arms[:, 2]), axis=1)
            dimension = 1 if (areas <= _FLAT * (arms**2).sum(axis=(1, 2))).all() else 2
        if (dimension, count) not in NODES:
            remedy = f"Give {FACETS}: 2 or 3 for an edge in the plane, and 3, 4, 6, 8 or 9 for a face in space"
            raise self.refusal(f"have facets of {count} dofs each", remedy)
        return Shape(dimension, count)


def _spanning(places: np.ndarray) -> np.ndarray:
    """Facets through points that lie on one line or in one plane, as rows of their numbers."""
    from scipy.spatial import Delaunay

    centred = places - places.mean(axis=0)
    _, extents, axes = np.linalg.svd(centred, full_matrices=False)
    if places.shape[1] == 3 and len(places) > 2 and extents[1] > _FLAT * extents[0]:
        return Delaunay(centred @ axes[:2].T).simplices
    order = np.argsort(centred @ axes[0])
    return np.column_stack([order[:-1], order[1:]])


def _is_one_line(facets: Facets, same: float) -> bool:
    if facets.shape.dimension > 1:
        return False
    kinks = np.linalg.norm(np.diff(facets.directions, axis=0), axis=1)
    noise = same / np.minimum(facets.lengths[:-1], facets.lengths[1:])
    return bool(np.maximum(kinks - noise, 0).sum() <= _TURNING)


def _roles(places: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """For each facet, the order that brings its nodes into that of the shape, and how far they are from fitting it."""
    corners = np.tile(np.arange(shape.corners), (len(places), 1))
    if shape.is_quadratic:  # the corners are the nodes that are least like the middle of two others
        nearest = np.full(places.shape[:2], np.inf)
        for i, j in combinations(range(shape.count), 2):
            offsets = _offsets(places, (places[:, i] + places[:, j]) / 2, places[:, i] - places[:, j])
            offsets[:, [i, j]] = np.inf
            np.minimum(nearest, offsets, out=nearest)
        corners = np.sort(np.argsort(-nearest, axis=1)[:, : shape.corners], axis=1)
    facet = np.arange(len(places))[:, None]
    if shape.corners == 4:  # of the three ways round, the cyclic one encloses the largest area
        ways = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])
        a, b, c, d = (places[facet, corners[:, column]] for column in ways.T)
        corners = corners[facet, ways[np.linalg.norm(np.cross(c - a, d - b), axis=2).argmax(axis=1)]]
    order, misfits = corners, np.zeros(len(places))
    ends = places[facet, corners]
    for weights in shape.linear.values(shape.nodes[shape.corners :].T).T:
        offsets = _offsets(places, weights @ ends, np.ptp(ends[:, weights > 0], axis=1))
        offsets[facet, order] = np.inf
        order = np.column_stack([order, offsets.argmin(axis=1)])
        misfits = np.maximum(misfits, offsets.min(axis=1))
    return order, misfits


def _offsets(places: np.ndarray, middles: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The distance of each node from the middle of an edge, as a share of its length."""
    arms = places - middles[:, None]
    squares, lengths = np.einsum("fnd,fnd->fn", arms, arms), np.einsum("fd,fd->f", edges, edges)[:, None]
    return np.sqrt(np.divide(squares, lengths, out=np.where(squares > 0, np.inf, 0.0), where=lengths > 0))
