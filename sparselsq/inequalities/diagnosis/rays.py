"""The search for a direction in which a convex program has no minimum, or no single one.

Such a direction lies in the null space of H and the equalities. One factorization finds that, and mostly it is empty.
Otherwise a linear program looks in it for a ray that meets no limit.
"""

from functools import partial

import numpy as np
from scipy import sparse

from ...certificates import checks
from ...certificates.checks import Certificate
from ...problem.options import Options
from ...problem.system import System
from ...solver.driver import Failure
from ...solver.evidence import flat
from ...solver.evidence.polishing import certified, nearly_cancelled
from ...support.caching import cached_property, once
from ...support.precision import as_csr, norm, unit_rows
from ...support.probing import PROBE_TOL, ROUGH_VECTOR, support
from ..program import Program
from .simplex import vertex

# The dimensions up to which the linear program gets a dense basis of the null space, in place of the rows of H. Each
# takes some solves. This covers the rigid motions of four bodies, and decides only the cost.
_MAX_BASIS = 24


class Rays:
    """Each public method gives a certificate in the program's unknowns, or None."""

    def __init__(self, program: Program, options: Options) -> None:
        self._program = program
        self._options = options

    @once
    def descent(self) -> Certificate | None:
        """A ray along which the objective falls without limit."""
        program, motions = self._program, self._motions()
        steepest = motions.part_of(program.c) if motions is not None else None
        if steepest is not None and (found := self._polished(steepest[0])) is not None:
            return found
        if motions is not None and (self._sample() is None or not program.limited.any()):
            return None
        v = self._vertex()
        return None if v is None else self._polished(v)

    def level(self) -> Certificate | None:
        """A direction that the equalities allow, in which the objective has no curvature."""
        B = self._program.K[self._program.held]
        check = partial(checks.no_curvature, self._program.H, B)
        v = self._sample()
        found = None if v is None else certified(check, B, v, self._options, support(v, ROUGH_VECTOR))
        return found or flat.null_vector(self._flat_rows, self._options)

    @cached_property
    def _flat_rows(self) -> sparse.csr_array:
        program = self._program
        return as_csr(sparse.vstack([program.H, program.K[program.held]], format="csr"))

    @once
    def _motions(self) -> flat.FlatMotions | None:
        program = self._program
        try:
            return flat.FlatMotions(System.exact_only(program.K[program.held]), program.H, True, self._options)
        except Failure:
            return None

    @once
    def _sample(self) -> np.ndarray | None:
        motions = self._motions()
        found = None if motions is None else motions.sample()
        return None if found is None else found[0]

    def _basis(self) -> np.ndarray | None:
        """Orthonormal columns that span the null space, unless there are too many."""
        motions = self._motions()
        Z = np.empty((len(self._program.c), 0))
        while motions is not None and Z.shape[1] <= _MAX_BASIS:
            if (found := motions.sample(Z.shape[1])) is None:
                return None
            new = found[0] - Z @ (found[0] @ Z)
            if norm(new) <= PROBE_TOL * norm(found[0]):
                return Z
            new -= Z @ (new @ Z)
            Z = np.column_stack([Z, new / norm(new)])
        return None

    def _vertex(self) -> np.ndarray | None:
        """The steepest ray within a box, roughly."""
        program = self._program
        n = len(program.c)
        moved = np.arange(n) if (sample := self._sample()) is None else support(sample)
        if (basis := self._basis()) is None:
            Z = as_csr(unit_rows(moved, n).T)
            equalities = _without_empty_rows(self._flat_rows @ Z)
        else:
            Z = as_csr(unit_rows(moved, n).T @ sparse.csr_array(basis[moved]))
            equalities = sparse.csr_array((0, Z.shape[1]))
        below, above = (program.limited & np.isfinite(limits) for limits in (program.lower, program.upper))
        walls = _without_empty_rows(sparse.vstack([-program.K[below], program.K[above]], format="csr") @ Z)
        slopes = program.c @ Z
        if not slopes.any():
            return None
        steps = vertex(
            -slopes / abs(slopes).max(),
            A_ub=walls,
            b_ub=np.zeros(walls.shape[0]),
            A_eq=equalities,
            b_eq=np.zeros(equalities.shape[0]),
            bounds=(-1, 1),
        )
        return None if steps is None else Z @ steps

    def _polished(self, v: np.ndarray) -> Certificate | None:
        """The limits that v runs along, or slightly into, are taken as equalities."""
        program = self._program
        values = program.K @ v
        is_tight = np.isfinite(np.where(values < 0, program.lower, program.upper))
        is_tight[nearly_cancelled(program.K, v)] = True
        rows = as_csr(sparse.vstack([self._flat_rows, program.K[is_tight & program.limited]], format="csr"))
        check = partial(checks.ray, program.H, -program.c, program.K, program.lower, program.upper)
        return certified(check, rows, v, self._options, support(v))


def _without_empty_rows(M: sparse.csr_array) -> sparse.csr_array:
    return M[np.diff(M.indptr) > 0]
