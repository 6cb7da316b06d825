"""Sparse QR whose error does not depend on the weights: the counterpart of Hough and Vavasis's decomposition.

Rows of similar weight form a layer, and exact rows the heaviest. Each layer in turn, heaviest first, passes through the
fronts of the elimination tree and is reflected into R. A row of which only noise remains depends on the rows before
it and is dropped, so that its residual, however heavily weighted, cannot leak into the lighter layers.

The arithmetic is double-double. R and the reflections are kept, so a right-hand side takes one pass over them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus, times, widen
from ...kernels.extended import modular, substitution
from ...linalg.analysis import QR_EFFORT, analyse
from ...linalg.multifrontal import layers
from ...linalg.multifrontal.schedule import Schedule, Tree, grouped_rows
from ...linalg.supernodes import Fronts
from ...problem.options import STRICT_TOL
from ...support import memory
from ...support.caching import cached_property
from ...support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ...support.precision import as_csr, complement
from ..plan import Plan
from .unweighted_rows import UnweightedRows, Whitening, chained

# Binary orders of magnitude in a layer, for each variant. They differ so that these cut the layers at other weights.
# Weights 2^12 apart can cost 24 of the 104 bits, and narrower layers take more passes through the tree. The last
# variant is for refinement, which wins those bits back. It must only keep a heavy row's last bit, 2^-52, from deciding
# x against a light row of its layer: 2^40 times that is well below the 0.01 at which x counts as hanging on it.
_LAYER_WIDTHS = (12, 10, 11, 20)
_ROW_FACTORS = (1.0, 0.7, 0.9, 1.0)  # each variant multiplies all rows by its own, which changes every rounding error
WIDE = 3


class Variant(NamedTuple):
    """One way to factor. A row is dropped if no more than the share `tolerance` of it remains.

    Each `number` has its own layers and rounding errors. The rows may be `perturbed` by a rounding of their entries.
    """

    number: int
    tolerance: float
    perturbed: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Triangle:
    """The factors of one variant. R is stored as `kernels.extended.layered` describes it.

    The cofactor matrix is inverse(R) diag(inverse_scales)^2 inverse(R').

    Attributes:
        place: The column of each unknown.
        sources: The row from which each row of R started.
        scales: That of each pivot's layer.
        ranks: The number of pivots down to each layer but the lightest.
        least_pivot: The smallest pivot, relative to its row.
        tolerances: The least tolerance that would have led to the same pivots, and the least above it that would not.
        row_factors: What each row was multiplied by before it was reflected.
        dropped_weights: For each row that did not become one of R, the weight of its layer. It is 0 for the others.
    """

    variant: Variant
    fronts: Fronts
    R: np.ndarray
    reflections: layers.Reflections
    whitening: Whitening | None
    inverse_scales: np.ndarray
    place: np.ndarray
    sources: np.ndarray
    scales: np.ndarray
    ranks: np.ndarray
    least_pivot: float
    tolerances: tuple[float, float]
    row_factors: np.ndarray
    dropped_weights: np.ndarray

    def holds_for(self, tolerance: float) -> bool:
        """Whether a factorization with this tolerance would be the same. Exact rows never get more than the strict."""
        least, beyond = self.tolerances
        return tolerance == self.variant.tolerance or (least <= min(tolerance, STRICT_TOL) and tolerance < beyond)

    def solve(self, g: np.ndarray | None, linear_term: np.ndarray | None) -> np.ndarray:
        """The x for a right-hand side and a linear term, in double-double. None stands for zeros."""
        sides = np.zeros_like(self.inverse_scales) if g is None else self.reflected(g).take(self.sources, axis=1)
        if linear_term is not None:
            sides = plus(sides, times(self.inverse_scales, self.whitened(linear_term)))
        return self.back_substituted(sides)

    def whitened(self, linear_term: np.ndarray) -> np.ndarray:
        """The z with z'z = c' C c, for the linear term c and the cofactor matrix C."""
        return times(self.inverse_scales, self.forward_substituted(linear_term))

    def reflected(self, g: np.ndarray) -> np.ndarray:
        """A right-hand side, after all that was done to the rows. Row j of R has the entry sources[j]."""
        u = np.zeros_like(self.row_factors)
        u[:, : g.shape[1]] = g if self.whitening is None else self.whitening.times(g)
        u = times(self.row_factors, u)
        self.reflections.apply(u)
        return u

    def reflected_back(self, u: np.ndarray, rows: int) -> np.ndarray:
        """The transpose of `reflected`, for a System of so many rows. It overwrites u."""
        self.reflections.apply(u, transposed=True)
        y = np.ascontiguousarray(times(self.row_factors, u)[:, :rows])
        return y if self.whitening is None else self.whitening.times(y, transposed=True)

    def forward_substituted(self, linear_term: np.ndarray) -> np.ndarray:
        z = np.zeros_like(self.inverse_scales)
        z[0, self.place], z[1, self.place] = linear_term
        substitution.forward_substitute(*self.fronts.layout, self.R, z)
        return z

    def back_substituted(self, sides: np.ndarray) -> np.ndarray:
        """It overwrites the `sides`."""
        substitution.back_substitute(*self.fronts.layout, self.R, sides)
        return sides.take(self.place, axis=1)

    @cached_property
    def pivots(self) -> np.ndarray:
        return abs(self.R[self.fronts.diagonal_places()])

    def logdet(self) -> float:
        """The logarithm of the saddle-point matrix's determinant, without its sign."""
        scales = np.where(self.inverse_scales[0] > 0, self.inverse_scales[0], _ROW_FACTORS[self.variant.number])
        return 2 * float((np.log(self.pivots) - np.log(scales)).sum())


class LayeredQR:
    """Makes the layered factors of one System, and checks their ranks against exact arithmetic."""

    def __init__(self, plan: Plan, extra: sparse.csr_array | None = None) -> None:
        """Analyse the pattern of the factor, which is made to cover the rows of `extra` as well."""
        self.plan = plan
        self.analysis = plan.analysis
        self._rows = self._rows_of(modulo=False)
        if plan.dense.any() or not plan.whitened or (extra is not None and extra.nnz):
            pattern = self._rows.pattern
            if extra is not None:
                wider = sparse.csr_array((extra.data, extra.indices, extra.indptr), (extra.shape[0], pattern.shape[1]))
                pattern = sparse.vstack([pattern, wider], format="csr")
            self.analysis = analyse(as_csr(pattern), "auto", plan.options.backend, QR_EFFORT)
        self._tree = Tree.of(self.analysis.fronts)
        self._kept: list[Triangle] = []
        self._known_pivots: dict[bytes, np.ndarray] = {}

    def kept(self, variant: Variant) -> Triangle:
        """The Triangle of this variant with its reflections, which later calls get again."""
        if (triangle := self.at_hand(variant)) is None:
            self._kept.append(triangle := self._factor(variant, keep=True))
        return triangle

    def triangle(self, variant: Variant) -> Triangle:
        """One that is kept, or else a new one that has only R."""
        return self.at_hand(variant) or self._factor(variant, keep=False)

    def has_exact_ranks(self, triangle: Triangle) -> bool:
        """Whether it has as many pivots down to each layer as the rows have in exact arithmetic.

        Whitening mixes a trace of lighter rows into heavier ones. It is real, and can add to their rank.
        """
        counts = np.unique(_layer_scales(self._rows, triangle.variant.number), return_counts=True)[1]
        if np.array_equal(triangle.ranks, np.cumsum(counts[::-1])[:-1]):
            return True  # no heavy row was dropped, and two runs would not agree on a pivot of noise
        return np.array_equal(triangle.ranks, self.exact_ranks(triangle.variant.number))

    def has_exact_pivots(self, triangle: Triangle) -> bool:
        """Whether each column got its pivot from the layer that has it in exact arithmetic.

        The ranks can be right although a faint entry was dropped, since its row then takes a later column.
        """
        number = triangle.variant.number
        exact = np.maximum(self._exact_pivots(number), _layer_scales(self._rows, number).min())
        return np.array_equal(triangle.scales, exact)

    def exact_ranks(self, variant: int) -> np.ndarray:
        """The exact rank of the rows down to each layer but the lightest."""
        scales = np.unique(_layer_scales(self._rows, variant))[:0:-1]
        pivots = self._exact_pivots(variant)
        return np.array([np.count_nonzero(pivots >= scale) for scale in scales])

    def at_hand(self, variant: Variant) -> Triangle | None:
        for triangle in self._kept:
            is_alike = triangle.variant._replace(tolerance=variant.tolerance) == variant
            if is_alike and triangle.holds_for(variant.tolerance):
                return triangle
        return None

    def _factor(self, variant: Variant, keep: bool) -> Triangle:
        self.plan.options.report("factoring layer by layer")
        fronts, n = self.analysis.fronts, self._tree.n
        rows = self._rows.perturbed() if variant.perturbed else self._rows
        m, soft = rows.pattern.shape[0], rows.root_weights.shape[1]
        scale_of, common = _layer_scales(rows, variant.number), _ROW_FACTORS[variant.number]
        factors = times(
            np.hstack([rows.root_weights / scale_of[:soft], widen(np.ones(m - soft))]), widen(np.full(m, common))
        )
        place, parts = self._layers(rows.pattern, scale_of, rows.scaled(factors))
        self._require_memory(parts, keep)

        R = np.zeros(2 * fronts.starts[-1])
        scales, noises, sources, margins = np.zeros(n), np.zeros(n), np.full(n, -1), np.zeros((2, n))
        # The exact rows are known to be independent.
        limits = [variant.tolerance if part.scale < np.inf else min(variant.tolerance, STRICT_TOL) for part in parts]
        reflections = interruptibly(
            lambda: layers.Reflections(self._schedule, parts, limits, (R, scales, noises, sources, margins), keep),
            DOUBLE_DOUBLE_FLOPS * self.analysis.flops,
        )
        dropped = complement(sources, soft)
        dropped_weights = np.zeros((2, m))
        with np.errstate(all="ignore"):
            dropped_weights[0, dropped] = (scale_of[dropped] / common) ** 2
            return Triangle(
                variant=variant,
                fronts=fronts,
                R=R,
                reflections=reflections,
                whitening=None if self.plan.system.whitener is None else Whitening(self.plan.system),
                inverse_scales=times(widen(1 / scales), widen(np.full(n, common))),
                place=place[: self.plan.system.n],
                sources=sources,
                scales=scales,
                ranks=np.array([np.count_nonzero(scales >= part.scale) for part in parts[:-1]]),
                least_pivot=float((abs(R[fronts.diagonal_places()]) / np.sqrt(noises)).min(initial=1.0)),
                tolerances=(np.sqrt(margins[1].max(initial=0.0)), np.sqrt(margins[0].min(initial=1.0))),
                row_factors=factors,
                dropped_weights=dropped_weights,
            )

    def _require_memory(self, parts: list[layers.Layer], keep: bool) -> None:
        entries = self.analysis.entries
        memory.require(
            layers.predicted_bytes(entries, parts, keep),
            f"The layered factor, with {entries:,} entries and {len(parts)} layers of weights,",
            "Make the heaviest rows exact with sigma=0.",
        )

    def _exact_pivots(self, variant: int) -> np.ndarray:
        """For each column, the scale of the layer that has its pivot in exact arithmetic. It is 0 for the lightest."""
        scale_of = _layer_scales(self._rows, variant)
        key = np.unique(scale_of).tobytes()
        if key not in self._known_pivots:
            fronts, pattern = self.analysis.fronts, self._rows_of(modulo=True).pattern
            R = np.zeros(fronts.starts[-1])
            diagonal = fronts.diagonal_places()
            pivots = np.zeros(len(diagonal))
            for part in self._layers(pattern, scale_of, modular.residues(pattern.data))[1][:-1]:
                layers.eliminate(self._schedule, part.rows, R)
                pivots[(pivots == 0) & (R[diagonal] != 0)] = part.scale
            self._known_pivots[key] = pivots
        return self._known_pivots[key]

    def _layers(
        self, pattern: sparse.csr_array, scale_of: np.ndarray, entries: np.ndarray
    ) -> tuple[np.ndarray, list[layers.Layer]]:
        """The column of each unknown, and the layers, heaviest first. Their rows are grouped by leftmost column."""
        n = self._tree.n
        indptr, indices, _, place, offsets, rows = grouped_rows(pattern, self.analysis.order)
        rows = rows[: offsets[n]]
        scale_of_rows = scale_of[rows]
        parts = []
        for scale in np.unique(scale_of)[::-1]:
            inside = scale_of_rows == scale
            groups = np.append(0, np.cumsum(inside))[offsets[: n + 1]]
            parts.append(layers.Layer(self._tree, scale, (indptr, indices, entries, place, groups, rows[inside])))
        return place, parts

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._tree, DOUBLE_DOUBLE_FLOPS * self._tree.flops)

    def _rows_of(self, modulo: bool) -> UnweightedRows:
        rows = UnweightedRows.of(self.plan.system, modulo)
        dense = self.plan.dense
        return chained(rows, dense, self.plan.analysis.order) if dense.any() else rows


def _layer_scales(rows: UnweightedRows, variant: int) -> np.ndarray:
    """For each row, a power of two just above the heaviest weight in its layer. It is infinite for exact rows."""
    exponents = np.frexp(rows.root_weights[0])[1]
    tops: list[int] = []
    for exponent in np.unique(exponents)[::-1]:
        if not tops or exponent <= tops[-1] - _LAYER_WIDTHS[variant]:
            tops.append(exponent)
    ascending = np.array(tops[::-1], int)
    scales = np.ldexp(1.0, ascending[np.searchsorted(ascending, exponents)])
    return np.append(scales, np.full(rows.pattern.shape[0] - len(scales), np.inf))
