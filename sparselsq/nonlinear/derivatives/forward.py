"""Steps for forward differences, from how the function behaves (Gill, Murray, Saunders and Wright, 1983).

The quotients over a step h and over a longer one differ by about h |f''| + noise / h, which is also the error of the
first. So two evaluations test a step, whatever the units and the origin of its unknown. A step that fails is sought
among the shorter ones first: far too long a step can look just like noise, but true noise is the least that is seen.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...support.precision import EPS, norm
from .columns import Grouped, Site, suppress_domain_errors

# The first guess, relative to the unknown or to 1. It is the best step for a function that varies on that scale.
GUESS = 2 * np.sqrt(EPS)
# The ratio of the two steps is the square of the golden one, which fractions approximate worst. So the quotients of a
# function that moves in jumps agree only once it has made many.
_LONGER = (3 + np.sqrt(5)) / 2
# A step is kept if its relative error is below this. The best steps have about 3e-8, so a step may be 100 times off.
# A lower value costs searches, and a higher one slows the iteration on ill-conditioned problems.
_SETTLED = 3e-6
# The quotients of a function that has levelled off differ by 1 - 1 / _LONGER = 0.62, and those of pure noise by about
# 1. Below the first value a step gives something of a derivative, and below the second that is no accident.
RESOLVED = 0.2
_CERTAIN = 0.01
# The factors between the steps that are tried. Even in single precision, the steps that are _CERTAIN span a factor of
# 1000, and so cannot be skipped. _CLOSER is for the last trials, on columns whose error stays above _POOR.
_DOWN = 256.0
_UP = 64.0
_CLOSER = 6.0
_POOR = 1e-4
# Beyond the unknown's own size, where a column is most likely just zero, steps that change nothing grow by this factor.
# In double precision, the steps that are _CERTAIN span 1e12.
_LEAP = 1e8
# So far may a step grow, relative to the unknown or to 1: normally, and in the search for a column that was never seen.
# Longer steps take the function where its author does not expect it.
_NEAR = 2.0**-5
_FAR = 1e40
LEAST_SPACINGS = 8  # of doubles in a step, so that the points of a formula differ
_MOST_TRIALS = 24  # of a scan, which then spans 1e57
# A disagreement within this factor of the rounding of the terms is rounding, so that no shorter step can be better.
_ROUNDING = 100
# A good step changes the values by about 1e-8 of their terms. One that changes them by this share is suspect.
_VAST = 1e-3


@dataclass(frozen=True, eq=False)
class Quotients:
    """Forward differences, with the test of their steps.

    Attributes:
        steps: With their signs.
        entries: The quotients.
        errors: What the quotients over the longer steps differ by.
        sizes: The norms of the columns of `entries`.
        gaps: Those of `errors`.
        shares: The relative errors of the columns. They are infinite where a column is zero or not finite.
    """

    steps: np.ndarray
    entries: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    gaps: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, site: Site, steps: np.ndarray, known: tuple[np.ndarray, np.ndarray] | None = None) -> "Quotients":
        """Columns whose step is 0 cost nothing. The slopes over the shorter steps may be `known`."""
        entries, taken = known or site.slopes(site.inward(steps, _LONGER))
        steps = taken * (steps != 0) if known else taken
        errors = site.slopes(_LONGER * steps)[0]
        errors -= entries
        sizes, gaps = site.norms(entries), site.norms(errors)
        # The function may round x + step again, which two quotients over a few spacings of doubles need not show.
        # And rows that have not moved show no error, although their rounding may hide all of their slope.
        lengths = abs(steps)
        unseen = site.spacing / 4 / lengths + np.square(site.rounding / (sizes * lengths))
        shares = np.fmin(gaps / sizes + unseen, np.inf)
        return cls(steps, entries, errors, sizes, gaps, np.where(sizes < np.inf, shares, np.inf))

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.sizes + self.gaps)

    @property
    def is_still(self) -> np.ndarray:
        return self.sizes == 0

    @property
    def is_flat(self) -> np.ndarray:
        """The columns whose quotients have no digit, as at the bottom of a parabola or in pure noise."""
        return (self.gaps > self.sizes / 2) & (self.gaps < np.inf)

    def with_steps(self, steps: np.ndarray) -> "Quotients":
        return replace(self, steps=steps)

    def updated(self, site: Site, columns: np.ndarray, new: "Quotients") -> "Quotients":
        if not columns.any():
            return self
        return Quotients(
            np.where(columns, new.steps, self.steps),
            site.chosen(columns, new.entries, self.entries),
            site.chosen(columns, new.errors, self.errors),
            np.where(columns, new.sizes, self.sizes),
            np.where(columns, new.gaps, self.gaps),
            np.where(columns, new.shares, self.shares),
        )


def first(site: Site) -> Quotients:
    """The quotients at a point about which nothing is known. The steps lead away from 0, where many domains end."""
    x, is_zero = site.x, site.x == 0
    relative, absolute = GUESS * (x + is_zero), np.copysign(GUESS * np.maximum(abs(x), 1.0), x + is_zero)
    # Among many unknowns some are small by chance, and one of them would have its whole group evaluated again.
    guess, other = (absolute, relative) if isinstance(site.columns, Grouped) else (relative, absolute)
    best = Quotients.of(site, guess)
    # An unknown that is all but 0 may be so by chance, and then moves only some of its rows.
    wanted = ~_is_settled(site, best) | (abs(guess) < GUESS * _SETTLED)
    if not np.count_nonzero(wanted):
        return best
    if (differs := wanted & (abs(absolute) > _CLOSER * abs(relative))).any():
        trial = Quotients.of(site, other * differs)
        gains = _is_better(trial, best) & _is_rounding(site, best) & ~_is_vast(site, trial)
        is_better = np.where(abs(other) < abs(guess), _is_better_below(site, trial, best), gains)
        is_better = (is_better & ~_is_blind(site, differs, trial, best)) | _is_blind(site, differs, best, trial)
        best = best.updated(site, differs & is_better, trial)
    return searched(site, best, wanted, far=is_zero | best.is_still.all())


def searched(site: Site, best: Quotients, wanted: np.ndarray, far: np.ndarray) -> Quotients:
    """With better steps for the `wanted` columns, if they need them. Those in `far` may be sought at any distance."""
    if not (wanted := wanted & (best.steps != 0) & ~_is_settled(site, best)).any():
        return best
    # At the bottom of an exact parabola, the quotients are in the ratio of their steps however short these are.
    is_parabola = site.norms(best.errors - (_LONGER - 1) * best.entries) < _SETTLED * best.gaps
    wanted &= ~is_parabola | _is_vast(site, best)
    if (outside := wanted & ~best.is_finite).any():
        trial = Quotients.of(site, -best.steps * outside)
        best = best.updated(site, outside & trial.is_finite, trial)
    start = best
    best = _shortened(site, best, wanted & ~_is_rounding(site, best))
    unmoved = wanted & (best.steps == start.steps) & best.is_finite
    best = _lengthened(site, best, unmoved & (best.shares > _SETTLED), far)
    has_leapt_too_far = unmoved & _is_faint(site, start) & _is_vast(site, best)
    best = _shortened(site, best, has_leapt_too_far)
    for factor in (_CLOSER, 1 / _CLOSER):
        if (poor := wanted & (best.shares > _POOR) & (best.shares < RESOLVED)).any():
            trial = Quotients.of(site, factor * best.steps * poor)
            best = best.updated(site, _is_better(trial, best), trial)
    return best


def _shortened(site: Site, best: Quotients, active: np.ndarray) -> Quotients:
    """Ever shorter steps, until one is good, or the function's noise or the spacing of x is reached."""
    trial = best
    for _ in range(_MOST_TRIALS):
        if not (active := active & (abs(trial.steps) > 2 * LEAST_SPACINGS * site.spacing)).any():
            break
        last, lengths = trial, np.maximum(abs(trial.steps) / _DOWN, LEAST_SPACINGS * site.spacing)
        trial = Quotients.of(site, np.copysign(lengths, trial.steps) * active)
        active = active & ~_is_blind(site, active, trial, best)
        best = best.updated(site, active & _is_better_below(site, trial, best), trial)
        is_noise = (trial.shares > _CLOSER * last.shares) & ~_changes_much(site, last)
        active = active & ~(is_noise | _is_settled(site, trial) | _is_rounding(site, trial))
    return best


