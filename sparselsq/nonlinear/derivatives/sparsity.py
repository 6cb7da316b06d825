"""The pattern of a Jacobian, from the rows that change when sets of unknowns move.

It is the binary splitting of group testing. Each row keeps the blocks of unknowns on which it may depend. The blocks
are halved and dealt at random into sets, and a row that stays still while a set moves drops all blocks of that set.
With k entries in the longest row, that takes about 3 k log2(n) evaluations.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...support.precision import EPS, as_csr
from ..differences import Differences
from .columns import Bounds, Evaluate, Grouped, Site, members, require_memory, suppress_domain_errors
from .noise import scattered

# The move of each unknown, relative to itself or to 1. It need only show, and stay in the function's domain.
_MOVE = 1e-3
_FAR_MOVES = 1e7, 1e17, 1e27, 1e37  # each shows an unknown whose unit is up to 1e13 times as large
_SHORTENINGS = 12  # by the same factor, while the function is not finite
# A cap on the rounds among single unknowns. Each leaves under 40% of the false entries, which cost only time.
_LAST_ROUNDS = 8
_MARGIN = 10  # by which a row must miss its forecast, over the error of that, before its pattern is sought again
# Over its step, a column with the relative error e changes the values by about e of themselves, and blurs them by e^2.
# Up to this error, that is 1% of the 1e-8 by which the best steps change them.
_ROUGH = 1e-5
_SUSPECTS = 6  # such rows are tried by one evaluation each, which spares the search if noise or kinks are the cause


class Exploring(Differences):
    """Differences that find their own pattern, and test it with one or two more evaluations for each Jacobian.

    The first search is made off x0, where no entry vanishes by accident. Entries that come later fail the test.
    """

    def __init__(self, evaluate: Evaluate, m: int, bounds: Bounds) -> None:
        super().__init__(Grouped(evaluate, sparse.csr_array((m, len(bounds[0])))), bounds)
        self._rng = np.random.default_rng(0)

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> Any:
        site, was_sharp = self.meter.site(self.columns, x, values), self.is_sharp
        if self._tested_at is None:
            self._widen(*self._aside(site), site.weights > 0)
            self._reach_out(site)
        J = super().jacobian(x, values)
        while self._is_outgrown(site, J):
            J = super().jacobian(x, values)
        return super().jacobian(x, values) if was_sharp and self.sharpen(x, values) else J

    def _is_outgrown(self, site: Site, J: sparse.csr_array) -> bool:
        """Whether entries were missing, which have then been added. Rough columns would hide those of the others."""
        is_rough = (self._tested.shares > _ROUGH) & ~self._tested.is_still
        return any(self._misses_entries(site, J, part) for part in (~is_rough, is_rough) if part.any())

    def _misses_entries(self, site: Site, J: sparse.csr_array, columns: np.ndarray) -> bool:
        """Whether rows miss their forecast along a random move of these columns, because of entries that are new."""
        x, moved = site.x, site.moved(site.inward(scattered(self.steps) * columns))
        misses = abs(self.columns.evaluate(moved) - site.values - J @ (moved - x))
        errors = self.columns.product(abs(self._tested.errors), abs(moved - x)) + self.meter.noise
        errors += EPS * (site.magnitudes + abs(J) @ (abs(x) * columns))
        if not (rows := (misses > _MARGIN * errors) & (site.weights > 0)).any():
            return False
        worst = np.argsort(np.where(rows, errors / misses, np.inf))[: min(_SUSPECTS, np.count_nonzero(rows))]
        return any(self._has_more(site, moved, row) for row in worst) and self._widen(site, moved, rows)

    def _reach_out(self, site: Site) -> None:
        """Longer moves for the unknowns at 0 that have shown no effect, since nothing tells their units."""
        for length in _FAR_MOVES:
            assert isinstance(self.columns, Grouped)
            is_unseen = (site.x == 0) & (np.bincount(self.columns.pattern.indices, minlength=len(site.x)) == 0)
            if not is_unseen.any():
                return
            moved = site.moved(site.inward(length * is_unseen))
            with suppress_domain_errors():
                values = self.columns.evaluate(moved)
                if (rows := (values != site.values) & np.isfinite(values) & (site.weights > 0)).any():
                    self._widen(site, moved, rows)

    def _aside(self, site: Site) -> tuple[Site, np.ndarray]:
        """A point near x, and one twice as far, at both of which the function is finite if that can be had."""
        x, is_used = site.x, site.weights > 0
        moves = np.copysign(_MOVE * np.maximum(abs(x), 1.0), x) * self._rng.uniform(0.5, 1, len(x))
        for _ in range(_SHORTENINGS):
            near, far = (site.moved(multiple * site.inward(moves, 2.0)) for multiple in (1, 2))
            values = self.columns.evaluate(near)
            if np.isfinite(values + self.columns.evaluate(far))[is_used].all():
                break
            moves = _MOVE * moves
        return self.meter.site(self.columns, near, values), far

    def _has_more(self, site: Site, moved: np.ndarray, row: int) -> bool:
        """Whether the row changes if only the unknowns outside its pattern move."""
        assert isinstance(self.columns, Grouped)
        trial, inside = moved.copy(), self.columns.in_row(row)
        trial[inside] = site.x[inside]
        return bool(self.columns.evaluate(trial)[row] != site.values[row])

    def _widen(self, site: Site, moved: np.ndarray, rows: np.ndarray) -> bool:
        """Add the entries of these rows that show on the way to `moved`. False if all were known."""
        assert isinstance(self.columns, Grouped)
        known = self.columns.pattern
        pattern = as_csr(known + dependences(site, moved, rows.nonzero()[0], self._rng))
        if pattern.nnz == known.nnz:
            return False
        self.columns, self._tested_at, self._sharp = Grouped(self.columns.evaluate, pattern), None, None
        return True


def dependences(site: Site, moved: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """A pattern with all entries of these rows that show when unknowns go from x to `moved`, and hardly any others."""
    n = len(moved)
    blocks = np.zeros(len(rows), int)
    for shift in reversed(range((n - 1).bit_length())):
        rows, blocks = np.repeat(rows, 2), (2 * blocks[:, None] + np.arange(2)).ravel()
        require_memory(len(rows), "The pattern that jac_sparsity='auto' has found")
        exists = blocks <= (n - 1) >> shift
        rows, blocks = _sifted(site, moved, rows[exists], blocks[exists], shift, rng)
    for _ in range(_LAST_ROUNDS):
        before = len(rows)
        if 2 * np.bincount(rows, minlength=1).max() > n:  # a Jacobian takes about n evaluations anyway
            break
        rows, blocks = _sifted(site, moved, rows, blocks, 0, rng)
        if len(rows) == before:
            break
    return sparse.csr_array((np.ones(len(rows)), (rows, blocks)), (len(site.values), n))


def _sifted(
    site: Site, moved: np.ndarray, rows: np.ndarray, blocks: np.ndarray, shift: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a row and a block of 2^shift unknowns that survive one round.

    There are as many sets as the longest row has blocks, or twice that in the last rounds. So a false block shares its
    set with a true one in under half of the cases, and the false ones do not multiply as the blocks are halved.
    """
    if not len(rows):
        return rows, blocks
    of_unknowns = np.arange(len(moved)) >> shift
    total = of_unknowns[-1] + 1
    count = min(total, np.bincount(rows).max() * (1 if shift else 2))
    sets, survives = rng.permutation(total) % count, np.zeros(len(rows), bool)
    for unknowns, pairs in zip(members(sets[of_unknowns], count), members(sets[blocks], count), strict=True):
        if len(pairs):
            trial = site.x.copy()
            trial[unknowns] = moved[unknowns]
            survives[pairs] = (site.columns.evaluate(trial) != site.values)[rows[pairs]]
    return rows[survives], blocks[survives]
