"""The optimality conditions for one right-hand side, and their residuals in any number of words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...problem.complex_to_real import real_matrix
from ...problem.system import System
from ...support.precision import EPS, magnitudes, product, sizes_of_terms
from ...support.words import Words


@dataclass(frozen=True, eq=False)
class Conditions:
    """F'y + c = P x, where y holds the forces: W (g - F x) in the soft rows, and the multipliers of the exact rows.

    P is the sum of the `curvature` terms. g and the `linear_term` c are in double-double.
    """

    system: System
    g: np.ndarray
    curvature: Sequence[sparse.csr_array] = ()
    linear_term: np.ndarray | None = None

    def size(self, x: np.ndarray) -> np.ndarray:
        """That of the data, whose rounding decides which forces count as zero, as a column.

        It is one number for least squares. Otherwise each exact row has that of the terms of P x and c that it meets.
        """
        system = self.system
        size = abs(self.g[0]).max(initial=0.0)
        if system.soft or self.linear_term is None:
            return np.full((1, 1), size)
        columns = np.unique(system.F.indices)
        terms = abs(self.linear_term[0])
        size = max(size, terms.max(initial=0.0))
        for P in self.curvature[:1]:
            terms[columns] += sizes_of_terms(P, x, columns)
        return (product(magnitudes(system.F), terms) + EPS * size)[:, None]

    def residual(self, x: Words) -> Words:
        return Words.of(self.g, x.count).plus_product(self.system.F, -x)

    def decorrelated(self, scaled: Words) -> Words:
        """The weighted residuals over the root weights w, from w times the residuals of the soft rows."""
        system = self.system
        if system.signs is not None:
            return scaled.times(widen(system.signs))
        if system.correlation is None:
            return scaled
        K = system.correlation.K
        side, uncorrelated = scaled[: K.shape[0]], scaled[K.shape[0] :]
        solution = Words(np.zeros_like(side.parts))
        for _ in range(scaled.count):  # each solve gains at least one word
            solution = solution.plus(system.correlation.solve(side.plus_product(K, -solution).rounded))
        return solution.joined(uncorrelated)

    def imbalance(self, x: Words, forces: Words) -> Words:
        """F'y + c - P x."""
        total = Words.of(np.zeros((2, self.system.n)) if self.linear_term is None else self.linear_term, x.count)
        for P in self.curvature:
            total = total.plus_product(real_matrix(P) if P.dtype == complex else P, -x)
        return total.plus_product(self.system.transposed, forces)