def _lengthened(site: Site, best: Quotients, active: np.ndarray, far: np.ndarray) -> Quotients:
    """Ever longer steps, until one is good or the curvature shows."""
    start = last = best
    near = nearby(site)
    longest = np.where(far, _FAR * near, near)
    for _ in range(_MOST_TRIALS):
        before = abs(last.steps)
        lengths = before * np.where(_is_faint(site, last), np.where(before < near / _UP, _UP**2, _LEAP), _UP)
        is_dawning = (last.shares > _POOR) & (last.shares < 2 * RESOLVED)
        lengths = np.where(is_dawning, lengths, np.minimum(lengths, longest))
        if not (active := active & (lengths > 2 * before)).any():
            break
        trial = last
        with suppress_domain_errors():
            trial = Quotients.of(site, np.copysign(lengths, last.steps) * active)
        if trial is last:
            break
        best = best.updated(site, is_better := _is_better(trial, best), trial)
        is_curved = (trial.gaps > 8 * last.gaps) & ~_is_faint(site, last) & ~_is_rounding(site, trial)
        active = active & trial.is_finite & (abs(trial.steps) > 2 * before) & (best.shares > _SETTLED)
        active &= (is_better & (best.shares > _CLOSER * _SETTLED)) | ((best.shares > RESOLVED) & ~is_curved)
        last = trial
    if (woken := _is_faint(site, start) & (best.steps != start.steps)).any():
        best = best.updated(site, woken & ~_is_two_sided(site, woken, best), start)
    return best


