"""A System together with what all its factorizations share: the options, the dense rows and the symbolic analysis."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.analysis import QR_EFFORT, Analyser, Analysis
from ..linalg.factorization import Kind
from ..linalg.scaled_rows import ScaledRows
from ..linalg.seminormal import Seminormal
from ..problem.options import Options
from ..problem.system import System
from ..support.caching import cached_property
from ..support.precision import product

# Up to so many unknowns, dense rows go into the factor if treating them apart fails. A full matrix of this order takes
# 72 MB, and its Cholesky factor 9e9 flops.
DENSE_LIMIT = 3000

# cov is whitened if its blocks have at most this many entries in all, or this many for each row. Otherwise it goes into
# the augmented system. Both are conventions: whitening fills each block, so higher limits cost memory, and lower ones
# send more problems to a method that cannot take a condition above 1e8.
_WHITENED_ENTRIES, _WHITENED_ENTRIES_PER_ROW = 1e6, 100
_DENSE_FACTOR_DIVISOR = 8  # a factor with n^2 / 8 entries is a quarter full, so dense rows have little left to spoil
# An old ordering is kept if the factor grows by at most this. It is a convention: a lower limit orders anew more often,
# and a higher one makes all later factorizations dearer.
_MAX_FILL_GROWTH = 1.3
# A product and a sum take the layered method 25 flops in double-double, about ten times the 2 that they take QR.
_ORDERING_EFFORTS = {"weighting": QR_EFFORT, "layered": 10 * QR_EFFORT}


@dataclass(frozen=True, eq=False)
class Plan:
    """A System with its options and symbolic analysis, ready to be factored.

    `analysis` covers the rows that are not marked `dense`, after whitening if `whitened`.
    """

    system: System
    options: Options
    dense: np.ndarray
    analysis: Analysis
    whitened: bool
    analysed: "_AnalysedRows | None" = None  # those of an earlier system, if the analysis was made for that
    dual_order: np.ndarray | None = None  # a sort key for each row, by which a saddle-point matrix takes the dense ones
    may_be_singular: bool = True  # if not, Cholesky takes no shift, which would slow refinement down

    @staticmethod
    def of(system: System, options: Options, split: bool = True) -> "Plan":
        """Analyse the system. With `split`, dense rows are kept out of the factor."""
        return Draft(system, options, None if split else np.zeros(system.F.shape[0], bool)).plan

    def renewed(self, system: System) -> "Plan":
        """The plan of a system with new values. If its pattern has grown, the ordering is kept unless fill jumps."""
        if system.n != self.system.n:
            return Plan.of(system, self.options)
        if system.F is self.system.F and system.correlation is None and self.system.correlation is None:
            return replace(self, system=system)
        whitened = _whitens(system, self.options.method)
        analysed = self.analysed or _AnalysedRows.of(self)
        if (dense := analysed.dense_rows_of(system, whitened)) is not None:
            return replace(self, system=system, dense=dense, whitened=whitened, analysed=analysed)
        plan = Plan.of(system, replace(self.options, ordering=self.analysis.order))
        if plan.analysis.entries <= _MAX_FILL_GROWTH * self.analysis.entries:
            return replace(plan, options=self.options)
        return Plan.of(system, self.options)

    def reduced(self, free: np.ndarray, kept_exact: np.ndarray | None = None) -> "Plan":
        """The plan of `System.reduced`."""
        kept = np.arange(self.system.exact) if kept_exact is None else kept_exact
        dense = self.system.spliced(self.dense, len(free), kept)
        order = None if self.dual_order is None else self.system.spliced(self.dual_order, len(free), kept)
        return replace(self, system=self.system.reduced(free, kept), dense=dense, dual_order=order)

    def with_unit_rows(self) -> "Plan":
        """The plan for factoring the rows, all soft, with a unit row for each unknown below them."""
        return replace(self, dense=np.append(self.dense, np.zeros(self.system.n, bool)))

    def unweighted(self) -> "Plan":
        """The plan of the same rows, all soft and of equal weight."""
        return replace(self, system=System.plain(self.system.F), whitened=True)

    def factor(self, M: sparse.csr_array | ScaledRows, kind: Kind, shift: float = 0.0) -> Seminormal:
        """Factor M, which has the system's rows in the system's order, possibly weighted and whitened."""
        dense = self.dense
        if kind == "qr":
            M = M.matrix() if isinstance(M, ScaledRows) else M
            if (rows := self._row_order(M)) is not None:
                M, dense = M[rows], dense[rows]
        self.options.report("factoring by QR" if kind == "qr" else "factoring by Cholesky")
        regularised = self.datum_column(~self.dense[: self.system.F.shape[0]]) if dense.any() else np.empty(0, int)
        return Seminormal.of(
            M, dense, regularised, self.analysis, kind, self.options.backend, shift, self.may_be_singular
        )

    def datum_column(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """One column to fix at zero if the rows measure only differences of unknowns, and otherwise none.

        The constant vector is then a null vector, and seeing that early saves a factorization.
        """
        F = self.system.F
        constant = 1 / np.maximum(self.system.units, 1e-300)
        if not F.nnz or product(F, constant)[rows].any():
            return np.empty(0, int)
        return F.indices[[F.nnz // 2]].astype(int)

    def _row_order(self, M: sparse.csr_array) -> np.ndarray | None:
        """The permutation of the rows that `row_order` asks for, or None if they need none."""
        system, choice = self.system, self.options.row_order
        if choice == "auto":
            choice = "weight" if system.stiff else "constraints_first" if system.exact else "constraints_last"
        if not system.n or choice == "constraints_last" or (choice == "given" and system.given_order is None):
            return None
        if choice == "constraints_first":
            return np.roll(np.arange(M.shape[0]), system.exact)
        if choice == "given":
            keys = system.given_order
        elif choice == "weight":
            keys = -abs(M).max(axis=1).toarray()
        else:
            P = self.analysis.permuted(M)
            keys = np.minimum.reduceat(np.append(P.indices, system.n), P.indptr[:-1])
        return np.argsort(np.asarray(keys), kind="stable")


class Draft:
    """A Plan whose analysis is still to be made. Unless `dense` is given, the dense rows are told by their length."""

    def __init__(self, system: System, options: Options, dense: np.ndarray | None = None) -> None:
        self.system = system
        self.options = options
        self.whitened = _whitens(system, options.method)
        self.pattern = system.whitened_pattern if self.whitened else system.F
        self.dense = dense_rows.detect(self.pattern) if dense is None else dense

    @cached_property
    def analyser(self) -> Analyser:
        system, options, dense = self.system, self.options, self.dense
        options.report("ordering the unknowns")
        ordering = options.ordering if isinstance(options.ordering, str) else np.asarray(options.ordering)
        method = "layered" if options.method == "auto" and system.beyond_cholesky else options.method
        effort = _ORDERING_EFFORTS.get(method, 1.0)
        return Analyser(self.pattern[~dense] if dense.any() else self.pattern, ordering, options.backend, effort)

    @cached_property
    def plan(self) -> Plan:
        system, analysis = self.system, self.analyser.best
        if self.dense.any() and _DENSE_FACTOR_DIVISOR * analysis.entries > float(system.n) ** 2:
            return Plan.of(system, self.options, split=False)
        return Plan(system=system, options=self.options, dense=self.dense, analysis=analysis, whitened=self.whitened)


@dataclass(frozen=True, eq=False)
class _AnalysedRows:
    """The rows for which an analysis was made. It serves any system whose rows lie within them."""

    pattern: sparse.csr_array
    labels: np.ndarray
    dense: np.ndarray

    @classmethod
    def of(cls, plan: Plan) -> "_AnalysedRows":
        system = plan.system
        pattern = _pattern(plan.system, plan.whitened)
        if plan.whitened and system.correlation is not None:
            # The weights decide the order in which a block is whitened, but each row lies within the block's longest.
            rows = np.arange(pattern.shape[0])
            lengths = np.diff(pattern.indptr)
            for groups in system.correlation.blocks:
                groups = groups[~plan.dense[groups].any(axis=1)]
                rows[groups] = np.take_along_axis(groups, lengths[groups].argmax(axis=1)[:, None], axis=1)
            pattern = pattern[rows]
        return cls(pattern, _labels(system), plan.dense)

    def dense_rows_of(self, system: System, whitened: bool) -> np.ndarray | None:
        """The mask of the system's dense rows, or None if it has an entry outside the analysed rows."""
        pattern = self.pattern
        labels = _labels(system)
        dense = self.dense
        if not np.array_equal(labels, self.labels):
            if not np.isin(labels, self.labels).all():
                return None
            order = np.argsort(self.labels)
            rows = order[np.searchsorted(self.labels, labels, sorter=order)]
            pattern, dense = pattern[rows], dense[rows]
        return None if (_pattern(system, whitened) > pattern).nnz else dense


def _pattern(system: System, whitened: bool) -> sparse.csr_array:
    M = system.whitened_pattern if whitened else system.F
    return sparse.csr_array((np.ones(M.nnz, bool), M.indices, M.indptr), M.shape)


def _labels(system: System) -> np.ndarray:
    """A number for each row that stays the same when other rows vanish or become exact."""
    if (keys := system.given_order) is None:
        return np.arange(system.F.shape[0])
    # The damping rows share a key, and so do the rows of B. Each row is told apart by its place in that run.
    places = np.arange(len(keys))
    starts = np.maximum.accumulate(np.where(np.diff(keys, prepend=-1) != 0, places, 0))
    return (keys.astype(np.int64) << 32) + places - starts


def _whitens(system: System, method: str) -> bool:
    """Whether the factor is of the whitened rows. If not, the covariance matrix goes into the augmented system."""
    if system.correlation is None or method not in ("auto", "augmented"):
        return True
    entries = sum(groups.size * groups.shape[1] for groups in system.correlation.blocks)
    return method == "auto" and entries <= max(_WHITENED_ENTRIES, _WHITENED_ENTRIES_PER_ROW * system.soft)
