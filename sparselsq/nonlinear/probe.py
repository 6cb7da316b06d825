"""Experiments on the caller's functions: how noisy the values are, and whether a Jacobian belongs to its function.

Both come from one short line through x, along which all unknowns move. A row whose slope there contradicts the Jacobian
is only a suspect. It is accused once differences of a single entry contradict it too, from both sides.
"""

from dataclasses import dataclass

import numpy as np

from ..support.precision import EPS, norm, with_data
from .algebra.matrices import column_norms, magnitudes, product
from .derivatives import forward
from .derivatives.columns import Full, Grouped, Site
from .derivatives.noise import REACH, Line, scattered
from .derivatives.strides import columns_of, strides
from .functions import Function
from .linearisation import Linearisation

Entry = tuple[int, float, float]  # a column, the derivative that was given, and the one that was measured

# A row is wrong if it disagrees by the share _AGREEMENT of its terms, plus _MARGIN times the error of the differences.
# Lower values accuse a right Jacobian, and higher ones overlook a wrong one.
_AGREEMENT = 1e-4
_MARGIN = 10
# The terms of a row count as at least this share of those of a typical one. Otherwise any approximation would be
# wholly wrong in a row where the true entries pass through zero.
_LEAST_TERMS = 0.1
# So many suspects are tried, the worst first. Rows on a kink are cleared, and with fewer they could hide a true fault.
_SUSPECTS = 6


@dataclass(frozen=True)
class Mismatch:
    """An entry of a Jacobian that differences contradict. `share` is the fault of its row, relative to the terms."""

    function: Function
    row: int
    column: int
    given: float
    measured: float
    share: float

    def __str__(self) -> str:
        function, place = self.function, f"row {self.function.numbers(self.row)}, column {self.column}"
        if function.differences is not None and not self.given:
            return f"{function.pattern_name} has no entry in {place}, but {function.name} depends on that unknown"
        return (
            f"{function.jacobian_name} is wrong in {place}: it gives {self.given:.6g}, but differences of "
            f"{function.name} give {self.measured:.6g}"
        )


def mismatch(here: Linearisation) -> Mismatch | None:
    """The worst entry of any Jacobian or pattern that the caller gave. If all is well, it costs one evaluation."""
    if len(empty := (here.column_norms == 0).nonzero()[0]):
        empty = empty[column_norms(here.B)[empty] == 0]
    for k, function in enumerate(here.objective.functions):
        is_given = isinstance(function, Function) and (function.differences is None or function.has_pattern)
        if is_given and function.is_checked and (len(empty) or not _plainly_agrees(here, k)):
            comparison = _Comparison(here, k)
            found = comparison.worst() or comparison.in_empty_columns(empty)
            if found and found.column not in here.steep:
                return found
    return None


