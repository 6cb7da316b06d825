"""Differences of fourth order, whose steps balance the measured noise against the error of the formula.

The polynomial through x and four more points gives the derivative. Its coefficients fall off geometrically, which
foretells the first one that is left out, and so the error of the formula. Near a bound, or the end of the function's
domain, all points lie on one side.
"""

from dataclasses import dataclass

import numpy as np

from ...support.precision import EPS
from .columns import Site
from .forward import LEAST_SPACINGS, RESOLVED, Quotients, nearby

# The points, in steps. The noise of the derivative is _GAIN times that of the values over the step, and the noise of
# the last two coefficients is about four times as much: these are the norms of the formulas' weights.
_BOTH_SIDES = np.array([0.4, -0.4, 1.0, -1.0])[:, None]
_ONE_SIDE = np.array([0.25, 0.5, 0.75, 1.0])[:, None]
_GAIN = 2.1, 22.0
_MARGIN = 3.0  # on the forecast of the next coefficient, since those of a function with complex poles oscillate
# A step is changed if that promises to divide its error by this. Less costs evaluations for a fraction of a digit.
_WORTH = 10.0
# The most that a step grows or shrinks at once, and a cap on the trials. The forecast is poor over a longer way.
_MOST_FACTOR = 100.0
_MOST_TRIALS = 6
# A relative error that needs no better step. A straight column would otherwise get ever longer ones.
_ENOUGH = 1e-13
_AMPLE = 1e-5  # the same, where only the standard errors would gain


@dataclass(frozen=True, eq=False)
class Estimate:
    """Derivatives, with their errors.

    Attributes:
        steps: Their signs count where the points lie on one side.
        one_sided: The columns whose domain ends on the other side.
        is_central: Those whose points lie on both sides.
        entries: The derivatives.
        higher: What the last two points have added to them.
        errors: Those of the derivatives, with the signs of the last coefficient.
        sizes: The norms of the columns of `entries`.
        noise: Those of the error that the noise causes.
        truncation: Those of the error of the formula.
        is_long: The columns that need no longer step.
    """

    steps: np.ndarray
    one_sided: np.ndarray
    is_central: np.ndarray
    entries: np.ndarray
    higher: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray
    truncation: np.ndarray
    is_long: np.ndarray

    @classmethod
    def of(cls, site: Site, steps: np.ndarray, one_sided: np.ndarray, noise: np.ndarray) -> "Estimate":
        """`noise` is that of the values, for each entry. Columns whose step is 0 cost nothing."""
        spread = site.columns.of_columns
        steps, is_central = _fitted(site, steps, one_sided)
        unit = steps + (steps == 0)
        terms, nodes = _slopes(site, steps, np.where(is_central, _BOTH_SIDES, _ONE_SIDE))
        moves = abs(terms[3])
        _divide(site, terms, nodes)
        higher = spread(nodes[0] * nodes[1]) * (terms[2] - spread(nodes[2]) * terms[3])
        entries = terms[0] - spread(nodes[0]) * terms[1] + higher
        gain = np.where(is_central, *_GAIN) / abs(unit)
        random = (moves > 0) * noise * spread(gain) + EPS * moves
        sizes, blur = site.norms(entries), site.norms(random)
        second, third, fourth = (site.norms(term) for term in terms[1:])
        fifth = _next_term(sizes, second, *(np.maximum(size - 8 * blur, 0.0) for size in (third, fourth)))
        truncation = abs(nodes.prod(axis=0)) * fifth
        shape = abs(terms[2]) + abs(terms[3])
        systematic = shape * spread(np.fmin(truncation / (third + fourth), 1.0))
        errors, slopes = np.copysign(random + systematic, terms[3]), np.maximum(sizes, second)
        # Once the step changes the values by more than their size, its noise moves the minimum less than theirs does.
        is_long = blur <= np.where(EPS * slopes * abs(steps) > 4 * site.rounding, _AMPLE, _ENOUGH) * slopes
        return cls(steps, one_sided, is_central, entries, higher, errors, sizes, blur, truncation, is_long)

    @property
    def total(self) -> np.ndarray:
        """The norms of the columns' errors. They are infinite where a point has left the function's domain."""
        return np.fmin(self.noise + self.truncation, np.inf)

    def advice(self) -> np.ndarray:
        """The factor for each step that minimises noise / factor + truncation factor^4, or 1 if that gains little."""
        factors = np.fmax(np.fmin((self.noise / (4 * self.truncation)) ** 0.2, _MOST_FACTOR), 1 / _MOST_FACTOR)
        # Where the error of the formula is hidden in the noise, it may be just below it.
        factors = np.where(self.truncation > 0, factors, 2 * _WORTH)
        total = self.total
        is_worth = _WORTH * (self.noise / factors + self.truncation * factors**4) < total
        factors = np.where(is_worth & (total > _ENOUGH * self.sizes) & ~(self.is_long & (factors > 1)), factors, 1.0)
        # Without a digit, the forecast says nothing.
        return np.where((total == np.inf) | (self.truncation > self.sizes / _WORTH + 8 * self.noise), 1 / 16, factors)

    def with_quotients(self, site: Site, columns: np.ndarray, tested: Quotients) -> "Estimate":
        """With forward differences in the columns for which no room was found."""
        entries, noise = tested.entries, site.norms(tested.errors)
        unknown = np.full_like(entries, np.nan)  # so that they cannot be `repeated`
        new = Estimate(
            tested.steps,
            columns,
            ~columns,
            entries,
            unknown,
            tested.errors,
            site.norms(entries),
            noise,
            0 * noise,
            columns,
        )
        return self.updated(site, columns, new)

    def updated(self, site: Site, columns: np.ndarray, new: "Estimate") -> "Estimate":
        return Estimate(
            np.where(columns, new.steps, self.steps),
            np.where(columns, new.one_sided, self.one_sided),
            np.where(columns, new.is_central, self.is_central),
            site.chosen(columns, new.entries, self.entries),
            site.chosen(columns, new.higher, self.higher),
            site.chosen(columns, new.errors, self.errors),
            np.where(columns, new.sizes, self.sizes),
            np.where(columns, new.noise, self.noise),
            np.where(columns, new.truncation, self.truncation),
            np.where(columns, new.is_long, self.is_long),
        )


