"""Van Loan's method of weighting, on a factor in blocks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..backends import dense_rows
from ..backends.factorization import Root
from ..backends.seminormal import Seminormal, unit_scales
from ..core.system import System
from ..inputs.options import Options
from ..methods.deferred_correction import Deferred, exact_weights
from ..support.precision import column_norms, compact, norm, scale_rows, with_data
from . import partial_qr, partition
from .distributed import Spread
from .factor import TreeFactor
from .workers import Handle


class BlockDeferred(Deferred):
    """`system` holds only the exact rows. The soft rows enter through the gradient."""

    def __init__(self, spread: Spread, system: System, options: Options, mu: float) -> None:
        self._spread, self.system, self.options, self.mu = spread, system, options, mu
        self.method, self.backend = "weighting", "builtin"
        self.weights = exact_weights(system, mu, np.sqrt(spread.squares + column_norms(spread.dense) ** 2))
        B = scale_rows(system.F, self.weights)
        dense = np.diff(B.indptr) > dense_rows.limit(system.n)
        S, D = B[~dense], compact(sparse.vstack([spread.dense, B[dense]], format="csr"))
        norms = np.sqrt(spread.squares + column_norms(S) ** 2)
        self._scales = scales = unit_scales(norms, D.shape[0] > 0)
        S, D = (with_data(M, M.data * scales[M.indices]) for M in (S, D))
        if not D.shape[0]:
            self.inverse = self._factored(S)
            return
        part = Seminormal.propped(lambda P: self._factored(sparse.vstack([S, P])), D, np.flatnonzero(norms == 0))
        self.inverse = replace(part, M=_Stack(spread, scales, sparse.vstack([S, D], format="csr")))

    def reweighted(self, mu: float) -> "BlockDeferred":
        return BlockDeferred(self._spread, self.system, self.options, mu)

    def gradient(self, x: np.ndarray, forces: np.ndarray, pull: np.ndarray | None) -> np.ndarray:
        return self._spread.gradient(x, self.system.transposed, forces)

    def residual_noise(self, x: np.ndarray) -> float:
        return self._noise_bound(x)

    def variances(self) -> np.ndarray:
        """The diagonal of inverse(M'M), which still has a trace of the weight."""
        root, correction = self.inverse.root, self.inverse.correction
        assert isinstance(root.triangle, TreeFactor)
        values = root.triangle.variances()
        if correction is not None:
            images = np.column_stack([root.backward(column) for column in correction.Q.T])
            values += (np.linalg.solve(correction.L.T, images.T) ** 2).sum(axis=0) - (images**2).sum(axis=1)
        return values * self._scales**2

    def slackness(self) -> float:
        """The largest share of an error that a step leaves because the weight is finite."""
        v = self._probe()
        for _ in range(3):
            v /= norm(v) or 1.0
            v = v - self._schur(v)
        return norm(v)

    def _factored(self, extra: sparse.csr_array) -> Seminormal:
        """Each of the `extra` rows joins a block that has one of its unknowns."""
        spread, n, extra = self._spread, self.system.n, compact(extra)
        home = np.full(n, len(spread.supports), np.int32)
        for k, columns in reversed(list(enumerate(spread.supports))):
            home[columns] = k
        homes = np.minimum.reduceat(np.append(home[extra.indices], len(spread.supports)), extra.indptr[:-1])
        shares = [extra[homes % len(spread.supports) == k] for k in range(len(spread.supports))]
        unknowns = [np.union1d(mine, share.indices) for mine, share in zip(spread.supports, shares, strict=True)]
        busy = [k for k, mine in enumerate(unknowns) if len(mine)]
        nodes = partition.tree([unknowns[k] for k in busy], n)

        def start(leaf: int) -> tuple[Handle, Handle]:
            node, k = nodes[leaf], busy[leaf]
            mine, share = spread.columns[k], shares[k]
            shape = share.shape[0], len(node.columns)
            share = sparse.csr_array((share.data, node.places(share.indices), share.indptr), shape)
            arguments = spread.rows[k], self._scales[mine], node.places(mine), share, node.count
            return spread.workers.keep(partial_qr.reduce_block, *arguments)

        triangle = TreeFactor.of(spread.workers, nodes, start, self.options.report)
        return Seminormal(_Stack(spread, self._scales, extra), self._scales, "qr", Root(triangle, np.arange(n), 0.0))


@dataclass(frozen=True, eq=False)
class _Stack:
    """Stands for the blocks' scaled rows above `extra`. Its products are shorter, with the same inner products."""

    spread: Spread
    scales: np.ndarray
    extra: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return self.extra.shape

    def __matmul__(self, V: np.ndarray) -> np.ndarray:
        columns = V.reshape(len(V), -1)
        image = np.vstack([self.spread.image(self.scales[:, None] * columns), self.extra @ columns])
        return image if V.ndim == 2 else image.ravel()
