"""A convex quadratic program: solved at once if it has only equalities, and otherwise by a search for its face."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..certificates import verdicts
from ..kernels.doubledouble import widen
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.scaling import Scaling
from ..problem.system import System
from ..solver import parts
from ..solver.driver import Failure
from ..solver.methods.saddle_point import NotDefinite
from ..solver.parts import Group
from ..solver.quadratic.equality_qp import EqualityQP
from ..solver.quadratic.strategies import HESSIAN_NOISE, Quadratic
from ..solver.rank.redundancy import Redundancy
from ..support import rounding
from ..support.messages import listing, warn
from ..support.precision import EPS, ZERO, as_csr
from . import by_parts, forces, precise_search, uniqueness
from .by_parts import gathered
from .diagnosis.examiner import NoMinimum
from .faces import Face, Faces
from .guesses.close_up import CloseUp
from .pivoting import finish
from .program import FREE, Point, Program
from .search import FEW_PIVOTS, Optimum, Search
from .verification import DEPENDENT_FACE, MISSED_LIMIT, NEARLY_ACTIVE, uncertainty
from .watching import of_part


def with_equalities(program: Program, count: int, options: Options, goal: Goal) -> Optimum:
    """Solve a program whose only constraints are its first `count` rows, which are equalities.

    Raises Conflict if they seem to contradict each other, and NotDefinite if there seems to be no single minimum.
    """
    system = _equalities(program, np.arange(count))
    try:
        quadratic = EqualityQP(Quadratic(system, options, [program.H], HESSIAN_NOISE, semidefinite=True))
    except NotDefinite as diagnosis:
        if diagnosis.singular:
            with suppress(Failure):
                return _barely_definite(program, True, options)
        raise
    answer = quadratic.solve(widen(program.lower[:count]), widen(program.c), goal)
    assert answer.multipliers is not None
    origin = program.origin()
    point = replace(origin, x=answer.x[0], z=np.pad(answer.multipliers, (0, len(origin.z) - count)))
    optimum = Optimum(point=point, **answer.record())
    return forces.of_quadratic(program, optimum, forces.options_for(goal, options), (quadratic, answer))


def with_inequalities(program: Program, options: Options, start: Point | None, goal: Goal) -> Optimum:
    """Solve a convex program with inequalities or bounds, by a search for its active set."""
    groups = parts.groups(program.C, program.H)
    shown = np.zeros(len(program.c))
    return by_parts.Reduction(
        groups,
        lambda group: _search_group(program, group, options, start, of_part(goal, group.columns, shown)),
        lambda optima: _joined(optima, groups, program),
        lambda: _search(program, options, start, goal),
    ).solve()


def _search_group(program: Program, group: Group, options: Options, start: Point | None, goal: Goal) -> Optimum:
    """The optimum of a group of independent parts, in the variables of the whole program."""
    columns, rows = group.columns, np.append(group.rows, group.columns)
    H, C = as_csr(program.H[columns][:, columns]), as_csr(program.C[group.rows][:, columns])
    own = Program.of(H, program.c[columns], C, program.lower[rows], program.upper[rows])
    own = replace(own, outer_units=program.units[columns])
    if start is not None:
        x, z = np.ldexp(start.x[columns], -own.x_exponents), np.ldexp(start.z[rows], -own.z_exponents)
        start = own.point(x, z, start.side[rows])
    optimum = _search(own, options, start, own.scaled_goal(goal, len(own.c)))
    x, z = np.ldexp(optimum.point.x, own.x_exponents), np.ldexp(optimum.point.z, own.z_exponents)
    return replace(optimum, point=Point(x=x, z=z, side=optimum.point.side, settled=True))


def _joined(optima: Sequence[Optimum], groups: Sequence[Group], program: Program) -> Optimum:
    of_x, of_z = [group.columns for group in groups], [np.append(group.rows, group.columns) for group in groups]
    point = Point(
        x=gathered([optimum.point.x for optimum in optima], of_x),
        z=gathered([optimum.point.z for optimum in optima], of_z),
        side=gathered([optimum.point.side for optimum in optima], of_z),
        settled=True,
    )
    x_errors = gathered([one.assessment.each for one in optima if one.assessment.each is not None], of_x)
    whole = by_parts.joined(optima, np.ldexp(x_errors, program.x_exponents))
    return replace(whole, point=point, is_barely_definite=any(one.is_barely_definite for one in optima))


def _search(program: Program, options: Options, start: Point | None, goal: Goal) -> Optimum:
    search = Search(program, options, _Objective(program, options), start, goal)
    try:
        optimum = search.run()
    except NoMinimum as diagnosis:
        if diagnosis.conflict is None:
            seems_free = diagnosis.ray is not None or not program.H.diagonal().all()
            with suppress(Failure):
                return _barely_definite(program, seems_free, options)
        raise
    point, face = optimum.point, optimum.point.result
    options = forces.options_for(goal, options)
    if not isinstance(face, Face):  # multiprecision has settled all doubts
        return forces.of_quadratic(program, optimum, options)
    if (certificate := optimum.certificate) is not None:
        message = f"the solution is not unique: P is singular along unknowns {listing(certificate.support)}"
        warn(verdicts.not_unique(certificate, message))
    if search.newton().eliminates and face.redundant:
        point = _with_shared_multipliers(program, point, options)
    return forces.of_quadratic(program, replace(optimum, point=point), options)


@dataclass(frozen=True, eq=False)
class _Objective:
    """The program's H is the caller's own matrix, so the faces of the search need no confirmation."""

    program: Program
    options: Options
    starts_in_multiprecision: bool = False

    def guess(self, close_up: CloseUp | None) -> Point | None:
        return None

    def confirmed(self, search: Search, guess: Point) -> Point | None:
        return None

    def assessed(self, search: Search, point: Point) -> Optimum:
        program = self.program
        if not point.settled:
            search.examiner.give_up(point)
        if not point.result.unique:
            search.examiner.check_far_optimum(point)
        faces = search.faces()
        ambiguity, is_definite = self._ambiguity(faces, point)
        if ambiguity.certificate is None and not point.result.unique:
            point = self._on_smallest_face(search, point)
        face = point.result
        doubt = None
        assessment = faces.assessment(point).plus(uniqueness.NEARBY_MINIMA, ambiguity.distance)
        if ambiguity.certificate is None and face.unique:
            assessment = assessment.plus(DEPENDENT_FACE, faces.dependence_error(point))
            assessment = assessment.plus(NEARLY_ACTIVE, self._uncertainty(search, faces, point, is_definite))
        elif ambiguity.certificate is None:
            assessment = assessment.plus("a face that is nearly singular", np.inf)
        if program.misses_a_limit(point.x):
            doubt = MISSED_LIMIT
            if program.misses_a_limit(point.x, rounding.slack(point.x, program.units)):
                assessment = assessment.plus("a constraint that x misses", np.inf)
        return Optimum(
            point=point,
            doubt=doubt,
            certificate=ambiguity.certificate,
            final=ambiguity.certificate is not None,  # multiprecision needs a single optimum
            assessment=assessment,
            backend="builtin",
            history=face.answer.history,
        )

    def _ambiguity(self, faces: Faces, point: Point) -> tuple[uniqueness.Ambiguity, bool]:
        """What is known of other minima, and whether H is definite without the weakly active rows."""
        program, face = self.program, point.result
        weak = program.weak(point, face.answer.error)
        released = program.point(point.x, point.z, np.where(weak, FREE, point.side))
        if face.unique and (np.array_equal(released.side, point.side) or faces.is_definite_on(released)):
            return uniqueness.Ambiguity(), True
        # The objective stays the same along d exactly if H d = 0 and c'd = 0.
        rows = as_csr(sparse.vstack([program.H, sparse.csr_array(program.c[None])], format="csr"))
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        system = System(
            F=as_csr(sparse.vstack([Scaling.of_rows(rows, np.zeros(len(point.x), np.int32)).matrix(rows), program.C])),
            root_weights=widen(np.ones(rows.shape[0])),
            units=program.units,
            exact_scales=np.ones(program.p),
        )
        hint = None
        if not face.unique:
            hint = np.zeros(len(point.x))
            hint[face.free] = face.refinement.remaining_probe_error
        ambiguity = uniqueness.Cone.at(program, point, weak, system, self.options).ambiguity(not face.unique, hint)
        if face.unique and ambiguity.distance < np.inf:  # the close-up measures what the weakly active rows can cost
            ambiguity = replace(ambiguity, distance=0.0)
        return ambiguity, False

    def _on_smallest_face(self, search: Search, point: Point) -> Point:
        """The optimum with all rows active that the point touches, by the strongest factor."""
        program, faces = self.program, search.faces()
        faces.strengthen()
        side = np.where(point.side == FREE, program.nearly_touched(point.x), point.side)
        guess = program.point(point.x, point.z, side)
        other, done = finish(program, faces, guess, FEW_PIVOTS, search.closer, search.show)
        return other if done else point

    def _uncertainty(self, search: Search, faces: Faces, point: Point, is_definite: bool) -> float:
        """If the rows of doubtful sign leave a singular face, the close-up tells which of them would leave."""
        program = self.program
        error = max(point.result.answer.error, EPS * program.has_open_signs(point))
        unsure = program.limited & (point.side != FREE) & program.near_zero(point, error)
        if is_definite:
            return uncertainty(program, faces.solve_surely, point, unsure | program.wrong_signs(point))
        error = uncertainty(program, faces.solve_surely, point)
        if program.worst_sign(point) > ZERO * abs(point.x).max():  # a smaller one is the noise of double-double
            closer = search.closer(point)
            error += np.inf if closer is None else program.distance(point.x, closer.x)
        return error

    def in_multiprecision(self, guess: Point, is_precaution: bool) -> Optimum:
        """It fails if the optimum hangs on the rounding of P."""
        return _in_multiprecision(self.program, guess, HESSIAN_NOISE * self.program.H.diagonal(), self.options)


def _in_multiprecision(program: Program, guess: Point, margin: np.ndarray, options: Options) -> Optimum:
    """It fails unless there is still a single optimum with the diagonal of H lowered by the `margin`."""
    system = System.exact_only(program.C, program.units)
    limits = np.empty((2, 0)), program.lower, program.upper
    lowered = [program.H, as_csr(sparse.diags_array(-margin))]
    _, side = precise_search.optimum(system, *limits, guess.side, options, lowered, widen(program.c))
    answer, side = precise_search.optimum(system, *limits, side, options, [program.H], widen(program.c))
    assert answer.multipliers is not None
    return Optimum(point=Point(x=answer.x[0], z=answer.multipliers, side=side, settled=True), **answer.record())


def _barely_definite(program: Program, seems_free: bool, options: Options) -> Optimum:
    """The last try before an error, for an H that may be definite by less than HESSIAN_NOISE.

    If some motion `seems_free`, H must be definite beyond its own rounding, or a free body would get a huge x. Changing
    each entry by the share EPS takes at most EPS |v|'|H||v| from v'H v, and the margin takes at least that.
    """
    margin = (EPS if seems_free else 0.0) * abs(program.H).sum(axis=1)
    optimum = _in_multiprecision(program, program.origin(), margin, options)
    return forces.of_quadratic(program, replace(optimum, is_barely_definite=True), options)


def _with_shared_multipliers(program: Program, point: Point, options: Options) -> Point:
    """Elimination gives the whole multiplier of equalities that repeat each other to one of them."""
    held = np.flatnonzero(program.held[: program.p])
    z = point.z.copy()
    z[held] -= Redundancy(_equalities(program, held), options).redundant_part(z[held])
    return replace(point, z=z)


def _equalities(program: Program, rows: np.ndarray) -> System:
    exponents = program.row_exponents[rows]
    return System.exact_only(program.C[rows], program.units, np.ldexp(1.0, exponents - exponents.max(initial=0)))
