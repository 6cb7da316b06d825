"""The signed factorization in dense fronts, with the pivots and the selected inverse that it can give."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...kernels.extended import signed, substitution
from ...kernels.multifrontal.cholesky import upper_triangle
from ...support import memory
from ...support.caching import cached_property
from ...support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ...support.precision import narrow
from ..analysis import Analysis
from ..multifrontal import cholesky
from ..multifrontal.panels import PanelFactor
from ..supernodes import Fronts
from .signed import Layout, SignedFactor


@dataclass(frozen=True, eq=False)
class FrontalLayout(Layout["FrontalFactor"]):
    """`upper` has the CSR arrays of the upper triangle of K, in the order of the pivots."""

    fronts: Fronts
    upper: cholesky.Upper

    @classmethod
    def cut_by_sign(cls, K: sparse.csr_array, signs: np.ndarray, analysis: Analysis) -> "FrontalLayout":
        """A new front starts wherever the sign changes."""
        order = analysis.order
        cuts = np.flatnonzero(np.diff(signs[order])) + 1
        fronts = Fronts.of_analysed(analysis.parent, analysis.counts, analysis.graph, analysis.vertices, cuts)
        return cls(order=order, signs=signs[order], flops=analysis.flops, fronts=fronts, upper=_upper(K, order))

    @classmethod
    def sorted_by_kind(
        cls, K: sparse.csr_array, signs: np.ndarray, analysis: Analysis, kinds: np.ndarray
    ) -> "FrontalLayout":
        """Each front sorts its nodes, since BLAS works on runs of equal signs. A vertex must have nodes of one kind."""
        first = analysis.front_starts
        front = np.repeat(np.arange(len(first) - 1), np.diff(first))
        keys = front * (kinds.max(initial=0) + 1) + kinds[analysis.order]
        order = analysis.order[np.argsort(keys, kind="stable")]
        weight = analysis.graph.weight[analysis.vertices]
        vertex_keys = keys[np.cumsum(weight) - weight]
        vertices = analysis.vertices[np.argsort(vertex_keys, kind="stable")]
        fronts = Fronts.of_graph(first, analysis.parent, analysis.counts, analysis.graph, vertices)
        return cls(order=order, signs=signs[order], flops=analysis.flops, fronts=fronts, upper=_upper(K, order))

    def _entries_of(self, K: sparse.csr_array) -> np.ndarray:
        return _upper(K, self.order)[2]

    def _holding(self, entries: np.ndarray, sources: np.ndarray) -> Self:
        return replace(self, upper=(*self.upper[:2], entries), sources=sources)

    def _eliminate(self, shifts: np.ndarray, precise: bool, pivoting: cholesky.Pivoting) -> tuple["FrontalFactor", int]:
        fronts = self.fronts
        shifts = shifts[self.order]
        if precise:
            memory.require(16.0 * fronts.starts[-1], "The double-double factor", "The problem has too much fill.")
            values = np.zeros(2 * fronts.starts[-1])
            work = partial(signed.factor, *fronts.layout, fronts.owner, self.signs, *self.upper, shifts, values)
            failed = interruptibly(work, DOUBLE_DOUBLE_FLOPS * self.flops)
        else:
            R, failed = interruptibly(partial(cholesky.of_matrix, self.upper, shifts, pivoting, fronts), self.flops)
            values = R.values
        return FrontalFactor(pivoting.signs, pivoting.added, precise, layout=self, values=values), failed


def _upper(K: sparse.csr_array, order: np.ndarray) -> cholesky.Upper:
    """The arrays have room for all of K, but pages that are never touched cost nothing."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    starts = np.empty(len(order) + 1, np.int64)
    columns = np.empty(K.nnz + 1, np.int32)
    values = np.empty(K.nnz + 1)
    count = upper_triangle(K.indptr, K.indices, K.data, order, place, starts, columns, values)
    return narrow(starts), columns[:count], values[:count]


@dataclass(frozen=True, eq=False)
class FrontalFactor(SignedFactor):
    """The `values` of R are one dense panel for each front. If `precise`, their low parts follow the high ones."""

    layout: FrontalLayout
    values: np.ndarray

    @property
    def R(self) -> PanelFactor:
        return PanelFactor(fronts=self.layout.fronts, values=self.values)

    @property
    def _takes_blocks(self) -> bool:
        return not self.precise

    @cached_property
    def _has_negative_pivots(self) -> bool:
        return bool((self.signs < 0).any())

    def _substitute(self, g: np.ndarray) -> np.ndarray:
        order = self.layout.order
        x = np.empty(g.shape)
        if self.precise:
            z = widen(g[order])
            substitution.forward_substitute(*self.layout.fronts.layout, self.values, z)
            z *= self.signs
            substitution.back_substitute(*self.layout.fronts.layout, self.values, z)
            x[order] = z[0]
        else:
            z = self.R.forward(g.take(order, 0))
            if self._has_negative_pivots:
                z.T[...] *= self.signs
            x[order] = self.R.backward(z)
        return x

    def random_perturbations(self, count: int) -> np.ndarray:
        """`count` random columns with the covariance inverse(R'R), which is the inverse of K with S replaced by I."""
        rng = np.random.default_rng(13)
        out = np.empty((len(self.layout.order), count))
        for column in out.T:
            column[self.layout.order] = self.R.backward(rng.standard_normal(len(column)))
        return out

    def pivots(self) -> np.ndarray:
        """The diagonal of R, in the order of K."""
        pivots = np.empty(len(self.layout.order))
        pivots[self.layout.order] = self.values[self.layout.fronts.diagonal_places()]
        return pivots

    def selected_inverse(self) -> np.ndarray:
        """The entries of inverse(K) on the pattern of R, laid out like `values`. Each front must have one sign."""
        signs = self.signs[self.layout.fronts.first[:-1]]
        return interruptibly(partial(self.R.selected_inverse, signs), 2 * self.layout.flops)
