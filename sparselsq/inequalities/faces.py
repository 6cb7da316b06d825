"""The equality problem of a face, solved by refinement from the last point on a slightly regularised factor.

So a face need not be well posed. Where x or the multipliers are not unique, they stay near the last point's. Where
the face's rows conflict, the multipliers grow along the dependence, and their signs show which row must leave.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..linalg.seminormal import TRUSTED_STEPS
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.system import System
from ..solver.answer import Answer, Remainder
from ..solver.assessment import ACCEPTED_ERROR, MINOR_ERROR, Assessment, Outcome
from ..solver.corrections import Corrections
from ..solver.driver import Driver, Strategy
from ..solver.methods.saddle_point import NotDefinite, SaddleOptions, SaddlePoint
from ..solver.quadratic.equality_qp import EqualityQP
from ..solver.quadratic.strategies import HESSIAN_NOISE, Quadratic
from ..solver.rank.redundancy import Conflict
from ..solver.refinement import FINE_TOLERANCE
from ..solver.sensitivity import Inverse
from ..support import rounding
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, cancelling_product, norm, ratio, residual
from .newton import Newton
from .program import FREE, Point, Program
from .verification import equality_error

# Rows hold exactly if they are met to some dozens of roundings in double-double. That test means something only if no
# entry of the rows is more than _EVEN times smaller than the others.
_EXACT, _EVEN = 64 * EPS**2, 2.0**12
# Multipliers this many times larger than x indicate ill-conditioned rows. It is a convention that decides only whether
# the factor in doubles is tried before that in double-double.
_LARGE_MULTIPLIER_RATIO = 1e3
# A solve with the shift of `_DAMPED` turns the rounding of the gradient into a move of 1e-6 along a null vector. Each
# product with H and further solve leaves 1e-5 of that, so three take it below EPS.
_FILTER_STEPS = 3


@dataclass(frozen=True, eq=False)
class Face:
    """A solved face, with its refinement on the `free` unknowns and the active `rows` of C."""

    refinement: Corrections
    free: np.ndarray
    rows: np.ndarray
    sides: tuple[np.ndarray, np.ndarray]  # the right-hand sides of the rows, and the linear term
    answer: Answer

    @cached_property
    def unique(self) -> bool:
        """Whether the face has a single solution."""
        return _is_dominant(self.refinement.curvature[0]) or self.refinement.determines_x

    @property
    def redundant(self) -> bool:
        """Whether its rows depend on each other, or nearly so."""
        return not self.refinement.meets_exact_rows

    @property
    def holds_exactly(self) -> bool:
        """Whether the rows can be met to double-double, which rows that are only nearly dependent would not be."""
        C = self.refinement.system.F
        g, linear_term = self.sides
        answer = self.answer
        assert answer.multipliers is not None
        sizes = abs(C.data)
        if sizes.max(initial=0.0) > _EVEN * sizes.min(initial=np.inf):
            return False
        x = self.refinement.iterate(g, linear_term, (answer.x[0], answer.multipliers), Goal(FINE_TOLERANCE)).x
        terms = abs(C) @ (abs(x[0]) + abs(x[0]).max() / _EVEN)
        return bool(
            (abs(residual(C, x, g)[0]) <= _EXACT * terms).all() and norm(x[0] - answer.x[0]) <= EPS * norm(x[0])
        )

    def is_flat(self, c: np.ndarray) -> bool:
        """Whether refinement leaves an error along which the objective's curvature and slope are only rounding."""
        if self.unique:
            return False
        v = self.refinement.remaining_probe_error
        is_straight = v @ (self.refinement.curvature[0] @ v) <= HESSIAN_NOISE * (v @ v)
        return bool(is_straight and abs(c[self.free] @ v) <= rounding.ROUNDING * (abs(c[self.free]) @ abs(v)))

    def response(self, force: np.ndarray) -> np.ndarray:
        """The move of the free unknowns under a force, without its part in the null space."""
        H, no_gaps = self.refinement.curvature[0], np.zeros(len(self.rows))
        move = self.refinement.correct(force, no_gaps)[0]
        for _ in range(_FILTER_STEPS):
            move = self.refinement.correct(H @ move, no_gaps)[0]
        return move


def _is_dominant(H: sparse.csr_array) -> bool:
    """Whether Gershgorin's discs alone show that H is definite."""
    # Each disc must stay clear of zero by half of the digits, far more than the rounding of its sum.
    return bool((abs(H).sum(axis=1) < (2 - np.sqrt(EPS)) * H.diagonal()).all())


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trial(Outcome):
    """A face as one factor has solved it. Only the cheapest factor is given up for a face that it has not settled."""

    point: Point

    def objection(self, tolerance: float) -> str | None:
        return None if self.final or self.point.settled else "the face is not solved to full accuracy"


@dataclass(frozen=True)
class _Factoring:
    """How to factor each face: on the analysis that all share, or with the `own` setting on one of its own."""

    precise: bool
    own: SaddleOptions | None = None

    @property
    def is_cheapest(self) -> bool:
        return self.own is None and not self.precise

    @property
    def is_strong(self) -> bool:
        return self.own is not None and self.precise


