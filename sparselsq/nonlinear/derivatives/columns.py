"""How a function changes when each unknown moves by itself: for a full Jacobian, or for a sparse one.

Both hold a number for each entry of the Jacobian in one array, which only they know how to lay out.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ...errors import SparseLsqError
from ...kernels.ordering import colouring
from ...support import memory
from ...support.caching import cached_property
from ...support.precision import EPS, as_csr, column_norms, product, transposed_product, with_data

Bounds = tuple[np.ndarray, np.ndarray]
Evaluate = Callable[[np.ndarray], np.ndarray]

# For an entry of the Jacobian: room for 16 doubles, its estimates here and its copies in the solver. With less, memory
# runs out before the refusal. With more, a problem that fits is refused.
_ENTRY_BYTES = 130
_FEW_ENTRIES = 10**5  # these always fit, and asking for the free memory takes longer than a small fit


def require_memory(entries: int, what: str) -> None:
    if entries > _FEW_ENTRIES:
        memory.require(float(_ENTRY_BYTES) * entries, what, "Give jac, or its pattern as jac_sparsity.")


@contextmanager
def suppress_domain_errors() -> Iterator[None]:
    """For a trial far from x, where an error is the function's way to say that its domain has ended."""
    try:
        yield
    except SparseLsqError:
        raise
    except (ArithmeticError, LookupError, ValueError):
        pass


