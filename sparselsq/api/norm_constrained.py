"""`solve_norm_constrained`: least squares with a limit on the norm of x."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.doubledouble import widen
from ..problem import complex_to_real, validation
from ..problem.goal import Goal
from ..problem.options import Backend, Callback, Options, Progress
from ..problem.problem import Problem, validated_with_operator
from ..problem.real_unknowns import split
from ..problem.system import System
from ..problem.validation import Matrix
from ..solution import Solution
from ..solver import within_radius
from ..solver.answer import Answer
from ..solver.fit import Fit
from ..solver.forces import basis, polishing
from ..solver.forces.conditions import Conditions
from ..solver.forces.estimates import Forces
from ..solver.model import Model, warn_of_rank
from ..solver.quadratic.secular import Secular
from ..solver.quadratic.shifted import Trial
from ..support.precision import EPS, norm, ratio, residual
from ..support.threaded import threaded


@threaded
def solve_norm_constrained(
    A: Matrix,
    b: ArrayLike,
    radius: float,
    exact: bool = False,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Minimise |A x - b|, weighted, subject to |x| <= radius, or to |x| = radius if `exact`.

    The solution's one multiplier is the t with A'W (b - A x) = t x. It is the square of the `damp` that gives the
    same x, or negative if x had to be stretched. Where several x are equally good, the estimate refers to the nearest.
    A may be an operator, unless x has to be stretched. The other arguments are those of `solve`.
    """
    radius = validation.number(radius, "radius", 0.0, strict=True)
    problem = validated_with_operator(A, None, sigma, weights, None, 0.0)
    options = Options(backend=backend, rtol=rtol, threads=threads, progress=progress)
    given = problem.as_given()
    b = validation.vector(b, "b", given.A.shape[0], "A", given.ignored)
    validation.refuse_where(given.deviations() == 0, given.deviations(), "sigma", "no row can be exact here")
    goal = Goal.asked(rtol, x0, callback, (problem.A.shape[1], 1), single=True)
    if problem.has_paired_rows:
        b = split(b)
    elif np.iscomplexobj(b):
        problem = replace(problem, A=problem.A.astype(complex))
    solve = _of_matrix if problem.operator is None else within_radius.solve
    fit = solve(problem, options, b, radius, exact, goal)
    return complex_to_real.with_given_rows(fit.solution(single=True, goal=goal), problem)


