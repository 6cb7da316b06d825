"""The forces and the error of each unknown as refinement has left them, and whether that is good enough.

All is in the System's scaling. Arrays have a last axis for the right-hand sides.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...kernels.convergence import norms
from ...problem.system import System
from ...support.precision import DOUBLE_DOUBLE_ROUNDING, EPS, ZERO, magnitudes
from ..answer import Remainder
from ..assessment import FORCE_TOL, TRUSTED_ERROR, of_one_unknown
from ..refinement import LAST_CORRECTION, RESIDUAL_ROUNDING

# A residual counts as zero below this share of the data. Forming b = A x in doubles leaves a few roundings of it.
CONSISTENT = 8 * EPS
# A small unknown with a larger estimated error has that measured. It is a convention: with less, more ordinary problems
# pay for it, and with more, the estimate of an unknown that has all its digits says less.
SMALL_UNKNOWN_TOL = 1e-12
# The least of m random forces is about 1 / m of their mean, and once in so many times it is so many times smaller.
CHANCE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Forces:
    """The forces of a solution, with their absolute errors and those of x.

    Attributes:
        x_errors: That of each unknown, before it is rounded to doubles.
        residual: That of the soft rows. `residual_errors` may be one number for all rows.
        whitened: The weighted residuals over the root weights. These stay in range where the forces would not.
        multipliers: Those of the exact rows. `multiplier_errors` may be one number for all rows.
        is_polished: Whether they are more accurate than x gives them.
    """

    x_errors: np.ndarray
    residual: np.ndarray
    residual_errors: np.ndarray
    whitened: np.ndarray
    multipliers: np.ndarray
    multiplier_errors: np.ndarray
    is_polished: bool = False

    def without_noise(self, system: System) -> "Forces":
        """With zero for the forces that are below their errors."""
        with np.errstate(all="ignore"):
            return replace(
                self,
                residual=np.where(abs(self.residual) < self.residual_errors, 0.0, self.residual),
                whitened=np.where(abs(self.whitened) < system.whitened_bound(self.residual_errors), 0.0, self.whitened),
                multipliers=np.where(abs(self.multipliers) < self.multiplier_errors, 0.0, self.multipliers),
            )

    def error(self, system: System, zero: Any, each_alone: bool = False) -> np.ndarray:
        """The largest relative error of a force, in each column.

        A force is left out if it is surely below that of the residual `zero`. Unless each is judged alone, a force
        counts as at least as large as a typical one of the lightest row, and as it may be by chance.
        """
        lightest, heaviest = system.weight_range
        worst, typical = np.zeros((2, self.whitened.shape[1]))
        with np.errstate(all="ignore"):
            if system.soft:
                w = system.root_weights[0, :, None]
                if not each_alone:
                    typical = np.einsum("ij->j", abs(self.residual)) / system.soft
                # Every row is served if the heaviest is. That settles most problems, without more passes over the rows.
                largest = self.residual_errors.max(axis=0) * system.amplification
                worst = np.where(largest == 0, 0.0, largest * (heaviest / lightest) ** 2 / typical)
                if not (worst <= FORCE_TOL).all():
                    unit = lightest * (lightest / w)
                    least = unit * typical
                    if not each_alone:
                        sizes = abs(self.whitened)
                        usual = np.nan_to_num((w * sizes).mean(axis=0) / w, posinf=0.0)
                        least = np.maximum(least, np.minimum(usual, CHANCE * system.soft * sizes))
                    errors = system.whitened_bound(self.residual_errors)
                    worst = _relative_error(self.whitened, errors, least, zero * (unit if system.stiff else w))
            if system.exact:
                typical = typical * lightest**2
                if not (system.soft or each_alone):
                    typical = np.minimum(np.median(abs(self.multipliers), axis=0), zero / CONSISTENT)
                floor = zero * (lightest if system.stiff else heaviest) ** 2
                worst = np.maximum(worst, _relative_error(self.multipliers, self.multiplier_errors, typical, floor))
        return worst


def _relative_error(values: np.ndarray, errors: np.ndarray, least: Any, floor: Any) -> np.ndarray:
    sizes = abs(values)
    shares = errors / np.maximum(sizes, least)
    shares[(sizes + errors <= floor) | (errors == 0)] = 0
    worst = shares.max(axis=0, initial=0.0)
    return np.where(np.isnan(worst), np.inf, worst)


def estimated(
    system: System,
    x: np.ndarray,
    residual: np.ndarray,
    multipliers: np.ndarray,
    terms: Mapping[str, Any],
    remainder: Remainder | None,
) -> Forces:
    """The forces from the double-double `residual` of the soft rows at x. `terms` are the errors of the arithmetic."""
    largest = abs(x).max(axis=0, initial=0.0)
    with np.errstate(all="ignore"):
        x_errors = ZERO * largest
        if remainder is None:
            unseen = _sum(terms, ())
            moved = unseen * norms(x, system.units)[1] / system.units.min(initial=1.0)
            of_multipliers = np.inf
        else:
            unseen = _sum(terms, (LAST_CORRECTION,))
            of_gaps = (remainder.mu * EPS) ** 2 * largest
            x_errors = x_errors + remainder.x + of_gaps
            # The rounding of the residuals moves x along weak directions, which the forces hardly feel. So do the other
            # terms, as far as x exceeds the data. They are norms, of which each unknown has its share.
            typical = np.minimum(norms(x, system.units)[0] / np.sqrt(max(1, system.n)), 1.0)
            moved = remainder.x + of_gaps + _sum(terms, (LAST_CORRECTION, RESIDUAL_ROUNDING)) * typical
            if remainder.residual is not None:
                moved = remainder.residual
            of_multipliers = remainder.multipliers + system.heaviest * of_gaps
        if system.operator is not None:  # its own rounding outweighs what it has done to x
            moved = CONSISTENT * largest
        residual_errors = system.root_length * (moved + DOUBLE_DOUBLE_ROUNDING * largest)
        return Forces(
            x_errors=x_errors + anywhere(system, x, unseen),
            residual=residual[0],
            residual_errors=residual_errors[None],
            whitened=system.whitened(residual),
            multipliers=multipliers,
            multiplier_errors=(of_multipliers + system.heaviest * residual_errors)[None],
        )


def _sum(terms: Mapping[str, Any], left_out: tuple[str, ...]) -> Any:
    return sum([size for name, size in terms.items() if name not in left_out], 0.0)


def anywhere(system: System, x: np.ndarray, sizes: Any) -> np.ndarray:
    """The error of each unknown from a term of these relative sizes, which may all be in any one."""
    with np.errstate(all="ignore"):
        return of_one_unknown(sizes) * norms(x, system.units)[1] / system.units[:, None]


def hidden_unknowns(system: System, curvature: Any, x: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which unknowns are so small that their estimate says little, although the equations may fix all their digits.

    An unknown whose terms vanish in the rounding of the others in its equation is not among them. It is zero to working
    precision, as many are in ordinary problems. Nor is one that an exact row seems to hold at zero.
    """
    sizes = abs(x)
    for_caller = system.units[:, None] * sizes
    hidden = for_caller < TRUSTED_ERROR * for_caller.max(initial=0.0)
    if not hidden.any():
        return hidden
    columns = np.flatnonzero(hidden.any(axis=1))
    small = for_caller[columns]
    is_small = (small > 0) & (small < TRUSTED_ERROR * for_caller.max(axis=0))
    hidden[columns] = is_small & (errors[columns] > SMALL_UNKNOWN_TOL * sizes[columns])
    hidden[columns] &= ~(system.is_prescribed[columns, None] & (sizes[columns] <= errors[columns]))
    if len(columns := columns[hidden[columns].any(axis=1)]):
        own, terms = np.zeros(len(columns)), np.zeros((len(columns), x.shape[1]))
        if system.soft:
            entries = magnitudes(system.transposed[columns])
            entries.data[entries.indices >= system.soft] = 0
            rows, places = np.unique(entries.indices, return_inverse=True)
            owners = np.repeat(np.arange(len(columns)), np.diff(entries.indptr))
            own += np.bincount(owners, entries.data**2, len(columns))
            np.add.at(terms, owners, entries.data[:, None] * (magnitudes(system.F[rows]) @ sizes)[places])
        for P in curvature[:1]:
            own += abs(P.diagonal()[columns])
            terms += magnitudes(P[columns]) @ sizes
        hidden[columns] &= own[:, None] * sizes[columns] >= EPS * terms
    return hidden
