"""Sparse QR whose error does not depend on the weights: the counterpart of Hough and Vavasis's decomposition.

Rows of similar weight form a layer, and exact rows the heaviest. Each layer in turn, heaviest first, passes through the
fronts of the elimination tree and is reflected into R. A row of which only noise remains depends on the rows before
it and is dropped, so that its residual, however heavily weighted, cannot leak into the lighter layers.

The arithmetic is double-double, and Q is not kept: each right-hand side takes a factorization. Residuals cannot show
the error under such weights, so two runs with other roundings, layer bounds and tolerances are compared instead.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..backends.analysis import analyse
from ..backends.factorization import QR_EFFORT
from ..backends.supernodes import Fronts
from ..core.plan import Plan
from ..core.system import Answer
from ..inputs.options import DEPENDENCE_TOL, STRICT_TOL
from ..kernels import layered, multifrontal, symbolic
from ..kernels.doubledouble import plus, times, widen
from ..kernels.lanes import LANES
from ..support import memory
from ..support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ..support.precision import EPS, as_csr, complement, norm, ratio
from ..support.threads import both
from .unweighted_rows import UnweightedRows

_LAYER_WIDTHS = (12, 10, 11)  # binary orders of magnitude in a layer, for each run; errors grow like its width squared
_ROW_FACTORS = (1.0, 0.7, 0.9)  # each run multiplies all rows by its own, which changes every rounding error
_MIDDLE_TOL = EPS / 100  # a dependence tolerance between the lenient and the strict, below any rounding of the data
_AGREEMENT_TOL = 1e-8  # two runs agree if they share about half of their digits
_LINK_ENTRIES = 24  # entries of a dense row that go into one link of its chain
_ADVICE = (
    "Heavy rows are nearly, but not exactly, dependent. They were taken as dependent; set dependence_tol to choose."
)


@dataclass(frozen=True, eq=False)
class Triangle:
    """The triangular factor R, as `kernels.layered` stores it, with the transformed right-hand side `sides`.

    The cofactor matrix is inverse(R) diag(inverse_scales)^2 inverse(R'). `place` gives the column of each unknown, and
    `sources` the row from which each row of R started.
    """

    fronts: Fronts
    R: np.ndarray
    inverse_scales: np.ndarray
    sides: np.ndarray
    place: np.ndarray
    sources: np.ndarray
    factor: float  # all rows were multiplied by this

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
        scales = np.where(self.inverse_scales[0] > 0, self.inverse_scales[0], self.factor)
        return 2 * float((np.log(abs(self.R[self.fronts.diagonal_places()])) - np.log(scales)).sum())


class Layered:
    """The layered QR method for one System. It keeps only the symbolic analysis, and factors anew in each solve."""

    method, backend, trusted = "layered", "builtin", True

    def __init__(self, plan: Plan, extra: sparse.csr_array | None = None) -> None:
        """Analyse the pattern of the factor, which is made to cover the rows of `extra` as well."""
        self._plan, self._analysis = plan, plan.analysis
        if plan.dense.any() or not plan.whitened or (extra is not None and extra.nnz):
            pattern = self._rows(np.zeros((2, plan.system.F.shape[0])), 0).pattern[:, :-1]
            if extra is not None:
                wider = sparse.csr_array((extra.data, extra.indices, extra.indptr), (extra.shape[0], pattern.shape[1]))
                pattern = sparse.vstack([pattern, wider], format="csr")
            self._analysis = analyse(as_csr(pattern), "auto", plan.options.backend, QR_EFFORT)
        entries = self._analysis.entries
        memory.require(60.0 * entries, f"The layered factor, with {entries:,} entries,", "Try ordering='metis'.")

    def solve(self, g: np.ndarray, tolerance: float, linear_term: np.ndarray | None = None) -> Answer:
        system, options = self._plan.system, self._plan.options
        options.report("factoring layer by layer")
        given = options.dependence_tol
        tolerances = (DEPENDENCE_TOL, STRICT_TOL) if given is None else (given, given)
        work = self._analysis.fronts.starts[-1] * 10
        run = partial(self._run, g, linear_term)
        lenient, strict = both(lambda: run(0, tolerances[0]), lambda: run(1, tolerances[1]), work)

        def distance(one: Answer, other: Answer) -> float:
            error = system.relative(plus(one.x, -other.x)[0], one.x[0]) + one.error + other.error
            error += ratio(EPS**2 * abs(one.x[0]).max(), norm(system.units * one.x[0]))  # both may have lost this
            return 4 * error if error < 0.1 else np.inf

        error = distance(strict, lenient)
        if error <= EPS or given is not None:
            return replace(strict, error=error)
        repeated = distance(strict, run(2, STRICT_TOL))
        if error <= _AGREEMENT_TOL:  # the lenient run has dropped small entries that were real
            return replace(strict, error=min(error, repeated))
        if repeated <= _AGREEMENT_TOL:  # the answer depends on the last bits of the data
            return replace(lenient, error=error, advice=_ADVICE)
        # The strict run has taken its own rounding errors for data.
        return replace(lenient, error=min(error, distance(lenient, run(2, _MIDDLE_TOL))))

    def triangle(self, g: np.ndarray, variant: int, tolerance: float) -> "Triangle":
        """One of the three variants of the factorization, with the right-hand side g carried along."""
        analysis, fronts = self._analysis, self._analysis.fronts
        rows, n = self._rows(g, variant), len(analysis.order)
        m, soft = rows.pattern.shape[0], rows.root_weights.shape[1]
        place = np.empty(n + 1, np.int32)
        place[np.append(analysis.order, n)] = np.arange(n + 1)
        indptr, indices = rows.pattern.indptr, place[rows.pattern.indices]
        groups, ordered = symbolic.group_by_leftmost(indptr, indices, n)
        leftmost, ordered = np.repeat(np.arange(n), np.diff(groups)), ordered[: groups[-1]]

        scale_of = np.append(_layers(rows.root_weights[0], _LAYER_WIDTHS[variant]), np.full(m - soft, np.inf))
        factors = np.hstack([rows.root_weights / scale_of[:soft], widen(np.ones(m - soft))])
        entries = rows.scaled(times(factors, widen(np.full(m, _ROW_FACTORS[variant]))))
        R, sides = np.zeros(2 * fronts.starts[-1]), np.zeros((2, n))
        scales, noises, sources = np.zeros(n), np.zeros(n), np.full(n, -1)
        front, stack, tallest = self._workspace(groups)
        for scale in np.unique(scale_of)[::-1]:
            inside = scale_of[ordered] == scale
            offsets = np.concatenate([[0], np.cumsum(np.bincount(leftmost[inside], minlength=n))])
            absorb = partial(
                layered.absorb, *fronts.layout, fronts.above, indptr, indices, entries, offsets, ordered[inside], scale,
                tolerance, R, sides, scales, noises, sources, front, stack, tallest,
            )  # fmt: skip
            interruptibly(absorb, DOUBLE_DOUBLE_FLOPS * analysis.flops)
        inverse_scales = times(widen(1 / scales), widen(np.full(n, _ROW_FACTORS[variant])))
        return Triangle(
            fronts=fronts,
            R=R,
            inverse_scales=inverse_scales,
            sides=sides,
            place=place[: self._plan.system.n],
            sources=sources,
            factor=_ROW_FACTORS[variant],
        )

    def _run(self, g: np.ndarray, linear_term: np.ndarray | None, variant: int, tolerance: float) -> Answer:
        triangle = self.triangle(g, variant, tolerance)
        x = triangle.solve(linear_term)
        if not np.isfinite(x).all():  # a column without a pivot
            return Answer(x=np.zeros_like(x), multipliers=None, error=np.inf)
        return Answer(x=x, multipliers=None, error=0.0, dependent=complement(triangle.sources, g.shape[1]))

    def _workspace(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Room for the worst case, in which no row is used up as a pivot. Pages that are never touched cost nothing."""
        fronts = self._analysis.fronts
        rest = fronts.widths - fronts.pivots
        heights = np.diff(groups[fronts.first]) + np.bincount(fronts.above + 1, rest, len(rest) + 1)[1:].astype(int)
        heights += layered.SPARE_ROWS
        front = np.empty((2 * heights * (fronts.widths + LANES)).max() + LANES)
        front = front[-front.ctypes.data // 8 % LANES :]  # vectors load faster from whole cache lines
        return front, np.empty(multifrontal.stack_size(fronts.above, rest * (rest + 6))), int(heights.max())

    def _rows(self, g: np.ndarray, jitter: int) -> UnweightedRows:
        rows = UnweightedRows.of(self._plan.system, g, jitter)
        dense = self._plan.dense
        return _chained(rows, dense, self._plan.analysis.order) if dense.any() else rows


def _layers(weights: np.ndarray, width: float) -> np.ndarray:
    """For each weight, a power of two just above the heaviest in its layer."""
    exponents = np.frexp(weights)[1]
    tops: list[int] = []
    for exponent in np.unique(exponents)[::-1]:
        if not tops or exponent <= tops[-1] - width:
            tops.append(exponent)
    ascending = np.array(tops[::-1], int)
    return np.ldexp(1.0, ascending[np.searchsorted(ascending, exponents)])


def _chained(rows: UnweightedRows, dense: np.ndarray, order: np.ndarray) -> UnweightedRows:
    """Each dense row as a chain of short exact rows, whose new unknowns are its partial sums in the given order."""
    entries, (m, n) = rows.pattern.tocoo(), (rows.pattern.shape[0], len(order))
    place = np.append(np.argsort(order), n)
    moved = np.flatnonzero(dense[entries.row] & (entries.col < n))
    moved = moved[np.lexsort((place[entries.col[moved]], entries.row[moved]))]
    owner = entries.row[moved]
    opens = (np.arange(len(moved)) - np.searchsorted(owner, owner)) % _LINK_ENTRIES == 0
    owners, count = owner[opens], int(opens.sum())
    links = np.arange(count)
    # Link i says: its entries + the sum before it = sum i. The last sum stands in the row itself.
    takers = np.where(np.append(owners[1:] == owners[:-1], False)[:count], m + links + 1, owners)
    row, column = entries.row.astype(int), np.where(entries.col == n, n + count, entries.col)
    row[moved] = m + np.cumsum(opens) - 1
    row, column = np.concatenate([row, m + links, takers]), np.concatenate([column, n + links, n + links])
    high = np.concatenate([entries.data, -np.ones(count), np.ones(count)])
    by_row = np.argsort(row, kind="stable")
    indptr = np.searchsorted(row[by_row], np.arange(m + count + 1))
    pattern = sparse.csr_array((high[by_row], column[by_row], indptr), shape=(m + count, n + count + 1))
    return UnweightedRows(
        pattern=as_csr(pattern), low=np.append(rows.low, np.zeros(2 * count))[by_row], root_weights=rows.root_weights
    )
