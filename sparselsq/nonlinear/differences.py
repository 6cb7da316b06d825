"""Jacobians by finite differences, with a known error for each entry.

Forward differences have about 8 digits, which is enough for the early steps. After `sharpen`, differences of fourth
order give about 12. The steps of both are tested, and sought again when they fail. `derivatives` has the parts.
"""

from typing import Any

import numpy as np

from ..support.precision import EPS
from .algebra.matrices import all_finite
from .derivatives import central, forward
from .derivatives.columns import Bounds, Full, Grouped, Site
from .derivatives.noise import Meter, of_entries

__all__ = ["Bounds", "Differences"]

# A forward step is tested again once its column has grown or shrunk by _CHANGED, or any unknown has moved by _MOVED of
# its steps, which is some 30 times the length over which the function varies. Lower values cost evaluations. Higher
# ones let a column lose more of its digits unnoticed.
_CHANGED = 16.0
_MOVED = 1e9
# A column that the noise leaves with a larger relative error than _NOISY has its own noise measured, since that of the
# function may all come from the rounding of one other unknown. Its line is the share _SHORT of its step.
_NOISY = 1e-10
_SHORT = 0.01
# Within this share of its steps, the terms of higher order of an estimate hold. They are about 1e-6 of the column, and
# change by 3e-3 of themselves over a step, so that keeping them adds an error of 3e-13.
_SAME_PLACE = 1e-4


