"""Exact rows that depend on each other: which can go, whether they agree, and how they share the multipliers."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.plan import Plan
from ..core.system import System
from ..inputs.options import Options
from ..kernels.doubledouble import widen
from ..support.precision import EPS, as_csr, complement, residual
from .deflation import DeflatedSolver

# Dependent rows count as consistent if their combined residual, relative to its terms, is at this level of rounding.
_CONSISTENCY_TOLERANCE = 256 * EPS
_NOISE_FLOOR = 4 * EPS  # relative to the largest unknown; values such as sin(pi) differ from 0 by this much
_MAX_TRACED_ROWS = 6  # violated rows whose dependence is computed; the conflict with the fewest rows is reported
_NONZERO_FRACTION = 1e-9  # a row is part of a dependence if its coefficient exceeds this fraction of the largest


class Conflict(Exception):
    """The exact `rows` cannot all hold."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Redundancy:
    """Splits the exact rows B into independent (`kept`) and redundant (`dropped`) ones, by finding the rank of B'."""

    def __init__(self, system: System, options: Options) -> None:
        self._system, self._B, self._options = system, system.exact_rows, options.auxiliary()
        options.report("checking the constraints for redundancy")
        transposed = as_csr(self._B.T)
        self._columns = np.flatnonzero(np.diff(transposed.indptr))
        dual = System.plain(transposed[self._columns], units=1 / system.exact_scales)
        self._dual = DeflatedSolver(Plan.of(dual, replace(self._options, rank_tol=options.rank_tol)))
        self.dropped = self._dual.rank.free_columns
        self.kept = complement(self.dropped, system.exact)

    @property
    def clear(self) -> bool:
        """Whether the rank of B is beyond doubt: its singular values have a gap, or the dependences are exact."""
        return self._dual.rank.clear or self._dual.null_space.perturbation <= 1e-20

    def misfit(self, x: np.ndarray, d: np.ndarray) -> float:
        """The largest residual of a dropped row, for an x that meets the others. Raises Conflict if it is too large."""
        gaps = abs(residual(self._B, x, d)[0, self.dropped])
        sizes = abs(self._B) @ abs(x[0]) + abs(d[0])
        floor = _NOISE_FLOOR * abs(x[0]).max(initial=0.0)
        excess = gaps / (_CONSISTENCY_TOLERANCE * sizes[self.dropped] + floor + np.finfo(float).tiny)
        conflicts = []
        for at in np.argsort(-excess)[: min(_MAX_TRACED_ROWS, int((excess > 1).sum()))]:
            y = abs(self._dependence(int(self.dropped[at])))
            if gaps[at] > _CONSISTENCY_TOLERANCE * (y @ sizes) + floor * np.linalg.norm(y):
                conflicts.append(np.flatnonzero(y > _NONZERO_FRACTION * y.max()))
        if conflicts:
            raise Conflict(min(conflicts, key=len))
        return float(gaps.max())

    def nearest_consistent(self, d: np.ndarray) -> np.ndarray:
        """B x for an x that minimises |B x - d| in the caller's scaling: Van Loan's (2.12')."""
        x = self._primal.solve(d, minimum_norm=False).x
        return -residual(self._B, x, np.zeros_like(d))

    def satisfying(self, d: np.ndarray) -> np.ndarray:
        """An x that meets the kept rows."""
        return self._kept_rows.solve(np.ascontiguousarray(d[:, self.kept]), minimum_norm=False).x

    def minimum_norm_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers y of all exact rows with least norm and the same B'y as those given for the kept rows."""
        y = np.zeros(self._system.exact)
        y[self.kept] = multipliers
        return self._dual.null_space.remove(widen(y))[0][0]

    def redundant_part(self, multipliers: np.ndarray) -> np.ndarray:
        """The component of the multipliers of all exact rows in the null space of B'."""
        return multipliers - self._dual.null_space.remove(widen(multipliers))[0][0] * (np.diff(self._B.indptr) > 0)

    @cached_property
    def _primal(self) -> DeflatedSolver:
        return DeflatedSolver(Plan.of(System.plain(self._B, self._system.exact_scales), self._options))

    @cached_property
    def _kept_rows(self) -> DeflatedSolver:
        return DeflatedSolver(Plan.of(System.plain(self._B[self.kept]), self._options))

    def _dependence(self, row: int) -> np.ndarray:
        """Coefficients that combine a dropped row and kept rows to zero."""
        y = self._dual.solve(widen(self._B[[row]].toarray()[0, self._columns]), minimum_norm=False).x[0]
        y[row] = -1
        return y
