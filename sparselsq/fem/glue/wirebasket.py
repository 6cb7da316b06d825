"""The rows of mortar interfaces beside the other constraints of a model.

A slave node that is also prescribed, periodic, linked or on another interface gets no row, and its neighbours take over
its multiplier. A row there would constrain the master in its place, which locks it or contradicts its own values.
Such nodes mostly lie on the rim of an interface, which is called its wirebasket.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from ..rows import Group
from .faces import components
from .jumps import Jumps, cleaned
from .multipliers import RINGS, Multipliers

# The most entries of a row that holds its dofs, which is that of collocation on nine nodes. A mean holds none.
_SHORT = 10
# If the movable dofs have less than this share in the jumps of a fixed node, a row on them would magnify the error of
# the prescribed values. The node then looks farther for a slave row.
_WEAK, _FAR = 0.25, 16


class Wirebasket:
    """What the `groups` and the mortar `interfaces` hold. Dofs that are tied to each other form one class."""

    def __init__(self, size: int, groups: Iterable[Group], interfaces: Iterable[Jumps]) -> None:
        equalities = [group.rows[group.lower == group.upper] for group in groups]
        rows = sparse.vstack([sparse.csr_array((0, size)), *equalities], format="csr")
        lengths = np.diff(rows.indptr)
        self._claims = np.zeros(size, int)
        self._claims[rows[lengths <= _SHORT].indices] = 1
        for jumps in interfaces:
            self._claims[jumps.dofs] += 1
            self._claims[jumps.master_dofs] += 1
        ties = rows[(lengths == 2) & (rows.sum(axis=1) == 0)].indices
        self._classes = components(ties[::2], ties[1::2], size)
        self._is_fixed = np.isin(self._classes, self._classes[rows[lengths == 1].indices])
        self._has_row = np.zeros(size, bool)  # by class

    def holds_any(self, jumps: Jumps) -> bool:
        return bool((self._claims[jumps.dofs] > 1).any())

    def rows(self, jumps: Jumps, exchanged: Callable[[], Jumps | None]) -> sparse.csr_array:
        """The rows of an interface: those of its slave nodes in ascending order, and then any on the master.

        If the slave has too few nodes that can move, the jumps with the sides `exchanged` are tried first.
        """
        choice = self._choice(jumps)
        if choice.stranded.any() and (reverse := exchanged()) is not None:
            other = self._choice(reverse)
            if not other.stranded.any():
                jumps, choice = reverse, other
        self._has_row[self._classes[jumps.dofs[choice.has_row]]] = True
        rows = choice.rows()
        if choice.stranded.any():
            rows = sparse.vstack([rows, self._on_the_master(jumps, choice.stranded, choice.has_row)], format="csr")
        return rows

    def _choice(self, jumps: Jumps) -> Multipliers:
        is_sound = jumps.at_nodes(jumps.sound) > 0
        has_row = is_sound & ((self._claims[jumps.dofs] == 1) | self._is_tie(jumps))
        sizes = abs(jumps.matrix)
        movable = jumps.at_nodes(sizes @ ~self._is_fixed)
        reach = np.where(movable < _WEAK * jumps.at_nodes(sizes.sum(axis=1)) / 2, _FAR, RINGS)
        matters = movable > 0
        multipliers = Multipliers(jumps, has_row, reach, matters)
        # A narrow interface may have too few other nodes. Those that are held but can still move then keep their rows.
        needed = multipliers.stranded if _spans(jumps, has_row) else ~has_row
        if (kept := self._one_of_each_class(jumps, needed & is_sound & ~has_row, has_row)).any():
            has_row = has_row | kept
            multipliers = Multipliers(jumps, has_row, reach, matters)
        if not _spans(jumps, has_row) and (self._claims[jumps.master_dofs] == 1).all():  # the master would be hinged
            multipliers = Multipliers(jumps, has_row, reach * has_row, matters)
        return multipliers

    def _is_tie(self, jumps: Jumps) -> np.ndarray:
        """The nodes whose row would only tie them to a master node. That locks nothing, unless both are prescribed."""
        J = jumps.matrix
        is_tie = jumps.sound & (np.diff(J.indptr) == 2) & (abs(J) @ ~self._is_fixed > 0)
        return (jumps.at_nodes(~is_tie) == 0) & jumps.is_nested()

    def _one_of_each_class(self, jumps: Jumps, wanted: np.ndarray, has_row: np.ndarray) -> np.ndarray:
        """Of the `wanted` nodes, the first in each class that can move, and has no row or master node of its own."""
        classes = self._classes[jumps.dofs]
        is_taken = self._has_row[classes] | np.isin(classes, classes[has_row]) | np.isin(jumps.dofs, jumps.master_dofs)
        nodes = np.flatnonzero(wanted & ~is_taken & ~self._is_fixed[jumps.dofs])
        return np.isin(np.arange(len(classes)), nodes[np.unique(classes[nodes], return_index=True)[1]])

    def _on_the_master(self, jumps: Jumps, stranded: np.ndarray, has_row: np.ndarray) -> sparse.csr_array:
        """Rows for the defects that no slave row can take, as where the whole slave is prescribed.

        They are summed by face and by the class that they move most, so that they cannot outnumber the movable dofs.
        """
        node, count = jumps.node, len(jumps.node)
        slots = np.flatnonzero(stranded[node])
        means = sparse.csr_array((jumps.shares() * has_row[node], (node, np.arange(count))))
        own = sparse.eye_array(count, format="csr")[slots] - means[node[slots]].multiply(jumps.sound[slots, None])
        keys = node[slots] * count + jumps.face[slots]
        parts, first = _summed(own @ jumps.matrix, jumps.integrals[slots], keys)
        # A dof that has a row of its own is moved only if no other can be.
        mobility = ~self._is_fixed * np.where(self._has_row[self._classes], _WEAK**2, 1.0)
        moves = abs(parts).multiply(mobility).tocsr()
        is_left = _largest(moves) > (jumps.zeros[node] * jumps.squares)[slots[first]]
        if not is_left.any():
            return parts[is_left]
        keys = self._classes[moves.argmax(axis=1).ravel()].astype(int) * count + jumps.face[slots[first]]
        rows = _summed(parts[is_left], 1.0, keys[is_left])[0]
        return cleaned(rows.multiply(1 / _largest(rows)[:, None]).tocsr(), np.full(rows.shape[0], jumps.zeros.min()))


def _largest(rows: sparse.csr_array) -> np.ndarray:
    return abs(rows).max(axis=1).toarray().ravel()


def _spans(jumps: Jumps, has_row: np.ndarray) -> bool:
    """Whether the nodes with rows can carry moments, as they are not all at one point or, on a surface, on one line."""
    places = jumps.places[has_row]
    return len(places) > 1 and np.linalg.matrix_rank(places - places[0], rtol=1e-6) >= jumps.dimension


def _summed(
    rows: sparse.csr_array, weights: np.ndarray | float, keys: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The weighted sum of the rows of each key, and the first of these rows."""
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    adding = sparse.csr_array((weights * np.ones(len(keys)), (labels, np.arange(len(keys)))), (len(first), len(keys)))
    return adding @ rows, first
