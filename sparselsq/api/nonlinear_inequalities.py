"""Nonlinear inequalities, as two fits under equalities.

The first gives inequalities slack unknowns with their limits as bounds, and so finds those that are active. The
second starts at that minimum, with the active rows as equalities and no slacks. Its error estimate, its multipliers and
its factor are therefore those of the caller's own unknowns.

A curved row with a slack slows the first fit even while it is far from its limits. So only a working set has slacks:
the rows that the start does not strictly meet. If an iterate reaches another, that joins the set, and the fit begins
again. A fit that crawls moves its start to a feasible and better iterate, so that rows can leave the set. Each result
is thus no worse than a feasible x0.
"""

from dataclasses import replace
from itertools import count

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError
from ..inequalities.program import FREE, UPPER, sides
from ..nonlinear import failure
from ..nonlinear.functions import Function, Linear
from ..nonlinear.run import Exhausted
from ..problem.goal import Watcher
from ..solution import Iteration, NonlinearSolution
from ..support.messages import warn, withheld
from .nonlinear_constraints import Inequality
from .nonlinear_fit import Fit

# After so many working sets, all rows get a slack. In a chain, each row that is held may push only the next over its
# limit, so that there would be a fit for each row. With fewer, rows that are never reached slow more problems.
_MOST_SETS = 8
# A fit of more steps counts as crawling. Those of Hock and Schittkowski's regular problems take up to 20.
_CRAWLING = 25


class _Crossed(Exception):
    """The rows of the mask that is the argument must join the working set."""


class _Released(Exception):
    """The argument is a fit with a better start, which needs fewer slacks."""


def solve(fit: Fit, inequalities: list[Inequality]) -> NonlinearSolution:
    lower = np.concatenate([one.lower for one in inequalities])
    upper = np.concatenate([one.upper for one in inequalities])
    history: list[Iteration] = []
    found, working, warnings = _first_fit(fit, inequalities, lower, upper, history)
    n, side = len(fit.x0), np.full(len(lower), FREE, np.int8)
    if not working.any():
        for warning in warnings:
            warn(warning)
        vars(found).update(inequality_multipliers=np.zeros(len(side)), active_inequalities=side, history=tuple(history))
        return found
    x, side[working] = found.x[:n], found.active_bounds[n:]
    # A row that is violated when it is free, and pulls when it is held, is active to within the error, and stays held.
    stays = lower == upper
    while True:
        try:
            with withheld(Warning) as warnings:
                found = _on_face(fit, inequalities, x, side, np.where(side == UPPER, upper, lower)).solve(True, history)
        except Exhausted as stop:
            raise failure.out_of_evaluations_at(x, found.residual, stop) from None
        x = found.x
        of_equalities, of_active = np.split(found.multipliers, [len(found.multipliers) - np.count_nonzero(side)])
        z = np.zeros(len(side))
        z[side != FREE] = of_active
        values = _values(inequalities, x)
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
        history=tuple(history),
    )
    return found


def _first_fit(
    fit: Fit, inequalities: list[Inequality], lower: np.ndarray, upper: np.ndarray, history: list[Iteration]
) -> tuple[NonlinearSolution, np.ndarray, list[Warning]]:
    """The minimum with slacks, the mask of the rows that have one, and the warnings. All steps go to the `history`."""

    def reached(values: np.ndarray) -> np.ndarray:
        return ~((lower < values) & (values < upper))

    def checked_values(x: np.ndarray) -> np.ndarray:
        values = _values(inequalities, x)
        if (rows := reached(values) & ~working).any():
            raise _Crossed(rows)
        return values

    def watch(x: np.ndarray) -> None:
        values = checked_values(x := x[:n])
        fit.goal.show(x[:, None])
        if fit.goal.is_stopped:
            raise StopIteration
        may_release = next(steps) > _CRAWLING and sets < _MOST_SETS and failed is None and len(fit.functions) == 1
        if may_release and ((lower <= values) & (values <= upper)).all() and (working & ~reached(values)).any():
            moved = replace(fit, functions=[one.restarted(x) for one in fit.functions], x0=x)
            if not len((start := moved.start()).gaps) and start.cost <= fit.start().cost:
                raise _Released(moved)

    n, failed = len(fit.x0), None
    working = reached(np.concatenate([one.function.start for one in inequalities]))
    for sets in count(1):
        watched, steps = replace(fit, goal=replace(fit.goal, watcher=Watcher(watch, single=True))), count(1)
        try:
            with withheld(Warning) as warnings:
                found = _with_slacks(watched, inequalities, working, lower, upper).solve(True, history)
            checked_values(found.x[:n])
            if found.error_estimate < np.inf or fit.goal.is_stopped or working.all():
                break
            working[:] = True  # a limit may be where the domain of the residuals ends, and no iterate can reach it
        except _Crossed as crossed:
            del history[-1:]  # that step was not taken
            working |= crossed.args[0] | (sets >= _MOST_SETS)
        except _Released as released:
            fit = released.args[0]
            working = reached(_values(inequalities, fit.x0))
        except ConvergenceError as error:
            error.x = error.x[:n]
            if working.all():
                raise
            working[:], failed = True, error
        except Exhausted as stop:
            raise failed or failure.out_of_evaluations_at(fit.x0, fit.functions[0].start, stop) from None
    return found, working, warnings


def _with_slacks(
    fit: Fit, inequalities: list[Inequality], working: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Fit:
    """The fit of x followed by the slacks of the `working` rows."""
    if not (slacks := np.count_nonzero(working)):
        return fit
    held = _held(inequalities, working, np.zeros(len(working)), fit.x0)
    values, lower, upper = np.concatenate([one.start for one in held]), lower[working], upper[working]
    x0 = np.append(fit.x0, np.clip(np.nan_to_num(values), lower, upper))
    box = np.append(fit.box[0], lower), np.append(fit.box[1], upper)
    functions = [one.extended(sparse.csr_array((len(one.start), slacks)), x0, box) for one in fit.functions]
    first = 0
    for one in held:
        functions.append(one.extended(-sparse.eye_array(len(one.start), slacks, k=first), x0, box))
        first += len(one.start)
    empty = sparse.csr_array((len(functions[0].start), len(x0)))
    return replace(fit, functions=functions, x0=x0, box=box, weighting=replace(fit.weighting, A=empty, B=empty[:0]))


def _on_face(fit: Fit, inequalities: list[Inequality], x: np.ndarray, side: np.ndarray, limits: np.ndarray) -> Fit:
    """The fit from x, in which each row that has a side is held at its entry of the `limits`."""
    functions = [one.restarted(x) for one in fit.functions] + _held(inequalities, side != FREE, limits, x)
    return replace(fit, functions=functions, x0=x)


def _held(
    inequalities: list[Inequality], chosen: np.ndarray, limits: np.ndarray, x: np.ndarray
) -> list[Function | Linear]:
    """The `chosen` rows less their `limits`, for a fit that starts at x."""
    ends = np.cumsum([len(one.lower) for one in inequalities])[:-1]
    parts = zip(inequalities, np.split(chosen, ends), np.split(limits, ends), strict=True)
    return [one.function.held(np.flatnonzero(own), values[own], x) for one, own, values in parts if own.any()]


def _values(inequalities: list[Inequality], x: np.ndarray) -> np.ndarray:
    return np.concatenate([one.function.values(x) for one in inequalities])
