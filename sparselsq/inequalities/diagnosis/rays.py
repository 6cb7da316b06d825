"""The search for a direction in which a convex program has no minimum, or no single one.

Such a direction lies in the null space of H and the equalities. One factorization finds that, and mostly it is empty.
Otherwise a linear program looks in it for a ray that meets no limit.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ...certificates import checks
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...problem.options import Options
from ...problem.scaling import Scaling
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
# The basis has rounding errors where it should be zero. Up to so many unknowns, the rows of H are then tried as well,
# since their linear program takes under a second.
_FEW_UNKNOWNS = 2000


class Rays:
    """Each public method gives a direction in the program's unknowns that has passed its check, or None."""

    def __init__(self, program: Program, options: Options) -> None:
        self._program, self._exponents = _evenly_scaled(program)
        self._options = options

    @once
    def descent(self) -> np.ndarray | None:
        """A ray along which the objective falls without limit."""
        polished = (self._polished(v) for v in self._rough_rays() if v is not None)
        return self._unscaled(next(filter(None, polished), None))

    def level(self) -> np.ndarray | None:
        """A direction that the equalities allow, in which the objective has no curvature."""
        B = self._program.K[self._program.held]
        check = partial(checks.no_curvature, self._program.H, B)
        v = self._sample()
        found = None if v is None else certified(check, B, v, self._options, support(v, ROUGH_VECTOR))
        return self._unscaled(found or flat.null_vector(self._flat_rows, self._options))

    def _unscaled(self, found: Certificate | None) -> np.ndarray | None:
        return None if found is None else normalised(found.vector, -self._exponents)

    def _rough_rays(self) -> Iterator[np.ndarray | None]:
        """The cheapest first: the steepest one that ignores the limits, and then those of linear programs."""
        program, motions = self._program, self._motions()
        n = len(program.c)
        moved = np.arange(n)
        if motions is not None:
            if (steepest := motions.part_of(program.c)) is not None:
                yield steepest[0]
            if (sample := self._sample()) is None or not program.limited.any():
                return
            moved = support(sample)
        Z = as_csr(unit_rows(moved, n).T)
        if (basis := self._basis()) is not None:
            yield self._vertex(as_csr(Z @ sparse.csr_array(basis[moved])), self._flat_rows[:0])
        if basis is None or len(moved) <= _FEW_UNKNOWNS:
            yield self._vertex(Z, self._flat_rows)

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

    def _vertex(self, Z: sparse.csr_array, rows: sparse.csr_array) -> np.ndarray | None:
        """The steepest ray within a box that the columns of Z span and that leaves the `rows` at zero, roughly."""
        program = self._program
        equalities = _without_empty_rows(rows @ Z)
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


def _evenly_scaled(program: Program) -> tuple[Program, np.ndarray]:
    """A program with the same rays, and the exponents by which its unknowns are larger. Its limits keep their values.

    H gives no scale to the unknowns that it leaves out, so these take theirs from the rows of C and from c.
    """
    is_linear = program.H.diagonal() == 0
    if not is_linear.any():
        return program, np.zeros(len(is_linear), np.int32)
    rows = as_csr(sparse.vstack([program.C, sparse.csr_array(program.c[None])], format="csr"))
    exponents = Scaling.of_rows(rows).columns
    anchors = np.intersect1d(program.C.indices, np.flatnonzero(~is_linear))
    exponents = is_linear * (exponents - (int(np.median(exponents[anchors])) if len(anchors) else 0))
    scaling = Scaling.of_rows(program.C, exponents)
    c = normalised(program.c, -exponents)
    return replace(program, c=c, C=scaling.matrix(program.C)), exponents


def _without_empty_rows(M: sparse.csr_array) -> sparse.csr_array:
    return M[np.diff(M.indptr) > 0]
