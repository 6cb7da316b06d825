"""The search for a Farkas vector: a combination of the rows of a program that says 0 >= 1.

The multipliers of a search that diverges tend to one. A vertex of a linear program is one from which no row can be
left out (Gleeson and Ryan, 1990). Both are rough, and are polished until `checks.farkas_vector` accepts them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...certificates import checks
from ...certificates.checks import Certificate
from ...certificates.terms import Terms, normalised
from ...kernels.doubledouble import widen
from ...problem.options import Options
from ...problem.scaling import Scaling
from ...problem.system import System
from ...solver.evidence.polishing import certified, nearly_cancelled
from ...solver.rank.redundancy import dropped_rows
from ...support.caching import cached_property
from ...support.precision import as_csr, product, with_data
from ...support.probing import support
from ...support.rounding import ROUNDING
from ..program import Point, Program
from .simplex import vertex

# Where active rows conflict, their multipliers are 1e11 times the gap or more, and those of the objective are near 1.
# Rows from this share of the largest multiplier on are suspects. It decides only the cost: all are tried in the end.
_SUSPECT = 1e-6
# Up to so many rows of a conflict, a linear program on them takes a moment, and leaves out those that are not needed.
_FEW_ROWS = 1000


class Farkas:
    """Each method gives a certificate for the program's rows K, or None."""

    def __init__(self, program: Program, options: Options) -> None:
        self._program = program
        self._options = options
        self._searched = np.zeros(len(program.lower), bool)

    def of_one_row(self) -> Certificate | None:
        """A row of C that no x within the bounds can meet."""
        program = self._program
        p, C = program.p, program.C
        lower, upper = program.lower[p:][C.indices], program.upper[p:][C.indices]
        for sign, limits in ((1, program.lower[:p]), (-1, -program.upper[:p])):  # each reads sign * C x >= limit
            entries = sign * C.data
            largest_values = with_data(C, entries * np.where(entries > 0, upper, lower)) @ np.ones(C.shape[1])
            rows = np.flatnonzero(largest_values < limits)
            if len(rows):
                shortest = rows[np.diff(C.indptr)[rows].argmin()]
                if (found := self._with_bounds(sign * np.eye(1, p, shortest)[0])) is not None:
                    return found
        return None

    def of_largest_multipliers(self, z: np.ndarray) -> Certificate | None:
        """Rows that the bounds alone keep from their limits. Each try takes one product."""
        program = self._program
        order = np.argsort(-abs(z[: program.p]))
        count = 1
        while count < 2 * program.p:
            y = np.zeros(program.p)
            y[order[:count]] = z[order[:count]]
            whole = np.append(y, -product(program.transposed, y))
            rows = np.flatnonzero(whole)
            is_promising = whole[rows] @ np.where(whole > 0, program.lower, program.upper)[rows] > 0
            if is_promising and (found := self._with_bounds(y)) is not None:
                return self._irreducible(found)
            # Growing by a quarter keeps the tries logarithmic in the rows, and names few rows more than needed.
            count += 1 + count // 4
        return None

    def near(self, last: Point) -> Certificate | None:
        """Any conflict. The point at which a search has failed tells where to look first."""
        program = self._program
        x, z = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (last.x, last.z))
        values = program.values(x)
        below, above = values < program.lower, values > program.upper
        if not (below.any() or above.any()):
            return None
        z = z * (abs(z) > _SUSPECT * abs(z).max())
        held = program.held & (below | above | (z != 0))
        # Measured from x, the limits of these rows are as small as the conflict, however slight that is.
        found = self._of_vertex(below | held | (z > 0), above | held | (z < 0), values)
        if found is None and (found := self._polished(z[: program.p])) is not None:
            return self._irreducible(found)
        if found is not None:
            return found
        # Rows that share no unknown with a violated one, even through others, are met by x.
        rows = np.isin(self._parts, self._parts[below | above]) & ~self._searched
        self._searched |= rows
        return self._of_vertex(rows, rows)

    @cached_property
    def _parts(self) -> np.ndarray:
        """For each row of K, the number of its connected component."""
        C = self._program.C
        graph = sparse.block_array([[sparse.csr_array((C.shape[0],) * 2), C], [C.T, None]], format="csr")
        return connected_components(graph, directed=False)[1]

    def _irreducible(self, found: Certificate) -> Certificate:
        y = found.vector
        if not 1 < np.count_nonzero(y[: self._program.p]) <= _FEW_ROWS:
            return found
        return self._of_vertex(y > 0, y < 0) or found

    def _of_vertex(
        self, at_lower: np.ndarray, at_upper: np.ndarray, origin: np.ndarray | float = 0
    ) -> Certificate | None:
        """A conflict among these lower and upper limits. The linear program gets their distances from `origin`."""
        program = self._program
        lower, upper = program.lower - origin, program.upper - origin
        below, above = np.flatnonzero(at_lower & np.isfinite(lower)), np.flatnonzero(at_upper & np.isfinite(upper))
        rows, signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        if not (rows < program.p).any():
            return None
        limits = np.append(lower[below], -upper[above])
        sums = sparse.vstack([sparse.vstack([program.K[below], -program.K[above]]).T, limits[None]], format="csr")
        # The program's scales come from its objective. They can leave entries so small that the LP solver drops them.
        sums = as_csr(sums[np.append(np.diff(sums.indptr[:-1]) > 0, True)])
        scaling = Scaling.of_rows(sums)
        target = np.eye(1, sums.shape[0], sums.shape[0] - 1)[0]
        weights = vertex(np.ones(len(rows)), A_eq=scaling.matrix(sums), b_eq=target)
        if weights is None:
            return None
        y = np.bincount(rows, signs * normalised(weights, -scaling.columns), len(lower))[: program.p]
        likely = rows[support(weights)]
        return self._polished(y, np.unique(likely[likely < program.p]))

    def _polished(self, y: np.ndarray, likely: np.ndarray | None = None) -> Certificate | None:
        """From rough weights of the rows of C. They must cancel in each column where no bound makes up the rest."""
        program = self._program
        bounds = np.where(product(program.transposed, y) < 0, program.lower[program.p :], program.upper[program.p :])
        cancelling = np.isinf(bounds)
        cancelling[nearly_cancelled(program.transposed, y)] = True
        return certified(self._with_bounds, program.transposed[cancelling], y, self._options, likely)

    def _with_bounds(self, y: np.ndarray) -> Certificate | None:
        """From weights of the rows of C, with the bounds that make up what these leave."""
        program = self._program
        terms = Terms(program.transposed, y)
        of_bounds = np.zeros(len(program.c))
        of_bounds[terms.rows] = -np.ldexp(terms.sums * ~terms.cancelled, terms.exponents)
        found = checks.farkas_vector(program.K, program.lower, program.upper, np.append(y, of_bounds))
        return None if found is None or self._is_redundancy(found) else found

    def _is_redundancy(self, found: Certificate) -> bool:
        """Whether its rows are equalities that agree to the rounding of their terms, as they may without limits.

        Where they are nearly dependent in another way too, these terms are far larger than their right-hand sides.
        """
        program, rows = self._program, found.support
        if len(rows) < 2 or not program.held[rows].all():
            return False
        B, d, y = as_csr(program.K[rows]), program.lower[rows], found.vector[rows]
        if (redundancy := dropped_rows(System.exact_only(B), self._options.auxiliary())) is None:
            return False
        x = redundancy.correction(np.zeros((2, B.shape[1])), widen(d))
        return bool(y @ d <= ROUNDING * (abs(y) @ (abs(B) @ abs(x))))
