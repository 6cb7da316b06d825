"""What K shows of the elements at a side. The points alone cannot tell a quadratic mesh from a finer linear one.

K couples the dofs that share an element, so an element is of higher order if a node lies between two that are coupled.
Some of those entries may be zero, as they are opposite a right angle in Laplace's equation.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .facets import Facets
from .sides import Side

_SAMPLE = 200  # a mesh has one order, so a sample of its nodes or facets shows it
_AT = 1e-4  # a node is at the middle of an edge within this share of its length; that of a sliver is farther off
_ZERO = 1e-10  # an entry this far below the diagonal is the rounding error of a zero


class Couplings:
    """The sizes of the entries of K, and the places of the dofs."""

    def __init__(self, K: sparse.csr_array, places: np.ndarray) -> None:
        self._K, self._places = K, places

    def true_side(self, side: Side, facets: Facets, opposite: Side, is_integrated: bool) -> Side:
        """The side itself, or its edges of three nodes if it lists a line of those. Other misreadings are refused."""
        nodes = np.unique(side.dofs)
        if side.is_list and facets.shape.dimension == 1:
            line = np.append(facets.dofs[:, 0], facets.dofs[-1, 1])
            if self._is_quadratic(side, line):
                return replace(side, dofs=np.column_stack([line[:-1:2], line[2::2], line[1::2]]))
            if is_integrated:
                self._check_unbroken(side, line)
        elif side.is_list and self._has_middles(_sample(nodes), nodes).any():
            raise side.refusal("are a plain list, but K shows that their elements are not linear")
        self._check_complete(side, facets, opposite)
        return side

    def _is_quadratic(self, side: Side, line: np.ndarray) -> bool:
        block = abs(self._K[line][:, line])
        i, j = sparse.triu(block + block.T, 2).nonzero()
        is_between = np.cumsum(np.bincount(i + 1, minlength=len(line)) - np.bincount(j, minlength=len(line))) > 0
        diagonal = block.diagonal()
        is_loose = block.diagonal(1) <= _ZERO * diagonal[1:]
        if not len(i):
            # If no listed dofs are coupled, the edges into the body tell. A linear field beside a quadratic one has
            # such edges at all its nodes.
            if not (is_loose.all() and diagonal.all()):
                return False
            is_between = ~self._has_middles(line)
            if is_between.all() or not is_between.any():
                return False
        elif (
            len(line) > 4 and is_between[1:-1].all()
        ):  # K reaches beyond the elements, as that of a condensed part does
            return False
        if len(line) % 2 and not is_between[::2].any() and (is_between[1::2] | is_loose[::2]).all():
            return True
        raise side.refusal("are a plain list, but K shows that they are neither linear nor whole quadratic edges")

    def _has_middles(self, nodes: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """Whether each node is coupled to a dof with another halfway. Both are `among` the given dofs."""
        from scipy.spatial import KDTree

        i, j = self._K[nodes].nonzero()
        if among is not None:
            i, j = i[np.isin(j, among)], j[np.isin(j, among)]
        starts, ends = self._places[nodes[i]], self._places[j]
        distances = KDTree(self._places[np.unique(j) if among is None else among]).query((starts + ends) / 2)[0]
        return np.bincount(i, distances < _AT * np.linalg.norm(ends - starts, axis=1), len(nodes)) > 0

    def _check_unbroken(self, side: Side, line: np.ndarray) -> None:
        """The ends of an edge are coupled to each other, or at least to a third dof."""
        rows = abs(self._K[line])
        has_elements = np.diff(rows.indptr) > 1
        is_apart = (rows[:-1].multiply(rows[1:]).sum(axis=1) == 0) & has_elements[:-1] & has_elements[1:]
        if is_apart.any():
            first, second = line[is_apart.argmax() :][:2]
            raise side.refusal(f"are a plain list, but K shows no element between the neighbours {first} and {second}")

    def _check_complete(self, side: Side, facets: Facets, opposite: Side) -> None:
        """Refuse facets that lack the nodes at the middles of their edges, or at their centres.

        Those may also belong to another field, as the velocity does beside a linear pressure. But then fewer dofs are
        at a middle than at a corner.
        """
        from scipy.spatial import KDTree

        if facets.shape.is_quadratic and facets.shape.count != 8:
            return
        facets = facets[_sample(np.arange(len(facets)))]
        near = np.unique(self._K[np.unique(self._K[facets.dofs.ravel()].indices)].indices)
        # Hanging nodes, and fields without a stiffness of their own, look alike but are not missing.
        if np.isin(opposite.dofs, near).any() or not self._K[facets.dofs[:, 0], facets.dofs[:, 0]].all():
            return
        corners = facets.places[:, 0]
        middles = facets.places[:, 4:].mean(axis=1) if facets.shape.count == 8 else facets.places[:, :2].mean(axis=1)
        tree, radii = KDTree(self._places[near]), _AT * np.linalg.norm(middles - corners, axis=1)
        at_corners, at_middles = (tree.query_ball_point(at, radii, return_length=True) for at in (corners, middles))
        is_missing = (at_middles >= at_corners) & (radii > 0)
        if side.is_list:  # the facets through a list may span more than an element
            is_missing &= self._K[facets.dofs[:, 0], facets.dofs[:, 1]] != 0
        if is_missing.any():
            place = middles[is_missing.argmax()].tolist()
            raise side.refusal(f"leave out a node at {place}, which K shows to belong to their elements")


def _sample(items: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(items)[:_SAMPLE]
