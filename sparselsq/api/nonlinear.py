"""The public function `solve_nonlinear`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from ..inequalities.outcome import refuse_crossed
from ..nonlinear import failure, probe
from ..nonlinear.functions import Function, Linear, constraints
from ..nonlinear.iteration import minimum
from ..nonlinear.objective import Objective
from ..nonlinear.run import Run, Unfinished
from ..problem import validation
from ..problem.goal import Goal
from ..problem.limits import Limits
from ..problem.options import Callback, Options, Progress
from ..problem.problem import validated_weighting
from ..problem.validation import Matrix
from ..solution import NonlinearSolution
from ..solver.assessment import warn_of_doubt
from ..support.threaded import threaded
from .nonlinear_solution import solution
from .solve import solve

# A Jacobian whose rows are off by a smaller share may be a deliberate approximation, and gets a warning in place of an
# error. This is a convention: such a Jacobian still has one right digit.
_TOLERATED = 0.1


@threaded
def solve_nonlinear(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., Matrix] | str | None = None,
    *,
    jac_sparsity: Matrix | None = None,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cov: Matrix | None = None,
    equality: Any = None,
    bounds: Any = None,
    loss: str | Callable[[np.ndarray], ArrayLike] = "linear",
    f_scale: ArrayLike = 1.0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    callback: Callback | None = None,
    max_iterations: int = 500,
    threads: int | None = None,
    progress: Progress | None = None,
) -> NonlinearSolution:
    """Minimise the weighted sum of squares of fun(x), or a robust loss of it, under equalities and bounds.

    The result is a local minimum, by default with all the digits that the residuals allow.

    Args:
        fun: Returns the vector of residuals, as in scipy.optimize.least_squares. NaN makes the step shorter.
        x0: The start. It need not meet the constraints, and is moved into the bounds.
        jac: Returns the Jacobian, as any sparse or dense matrix. Without it, finite differences are taken.
        jac_sparsity: For finite differences: a matrix that has an entry wherever the Jacobian may have one.
        sigma: Standard deviations of the residuals. 0 makes a row exact, and infinity ignores it.
        weights: 1 / sigma**2.
        cov: The covariance matrix of the residuals. Give at most one of sigma, weights and cov.
        equality: (B, d) for B x = d; a NonlinearConstraint or LinearConstraint with equal limits; or a list of these.
        bounds: (lower, upper) on x, or scipy.optimize.Bounds. No function is called outside them.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function, as in SciPy; or "tukey".
        f_scale: The weighted residual at which the loss starts to act: one number, or one for each row.
        args: Further arguments of fun and jac.
        kwargs: Further keyword arguments of fun and jac.
        rtol: The relative error of x, in the 2-norm, that suffices. None means every digit.
        callback: Called with a copy of x after each step. It may raise StopIteration to take x as it is.
        max_iterations: The cap on the steps.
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
    residuals = Function(fun, jac, jac_sparsity, x0, box, ("fun", "jac", "jac_sparsity"))
    weighting = validated_weighting(residuals.shape, sigma, weights, cov)
    if weighting.is_complex:
        raise InputError("cov is complex, but solve_nonlinear takes real data only", "cov")
    objective = Objective.of([residuals, *constraints(equality, x0, box)], weighting, loss, f_scale, box)
    start = failure.started(objective, x0)
    # The caller's cap is on the nonlinear steps. The refinement within a step keeps its default.
    run = Run(start, replace(options, max_iterations=Options.max_iterations), max_iterations, goal)
    try:
        found = minimum(run, start)
    except Unfinished as stop:
        _refuse_conflicts(objective)
        if (mismatch := probe.mismatch(stop.here)) is not None:
            raise failure.wrong(stop.here, mismatch) from None
        raise failure.unfinished(stop.here, stop.stalled, len(run.history)) from None
    here = found.step.here
    if not goal.is_stopped and (mismatch := probe.mismatch(here)) is not None:
        if mismatch.share > _TOLERATED:
            raise failure.wrong(here, mismatch)
        warn_of_doubt(f"{mismatch}. So x is not quite the minimum, and its covariances are off. Correct it")
    return solution(run, found, weighting, x0, bounds is not None)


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


def _refuse_conflicts(objective: Objective) -> None:
    """Raise the error of `solve` if no x meets the linear constraints and the bounds."""
    n = len(objective.bounds[0])
    functions = objective.functions[1:]
    if any(isinstance(function, Linear) for function in functions):
        # Empty rows stand for the nonlinear constraints, so that the others keep their numbers.
        B = [one.B if isinstance(one, Linear) else sparse.csr_array(one.shape) for one in functions]
        d = np.concatenate([one.target if isinstance(one, Linear) else np.zeros_like(one.target) for one in functions])
        solve(sparse.eye_array(n), np.zeros(n), equality=(sparse.vstack(B), d), bounds=objective.bounds)
