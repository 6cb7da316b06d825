"""Bounds without a factor: a Descent finds the face, the iterative method probes it, and refinement finishes.

The face that is probed also has the unknowns whose bounds hold only weakly. So a degenerate point needs no decision on
which of them are active.
"""

import math
from dataclasses import replace

import numpy as np

from ...certificates import checks
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...kernels.doubledouble import widen
from ...problem.assembly import OUT_OF_RANGE
from ...solver.answer import Answer
from ...solver.assessment import ACCEPTED_ERROR, TRUSTED_ERROR
from ...solver.driver import Failure
from ...solver.forces.estimates import CONSISTENT, anywhere
from ...solver.krylov.budget import Budget, probing_digits
from ...solver.krylov.outlook import Outlook
from ...solver.krylov.preconditioners import Diagonal, Given, Preconditioner
from ...solver.krylov.products import Products, iteration_cost
from ...solver.krylov.solver import KrylovSolver, advice
from ...solver.plan import Draft
from ...solver.rank.detection import resolution
from ...solver.refinement import refine
from ...solver.routes import costs, iterative
from ...support import rounding
from ...support.precision import EPS, norm, ratio
from ..program import FREE
from ..search import DEGENERATE_ERROR
from ..task import Column, Task
from ..uniqueness import ADVICE, NEARBY_MINIMA, warn_not_unique
from ..watching import show
from . import Box, cone, embedded
from .descent import Descent
from .faces import restricted
from .refinement import Balance, BoundedIteration, Conditioning, clearances

# A search by factors takes at least about as long as so many factorizations: a guess, its face, and the set-up of both.
_FACTORIZATIONS = 3.0
# The squared breadth of a mesh over its unknowns is about 1 in the plane, and over 10 in a solid of 20,000 nodes.
_FLAT = 4.0
# The search ends with a force this small beside x, both scaled by the norms of the columns. A larger value leaves more
# unknowns to the probe, and may take a second one. A smaller one spends more products on the whole matrix. The later
# values are for a face that has proved wrong. `benchmarks.inequalities.without_factor` shows the effect.
_SETTLED = (1e-6, 1e-8, 1e-10, 1e-12)
# Beside the largest unknown, a smaller distance from a bound is taken for what the last of those searches has left.
# A wrong guess shows in the misfit, and so in the error estimate.
_TRACE = 1e-9
# A search is given up after so many steps, if the later half of them has gained less than a digit. The rest would take
# ten times as long at that rate, and under a blur the rate keeps falling. It is a convention.
_PATIENCE = 4096
# A bound counts as weak up to this many times the size of the force, by which its multiplier may yet change.
_WEAK = 4.0


def applies(task: Task) -> bool:
    """Whether it is asked for, or there is room for it under the predicted cost of a factorization."""
    if task.must_iterate:
        return True
    if not (task.has_only_bounds and task.options.leaves_the_route_open) or task.assembly.system.stiff:
        return False
    return not _is_flat_mesh(task) and iterative.applies(task.planner)


def _is_flat_mesh(task: Task) -> bool:
    """Its faces are cheap to factor, and the search iterates on a normal matrix that is sparser than the rows."""
    system = task.assembly.system
    if costs.pairs(np.diff(system.F.indptr)) > costs.FEW_PAIRS * system.F.nnz:
        return False
    breadth = Draft(system, task.options).analyser.breadth
    return breadth is not None and breadth**2 <= _FLAT * system.n


