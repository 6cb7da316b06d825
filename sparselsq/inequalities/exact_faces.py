"""A face of a least-squares problem, solved on the original rows by the equality solver.

The program's H is the normal matrix in doubles, which serves to find the face. These solves then give every digit,
and the multipliers that confirm or correct the face.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import plus, widen
from ..problem.options import Options
from ..problem.system import System
from ..solver.answer import Answer
from ..solver.assessment import MINOR_ERROR, NO_DIGIT, Assessment
from ..solver.rank import presolve
from ..solver.rank.deflation import DeflatedSolver
from ..solver.rank.redundancy import Redundancy
from ..solver.refinement import LAST_CORRECTION
from ..support import rounding
from ..support.precision import EPS, ZERO, as_csr, cancelling_product, magnitudes, narrow, residual
from . import precise_search
from .program import FREE, Point, Program
from .verification import equality_error

# Residuals of conflicting rows are divided by this, which gives them multipliers larger than all others: even a gap of
# EPS gives 2e8, where the data have a size near 1.
_CONFLICT_SLACK = 1e-24
# With stiff weights, a multiplier below this share of the largest multiplier or gradient term may have the wrong sign.
# It is a hundred times the 1e-14 at which `rank.multipliers` aims. A larger value tests more rows, each by a
# factorization, and a smaller one believes signs that are noise.
_SIGN_TOL = 1e-12
# Each release of a row takes a factorization. A few are affordable as a precaution, and more if a sign is in doubt.
_FEW_RELEASES, _MAX_RELEASES = 8, 200


@dataclass(frozen=True, eq=False)
class Solved:
    """The result of solving a face.

    Attributes:
        answer: For all unknowns, in the System's scaling.
        nullity: The dimension of the face's null space, and `null_vector` gives a random vector of it.
        freedom: The unknowns that the face leaves to the observations: its rank less its independent rows.
        residual: That of the soft rows. It is zero if x meets them all to the rounding of double-double.
        redundant: Whether rows were dropped as dependent.
        sign_error: The relative change of x that multipliers of doubtful sign may hide.
    """

    answer: Answer
    nullity: int
    null_vector: Callable[[], np.ndarray]
    freedom: int
    residual: np.ndarray
    redundant: bool = False
    sign_error: float = 0.0

    @property
    def unique(self) -> bool:
        return not self.nullity


class ExactFaces:
    """Solves the faces of a least-squares program on the System's rows instead of the normal equations.

    The System's exact rows are the program's first rows, and its unknowns the program's first unknowns. `rows` are
    the program's rows for both.
    """

    def __init__(self, system: System, g: np.ndarray, program: Program, options: Options) -> None:
        self._system = system
        self._g = g
        self._program = program
        self.options = replace(options, on_conflict="lstsq")
        self.rows = np.append(np.arange(system.exact), program.p + np.arange(system.n))

    @property
    def stiff(self) -> bool:
        return self._system.stiff

    def strengthen(self) -> bool:
        return False

    def with_least_multipliers(self, point: Point, rows: np.ndarray) -> Point:
        return self.solve(self._program.point(point.x, np.where(rows, 0.0, point.z), point.side))

    def solve(self, guess: Point) -> Point:
        return self._with_sure_signs(self.solve_as_given(guess))

    def _with_sure_signs(self, point: Point) -> Point:
        """The point, or a better one without the active rows whose multipliers only seemed to have the right sign."""
        program = self._program
        if not point.result.residual.any():  # no x has a smaller sum of squares
            return point
        if program.wrong_signs(point).any() or program.violated(point.x)[self.rows].any():
            return point
        # Rounding errors can hide a multiplier's sign. The only test then is to release its row, and see where x goes.
        unsure = self._unsure(point)
        if not unsure.any():
            return point
        if unsure.sum() > len(point.result.residual) and not self.stiff:  # the rows could not determine so many
            return replace(point, tolerated=True)
        freed = self.solve_near(program.point(point.x, point.z, np.where(unsure, FREE, point.side)))
        if (change := program.distance(point.x, freed.x)) <= MINOR_ERROR:
            return _with_sign_error(point, change)
        if not (program.violated(freed.x) == point.side)[unsure].any():  # a row may cross its opposite limit
            return self._with_sure_signs(freed)
        if unsure.sum() > _FEW_RELEASES and not self.stiff:
            return replace(point, tolerated=True)
        if unsure.sum() > _MAX_RELEASES:
            return _with_sign_error(point, np.inf)
        if unsure.sum() == 1:  # that row has just been released alone
            return point
        for row in np.flatnonzero(unsure):
            side = point.side.copy()
            side[row] = FREE
            freed = self.solve_as_given(program.point(point.x, point.z, side))
            if program.violated(freed.x)[row] != point.side[row]:
                return self._with_sure_signs(freed)
        return point

    def dependence_error(self, point: Point) -> float:
        """The error of a solved face from having dropped rows that only its active limits made redundant."""
        if not (point.result.redundant and (self._program.limited & (point.side != FREE)).any()):
            return 0.0
        x = widen(point.x)
        n = self._system.n
        x[:, :n] = np.ldexp(point.result.answer.x, -self._program.x_exponents[:n])
        return equality_error(self._program, x, self._system.exact, self.options)

    def precise_optimum(self, guess: Point, is_precaution: bool) -> Point:
        """The optimum by multiprecision. It fails if that costs too much, or finds no single one."""
        system, program = self._system, self._program
        lower, upper = (np.ldexp(limit, program.row_exponents)[self.rows] for limit in (program.lower, program.upper))
        limits = lower, upper, guess.side[self.rows]
        answer, active = precise_search.optimum(system, self._g, *limits, self.options, is_precaution=is_precaution)
        side = program.origin().side
        assert answer.multipliers is not None
        side[self.rows] = active
        rows = np.flatnonzero(active)
        whole, g = self._stacked(rows, np.where(active > 0, upper, lower))
        independent = len(Redundancy(self._face(whole, len(rows)), self.options).kept) if len(rows) else 0
        r = residual(whole, answer.x, g)
        solved = Solved(answer, 0, lambda: np.zeros(system.n), system.n - independent, r[0, : system.soft])
        return self._point(replace(guess, side=side), solved, whole, r, rows, answer.multipliers[rows])

    def weak(self, point: Point) -> np.ndarray:
        """The active inequalities that might have no multiplier if the data were rounded otherwise."""
        return self._unsure(point) | self._program.near_zero(point, point.result.answer.error, rounding.ROUNDING)

    def _unsure(self, point: Point) -> np.ndarray:
        """The active inequalities whose multipliers are within their own rounding errors of zero."""
        program, p = self._program, self._program.p
        active = program.limited & (point.side != FREE)
        if point.result.answer.method == "layered" and active.sum() <= _FEW_RELEASES:
            return active  # its multipliers come from a second problem, and have no error estimate
        if not self.stiff:
            return active & program.near_zero(point, point.result.answer.error)
        sizes = np.ldexp(abs(point.z), program.z_exponents)
        return active & (sizes <= _SIGN_TOL * max(sizes.max(), np.ldexp(point.forces, program.z_exponents[p:]).max()))

    def stacked_face(self, point: Point) -> tuple[System, np.ndarray, np.ndarray]:
        """The face with all its active rows as exact ones, its right-hand side, and the numbers of these rows in K."""
        program = self._program
        limits = np.ldexp(program.limits(point.side), program.row_exponents)[self.rows]
        active = np.flatnonzero(point.side[self.rows] != FREE)
        whole, g = self._stacked(active, limits)
        return self._face(whole, len(active)), g, self.rows[active]

    def _stacked(self, rows: np.ndarray, limits: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The soft rows above the given rows of K, which ascend, and their right-hand sides."""
        system, soft = self._system, self._system.soft
        general, bounds = rows[rows < system.exact], rows[rows >= system.exact] - system.exact
        top = system.F if len(general) == system.exact else system.F[np.append(np.arange(soft), soft + general)]
        indptr = np.append(top.indptr, top.nnz + np.arange(1, len(bounds) + 1))
        entries = np.append(top.data, np.ones(len(bounds))), np.append(top.indices, bounds.astype(top.indices.dtype))
        whole = as_csr(sparse.csr_array((*entries, narrow(indptr)), shape=(soft + len(rows), system.n)))
        return whole, np.hstack([self._g[:, :soft], widen(limits[rows])])

    def _face(self, whole: sparse.csr_array, exact: int, fixed: np.ndarray | None = None) -> System:
        F, units = whole, self._system.units
        if fixed is not None and fixed.any():
            F = as_csr(whole[:, ~fixed])
            units = units[~fixed]
        return replace(self._system, F=F, units=units, exact_scales=np.ones(exact), given_order=None)

    def solve_near(self, guess: Point) -> Point:
        return self.solve_as_given(guess, near=True)

    def solve_as_given(self, guess: Point, near: bool = False) -> Point:
        """The face of the guess, with no row released.

        Of many solutions it gives that of minimum norm. If that is infeasible, or with `near`, it gives the nearest.
        """
        system, program, soft = self._system, self._program, self._system.soft
        n = system.n
        exact = system.exact
        side = guess.side[self.rows]
        exponents = program.x_exponents[:n]
        limits = program.limits(guess.side)[self.rows]
        limits = np.ldexp(limits, program.row_exponents[self.rows])
        # A bound is met by leaving its unknown out, unless its multiplier must come from the solver.
        fixed = np.zeros(n, bool) if self.stiff else side[exact:] != FREE
        rows = np.flatnonzero((side != FREE) & ~np.append(np.zeros(exact, bool), fixed))
        whole, g = self._stacked(rows, limits)
        face = self._face(whole, len(rows), fixed)
        solver = presolve.general(face, self.options)
        nullity = solver.inner.nullity

        def corrected(x: np.ndarray) -> tuple[Answer, Answer]:
            """The answer from the start x, and the step to it."""
            step = solver.solve(residual(whole, x, g))
            x = x.copy()
            x[:, ~fixed] = plus(np.ascontiguousarray(x[:, ~fixed]), step.x)
            return replace(step, x=x), step

        def null_vector_of_all() -> np.ndarray:
            d = np.zeros(n)
            d[~fixed] = null_vector(solver.inner)
            return d

        answer = corrected(widen(np.where(fixed, limits[exact:], 0.0)))[0]
        if nullity and (near or program.violated(self._x(answer, guess))[self.rows].any()):
            answer = corrected(widen(np.where(fixed, limits[exact:], np.ldexp(guess.x[:n], exponents))))[0]
        r = residual(whole, answer.x, g)
        slack = magnitudes(whole) @ rounding.slack(answer.x[0], system.units)
        fits_exactly = (abs(r[0]) <= EPS * slack)[:soft].all()
        if not fits_exactly and (abs(r[0]) <= slack)[:soft].all():
            # The residual, and so every multiplier, is as small as the error at which refinement has stopped.
            answer = _refined(system, answer, *corrected(answer.x))
            r = residual(whole, answer.x, g)
            fits_exactly = (abs(r[0]) <= EPS * slack)[:soft].all()
        x = self._x(answer, guess)
        assert answer.multipliers is not None
        y = answer.multipliers
        if fits_exactly:
            r[:, :soft] = 0
            y = np.zeros(len(y))
        elif solver.redundancy is not None:
            y = y + solver.redundancy.redundant_part(np.ldexp(guess.z, program.z_exponents)[self.rows[rows]])
        # Only an x with half of its digits can tell a conflict from its own error.
        conflicts = program.violated(x)[self.rows[rows]].any() and answer.error < np.sqrt(EPS)
        if conflicts:
            y = y + r[0, soft:] / _CONFLICT_SLACK
        solved = Solved(
            answer=answer,
            nullity=nullity,
            null_vector=null_vector_of_all,
            freedom=face.n - nullity - len(solver.kept),
            residual=r[0, :soft],
            redundant=solver.redundancy is not None,
        )
        return replace(self._point(guess, solved, whole, r, rows, y), settled=not conflicts)

    def _x(self, answer: Answer, guess: Point) -> np.ndarray:
        """The program's x. Its further unknowns stay as they were guessed."""
        n = self._system.n
        return np.append(np.ldexp(answer.x[0], -self._program.x_exponents[:n]), guess.x[n:])

    def _point(
        self, guess: Point, solved: Solved, whole: sparse.csr_array, r: np.ndarray, rows: np.ndarray, y: np.ndarray
    ) -> Point:
        """The point of a solved face, from the residuals r of `whole`, and the multipliers y of its `rows` of K.

        An active bound that is not among these rows gets the multiplier that the gradient leaves for it.
        """
        system, program, n = self._system, self._program, self._system.n
        x = self._x(solved.answer, guess)
        fixed = (guess.side[self.rows] != FREE)[system.exact :]
        fixed[rows[rows >= system.exact] - system.exact] = False
        forces = np.hstack([system.weighted_residual(r), widen(y)])
        transposed = as_csr(whole.T)
        gradient = cancelling_product(transposed, forces)
        z = np.zeros(len(guess.z))
        z[self.rows[rows]] = y
        z[program.p : program.p + n][fixed] = -gradient[fixed]
        scale = -program.z_exponents[program.p :]
        has_stiff_misfit = False
        if self.stiff:
            slack = magnitudes(whole) @ rounding.slack(solved.answer.x[0], system.units)
            has_stiff_misfit = bool((abs(r[0]) > slack)[: system.soft].any())
        return Point(
            x=x,
            z=np.ldexp(z, -program.z_exponents),
            side=guess.side,
            settled=True,
            result=solved,
            forces=np.ldexp(np.pad(abs(transposed) @ abs(forces[0]), (0, len(x) - n)), scale),
            imbalance=np.ldexp(np.pad(gradient * ~fixed, (0, len(x) - n)), scale),
            noise=0.0 if self.stiff else ZERO * abs(x).max(),
            has_stiff_misfit=has_stiff_misfit,
        )


def null_vector(solver: DeflatedSolver) -> np.ndarray:
    """A random one, which also moves the unknowns that are in no row."""
    is_empty = np.diff(solver.system.transposed.indptr) == 0
    return solver.null_space().sample[0] + is_empty


def _refined(system: System, first: Answer, second: Answer, step: Answer) -> Answer:
    """The answer after a second refinement, whose whole step is then the last correction."""
    if not step.error < NO_DIGIT:
        return first
    others = Assessment(tuple(term for term in first.assessment.terms if term.name != LAST_CORRECTION))
    assessment = others.plus(LAST_CORRECTION, system.error_of(plus(second.x, -first.x)[0], second.x[0]))
    return replace(first, x=second.x, multipliers=second.multipliers, assessment=assessment)


def _with_sign_error(point: Point, error: float) -> Point:
    return replace(point, result=replace(point.result, sign_error=error))
