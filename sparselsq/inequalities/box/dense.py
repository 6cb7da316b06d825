"""The quick path for dense rows under bounds, whose time would otherwise go into setting up the sparse machinery.

It works on the caller's arrays, and accepts only a minimum that is plainly the only one. Whatever is badly scaled,
ill-conditioned or ambiguous is left to the general search. Sizes are those for columns scaled to the norm 1.
"""

import math

import numpy as np

from ...kernels.doubledouble import root_weights, times, widen
from ...kernels.inequalities import active_set
from ...problem.problem import Problem
from ...problem.stiffness import STIFF
from ...solver.assessment import TRUSTED_ERROR, Assessment
from ...solver.driver import Failure
from ...solver.fit import Fit
from ...solver.forces.estimates import CONSISTENT, FORCE_TOL
from ...solver.refinement import FINE_TOLERANCE
from ...support.precision import EPS, ZERO, norm, ratio, residual
from ..program import FREE
from ..squares import is_dense
from ..task import Column, Task
from ..watching import show
from . import Box, embedded
from .active_set import ActiveSet, Gram
from .cone import WEIGHT_KEPT, directions

_RANGE = 1e50  # sizes from 1 / this to this need no scaling: a product of four, and its low part, stays in range
# The factor is that of a normal matrix with errors of some hundred EPS. Up to this norm of its inverse, they change the
# least eigenvalue by a tenth at most, and refinement gains a digit or more in each step.
_LARGEST_INVERSE = 1e6
_STEPS = 10  # most problems take two or three
# A bound counts as weak up to so many times the energy of the error. That leaves room for the cone's larger estimate.
_WEAK = 1e6


def applies(task: Task) -> bool:
    problem, options = task.problem, task.options
    is_plain = problem.cov is None and options.leaves_the_route_open and not task.must_iterate
    return is_plain and task.has_only_bounds and is_dense(problem.A)


def solve(task: Task) -> Column:
    with np.errstate(all="ignore"):
        return _Dense(task).solve()


