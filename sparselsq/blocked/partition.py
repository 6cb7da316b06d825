"""Which rows form a block, and in what tree the blocks are joined."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.ordering.bisection import dissect
from ..linalg.ordering.graph import column_graph, twins
from ..support.precision import as_csr


@dataclass(frozen=True, eq=False)
class Node:
    """A node of the tree: a block of rows, or the merge of two `children`. A block has level 0.

    It eliminates the first `count` of its `columns`, the interior. The others, the junction, pass to its parent.
    """

    columns: np.ndarray
    count: int
    children: tuple[int, ...]
    level: int

    @property
    def interior(self) -> np.ndarray:
        return self.columns[: self.count]

    @property
    def junction(self) -> np.ndarray:
        return self.columns[self.count :]

    def places(self, columns: np.ndarray) -> np.ndarray:
        """The positions of `columns` among the node's own. The result is arbitrary for a column that it lacks."""
        return places_among(self.columns, columns)

    def localised(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The rows, with the node's own numbers for their columns."""
        return sparse.csr_array((rows.data, self.places(rows.indices), rows.indptr), (rows.shape[0], len(self.columns)))


def distinct(columns: np.ndarray) -> np.ndarray:
    """Like `np.unique`, but without sorting. The pages of a table take no memory until they are written."""
    is_met = np.zeros(columns.max(initial=0) + 1, bool)
    is_met[columns] = True
    return np.flatnonzero(is_met).astype(columns.dtype)


def places_among(listed: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The position of each column in the list, or 0 if it is not there."""
    table = np.zeros(max(listed.max(initial=0), columns.max(initial=0)) + 1, np.int32)
    table[listed] = np.arange(len(listed), dtype=np.int32)
    return table[columns]


def dissected(A: sparse.csr_array, B: sparse.csr_array, count: int) -> np.ndarray:
    """The block number of each row of A, from a partition of the unknowns into `count` parts.

    A row that spans several parts joins the lowest, so the junction has unknowns from only one side of each cut.
    """
    m, n = A.shape
    rows = sparse.vstack([A, B], format="csr") if B.shape[0] else A
    if count == 1 or not A.nnz:
        return np.zeros(m, int)
    dense = np.diff(rows.indptr) > dense_rows.limit(n)
    if dense.any():
        rows = rows[~dense]
    rows = as_csr(rows)
    vertex = twins(rows)
    parts = dissect(column_graph(rows, vertex), count)[vertex]
    lowest = np.minimum.reduceat(np.append(parts.astype(np.int32)[A.indices], np.int32(count)), A.indptr[:-1])
    return np.where(lowest < count, lowest, 0)


def tree(blocks: list[np.ndarray], n: int) -> list[Node]:
    """The nodes of the tree, given the columns of each block: first the blocks, then each merge after its children.

    All nodes list their columns in one order, that of elimination, so that a child's triangle stays triangular in
    its parent.
    """
    holders = np.bincount(np.concatenate(blocks), minlength=n)
    junctions = [columns[holders[columns] > 1] for columns in blocks]
    merges = _merges(junctions, n)
    owner = np.zeros(n, int)
    columns = list(blocks)
    for k, mine in enumerate(blocks):
        owner[mine] = k
    for k, (left, right) in enumerate(merges, len(blocks)):
        merged, counts = np.unique(np.append(junctions[left], junctions[right]), return_counts=True)
        holders[merged] -= counts - 1
        owner[merged] = k
        columns.append(merged)
        junctions.append(merged[holders[merged] > 1])
    nodes: list[Node] = []
    for k, (mine, children) in enumerate(zip(columns, [()] * len(blocks) + merges, strict=True)):
        level = 1 + max((nodes[child].level for child in children), default=-1)
        nodes.append(
            Node(
                columns=mine[np.argsort(owner[mine], kind="stable")],
                count=int((owner[mine] == k).sum()),
                children=children,
                level=level,
            )
        )
    return nodes


def _merges(junctions: list[np.ndarray], n: int) -> list[tuple[int, ...]]:
    """The pairs of nodes to merge, in order.

    The group with the fewest blocks joins the neighbour with the largest (shared unknowns) / (its blocks)^2, which
    keeps the tree balanced.
    """
    count = len(junctions)
    offsets = np.cumsum([0, *map(len, junctions)])
    incidence = sparse.csr_array((np.ones(offsets[-1]), np.concatenate(junctions), offsets), (count, n))
    shared = (incidence @ incidence.T).toarray()
    np.fill_diagonal(shared, 0)
    sizes = np.ones(count)
    names = list(range(count))
    merges: list[tuple[int, ...]] = []
    while shared.any():
        i = int(np.where(shared.any(axis=1), sizes, np.inf).argmin())
        j = int((shared[i] / sizes**2).argmax())
        merges.append((names[i], names[j]))
        shared[i] = shared[:, i] = shared[i] + shared[j]
        shared[j] = shared[:, j] = shared[i, i] = 0
        sizes[i] = sizes[i] + sizes[j]
        names[i] = count + len(merges) - 1
    return merges