class Full:
    """One evaluation for each column. The entries are an array of m rows and n columns."""

    def __init__(self, evaluate: Evaluate, m: int, n: int) -> None:
        self.evaluate, self.shape = evaluate, (m, n)

    def changes(self, x: np.ndarray, moved: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Entry (i, j) is what row i gains over its value at x if x[j] alone becomes moved[j]."""
        changes, trial = np.zeros(self.shape, order="F"), x.copy()
        for j in (moved != x).nonzero()[0].tolist():
            trial[j] = moved[j]
            np.subtract(self.evaluate(trial), values, out=changes[:, j])
            trial[j] = x[j]
        return changes

    def of_columns(self, v: np.ndarray) -> np.ndarray:
        """A value for each column, in a form that broadcasts against the entries."""
        return v

    def of_rows(self, v: np.ndarray) -> np.ndarray:
        return v[:, None]

    def norms(self, entries: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Those of the columns, with each row times its factor."""
        return np.sqrt((factors * factors).dot(entries * entries))

    def row_sizes(self, v: np.ndarray) -> np.ndarray:
        """For each column, the norm of v over its rows."""
        return np.sqrt(v.dot(v))

    def product(self, entries: np.ndarray, v: np.ndarray) -> np.ndarray:
        return entries.dot(v)

    def transposed_product(self, entries: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y.dot(entries)

    def matrix(self, entries: np.ndarray) -> np.ndarray:
        return entries


class Grouped:
    """One evaluation for each group of columns that share no row. The entries are in the order of the CSR pattern.

    A subclass that knows a cheaper way to the `changes` overrides that method alone.
    """

    def __init__(self, evaluate: Evaluate, pattern: sparse.csr_array) -> None:
        self.evaluate, self.pattern, self.shape = evaluate, as_csr(pattern), pattern.shape

    def changes(self, x: np.ndarray, moved: np.ndarray, values: np.ndarray) -> np.ndarray:
        changes, is_moved = np.zeros(len(self.pattern.indices)), moved != x
        for columns, entries, rows in self._groups:
            if is_moved[columns].any():
                trial = x.copy()
                trial[columns] = moved[columns]
                changes[entries] = (self.evaluate(trial) - values)[rows]
        return changes

    def of_columns(self, v: np.ndarray) -> np.ndarray:
        return v[self.pattern.indices]

    def of_rows(self, v: np.ndarray) -> np.ndarray:
        return np.repeat(v, np.diff(self.pattern.indptr))

    def norms(self, entries: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return column_norms(self.matrix(entries), factors)

    def row_sizes(self, v: np.ndarray) -> np.ndarray:
        return self.norms(self._ones, v)

    def product(self, entries: np.ndarray, v: np.ndarray) -> np.ndarray:
        return product(self.matrix(entries), v)

    def transposed_product(self, entries: np.ndarray, y: np.ndarray) -> np.ndarray:
        return transposed_product(self.matrix(entries), y)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return with_data(self.pattern, entries)

    def in_row(self, row: int) -> np.ndarray:
        return self.pattern.indices[self.pattern.indptr[row] : self.pattern.indptr[row + 1]]

    @cached_property
    def _ones(self) -> np.ndarray:
        return np.ones(len(self.pattern.indices))

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The columns of each group, its entries, and their rows."""
        by_rows, by_columns = self.pattern, as_csr(self.pattern.T)
        groups = colouring.greedy(by_rows.indptr, by_rows.indices, by_columns.indptr, by_columns.indices)
        rows, count = self.of_rows(np.arange(self.shape[0])), groups.max() + 1
        pairs = zip(members(groups, count), members(groups[by_rows.indices], count), strict=True)
        return [(columns, entries, rows[entries]) for columns, entries in pairs]


def members(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """The places at which each of the numbers below `count` stands in `groups`."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count)))[:-1]


class Site:
    """A function about the point x, where it has these `values`. Rows count by their `weights`, which may be 0."""

    def __init__(
        self, columns: Full | Grouped, bounds: Bounds | None, weights: np.ndarray, x: np.ndarray, values: np.ndarray
    ) -> None:
        self.columns, self.bounds, self.weights, self.x, self.values = columns, bounds, weights, x, values
        self.ignores_rows = np.count_nonzero(weights) < len(weights)

    @cached_property
    def spacing(self) -> np.ndarray:
        """That of doubles at x."""
        return np.spacing(abs(self.x))

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """Those of the values, and 0 in the rows that are ignored."""
        return np.where(self.weights > 0, abs(self.values), 0.0) if self.ignores_rows else abs(self.values)

    @cached_property
    def rounding(self) -> np.ndarray:
        """For each column, the norm of the rounding errors of the values in its rows."""
        return EPS / 4 * self.columns.row_sizes(self.weights * self.magnitudes)

    def weighted_by(self, noise: np.ndarray) -> "Site":
        """With each row weighted by its noise, so that neither its unit nor a stiff weight lets it hide the others.

        Rows with less than the typical noise keep their weights, or those that are all but zero would decide.
        """
        weighted = self.weights * noise
        if not len(ordered := np.sort(weighted[weighted > 0])):
            return self
        weights = self.weights / np.maximum(weighted / ordered[len(ordered) // 2], 1.0)
        return Site(self.columns, self.bounds, weights, self.x, self.values)

    def inward(self, steps: np.ndarray, multiple: float = 1.0) -> np.ndarray:
        """The steps, turned round or shortened so that this multiple of them stays within the bounds."""
        if self.bounds is None:
            return steps
        below, above = (self.x - self.bounds[0]) / multiple, (self.bounds[1] - self.x) / multiple
        lengths = abs(steps)
        upwards = np.where(steps > 0, above >= np.minimum(lengths, below), below < np.minimum(lengths, above))
        return np.where(upwards, np.minimum(lengths, above), -np.minimum(lengths, below))

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """x + steps, which rounding must not take beyond the bounds."""
        moved = self.x + steps
        return moved if self.bounds is None else np.minimum(np.maximum(moved, self.bounds[0]), self.bounds[1])

    def slopes(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The difference quotients, and the steps as doubles have taken them. A step of 0 gives a column of zeros."""
        moved = self.moved(steps)
        taken, entries = moved - self.x, self.columns.changes(self.x, moved, self.values)
        entries /= self.columns.of_columns(taken + (taken == 0))
        if self.ignores_rows:
            entries[~np.isfinite(entries) & self.columns.of_rows(self.weights == 0)] = 0.0
        if isinstance(self.columns, Grouped) and not taken.all():
            entries[self.columns.of_columns(taken == 0)] = 0.0
        return entries, taken

    def norms(self, entries: np.ndarray) -> np.ndarray:
        return self.columns.norms(entries, self.weights)

    def chosen(self, columns: np.ndarray, new: np.ndarray, old: np.ndarray | float) -> np.ndarray:
        """The new entries in these columns, and the old ones in the others."""
        return np.where(self.columns.of_columns(columns), new, old)
