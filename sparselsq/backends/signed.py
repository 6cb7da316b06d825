"""The signed Cholesky factorization K = R' S R of a symmetric K, where S is diagonal with entries 1 and -1.

There is no pivoting, so K must come in an order in which the sign of every pivot is known.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..kernels.extended import layered, signed
from ..support import memory
from ..support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ..support.precision import as_csr
from .analysis import analyse
from .multifrontal import cholesky
from .multifrontal.panels import PanelFactor
from .supernodes import Fronts


class WrongSign(ArithmeticError):
    """The pivot of `column` does not have the sign that it must have."""

    def __init__(self, column: int) -> None:
        super().__init__(f"the pivot of column {column} has the wrong sign")
        self.column = column


@dataclass(frozen=True, eq=False)
class Layout:
    """The symbolic analysis of K.

    With rows and columns in `order`, the upper triangle of K has the `pattern`, and the entries K.data[sources].
    """

    order: np.ndarray
    signs: np.ndarray
    fronts: Fronts
    pattern: sparse.csr_array
    sources: np.ndarray
    flops: float

    @classmethod
    def of(cls, K: sparse.csr_array, signs: np.ndarray, order: np.ndarray) -> "Layout":
        """Analyse K, which must store both triangles and the whole diagonal. Duplicate entries add up."""
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        later = place[K.indices] >= np.repeat(place, np.diff(K.indptr))
        sources = np.flatnonzero(later)
        indptr = np.append(0, np.cumsum(later))[K.indptr]
        analysis = analyse(as_csr(sparse.csr_array((sources, K.indices[sources], indptr), K.shape)), order, "builtin")
        order, upper = analysis.order, analysis.pattern[analysis.order]
        fronts = Fronts.of(analysis.parent, analysis.counts, upper, np.flatnonzero(np.diff(signs[order])) + 1)
        return cls(
            order=order, signs=signs[order], fronts=fronts, pattern=upper, sources=upper.data, flops=analysis.flops
        )

    def factor(self, entries: np.ndarray, precise: bool = False) -> "SignedFactor":
        """Factor the matrix with these entries, in the order of K.data. `precise` works in double-double."""
        fronts, upper = self.fronts, self.pattern
        signs, arrays = self.signs[fronts.first[:-1]], (upper.indptr, upper.indices, entries[self.sources])
        if precise:
            memory.require(16.0 * fronts.starts[-1], "The double-double factor", "The problem has too much fill.")
            values = np.zeros(2 * fronts.starts[-1])
            work = partial(signed.factor, *fronts.layout, fronts.owner, signs, *arrays, values)
            failed = interruptibly(work, DOUBLE_DOUBLE_FLOPS * self.flops)
        else:
            R, failed = interruptibly(partial(cholesky.of_matrix, arrays, 0.0, signs, fronts), self.flops)
            values = R.values
        if failed >= 0:
            raise WrongSign(int(self.order[failed]))
        return SignedFactor(layout=self, values=values, precise=precise)


@dataclass(frozen=True, eq=False)
class SignedFactor:
    """The R of K = R' S R, as one dense panel for each front. If `precise`, the values are double-double."""

    layout: Layout
    values: np.ndarray
    precise: bool

    def solve(self, g: np.ndarray) -> np.ndarray:
        """The solution of K x = g. A precise factor also takes a double-double g."""
        order, signs, fronts = self.layout.order, self.layout.signs, self.layout.fronts
        x = np.empty(len(order))
        if self.precise:
            z = widen(g[order]) if g.ndim == 1 else np.ascontiguousarray(g[:, order])
            layered.forward_substitute(*fronts.layout, self.values, z)
            z *= signs
            layered.back_substitute(*fronts.layout, self.values, z)
            x[order] = z[0]
        else:
            R = PanelFactor(fronts=fronts, values=self.values)
            x[order] = R.backward(signs * R.forward(g[order]))
        return x

    def random_perturbations(self, count: int) -> np.ndarray:
        """`count` random columns with the covariance inverse(R'R), which is the inverse of K with S replaced by I."""
        R, rng = PanelFactor(fronts=self.layout.fronts, values=self.values), np.random.default_rng(13)
        out = np.empty((len(self.layout.order), count))
        for column in out.T:
            column[self.layout.order] = R.backward(rng.standard_normal(len(column)))
        return out

    def pivots(self) -> np.ndarray:
        """The diagonal of R, in the order of K."""
        pivots = np.empty(len(self.layout.order))
        pivots[self.layout.order] = self.values[self.layout.fronts.diagonal_places()]
        return pivots

    def selected_inverse(self) -> np.ndarray:
        """The entries of inverse(K) on the pattern of R, laid out like `values`."""
        R = PanelFactor(fronts=self.layout.fronts, values=self.values)
        return interruptibly(partial(R.selected_inverse, self.layout.signs[R.fronts.first[:-1]]), 2 * self.layout.flops)
