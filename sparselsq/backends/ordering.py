"""Fill-reducing column orders and partitions: from METIS and CHOLMOD if they are there, and otherwise from SciPy."""

from functools import partial

import numpy as np
from scipy import sparse

from ..errors import MemoryLimitError
from ..kernels import symbolic
from ..support import memory
from ..support.interruptible import ENTRY_FLOPS, interruptibly
from ..support.precision import as_csr, narrow
from . import metis, uses

_GRAPH_BYTES = 48  # for each entry of A'A: the pattern, its values, and the ordering's copies
_MOST_ENTRIES = 2**31 - 1  # of A'A; the orderings count them in 32 bits


def column_graph(pattern: sparse.csr_array, transposed: sparse.csr_array) -> sparse.csr_array:
    """The pattern of A'A."""
    n = pattern.shape[1]
    arrays = pattern.indptr, pattern.indices, transposed.indptr, transposed.indices
    products = float(np.square(np.diff(pattern.indptr), dtype=float).sum())
    room = memory.available() if _GRAPH_BYTES * min(products, n * n) > memory.ALWAYS_FITS else 0
    limit = min(_MOST_ENTRIES, max(room, memory.ALWAYS_FITS) // _GRAPH_BYTES)
    count = partial(symbolic.column_graph, *arrays, np.empty(0, np.int32), np.empty(0, np.int64), limit)
    offsets = interruptibly(count, products)
    size = int(offsets[-1])
    if size > limit:  # the count has stopped early, so the offsets are not those of the pattern
        excess = "can be ordered" if limit == _MOST_ENTRIES else f"fit in the {room / 1e9:,.1f} GB that are available"
        raise MemoryLimitError(
            f"The pattern of the normal equations alone has more than the {limit:,} entries that {excess}. "
            "The problem has too much fill.",
            _GRAPH_BYTES * size,
            room,
        )
    indices = np.empty(size, np.int32)
    interruptibly(partial(symbolic.column_graph, *arrays, indices, offsets.copy(), size), products)
    return as_csr(sparse.csr_array((np.ones(size), indices, narrow(offsets)), shape=(n, n)))


def order(pattern: sparse.csr_array, graph: sparse.csr_array, name: str, backend: str) -> np.ndarray:
    """The order called `name`: "amd", "colamd" or "metis". Without pymetis, "metis" means "amd"."""
    if name == "metis" and metis.installed():
        return metis.nested_dissection(graph)
    if uses("sksparse", backend):
        from . import cholmod

        call = partial(cholmod.order_columns, pattern) if name == "colamd" else partial(cholmod.order_graph, graph)
    else:
        call = partial(_superlu_order, graph, name)
    return interruptibly(call, ENTRY_FLOPS * graph.nnz)


def dissect(graph: sparse.csr_array, count: int) -> np.ndarray:
    """For each vertex, one of `count` parts of about equal size, by recursive bisection."""
    n = graph.shape[0]
    if count >= n:
        return np.arange(n)
    return metis.partition(graph, count) if metis.installed() else _level_partition(graph, count)


def _level_partition(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Bisect along the reverse Cuthill-McKee order, in which a cut crosses one level of a breadth-first search."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n, half = graph.shape[0], count // 2
    parts = np.zeros(n, int)
    if half:
        first, second = map(np.sort, np.split(reverse_cuthill_mckee(graph, symmetric_mode=True), [n * half // count]))
        parts[first] = _level_partition(graph[first][:, first], half)
        parts[second] = half + _level_partition(graph[second][:, second], count - half)
    return parts


def _superlu_order(graph: sparse.csr_array, name: str) -> np.ndarray:
    """SuperLU's minimum-degree or COLAMD order, from an incomplete factorization that keeps only the diagonal."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    dominant = sparse.csc_array(graph / (4 * n) + sparse.eye_array(n))
    spec = "COLAMD" if name == "colamd" else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": True, "Equil": False}
    factor = spilu(dominant, 1.0, 1.0, permc_spec=spec, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
    return np.argsort(factor.perm_c)
