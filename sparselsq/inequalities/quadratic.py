"""A convex quadratic program: solved at once if it has only equalities, and otherwise by a search for its face."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..errors import RankWarning
from ..kernels.doubledouble import widen
from ..problem.options import Options
from ..problem.system import System
from ..solver.methods.saddle_point import NotDefinite
from ..solver.quadratic.equality_qp import EqualityQP
from ..solver.quadratic.strategies import HESSIAN_NOISE, Quadratic
from ..solver.rank.redundancy import Redundancy
from ..support import rounding
from ..support.messages import listing, warn
from ..support.precision import EPS, as_csr, norm
from ..support.probing import ROUGH_VECTOR, support
from . import precise_search
from .diagnosis.convexity import is_convex
from .faces import Face
from .program import FREE, Point, Program
from .search import Optimum, Search
from .verification import DEPENDENT_FACE, NEARLY_ACTIVE, uncertainty


def with_equalities(program: Program, count: int, options: Options) -> Optimum:
    """Solve a program whose only constraints are its first `count` rows, which are equalities.

    Raises Conflict if they seem to contradict each other, and NotDefinite if there seems to be no single minimum.
    """
    system = _equalities(program, np.arange(count))
    quadratic = EqualityQP(Quadratic(system, options, [program.H], HESSIAN_NOISE, semidefinite=True))
    answer = quadratic.solve(widen(program.lower[:count]), widen(program.c))
    assert answer.multipliers is not None
    origin = program.origin()
    point = replace(origin, x=answer.x[0], z=np.pad(answer.multipliers, (0, len(origin.z) - count)))
    return Optimum(point=point, **answer.record())


def with_inequalities(program: Program, options: Options, start: Point | None) -> Optimum:
    """Solve a program with inequalities or bounds, by a search for its active set."""
    if not is_convex(program.H, options):
        raise NotDefinite
    search = Search(program, options, _Objective(program, options), start)
    optimum = search.run()
    point, face = optimum.point, optimum.point.result
    if not isinstance(face, Face):  # multiprecision has settled all doubts
        return optimum
    if not face.unique:
        columns = np.flatnonzero(face.free)[support(face.refinement.remaining_probe_error, ROUGH_VECTOR)]
        warn(RankWarning(f"the solution is not unique: P is singular along unknowns {listing(columns)}", columns))
    if search.newton().eliminates and not face.refinement.meets_exact_rows:
        point = _with_shared_multipliers(program, point, options)
    return replace(optimum, point=point)


@dataclass(frozen=True, eq=False)
class _Objective:
    """The program's H is the caller's own matrix, so the faces of the search need no confirmation."""

    program: Program
    options: Options
    starts_in_multiprecision: bool = False

    def guesses(self) -> list[Callable[[], Point | None]]:
        return []

    def confirmed(self, guess: Point) -> Point | None:
        return None

    def assessed(self, search: Search, point: Point) -> Optimum:
        program = self.program
        if not point.settled:
            search.examiner.give_up(point)
        face = point.result
        doubt = None
        # The face's estimate is relative to the scaled unknowns, some of which may count for more in the caller's.
        growth = min(norm(point.x) / (norm(program.units * point.x) or np.inf), 1 / EPS)
        assessment = face.answer.assessment.magnified(max(1.0, growth))
        if face.unique:
            unsure = program.limited & (point.side != FREE) & program.near_zero(point, face.answer.error)
            faces = search.faces()
            assessment = assessment.plus(DEPENDENT_FACE, faces.dependence_error(point))
            assessment = assessment.plus(NEARLY_ACTIVE, uncertainty(program, faces.solve_surely, point, unsure))
        else:
            doubt = "the solution does not seem to be unique"
        if program.misses_a_limit(point.x):
            doubt = "x misses a constraint by more than the rounding of its terms"
            if program.misses_a_limit(point.x, rounding.slack(point.x, program.units)):
                assessment = assessment.plus("a constraint that x misses", np.inf)
        return Optimum(point=point, doubt=doubt, assessment=assessment, backend="builtin", history=face.answer.history)

    def in_multiprecision(self, guess: Point) -> Optimum:
        """It fails if the optimum hangs on the rounding of P, which a first search on a lowered P shows."""
        program, options = self.program, self.options
        system = System.exact_only(program.C, program.units)
        limits = np.empty((2, 0)), program.lower, program.upper
        lowered = [program.H, as_csr(sparse.diags_array(-HESSIAN_NOISE * program.H.diagonal()))]
        _, side = precise_search.optimum(system, *limits, guess.side, options, lowered, widen(program.c))
        answer, side = precise_search.optimum(system, *limits, side, options, [program.H], widen(program.c))
        assert answer.multipliers is not None
        return Optimum(point=Point(x=answer.x[0], z=answer.multipliers, side=side, settled=True), **answer.record())


def _with_shared_multipliers(program: Program, point: Point, options: Options) -> Point:
    """Elimination gives the whole multiplier of equalities that repeat each other to one of them."""
    held = np.flatnonzero(program.held[: program.p])
    z = point.z.copy()
    z[held] -= Redundancy(_equalities(program, held), options).redundant_part(z[held])
    return replace(point, z=z)


def _equalities(program: Program, rows: np.ndarray) -> System:
    exponents = program.row_exponents[rows]
    return System.exact_only(program.C[rows], program.units, np.ldexp(1.0, exponents - exponents.max(initial=0)))
