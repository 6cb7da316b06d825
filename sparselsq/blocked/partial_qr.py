"""The work at one node of the tree: a QR factorization that stops at the junction unknowns.

A node's columns are those that it eliminates, followed by its junction. Triangles pass between nodes packed by rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.multifrontal import inverse, substitution
from ..linalg.analysis import analyse_first
from ..linalg.multifrontal import qr
from ..linalg.multifrontal.schedule import Tree
from ..linalg.supernodes import Fronts
from ..support import memory
from ..support.interruptible import interruptibly
from ..support.precision import EPS, as_csr
from .rows import BlockRows
from .workers import SizedForDask

# This takes the place of a zero pivot, so that the solves show which unknown is undetermined. It is far below the
# rounding errors of unit columns, and yet its reciprocal can be squared without overflow.
_MIN_PIVOT = EPS**2
_REMEDY = "The blocks share too many unknowns. Use blocks with shorter borders, or solve."


@dataclass(frozen=True, eq=False)
class PartialFactor(SizedForDask):
    """One node's rows of R: those of its first `count` columns, which are eliminated in `order`.

    If the node has a junction, that is the last front of `tree`, and has no entries in `values`.
    `links` are the `arrays` of its `Tree`, which are kept since they take as long to find as a substitution.
    """

    tree: Fronts
    links: tuple[np.ndarray, ...]
    values: np.ndarray
    order: np.ndarray
    count: int

    def forward(self, g: np.ndarray) -> np.ndarray:
        """This node's part of R' z = g. Returns z on the eliminated columns, then the update of g on the junction."""
        x = np.append(g[self.order], np.zeros(self._junction))
        tree, (family, children) = self.tree, self.links[4:6]
        places, handed = tree.offsets - tree.first, np.empty(tree.offsets[-1] - tree.first[-1])
        substitution.forward(
            self._members, self.links, self.values, None, x, places, handed, np.empty(tree.widths.max())
        )
        if self._junction:  # the last front is not factored, so it only gathers what its children hand up
            for child in children[family[-2] : family[-1]]:
                update, stop = handed[places[child] : places[child + 1]], tree.offsets[child + 1]
                x[tree.columns[stop - len(update) : stop]] += update
        return self._unsorted(x)

    def backward(self, z: np.ndarray) -> np.ndarray:
        """This node's part of R x = z: x on the eliminated columns, given z there followed by x on the junction."""
        x = np.append(z[self.order], z[self.count :])
        substitution.backward(self._members, self.links, self.values, None, x, np.empty(self.tree.widths.max()))
        return self._unsorted(x)[: self.count]

    def diagonal(self) -> np.ndarray:
        return self._unsorted(self.values[self.tree.diagonal_places()[: self.count]])

    def inverse(
        self, above: np.ndarray | None, places: np.ndarray, functions: sparse.csr_array | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """For a block, the variances of `functions` of its columns. For a merged node, the cofactors of its columns.

        `above` is the parent's cofactor matrix, and has this junction at `places`. Only upper triangles count.
        """
        tree, k = self.tree, self.count
        junction = np.empty((0, 0)) if above is None else above[np.ix_(places, places)]
        Z = np.append(self.values, junction)
        rest = tree.widths - tree.pivots
        space = np.empty(rest.max() ** 2), np.empty((rest * tree.pivots).max())
        flops = float(np.square(tree.widths, dtype=float) @ tree.pivots)
        interruptibly(
            lambda: inverse.invert(self._members, *tree.layout, tree.owner, np.ones(len(rest)), Z, Z, *space), flops
        )
        if functions is not None:
            place = np.append(np.argsort(self.order), np.arange(k, len(tree.owner))).astype(np.int32)
            rows = functions.indptr, place[functions.indices], functions.data
            return inverse.forms(*tree.layout, tree.owner, Z, rows, rows)[0], None
        whole = np.zeros((k + len(junction),) * 2)
        whole[:k], whole[k:, k:] = Z[: len(self.values)].reshape(k, len(whole)), junction
        return np.empty(0), whole

    @property
    def _junction(self) -> int:
        return len(self.tree.owner) - self.count

    @property
    def _members(self) -> np.ndarray:
        """The fronts that this node has factored."""
        fronts = np.arange(len(self.tree.above), dtype=np.int32)
        return fronts[:-1] if self._junction else fronts

    def _unsorted(self, x: np.ndarray) -> np.ndarray:
        x[self.order] = x[: self.count].copy()
        return x


def reduce_block(
    rows: BlockRows, scales: np.ndarray, places: np.ndarray, extra: sparse.csr_array, count: int
) -> tuple[PartialFactor, np.ndarray]:
    """Eliminate a block's `count` interior unknowns. Returns their rows of R, and the junction's packed triangle.

    The block's columns are multiplied by `scales`, and go to `places`. `extra` holds its weighted exact rows and any
    regularising rows.
    """
    M = rows.weighted()
    M = sparse.csr_array((M.data * scales[M.indices], places[M.indices], M.indptr), (M.shape[0], extra.shape[1]))
    M = as_csr(sparse.vstack([extra, M], format="csr"))
    size = M.shape[1] - count
    memory.require(40.0 * size**2, f"A block's junction of {size:,} unknowns", _REMEDY)
    analysis = analyse_first(M, count)
    tree = Fronts.of_analysed(analysis.parent, analysis.counts, analysis.graph, analysis.vertices, np.array([count]))
    values = interruptibly(lambda: qr.of_rows(M, analysis.order, tree).values, analysis.flops)
    end = len(values) - size * size
    return _partial_factor(tree, values[:end], analysis.order[:count]), _packed(values[end:].reshape(size, size))


def merge(
    left: np.ndarray, right: np.ndarray, places: tuple[np.ndarray, np.ndarray], width: int, count: int
) -> tuple[PartialFactor, np.ndarray]:
    """Stack two packed triangles, whose columns go to ascending `places`, and reduce them by QR.

    Returns the rows of R for the first `count` of the `width` columns, and the packed triangle of the others.
    """
    height = sum(map(len, places))
    memory.require(8.0 * (height + width) * width, f"A junction of {width:,} unknowns", _REMEDY)
    values, triangle = interruptibly(lambda: qr.of_triangles((left, right), places, width, count), height * width**2)
    return _partial_factor(_dense_fronts(count, width), values, np.arange(count)), triangle


def _partial_factor(tree: Fronts, values: np.ndarray, order: np.ndarray) -> PartialFactor:
    pivots = tree.diagonal_places()[: len(order)]
    values[pivots[abs(values[pivots]) < _MIN_PIVOT]] = _MIN_PIVOT
    return PartialFactor(tree=tree, links=Tree.of(tree).arrays, values=values, order=order, count=len(order))


def _packed(R: np.ndarray) -> np.ndarray:
    return R[~np.tri(len(R), k=-1, dtype=bool)]


def _dense_fronts(count: int, width: int) -> Fronts:
    parent = np.append(np.arange(1, width), -1)
    return Fronts.of(parent, np.arange(width, 0, -1), as_csr(np.ones((1, width))), np.array([count]))
