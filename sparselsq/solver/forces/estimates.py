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
from ..assessment import TRUSTED_ERROR, of_one_unknown
from ..refinement import LAST_CORRECTION, RESIDUAL_ROUNDING

# Forces with a larger estimated error are polished. The estimate has a margin of 10, so this is MINOR_ERROR.
FORCE_TOL = 1e-13
# A residual counts as zero below this share of the data. Forming b = A x in doubles leaves a few roundings of it.
CONSISTENT = 8 * EPS
# A small unknown with a larger estimated error has that measured. It is a convention: with less, more ordinary problems
# pay for it, and with more, the estimate of an unknown that has all its digits says less.
SMALL_UNKNOWN_TOL = 1e-12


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
        counts as at least as large as a typical one of the lightest row.
        """
        w = system.root_weights[0, :, None]
        lightest, heaviest = (w.min(), w.max()) if system.soft else (1.0, 1.0)
        typical = np.zeros(self.whitened.shape[1])
        with np.errstate(all="ignore"):
            if system.soft and not each_alone:
                typical = abs(self.residual).mean(axis=0)
            # Every row is served if the heaviest is. That settles most problems, without a pass over the rows.
            largest = self.residual_errors.max(axis=0, initial=0.0) * system.amplification
            worst = np.where(largest > 0, largest * (heaviest / lightest) ** 2 / typical, 0.0)
            if not system.soft:
                worst = np.zeros(len(typical))
            elif not (worst <= FORCE_TOL).all():
                unit = lightest * (lightest / w)
                floor = zero * (unit if system.stiff else w)
                errors = system.whitened_bound(self.residual_errors)
                worst = _relative_error(self.whitened, errors, unit * typical, floor)
            if system.exact:
                typical *= lightest**2
                if not (system.soft or each_alone):
                    typical = np.minimum(np.median(abs(self.multipliers), axis=0), zero / CONSISTENT)
                floor = zero * (lightest if system.stiff else heaviest) ** 2
                worst = np.maximum(worst, _relative_error(self.multipliers, self.multiplier_errors, typical, floor))
        return worst


def _relative_error(values: np.ndarray, errors: np.ndarray, typical: Any, floor: Any) -> np.ndarray:
    sizes = abs(values)
    shares = np.where((sizes + errors <= floor) | (errors == 0), 0.0, errors / np.maximum(sizes, typical))
    return np.where(np.isnan(shares), np.inf, shares).max(axis=0, initial=0.0)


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
            x_errors = x_errors + remainder.x
            # The rounding of the residuals moves x along weak directions, which the forces hardly feel. So do the other
            # terms, as far as x exceeds the data. They are norms, of which each unknown has its share.
            typical = np.minimum(norms(x, system.units)[0] / np.sqrt(max(1, system.n)), 1.0)
            moved = remainder.x + _sum(terms, (LAST_CORRECTION, RESIDUAL_ROUNDING)) * typical
            if remainder.residual is not None:
                moved = remainder.residual
            of_multipliers = remainder.multipliers + system.heaviest * (remainder.mu * EPS) ** 2 * largest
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
    precision, as many are in ordinary problems.
    """
    sizes = abs(x)
    hidden = errors > SMALL_UNKNOWN_TOL * sizes
    if not hidden.any():
        return hidden
    for_caller = system.units[:, None] * sizes
    hidden &= (for_caller > 0) & (for_caller < TRUSTED_ERROR * for_caller.max(axis=0))
    if len(columns := np.flatnonzero(hidden.any(axis=1))):
        rows = magnitudes(system.transposed[columns][:, : system.soft])
        own = rows.multiply(rows).sum(axis=1)
        terms = rows @ (magnitudes(system.F) @ sizes)[: system.soft]
        for P in curvature[:1]:
            own = own + abs(P.diagonal()[columns])
            terms += magnitudes(P[columns]) @ sizes
        hidden[columns] &= own[:, None] * sizes[columns] >= EPS * terms
    return hidden