class Faces:
    """Solves the faces of a program on its H. Once one has needed a stronger factor, all later ones use it."""

    def __init__(self, program: Program, options: Options, newton: Newton) -> None:
        self._program = program
        self._given = options
        self._options = replace(options, max_iterations=TRUSTED_STEPS)
        self.newton = newton
        self.first_guess: Point | None = None
        self._driver = Driver(FACTORS, self)

    def solve(self, guess: Point) -> Point:
        """Solve the face of `guess`, starting from its x and z. Raises NotDefinite if H is indefinite on it."""
        self.first_guess = self.first_guess or guess
        try:
            point = self._driver.solve(partial(self._solve, guess)).point
            return point if point.settled else self._on_flat_face(guess, point)
        except NotDefinite as failure:
            free = np.flatnonzero(guess.side[self._program.p :] == FREE)
            raise NotDefinite(free[failure.columns], conclusive=True) from None

    def _on_flat_face(self, guess: Point, unsettled: Point) -> Point:
        """The solution of a face whose objective is flat but for rounding. Any other face stays unsettled.

        Refinement does not end there, as each step slides down the slope that rounding has left. The largest shift
        keeps those steps short, and x is stationary to the rounding of the gradient.
        """
        if not (self._is_stationary(unsettled) and unsettled.result.is_flat(self._program.c)):
            return unsettled
        point = self._solve(guess, _Factoring(precise=False, own=_DAMPED)).point
        if not self._is_stationary(point):
            return unsettled
        program, face = self._program, point.result
        noise = EPS * program.stationarity_terms(point)[face.free]
        change = np.zeros(len(point.x))
        change[face.free] = face.response(noise * np.random.default_rng(0).standard_normal(len(noise)))
        error = ratio(norm(change), norm(point.x))
        # The last correction has only slid along the null space, and says nothing of x or of the multipliers.
        remainder = Remainder(abs(change).max(), noise.max())
        answer = replace(face.answer, assessment=Assessment.of("rounding of a singular P", error), remainder=remainder)
        return replace(point, settled=True, result=replace(face, answer=answer))

    def _is_stationary(self, point: Point) -> bool:
        """Whether the point meets the equations of its face to rounding."""
        program, face = self._program, point.result
        gradient = abs(program.gradient(point.x, point.z[: program.p]))
        gaps = abs(program.values(point.x) - program.limits(point.side))[face.rows]
        allowed = abs(program.C[face.rows]) @ rounding.slack(point.x, program.units)
        noise = program.gradient_noise(point, EPS, rounding.ROUNDING)
        return bool(face.free.any() and (gradient <= noise)[face.free].all() and (gaps <= allowed).all())

    def with_least_multipliers(self, point: Point, rows: np.ndarray) -> Point:
        program, face, p = self._program, point.result, self._program.p
        z = np.where(rows, 0.0, point.z)
        if not face.free.any():
            return self.solve(program.point(point.x, z, point.side))
        # Solving again would not do: rows that agree only to rounding gain multipliers at each step of refinement.
        x = widen(point.x)
        x[:, face.free] = face.answer.x
        forces = residual(program.H, x, widen(program.c))
        imbalance = cancelling_product(program.transposed, widen(z[:p]), forces)
        z[face.rows] += face.refinement.correct(imbalance[face.free], np.zeros(len(face.rows)))[1]
        z[p:] = -cancelling_product(program.transposed, widen(z[:p]), forces) * ~face.free
        return replace(point, z=z)

    def assessment(self, point: Point) -> Assessment:
        """That of a solved face in the caller's variables, where some unknowns count for more than they do here."""
        program, face = self._program, point.result
        growth = max(1.0, min(norm(point.x) / (norm(program.units * point.x) or np.inf), 1 / EPS))
        rough: Assessment = face.answer.assessment.magnified(growth)
        if rough.error <= MINOR_ERROR or not (face.unique and face.free.any()):
            return rough
        finer = face.refinement.iterate(*face.sides, (point.x[face.free], point.z[face.rows]), Goal(FINE_TOLERANCE))
        x = point.x.copy()
        x[face.free] = finer.x[0]
        fine = finer.assessment.magnified(growth).plus("change by further refinement", program.distance(point.x, x))
        return min(rough, fine, key=lambda assessment: assessment.total)

    def is_definite_on(self, guess: Point) -> bool:
        """Whether the cheapest factor shows that the face has a single solution."""
        return _is_dominant(self._program.H) or self._solve(guess, _Factoring(precise=False)).point.result.unique

    def solve_surely(self, guess: Point) -> Point:
        """The same, with the strongest factor if another does not settle the face."""
        point = self.solve(guess)
        return self.solve(guess) if not point.settled and self.strengthen() else point

    def strengthen(self) -> bool:
        was_weak = not self._driver.factor().is_strong
        while not (present := self._driver.present).is_strong:
            self._driver.give_up(present, "the pivots need faces that are solved more accurately")
        return was_weak

    def dependence_error(self, point: Point) -> float:
        """The error of a solved face whose rows are dependent, or nearly so, which the shifted factor hides.

        The equality solver, which decides which rows are redundant, solves the face again.
        """
        program, face = self._program, point.result
        if not face.free.any() or not face.redundant or face.holds_exactly:
            return 0.0
        system = replace(face.refinement.system, units=program.units[face.free])
        try:
            quadratic = EqualityQP(Quadratic(system, self._given, face.refinement.curvature, HESSIAN_NOISE, True))
            answer = quadratic.solve(*face.sides)
        except (NotDefinite, Conflict):
            return np.inf
        x = widen(point.x)
        x[:, face.free] = answer.x
        error = program.distance(point.x, x[0]) + answer.error
        if quadratic.redundancy is not None:
            error += equality_error(program, x, program.p, self._given)
        return error

    def _solve(self, guess: Point, factoring: _Factoring) -> _Trial:
        program, p = self._program, self._program.p
        limits = program.limits(guess.side)
        rows = np.flatnonzero(guess.side[:p])
        free = guess.side[p:] == FREE
        x = widen(np.where(free, 0.0, limits[p:]))
        z = np.zeros(len(limits))
        H = program.H
        C = program.C[rows]
        g = widen(limits[rows])
        linear_term = widen(program.c)
        if not free.all():
            g = residual(C, x, g)
            linear_term = np.ascontiguousarray(residual(H, x, linear_term)[:, free])
            H = as_csr(H[free][:, free])
            C = as_csr(C[:, free])
        if not free.any():  # a dummy unknown saves the later steps from handling an empty matrix
            H = as_csr(np.ones((1, 1)))
            C = as_csr(np.zeros((len(rows), 1)))
            linear_term = np.zeros((2, 1))
        system = System.exact_only(C)
        if factoring.own is not None or not free.any():
            refinement = SaddlePoint(system, self._options, [H], factoring.own or _OWN).refinement
        else:
            correct = partial(_on_part, self.newton.on_face(guess.side, factoring.precise), free, rows, p)
            refinement = Corrections(system=system, options=self._options, correct=correct, curvature=[H])
        answer = refinement.iterate(g, linear_term, (guess.x[free] if free.any() else np.zeros(1), guess.z[rows]))
        x[:, free] = answer.x[:, : free.sum()]
        z[rows] = answer.multipliers
        if not free.all():
            fixed = np.flatnonzero(~free)
            forces = residual(program.H[fixed], x, widen(program.c[fixed]))
            z[p + fixed] = -cancelling_product(program.transposed[fixed], widen(z[:p]), forces)
        settled = answer.error <= ACCEPTED_ERROR and not program.violated(x[0])[rows].any()
        point = Point(
            x=x[0],
            z=z,
            side=guess.side,
            settled=settled,
            result=Face(refinement=refinement, free=free, rows=rows, sides=(g, linear_term), answer=answer),
        )
        return _Trial(point=point, final=not factoring.is_cheapest, method="saddle", backend="builtin")


