"""The signed factorization of a matrix with so little fill that dense fronts would cost more than they save."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ...kernels import simplicial
from ..analysis import Analysis
from ..multifrontal.cholesky import Pivoting
from .signed import Layout, SignedFactor


@dataclass(frozen=True, eq=False)
class SimplicialLayout(Layout["SimplicialFactor"]):
    """`kernels.simplicial` describes the `lower` triangle of K and the `pattern` of L."""

    lower: tuple
    pattern: tuple

    @classmethod
    def of(cls, K: sparse.csr_array, signs: np.ndarray, analysis: Analysis) -> "SimplicialLayout":
        order = analysis.order
        lower, pattern = simplicial.analyse(K.indptr, K.indices, K.data, order, analysis.entries)
        return cls(order=order, signs=signs[order], flops=analysis.flops, lower=lower, pattern=pattern)

    def _entries_of(self, K: sparse.csr_array) -> np.ndarray:
        (starts, _, entries), _ = simplicial.analyse(K.indptr, K.indices, K.data, self.order, len(self.pattern[1]))
        return entries[: starts[-1]]

    def _holding(self, entries: np.ndarray, sources: np.ndarray) -> Self:
        return replace(self, lower=(*self.lower[:2], entries), sources=sources)

    def _eliminate(self, shifts: np.ndarray, precise: bool, pivoting: Pivoting) -> tuple["SimplicialFactor", int]:
        parts = (2,) if precise else ()
        L = np.empty((len(self.pattern[1]), *parts))
        inverses = np.empty((len(shifts), *parts))
        matrix = self.lower, self.pattern, self.order, shifts
        if precise:
            failed = simplicial.factor_precisely(*matrix, pivoting.signs, L, inverses)
        else:
            failed = simplicial.factor(*matrix, tuple(pivoting), L, inverses)
        return SimplicialFactor(pivoting.signs, pivoting.added, precise, layout=self, L=L, inverses=inverses), failed


@dataclass(frozen=True, eq=False)
class SimplicialFactor(SignedFactor):
    """R' S R, stored as L D L' with the `inverses` of the entries of D."""

    layout: SimplicialLayout
    L: np.ndarray
    inverses: np.ndarray

    def _substitute(self, g: np.ndarray) -> np.ndarray:
        kernel = simplicial.solve_precisely if self.precise else simplicial.solve
        return kernel(self.layout.pattern, self.layout.order, self.L, self.inverses, np.ascontiguousarray(g))
