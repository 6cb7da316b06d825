"""Symbolic analysis: the column order of a pattern, and the shape and cost of its triangular factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..kernels import symbolic
from ..kernels.fronts import supernodes
from ..support.precision import as_csr
from . import metis, ordering, uses
from .supernodes import Fronts

# METIS takes about as long as this many flops of factorization, for each column and each entry of A'A.
_METIS_COST = (1e5, 2e3)
_MAX_UNORDERED = 16  # columns; no order can make so small a factor slow


@dataclass(frozen=True, eq=False)
class Analysis:
    """The factor's structure, valid for any matrix whose rows each lie within a row of `pattern`, or have one entry.

    Attributes:
        order: The columns in the order of elimination. The other fields count columns in this order.
        parent: The elimination tree, postordered.
        counts: The number of entries in each row of R.
    """

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray
    pattern: sparse.csr_array

    @property
    def entries(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def flops(self) -> float:
        """The cost of a Cholesky factorization. QR takes a few times more."""
        return float(np.square(self.counts, dtype=float).sum())

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts.of(self.parent, self.counts, self.pattern)

    @cached_property
    def front_starts(self) -> np.ndarray:
        return supernodes(self.parent, self.counts, np.zeros(len(self.parent) + 1, bool))

    def permuted(self, M: sparse.csr_array) -> sparse.csr_array:
        """M with its columns in the order of elimination. The indices within a row are not sorted."""
        return _permuted(M, self.order)


def analyse(pattern: sparse.csr_array, choice: str | np.ndarray, backend: str, effort: float = 1.0) -> Analysis:
    """Order the columns as chosen. `effort` is the cost of the coming factorization over that of a Cholesky one."""
    n = pattern.shape[1]
    transposed = as_csr(pattern.T)
    if not isinstance(choice, str):
        return _with_order(pattern, transposed, choice)
    if choice == "natural" or not pattern.nnz or (choice == "auto" and n <= _MAX_UNORDERED):
        return _with_order(pattern, transposed, np.arange(n))
    graph = ordering.column_graph(pattern, transposed)

    def ordered(name: str) -> Analysis:
        return _with_order(pattern, transposed, ordering.order(pattern, graph, name, backend))

    if choice != "auto":
        return ordered(choice)
    if not metis.installed():
        return ordered("amd")
    if not uses("sksparse", backend):
        return ordered("metis")
    first = ordered("amd")
    # Nested dissection typically saves under half of the flops, so it must cost less than that.
    if effort * first.flops < 2 * (_METIS_COST[0] * n + _METIS_COST[1] * graph.nnz):
        return first
    return min(first, ordered("metis"), key=lambda analysis: analysis.flops)


def analyse_first(pattern: sparse.csr_array, count: int) -> Analysis:
    """Order the first `count` columns. The others follow as they stand, and are taken to form a full triangle."""
    n = pattern.shape[1]
    order = analyse(as_csr(pattern[:, :count]), "metis", "builtin").order if count else np.empty(0, int)
    clique = sparse.csr_array((np.ones(n - count), np.arange(count, n), [0, n - count]), (1, n))
    return analyse(
        as_csr(sparse.vstack([pattern, clique], format="csr")), np.append(order, np.arange(count, n)), "builtin"
    )


def _with_order(pattern: sparse.csr_array, transposed: sparse.csr_array, order: np.ndarray) -> Analysis:
    m, n = pattern.shape
    order, parent = symbolic.elimination_tree(transposed.indptr, transposed.indices, m, order.astype(np.int64))
    P = _permuted(pattern, order)
    groups = symbolic.group_by_leftmost(P.indptr, P.indices, n)
    counts = symbolic.row_counts(P.indptr, P.indices, *groups, parent, symbolic.first_descendants(parent))
    return Analysis(order=order, parent=parent, counts=counts, pattern=P)


def _permuted(M: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    place = np.empty(len(order), M.indices.dtype)
    place[order] = np.arange(len(order))
    return sparse.csr_array((M.data, place[M.indices], M.indptr), shape=M.shape)
