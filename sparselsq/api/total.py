"""`solve_total`: total least squares.

The solution minimises the indefinite sum |b - A x|^2 - s |x|^2, where s is the square of the least singular value of
[A, b]. That s is the root of f(s) = min (|b - A x|^2 - s (1 + |x|^2)), which is concave and has a pole at the square
of the least singular value of A. There is a solution only if the root comes before the pole (Golub and Van Loan, 1980).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import checks, verdicts
from ..errors import SparseLsqError
from ..kernels.doubledouble import accumulate, times, widen
from ..problem import validation
from ..problem.assembly import Assembly
from ..problem.goal import Goal
from ..problem.options import Backend, Callback, Options, Progress
from ..problem.problem import validated
from ..problem.system import System
from ..problem.validation import Matrix
from ..solution import Solution
from ..solver.answer import Answer
from ..solver.driver import Failure
from ..solver.evidence import flat
from ..solver.forces import polishing
from ..solver.forces.conditions import Conditions
from ..solver.quadratic.shifted import Shifted, Trial
from ..support.messages import listing
from ..support.precision import EPS, cancelling_product, norm, ratio, residual
from ..support.probing import ROUGH_VECTOR, support
from ..support.threaded import threaded

_STEPS = 100  # a cap; even by halving alone, the distance to the pole would fall to _POLE_GAP in 46 steps
# A step this small, relative to the distance to the pole, is taken along the tangent of x(s). The error of that is
# about the square of this, which is below EPS.
_TANGENT_TOL = 1e-9
# A root that is relatively nearer to the pole than this cannot be told from it, since s is a double. A wider gap
# refuses problems that have a solution, and with a narrower one, rounding decides on which side the root lies.
_POLE_GAP = 64 * EPS


@threaded
def solve_total(
    A: Matrix,
    b: ArrayLike,
    *,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Total least squares: the x with (A + E) x = b + f for the least |[E, f]| in the Frobenius norm.

    Every entry of A and b is taken to be equally uncertain, zeros too, so scale the columns first. The solution's
    `sum_of_squares` is |[E, f]|^2, and its `residual` is b - A x. The keywords are those of `solve`.

    Raises:
        UnboundedError: There is no solution, or no single one.
        ConvergenceError: No solution was found, and no proof that there is none.
    """
    problem = validated(A, None, None, None, None, 0.0)
    options = Options(backend=backend, threads=threads, progress=progress)
    m, n = problem.A.shape
    b = validation.vector(b, "b", m, "A")
    validation.refuse_complex("solve_total", A=problem.A, b=b)
    goal = Goal.asked(rtol, x0, callback, (n, 1), single=True)
    assembly = Assembly(problem)
    g, exponent = assembly.right_hand_side(b, np.empty(0))
    shift = int(assembly.column_exponents.min()) if n else 0
    # In the System's scaling: the 1 in sqrt(1 + |x|^2), and the part of b in the empty rows of A.
    one = float(np.ldexp(1.0, shift - exponent))
    b_empty = np.ldexp(np.delete(b, assembly.soft_rows), -assembly.weight_exponent - exponent)
    options.report("finding the least singular value")
    scaled = goal.in_scaling(assembly.scaling, np.array([exponent]))
    try:
        answer = _RootFinder(assembly.system, g, one, b_empty, options.inner()).solve(scaled)
    except _NoRoot as failure:
        level = np.ldexp(np.sqrt(failure.least), shift + assembly.weight_exponent)
        raise _no_solution(problem.A, failure.weakest, level, options) from None
    x = assembly.unknowns(answer.x, exponent)
    r = residual(problem.A, np.ascontiguousarray(x), widen(b))[0]
    forces, force_error = polishing.found(
        Conditions(assembly.system, g), answer, replace(options, refine=not goal.is_loose), None, measures_x=False
    )
    x_errors = assembly.errors_of_unknowns(forces.x_errors, np.array([exponent]))
    answer = replace(answer, assessment=answer.assessment.itemised(x_errors, force_error))
    return answer.result(
        Solution,
        "The least singular values of A and of [A, b] are too close.",
        goal=goal,
        x=x[0].copy(),
        residual=r,
        weighted_residual=r.copy(),
        multipliers=np.empty(0),
        constraint_violation=0.0,
        rank=n,
        dof=m - n,
        sum_of_squares=float(np.square(norm(r) / np.hypot(1, norm(x[0])))),
        dependent_rows=np.empty(0, int),
    )


class _NoRoot(Failure):
    """The root is no less than `least`, and the pole seems no larger, along the vector `weakest` if one is known."""

    def __init__(self, weakest: np.ndarray | None = None, least: float = 0.0) -> None:
        super().__init__("no root lies below the pole")
        self.weakest = weakest
        self.least = least


def _no_solution(A: sparse.csr_array, weakest: np.ndarray | None, level: float, options: Options) -> SparseLsqError:
    """`level` is a lower bound on the least singular value of [A, b]."""
    if weakest is not None:
        likely = np.where(np.isin(np.arange(len(weakest)), support(weakest, ROUGH_VECTOR)), weakest, 0)
        for v in (likely, weakest):
            if (found := checks.small_image(A, v, level * (1 + _POLE_GAP))) is not None:
                message = (
                    "total least squares has no solution here, or no single one: the least singular value of A is no "
                    f"larger than that of [A, b], along columns {listing(found.support)}"
                )
                return verdicts.unbounded(found, f"{message}. Remove one of them, or use sparselsq.solve")
    if (found := flat.null_vector(A, options)) is not None:
        message = "A does not have full column rank, so total least squares has no single solution"
        return verdicts.unbounded(found, f"{message}. Remove one of columns {listing(found.support)}")
    obstacle = "A is too ill-conditioned to tell its least singular value from that of [A, b]"
    return verdicts.unsolved(obstacle, "Scale the columns to similar uncertainties, or use sparselsq.solve")