def noise(here: Linearisation, p: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The noise in the residuals and the gaps. It costs six evaluations or more, unless it is known near x.

    A step p that has failed is searched too: a function that is smooth on a short line may jump on a longer one.
    """
    objective, sizes = here.objective, []
    for k, function in enumerate(objective.functions):
        if isinstance(function, Function):
            if not function.meter.serves(here.x):
                _line(here, k)
            if p is not None:
                function.meter.include(_site(here, k), p / REACH)
        sizes.append(function.meter.noise if isinstance(function, Function) else np.zeros(len(function.start)))
    residuals = sizes[0] if len(objective.soft) == len(sizes[0]) else sizes[0][objective.soft]
    if (S := objective.decorrelation) is not None:
        residuals = np.sqrt(product(with_data(S, S.data**2), residuals**2))
    return residuals, np.concatenate([sizes[0][objective.exact], *sizes[1:]])


def safe_moves(here: Linearisation, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `strides` of the residuals in the direction of a step that has failed."""
    function, J = here.objective.fun, here.jacobians[0]
    if (columns := function.differences.columns if function.differences else columns_of(function.values, J)) is None:
        return np.full(len(p), np.inf), np.zeros(len(p), bool)
    if isinstance(columns, Grouped) and J.nnz != columns.pattern.nnz:  # the pattern has grown since
        columns = Grouped(function.values, J)
    return strides(function.meter.site(columns, here.x, here.point.values[0]), J, p)


def _site(here: Linearisation, k: int) -> Site:
    function = here.objective.functions[k]
    assert isinstance(function, Function)
    return function.meter.site(Full(function.values, *function.shape), here.x, here.point.values[k])


def _line(here: Linearisation, k: int) -> Line:
    function = here.objective.functions[k]
    assert isinstance(function, Function)
    if function.meter.line is not None and function.meter.line.x is here.x:
        return function.meter.line
    # Heavy residuals can make the size of a light unknown so large that the line's own rounding would pass for noise.
    sizes = np.minimum(here.sizes, max(abs(here.x).max(), abs(here.objective.origin[0]).max()) or np.inf)
    steps = function.differences.steps if function.differences else forward.GUESS * sizes
    return function.meter.measure(_site(here, k), steps, here.jacobians[k])


def _plainly_agrees(here: Linearisation, k: int) -> bool:
    """Whether one value, about where the line would end, clears every row. That spares the other five."""
    function, J, x = here.objective.functions[k], here.jacobians[k], here.x
    assert isinstance(function, Function)
    site, move = _site(here, k), scattered(REACH * forward.GUESS * here.sizes)
    moved, values, sizes = site.moved(site.inward(move)), site.values, magnitudes(J)
    move = moved - x
    # An unknown that hardly moves would go untested.
    if np.count_nonzero(abs(move) < REACH * site.spacing):
        return False
    agreement, rounding = product(sizes, _AGREEMENT * abs(move)), EPS * abs(values) + product(sizes, EPS * abs(x))
    faults = abs(function.values(moved) - values - product(J, move))
    is_clear = faults <= agreement + _MARGIN * rounding
    return bool(np.count_nonzero(is_clear) == len(values) and norm(rounding) <= norm(agreement))


class _Comparison:
    """One function's Jacobian beside its slopes along a line."""

    def __init__(self, here: Linearisation, k: int) -> None:
        function = here.objective.functions[k]
        assert isinstance(function, Function)
        self._function, self._J = function, here.jacobians[k]
        self._line, self._site = _line(here, k), _site(here, k)

    def worst(self) -> Mismatch | None:
        line, weights, differences = self._line, self._site.weights, self._function.differences
        faults, terms = abs(line.slopes - product(self._J, line.v)), product(magnitudes(self._J), abs(line.v))
        noise = np.maximum(self._function.meter.noise, EPS * self._site.magnitudes)
        allowed = _MARGIN * line.slope_errors(noise) + _AGREEMENT * terms
        if differences is not None:
            allowed += _MARGIN * differences.product_errors(line.v)
        if not len(rows := ((faults > allowed) & (weights > 0)).nonzero()[0]):
            return None
        # A row that has not moved shows no noise, and may be as coarse as any other.
        coarsest = (weights * noise).max() / weights[rows]
        rows = rows[(line.slopes[rows] != 0) | (REACH * faults[rows] > _MARGIN * coarsest)]
        typical = _LEAST_TERMS * np.median((weights * terms)[weights > 0]) / weights[rows]
        shares = faults[rows] / np.maximum(np.maximum(terms[rows], typical), faults[rows])
        for place in np.argsort(-shares, kind="stable")[:_SUSPECTS]:
            row = int(rows[place])
            if found := self._missing_entry(row) or self._suspect_entry(row):
                return Mismatch(self._function, row, *found, float(shares[place]))
        return None

    def in_empty_columns(self, columns: np.ndarray) -> Mismatch | None:
        """The line says little of unknowns that seem to have no effect, since nothing tells how far to move them."""
        x, weights = self._site.x, self._site.weights
        for column in columns[:_SUSPECTS].tolist():
            found = self._quotients(column, weights, forward.GUESS * (x[column] or 1.0))
            row = int(abs(weights * found.entries[:, 0]).argmax())
            if found.shares.item() < forward.RESOLVED and (entry := self._wrong_entry(row, column, found.steps.item())):
                return Mismatch(self._function, row, *entry, 1.0)
        return None

    def _suspect_entry(self, row: int) -> Entry | None:
        column = self._culprit(row, self._line.v.nonzero()[0])
        return self._wrong_entry(row, column, REACH * self._line.v[column])

    def _wrong_entry(self, row: int, column: int, step: float) -> Entry | None:
        """On a kink, any entry between the slopes of its two sides is right."""
        site, differences = self._site, self._function.differences
        unit, only_row = 1.0 * (np.arange(len(site.x)) == column), 1.0 * (np.arange(len(site.values)) == row)
        given = float(product(self._J, unit)[row])
        own_error = differences.product_errors(unit)[row] if differences else 0.0
        sides = []
        for found in (self._quotients(column, only_row, step), self._quotients(column, only_row, -step)):
            slope = float(found.entries[row, 0])
            blur = self._function.meter.noise[row] + abs(slope) * site.spacing[column]
            if np.isfinite(error := abs(found.errors[row, 0]) + blur / abs(found.steps[0]) + own_error):
                sides.append((slope, _MARGIN * error + _AGREEMENT * max(abs(slope), abs(given))))
        if not sides or min(s - error for s, error in sides) <= given <= max(s + error for s, error in sides):
            return None
        return column, given, min(sides, key=lambda side: side[1])[0]

    def _quotients(self, column: int, weights: np.ndarray, step: float) -> forward.Quotients:
        """Those of one column, with the best step near this one for the rows that have these weights."""
        x, bounds = self._site.x, self._site.bounds

        def evaluate(unknown: np.ndarray) -> np.ndarray:
            return self._function.values(np.concatenate([x[:column], unknown, x[column + 1 :]]))

        bounds = None if bounds is None else (bounds[0][[column]], bounds[1][[column]])
        site, wanted = (
            Site(Full(evaluate, len(weights), 1), bounds, weights, x[[column]], self._site.values),
            np.ones(1, bool),
        )
        return forward.searched(site, forward.Quotients.of(site, np.array([step])), wanted, far=~wanted)

    def _missing_entry(self, row: int) -> Entry | None:
        """Only the unknowns outside the row's pattern move, so that any change beyond its noise is evidence."""
        differences = self._function.differences
        if differences is None or not isinstance(columns := differences.columns, Grouped):
            return None
        outside = self._line.v != 0
        outside[columns.in_row(row)] = False
        if not outside.any():
            return None
        column = self._culprit(row, outside.nonzero()[0])
        if not abs(fault := self._fault(row, np.array([column]))) > _MARGIN * self._function.meter.noise[row]:
            return None
        return column, 0.0, fault / (REACH * self._line.v[column])

    def _culprit(self, row: int, columns: np.ndarray) -> int:
        while len(columns) > 1:
            columns = max(np.array_split(columns, 2), key=lambda half: abs(self._fault(row, half)))
        return int(columns[0])

    def _fault(self, row: int, columns: np.ndarray) -> float:
        """What the Jacobian misses of the row's change if only these unknowns move, to the end of the line."""
        site, move = self._site, np.zeros(len(self._site.x))
        move[columns] = REACH * self._line.v[columns]
        return float(self._function.values(site.moved(move))[row] - site.values[row] - product(self._J, move)[row])