class _Dense:
    """x is in double-double. `_balance` gives it its residual `r`, its `force` and the `room` within its bounds."""

    def __init__(self, task: Task) -> None:
        problem, A = task.problem, task.problem.A
        self._task = task
        self._box = Box(task.limits.lower, task.limits.upper)
        self._A = A.data.reshape(A.shape) if A.nnz == A.shape[0] * A.shape[1] else A.toarray()
        self._counts = ~problem.ignored
        if not self._counts.all():
            self._A = self._A[self._counts]
        self._b = task.b[self._counts]
        self._roots, self._weights = _weighting(problem, self._counts)
        is_weighted = problem.sigma is not None or problem.weights is not None
        M = self._roots[:, None] * self._A if is_weighted else self._A
        self._gram = Gram(M, problem.damp)
        self._norms = self._gram.norms
        self._data = norm(self._roots * self._b)
        rows = np.sqrt(np.einsum("ij,ij->i", M, M))
        rows = np.append(rows[self._A.any(axis=1)] if not rows.all() else rows, problem.damp or [])
        self._spread = rows.max(initial=0.0) / rows.min(initial=np.inf)
        sizes = np.concatenate([self._norms, self._roots, [self._data]])
        if not (sizes.min() > 1 / _RANGE and sizes.max() < _RANGE and self._spread <= 2.0**STIFF):
            raise Failure("the rows, the columns or the right-hand side would need scaling")

    def solve(self) -> Column:
        task, box, goal, norms = self._task, self._box, self._task.goal, self._norms
        task.options.report("finding the active set")
        scaled = goal.within(lambda start: norms[:, None] * start, lambda x: x / norms[:, None])
        is_near = scaled.first_x(len(norms), np.full((1, 1), self._data))[0].any()
        start = goal.start[:, 0] if is_near and goal.start is not None else np.zeros(len(norms))
        self._x = widen(box.clipped(start))
        if not norm(norms * self._x[0]) < _RANGE:
            raise Failure("the bounds would need scaling")
        self._room = box.around(self._x)
        face = ActiveSet(self._gram, np.flatnonzero(self._room.side == FREE))
        M = self._gram.M
        self._force = (self._roots * self._b - M @ self._x[0]) @ M - task.problem.damp**2 * self._x[0]
        for _ in range(min(_STEPS, task.options.max_iterations)):
            self._balance(box.moved(self._x, face.solve(self._force, self._room)))
            size = norm(self._room.projected(self._force) / norms)
            if size <= goal.tolerance * math.sqrt(EPS) * self._terms:
                energy, length = self._error_bounds(face, size)
                if self._is_accurate(energy, length):
                    return self._column(energy, length, size)
                if size <= self._rounding:
                    break
            show(goal, self._x[0])
        raise Failure("refinement has stalled")

    def _balance(self, x: np.ndarray) -> None:
        damp, (m, n) = self._task.problem.damp, self._A.shape
        force, self._r = np.zeros((2, n)), np.empty((2, m))
        if damp:
            factor = widen(np.full(n, damp))
            force = -times(factor, times(factor, x))
        active_set.balance(self._A, self._b, self._weights, x, np.flatnonzero(x[0]), self._r, force)
        self._x, self._force, self._room = x, force[0] + force[1], self._box.around(x)
        self._misfit = math.hypot(norm(self._roots * self._r[0]), damp * norm(x[0]))
        self._terms = self._data + norm(self._norms * x[0])
        self._rounding = (m + n) * EPS**2 * self._terms  # of the weighted residual, and of the force's size

    def _error_bounds(self, face: ActiveSet, size: float) -> tuple[float, float]:
        """Those on the energy of the error and on its norm, for a projected force of this size."""
        inverse = face.inverse_norm()
        if not inverse <= _LARGEST_INVERSE:
            raise Failure("the face is singular or ill-conditioned")
        clearances = self._room.pressure(self._force) / self._norms
        clearances[face.free] = np.inf
        size += self._rounding * self._misfit / self._terms
        gain = 2 * inverse  # the norm of an error over its energy
        is_weak = clearances <= min(_WEAK * (gain * size + self._rounding), math.sqrt(EPS) * self._terms)
        if is_weak.any():
            gain += (1 + gain) / self._growth(face, is_weak, gain)
        energy = gain * size + self._rounding
        is_sure = (clearances[~is_weak] > energy).all()
        return energy, gain * energy if is_sure else math.inf

    def _growth(self, face: ActiveSet, is_weak: np.ndarray, inverse: float) -> float:
        """The least energy of a step from the face whose moves off the weak bounds sum to 1. See `cone`."""
        gram, norms, side = self._gram, self._norms, self._room.side
        if (side[is_weak] == FREE).any():
            raise Failure("the face is singular or ill-conditioned")
        inward = np.where(is_weak, -side * norms, 0.0)
        d = ActiveSet(gram, face.free, inward).solve(inward, directions(inward, face.free), 1 - WEIGHT_KEPT)
        image = gram.M @ d
        weights = (image @ gram.M + gram.damp**2 * d) / norms
        rounding = sum(gram.M.shape) * EPS * (abs(d) @ norms)
        stray = inverse * norm(abs(weights[face.free]) + rounding)
        least = (-side * weights)[is_weak].min() - rounding - stray
        if not least > 0:
            raise Failure("there may be other minima")
        return float(least / (math.hypot(norm(image), gram.damp * norm(d)) + rounding + stray))

    def _is_accurate(self, energy: float, length: float) -> bool:
        """Whether x has its digits, and by default also the residuals and the small unknowns."""
        goal, x = self._task.goal, abs(self._x[0])
        if not length <= goal.tolerance / 4 * min(norm(x) * self._norms.min(), norm(self._norms * x)):
            return False
        if goal.is_loose:
            return True
        is_consistent = self._misfit <= CONSISTENT * self._terms
        if not is_consistent and energy * self._spread > max(FORCE_TOL * self._misfit, FINE_TOLERANCE * self._terms):
            return False
        return not self._hides_small_unknowns(length)

    def _hides_small_unknowns(self, length: float) -> bool:
        """Whether an error of this length, though small beside x, takes digits from an unknown of another scale.

        One that is only the trace of the others' rounding in its equation has no digits to lose.
        """
        M, norms, x = self._gram.M, self._norms, abs(self._x[0])
        sizes = norms * x + abs(self._room.projected(self._force)) / norms
        is_rough = (x < TRUSTED_ERROR * x.max()) & (sizes > 0) & (EPS * sizes < length)
        if not is_rough.any():
            return False
        used = np.flatnonzero(x)
        terms = (abs(self._roots * self._b) + abs(M[:, used]) @ x[used]) @ abs(M[:, is_rough]) / norms[is_rough]
        return bool((sizes[is_rough] > TRUSTED_ERROR * terms).any())

    def _column(self, energy: float, length: float, size: float) -> Column:
        task, box, room = self._task, self._box, self._room
        x, r, force = self._x[0], self._r[0], self._force
        errors = (length + ZERO * norm(self._norms * x)) / self._norms
        error = ratio(length / self._norms.min(), norm(x))
        if not task.goal.is_loose:  # an unknown within its error of a bound goes there
            snapped = np.select([-room.lower <= errors, room.upper <= errors], [box.lower, box.upper], x)
            errors += abs(snapped - x)
            error += ratio(norm(snapped - x), norm(x))
            x, room = snapped, box.around(np.stack([snapped, self._x[1] * (snapped == x)]))
            if self._misfit <= energy:
                r, force = np.zeros(len(r)), np.zeros(len(x))
        weighted, damp = self._roots * r, task.problem.damp
        residuals = embedded(r, self._counts)
        if (is_ignored := ~self._counts).any():
            residuals[is_ignored] = residual(task.problem.A[is_ignored], self._x, widen(task.b[is_ignored]))[0]
        task.options.explain("an active set method on the dense rows: the matrix is too small for a quicker route")
        fit = Fit(
            x=x[:, None],
            residual=residuals[:, None],
            weighted_residual=embedded(self._roots * weighted, self._counts)[:, None],
            multipliers=np.empty((0, 1)),
            constraint_violation=0.0,
            rank=len(x),
            dof=len(r) + (len(x) if damp else 0) - int(np.count_nonzero(room.side == FREE)),
            sum_of_squares=np.array([weighted @ weighted + (damp * norm(x)) ** 2]),
            assessment=Assessment.of("force that is left", error).itemised(errors[:, None], 0.0),
            method="pivoting",
            backend="builtin",
        )
        return Column.in_box(fit, room.projected(force) - force, room.side, size / self._terms)


def _weighting(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root weights of these rows in doubles, and their weights in double-double."""
    if problem.sigma is None:
        weights = np.ones(rows.sum()) if problem.weights is None else problem.weights[rows]
        return np.sqrt(weights), widen(weights)
    roots = root_weights(problem.sigma[rows], True)
    return roots[0], times(roots, roots)
