"""Nonlinear inequalities, as two fits under equalities.

The first gives each inequality a slack unknown with its limits as bounds, and so finds those that are active. The
second starts at that minimum, with the active rows as equalities and no slacks. Its error estimate, its multipliers and
its factor are therefore those of the caller's own unknowns.

A curved row slows the first fit even while it is far from its limits. So a start inside them is first followed without
the inequalities, and the slacks come in only if that path leaves them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError
from ..inequalities.program import FREE, UPPER, sides
from ..nonlinear import failure
from ..nonlinear.functions import Function, Linear
from ..nonlinear.run import Exhausted
from ..problem.goal import Watcher
from ..solution import NonlinearSolution
from ..support.messages import warn, withheld
from .nonlinear_constraints import Inequality
from .nonlinear_fit import Fit


class _Crossed(Exception):
    """An iterate has reached a limit, or may have stalled just short of one."""


def solve(fit: Fit, inequalities: list[Inequality]) -> NonlinearSolution:
    n = len(fit.x0)
    lower = np.concatenate([one.lower for one in inequalities])
    upper = np.concatenate([one.upper for one in inequalities])
    failed = None
    try:
        return _in_the_interior(fit, inequalities, lower, upper)
    except _Crossed:
        pass
    except ConvergenceError as error:  # the limits may be where the domain of the residuals ends
        failed = error
    try:
        found = _with_slacks(fit, inequalities, lower, upper)
    except Exhausted as stop:
        raise failed or failure.out_of_evaluations_at(fit.x0, fit.functions[0].start, stop) from None
    x, side, history = found.x[:n], found.active_bounds[n:], found.history
    # A row that is violated when it is free, and pulls when it is held, is active to within the error, and stays held.
    stays = lower == upper
    while True:
        try:
            with withheld(Warning) as warnings:
                found = _on_face(fit, inequalities, x, side, np.where(side == UPPER, upper, lower))
        except Exhausted as stop:
            raise failure.out_of_evaluations_at(x, found.residual, stop) from None
        x, history = found.x, history + found.history
        of_equalities, of_active = np.split(found.multipliers, [len(found.multipliers) - np.count_nonzero(side)])
        z = np.zeros(len(side))
        z[side != FREE] = of_active
        values = np.concatenate([one.function.values(x) for one in inequalities])
        entering = sides(at_lower=values < lower, at_upper=values > upper) * (side == FREE)
        pulls = (side * z > 0) & (lower < upper)
        leaving = pulls & ~stays
        if fit.goal.is_stopped or not (entering.any() or leaving.any()):
            break
        side = side * ~leaving + entering
        stays |= entering != FREE
    for warning in warnings:
        warn(warning)
    violation = float(np.maximum(lower - values, values - upper).max(initial=found.constraint_violation))
    vars(found).update(  # `replace` would read the rank
        multipliers=of_equalities,
        inequality_multipliers=np.where(pulls, 0.0, z),
        active_inequalities=side,
        constraint_violation=violation,
        history=history,
    )
    return found


def _in_the_interior(
    fit: Fit, inequalities: list[Inequality], lower: np.ndarray, upper: np.ndarray
) -> NonlinearSolution:
    """The fit without the inequalities, if its whole path lies between their limits. Otherwise raises _Crossed."""

    def require_inside(x: np.ndarray) -> None:
        values = np.concatenate([one.function.values(x) for one in inequalities])
        if not ((lower < values) & (values < upper)).all():
            raise _Crossed

    def watch(x: np.ndarray) -> None:
        require_inside(x)
        fit.goal.show(x[:, None])
        if fit.goal.is_stopped:
            raise StopIteration

    require_inside(fit.x0)
    with withheld(Warning) as warnings:
        found = replace(fit, goal=replace(fit.goal, watcher=Watcher(watch, single=True))).solve(True)
    require_inside(found.x)
    if found.error_estimate == np.inf and not fit.goal.is_stopped:  # as on the edge of the residuals' domain
        raise _Crossed
    for warning in warnings:
        warn(warning)
    vars(found).update(
        inequality_multipliers=np.zeros(len(lower)), active_inequalities=np.full(len(lower), FREE, np.int8)
    )
    return found


def _with_slacks(fit: Fit, inequalities: list[Inequality], lower: np.ndarray, upper: np.ndarray) -> NonlinearSolution:
    """The fit of x followed by the slacks. The warnings of the second fit make its own needless."""
    n, count = len(fit.x0), len(lower)
    values = np.concatenate([one.function.start for one in inequalities])
    x0 = np.append(fit.x0, np.clip(np.nan_to_num(values), lower, upper))
    box = np.append(fit.box[0], lower), np.append(fit.box[1], upper)
    functions = [one.extended(sparse.csr_array((len(one.start), count)), x0, box) for one in fit.functions]
    first = 0
    for one in inequalities:
        functions.append(one.function.extended(-sparse.eye_array(len(one.lower), count, k=first), x0, box))
        first += len(one.lower)
    empty = sparse.csr_array((len(functions[0].start), n + count))
    weighting = replace(fit.weighting, A=empty, B=empty[:0])
    goal = fit.goal.within(lambda start: start, lambda x: x[:n])
    try:
        with withheld(Warning):
            return replace(fit, functions=functions, x0=x0, box=box, weighting=weighting, goal=goal).solve(True)
    except ConvergenceError as error:
        error.x = error.x[:n]
        raise


def _on_face(
    fit: Fit, inequalities: list[Inequality], x: np.ndarray, side: np.ndarray, limits: np.ndarray
) -> NonlinearSolution:
    """The fit from x, in which each row that has a side is held at its entry of the `limits`."""
    functions: list[Function | Linear] = [one.restarted(x) for one in fit.functions]
    ends = np.cumsum([len(one.lower) for one in inequalities])[:-1]
    for one, own_side, own_limits in zip(inequalities, np.split(side, ends), np.split(limits, ends), strict=True):
        if len(rows := np.flatnonzero(own_side)):
            functions.append(one.function.held(rows, own_limits[rows], x))
    return replace(fit, functions=functions, x0=x).solve(True)