class Differences:
    """Differentiates the function of the `columns`, within the `bounds`. `meter` has the noise of its values.

    `error` is the relative error of a typical column of the latest Jacobian.
    """

    def __init__(self, columns: Full | Grouped, bounds: Bounds) -> None:
        self.columns, self.meter, self.error = columns, Meter(columns.shape[0], bounds), float(forward.GUESS)
        self._tested: forward.Quotients
        self._tested_at: np.ndarray | None = None
        self._was_seen = np.zeros(columns.shape[1], bool)
        self._sharp: central.Estimate | None = None
        self._sharp_at: tuple[np.ndarray, np.ndarray]
        self._noise: np.ndarray  # of the values, for each entry

    @property
    def is_sharp(self) -> bool:
        return self._sharp is not None

    @property
    def steps(self) -> np.ndarray:
        """Those of the forward differences."""
        return self._tested.steps

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> Any:
        """An array if the columns are full, and otherwise a sparse matrix with their pattern."""
        site = self.meter.site(self.columns, x, values)
        if self._sharp is None:
            return self.columns.matrix(self._forward(site))
        sharp, (origin, known_values) = self._sharp, self._sharp_at
        if x is origin and values is known_values:
            return self._sharp_matrix(site, sharp.entries)
        is_near = not np.count_nonzero(abs(x - origin) > _SAME_PLACE * abs(sharp.steps))
        if is_near and all_finite(entries := central.repeated(site, sharp)):
            return self._sharp_matrix(site, entries)
        return self._sharp_matrix(site, self._central(site, sharp.steps, sharp.one_sided))

    def sharpen(self, x: np.ndarray, values: np.ndarray) -> bool:
        """Move to differences of fourth order. False if that was done."""
        if self.is_sharp:
            return False
        site = self.meter.site(self.columns, x, values)
        if (unseen := self._tested.is_still).any():  # the last chance of a step that is too short to show anything
            self._test(site, unseen, self.steps, far=~self._was_seen)
        self._central(site, central.first_steps(site, self._tested), np.zeros(len(x), bool))
        return True

    def blunt(self) -> bool:
        """Return to forward differences. False if they are in use."""
        if not self.is_sharp:
            return False
        self._sharp, self.error = None, _typical(self._tested.shares)
        return True

    def gradient_errors(self, forces: np.ndarray) -> np.ndarray:
        """What the errors of the Jacobian add to J' forces: as noise, and with the signs that they showed."""
        errors = (self._sharp or self._tested).errors
        return np.hypot(self.columns.norms(errors, forces), self.columns.transposed_product(errors, forces))

    def product_errors(self, v: np.ndarray) -> np.ndarray:
        """A bound on what they add to J v."""
        return self.columns.product(abs((self._sharp or self._tested).errors), abs(v))

    def _forward(self, site: Site) -> np.ndarray:
        if self._tested_at is None:
            self._keep(site, forward.first(site))
            return self._derivatives(site)
        tested = self._tested
        entries, steps = site.slopes(site.inward(tested.steps))
        sizes = site.norms(entries)
        is_alike = (sizes <= self._most_sizes) & (tested.sizes <= _CHANGED * sizes)
        has_moved = np.count_nonzero(abs(site.x - self._tested_at) > self._most_moves)
        if not has_moved and np.count_nonzero(is_alike) == len(sizes):
            return entries
        doubted = ~is_alike | bool(has_moved)
        self._test(site, doubted, tested.steps, far=np.zeros(len(sizes), bool), known=(entries, steps))
        return site.chosen(doubted, self._derivatives(site), entries)

    def _derivatives(self, site: Site) -> np.ndarray:
        """The tested quotients. A column that is all error is zero, since a tiny one would ask for an enormous step."""
        entries = self._tested.entries
        return site.chosen(~self._is_flat, entries, 0.0) if np.count_nonzero(self._is_flat) else entries

    def _sharp_matrix(self, site: Site, entries: np.ndarray) -> Any:
        """Here too a column is zero, if neither kind of differences has found a digit of it."""
        if self._sharp is not None and np.count_nonzero(unresolved := self._tested.shares >= forward.RESOLVED):
            is_noise = unresolved & (self._sharp.total > forward.RESOLVED * self._sharp.sizes)
            entries = site.chosen(~is_noise, entries, 0.0)
        return self.columns.matrix(entries)

    def _test(
        self,
        site: Site,
        doubted: np.ndarray,
        steps: np.ndarray,
        far: np.ndarray,
        known: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Test the steps of the `doubted` columns here, and seek better ones. Their quotients may be `known`."""
        usable = np.copysign(np.maximum(abs(steps), forward.LEAST_SPACINGS * site.spacing), steps)
        if site.bounds is not None or (usable != steps).any():
            known = None
        trial = forward.searched(site, forward.Quotients.of(site, usable * doubted, known), doubted, far)
        if (doubted & ~trial.is_finite).any():  # the iteration refuses this point, and goes on from the last one
            trial = trial.with_steps(np.where(trial.is_finite, trial.steps, steps))
        self._keep(site, self._tested.updated(site, doubted, trial))

    def _keep(self, site: Site, tested: forward.Quotients) -> None:
        self._tested, self._tested_at, self.error = tested, site.x, _typical(tested.shares)
        self._was_seen, self._is_flat = self._was_seen | (tested.sizes > 0), tested.is_flat
        self._most_sizes, self._most_moves = _CHANGED * tested.sizes * ~self._is_flat, _MOVED * abs(tested.steps)

    def _central(self, site: Site, steps: np.ndarray, one_sided: np.ndarray) -> np.ndarray:
        if is_new := not self.meter.serves(site.x):
            self.meter.measure(site, self.steps)
        of_rows, original = np.maximum(self.meter.noise, EPS / 4 * site.magnitudes), site
        site = site.weighted_by(of_rows)
        if is_new or self._sharp is None:
            self._noise = self.columns.of_rows(of_rows)
        best = central.Estimate.of(site, steps, one_sided, self._noise)
        if (is_new or self._sharp is None) and (noisy := best.noise > _NOISY * best.sizes).any():
            least = self.columns.of_rows(EPS / 4 * site.magnitudes)
            own = np.maximum(of_entries(site, _SHORT * best.steps * noisy), least)
            self._noise = np.where(np.isfinite(own), own, self._noise)
            best = best.updated(site, noisy, central.Estimate.of(site, best.steps * noisy, one_sided, self._noise))
        best = central.improved(site, best, self._noise)
        if (failed := (best.total == np.inf) | ((best.steps == 0) & (self.steps != 0))).any():
            self._test(original, failed, self.steps, far=np.zeros(len(steps), bool))
            best = best.with_quotients(site, failed, self._tested)
        self._sharp, self._sharp_at, self.error = best, (site.x, site.values), _typical(best.total / best.sizes)
        return best.entries


def _typical(shares: np.ndarray) -> float:
    """The median of the relative errors of the columns that have a digit."""
    shares = np.sort(shares[shares < forward.RESOLVED])
    return max(float(shares[(len(shares) - 1) // 2]), 2 * EPS) if len(shares) else float(forward.GUESS)
