"""The order in which the nodes of a bordered matrix are eliminated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...kernels.scaling import row_maxima
from .. import dense_rows
from ..analysis import Analysis, analyse_symmetric
from ..ordering import dissection
from ..ordering.graph import Graph, symmetric_graph

# A node with a smaller diagonal waits. A pivot d magnifies rounding errors by 1 / d, so the limit allows a loss of
# three digits, which refinement makes good. With a larger limit more nodes wait, and there is more fill.
WEAK_DIAGONAL = 1e-3


@dataclass(frozen=True, eq=False)
class NodeGraph:
    """The graph of K, in which node j belongs to vertex[j]. An order lists vertices, whose nodes stay together."""

    K: sparse.csr_array
    graph: Graph
    vertex: np.ndarray

    @classmethod
    def grouped(cls, K: sparse.csr_array, vertex: np.ndarray) -> "NodeGraph":
        return cls(K, symmetric_graph(K, vertex), vertex)

    @classmethod
    def ungrouped(cls, K: sparse.csr_array) -> "NodeGraph":
        """A vertex for each node of a K whose pattern is symmetric. It costs less, but `analyse` needs an order."""
        graph = Graph(K.indptr.astype(np.uint32), K.indices.astype(np.uint32), np.ones(K.shape[0], np.int32))
        return cls(K, graph, graph.vertices)

    def analyse(self, order: np.ndarray | None = None, effort: float = 1.0) -> Analysis:
        """The analysis for the `order`, or else for one that reduces the fill. See `Analyser` for the `effort`."""
        return analyse_symmetric(self.K, self.graph, self.vertex, order, effort)

    def for_static_pivots(self, is_weak: np.ndarray, effort: float = 1.0) -> Analysis:
        """The analysis for an order that reduces the fill, and in which the nodes with a weak diagonal wait.

        Dense rows and columns come last. They are left out of the ordering, which then sees the mesh as it is.
        """
        if dissection.is_hub(self.graph).any():
            order = dissection.with_hubs_last(self.graph, lambda rest: self._order_of(rest, effort))
            return self.analyse(self.weak_behind(order, is_weak))
        analysis = self.analyse(effort=effort)
        return self.analyse(self.weak_behind(analysis.vertices, is_weak)) if is_weak.any() else analysis

    def weak_behind(self, order: np.ndarray, is_weak: np.ndarray) -> np.ndarray:
        """The `order`, with each weak node behind its strong neighbours, or behind its weak ones if it has no others.

        The second kind is a row on pressures alone. Weak and strong nodes must not share a vertex.
        """
        waits = np.zeros(self.graph.n, bool)
        waits[self.vertex[is_weak]] = True
        for _ in range(2):
            if not waits.any():
                break
            edges = self.graph.matrix()
            # All that wait for the same vertex meet in one front, so none waits for a vertex that has very many.
            is_awaited = ~waits & (edges @ waits <= dense_rows.limit(len(is_weak)))
            order = self._behind(order, waits, is_awaited)
            waits &= edges @ is_awaited == 0
        return order

    def postponed(self, order: np.ndarray, waiting: np.ndarray, front_starts: np.ndarray | None = None) -> np.ndarray:
        """The `order`, with each `waiting` node behind all its neighbours that do not wait.

        A row of C has a zero on the diagonal until one of its unknowns is eliminated. Once all of them are, its pivot
        is zero only if the row depends on earlier ones. A node that is late enough already keeps its place, and the
        order may leave out the waiting ones.

        If the order begins with fronts that have these `front_starts`, a node waits for the whole front of its last
        neighbour, so that it splits none.
        """
        waits = np.zeros(self.graph.n, bool)
        waits[self.vertex[waiting]] = True
        return self._behind(order, waits, ~waits, front_starts)

    def _behind(
        self, order: np.ndarray, waits: np.ndarray, is_awaited: np.ndarray, front_starts: np.ndarray | None = None
    ) -> np.ndarray:
        """`postponed`, with masks of the vertices that wait and of those for which they do."""
        places = np.zeros(self.graph.n)
        places[order] = np.arange(len(order))
        finished = places.copy()
        if front_starts is not None:
            finished[order[: front_starts[-1]]] = np.repeat(front_starts[1:] - 1, np.diff(front_starts))
        finished[~is_awaited] = 0
        latest = row_maxima(self.graph.ptr.view(np.int32), self.graph.adj.view(np.int32), finished)
        places[waits] = np.maximum(places[waits], latest[waits] + 0.5)
        return np.argsort(places, kind="stable").astype(np.uint32)

    def _order_of(self, part: Graph, effort: float) -> np.ndarray:
        if not len(part.adj):  # as in a full matrix, where every node is dense
            return part.vertices
        return analyse_symmetric(self.K, part, np.repeat(part.vertices, part.weight), None, effort).vertices
