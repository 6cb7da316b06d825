"""The penalised normal equations of `multiprecision`, factored in Python's `decimal`, one number at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...linalg.decimal_ldl import ZERO, DecimalLDL, Upper
from ...problem.options import Options
from ...problem.system import System
from .saddle_point import analysed

Row = list[tuple[int, Decimal]]

_STANDARD_DIGITS = 300  # work is counted in multiplications of this length; longer ones count by the square of theirs


@dataclass(frozen=True)
class Precision:
    """For a Hessian whose condition may reach 10^digits, and whose `heaviest` root weight is given.

    Then mu^2, at 10^(digits + margin) times its norm, leaves a trace of 10^-margin in x, and raises the condition to
    10^(2 digits + margin). With 2 digits + 3 margin working digits, rounding leaves 10^(-2 margin).
    """

    heaviest: float
    digits: int
    margin: int

    @property
    def working_digits(self) -> int:
        return 2 * self.digits + 3 * self.margin

    @property
    def penalty(self) -> Decimal:
        return Decimal(self.heaviest) ** 2 * Decimal(10) ** (self.digits + self.margin)

    @property
    def multiplication(self) -> float:
        """The work of one."""
        return max(1.0, self.working_digits / _STANDARD_DIGITS) ** 2


@dataclass(frozen=True, eq=False)
class Sides:
    """In double-double: the right-hand sides g of the soft rows, the linear term, and those of all exact rows."""

    g: np.ndarray
    linear_term: np.ndarray | None
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class Values:
    """A solution: in decimals the unknowns and the value of each exact row, and in doubles the rows' multipliers."""

    x: list[Decimal]
    rows: list[Decimal]
    multipliers: np.ndarray


@dataclass(frozen=True, eq=False)
class Elimination:
    """The order of the unknowns for all the exact rows, and the multiplications of one factorization."""

    order: np.ndarray
    multiplications: float

    @classmethod
    def of(
        cls, system: System, options: Options, curvature: Sequence[sparse.csr_array], limit: float
    ) -> "Elimination | None":
        """None if there would be more multiplications than the `limit`."""
        assembly = np.square(np.diff(system.F.indptr), dtype=float).sum() + sum(P.nnz for P in curvature)
        if assembly > limit:
            return None
        if not system.n:
            return cls(np.empty(0, int), 0.0)
        analysis = analysed(system, replace(options, ordering="auto"), curvature, np.zeros(system.F.shape[0], bool))[1]
        multiplications = assembly + analysis.flops / 2
        return cls(analysis.order, multiplications) if multiplications <= limit else None


class PenalisedEquations:
    """The equations at the precision of the current context, for any choice of the exact rows.

    A correlated row keeps a node of its own ahead of the unknowns, as in [-K, w A; A'w, 0], so K is never inverted.
    """

    def __init__(
        self,
        system: System,
        curvature: Sequence[sparse.csr_array],
        order: np.ndarray,
        precision: Precision,
        springs: Mapping[tuple[int, int], Decimal] | None = None,
    ) -> None:
        """`springs` are further entries of the Hessian, on both sides of its diagonal."""
        K = None if system.correlation is None else system.correlation.K
        self._correlated = 0 if K is None else K.shape[0]
        place = self._correlated + np.argsort(order)
        self._place: list[int] = place.tolist()
        self._penalty = precision.penalty
        rows = _rows(system.F, place)
        roots = decimals(system.root_weights)
        signs = np.ones(system.soft) if system.signs is None else system.signs
        self._soft = rows[: system.soft]
        self._exact = rows[system.soft :]
        self._weights = [int(sign) * root * root for sign, root in zip(signs, roots, strict=True)]
        self._weights[: self._correlated] = roots[: self._correlated]
        self._upper: Upper = [{} for _ in range(self._correlated + system.n)]
        self._factored: tuple[list[int], DecimalLDL | None] | None = None
        for i, row in enumerate([] if K is None else _rows(K, np.arange(self._correlated))):
            self._upper[i] = {j: -value for j, value in row if j >= i} | {j: roots[i] * a for j, a in rows[i]}
        _add_squares(self._upper, zip(self._weights[self._correlated :], self._soft[self._correlated :], strict=True))
        for P in curvature:
            for i, row in zip(self._place, _rows(P, place), strict=True):
                self._add_row(i, row)
        for (i, j), value in (springs or {}).items():
            self._add_row(self._place[i], [(self._place[j], value)])

    def solve(self, active: np.ndarray, sides: Sides, forces: Mapping[int, Decimal] | None = None) -> Values | None:
        """The solution under the exact rows that are marked `active`, or None if the matrix is not positive definite.

        `forces` add to the linear term.
        """
        rows = np.flatnonzero(active).tolist()
        if (factor := self._factor(rows)) is None:
            return None
        targets = decimals(sides.targets[:, rows])
        side = [ZERO] * len(self._upper)
        if sides.linear_term is not None:
            for j, value in zip(self._place, decimals(sides.linear_term), strict=True):
                side[j] = value
        for j, value in (forces or {}).items():
            side[self._place[j]] += value
        loads = [w * b for w, b in zip(self._weights, decimals(sides.g), strict=True)]
        side[: self._correlated] = loads[: self._correlated]
        terms = list(zip(loads, self._soft, strict=True))[self._correlated :]
        terms += [(self._penalty * target, self._exact[i]) for i, target in zip(rows, targets, strict=True)]
        for load, row in terms:
            for j, value in row:
                side[j] += load * value
        x = factor.solve(side)
        values = [sum((value * x[j] for j, value in row), ZERO) for row in self._exact]
        y = np.zeros(len(values))
        y[rows] = [float(self._penalty * (target - values[i])) for i, target in zip(rows, targets, strict=True)]
        return Values([x[j] for j in self._place], values, y)

    def _factor(self, rows: list[int]) -> DecimalLDL | None:
        """The latest factorization is kept."""
        factored = self._factored
        if factored is None or factored[0] != rows:
            upper = [dict(row) for row in self._upper]
            _add_squares(upper, ((self._penalty, self._exact[i]) for i in rows))
            factored = self._factored = rows, DecimalLDL.of(upper, self._correlated)
        return factored[1]

    def _add_row(self, i: int, row: Row) -> None:
        target = self._upper[i]
        target |= {j: target.get(j, ZERO) + value for j, value in row if j >= i}


def decimals(values: np.ndarray) -> list[Decimal]:
    """A double-double vector in decimals."""
    return [Decimal(high) + Decimal(low) for high, low in values.T.tolist()]


def _rows(M: sparse.csr_array, place: np.ndarray) -> list[Row]:
    entries = list(zip(place[M.indices].tolist(), map(Decimal, M.data.tolist()), strict=True))
    return [sorted(entries[start:stop]) for start, stop in pairwise(M.indptr.tolist())]


def _add_squares(upper: Upper, terms: Iterable[tuple[Decimal, Row]]) -> None:
    """Add weight * row' row for each weight and sorted row."""
    for weight, row in terms:
        for start, (i, a) in enumerate(row):
            factor = weight * a
            target = upper[i]
            for j, value in row[start:]:
                target[j] = target.get(j, ZERO) + factor * value
