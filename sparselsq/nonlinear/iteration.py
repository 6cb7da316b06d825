"""The whole minimisation: a milder problem first if one is needed, the descent, the finish, and the remedies."""

from dataclasses import replace

import numpy as np

from . import probe
from .curvature import Curvature, downhill
from .descent import descend
from .drift import Escaped
from .finish import Found, finish
from .functions import Function
from .linearisation import Linearisation
from .run import Run, Stopped, Unfinished
from .scaling import softening

# The step off a saddle, relative to the unknowns. The merit changes by its square, so after a much shorter one the
# descent sees no gain. A much longer one leaves the region in which the curvature was measured.
_ASIDE = 1e-2


def minimum(run: Run, start: Linearisation) -> Found:
    """Raises Unfinished. If the callback stops the iteration, nothing is known of the error."""
    if run.goal.is_stopped and (step := run.stepper.step(start, 0.0, 0.0, 1.0)) is not None:  # by an earlier fit
        return Found(start.point, step, np.full(len(start.x), np.inf))
    try:
        found = _minimum(run, start)
        if found.escaped or run.goal.is_stopped or run.stepper.solvers.confirms_gauge(found.step.solver):
            return found
        return _minimum(run, found.step.here)
    except Stopped as stop:
        return Found(stop.point, stop.step, np.full(len(start.x), np.inf))


def _minimum(run: Run, start: Linearisation) -> Found:
    here = _prepared(run, start)
    if run.stepper.softening is not None and (found := finish(run, here, from_afar=True)):
        return found
    while True:
        try:
            here = descend(run, here)
            if _sharpened(here):
                here = descend(run, Linearisation(here.objective, here.point), damped=False)
        except Escaped as stop:
            return Found(stop.step.here.point, stop.step, abs(stop.moved), tuple(stop.columns.tolist()))
        if found := finish(run, here):
            if run.goal.is_stopped or (aside := _beside_a_saddle(run, found)) is None:
                return found
            here = aside
        elif run.may_hurry:
            run.may_hurry = False
        elif not _remedied(run, here):
            raise Unfinished(here, stalled=True)


def _prepared(run: Run, here: Linearisation) -> Linearisation:
    """A better start for stiff weights, and for a loss that ignores most rows: the minimum of a milder problem."""
    objective, factors = here.objective, softening(here)
    mild = here if factors is None else here.under(objective.reweighted(factors))
    if 2 * np.count_nonzero(mild.robust_weights) < len(mild.r):
        mild = mild.under(replace(mild.objective, loss=objective.loss.milder()))
    if mild is here:
        return here
    try:
        here = descend(run, mild).under(objective)
    except Escaped as stop:
        here = stop.step.here.under(objective)
    run.stepper.restart(factors)
    if factors is not None and _sharpened(here):
        return Linearisation(here.objective, here.point)
    return here


def _beside_a_saddle(run: Run, found: Found) -> Linearisation | None:
    """A symmetric start can lead to a maximum along a curved constraint. Then this is a point just off it."""
    step, here = found.step, found.step.here
    if run.stepper.softening is not None or not (
        len(here.objective.exact) or any(isinstance(one, Function) for one in here.objective.functions[1:])
    ):
        return None
    if (v := downhill(step.solver, Curvature(here, here.r, step.y, step.bends))) is None:
        return None
    point = here.objective.at(here.x + _ASIDE * v / abs(v / here.sizes).max())
    run.stepper.curved = False
    return run.move(step, point, here) if point.is_finite else None


def _sharpened(here: Linearisation) -> bool:
    """Move all finite differences to high order. False if none was left to move."""
    pairs = zip(here.objective.functions, here.point.values, strict=True)
    return sum(one.differences.sharpen(here.x, values) for one, values in pairs if one.differences) > 0


def _remedied(run: Run, here: Linearisation) -> bool:
    """After a stall, change what may have caused it. False if nothing is left to try."""
    stepper = run.stepper
    if probe.mismatch(here) is not None:
        return False
    if not stepper.refined:
        stepper.refined = stepper.curved = True
        return True
    stepper.curved = False
    step = stepper.step(here, 0.0, 1.0, 0.0)
    return step is not None and run.merit.allow_for(probe.noise(here, step.p), here)