def _of_matrix(problem: Problem, options: Options, b: np.ndarray, radius: float, exact: bool, goal: Goal) -> Fit:
    model = Model(problem, options)
    free = replace(_free(model, b, radius, goal.tightened() if exact else goal), multipliers=np.zeros((1, 1)))
    if goal.is_stopped:
        return free.plus("a solve that was stopped", np.inf)
    x = complex_to_real.pairs(free.x[:, 0]) if problem.is_complex else free.x[:, 0]

    def column(values: np.ndarray) -> np.ndarray:
        return (complex_to_real.unpaired(values) if problem.is_complex else values)[:, None]

    length = norm(x)
    reaches_radius = length >= radius * (1 - EPS)
    if length <= radius and (not exact or reaches_radius or model.nullity != 0):
        if model.nullity != 0:
            warn_of_rank(model)
        if not exact or reaches_radius:
            return free
        # A null vector is orthogonal to the minimum-norm x, and stretches it at no cost.
        x = x + _null_vector(model) * np.sqrt(radius - length) * np.sqrt(radius + length)
        return replace(free, x=column(x), assessment=replace(free.assessment, each=None))

    assembly = model.assembly
    if problem.is_complex:
        b = complex_to_real.pairs(b)
    g, exponent = assembly.right_hand_side(b, np.empty(0))
    shift = int(assembly.column_exponents.min())
    if not g.any():
        exponent = int(np.frexp(radius)[1]) + shift
    if problem.is_complex:
        goal = goal.within(split, complex_to_real.unpaired)
    # Stiff weights would magnify the error of x until the weighted residuals meant nothing.
    goal = (goal.tightened() if assembly.system.stiff else goal).in_scaling(assembly.scaling, np.array([exponent]))
    secular = Secular(assembly.system, g, np.ldexp(radius, shift - exponent), options.inner(), goal)
    options.report("solving the secular equation")
    answer, trial = secular.solve(shrink=length > radius)
    precise = np.ascontiguousarray(assembly.unknowns(answer.x, exponent))
    x = precise[0]
    r = residual(model.real.A, precise, widen(b))[0]
    if secular.is_rough:
        forces, force_error = _forces(assembly.system, g, answer, None, replace(options, refine=False))
    else:
        forces, force_error = _forces(assembly.system, g, answer, None if secular.is_hard else trial, options)
    exponents = np.array([exponent])
    if forces.is_polished:
        assembly.put_residual(r[:, None], forces.residual, exponents)
    else:
        assembly.clear_noise(r, answer.x[0], exponent, answer.error)
    x_errors = abs(column(assembly.errors_of_unknowns(forces.x_errors, exponents)[:, 0]))
    answer = replace(answer, assessment=answer.assessment.itemised(x_errors, force_error))
    fit = replace(
        free,
        x=column(x),
        residual=column(r),
        weighted_residual=column(
            assembly.weighted_residual(r[:, None], forces.whitened, g[0, :0, None], exponents)[:, 0]
        ),
        multipliers=np.ldexp([[trial.t]], 2 * (assembly.weight_exponent + shift)),
        constraint_violation=abs(norm(x) - radius),
        sum_of_squares=np.array([assembly.sum_of_squares(r, x)]),
        **answer.record(),
    )
    return replace(fit, method="secular").advised("A is too ill-conditioned for this radius.")


def _free(model: Model, b: np.ndarray, radius: float, goal: Goal) -> Fit:
    """The solution without the limit, accurate enough to tell on which side of the sphere it lies."""
    fit = model.solve(b[:, None], np.empty((0, 1)), goal)
    length = norm(abs(fit.x[:, 0]))
    if goal.is_loose and not goal.is_stopped and abs(length - radius) <= fit.error * length:
        return model.solve(b[:, None], np.empty((0, 1)), goal.tightened())
    return fit


def _forces(
    system: System, g: np.ndarray, answer: Answer, trial: Trial | None, options: Options
) -> tuple[Forces, float]:
    """Those of the `trial` from which the answer was moved along its slope, or without one those of the answer."""
    if trial is None:
        rounded = answer.plus("rounding to doubles", EPS).assessment.as_arithmetic()
        return polishing.found(
            Conditions(system, g), replace(answer, assessment=rounded, remainder=None), options, None
        )
    conditions = Conditions(system, g, trial.quadratic.task.curvature)
    forces, error = polishing.found(conditions, trial.answer, options, partial(basis.of_quadratic, trial.quadratic))
    of_move = answer.assessment.total - trial.answer.assessment.total + EPS if answer.error < np.inf else np.inf
    with np.errstate(all="ignore"):
        # The errors of the other unknowns shift t, and so move each along the slope.
        of_t = (of_move * norm(trial.x) + norm(system.units * forces.x_errors[:, 0])) / norm(trial.slope)
        moved = abs(answer.x[0] - trial.answer.x[0])
        x_errors = forces.x_errors[:, 0] + of_t * abs(trial.slope) / system.units + moved + EPS * abs(answer.x[0])
        error = max(error, ratio(of_t + norm(system.units * moved) / norm(trial.slope), abs(trial.t)))
    return replace(forces, x_errors=x_errors[:, None]), error


def _null_vector(model: Model) -> np.ndarray:
    """A null vector of A of unit length, in the caller's real variables."""
    system = model.assembly.system
    v = widen(np.random.default_rng(15).standard_normal(system.n))
    visible = model.router.general().inner.null_space().remove(v)[0][0]
    has_entries = np.bincount(system.F.indices, minlength=system.n) > 0
    z = system.units * (v[0] - visible * has_entries)
    return z / norm(z)
