"""The public function `solve_nonlinear`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import ConvergenceError, InputError
from ..inequalities.outcome import refuse_crossed
from ..nonlinear.differences import Bounds
from ..nonlinear.functions import Function, Linear
from ..nonlinear.losses import LossGroup
from ..nonlinear.run import capped
from ..problem import validation
from ..problem.complex_to_real import real_problem, unpaired
from ..problem.goal import Goal
from ..problem.limits import Limits
from ..problem.options import Callback, Options, Progress
from ..problem.problem import Problem, validated_weighting
from ..problem.validation import Matrix
from ..solution import NonlinearSolution
from ..support.threaded import threaded
from . import nonlinear_inequalities
from .nonlinear_constraints import Inequality, constraints, inequalities
from .nonlinear_fit import Fit
from .solve import solve


@threaded
def solve_nonlinear(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., Matrix] | str | None = None,
    *,
    jac_sparsity: Matrix | str | None = None,
    check_jac: bool = True,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cov: Matrix | None = None,
    equality: Any = None,
    inequality: Any = None,
    bounds: Any = None,
    loss: str | Callable[[np.ndarray], ArrayLike] = "linear",
    f_scale: ArrayLike = 1.0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    callback: Callback | None = None,
    max_iterations: int = 500,
    max_evaluations: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> NonlinearSolution:
    """Minimise the weighted sum of squares of fun(x), or a robust loss of it, under constraints and bounds.

    The result is a local minimum, by default with all the digits that the residuals allow.

    Args:
        fun: Returns the vector of residuals, as in scipy.optimize.least_squares. NaN makes the step shorter.
            They may be complex, and each part then has the row's sigma. x is real.
        x0: The start. It need not meet the constraints, and is moved into the bounds.
        jac: Returns the Jacobian, as any sparse or dense matrix or as an operator. Without it, differences are taken.
        jac_sparsity: For finite differences: a matrix that has an entry wherever the Jacobian may have one, or "auto"
            to have that pattern found.
        check_jac: Whether Jacobians and patterns are compared with differences. False accepts a rough jac.
        sigma: Standard deviations of the residuals. 0 makes a row exact, and infinity ignores it.
        weights: 1 / sigma**2.
        cov: The covariance matrix of the residuals. Give at most one of sigma, weights and cov.
        equality: (B, d) for B x = d; a NonlinearConstraint or LinearConstraint with equal limits; or a list of these.
        inequality: (G, lower, upper) for lower <= G x <= upper, where G may also be a function of x; a
            NonlinearConstraint or LinearConstraint; or a list of these.
        bounds: (lower, upper) on x, or scipy.optimize.Bounds. No function is called outside them.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function, as in SciPy; or "tukey".
        f_scale: The weighted residual at which the loss starts to act: one number, or one for each row.
        args: Further arguments of fun and jac.
        kwargs: Further keyword arguments of fun and jac.
        rtol: The relative error of x, in the 2-norm, that suffices. None means every digit.
        callback: Called with a copy of x after each step. It may raise StopIteration to take x as it is.
        max_iterations: The cap on the steps.
        max_evaluations: The cap on the calls of fun, with those for differences and checks. None means no cap.
        threads: How many threads to use. None means the cores that this process may use.
        progress: Called with a line of text after each step.

    Raises:
        InputError: An argument is not valid, or a function is not finite at x0.
        ConflictError: Linear constraints contradict each other or the bounds.
        ConvergenceError: No minimum was found. It has the best point. If jac is wrong, it names the entry.
        MemoryLimitError: A dense Jacobian, or the factorization, would not fit.

    Warns:
        AccuracyWarning: The error may exceed `rtol` or, without one, 1e-8; or jac is slightly wrong.
        RankWarning: The data do not determine all unknowns.
    """
    options = Options(max_iterations=max_iterations, on_conflict="lstsq", threads=threads, progress=progress)
    x0 = _start(x0)
    goal = Goal.asked(rtol, None, callback, (len(x0), 1), single=True)
    limits = Limits.of(None, bounds, len(x0))
    refuse_crossed(limits, 0)
    x0 = np.minimum(np.maximum(x0, limits.lower), limits.upper)
    box = (limits.lower, limits.upper)
    fun, jac = (_with_arguments(function, args, kwargs) for function in (fun, jac))
    fun = capped(fun, max_evaluations)
    residuals = Function(fun, jac, jac_sparsity, x0, box, ("fun", "jac", "jac_sparsity"))
    weighting = _weighting(residuals, sigma, weights, cov)
    # The loss of a complex row acts on its modulus.
    losses = [LossGroup(loss, f_scale, residuals.shape[0] // 2, width=2)] if residuals.is_complex else loss
    equalities, limited = constraints(equality, x0, box), inequalities(inequality, x0, box)
    if not isinstance(check_jac, bool | np.bool_):
        raise InputError(f"check_jac must be True or False, not {check_jac!r}", "check_jac")
    for function in (residuals, *equalities, *(one.function for one in limited)):
        function.is_checked = bool(check_jac)
    fit = Fit([residuals, *equalities], x0, box, weighting, losses, f_scale, goal, options)
    try:
        found = nonlinear_inequalities.solve(fit, limited) if limited else fit.solve(reports_bounds=bounds is not None)
    except ConvergenceError as error:
        _refuse_conflicts(equalities, limited, box)
        if residuals.is_complex:
            error.residual = unpaired(error.residual)
        raise
    return _with_complex_rows(found) if residuals.is_complex else found


def _start(x0: Any) -> np.ndarray:
    x = np.atleast_1d(validation.numbers(x0, "x0"))
    validation.refuse_complex("solve_nonlinear", x0=x)
    if x.ndim > 1 or not len(x):
        raise InputError(f"x0 must be a vector of one or more unknowns, but has shape {x.shape}", "x0")
    validation.refuse_where(~np.isfinite(x), x, "x0", "every entry must be finite")
    return x


def _with_arguments(function: Any, args: Any, kwargs: Any) -> Any:
    if not isinstance(args, tuple | list):
        raise InputError("args must be a tuple; for one argument, write (value,)", "args")
    if kwargs is None:
        kwargs = {}
    if not isinstance(kwargs, Mapping):
        raise InputError("kwargs must be a dict", "kwargs")
    return (lambda x: function(x, *args, **kwargs)) if callable(function) and (args or kwargs) else function


def _weighting(residuals: Function, sigma: Any, weights: Any, cov: Any) -> Problem:
    """A problem without entries, which has the checked weights of the real rows."""
    m, n = residuals.shape
    weighting = validated_weighting((m // 2 if residuals.is_complex else m, n), sigma, weights, cov)
    if residuals.is_complex:
        return replace(real_problem(weighting), A=sparse.csr_array((m, n)), B=weighting.B)
    if weighting.is_complex:
        raise InputError("cov is complex, but fun returns real residuals", "cov")
    return weighting


def _with_complex_rows(found: NonlinearSolution) -> NonlinearSolution:
    vars(found).update(  # `replace` would read the rank
        residual=unpaired(found.residual),
        weighted_residual=unpaired(found.weighted_residual),
        robust_weights=found.robust_weights[::2],
        dependent_rows=np.unique(found.dependent_rows // 2),
    )
    return found


def _refuse_conflicts(equalities: list[Function | Linear], limited: list[Inequality], box: Bounds) -> None:
    """Raise the error of `solve` if no x meets the linear constraints and the bounds.

    Empty rows stand for the nonlinear constraints, so that the others keep their numbers.
    """
    if not any(isinstance(one, Linear) for one in (*equalities, *(one.function for one in limited))):
        return
    n = len(box[0])

    def rows(functions: list[Function | Linear]) -> sparse.csr_array:
        parts = [one.B if isinstance(one, Linear) else sparse.csr_array(one.shape) for one in functions]
        return sparse.vstack([sparse.csr_array((0, n)), *parts], format="csr")

    def values(functions: list[Function | Linear], parts: list[np.ndarray]) -> np.ndarray:
        pairs = zip(functions, parts, strict=True)
        return np.concatenate([[], *(part if isinstance(one, Linear) else np.zeros(len(part)) for one, part in pairs)])

    equality = rows(equalities), values(equalities, [one.target for one in equalities])
    G = [one.function for one in limited]
    inequality = rows(G), values(G, [one.lower for one in limited]), values(G, [one.upper for one in limited])
    solve(sparse.eye_array(n), np.zeros(n), equality=equality, inequality=inequality if limited else None, bounds=box)
