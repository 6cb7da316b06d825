"""The jump of u across an interface, projected in L2 on the shape functions of each slave facet by itself.

A node has a slot in each of its facets, and the projection has a value in each slot. These values are the integrals of
the jump against the facet's dual shape functions. For any traction p that the facets can represent,

    integral of p * jump  =  sum over the slots of (integral of p * the slot's shape function) * (the slot's value).
"""

import numpy as np
from scipy import sparse

from .faces import faces
from .facets import sums
from .overlap import Overlap

# Entries below this are the rounding errors of zeros, which the inverse of a facet's mass matrix magnifies 100 times.
# On a small facet the limit grows with the rounding of the points, but never so far that it costs half the digits.
_ZERO, _LARGEST_ZERO = 1e-12, 1e-8


class Jumps:
    """`matrix` @ u has the value in each slot. `node` is a slot's number among the slave's `dofs`.

    A slot is `sound` if the share `least_cover` of its facet is covered. The projection is then over the covered part,
    and the value is that of the slave node less a combination of master nodes. On other facets the projection is over
    the whole, with a jump of zero where they are not covered.

    `constant` has the integrals of each slot's shape function times the components of its face's direction. They span
    the tractions of uniform stresses. For quadratic facets, `linear` has the same times the arm from the slot's node.
    """

    def __init__(self, overlap: Overlap, size: int, least_cover: float, same: float) -> None:
        touched = overlap.is_touched
        facets, masses = overlap.slave[touched], overlap.masses[touched]
        count = facets.shape.count
        self.dimension = facets.shape.dimension
        self.dofs, first, node = np.unique(facets.dofs.ravel(), return_index=True, return_inverse=True)
        self.node, self.facet = node, np.repeat(np.arange(len(facets)), count)
        self.places = facets.places.reshape(len(node), -1)[first]
        self.zeros = np.full(len(self.dofs), _ZERO)
        np.maximum.at(self.zeros, node, np.minimum(overlap.rounding / facets.widths, _LARGEST_ZERO)[self.facet])

        is_sound = overlap.cover[touched] >= least_cover
        self.sound = np.repeat(is_sound, count)
        own = np.tile(np.eye(count), (len(facets), 1, 1))
        if not is_sound.all():
            whole = facets[~is_sound].masses()
            own[~is_sound] = np.linalg.solve(whole, masses[~is_sound])
            masses[~is_sound] = whole
        pairs = overlap.pairs[touched[overlap.pairs.slave]]
        facet = (np.cumsum(touched) - 1)[pairs.slave]
        master_dofs = overlap.master.dofs[pairs.master]
        self.master_dofs = np.unique(master_dofs)
        shape = (len(node), size)
        of_master = _assembled(np.linalg.inv(masses)[facet] @ pairs.mixed, facet, master_dofs, shape)
        of_slave = _assembled(own, np.arange(len(facets)), facets.dofs, shape)
        self.matrix = cleaned(of_slave - of_master, self.zeros[node])

        is_exact = overlap.is_exact[touched]
        labels, directions = faces(facets, is_exact, same)
        self.face, directions = labels[self.facet], directions[self.facet]
        self.integrals = masses.sum(axis=1).ravel()
        self.squares = np.einsum("fnn->fn", masses).ravel()
        self.constant = directions * self.integrals[:, None]
        self.linear = np.empty((len(node), directions.shape[1], 0))
        # How far a face may be from flat, as a share of a facet's width. A curved one gets a generous allowance.
        self.bend = np.where(is_exact, same / facets.widths, 0.1)[self.facet]
        # The weights of the slots in a mean. Not all the shape functions of a quadratic face have a positive integral.
        self.weights = self.sound * (self.squares if facets.shape.is_quadratic else self.integrals)
        self.metrics = np.empty((len(self.dofs), 0, 0))
        if facets.shape.is_quadratic:
            arms = (masses.mT @ facets.arms).reshape(len(node), -1)
            arms -= self.integrals[:, None] * facets.arms.reshape(len(node), -1)
            self.linear = directions[:, :, None] * arms[:, None]
            self.metrics = self._metrics(facets.arms, facets.axes, facets.lengths)

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """The sums over the slots of each node."""
        return sums(self.node, values, len(self.dofs))

    def shares(self) -> np.ndarray:
        """The share of each slot in the mean at its node."""
        return np.divide(self.weights, self.at_nodes(self.weights)[self.node], out=0 * self.weights, where=self.sound)

    def is_nested(self) -> np.ndarray:
        """Whether the sound slots of a node have one value for every u, as where the slave refines the master."""
        values = self.matrix @ np.random.default_rng(0).standard_normal(self.matrix.shape[1])
        deviations = values - self.at_nodes(self.shares() * values)[self.node]
        return self.at_nodes(abs(deviations) * self.sound) <= 100 * self.zeros

    def _metrics(self, arms: np.ndarray, axes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """For each node, the map of arms under which its facets have about the size 1, however they are stretched."""
        centred = arms - arms.mean(axis=1, keepdims=True)
        across = np.eye(arms.shape[2]) - axes @ axes.mT
        spreads = centred.mT @ centred / arms.shape[1] + across * (lengths[:, None, None] / 2) ** 2
        means = self.at_nodes(spreads[self.facet]) / np.bincount(self.node)[:, None, None]
        return np.linalg.inv(np.linalg.cholesky(means))


def cleaned(rows: sparse.csr_array, zeros: np.ndarray) -> sparse.csr_array:
    """The rows without their entries up to their `zeros`, and balanced so that a constant u still has no jump."""
    rows.data[abs(rows.data) <= np.repeat(zeros, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    rows.sort_indices()
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    positive = np.bincount(row, np.maximum(rows.data, 0), rows.shape[0])
    is_negative = rows.data < 0
    row, entries = row[is_negative], rows.data[is_negative]
    rows.data[is_negative] = entries / np.bincount(row, -entries, rows.shape[0])[row] * positive[row]
    return rows


def _assembled(blocks: np.ndarray, facet: np.ndarray, dofs: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """The sum of the blocks, whose rows are the slots of a `facet`, and whose columns are the `dofs`."""
    slots = facet[:, None] * blocks.shape[1] + np.arange(blocks.shape[1])
    rows, columns = np.broadcast_arrays(slots[:, :, None].astype(np.int32), dofs[:, None].astype(np.int32))
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)
