"""Jacobians by finite differences, with one evaluation for each group of columns that share no row.

Forward differences have about 8 digits, which is enough for the early steps. `sharpen` then finds the best step for
each column, and extrapolated central differences give about 12.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..kernels.ordering import colouring
from ..support import memory
from ..support.precision import EPS, as_csr, column_norms, product, transposed_product, with_data

Bounds = tuple[np.ndarray, np.ndarray]

# A forward difference with the relative step h has the error h + EPS / h, which is least here.
_FORWARD = np.sqrt(EPS)
# `sharpen` tries so many relative steps, each a quarter of the one before: from 2^-4 to 2^-34. They reach far to both
# sides of EPS^(1/5) = 2^-10, the best step of a fourth-order formula for a function that varies on the scale of x.
_LONGEST = 2.0**-4
_RUNGS = 16
# For an entry of the Jacobian: room for 16 doubles, its estimates here and its copies in the solver. With less, memory
# runs out before the refusal. With more, a problem that fits is refused.
_ENTRY_BYTES = 130
# A step resolves its column if one that is _LONGER times as long agrees with it to the share _RESOLVED. A smaller
# factor takes more evaluations, and a larger one can skip the good steps. A stricter share takes curvature for noise,
# and a laxer one accepts a column with hardly a digit.
_LONGER = 16
_RESOLVED = 0.02
# Steps may grow up to `_LONGEST`, to this share of the function's values, or to this fixed length. Lower caps leave the
# column of a coarse function zero. Higher ones evaluate the function far from x, for each column that is truly zero.
_LARGE_VALUES = 1e-9
_LEAST_LONGEST = 1e-6
# The steps are checked again once an unknown has shrunk by _SHRUNK, and the first differences are taken again if a step
# was _RESCALED times too long. Lower values cost Jacobians. Higher ones let a column lose more of its 8 digits.
_SHRUNK = 1e3
_RESCALED = 100


class Differences:
    """Differentiates `evaluate`, within the `bounds`. Without a `pattern`, any entry may be there.

    `error` is the relative error of a typical column. After `sharpen`, `errors` are the norms of the columns' errors.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], np.ndarray], m: int, pattern: sparse.csr_array | None, bounds: Bounds
    ) -> None:
        self._evaluate, self._bounds, n = evaluate, bounds, len(bounds[0])
        self._is_full, self._pattern = pattern is None, _full(m, n) if pattern is None else as_csr(pattern)
        rows, groups = self._pattern, np.arange(n)
        if pattern is not None:
            columns = as_csr(rows.T)
            groups = colouring.greedy(rows.indptr, rows.indices, columns.indptr, columns.indices)
        self._groups = list(zip(_members(groups), _members(groups[rows.indices], groups.max() + 1), strict=True))
        self._rows = np.repeat(np.arange(m, dtype=np.int32), np.diff(rows.indptr))
        self._least_sizes: np.ndarray | None = None
        self._floors, self._checked = np.zeros(n), np.zeros(n)
        self._best_steps: np.ndarray | None = None
        self.error, self.errors = float(_FORWARD), np.zeros(n)

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> np.ndarray | sparse.csr_array:
        if self._best_steps is not None:
            steps, central = self._fitted(x, self._best_steps)
            entries = _extrapolated(*(self._second_order(x, values, h, central) for h in (steps, steps / 4)))
            if (failed := self._failed(entries, values)).any():
                entries = np.where(failed, self._forward(x, values), entries)
        else:
            entries = self._forward(x, values)
        return entries.reshape(self._pattern.shape) if self._is_full else with_data(self._pattern, entries)

    def sharpen(self, x: np.ndarray, values: np.ndarray) -> bool:
        """Choose for each column the step at which two successive estimates agree best. False if that was done."""
        if self._best_steps is not None:
            return False
        terms = abs(values) + product(self._finite(abs(self._forward(x, values))), abs(x))
        self._best_steps, errors = _FORWARD * self._sizes(x), np.full(len(x), np.inf)
        before = None
        for steps, estimate in self._ladder(x, values):
            if before is not None:
                rounding = EPS * column_norms(self._finite(terms[self._rows] * (estimate != 0)))
                noise = rounding / abs(steps) / (lengths := column_norms(self._finite(estimate)))
                error = self._disagreement(estimate, before[1], values) + noise
                self._best_steps = np.where(error < errors, abs(before[0]), self._best_steps)
                self.errors, errors = np.where(error < errors, error * lengths, self.errors), np.fmin(errors, error)
                if not ((4 * noise < errors) | np.isinf(errors)).any():  # rounding alone makes any shorter step worse
                    break
            before = steps, estimate
        self.error = float(np.clip(np.median(np.nan_to_num(errors, posinf=0.0)), 2 * EPS, 1.0))
        return True

    @property
    def is_sharp(self) -> bool:
        return self._best_steps is not None

    def blunt(self) -> bool:
        """Return to forward differences. False if they are in use."""
        was_sharp, self._best_steps = self.is_sharp, None
        self.error, self.errors = float(_FORWARD), np.zeros(len(self.errors))
        return was_sharp

    def _disagreement(self, new: np.ndarray, old: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each column, relative to the new estimate. Zeros agree over any step that is far too long or short."""
        change = with_data(self._pattern, np.where(np.isfinite(values)[self._rows], new - old, 0.0))
        return np.nan_to_num(column_norms(change) / column_norms(self._finite(new)), nan=np.inf, posinf=np.inf)

    def _lengthen(self, x: np.ndarray, values: np.ndarray, entries: np.ndarray) -> bool:
        """Find longer steps where a coarse or large function does not resolve a column. False if none needs it."""
        sizes, unresolved = self._sizes(x), np.ones(len(x), bool)
        largest = max(_LEAST_LONGEST, _LARGE_VALUES * abs(values[np.isfinite(values)]).max(initial=0.0))
        longest, trial, floors, self._checked = np.maximum(_LONGEST * sizes, largest), sizes, self._floors, sizes
        while (unresolved := unresolved & (_FORWARD * _LONGER * trial <= longest)).any():
            longer = self._quotients(
                x, values, self._fitted(x, _FORWARD * _LONGER * trial * unresolved)[0] * unresolved
            )
            agree = unresolved & (self._disagreement(longer, entries, values) < _RESOLVED)
            self._floors = np.where(agree & (trial > sizes), _LONGER * trial, self._floors)
            unresolved, trial, entries = unresolved & ~agree, _LONGER * trial, longer
        return bool((self._floors != floors).any())

    def _ladder(self, x: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        assert self._least_sizes is not None
        longest = np.maximum(_LONGEST * np.maximum(abs(x), self._least_sizes), _FORWARD * _LONGER**2 * self._floors)
        steps, central = self._fitted(x, longest)
        coarse = self._second_order(x, values, steps, central)
        for _ in range(_RUNGS):
            fine = self._second_order(x, values, steps / 4, central)
            yield steps, _extrapolated(coarse, fine)
            steps, coarse = steps / 4, fine

    def _forward(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        sizes, is_first = self._sizes(x), self._least_sizes is None
        steps = self._fitted(x, _FORWARD * sizes)[0]
        entries = self._quotients(x, values, steps)
        if (failed := self._failed(entries, values)).any():
            entries = np.where(failed, self._quotients(x, values, -steps), entries)
        J = self._finite(abs(entries))
        terms = np.nan_to_num(abs(values), posinf=0.0) + product(J, abs(x))
        self._least_sizes = least_sizes(transposed_product(J, terms), column_norms(J))
        if is_first and (sizes > _RESCALED * self._sizes(x)).any():
            entries = self._forward(x, values)
        if not (is_first or (_SHRUNK * sizes < self._checked).any()):
            return entries
        return self._forward(x, values) if self._lengthen(x, values, entries) else entries

    def _second_order(self, x: np.ndarray, values: np.ndarray, steps: np.ndarray, central: np.ndarray) -> np.ndarray:
        """Central differences, or one-sided ones of the same order."""
        first, second = (self._quotients(x, values, h) for h in (steps, np.where(central, -steps, steps / 2)))
        return np.where(central[self._pattern.indices], (first + second) / 2, 2 * second - first)

    def _quotients(self, x: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        moved, changes = np.clip(x + steps, *self._bounds), np.empty(len(self._rows))
        for columns, entries in self._groups:
            trial, rows = x.copy(), self._rows[entries]
            trial[columns] = moved[columns]
            changes[entries] = self._evaluate(trial)[rows] - values[rows]
        return changes / np.where(moved == x, np.inf, moved - x)[self._pattern.indices]

    def _fitted(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signed steps that stay within the bounds, and whether their opposites do too."""
        below, above, steps = x - self._bounds[0], self._bounds[1] - x, np.ldexp(0.5, np.frexp(steps)[1])
        central = steps <= np.minimum(below, above)
        return np.where(central | (above >= below), np.minimum(steps, above), -np.minimum(steps, below)), central

    def _failed(self, entries: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The entries whose steps have left the function's domain."""
        return ~np.isfinite(entries) & np.isfinite(values)[self._rows]

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(abs(x), self._floors), 1.0 if self._least_sizes is None else self._least_sizes)

    def _finite(self, entries: np.ndarray) -> sparse.csr_array:
        return with_data(self._pattern, np.where(np.isfinite(entries), entries, 0.0))


def least_sizes(overlaps: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The size to assume for an unknown near 0: that at which it would weigh as much as the other terms, up to 1.

    `overlaps` are the products of the columns' magnitudes with the sizes of the rows' terms, and `norms` their norms.
    """
    sizes = overlaps / norms**2
    return np.where(sizes > 0, np.fmin(sizes, 1.0), 1.0)


def _extrapolated(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Richardson's extrapolation of second-order estimates, whose steps differ by a factor of 4."""
    return fine + (fine - coarse) / 15


def _full(m: int, n: int) -> sparse.csr_array:
    what = f"A dense Jacobian of {m:,} x {n:,} by finite differences"
    memory.require(float(_ENTRY_BYTES) * m * n, what, "Give jac, or its pattern as jac_sparsity.")
    return as_csr(sparse.csr_array((np.ones(m * n), np.tile(np.arange(n), m), n * np.arange(m + 1)), (m, n)))


def _members(groups: np.ndarray, count: int = 0) -> list[np.ndarray]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count)))[:-1]
