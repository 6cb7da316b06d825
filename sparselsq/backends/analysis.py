"""Symbolic analysis: the column order of a pattern, and the shape and cost of its triangular factor."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..kernels import symbolic
from ..kernels.fronts import supernodes
from ..support.interruptible import ENTRY_FLOPS, interruptibly
from ..support.precision import as_csr
from . import ordering
from .ordering import dissection
from .ordering.graph import Graph, column_graph, star_graph, twins
from .supernodes import Fronts

_FLOPS_PER_ENTRY = 600  # an entry of R takes the time of so many flops, in the factorization and the solves
_REPAYING_FLOPS = 20_000  # for each edge of the graph; a cheaper factorization cannot repay a dissection
_FIRST_EFFORT = 4.0  # `analyse_first` serves a QR factorization
_MAX_UNORDERED = 16  # columns; no order can make so small a factor slow


@dataclass(frozen=True, eq=False)
class Analysis:
    """The factor's structure, valid for any matrix whose rows each lie within a row of `pattern`, or have one entry.

    Attributes:
        order: The columns in the order of elimination. The other fields count columns in this order.
        parent: The elimination tree, postordered.
        counts: The number of entries in each row of R.
        source: The pattern, with its columns as they were given.
        graph: A graph that has this factor if its `vertices` are eliminated in turn.
    """

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray
    source: sparse.csr_array
    graph: Graph
    vertices: np.ndarray

    @cached_property
    def pattern(self) -> sparse.csr_array:
        return self.permuted(self.source)

    @property
    def entries(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def flops(self) -> float:
        """The cost of a Cholesky factorization. QR takes a few times more."""
        return float(np.square(self.counts, dtype=float).sum())

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts.of_graph(self.front_starts, self.parent, self.counts, self.graph, self.vertices)

    @cached_property
    def front_starts(self) -> np.ndarray:
        return supernodes(self.parent, self.counts, np.zeros(len(self.parent) + 1, bool))

    def permuted(self, M: sparse.csr_array) -> sparse.csr_array:
        """M with its columns in the order of elimination. The indices within a row are not sorted."""
        place = _places(self.order).astype(M.indices.dtype)
        return sparse.csr_array((M.data, place[M.indices], M.indptr), shape=M.shape)


def analyse(pattern: sparse.csr_array, choice: str | np.ndarray, backend: str, effort: float = 1.0) -> Analysis:
    """Order the columns as chosen. `effort` is the cost of the coming factorization over that of a Cholesky one."""
    return interruptibly(partial(_analyse, pattern, choice, backend, effort), ENTRY_FLOPS * pattern.nnz)


def analyse_first(pattern: sparse.csr_array, count: int) -> Analysis:
    """Order the first `count` columns. The others follow as they stand, and are taken to form a full triangle."""
    n = pattern.shape[1]
    order = analyse(as_csr(pattern[:, :count]), "auto", "builtin", _FIRST_EFFORT).order if count else np.empty(0, int)
    clique = sparse.csr_array((np.ones(n - count), np.arange(count, n), [0, n - count]), (1, n))
    return analyse(
        as_csr(sparse.vstack([pattern, clique], format="csr")), np.append(order, np.arange(count, n)), "builtin"
    )


def _analyse(pattern: sparse.csr_array, choice: str | np.ndarray, backend: str, effort: float) -> Analysis:
    n = pattern.shape[1]
    if not isinstance(choice, str):
        return _with_order(pattern, choice)
    if choice == "natural" or not pattern.nnz or (choice == "auto" and n <= _MAX_UNORDERED):
        return _with_order(pattern, np.arange(n))
    if (order := ordering.from_library(pattern, choice, backend)) is not None:
        return _with_order(pattern, order)
    graph = column_graph(pattern, vertex := twins(pattern))
    analysed = partial(_of_graph, pattern, graph, vertex)
    if choice == "metis" or (choice == "auto" and dissection.is_large_mesh(graph, effort)):
        return analysed(dissection.nested_dissection(graph, effort, mesh=choice == "auto"))
    first = analysed(dissection.minimum_degree(graph))
    if choice != "auto" or effort * first.flops <= _REPAYING_FLOPS * len(graph.adj):
        return first
    second = analysed(dissection.nested_dissection(graph, effort))
    return min(first, second, key=lambda analysis: effort * analysis.flops + _FLOPS_PER_ENTRY * analysis.entries)


def _with_order(pattern: sparse.csr_array, order: np.ndarray) -> Analysis:
    graph = star_graph(pattern, _places(order))
    return _of_graph(pattern, graph, graph.vertices, order.astype(np.uint32))


def _of_graph(pattern: sparse.csr_array, graph: Graph, vertex: np.ndarray, vertices: np.ndarray) -> Analysis:
    """The analysis for an order of the graph's vertices, where column j belongs to vertex[j]."""
    vertices, parent = symbolic.elimination_tree(graph.ptr, graph.adj, vertices, _places(vertices))
    counts = symbolic.row_counts(*graph, vertices, _places(vertices), parent, symbolic.first_descendants(parent))
    order, parent, counts = symbolic.by_columns(vertex, graph.weight, vertices, parent, counts)
    return Analysis(order=order, parent=parent, counts=counts, source=pattern, graph=graph, vertices=vertices)


def _places(order: np.ndarray) -> np.ndarray:
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order), dtype=np.uint32)
    return place
