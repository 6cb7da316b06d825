"""Van Loan's method of weighting, on a factor in blocks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.factorization import OrderedFactor
from ..linalg.seminormal import Seminormal, unit_scales
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.system import System
from ..solver.methods.deferred_correction import DeferredCorrection, exact_weights
from ..support.precision import as_csr, column_norms, norm, scale_rows, with_data
from . import partial_qr, partition
from .distributed import DistributedRows
from .factor import TreeFactor
from .workers import Handle


class BlockedDeferredCorrection(DeferredCorrection):
    """The method of weighting with deferred correction, for soft rows that stay with the workers.

    `system` holds only the exact rows. The soft rows enter through the factor and the gradient. The factor's
    pattern covers the `functions`, whose variances will be wanted.
    """

    def __init__(
        self, distributed: DistributedRows, system: System, options: Options, mu: float, functions: sparse.csr_array
    ) -> None:
        self._functions = functions
        self._distributed = distributed
        self._summation = distributed.summation(system.transposed)
        self.system = system
        self.options = options
        self.mu = mu
        self.method, self.backend = "weighting", "builtin"
        self.weights = exact_weights(system, mu, np.sqrt(distributed.squares + column_norms(distributed.dense) ** 2))
        B = scale_rows(system.F, self.weights)
        dense = np.diff(B.indptr) > dense_rows.limit(system.n)
        S = B[~dense]
        D = as_csr(sparse.vstack([distributed.dense, B[dense]], format="csr"))
        norms = np.sqrt(distributed.squares + column_norms(S) ** 2)
        self._scales = scales = unit_scales(norms, D.shape[0] > 0)
        S, D = (with_data(M, M.data * scales[M.indices]) for M in (S, D))
        if not D.shape[0]:
            self.inverse = self._factored(S)
            return
        part = Seminormal.with_dense_rows(
            lambda P: self._factored(sparse.vstack([S, P])), D, np.flatnonzero(norms == 0)
        )
        self.inverse = replace(
            part, M=_StackedRows(distributed=distributed, scales=scales, extra=sparse.vstack([S, D], format="csr"))
        )

    def reweighted(self, mu: float) -> "BlockedDeferredCorrection":
        return BlockedDeferredCorrection(self._distributed, self.system, self.options, mu, self._functions)

    def first_x(self, goal: Goal, g: np.ndarray) -> np.ndarray:
        """g lacks the soft rows. With them its largest entry is about 1, unless there are no data at all."""
        return goal.first_x(self.system.n, np.full((1, 1), float(self._distributed.has_data)))

    def gradient(self, x: np.ndarray, weighted: np.ndarray, linear_term: np.ndarray | None) -> np.ndarray:
        return self._distributed.gradient(x[:, :, 0], self._summation, weighted[:, :, 0])[:, None]

    def residual_noise(self, x: np.ndarray) -> np.ndarray:
        return self._noise_bound(x)

    def variances(self) -> np.ndarray:
        """Those of the functions under inverse(M'M). If there are exact rows, they are off by O(1 / mu^2)."""
        root, correction = self.inverse.root, self.inverse.correction
        assert isinstance(root.triangle, TreeFactor)
        G = with_data(self._functions, self._functions.data * self._scales[self._functions.indices])
        values = root.triangle.variances(G, self._leaves)
        if correction is not None:
            images = G @ np.column_stack([root.backward(column) for column in correction.Q.T])
            values += (np.linalg.solve(correction.L.T, images.T) ** 2).sum(axis=0) - (images**2).sum(axis=1)
        return values

    def contraction_factor(self) -> float:
        """The contraction factor of the multiplier iteration, by power iteration. It falls as mu grows."""
        v = self._probe()
        for _ in range(3):
            v /= norm(v) or 1.0
            v = v - self._schur(v)
        return norm(v)

    def _factored(self, extra: sparse.csr_array) -> Seminormal:
        """Factor the blocks' sparse rows and the `extra` rows, each of which joins a block with one of its unknowns."""
        distributed = self._distributed
        n = self.system.n
        extra = as_csr(extra)
        home = np.full(n, len(distributed.supports), np.int32)
        for k, columns in reversed(list(enumerate(distributed.supports))):
            home[columns] = k
        # Rows of zeros bring the functions into the pattern.
        rows = sparse.vstack([extra, with_data(self._functions, 0 * self._functions.data)], format="csr")
        homes = np.minimum.reduceat(np.append(home[rows.indices], len(distributed.supports)), rows.indptr[:-1])
        homes %= len(distributed.supports)
        shares = [rows[homes == k] for k in range(len(distributed.supports))]
        pairs = zip(distributed.supports, shares, strict=True)
        unknowns = [partition.distinct(np.append(mine, share.indices)) for mine, share in pairs]
        busy = [k for k, mine in enumerate(unknowns) if len(mine)]
        nodes = partition.tree([unknowns[k] for k in busy], n)
        self._leaves = np.minimum(np.searchsorted(busy, homes[extra.shape[0] :]), len(busy) - 1)

        def start(leaf: int) -> tuple[Handle, Handle]:
            node, k = nodes[leaf], busy[leaf]
            mine = distributed.columns[k]
            share = node.localised(shares[k])
            arguments = distributed.rows[k], self._scales[mine], node.places(mine), share, node.count
            return distributed.workers.keep(partial_qr.reduce_block, *arguments)

        triangle = TreeFactor.of(distributed.workers, nodes, start, self.options.report)
        return Seminormal(
            M=_StackedRows(distributed=distributed, scales=self._scales, extra=extra),
            scales=self._scales,
            kind="qr",
            root=OrderedFactor(triangle=triangle, order=np.arange(n), shift=0.0),
        )


@dataclass(frozen=True, eq=False)
class _StackedRows:
    """Stands in for the matrix M of the blocks' scaled rows above `extra`, which is never gathered.

    Its product with V has fewer rows than M V, but the same Gram matrix, which is all that norms and Ritz values need.
    """

    distributed: DistributedRows
    scales: np.ndarray
    extra: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return self.extra.shape

    def __matmul__(self, V: np.ndarray) -> np.ndarray:
        columns = V.reshape(len(V), -1)
        image = np.vstack([self.distributed.image(self.scales[:, None] * columns), self.extra @ columns])
        return image if V.ndim == 2 else image.ravel()
