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

_FORWARD = np.sqrt(EPS)  # the relative step at which truncation and rounding errors are alike
_LONGEST, _RUNGS = 2.0**-4, 16  # the relative steps that `sharpen` tries; each is a quarter of the one before
_ENTRY_BYTES = 130  # for an entry of the Jacobian: its estimates here, and its copies in the solver
_RESCALED = 100  # the first differences are taken again if they show that a step was this much too long


class Differences:
    """Differentiates `evaluate`, within the `bounds`. Without a `pattern`, any entry may be there.

    `errors` estimates the relative error of each column.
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
        self._best_steps: np.ndarray | None = None
        self.errors = np.full(n, _FORWARD)

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        if self._best_steps is not None:
            steps, central = self._fitted(x, self._best_steps)
            entries = _extrapolated(*(self._second_order(x, values, h, central) for h in (steps, steps / 4)))
            if (failed := self._failed(entries, values)).any():
                entries = np.where(failed, self._forward(x, values), entries)
        else:
            entries = self._forward(x, values)
        J = with_data(self._pattern, entries)
        if self._is_full:
            (J := J.copy()).eliminate_zeros()
        return J

    def sharpen(self, x: np.ndarray, values: np.ndarray) -> bool:
        """Choose for each column the step at which two successive estimates agree best. False if that was done."""
        if self._best_steps is not None:
            return False
        terms = abs(values) + product(abs(J := self._finite(self._forward(x, values))), abs(x))
        rounding, lengths = EPS * column_norms(self._finite(terms[self._rows] * (J.data != 0))), column_norms(J)
        self._best_steps, errors = _FORWARD * self._sizes(x), np.full(len(x), np.inf)
        usable, before = np.isfinite(values)[self._rows], None
        for steps, estimate in self._ladder(x, values):
            if before is not None:
                change = column_norms(with_data(self._pattern, np.where(usable, estimate - before[1], 0.0)))
                # Where the function is constant to rounding, as over a very long or short step, estimates agree too.
                lost = lengths - 2 * column_norms(self._finite(estimate))
                error = np.maximum(change, lost) + rounding / abs(steps)
                self._best_steps = np.where(error < errors, abs(before[0]), self._best_steps)
                errors = np.fmin(errors, error)
                if not (4 * rounding < errors * abs(steps)).any():  # rounding alone makes any shorter step worse
                    break
            before = steps, estimate
        self.errors = np.clip(np.nan_to_num(errors / lengths), EPS, 1.0)
        return True

    def _ladder(self, x: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        steps, central = self._fitted(x, _LONGEST * self._sizes(x))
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
        return self._forward(x, values) if is_first and (sizes > _RESCALED * self._sizes(x)).any() else entries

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
        return np.maximum(abs(x), 1.0 if self._least_sizes is None else self._least_sizes)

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