def _on_part(
    solve: Inverse, free: np.ndarray, rows: np.ndarray, p: int, gradient: np.ndarray, gap: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step of the free unknowns and the active rows, from a solver for all."""
    forces = np.zeros(len(free))
    gaps = np.zeros(p)
    forces[free], gaps[rows] = gradient, gap
    dx, dz = solve(forces, gaps)
    return dx[free], dz[rows]


def _looks_well_conditioned(faces: Faces) -> bool:
    """Or else double-double is so dear that doubles deserve a try all the same."""
    guess = faces.first_guess
    if guess is None or not faces.newton.is_cheap:
        return True
    return bool(abs(guess.z).max() <= _LARGE_MULTIPLIER_RATIO * abs(guess.x).max())


def _row(factoring: _Factoring, applies: Callable[[Faces], bool] = lambda _: True) -> Strategy[Faces, _Factoring]:
    return Strategy("saddle", lambda _: factoring, applies)


# The shifts let a singular H and dependent rows be factored. In doubles they are about 100 and 1,000 times the 4 EPS
# that a factorization commits. In double-double, H keeps the noise of its own entries, and the rows get the shift of
# `newton`. The last row of the table is ten times above the negative eigenvalues that pass as convex.
_OWN = SaddleOptions(shift=1e-13, constraint_shift=1e-12)
_DAMPED = replace(_OWN, shift=1e-10)
_OWN_PRECISE = SaddleOptions(precise=True, shift=HESSIAN_NOISE, constraint_shift=1e-24)
# In a factor of its own, each row of a face follows its unknowns, which is stabler than the shared order.
FACTORS = (
    _row(_Factoring(precise=False), _looks_well_conditioned),
    _row(_Factoring(precise=True), lambda faces: faces.newton.is_cheap),
    _row(_Factoring(precise=False, own=_OWN), lambda faces: not faces.newton.is_cheap),
    _row(_Factoring(precise=True, own=_OWN_PRECISE)),
    _row(_Factoring(precise=True, own=replace(_OWN_PRECISE, shift=_DAMPED.shift))),
)
