"""The conditions for the masters and the rows that elimination has left, with the matrix [T'H T, (C T)'; C T, 0]."""

from copy import copy

import numpy as np
from scipy import sparse

from ...kernels.scaling import row_maxima
from ...support.precision import as_csr, complement, magnitudes, scale, unit_rows
from ..ordering.graph import nodes
from .bordered import KKTFactor, bordered
from .elimination import Elimination, substituted
from .patterns import on_pattern
from .placement import NodeGraph

# The scaling of H leaves a diagonal entry this small only where its terms have cancelled, or where the rest of its row
# is far larger. It then says nothing of the size of its unknown. A scaling that is kept leaves at least 1/128.
_CANCELLED_DIAGONAL = 1e-3


class _Substitution:
    """What the elimination makes of the rows C that remain, whatever H is. Nothing in it is scaled yet."""

    def __init__(self, C: sparse.csr_array, elimination: Elimination) -> None:
        p, n = C.shape
        T = elimination.T
        self.T_transposed = as_csr(T.T.conj(copy=False))
        self.squares = magnitudes(self.T_transposed).power(2)
        self.rest = complement(elimination.rows, p)
        C = C[self.rest]
        self.coupling = C[:, elimination.slaves]
        self.coupling_transposed = self.coupling.T.conj()
        self.rows = substituted(C, T)
        self.terms = as_csr(abs(C) @ abs(T))
        self.sources = np.append(elimination.masters, n + self.rest)


