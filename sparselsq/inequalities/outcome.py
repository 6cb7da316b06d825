"""From the end of a search to what the caller gets: the fields of a solution, or an error that names the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..certificates import checks, verdicts
from ..errors import SparseLsqError
from ..problem.limits import Limits
from ..support.messages import listing


@dataclass(frozen=True, eq=False)
class RowLayout:
    """Where the caller's rows are among the rows of a program's K.

    K holds the rows `exact` of A, then B, then G, then any auxiliary rows, and from index `bounds` on the identity.
    """

    exact: np.ndarray
    equalities: int
    inequalities: int
    bounds: int

    def fields(self, z: np.ndarray, side: np.ndarray, n: int) -> dict[str, Any]:
        """A solution's multipliers and active sets, from z in the caller's scaling and the sides of all rows.

        The side at which an equality is active follows from the sign of its multiplier.
        """
        side = np.where(side * z > 0, -side, side).astype(np.int8)
        first = len(self.exact) + self.equalities
        G = slice(first, first + self.inequalities)
        bounds = slice(self.bounds, self.bounds + n)
        return {
            "multipliers": z[len(self.exact) : first],
            "inequality_multipliers": z[G],
            "bound_multipliers": z[bounds],
            "active_inequalities": side[G],
            "active_bounds": side[bounds],
        }

    def error(self, y: np.ndarray | None, C: sparse.csr_array, d: np.ndarray, limits: Limits) -> SparseLsqError:
        """For a search that has failed, perhaps with the weights y of the rows of K, in the caller's scaling.

        C x = d are the caller's equalities: the exact rows of A, and then B.
        """
        n = C.shape[1]
        edges = np.cumsum([len(self.exact), self.equalities, self.inequalities])
        found = None
        if y is not None:
            K = sparse.vstack([C, limits.G, sparse.eye_array(n)], format="csr")
            y = np.append(y[: edges[-1]], y[self.bounds : self.bounds + n])
            found = checks.farkas_vector(K, np.append(d, limits.lower), np.append(d, limits.upper), y)
        if found is None:
            return verdicts.unsolved(
                "the search for the active set has ended without an optimum",
                "The constraints may be nearly dependent or barely feasible. Remove those that nearly repeat others, "
                "relax the limits, or scale the unknowns to similar sizes",
            )
        of_A, of_B, of_G, bounds = (np.flatnonzero(part) for part in np.split(found.vector, edges))
        of_A = self.exact[of_A]
        forms = "rows {} of A (sigma = 0)", "rows {} of B", "rows {} of G", "the bounds of unknowns {}"
        names = [
            form.format(listing(part))
            for form, part in zip(forms, (of_A, of_B, of_G, bounds), strict=True)
            if len(part)
        ]
        message = f"no x meets all constraints: {' and '.join(names)} contradict each other. Relax or remove one"
        return verdicts.infeasible(found, message, of_B, of_A, of_G, bounds)


def refuse_crossed(limits: Limits, equalities: int) -> None:
    """Raise InfeasibleError if the limits of a row exclude every number. So many `equalities` come before G."""
    zeros = np.zeros(equalities)
    crossed = checks.crossed_limits(np.concatenate([zeros, limits.lower]), np.concatenate([zeros, limits.upper]))
    if crossed is None:
        return
    rows, p = crossed.support - equalities, limits.G.shape[0]
    i = rows[0]
    place = f"row {i} of G" if i < p else f"unknown {i - p}"
    message = f"{place} must lie from {limits.lower[i]} to {limits.upper[i]}, which no number does. Correct its limits"
    raise verdicts.infeasible(crossed, message, inequality_rows=rows[rows < p], bounds=rows[rows >= p] - p)
