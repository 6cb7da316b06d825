"""Underdetermined problems, solved through the transpose, whose factor is far smaller than that of F itself.

The minimum-norm solution is x = D F'y with F x = g, where D = diag(1 / units^2) undoes the column scaling. That is a
least-squares problem in y with the matrix F', and x is its weighted residual. If rows of F depend on each other, g is
first projected onto the range of F.
"""

from dataclasses import replace

import numpy as np

from ...kernels.doubledouble import plus, times, widen
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.system import System
from ...support.caching import once
from ...support.precision import EPS, norm, ratio, residual
from ...support.probing import support
from ..answer import Answer
from ..assessment import Assessment
from ..driver import Failure
from ..plan import Plan
from ..rank.deflation import DeflatedSolver
from ..rank.null_space import INEXACT_NULL_SPACE
from ..rank.presolve import Presolved
from ..refinement import FINE_TOLERANCE
from .candidates import Transposed, has_only_plain_rows
from .planner import Planner

# A dependence among the rows counts as exact if the null space of F' is this accurate: to some hundred roundings.
_MAX_PERTURBATION = 1e-13
# Under a loose goal, y is refined so much further, for the cancellation in x. Where that is larger, the solve is
# repeated, so this decides only the time.
_MARGIN = 1e-3


def applies(planner: Planner) -> bool:
    """It has no rival, since the other routes would have to find a large null space."""
    return isinstance(planner.best(), Transposed)


def factor(planner: Planner) -> "Presolved[TransposedSolver]":
    candidate = planner.best()
    assert isinstance(candidate, Transposed)
    solver = TransposedSolver(planner.system, candidate.plan)
    planner.choose(candidate)
    return Presolved(planner.system, planner.options, solver)


class TransposedSolver:
    """The minimum-norm solution of a System with fewer rows than unknowns. `plan` is that of the problem in F'."""

    accepted_error = np.inf  # the methods for F' have taken over from each other as far as that helps

    def __init__(self, system: System, plan: Plan) -> None:
        self.system = system
        self._dual = dual = DeflatedSolver(plan)
        self.nullity = system.n - system.F.shape[0] + dual.nullity
        if dual.nullity and not has_only_plain_rows(system):
            raise Failure("the transpose cannot take dependent rows that are exact, correlated or far apart in weight")
        if dual.nullity and not dual.null_space().perturbation <= _MAX_PERTURBATION:
            raise Failure("the rows are nearly, but not exactly, dependent")
        if dual.basic().trusted_factor is None:
            raise Failure("the transpose is too ill-conditioned")

    @property
    def method(self) -> str:
        return self._dual.method

    @property
    def meets_all_rows(self) -> bool:
        """Whether the rows are independent, so that every residual and multiplier is zero."""
        return not self._dual.nullity

    def undetermined(self) -> np.ndarray:
        return support(self.null_vector())

    @once
    def null_vector(self) -> np.ndarray:
        system = self.system
        v = widen(np.random.default_rng(11).uniform(1, 2, system.n))
        return plus(v, self.solve(residual(system.F, v, np.zeros((2, system.F.shape[0])))).x)[0]

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answer:
        """A guess at x gives none at y, so it is not used."""
        answer = self._solve(g, goal)
        return self._solve(g, goal.tightened()) if goal.is_loose and answer.error > goal.accepted else answer

    def _solve(self, g: np.ndarray, goal: Goal) -> Answer:
        system, dual = self.system, self._dual
        rows, free = dual.system, dual.rank.free_columns
        projection_error = 0.0
        if len(free):
            g, projection_error = self._in_range(g, goal)
        linear_term = -g
        linear_term[:, free] = 0
        # x is a difference of the terms of F'y, so y is refined beyond the precision that x needs.
        own = replace(goal, tolerance=_MARGIN * goal.tolerance if goal.is_loose else FINE_TOLERANCE, start=None)
        own = own.within(lambda Y: Y, lambda Y: self._x_of(widen(Y[:, 0]))[0, :, None])
        answer = dual.basic().solve(np.zeros((2, system.n + len(free))), own, linear_term)
        x = self._x_of(answer.x)
        terms = rows.root_weights[0] ** 2 * (abs(rows.F) @ abs(answer.x[0]))
        cancellation = ratio(norm(system.units * terms), norm(system.units * x[0]))
        assessment: Assessment = answer.assessment.plus("rounding to double-double", EPS**2).magnified(cancellation)
        assessment = assessment.as_arithmetic().plus(INEXACT_NULL_SPACE, projection_error)
        return replace(answer, x=x, multipliers=np.zeros(system.exact), assessment=assessment, remainder=None)

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float) -> Answer:
        raise NotImplementedError("the router takes cofactors from the general route")

    def _x_of(self, y: np.ndarray) -> np.ndarray:
        rows = self._dual.system
        return rows.weighted_residual(residual(rows.F, y, np.zeros((2, self.system.n))))

    def _in_range(self, g: np.ndarray, goal: Goal) -> tuple[np.ndarray, float]:
        """The part of g that F x can meet, and the error that this projection adds to x."""
        dual = self._dual
        null_space = dual.null_space()
        units = dual.system.units
        # W r lies in the null space of F', and is the part of W g there.
        w = widen(1 / units)
        inside, error = null_space.remove(times(w, times(w, g)), goal)
        # The units are the inverses of the weights, which are exact only for powers of two.
        if not (np.frexp(self.system.root_weights[0])[0] == 0.5).all():
            error += EPS
        return times(widen(units), times(widen(units), inside)), (error + null_space.perturbation) / dual.rank.weakest
