"""Least squares for an operator under |x| <= radius: a damped solve, whose `damp` brings x onto the sphere.

Let x(t) be the solution for damp^2 = t, and y = -dx/dt. If the length of x(t) misses the radius by a share, x is off by
that share times |x| |y| / x'y. The undamped problem is solved only if its solution may lie inside, so it need not be
well posed.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import ConvergenceError, MethodError
from ..kernels.doubledouble import widen
from ..problem import complex_to_real
from ..problem.assembly import Assembly
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..support.precision import EPS, norm
from .fit import Fit
from .krylov.products import Products
from .krylov.radius import shift_for
from .model import Model, warn_of_rank

_NEWTON_STEPS = 30  # a cap; the first t is nearly always right, and from t = 0 about ten steps do
# The share of the tolerance for the first solve and for the miss of its length. It suffices while errors are magnified
# at most threefold, and otherwise a second solve goes on from the first.
_SHARE = 1 / 8
_SLOPE_ERROR = 0.1  # y is only needed for the size of the error, unless the radius has been missed by far


def solve(problem: Problem, options: Options, b: np.ndarray, radius: float, exact: bool, goal: Goal) -> Fit:
    options.report("solving the secular equation")
    tolerance = max(EPS, _SHARE * goal.tolerance)
    damp, start = _first_damping(problem, b, radius, tolerance)
    aim = goal if start is None else goal.starting_at(start)
    for _ in range(_NEWTON_STEPS):
        model = _damped(problem, options, damp)
        fit = model.solve(b[:, None], np.empty((0, 1)), aim.tightened(tolerance))
        x = complex_to_real.pairs(fit.x[:, 0]) if problem.is_complex else fit.x[:, 0]
        miss, error = norm(x) / radius - 1, fit.assessment.total + EPS
        if not fit.error < math.inf:  # it has been stopped, or has no digit, and need only be made feasible
            return _rescaled(problem, b, fit, 1 / max(1 + miss, 1), damp)
        if not damp and miss < -error:
            return _inside(model, fit, exact)
        growth, stiffness = _sensitivity(model, x, min(_SLOPE_ERROR, max(abs(miss), tolerance / (abs(miss) + EPS))))
        needed = max(EPS, goal.tolerance / (2 + 2 * growth))
        if goal.is_stopped or (abs(miss) <= max(needed, error) and min(error, tolerance) <= needed):
            break
        damp = stiffness * math.sqrt(max((damp / stiffness) ** 2 + miss, (damp / stiffness) ** 2 / 100))
        tolerance, aim = min(tolerance, needed), goal.starting_at(fit.x)
    fit = _rescaled(problem, b, fit, 1 / (1 + miss), model.problem.damp)
    return fit.plus("miss of the radius", abs(miss) + growth * (abs(miss) + error))


def _first_damping(problem: Problem, b: np.ndarray, radius: float, tolerance: float) -> tuple[float, np.ndarray | None]:
    """The `damp` that the Lanczos process predicts. If that is 0, it also has an x to start from."""
    assembly = Assembly(complex_to_real.real_problem(problem) if problem.is_complex else problem)
    g, exponent = assembly.right_hand_side(complex_to_real.pairs(b) if problem.is_complex else b, np.empty(0))
    products = Products.of(assembly.system)
    gradient = products.gradient(products.forces(g[:, :, None], np.empty((2, 0, 1))), None)
    with np.errstate(over="ignore", under="ignore"):
        t, x = shift_for(products, gradient, np.ldexp(radius, -exponent), tolerance)
    if x is None:
        return math.ldexp(math.sqrt(t), assembly.weight_exponent), None
    x = np.ldexp(x, exponent)
    return 0.0, complex_to_real.unpaired(x) if problem.is_complex else x


def _damped(problem: Problem, options: Options, damp: float) -> Model:
    try:
        return Model(replace(problem, damp=damp), options.inner())
    except ConvergenceError as error:
        raise ConvergenceError(
            "the radius is too large to regularise A, and the iterative method has stalled. "
            "Choose a smaller radius, or pass A as a matrix, so that it can be factored"
        ) from error


def _sensitivity(model: Model, x: np.ndarray, tolerance: float) -> tuple[float, float]:
    """|x| |y| / x'y with a margin for the error of y, and the root of x'x / x'y, which is a `damp`."""
    unit = x / norm(x)
    answer = model.router.cofactor_product(widen(unit), max(EPS, tolerance))
    y = answer.x[0]
    along = float(unit @ y)
    return norm(y) / along * (1 + 2 * answer.error), math.ldexp(along**-0.5, model.assembly.weight_exponent)


def _inside(model: Model, fit: Fit, exact: bool) -> Fit:
    if exact:
        raise MethodError(
            "the solution without a limit is shorter than the radius, and stretching it needs the entries of A. "
            "Use exact=False, or pass A as a matrix"
        )
    if model.nullity != 0:
        warn_of_rank(model)
    return replace(fit, multipliers=np.zeros((1, 1)))


def _rescaled(problem: Problem, b: np.ndarray, fit: Fit, factor: float, damp: float) -> Fit:
    """The fit of the undamped problem at x times the factor. Its rank has not been found."""
    r = fit.residual + (1 - factor) * (b[:, None] - fit.residual)
    deviations = problem.deviations()[:, None]
    whitened = np.where(problem.ignored[:, None], 0.0, r) / deviations
    return replace(
        fit,
        x=factor * fit.x,
        residual=r,
        weighted_residual=whitened / deviations,
        sum_of_squares=(abs(whitened) ** 2).sum(axis=0),
        multipliers=np.array([[damp]]) ** 2,
        rank=None,
        dof=None,
        assessment=replace(fit.assessment, each=None),
    )
