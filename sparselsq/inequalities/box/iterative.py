"""Bounds without a factor: a Descent finds the face, the iterative method probes it, and refinement finishes.

The face that is probed also has the unknowns whose bounds hold only weakly. So a degenerate point needs no decision on
which of them are active.
"""

import math
from dataclasses import replace

import numpy as np

from ...certificates import checks, verdicts
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...kernels.doubledouble import widen
from ...problem.assembly import OUT_OF_RANGE
from ...solver.answer import Answer
from ...solver.assessment import ACCEPTED_ERROR, TRUSTED_ERROR
from ...solver.driver import Failure
from ...solver.forces.estimates import CONSISTENT, anywhere
from ...solver.krylov import probe
from ...solver.krylov.outlook import Outlook
from ...solver.krylov.preconditioners import Diagonal, Given, Preconditioner
from ...solver.krylov.products import Products, iteration_cost
from ...solver.krylov.solver import KrylovSolver
from ...solver.rank.detection import resolution
from ...solver.refinement import refine
from ...solver.routes import iterative
from ...solver.routes.planner import Planner
from ...support import rounding
from ...support.messages import listing, warn
from ...support.precision import EPS, norm, ratio
from ..program import FREE
from ..task import Column, Task
from ..uniqueness import ADVICE, NEARBY_MINIMA
from ..watching import show
from . import Box, embedded
from .descent import Descent
from .faces import restricted
from .refinement import Balance, BoundedIteration, clearances

# A search by factors takes at least about as long as so many factorizations: a guess, its face, and the set-up of both.
_FACTORIZATIONS = 3.0
# The search ends with a force this small beside x, both scaled by the norms of the columns. A larger value leaves more
# unknowns to the probe, and may take a second one. A smaller one spends more products on the whole matrix. If the face
# proves wrong, each further round aims lower by the same factor. `benchmarks.inequalities.tomography` shows the effect.
_SETTLED = 1e-6
_ROUNDS = 4
# A bound counts as weak up to this many times the size of the force, by which its multiplier may yet change.
_WEAK = 4.0
_ADVICE = (
    "The iteration has come to rest short of full accuracy. Regularise with damp, or pass a matrix to be factored."
)


def applies(task: Task) -> bool:
    """Whether it is asked for, or there is room for it under the predicted cost of a factorization."""
    if task.must_iterate:
        return True
    if not (task.has_only_bounds and task.options.leaves_the_route_open) or task.assembly.system.stiff:
        return False
    return iterative.applies(task.planner)


def solve(task: Task) -> Column:
    """Raises Failure if a factorization would do better, and ConvergenceError if it fails where there can be none."""
    try:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            return _Solver(task).solve()
    except Failure as failure:
        if not task.must_iterate:
            raise
        raise iterative.stalled(failure, task.assembly.system) from None