def solve(task: Task) -> Column:
    """Raises Failure if a factorization would do better, and ConvergenceError if it fails where there can be none."""
    try:
        with np.errstate(all="ignore"):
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
        self._budget = Budget(self._is_affordable, 1, task.options.rtol)
        self._digits = [0.0]  # those that the searches have gained after each iteration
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
        goal = self._goal
        data = np.append(self._g[0], self._box.clipped(np.zeros(self._system.n)))
        start = goal.first_x(self._system.n, data[:, None])[0, :, 0] * ~self._is_empty
        balance = self._balance(widen(self._box.clipped(start)))
        near = np.zeros(self._system.n, bool)
        for settled in _SETTLED:
            self._task.options.report("finding the active set")
            balance, doubt = self._searched(balance, settled)
            near |= self._within(balance, doubt)
            solver = self._probed(near) if near.sum() <= self._system.soft else None
            if is_narrowed := near.any() and (solver is None or solver.findings.deficient):
                balance = self._without_traces(self._searched(balance, _SETTLED[-1])[0])
                near = (balance.room.side == FREE) & ~self._is_empty
                solver = self._probed(near)
            face = Conditioning(None if solver is None else solver.findings, self._products.diagonal[near])
            if face.is_singular and not self._task.must_iterate:
                raise Failure("the face is singular")
            answer, balance, energy = self._refined(balance, near, face)
            unsure = self._within(balance, energy) & ~near
            if not unsure.any() or goal.is_stopped or is_narrowed:
                break

        accepted = max(ACCEPTED_ERROR, goal.accepted)
        forces = self._error_of_forces(balance, energy)
        if solver is not None and face.is_singular:
            answer = self._on_singular_face(answer, balance, energy, near, solver.null_vector())
        elif unsure.any():
            answer, near = self._on_cone(answer, balance, near, face), np.ones(len(near), bool)
            accepted = max(accepted, DEGENERATE_ERROR)
            forces = 1.0 if forces else 0.0  # on another face, the residual may be quite another
        if not (self._task.must_iterate or (answer.error <= accepted and forces <= TRUSTED_ERROR)):
            raise Failure(f"its error estimate is {max(answer.error, forces):.0e}")
        if not face.is_singular:
            answer = self._with_empty_columns(answer, balance.room)
        self._explain(face)
        return self._column(answer, balance, near, forces)

    def _within(self, balance: Balance, energy: float) -> np.ndarray:
        """The unknowns that are free, or that an error of this energy could take off their bounds."""
        return (clearances(self._products, balance) <= energy) & ~self._is_empty

    def _without_traces(self, balance: Balance) -> Balance:
        """The point at which the unknowns that hardly clear a bound are on it."""
        room, lengths = balance.room, np.sqrt(self._products.diagonal)
        step = np.where(-room.lower < room.upper, room.lower, room.upper)
        is_trace = ~self._is_empty & (lengths * abs(step) <= _TRACE * abs(lengths * balance.x[0]).max())
        return self._balance(self._box.moved(balance.x, np.where(is_trace, step, 0.0)))

    def _error_of_forces(self, balance: Balance, energy: float) -> float:
        if self._goal.is_loose or self._task.assembly.has_plain_forces or balance.fits_exactly(energy):
            return 0.0
        if not self._products.are_exact:  # the operator's own rounding outweighs what it has done to x
            energy = CONSISTENT * balance.terms
        return float(energy * 2.0**self._system.spread / balance.misfit)

    def _explain(self, face: Conditioning) -> None:
        name = "no preconditioner" if face.findings is None else face.findings.space.preconditioner.name
        why = "an operator cannot be factored" if self._system.operator else "as asked"
        if not self._task.must_iterate:
            why = "their forecast stayed below that of a search by factorizations"
        self._task.options.explain(f"projected conjugate gradients with {name}: {why}")

    def _balance(self, x: np.ndarray) -> Balance:
        balance = Balance(self._products, self._g, self._box, x)
        if not (self._system.weights_can_be_squared and np.isfinite(balance.force).all() and balance.terms < np.inf):
            raise Failure("the weights or the bounds differ too much in size")
        return balance

    def _is_affordable(self, spent: float, left: float) -> bool:
        share = 1.0 if self._task.must_iterate else 1 / _FACTORIZATIONS
        return iterative.is_affordable(self._task.planner, share * spent, share * left)

    def _searched(self, start: Balance, settled: float) -> tuple[Balance, float]:
        """The end of a Descent on all unknowns, and the clearance up to which a bound may yet be left."""
        products, box, goal = self._products, self._box, self._goal
        lengths = np.sqrt(products.diagonal)
        preconditioner: Preconditioner = Diagonal.jacobi(products)
        if (given := self._task.options.preconditioner) is not None:
            preconditioner = Given(given, products)
        descent = Descent(products.normal, preconditioner, products.diagonal, start.room, start.force)
        first, digits, earlier = descent.size, self._digits, self._digits[-1]
        # The preconditioner has a scale of its own, which this takes to that of the diagonal.
        scale = ratio(first, self._scaled_size(start))
        wanted = probing_digits(self._system.n) - math.log10(settled)
        cost = iteration_cost(self._system.F) + preconditioner.cost

        def aim(step: np.ndarray) -> float:
            return max(settled * scale * norm(lengths * (start.x[0] + step)), EPS * first)

        def goes_on(step: np.ndarray, size: float) -> bool:
            if not math.isfinite(size):
                raise Failure("the iteration overflowed")
            if goal.is_watched:
                show(goal, box.clipped(start.x[0] + step))
            digits.append(max(digits[-1], earlier - math.log10(max(size / first, EPS))))
            if (steps := len(digits) - 1) >= _PATIENCE and digits[-1] - digits[steps // 2] < 1:
                raise Failure(f"after {steps:,} iterations the search for the active set has all but stopped")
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
        return KrylovSolver.of(face, Outlook(face), options, self._is_affordable, 1, self._task.planner.least_cost)

    def _refined(self, start: Balance, near: np.ndarray, face: Conditioning) -> tuple[Answer, Balance, float]:
        """The answer with the other unknowns held, its balance, and the bound on the energy of its error."""
        if not near.any():
            return Answer(x=start.x, multipliers=None), start, 0.0
        options = self._task.options
        options.report("refining")
        iteration = BoundedIteration(self._products, self._g, self._box, start, near, face, self._goal)
        answer = refine(self._system, self._g[:, :, None], iteration, options.max_iterations, self._goal).column(0)
        return answer.advised(advice(self._products)), iteration.balance, iteration.energy()

    def _on_cone(self, answer: Answer, balance: Balance, near: np.ndarray, face: Conditioning) -> Answer:
        """The answer where the signs of multipliers are open. Only a small misfit can then bound the error."""
        length = math.inf
        if balance.misfit <= TRUSTED_ERROR * balance.terms and not self._goal.is_stopped:
            length = cone.distance(self._products, balance, near, face)
        return answer.plus(NEARBY_MINIMA, ratio(length, norm(self._system.units * balance.x[0])), ADVICE)

    def _on_singular_face(
        self, answer: Answer, balance: Balance, energy: float, near: np.ndarray, null_vector: np.ndarray
    ) -> Answer:
        """Warn of the other minima, if x is known to be one. Without a residual it is, whatever the signs."""
        is_open = self._within(balance, energy) & (balance.room.side != FREE)
        certificate = None
        if balance.fits_exactly(energy) or not is_open.any():
            certificate = self._certificate(embedded(null_vector, near), balance)
        return _reported(answer, certificate)

    def _with_empty_columns(self, answer: Answer, room: Box) -> Answer:
        if not (loose := self._is_empty & (room.lower < room.upper)).any():
            return answer
        return _reported(answer, self._checked(np.where(room.upper > 0, 1.0, -1.0) * loose))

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


def _reported(answer: Answer, certificate: Certificate | None) -> Answer:
    """Warn that there are other minima. Without a certificate for that, no digit is promised."""
    if certificate is None:
        return answer.plus(NEARBY_MINIMA, math.inf, ADVICE)
    warn_not_unique(certificate)
    return answer
