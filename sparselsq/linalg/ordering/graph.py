"""The graph of A'A, or of a symmetric matrix, on which the columns are ordered."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import MemoryLimitError
from ...kernels.ordering import graphs
from ...support import memory, parallel
from ...support.precision import as_csr

_GRAPH_BYTES = 48  # for each entry of the graph: itself, its coarser copies, and the lists of the ordering
_MOST_ENTRIES = 2**30  # of a graph; minimum degree counts a few times as many in 32 bits
# These decide whether `nodes` groups columns. Missed blocks make the ordering slower, and false ones add fill.
_SAMPLED_NODES = 32  # more take longer, and fewer may all lie on a boundary
_FEW_ENTRIES = 50_000  # a smaller matrix is quick to order without blocks
# The places in the blocks over the entries. Pairs of neighbours in a scalar mesh have 2, and bricks in a grid 1.6, so
# the limit lies between them.
_SPARSEST_BLOCKS = 1.75
_LARGER_BLOCKS = 1.15  # a larger block is preferred if that ratio grows by no more than this factor
_NO_EDGES = np.empty(0, np.uint32)


class Graph(NamedTuple):
    """Vertex v has the neighbours adj[ptr[v]:ptr[v + 1]], and stands for weight[v] columns."""

    ptr: np.ndarray
    adj: np.ndarray
    weight: np.ndarray

    @property
    def n(self) -> int:
        return len(self.ptr) - 1

    @property
    def vertices(self) -> np.ndarray:
        return np.arange(self.n, dtype=np.uint32)

    def on(self, vertices: np.ndarray, halo: bool = False) -> "Graph":
        """The subgraph on ascending vertices. With `halo` it has weights for their other neighbours, too."""
        return self if len(vertices) == self.n else Graph(*graphs.subgraph(*self, vertices, halo))

    def matrix(self) -> sparse.csr_array:
        arrays = np.ones(len(self.adj)), self.adj.view(np.int32), self.ptr.view(np.int32)
        return sparse.csr_array(arrays, shape=(self.n, self.n))


def twins(pattern: sparse.csr_array) -> np.ndarray:
    """A vertex for each column. Columns with the same rows, such as the coordinates of a point, share one.

    They are told by a hash. A false match would only cost fill, since a vertex gets the edges of all its columns.
    """
    n = pattern.shape[1]
    marks, vertex = np.zeros(n, np.uint64), np.empty(n, np.uint32)
    graphs.mark_columns(pattern.indptr, pattern.indices, marks)
    graphs.number_twins(marks, np.zeros(1 << (2 * n).bit_length(), np.int32), vertex)
    return vertex


def column_graph(pattern: sparse.csr_array, vertex: np.ndarray | None = None) -> Graph:
    """The graph of A'A, in which column j belongs to vertex[j], or else is a vertex by itself."""
    vertex = np.arange(pattern.shape[1], dtype=np.uint32) if vertex is None else vertex
    weight = np.bincount(vertex).astype(np.int32)
    n = len(weight)
    incidence = graphs.incidence(pattern.indptr, pattern.indices, vertex, n)
    ptr, members = np.zeros(n + 1, np.uint32), len(incidence[3])

    def scan(adj: np.ndarray, limit: int) -> int:
        return sum(parallel.chunks(lambda *span: graphs.neighbours(*span, *incidence, ptr, adj, limit), n, members))

    limit, room = min(_MOST_ENTRIES, memory.ALWAYS_FITS // _GRAPH_BYTES), 0
    most = min(n, members) * n
    if members <= limit < most:  # a row of k entries adds at most k^2, and that sum is quicker than asking for room
        most = int(np.square(np.diff(pattern.indptr), dtype=float).sum())
    if most > limit:
        room = memory.available()
        limit = min(_MOST_ENTRIES, max(room, memory.ALWAYS_FITS) // _GRAPH_BYTES)
    if (size := scan(_NO_EDGES, limit)) > limit:
        raise _too_large(limit, room)
    np.cumsum(ptr, out=ptr)
    if len(adj := np.empty(size, np.uint32)):
        scan(adj, size)
    return Graph(ptr, adj, weight)


def nodes(K: sparse.csr_array) -> np.ndarray:
    """A vertex for each column of a square matrix, shared by the degrees of freedom of one node.

    Assembly leaves entries of a node's block zero at random, so that its columns are no twins. Runs of 2, 3, 4, 6 or 12
    columns therefore count as a node if a sample of them has blocks that are mostly full.
    """
    n, best, least = K.shape[0], 1, _SPARSEST_BLOCKS
    for size in (size for size in (2, 3, 4, 6, 12) if not n % size and K.nnz >= max(_FEW_ENTRIES, 2 * size * n)):
        starts = size * np.random.default_rng(31).integers(n // size, size=_SAMPLED_NODES)
        columns = [K.indices[K.indptr[start] : K.indptr[start + size]] for start in starts]
        room = size**2 * sum(len(np.unique(part // size)) for part in columns) / max(1, sum(map(len, columns)))
        if room <= least:
            best, least = size, min(_SPARSEST_BLOCKS, _LARGER_BLOCKS * room)
    return twins(K) if best == 1 else (np.arange(n) // best).astype(np.uint32)


def symmetric_graph(K: sparse.csr_array, vertex: np.ndarray) -> Graph:
    """The graph of K + K', in which column j belongs to vertex[j]. Every vertex must have a column."""
    weight = np.bincount(vertex).astype(np.int32)
    n = len(weight)
    G = sparse.csr_array((np.ones(K.nnz, bool), vertex.view(np.int32)[K.indices], K.indptr), (K.shape[0], n))
    members = np.argsort(vertex, kind="stable"), np.append(0, np.cumsum(weight))
    G = as_csr(sparse.csr_array((np.ones(len(vertex), bool), *members), (n, len(vertex)))) @ G
    G.data[G.indices == np.repeat(np.arange(n, dtype=np.int32), np.diff(G.indptr))] = False
    if (G := as_csr(G + G.T)).nnz > _MOST_ENTRIES:
        raise _too_large(_MOST_ENTRIES, memory.available())
    return Graph(G.indptr.view(np.uint32), G.indices.view(np.uint32), weight)


def normal_pattern(A: sparse.csr_array) -> sparse.csr_array:
    """The pattern of A'A, with sorted rows."""
    used = np.bincount(A.indices, minlength=A.shape[1]) > 0
    pattern = as_csr(column_graph(A).matrix() + sparse.diags_array(used.astype(float), format="csr"))
    pattern.sort_indices()
    return pattern


def star_graph(pattern: sparse.csr_array, place: np.ndarray) -> Graph:
    """A graph with the same factor as A'A if column j is eliminated at place[j], and no larger than twice A."""
    n = pattern.shape[1]
    scan, ends = partial(graphs.stars, pattern.indptr, pattern.indices, place), np.zeros(n + 1, np.int64)
    scan(ends[1:], _NO_EDGES)
    if np.cumsum(ends, out=ends)[-1] > (limit := np.iinfo(np.uint32).max):
        raise _too_large(limit, memory.available())
    graph = Graph(ends.astype(np.uint32), np.empty(ends[-1], np.uint32), np.ones(n, np.int32))
    scan(ends, graph.adj)
    return graph


def _too_large(limit: int, room: int) -> MemoryLimitError:
    excess = "can be ordered" if limit >= _MOST_ENTRIES else f"fit in the {room / 1e9:,.1f} GB that are available"
    return MemoryLimitError(
        f"The pattern of the normal equations alone has more than the {limit:,} entries that {excess}. "
        "The problem has too much fill.",
        _GRAPH_BYTES * (limit + 1),
        room,
    )


def independent_parts(M: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The number of the connected part to which each row of M belongs, and each column. An empty row gets -1."""
    from scipy.sparse.csgraph import connected_components

    m, n = M.shape
    links = sparse.csr_array((np.ones(M.nnz), M.indices, np.pad(M.indptr, (n, 0))), (n + m, n + m))
    labels = connected_components(links, directed=False)[1]  # numbered in the order of their first nodes
    return np.where(np.diff(M.indptr) > 0, labels[n:], -1), labels[:n]