class _Solver:
    """All is in the scaling of the System. The unknowns of empty columns stay where they start."""

    def __init__(self, task: Task) -> None:
        self._task = task
        assembly = task.assembly
        self._system = system = assembly.system
        self._products = Products.of(system)
        self._planner: Planner = task.planner
        self._budget = probe.Budget(self._is_affordable, 1)
        given = Box(task.limits.lower, task.limits.upper)
        nearest = given.clipped(np.zeros(system.n))
        self._g, exponent = assembly.right_hand_side(task.b, task.d)
        if nearest.any():  # the bounds may force x far beyond the data
            exponent = max(exponent, int((np.frexp(nearest)[1] + assembly.column_exponents)[nearest != 0].max()))
            self._g = assembly.right_hand_side(task.b, task.d, exponent)[0]
        self._exponents = np.array([exponent])
        self._box = Box(*(assembly.unknowns_scaled(side, exponent) for side in (given.lower, given.upper)))
        self._goal = task.goal.in_scaling(assembly.scaling, self._exponents)
        self._is_empty = self._products.diagonal == 0

    def solve(self) -> Column:
        system, options, goal = self._system, self._task.options, self._goal
        start = goal.first_x(system.n, np.ones((1, 1)))[0, :, 0] * ~self._is_empty
        balance = self._balance(widen(self._box.clipped(start)))
        near = np.zeros(system.n, bool)
        for attempt in range(_ROUNDS):
            options.report("finding the active set")
            balance, doubt = self._searched(balance, max(EPS, _SETTLED / 100**attempt))
            near |= (clearances(self._products, balance) <= doubt) & ~self._is_empty
            solver = self._probed(near)
            if solver is not None and solver.findings.deficient:
                if not self._task.must_iterate:
                    raise Failure("the face is singular")
                if not np.array_equal(free := near & (balance.room.side == FREE), near):
                    near, solver = free, self._probed(free)
            answer, balance, energy = self._refined(balance, near, solver)
            unsure = (clearances(self._products, balance) <= energy) & ~near & ~self._is_empty
            if not unsure.any() or goal.is_stopped:
                break
        answer = self._with_uniqueness(answer, balance, energy, near, unsure, solver)
        forces = 0.0
        if not goal.is_loose and balance.misfit > CONSISTENT * balance.terms + energy:
            forces = energy * 2.0**system.spread / balance.misfit
        if not self._task.must_iterate and (
            answer.error > max(ACCEPTED_ERROR, goal.accepted) or forces > TRUSTED_ERROR
        ):
            raise Failure(f"its error estimate is {max(answer.error, forces):.0e}")
        name = "no preconditioner" if solver is None else solver.findings.space.preconditioner.name
        why = "an operator cannot be factored" if system.operator else "as asked"
        if not self._task.must_iterate:
            why = f"they were the cheaper{self._planner.rivals()}"
        options.explain(f"projected conjugate gradients with {name}: {why}")
        return self._column(answer, balance, near, forces)

    def _balance(self, x: np.ndarray) -> Balance:
        return Balance(self._products, self._g, self._box, x)

    def _is_affordable(self, spent: float, left: float) -> bool:
        share = 1.0 if self._task.must_iterate else 1 / _FACTORIZATIONS
        return iterative.is_affordable(self._planner, share * spent, share * left)

    def _searched(self, start: Balance, settled: float) -> tuple[Balance, float]:
        """The end of a Descent on all unknowns, and the clearance up to which a bound may yet be left."""
        products, box, goal = self._products, self._box, self._goal
        lengths = np.sqrt(products.diagonal)
        preconditioner: Preconditioner = Diagonal.jacobi(products)
        if (given := self._task.options.preconditioner) is not None:
            preconditioner = Given(given, products)
        descent = Descent(products.normal, preconditioner, products.diagonal, start.room, start.force)
        first, digits = descent.size, [0.0]
        # The preconditioner has a scale of its own, which this takes to that of the diagonal.
        scale = ratio(first, self._scaled_size(start))
        wanted = probe.probing_digits(self._system.n) - math.log10(settled)
        cost = iteration_cost(self._system.F) + preconditioner.cost

        def aim(step: np.ndarray) -> float:
            return max(settled * scale * norm(lengths * (start.x[0] + step)), EPS * first)

        def goes_on(step: np.ndarray, size: float) -> bool:
            if not math.isfinite(size):
                raise Failure("the iteration overflowed")
            if goal.is_watched:
                show(goal, box.clipped(start.x[0] + step))
            digits.append(max(digits[-1], -math.log10(max(size / first, EPS))))
            self._budget.charge(cost, digits, wanted)
            return True

        descent.run(aim, goes_on)
        end = self._balance(box.moved(start.x, descent.step)) if descent.step.any() else start
        return end, _WEAK * (self._scaled_size(end) + (EPS**2 if products.are_exact else EPS) * end.terms)

    def _scaled_size(self, balance: Balance) -> float:
        """That of the projected force, for columns with the norm 1."""
        used = ~self._is_empty
        return norm(balance.room.projected(balance.force)[used] / np.sqrt(self._products.diagonal[used]))

    def _probed(self, near: np.ndarray) -> KrylovSolver | None:
        if not near.any():
            return None
        face, options = restricted(self._system, self._task.options, near)
        return KrylovSolver.of(face, Outlook(face), options, self._is_affordable, 1)

    def _refined(self, start: Balance, near: np.ndarray, solver: KrylovSolver | None) -> tuple[Answer, Balance, float]:
        """The answer with the other unknowns held, its balance, and the bound on the energy of its error."""
        if solver is None:
            return Answer(x=start.x, multipliers=None), start, 0.0
        options = self._task.options
        options.report("refining")
        iteration = BoundedIteration(self._products, self._g, self._box, start, near, solver.findings, self._goal)
        answer = refine(self._system, self._g[:, :, None], iteration, options.max_iterations, self._goal).column(0)
        return answer.advised(_ADVICE), iteration.balance, iteration.energy()

    def _with_uniqueness(
        self,
        answer: Answer,
        balance: Balance,
        energy: float,
        near: np.ndarray,
        unsure: np.ndarray,
        solver: KrylovSolver | None,
    ) -> Answer:
        """Warn if a direction leads to other minima. The bound on the error fails where signs are left open."""
        room = balance.room
        certificate = None
        is_singular = solver is not None and solver.findings.deficient
        if solver is not None and is_singular:
            certificate = self._certificate(embedded(solver.null_vector(), near), balance)
            unsure = unsure | (near & (room.side != FREE))
        # Without a residual x is a minimum, whatever the signs.
        is_minimum = not unsure.any() or balance.misfit <= CONSISTENT * balance.terms + energy
        if (is_singular or unsure.any()) and not (certificate and is_minimum):
            return answer.plus(NEARBY_MINIMA, math.inf, ADVICE)
        if certificate is None and (loose := self._is_empty & (room.lower < room.upper)).any():
            certificate = self._checked(np.where(room.upper > 0, 1.0, -1.0) * loose)
            if certificate is None:
                return answer.plus(NEARBY_MINIMA, math.inf, ADVICE)
        if certificate is not None:
            message = f"the solution is not unique: the data do not determine columns {listing(certificate.support)}"
            warn(verdicts.not_unique(certificate, message))
        return answer

    def _certificate(self, v: np.ndarray, balance: Balance) -> Certificate | None:
        """That of a null vector, if the bounds let x move along it by more than an error that would go unreported."""
        units = self._system.units
        v = v * (abs(v) > rounding.ROUNDING * abs(v).max())
        step = v * (TRUSTED_ERROR * ratio(norm(units * balance.x[0]), norm(units * v)))
        for sign in (1.0, -1.0):
            if np.array_equal(balance.room.clipped(sign * step), sign * step):
                return self._checked(sign * v)
        return None

    def _checked(self, v: np.ndarray) -> Certificate | None:
        """That of a null vector of the System, on the caller's rows."""
        problem, assembly, rows = self._task.problem, self._task.assembly, self._system.operator
        if problem.damp:  # its rows see every change
            return None
        if rows is not None:
            return checks.small_image(lambda v: rows.forward(v[:, None])[:, 0], v, resolution(self._system.F.shape))
        counted = problem.A[~problem.ignored]
        return checks.null_vector(counted, normalised(v, -assembly.column_exponents), rounding.NULL)

    def _column(self, answer: Answer, balance: Balance, near: np.ndarray, forces: float) -> Column:
        task, system, exponents = self._task, self._system, self._exponents
        assembly = task.assembly
        x, lost = assembly.restored(balance.x[:, :, None], exponents)
        answer = answer.plus("overflow or underflow of x", float(lost[0]), OUT_OF_RANGE)
        errors = anywhere(system, balance.x[0, :, None], answer.assessment.total)
        errors = np.where(near[:, None] | (answer.error == math.inf), errors, 0.0)
        assessment = answer.assessment.itemised(assembly.errors_of_unknowns(errors, exponents), forces)
        answer = replace(answer, assessment=assessment, method="iterative", backend="builtin")
        fit = task.fit_at(x, exponents, answer, free=int((balance.room.side == FREE).sum()))
        projected = balance.room.projected(balance.force)
        z = np.ldexp(projected - balance.force, exponents + 2 * assembly.weight_exponent + assembly.column_exponents)
        return Column.in_box(fit, z, balance.room.side, ratio(self._scaled_size(balance), balance.terms))
