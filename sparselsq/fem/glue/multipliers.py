"""The rows of the mortar method, with multipliers that are dual (biorthogonal) to the slave's shape functions.

The row of a slave node starts as the weighted mean of the `jumps` in its slots. That is Wohlmuth's dual multiplier: the
row has a 1 at its own node and no other slave node, so it can be eliminated and its reaction is a nodal force.

The patch test and the optimal order need the multipliers to span the tractions of uniform stresses, and of linear ones
on quadratic facets. The means fall short of that at a node without a row, at a crease, on a facet that is barely
covered, and on quadratic faces other than parallelograms of nine nodes. So each slot has a defect: its integrals
against those tractions, less its share of its node's. The slot is added to the rows of nearby nodes, with the least
coefficients for which their integrals make up the defect. The defects of a node with a row sum to zero, so the rows
stay dual.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .jumps import Jumps, cleaned

RINGS = 3  # how many facets away a defect may go; a corner of a triangle mesh can be two from any inner node
# A ring may enlarge a slot by this factor in L2 before the next is tried. Linear extrapolation takes about 3.
_GROWTH = 10.0
_LARGEST_GROWTH = 1e3  # beyond this, rounding would show in the patch test
# The least singular values of the neighbours' integrals, which are scaled to about 1. Uniform stresses must pass even
# the slightest crease. Linear ones leave out what only the curvature of a surface provides.
_UNIFORM, _LINEAR = 1e-10, 0.03
_NODES = 2**13  # so many at a time keep the arrays small


class Multipliers:
    """The multipliers of the slave nodes for which `has_row` is true.

    The defects of a node go at most `reach` facets far. It is `stranded` if no rows there can take them, and it
    `matters`: a node does not if all the dofs in its jumps are prescribed.
    """

    def __init__(
        self, jumps: Jumps, has_row: np.ndarray, reach: np.ndarray | int = RINGS, matters: np.ndarray | bool = True
    ) -> None:
        self.has_row = has_row
        self._jumps = jumps
        node, count = jumps.node, len(jumps.dofs)
        shares = jumps.shares() * has_row[node]
        integrals = np.column_stack([jumps.constant, jumps.linear.reshape(len(node), -1)])
        self._integrals = jumps.at_nodes(integrals * jumps.sound[:, None])
        self._squares = jumps.at_nodes(jumps.squares * jumps.sound)
        defects = integrals - shares[:, None] * self._integrals[node]
        defects[jumps.sound & (has_row & jumps.is_nested())[node]] = 0  # on equal values, they cancel
        self._defects = self._in_metric(defects[:, None], node)[:, 0] / jumps.squares[:, None]
        slots = np.flatnonzero(abs(self._defects).max(axis=1) > jumps.zeros[node])
        self._slots = sparse.csr_array((np.ones(len(slots)), (node[slots], slots)), (count, len(node)))
        self.stranded = (np.diff(self._slots.indptr) > 0) & matters
        self._entries = [(node, np.arange(len(node)), shares)]
        for ring, nodes, neighbours in self._rings(np.broadcast_to(reach, count)):
            neighbours = neighbours.multiply(has_row).tocsr()
            neighbours.eliminate_zeros()
            widths = np.diff(neighbours.indptr)
            for width in np.unique(widths[widths > 0]):
                alike = np.flatnonzero(widths == width)
                for part in np.split(alike, np.arange(_NODES, len(alike), _NODES)):
                    self._hand_on(nodes[part], neighbours[part].indices.reshape(-1, width), ring >= RINGS - 1)

    def rows(self) -> sparse.csr_array:
        jumps = self._jumps
        nodes, slots, entries = map(np.concatenate, zip(*self._entries, strict=True))
        weights = sparse.csr_array((entries, (nodes, slots)), (len(jumps.dofs), len(jumps.node)))
        weights.eliminate_zeros()
        return cleaned(weights[self.has_row] @ jumps.matrix, jumps.zeros[self.has_row])

    def _rings(self, reach: np.ndarray) -> Iterator[tuple[int, np.ndarray, sparse.csr_array]]:
        """Ever wider neighbourhoods of the nodes that are still stranded."""
        jumps = self._jumps
        facets = sparse.csr_array((np.ones(len(jumps.node)), (jumps.node, jumps.facet)))
        nodes = np.flatnonzero(self.stranded & (reach > 0))
        neighbours = facets[nodes] @ facets.T
        # The rows grow least if the first to be asked are the nodes that have no other facets.
        inner = neighbours.copy()
        inner.data = 1.0 * (inner.data >= np.diff(facets.indptr)[inner.indices])
        yield 0, nodes, inner
        for ring in range(1, reach.max() + 1):
            left = self.stranded[nodes] & (reach[nodes] >= ring)
            if not left.any():
                return
            nodes, neighbours = nodes[left], neighbours[left]
            if ring > 1:
                neighbours = neighbours @ facets @ facets.T
            yield ring, nodes, neighbours

    def _hand_on(self, nodes: np.ndarray, neighbours: np.ndarray, lenient: bool) -> None:
        """Hand the defects of the nodes to their neighbours, if those can take them.

        If `lenient`, it is enough that uniform stresses pass.
        """
        jumps = self._jumps
        uniform = jumps.constant.shape[1]
        integrals = self._integrals[neighbours]
        if jumps.linear.size:
            arms = jumps.places[neighbours] - jumps.places[nodes, None]
            moved = integrals[:, :, :uniform, None] * arms[:, :, None]
            integrals[:, :, uniform:] += moved.reshape(*neighbours.shape, -1)
        squares = self._squares[neighbours]
        scales = 1 / np.sqrt(squares * squares.sum(axis=1, keepdims=True))
        A = (self._in_metric(integrals, nodes) * scales[:, :, None]).mT
        inverse = _right_inverse(A, uniform)

        own = self._slots[nodes]
        slots, owner = own.indices, np.repeat(np.arange(len(nodes)), np.diff(own.indptr))
        defects = self._defects[slots]
        solutions = np.einsum("snk,sk->sn", inverse[owner], defects)
        misfits = abs(np.einsum("skn,sn->sk", A[owner], solutions) - defects)
        growths = np.linalg.norm(solutions, axis=1) * np.sqrt(jumps.squares[slots] / squares.sum(axis=1)[owner])
        fails = misfits[:, :uniform].max(axis=1) > _UNIFORM
        if lenient:
            fails |= growths > _LARGEST_GROWTH
        else:
            fails |= (growths > _GROWTH) | (misfits.max(axis=1) > _UNIFORM + jumps.bend[slots])
        is_done = np.bincount(owner, fails) == 0
        self.stranded[nodes[is_done]] = False
        slots, solutions, owner = slots[is_done[owner]], solutions[is_done[owner]], owner[is_done[owner]]
        coefficients = solutions * scales[owner] * jumps.squares[slots, None]
        self._entries.append((neighbours[owner].ravel(), np.repeat(slots, neighbours.shape[1]), coefficients.ravel()))

    def _in_metric(self, integrals: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Several rows of integrals for each of the nodes, with the arms in the linear ones measured in its facets."""
        jumps = self._jumps
        if not jumps.linear.size:
            return integrals
        uniform, space = jumps.linear.shape[1:]
        linear = integrals[:, :, uniform:].reshape(len(nodes), -1, space) @ jumps.metrics[nodes].mT
        return np.concatenate([integrals[:, :, :uniform], linear.reshape(*integrals.shape[:2], -1)], axis=2)


def _right_inverse(A: np.ndarray, first: int) -> np.ndarray:
    """The maps from b to the least x that meets the `first` rows of A x = b, and then the others as well as it can."""
    head = _pseudoinverse(A[:, :first], _UNIFORM)
    if A.shape[1] == first:
        return head
    coupling = A[:, first:] @ head
    tail = _pseudoinverse(A[:, first:] - coupling @ A[:, :first], _LINEAR)
    return np.concatenate([head - tail @ coupling, tail], axis=2)


def _pseudoinverse(A: np.ndarray, least: float) -> np.ndarray:
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    return Vt.mT / np.where(values > least, values, np.inf)[:, None] @ U.mT
