"""Fill-reducing column orders. CHOLMOD computes them if it is in use; otherwise METIS and SuperLU do."""

import threading
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels import symbolic
from ..support import memory
from ..support.precision import as_csr, narrow
from . import uses

_GRAPH_BYTES = 48  # for each entry of A'A: the pattern, its values, and the ordering's copies
_metis_lock = threading.Lock()  # METIS keeps its random state in a global


def column_graph(pattern: sparse.csr_array, transposed: sparse.csr_array) -> sparse.csr_array:
    """The pattern of A'A."""
    n = pattern.shape[1]
    arrays = pattern.indptr, pattern.indices, transposed.indptr, transposed.indices
    offsets = symbolic.column_graph(*arrays, np.empty(0, np.int32), np.empty(0, np.int64), 2**31)
    size = int(offsets[-1])
    memory.require(_GRAPH_BYTES * size, "The pattern of the normal equations alone", "The problem has too much fill.")
    indices = np.empty(size, np.int32)
    symbolic.column_graph(*arrays, indices, offsets.copy(), size)
    return as_csr(sparse.csr_array((np.ones(size), indices, narrow(offsets)), shape=(n, n)))


def order(pattern: sparse.csr_array, graph: sparse.csr_array, name: str, backend: str) -> np.ndarray:
    """The order called `name`: "amd", "colamd" or "metis"."""
    if name == "metis":
        return _nested_dissection(graph)
    if not uses("sksparse", backend):
        return _superlu_order(graph, name)
    from . import cholmod

    return cholmod.order_graph(graph, name) if name == "amd" else cholmod.order_columns(pattern)


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    import pymetis

    if (adjacency := _adjacency(graph)) is None:
        return np.arange(graph.shape[0])
    with _metis_lock:
        return np.asarray(pymetis.nested_dissection(adjacency)[0])


def dissect(graph: sparse.csr_array, count: int) -> np.ndarray:
    """For each vertex, one of `count` parts of about equal size, by recursive bisection."""
    import pymetis

    n = graph.shape[0]
    if count >= n or (adjacency := _adjacency(graph)) is None:
        return np.arange(n) * min(count, n) // n
    with _metis_lock:
        return np.asarray(pymetis.part_graph(count, adjacency, recursive=True)[1])


def _adjacency(graph: sparse.csr_array) -> Any:
    """The graph in the form that METIS takes, or None if it has no edges."""
    import pymetis

    n = graph.shape[0]
    rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.indptr))
    edges = rows != graph.indices
    if not edges.any():
        return None
    index = pymetis.zero_copy_dtype()
    offsets = np.concatenate([[0], np.cumsum(np.bincount(rows[edges], minlength=n))])
    return pymetis.CSRAdjacency(offsets.astype(index), graph.indices[edges].astype(index))


def _superlu_order(graph: sparse.csr_array, name: str) -> np.ndarray:
    """SuperLU's minimum-degree or COLAMD order, from an incomplete factorization that keeps only the diagonal."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    dominant = sparse.csc_array(graph / (4 * n) + sparse.eye_array(n))
    spec = "MMD_AT_PLUS_A" if name == "amd" else "COLAMD"
    options = {"SymmetricMode": True, "Equil": False}
    factor = spilu(dominant, 1.0, 1.0, permc_spec=spec, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
    return np.argsort(factor.perm_c)
