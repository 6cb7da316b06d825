"""Correlated observations: a sparse whitening matrix for the factorization, and precise solves for the residuals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ..errors import InputError
from ..kernels.doubledouble import accumulate, plus, times, widen
from ..support import memory
from ..support.caching import cached_property
from ..support.messages import listing
from ..support.precision import EPS, as_csr, norm, residual, with_data

# A cap on refinement. Each step gains the digits that the condition of K leaves, and one that fails to halve the
# correction ends it, so a few are usual.
_SOLVE_STEPS = 30
# A step of Newton's method leaves the square of the error before it. So the step that sees this error leaves 1e-28,
# and an error of 0.3 is down to it at the sixth step.
_NEWTON_TOL = 1e-14
_NEWTON_STEPS = 6
# The diagonal of K is near 1, so a pivot has a rounding error of about EPS for each term of its sum. A smaller limit
# would pass singular blocks of some dozen rows, and a larger one would refuse strong correlations that are valid.
_SINGULAR_PIVOT = 64 * EPS
_WHITENER_BYTES = 60  # for each entry of the dense blocks, with their indices and copies


@dataclass(frozen=True, eq=False)
class Correlation:
    """A covariance matrix K, scaled by powers of two so that its diagonal is near 1."""

    K: sparse.csr_array
    factor: SuperLU

    @classmethod
    def of(cls, K: sparse.csr_array, rows_per_observation: int = 1) -> "Correlation":
        """Factor K, or name the rows at which it fails to be positive definite."""
        # The shift keeps an exactly singular K from stopping the elimination before it shows where.
        shifted = sparse.csc_array(K + sparse.diags_array(2 * EPS * K.diagonal()))
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        bad = (factor.U.diagonal()[factor.perm_c] <= _SINGULAR_PIVOT) | (factor.perm_r != factor.perm_c)
        if bad.any():
            labels = connected_components(K, directed=False)[1]
            rows = np.unique(np.flatnonzero(labels == labels[bad.argmax()]) // rows_per_observation)
            raise InputError(
                f"cov is not positive definite in the block of rows {listing(rows)}; check these covariances",
                "cov",
                int(rows[0]),
            )
        return cls(as_csr(K), factor)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The groups of correlated rows: for each group size, an array with a group in each row."""
        labels = connected_components(self.K, directed=False)[1]
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def whitener(self, weights: np.ndarray, remedy: str = "Use method='augmented'.") -> sparse.csr_array:
        """S with S'S = inverse of K. No row is combined with one of greater weight, which would swamp it."""
        entries = sum(groups.size * groups.shape[1] for groups in self.blocks)
        memory.require(_WHITENER_BYTES * entries, "Decorrelating the blocks of cov", remedy)
        parts = [
            (np.tril(np.linalg.inv(np.linalg.cholesky(dense))).ravel(), rows, columns)
            for dense, rows, columns in self._dense_blocks(weights)
        ]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        kept = values != 0
        return as_csr(sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=self.K.shape))

    def refined(self, S: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
        """The entries of the `whitener` S in double-double. It may go on with uncorrelated rows.

        In doubles, S has lost the digits of the condition of K. Newton's method on S K S' = I brings them back.
        """
        out = widen(S.data)
        places = with_data(S, np.arange(1, S.nnz + 1))  # counted from 1, since an absent entry reads as 0
        for dense, rows, columns in self._dense_blocks(weights):
            T = widen(S[rows, columns].reshape(dense.shape))
            identity = np.eye(dense.shape[1])
            for _ in range(_NEWTON_STEPS):
                high, low = _products(_products(T, widen(dense)), T.swapaxes(2, 3))
                excess = high - identity + low
                accumulate(T.reshape(2, -1), (-np.tril(excess - identity * excess / 2) @ T[0]).ravel())
                if abs(excess).max() <= _NEWTON_TOL:
                    break
            where = places[rows, columns]
            stored = where > 0
            out[:, where[stored] - 1] = T.reshape(2, -1)[:, stored]
        return out

    def _dense_blocks(self, weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each size, a stack of the blocks of K with their lightest rows first, and the places of its entries."""
        for groups in self.blocks:
            groups = np.take_along_axis(groups, np.argsort(weights[groups], axis=1, kind="stable"), axis=1)
            size = groups.shape[1]
            rows = np.repeat(groups, size, axis=1).ravel()
            columns = np.tile(groups, size).ravel()
            yield self.K[rows, columns].reshape(-1, size, size), rows, columns

    def solve(self, r: np.ndarray) -> np.ndarray:
        """The solution of K y = r, both in double-double."""
        y = widen(self.factor.solve(r[0]))
        previous = np.inf
        for _ in range(_SOLVE_STEPS):
            step = self.factor.solve(residual(self.K, y, r)[0])
            accumulate(y, step)
            size = norm(step)
            if size <= EPS**2 * norm(y[0]) or size > previous / 2:
                break
            previous = size
        return y


def dense_whitener(K: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """`Correlation.whitener` for an array, or None if that is not clearly positive definite."""
    order = np.argsort(weights, kind="stable")
    is_sorted = not np.count_nonzero(np.diff(order) < 0)
    R, failed = dpotrf((K if is_sorted else K[order][:, order]).T)
    if failed or not R.diagonal().min() ** 2 > 2 * _SINGULAR_PIVOT:
        return None
    S, places = dtrtri(R, overwrite_c=True)[0].T, np.argsort(order)
    return S if is_sorted else S[places][:, places]


def _products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The products of two stacks of square matrices, in double-double."""
    total = np.zeros((2, X[0].size))
    for k in range(X.shape[3]):
        factors = (np.broadcast_to(M, X.shape).copy().reshape(2, -1) for M in (X[..., k, None], Y[:, :, None, k]))
        total = plus(total, times(*factors))
    return total.reshape(X.shape)
