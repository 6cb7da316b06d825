"""Sparse QR whose error does not depend on the weights: the counterpart of Hough and Vavasis's decomposition.

Rows of similar weight form a layer, and exact rows the heaviest. Each layer in turn, heaviest first, passes through the
fronts of the elimination tree and is reflected into R. A row of which only noise remains depends on the rows before
it and is dropped, so that its residual, however heavily weighted, cannot leak into the lighter layers.

The arithmetic is double-double, and Q is not kept: each right-hand side takes a factorization. Residuals cannot show
the error under such weights, so two runs with other roundings, layer bounds and tolerances are compared instead.
Both could drop a row that is small but real, so the rank of the rows down to each layer is also found exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus, times, widen
from ...kernels.extended import layered, modular
from ...linalg.analysis import QR_EFFORT, analyse
from ...linalg.multifrontal import layers
from ...linalg.multifrontal.schedule import Schedule, Tree, grouped_rows
from ...linalg.supernodes import Fronts
from ...problem.goal import Goal
from ...problem.options import DEPENDENCE_TOL, STRICT_TOL
from ...support import memory, parallel
from ...support.caching import cached_property
from ...support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ...support.precision import EPS, as_csr, complement, norm, ratio, residual
from ..answer import Answer
from ..assessment import MINOR_ERROR, TRUSTED_ERROR, Assessment
from ..plan import Plan
from . import Task
from .unweighted_rows import UnweightedRows, chained

# Binary orders of magnitude in a layer, for each run. They differ so that the runs cut the layers at other weights.
# Weights 2^12 apart can cost 24 of the 104 bits, and narrower layers take more passes through the tree.
_LAYER_WIDTHS = (12, 10, 11)
_ROW_FACTORS = (1.0, 0.7, 0.9)  # each run multiplies all rows by its own, which changes every rounding error
_MIDDLE_TOL = EPS / 100  # a dependence tolerance between the lenient and the strict, below any rounding of the data
FINE_TOL = 1e-28  # the least tolerance; it is 100 times what the kernel takes for its own rounding error
# On the difference of two runs, whose errors may happen to be alike. Of two independent normal errors, the first
# exceeds 4 times their difference once in 12 times, and 40 times it once in 125. In several directions it is rarer.
_SAFETY_FACTOR = 4
# x hangs on the last bits of the data if one rounding error in them changes it by this share. It is a convention: a
# smaller one overrules data that were meant, and a larger one returns an x that is made of their rounding errors.
_SENSITIVE = 0.01
# An entry that is taken for zero perturbs its row by some share e. With a least relative pivot p, the condition is
# about 1 / p, so x moves by e / p if the rows are consistent, and by up to e / p^2 if they leave a residual (Wedin, BIT
# 13, 1973). The power between these is a convention, and gives no bound. With it, the kernel's rounding brings a
# warning from p = 4e-14 down. With 2 it would from 2e-11, where even the lenient run takes the rows as independent.
_GROWTH_POWER = 1.6
_UNRESOLVED_ADVICE = "The heavy rows or constraints are too nearly dependent for 32 digits. Give them less weight."
_ADVICE = (
    "Heavy rows are nearly, but not exactly, dependent. They were taken as dependent; set dependence_tol to choose."
)


@dataclass(frozen=True, eq=False)
class Triangle:
    """The triangular factor R, as `kernels.extended.layered` stores it, with the transformed right-hand side `sides`.

    The cofactor matrix is inverse(R) diag(inverse_scales)^2 inverse(R'). `place` gives the column of each unknown, and
    `sources` the row from which each row of R started. `ranks` counts the pivots down to each layer but the lightest,
    `scales` has the scale of each pivot's layer, and `least_pivot` is the smallest pivot relative to its row.
    """

    fronts: Fronts
    R: np.ndarray
    inverse_scales: np.ndarray
    sides: np.ndarray
    place: np.ndarray
    sources: np.ndarray
    ranks: np.ndarray
    scales: np.ndarray
    least_pivot: float
    variant: int

    def solve(self, linear_term: np.ndarray | None) -> np.ndarray:
        x = self.sides.copy()
        if linear_term is not None:
            x = plus(x, times(self.inverse_scales, self.whitened(linear_term)))
        layered.back_substitute(*self.fronts.layout, self.R, x)
        return np.ascontiguousarray(x[:, self.place])

    def whitened(self, linear_term: np.ndarray) -> np.ndarray:
        """The z with z'z = c' C c, for the linear term c and the cofactor matrix C."""
        z = np.zeros_like(self.sides)
        z[:, self.place] = linear_term
        layered.forward_substitute(*self.fronts.layout, self.R, z)
        return times(self.inverse_scales, z)

    def logdet(self) -> float:
        """The logarithm of the saddle-point matrix's determinant, without its sign."""
        scales = np.where(self.inverse_scales[0] > 0, self.inverse_scales[0], _ROW_FACTORS[self.variant])
        return 2 * float((np.log(abs(self.R[self.fronts.diagonal_places()])) - np.log(scales)).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class _Run:
    """An answer, and what must be known of its Triangle, which is too large to keep."""

    answer: Answer
    ranks: np.ndarray
    least_pivot: float
    leak: float
    variant: int
    is_finite: bool


def factor(task: Task) -> "Layered":
    return Layered(task.plan)


class Layered:
    """The layered QR method for one System. It keeps only the symbolic analysis, and factors anew in each solve."""

    method, backend = "layered", "builtin"

    def __init__(self, plan: Plan, extra: sparse.csr_array | None = None) -> None:
        """Analyse the pattern of the factor, which is made to cover the rows of `extra` as well."""
        self._plan = plan
        self._analysis = plan.analysis
        if plan.dense.any() or not plan.whitened or (extra is not None and extra.nnz):
            pattern = self._rows(np.zeros((2, plan.system.F.shape[0]))).pattern[:, :-1]
            if extra is not None:
                wider = sparse.csr_array((extra.data, extra.indices, extra.indptr), (extra.shape[0], pattern.shape[1]))
                pattern = sparse.vstack([pattern, wider], format="csr")
            self._analysis = analyse(as_csr(pattern), "auto", plan.options.backend, QR_EFFORT)
        self._known_pivots: dict[bytes, np.ndarray] = {}
        entries = self._analysis.entries
        memory.require(
            60.0 * entries,
            f"The layered factor, with {entries:,} entries,",
            "Make the heaviest rows exact with sigma=0.",
        )

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        """A strict run takes the data as they stand. A lenient one takes nearly dependent rows as dependent."""
        options = self._plan.options
        options.report("factoring layer by layer")
        given = options.dependence_tol
        tolerances = (DEPENDENCE_TOL, STRICT_TOL) if given is None else (given, given)
        run = partial(self._run, g, linear_term)
        work = 10 * self._analysis.fronts.starts[-1]
        pair = partial(parallel.each, lambda variant: run(variant, tolerances[variant]), (0, 1), work)
        lenient, strict = interruptibly(pair, DOUBLE_DOUBLE_FLOPS * self._analysis.flops)
        compared = partial(self._compared, fine=cache(partial(run, 2, FINE_TOL)))

        answer = compared(strict, lenient)
        if given is not None and given > STRICT_TOL:
            return answer
        verified = self.has_exact_ranks(strict)
        if verified and (answer.error <= EPS or given is not None):
            return answer
        if given is None and not (verified and answer.error <= TRUSTED_ERROR) and lenient.is_finite:
            if self.has_exact_ranks(lenient):
                if not verified:  # the strict run has taken its own rounding errors for data
                    return compared(lenient, run(2, _MIDDLE_TOL))
            elif not self._distance(strict, run(1, STRICT_TOL, perturb=True)) <= _SENSITIVE:
                # x hangs on the last bits of the data, so the rows were most likely meant to be dependent.
                error = compared(lenient, strict).assessment.total if verified else np.inf
                return replace(lenient.answer.plus("heavy rows taken as dependent", error, _ADVICE), final=True)
        if not verified:
            return lenient.answer.plus("heavy rows of doubtful rank", np.inf, _UNRESOLVED_ADVICE)
        if 2 * _SAFETY_FACTOR * self._distance(strict, lenient) <= answer.error < np.inf:
            return answer  # most of the error would remain beside a third run
        return min(answer, compared(strict, run(2, STRICT_TOL)), key=lambda candidate: candidate.assessment.total)

    def _distance(self, one: _Run, other: _Run) -> float:
        if not (one.is_finite and other.is_finite):
            return np.inf
        return self._plan.system.relative(plus(one.answer.x, -other.answer.x)[0], one.answer.x[0])

    def _compared(self, one: _Run, other: _Run, fine: Callable[[], _Run]) -> Answer:
        """The first run's answer, with its distance from the second as its error, and what both may have missed.

        `fine` makes a run with the finest tolerance.
        """
        x = one.answer.x[0]
        magnification = ratio(abs(x).max(), norm(self._plan.system.units * x))  # into the caller's variables
        pivot = one.least_pivot**_GROWTH_POWER
        terms = Assessment.of("difference of two runs", self._distance(one, other))
        terms = terms.plus("rounding to double-double", EPS**2 * magnification + ratio(layered.ROUNDING, pivot))
        terms = terms.plus("entries taken for rounding errors", one.leak)
        # Both may have dropped the same small but real remainder of a row, which its small pivot then magnifies.
        dropped = STRICT_TOL * max(magnification, 1.0)
        bound = ratio(dropped, pivot)
        if self._plan.options.dependence_tol is None and bound > max(terms.total, MINOR_ERROR):
            if self.has_exact_ranks(fine()):
                dropped = min(bound, self._distance(one, fine()))
            terms = terms.plus("dropped remainders of rows", dropped)
        return replace(one.answer, assessment=terms.magnified(_SAFETY_FACTOR).advised(_UNRESOLVED_ADVICE))

    def has_exact_ranks(self, run: "Triangle | _Run") -> bool:
        """Whether the run found as many pivots down to each layer as the rows have in exact arithmetic.

        Whitening mixes a trace of lighter rows into heavier ones. It is real, and can add to their rank.
        """
        counts = np.unique(_layer_scales(self._residues, run.variant), return_counts=True)[1]
        if np.array_equal(run.ranks, np.cumsum(counts[::-1])[:-1]):
            return True  # no heavy row was dropped, and two runs would not agree on a pivot of noise
        return np.array_equal(run.ranks, self.exact_ranks(run.variant))

    def has_exact_pivots(self, triangle: Triangle) -> bool:
        """Whether each column got its pivot from the layer that has it in exact arithmetic.

        The ranks can be right although a faint entry was dropped, since its row then takes a later column.
        """
        scale_of = _layer_scales(self._residues, triangle.variant)
        exact = np.maximum(self._exact_pivots(triangle.variant), scale_of.min())
        return np.array_equal(triangle.scales, exact)

    def triangle(self, g: np.ndarray, variant: int, tolerance: float, perturb: bool = False) -> Triangle:
        """One of the three variants of the factorization, with the right-hand side g carried along."""
        fronts = self._analysis.fronts
        n = len(self._analysis.order)
        rows = self._rows(g).perturbed() if perturb else self._rows(g)
        m = rows.pattern.shape[0]
        soft = rows.root_weights.shape[1]
        scale_of = _layer_scales(rows, variant)
        factors = np.hstack([rows.root_weights / scale_of[:soft], widen(np.ones(m - soft))])
        entries = rows.scaled(times(factors, widen(np.full(m, _ROW_FACTORS[variant]))))
        R = np.zeros(2 * fronts.starts[-1])
        sides = np.zeros((2, n))
        scales = np.zeros(n)
        noises = np.zeros(n)
        sources = np.full(n, -1)
        grouped = _GroupedRows(rows.pattern, self._analysis.order)
        ranks = []
        for scale, layer in grouped.layers(scale_of, entries):
            # The exact rows are known to be independent.
            limit = tolerance if scale < np.inf else min(tolerance, STRICT_TOL)
            layers.reflect(self._schedule, layer, scale, limit, (R, sides, scales, noises, sources))
            ranks.append(np.count_nonzero(scales))
        return Triangle(
            fronts=fronts,
            R=R,
            inverse_scales=times(widen(1 / scales), widen(np.full(n, _ROW_FACTORS[variant]))),
            sides=sides,
            place=grouped.place[: self._plan.system.n],
            sources=sources,
            ranks=np.array(ranks[:-1]),
            scales=scales,
            least_pivot=float((abs(R[fronts.diagonal_places()]) / np.sqrt(noises)).min(initial=1.0)),
            variant=variant,
        )

    def _run(
        self, g: np.ndarray, linear_term: np.ndarray | None, variant: int, tolerance: float, perturb: bool = False
    ) -> "_Run":
        triangle = self.triangle(g, variant, tolerance, perturb)
        x = triangle.solve(linear_term)
        answer = Answer(x=x, multipliers=None, dependent=complement(triangle.sources, g.shape[1]))
        is_finite = bool(np.isfinite(x).all())
        if not is_finite:
            answer = Answer(x=np.zeros_like(x), multipliers=None).plus("a column without a pivot", np.inf)
        return _Run(
            answer=answer,
            ranks=triangle.ranks,
            least_pivot=triangle.least_pivot,
            leak=self._leak(triangle, answer.x, g),
            variant=variant,
            is_finite=is_finite,
        )

    def _leak(self, triangle: Triangle, x: np.ndarray, g: np.ndarray) -> float:
        """Wedin's e r / p^2, for an entry e that is real but passes for a rounding error in every run.

        The residual r of its row acts on a pivot p of the same layer, and on a heavier one as far as its weight allows.
        """
        system = self._plan.system
        w = system.root_weights[0]
        r = abs(residual(system.F, x, g)[0, : system.soft])
        pivots = abs(triangle.R[triangle.fronts.diagonal_places()])
        worst = 0.0
        for scale in np.unique(triangle.scales[(triangle.scales > 0) & (triangle.scales < np.inf)]):
            inside = w < scale
            force = ((w[inside] / scale) ** 2 * r[inside]).max(initial=0.0)
            worst = max(worst, ratio(force, pivots[triangle.scales == scale].min() ** 2))
        return layered.ROUNDING * ratio(worst, abs(x[0]).max())

    @cached_property
    def _residues(self) -> UnweightedRows:
        return self._rows(np.zeros((2, self._plan.system.F.shape[0])), modulo=True)

    def exact_ranks(self, variant: int) -> np.ndarray:
        """The exact rank of the rows down to each layer but the lightest."""
        scales = np.unique(_layer_scales(self._residues, variant))[:0:-1]
        pivots = self._exact_pivots(variant)
        return np.array([np.count_nonzero(pivots >= scale) for scale in scales])

    def _exact_pivots(self, variant: int) -> np.ndarray:
        """For each column, the scale of the layer that has its pivot in exact arithmetic. It is 0 for the lightest."""
        rows = self._residues
        scale_of = _layer_scales(rows, variant)
        key = np.unique(scale_of).tobytes()
        if key not in self._known_pivots:
            fronts = self._analysis.fronts
            grouped = _GroupedRows(rows.pattern, self._analysis.order)
            R = np.zeros(fronts.starts[-1])
            diagonal = fronts.diagonal_places()
            pivots = np.zeros(len(diagonal))
            for scale, layer in list(grouped.layers(scale_of, modular.residues(rows.pattern.data)))[:-1]:
                layers.eliminate(self._schedule, layer, R)
                pivots[(pivots == 0) & (R[diagonal] != 0)] = scale
            self._known_pivots[key] = pivots
        return self._known_pivots[key]

    @cached_property
    def _schedule(self) -> Schedule:
        tree = Tree.of(self._analysis.fronts)
        return Schedule(tree, DOUBLE_DOUBLE_FLOPS * tree.flops)

    def _rows(self, g: np.ndarray, modulo: bool = False) -> UnweightedRows:
        rows = UnweightedRows.of(self._plan.system, g, modulo)
        dense = self._plan.dense
        return chained(rows, dense, self._plan.analysis.order) if dense.any() else rows


class _GroupedRows:
    """The pattern of [F, g] with its columns in the order of elimination, and its rows grouped by leftmost column."""

    def __init__(self, pattern: sparse.csr_array, order: np.ndarray) -> None:
        n = len(order)
        *self._pattern, _, self.place, offsets, rows = grouped_rows(pattern, np.append(order, n))
        self._rows = rows[: offsets[n]]
        self._leftmost = np.repeat(np.arange(n), np.diff(offsets[: n + 1]))

    def layers(self, scale_of: np.ndarray, entries: np.ndarray) -> Iterator[tuple[float, tuple]]:
        """For each layer, heaviest first: its scale, and the kernels' tuple of its rows."""
        scale_of_rows = scale_of[self._rows]
        for scale in np.unique(scale_of)[::-1]:
            inside = scale_of_rows == scale
            groups = np.append(0, np.cumsum(np.bincount(self._leftmost[inside], minlength=len(self.place) - 1)))
            yield scale, (*self._pattern, entries, self.place, groups, self._rows[inside])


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
