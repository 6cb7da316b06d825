"""Where each node of a square matrix K finds its pivot, if rows can be exchanged only within a front.

The first of these that serves every node is taken.

1. The diagonal. As in `static`, a node with a weak one waits for its neighbours. That suits pressures and constraints.
2. A neighbour's row, if each of the two has a large entry in the other's column. The pair stays in one front. That
   suits strong convection, and waves whose mass cancels the stiffness on the diagonal. The pairs are cut from the
   cycles of a matching (Duff and Pralet, SIAM J. Matrix Anal. Appl. 27, 2005).
3. Any row: the matching permutes them. That suits equations in another order than their unknowns.

The first two eliminate principal submatrices, which are regular if K dissipates energy. The third may amount to
marching across the mesh, along which errors grow exponentially. Each is also tried with the rows and columns balanced.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...kernels.ordering.matching import FREE, pair_neighbours
from ...support.precision import as_csr
from .arrangement import Arrangement
from .placement import WEAK_DIAGONAL


@dataclass(frozen=True, eq=False)
class Pivots:
    """After the `arrangement`, if there is one, each node has a partner or itself in `partners`, or else `waits`."""

    arrangement: Arrangement | None
    partners: np.ndarray
    waits: np.ndarray

    @classmethod
    def of(cls, K: sparse.csr_array) -> "Pivots":
        alone = np.arange(K.shape[0])
        if (pivots := cls._in_place(K, None, alone)) is not None:
            return pivots
        balanced = Arrangement.balanced(K)
        if (pivots := cls._in_place(K, balanced, alone)) is not None:
            return pivots
        matched = balanced.matched(K)
        partners = np.full(len(alone), FREE)
        pair_neighbours(matched.rows, partners)
        return cls._in_place(K, None, partners) or cls._in_place(K, balanced, partners) or cls._permuted(K, matched)

    @classmethod
    def by_permuting(cls, K: sparse.csr_array) -> "Pivots":
        return cls._permuted(K, Arrangement.balanced(K).matched(K))

    @classmethod
    def _permuted(cls, K: sparse.csr_array, matched: Arrangement) -> "Pivots":
        return cls(matched, np.arange(K.shape[0]), _is_weak(matched.applied(K)))

    @classmethod
    def _in_place(cls, K: sparse.csr_array, arrangement: Arrangement | None, partners: np.ndarray) -> "Pivots | None":
        """With those of the pairs that are needed and strong. None if some node would get no pivot."""
        K = K if arrangement is None else arrangement.applied(K)
        is_weak = _is_weak(K)
        is_paired = (is_weak | is_weak[partners]) & _is_strong_pair(K, partners)
        waits = is_weak & ~is_paired
        if not _can_wait(K, waits):
            return None
        return cls(arrangement, np.where(is_paired, partners, np.arange(len(partners))), waits)

    @property
    def are_permuted(self) -> bool:
        return self.arrangement is not None and self.arrangement.rows is not None

    @property
    def vertex(self) -> np.ndarray | None:
        """One for each pair and each other node. None if there are no pairs and the rows are in their places."""
        nodes = np.arange(len(self.partners))
        is_first = nodes <= self.partners
        if is_first.all() and not self.are_permuted:
            return None
        return (np.cumsum(is_first) - 1)[np.minimum(nodes, self.partners)].astype(np.uint32)

    def arranged(self, K: sparse.csr_array) -> sparse.csr_array:
        """The matrix that is factored in place of K."""
        return K if self.arrangement is None else self.arrangement.applied(K)

    def serve(self, K: sparse.csr_array) -> bool:
        """Whether they are still large enough in another matrix."""
        K = self.arranged(K)
        if self.arrangement is not None and abs(K.data).max(initial=0.0) * WEAK_DIAGONAL > 1:
            return False
        return bool((~_is_weak(K) | self.waits | _is_strong_pair(K, self.partners)).all())

    def shifts(self, K: sparse.csr_array, is_unknown: np.ndarray) -> np.ndarray:
        """The direction in which to shift the diagonal of the arranged K.

        Matched entries have any signs. Shifts that follow these do not cancel along a null vector.
        """
        if not self.are_permuted:
            return is_unknown * 1.0
        diagonal = K.diagonal()
        return np.divide(diagonal, abs(diagonal), out=np.ones_like(diagonal), where=diagonal != 0)


def _is_weak(K: sparse.csr_array) -> np.ndarray:
    return abs(K.diagonal()) < WEAK_DIAGONAL


def _is_strong_pair(K: sparse.csr_array, partners: np.ndarray) -> np.ndarray:
    """If one diagonal is weak, the product of the two other entries is about the determinant of the pair."""
    paired = np.flatnonzero(partners != np.arange(len(partners)))
    sizes = np.zeros(len(partners))
    if len(paired):
        sizes[paired] = abs(K[paired, partners[paired]])
    return sizes * sizes[partners] >= WEAK_DIAGONAL


def _can_wait(K: sparse.csr_array, waits: np.ndarray) -> bool:
    """Whether each waiting node will get a pivot from its neighbours, or from theirs, by `NodeGraph.weak_behind`.

    Eliminating node j adds K[i, j] K[j, i] / K[j, j] to the diagonal of node i, and strong diagonals are near 1.
    """
    if not waits.any() or waits.all():
        return not waits.any()
    weak = np.flatnonzero(waits)
    gains = abs(as_csr(K[weak].multiply(K[:, weak].T)))
    has_pivot = ~waits
    for _ in range(2):
        has_pivot[weak] = gains @ has_pivot >= WEAK_DIAGONAL
    return bool(has_pivot.all())