class Reduced:
    """`matrix` has a node for each of the `n` masters, and then for each remaining row.

    Node k is `scales[k]` times number `sources[k]` among the unknowns followed by the rows. `signs` are those of the
    pivots, if H is positive definite.

    H and C may be complex, and the prime then conjugates. `symmetric` always means equal to the plain transpose.

    `like` has the same rows C, to within their scales. If it has the same nodes too, `matrix` keeps its pattern.
    """

    def __init__(
        self,
        H: sparse.csr_array,
        C: sparse.csr_array,
        elimination: Elimination | None,
        symmetric: bool = True,
        like: "Reduced | None" = None,
    ) -> None:
        p, n = C.shape
        self.elimination = elimination
        self.symmetric = symmetric and C.dtype != complex
        self._H = H
        if elimination is None:
            self.sources = np.arange(n + p)
            self.scales = np.ones(n + p)
        else:
            is_known = like is not None and like.elimination is elimination
            self._known: _Substitution = like._known if like and is_known else _Substitution(C, elimination)
            self.sources = self._known.sources
            self._slave_rows = H[elimination.slaves]
            self._slave_columns = self._slave_rows.T if symmetric else H[:, elimination.slaves]
            C = self._scaled_rows(elimination)
        self.n: int = C.shape[1]
        self.signs = np.repeat([1.0, -1.0], [self.n, C.shape[0]])
        if like is not None and np.array_equal(like.sources, self.sources):
            self.matrix: sparse.csr_array = self._on_pattern(C, like.matrix)
        elif elimination is None:
            self.matrix = bordered([H], C)
        else:
            product = as_csr(self._T_transposed @ H @ self._T)
            product.sort_indices()  # later matrices share the indices, so SciPy must find nothing to sort in place
            self.matrix = bordered([product], C)

    def _scaled_rows(self, elimination: Elimination) -> sparse.csr_array:
        """Choose the `scales`, apply them to T, and return the remaining rows in terms of the masters."""
        known = self._known
        # The scales come from the sizes of the terms, since an entry that cancels must stay small.
        diagonal = abs(self._H.diagonal())
        diagonal[(diagonal > 0) & (diagonal < _CANCELLED_DIAGONAL)] = 1
        column_scales = _reciprocal_power(np.sqrt(known.squares @ diagonal))
        self._T = scale(elimination.T, columns=column_scales)
        self._T_transposed = scale(known.T_transposed, column_scales)
        terms = scale(known.terms, columns=column_scales)
        row_scales = _reciprocal_power(row_maxima(terms.indptr, np.arange(terms.nnz, dtype=np.int32), terms.data))
        self.scales = np.append(column_scales, row_scales)
        return scale(known.rows, row_scales, column_scales)

    def _on_pattern(self, C: sparse.csr_array, pattern: sparse.csr_array) -> sparse.csr_array:
        n, count = self.n, len(self.sources)
        if self.elimination is None:
            left = right = unit_rows(np.arange(n), n)
        else:
            left, right = self._T_transposed, self._T
        if count == n:
            return on_pattern([(left, self._H, right)], pattern)
        left = as_csr(sparse.vstack([left, sparse.csr_array((count - n, left.shape[1]))], format="csr"))
        right = sparse.csr_array((right.data, right.indices, right.indptr), (right.shape[0], count))
        identity = unit_rows(np.arange(count), count)
        border = bordered([as_csr(sparse.csr_array((n, n)))], C)
        return on_pattern([(left, self._H, right), (identity, border, identity)], pattern)

    def has_pattern_of(self, matrix: sparse.csr_array) -> bool:
        """Whether the `matrix` of an earlier Reduced has lent its pattern, and that has sufficed."""
        return self.matrix.indices is matrix.indices

    def adjoint(self, H: sparse.csr_array) -> "Reduced":
        """The conditions for H, which is the conjugate transpose of the present one. The nodes stay the same."""
        adjoint = copy(self)
        adjoint._H = H
        adjoint.matrix = as_csr(self.matrix.T.conj())
        if self.elimination is not None:
            adjoint._slave_rows, adjoint._slave_columns = self._slave_columns.T.conj(), self._slave_rows.T.conj()
        return adjoint

    def solve(self, factor: KKTFactor, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`KKTFactor.solve` for all unknowns and rows, given a factor of the `matrix`."""
        elimination = self.elimination
        if elimination is None:
            return factor.solve(gradient, gap)
        rest, coupling = self._known.rest, self._known.coupling
        # The slaves alone close the gaps of their rows. That changes the forces, and the gaps of the other rows.
        moved, forces, other_gaps = gap[elimination.rows], gradient, gap[rest]
        if moved.any():
            moved = elimination.solve(moved)
            forces = gradient - self._slave_columns @ moved
            other_gaps = other_gaps - coupling @ moved
        row_scales = self.scales[self.n :] if gap.ndim == 1 else self.scales[self.n :, None]
        of_masters, of_rest = factor.solve(self._T_transposed @ forces, row_scales * other_gaps)
        dx = self._T @ of_masters
        dx[elimination.slaves] += moved
        # The multipliers of the eliminated rows balance the forces that are left on the slaves.
        dy = np.empty(gap.shape, dx.dtype)
        dy[rest] = row_scales * of_rest
        unbalanced = self._slave_rows @ dx - gradient[elimination.slaves] - self._known.coupling_transposed @ dy[rest]
        dy[elimination.rows] = elimination.solve(unbalanced, transposed=True)
        return dx, dy

    def response(self, factor: KKTFactor, forces: np.ndarray) -> np.ndarray:
        """dx alone, where the gap is zero."""
        no_gap = np.empty((0, *forces.shape[1:]))
        if self.elimination is None:
            return factor.solve(forces, no_gap)[0]
        return self._T @ factor.solve(self._T_transposed @ forces, no_gap)[0]

    def graph(self, kinds: np.ndarray) -> NodeGraph:
        """The graph of the matrix. The unknowns of one mesh point share a vertex, if they have the same `kinds`."""
        points = np.append(nodes(self._H)[self.sources[: self.n]], self.sources[self.n :])
        keys = points * (kinds.max(initial=0) + 1) + kinds
        numbers = np.cumsum(np.bincount(keys) > 0) - 1
        return NodeGraph.grouped(self.matrix, numbers[keys].astype(np.uint32))


def _reciprocal_power(sizes: np.ndarray) -> np.ndarray:
    """The powers of two that bring the sizes to between 1/2 and 1."""
    mantissas, exponents = np.frexp(sizes)
    return np.ldexp(1.0, (mantissas == 0.5) - exponents)
