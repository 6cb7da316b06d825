"""The built-in backend: multifrontal factorizations in numba, which need no compiler and no SuiteSparse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels import fronts, multifrontal, symbolic
from ..support import memory
from .supernodes import Fronts


@dataclass(frozen=True, eq=False)
class PanelFactor:
    """R as one dense panel for each front."""

    fronts: Fronts
    values: np.ndarray
    backend: str = "builtin"

    def forward(self, g: np.ndarray) -> np.ndarray:
        x = np.array(g)
        fronts.forward(*self.fronts.layout, self.values, x)
        return x

    def backward(self, z: np.ndarray) -> np.ndarray:
        x = np.array(z)
        fronts.backward(*self.fronts.layout, self.values, x)
        return x

    def diagonal(self) -> np.ndarray:
        return self.values[self.fronts.diagonal_places()]

    def matrix(self) -> sparse.csr_array:
        f = self.fronts
        n, lengths = int(f.first[-1]), np.repeat(f.widths, f.pivots)
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(indptr[-1]) + np.repeat(np.repeat(f.offsets[:-1], f.pivots) - indptr[:-1], lengths)
        return sparse.triu(sparse.csr_array((self.values, f.columns[places], indptr), shape=(n, n)), format="csr")


def cholesky(N: sparse.csr_array, shift: float, tree: Fronts) -> PanelFactor | None:
    """The factor of N + shift I, or None if that is not positive definite."""
    values, failed = signed_cholesky((N.indptr, N.indices, N.data), shift, np.ones(len(tree.above)), tree)
    return PanelFactor(fronts=tree, values=values) if failed < 0 else None


def signed_cholesky(N: tuple[np.ndarray, ...], shift: float, signs: np.ndarray, tree: Fronts) -> tuple[np.ndarray, int]:
    """Factor N + shift I = R' S R, given the CSR arrays of N and the sign in S of each front.

    Returns the panels of R, and the column at which the factorization broke down, or -1.
    """
    rest = tree.widths - tree.pivots
    sizes = tree.starts[-1], multifrontal.stack_size(tree.above, rest * (rest + 1) // 2), rest.max() ** 2
    values, stack, block = _allocate(sizes)
    return values, multifrontal.cholesky(*tree.layout, tree.above, *N, shift, signs, values, stack, block)


def qr(M: sparse.csr_array, tree: Fronts) -> PanelFactor | None:
    """The R of M = Q R, or None if a diagonal entry is zero."""
    factor = PanelFactor(fronts=tree, values=qr_panels(M, tree))
    return factor if factor.diagonal().all() else None


def qr_panels(M: sparse.csr_array, tree: Fronts) -> np.ndarray:
    groups = symbolic.group_by_leftmost(M.indptr, M.indices, M.shape[1])
    heights, passed = multifrontal.front_heights(tree.first, tree.offsets, tree.above, groups[0])
    blocks = passed * (tree.widths - tree.pivots) - passed * (passed - 1) // 2
    sizes = tree.starts[-1], multifrontal.stack_size(tree.above, blocks), (heights * tree.widths).max()
    values, stack, front = _allocate(sizes)
    slots = np.empty(passed.max(), np.int64)
    multifrontal.qr(
        *tree.layout, tree.above, M.indptr, M.indices, M.data, *groups, heights, passed, values, stack, front, slots
    )
    return values


def _allocate(sizes: tuple[int, ...]) -> list[np.ndarray]:
    memory.require(8.0 * sum(sizes), "The factorization", "The problem has too much fill for this machine.")
    return [np.zeros(size) for size in sizes]