class _RootFinder:
    """Finds the root s of f below its pole, and the x that belongs to it."""

    def __init__(self, system: System, g: np.ndarray, one: float, b_empty: np.ndarray, options: Options) -> None:
        self._system = system
        self._g = g
        self._one = one
        self._b_empty = b_empty
        self._shifted = Shifted(system, g, options)

    def solve(self, goal: Goal) -> Answer:
        last = None  # the latest trial below the pole
        s = self._quotient(goal.first_x(self._system.n, self._g[0, :, None])[:, :, 0])
        below = 0.0  # the latest s at which f is not negative, which is a lower bound on the root
        pole = np.inf  # an upper bound on it
        for _ in range(_STEPS):
            trial = self._shifted.trial(-s)
            if trial is None and last is None:
                if not s:
                    raise _NoRoot
                s = 0.0  # the start was too poor
                continue
            if trial is None:
                assert last is not None
                bound, margin = self._shifted.pole(last)
                pole = min(s, -bound)
                s = pole - (0.5 if pole == s else margin) * (pole + last.t)
            else:
                last = trial
                step = self._step(trial)
                if step >= 0:
                    below = s
                goal.show(trial.answer.x[0, :, None])
                if goal.is_stopped:
                    return trial.answer.plus("distance from the root", np.inf)
                move = max(ratio(abs(step) * norm(trial.slope), norm(trial.x)), ratio(abs(step), s))
                if move <= _TANGENT_TOL or s + step == s:
                    return self._finished(trial, step)
                is_near = goal.is_loose and move**2 <= goal.tolerance
                if is_near and (answer := self._finished(trial, step)).error <= goal.accepted:
                    return answer
                if s + step >= pole:
                    bound, margin = self._shifted.pole(trial)
                    pole = min(pole, -bound)
                    step = (1 - margin) * (pole - s)
                s = max(s + step, 0.0)
            if np.isfinite(pole) and pole + last.t <= _POLE_GAP * pole:
                break
        raise _NoRoot(self._shifted.weakest, below)

    def _quotient(self, x: np.ndarray) -> float:
        """The Rayleigh quotient of [A, b] at a start x, which is above the root. Without a start, it is 0."""
        if not x.any():
            return 0.0
        system = self._system
        r = system.root_weights[0] * residual(system.F, np.ascontiguousarray(x), self._g)[0]
        return ratio(norm(np.append(r, self._b_empty)), norm(np.append(system.units * x[0], self._one))) ** 2

    def _step(self, trial: Trial) -> float:
        """The step in s to the root of a rational model of f, which has one pole and matches two derivatives."""
        system, x = self._system, trial.answer.x
        r = times(system.root_weights, residual(system.F, x, self._g))
        r, z = np.hstack([r, widen(self._b_empty)]), np.hstack([system.units * x, widen(np.array([self._one]))])
        terms, factors = np.hstack([r, z]), np.hstack([r, times(widen(np.full(z.shape[1], trial.t)), z)])
        f = cancelling_product(sparse.csr_array(terms.reshape(1, -1)), np.tile(factors, 2))[0]
        squares = trial.x @ trial.x
        base = self._one**2
        bend = ratio(trial.x @ trial.slope, squares)  # the inverse of the distance to the model's pole
        middle = base + squares + f * bend
        root = np.sqrt(max(middle**2 - 4 * base * bend * f, 0.0))
        return float(2 * f / (middle + root) if middle > 0 else (middle - root) / (2 * base * bend))

    def _finished(self, trial: Trial, step: float) -> Answer:
        """Take the last step along the tangent of x(s), and add its error to the estimate."""
        x = trial.answer.x.copy()
        change = step * trial.slope
        share = 0.0
        if trial.t:
            # The tangent's relative error is about step / distance. A root too near the pole may lie beyond it.
            distance = trial.t - self._shifted.pole(trial)[0]
            if distance <= _POLE_GAP * -trial.t:
                raise _NoRoot(self._shifted.weakest, min(step, 0.0) - trial.t)
            share = abs(step) / distance
        accumulate(x, change / self._system.units)
        answer = replace(trial.answer, x=x)
        answer = answer.plus("move along the tangent", ratio(4 * share * norm(change), norm(trial.x)))
        return answer.plus("rounding of the root", ratio(self._root_error(trial) * norm(trial.slope), norm(trial.x)))

    def _root_error(self, trial: Trial) -> float:
        """How far the rounding of the residuals to double-double can move the root s."""
        system = self._system
        x = trial.answer.x
        w = self._system.root_weights[0]
        terms = w * (abs(system.F) @ abs(x[0]) + abs(self._g[0]))
        r = w * abs(residual(system.F, x, self._g)[0]) + EPS**2 * terms
        return ratio(2 * EPS**2 * (r @ terms), self._one**2 + trial.x @ trial.x)