def nearby(site: Site) -> np.ndarray:
    """The steps that may be taken without a reason."""
    return _NEAR * np.maximum(abs(site.x), 1.0)


def _is_blind(site: Site, columns: np.ndarray, short: Quotients, long: Quotients) -> np.ndarray:
    """Whether the short step is lost in the rounding of rows that the long one moves."""
    unseen = site.norms(long.entries * (short.entries == 0))
    columns = columns & (abs(short.steps) < abs(long.steps)) & (long.shares < _CERTAIN) & (unseen > _POOR * long.sizes)
    return _is_two_sided(site, columns, long) if columns.any() else columns


def _is_two_sided(site: Site, columns: np.ndarray, trial: Quotients) -> np.ndarray:
    """A function that is too coarse for shorter steps moves on both sides. One that is flat up to a kink does not."""
    opposite = site.slopes(site.inward(-trial.steps * columns))[0]
    allowed = trial.sizes * np.minimum(10 * trial.shares + _CERTAIN, 0.5)
    return columns & ~(site.norms(opposite - trial.entries) > allowed)


def _is_settled(site: Site, trial: Quotients) -> np.ndarray:
    return (trial.shares <= _SETTLED) & ~_is_vast(site, trial)


def _is_faint(site: Site, trial: Quotients) -> np.ndarray:
    """Whether a step changes the values by no more than their rounding, if at all."""
    return trial.sizes * abs(trial.steps) <= site.rounding


def _is_vast(site: Site, trial: Quotients) -> np.ndarray:
    """Whether a step is long both for the values and for x. It may have reached an asymptote, which is straight."""
    is_long = abs(trial.steps) > _UP * GUESS * abs(site.x)
    return is_long & _changes_much(site, trial) if np.count_nonzero(is_long) else is_long


def _changes_much(site: Site, trial: Quotients) -> np.ndarray:
    return trial.sizes * abs(trial.steps) > _VAST * (norm(site.weights * site.magnitudes) or np.inf)


def _is_rounding(site: Site, trial: Quotients) -> np.ndarray:
    """Whether the error is no more than the rounding of the values and of the unknown itself would cause."""
    rounding = _ROUNDING * site.rounding + trial.sizes * site.spacing / 4
    return trial.is_still | (trial.is_finite & (trial.gaps * abs(trial.steps) <= rounding) & ~_is_vast(site, trial))


def _is_better(trial: Quotients, best: Quotients) -> np.ndarray:
    return trial.shares < np.minimum(best.shares / 2, RESOLVED)


def _is_better_below(site: Site, trial: Quotients, best: Quotients) -> np.ndarray:
    """A shorter step also wins if it contradicts the longer one, or if neither sees a slope and it errs less."""
    distance = site.norms(trial.entries - best.entries) / trial.sizes
    is_credible = trial.shares < np.where(_changes_much(site, best), RESOLVED / 2, _CERTAIN)
    contradicts = is_credible & (distance > 5 * trial.shares + 10 * np.minimum(best.shares, _CERTAIN))
    errs_less = (best.shares > RESOLVED) & ~trial.is_still & (trial.gaps < best.gaps / 2)
    serves = (trial.shares <= _SETTLED) & _is_vast(site, best)
    return _is_better(trial, best) | serves | contradicts | errs_less | (trial.is_finite & ~best.is_finite)
