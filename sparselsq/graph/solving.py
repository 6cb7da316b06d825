"""The public function `graph.solve`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..api import nonlinear_fit
from ..errors import AccuracyWarning, ConvergenceError, InputError, RankWarning
from ..problem.goal import Goal
from ..problem.options import Options, Progress
from ..problem.problem import validated_weighting
from ..solution import NonlinearSolution
from ..support.messages import warn, withheld
from ..support.threaded import threaded
from .fit import Fit, Iterate
from .function import Charted
from .model import Model
from .residuals import Residuals
from .wording import reworded


@threaded
def solve(
    groups: Sequence[Residuals] | Residuals,
    *,
    check_jac: bool = True,
    rtol: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    max_iterations: int = 500,
    max_evaluations: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Minimise the cost of these groups of residuals over all their variables, by the iteration of `solve_nonlinear`.

    Args:
        groups: The Residuals.
        check_jac: Whether derivatives are compared with differences. False accepts a rough jac.
        rtol: The error that suffices, in the 2-norm, relative to the spread of each coordinate among its variables and
            to a radian for each angle. None means every digit.
        callback: Called after each step with an object that has `values(variables)`. It may raise StopIteration to
            take them as they are.
        max_iterations: The cap on the steps.
        max_evaluations: The cap on the calls of each group's fun, with those for differences. None means no cap.
        threads: How many threads to use. None means the cores that this process may use.
        progress: Called with a line of text after each step.

    Raises:
        InputError: An argument is not valid, or a function returns the wrong shape, or is not finite at the start.
        ConvergenceError: No minimum was found, or a jac is wrong. `error.x.values(variables)` gives the best point.

    Warns:
        AccuracyWarning: The error may exceed `rtol` or, without one, 1e-8; or a jac is slightly wrong.
        RankWarning: The data do not determine all variables, as under a free gauge.
    """
    options = Options(max_iterations=max_iterations, on_conflict="lstsq", threads=threads, progress=progress)
    if not (callback is None or callable(callback)):
        raise InputError("callback must be a function that takes the present values", "callback")
    if not isinstance(check_jac, bool | np.bool_):
        raise InputError(f"check_jac must be True or False, not {check_jac!r}", "check_jac")
    model = Model(_listed(groups), max_evaluations)
    x0 = model.unknowns(model.chart)
    watcher = None if callback is None else lambda _: callback(Iterate(model))
    goal = Goal.asked(rtol, None, watcher, (len(x0), 1), single=True)
    complaints: list[Any] = []
    try:
        with withheld(RankWarning, AccuracyWarning) as complaints:
            solution = _minimum(model, x0, goal, options, bool(check_jac))
        proved = [one for one in complaints if isinstance(one, RankWarning) and one.certificate is not None]
        undetermined = [column for warning in proved for column in warning.columns]
    except ConvergenceError as error:
        if isinstance(error.x, np.ndarray) and error.x is model.shown[1]:
            error.x, error.residual = Iterate(model), None
            reworded(error, model)
        raise
    except InputError as error:
        is_of_the_start = error.argument == "x0" or (error.argument == "jac" and isinstance(error.index, tuple))
        if is_of_the_start:
            reworded(error, model)
        raise
    finally:
        for warning in complaints:
            warn(reworded(warning, model))
    return Fit(model, solution, undetermined)


def _listed(groups: Any) -> list[Residuals]:
    listed = [groups] if isinstance(groups, Residuals) else groups
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(one, Residuals) for one in listed)):
        raise InputError("groups must be a list of one or more Residuals", "groups")
    if len({one._key for one in listed}) < len(listed):
        raise InputError("groups has the same Residuals twice, which would double their weight", "groups")
    return list(listed)


def _minimum(model: Model, x0: np.ndarray, goal: Goal, options: Options, check_jac: bool) -> NonlinearSolution:
    lower, upper = np.hstack([layout.bounds for layout in model.layouts])
    has_sigmas = any(group.has_sigmas for group in model.groups)
    sigma = np.concatenate([group.sigma for group in model.groups]) if has_sigmas else None
    weighting = validated_weighting(model.pattern.shape, sigma, None, None)
    function, losses = Charted(model, x0, (lower, upper)), [group.loss for group in model.groups]
    function.is_checked = check_jac or not any(group.has_jac for group in model.groups)
    fit = nonlinear_fit.Fit([function], x0, (lower, upper), weighting, losses, 1.0, goal, options)
    return fit.solve(reports_bounds=False)
