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

_AGREEMENT = 256 * EPS  # of the terms in a dependence: the most that rounding can leave of a consistent right-hand side
_NOISE_FLOOR = 4 * EPS  # of the largest unknown: values such as sin(pi) differ from 0 by this
_SUSPECTS = 6  # dependences that are traced, of which the shortest in conflict is reported
_INVOLVED = 1e-9  # share of the largest coefficient from which a row takes part in a dependence


class Conflict(Exception):
    """The exact `rows` cannot all hold."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class Redundancy:
    """The rank of the exact rows B, found as that of the columns of B'."""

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
        return self._dual.rank.clear or self._dual.null_space.perturbation <= 1e-20

    def misfit(self, x: np.ndarray, d: np.ndarray) -> float:
        """The largest residual of a dropped row, for an x that meets the others. Raises Conflict if it is too large."""
        gaps = abs(residual(self._B, x, d)[0, self.dropped])
        sizes = abs(self._B) @ abs(x[0]) + abs(d[0])
        floor = _NOISE_FLOOR * abs(x[0]).max(initial=0.0)
        excess = gaps / (_AGREEMENT * sizes[self.dropped] + floor + np.finfo(float).tiny)
        conflicts = []
        for at in np.argsort(-excess)[: min(_SUSPECTS, int((excess > 1).sum()))]:
            y = abs(self._dependence(int(self.dropped[at])))
            if gaps[at] > _AGREEMENT * (y @ sizes) + floor * np.linalg.norm(y):
                conflicts.append(np.flatnonzero(y > _INVOLVED * y.max()))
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

    def shared(self, multipliers: np.ndarray) -> np.ndarray:
        """From the multipliers of the kept rows, the smallest for all rows that exert the same force."""
        y = np.zeros(self._system.exact)
        y[self.kept] = multipliers
        return self._dual.null_space.remove(widen(y))[0][0]

    def redundant_part(self, multipliers: np.ndarray) -> np.ndarray:
        """The part of the multipliers of all rows that exerts no force."""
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