def first_steps(site: Site, tested: Quotients) -> np.ndarray:
    """From the forward steps and their relative errors.

    If a function varies over the length L with the relative noise e, its best forward step is L e^(1/2), with an error
    of 2 e^(1/2). The best step here is L e^(1/5). No column counts as better than one in double precision.
    """
    shares = np.where(tested.shares < RESOLVED, np.maximum(tested.shares, np.sqrt(EPS)), RESOLVED)
    return tested.steps * np.fmin((shares / 2) ** -0.6, np.maximum(nearby(site) / abs(tested.steps), 4.0))


def improved(site: Site, best: Estimate, noise: np.ndarray) -> Estimate:
    """With better steps, for as long as they promise to be worth their cost."""
    last, active, direction = best, best.steps != 0, np.zeros(len(best.steps))
    for _ in range(_MOST_TRIALS):
        if not np.count_nonzero((factors := last.advice()) != 1):
            break
        turn = np.sign(factors - 1)
        if not (active := active & (turn != 0) & (turn != -direction) & (last.steps != 0)).any():
            break
        # The forward steps, whose signs these have, led into the domain. If that side fails too, they must shrink.
        has_left = (last.total == np.inf) & ~last.one_sided
        trial = Estimate.of(
            site, np.where(has_left, 1.0, factors) * last.steps * active, last.one_sided | has_left, noise
        )
        is_better = active & (trial.steps != 0) & (trial.total < best.total / 2)
        # A step that is too short to move the function has no error, and one that is far too long has a small one.
        is_better &= (trial.sizes > 0) | (best.total == np.inf)
        is_better |= active & (turn < 0) & (_WORTH * trial.total * best.sizes < best.total * trial.sizes)
        best = best.updated(site, is_better, trial)
        active = active & (is_better | (turn < 0)) & (has_left | (trial.steps != last.steps))
        last, direction = trial, turn
    return best


def repeated(site: Site, known: Estimate) -> np.ndarray:
    """The derivatives near the point of a `known` estimate, from two points and its terms of higher order.

    They are NaN if its points no longer find room.
    """
    steps, is_central = _fitted(site, known.steps, known.one_sided)
    if np.count_nonzero((steps != known.steps) | (is_central != known.is_central)):
        return np.full_like(known.entries, np.nan)
    terms, nodes = _slopes(site, steps, np.where(is_central, _BOTH_SIDES[:2], _ONE_SIDE[:2]))
    return terms[0] - site.columns.of_columns(nodes[0] / (nodes[1] - nodes[0])) * (terms[1] - terms[0]) + known.higher


def _fitted(site: Site, steps: np.ndarray, one_sided: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps that doubles and the bounds allow, or else 0; and whether their points can lie on both sides."""
    least = LEAST_SPACINGS * site.spacing
    steps = np.maximum(abs(steps), least) * np.sign(steps)
    if site.bounds is None:
        return steps, ~one_sided
    has_room = abs(steps) <= np.minimum(site.x - site.bounds[0], site.bounds[1] - site.x)
    steps = site.inward(steps)
    return steps * (abs(steps) >= least), has_room & ~one_sided


def _slopes(site: Site, steps: np.ndarray, planned: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The quotients at the planned points, and these points as doubles have taken them. Both are in steps."""
    terms, taken = zip(*[site.slopes(part) for part in planned * steps], strict=True)
    return list(terms), np.where(steps == 0, planned, np.array(taken) / steps)


def _divide(site: Site, terms: list[np.ndarray], nodes: np.ndarray) -> None:
    """Turn the quotients into the coefficients of Newton's form."""
    for order in (1, 2, 3):
        distances = nodes[order:] - nodes[:-order]
        for k in range(3, order - 1, -1):
            terms[k] -= terms[k - 1]
            terms[k] /= site.columns.of_columns(distances[k - order])


def _next_term(first: np.ndarray, second: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> np.ndarray:
    """The size of the fifth term of a series. Every other term may vanish, and a straight part may swell the first."""
    overall = np.sqrt(np.maximum(third, fourth) / np.maximum(first, second))
    latest = np.minimum(fourth / third, np.sqrt(fourth / second))
    rate = np.fmin(np.fmax(overall, latest), 1.0)
    return _MARGIN * rate * np.maximum(rate * third, fourth)
