"""The whole minimisation: a milder problem first if one is needed, the descent, the finish, and the remedies."""

from dataclasses import replace

import numpy as np

from . import probe
from .descent import descend
from .drift import Escaped
from .finish import Found, finish
from .linearisation import Linearisation
from .run import Run, Unfinished
from .scaling import softening


def minimum(run: Run, start: Linearisation) -> Found:
    """Raises Unfinished."""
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
            return found
        if not _remedied(run, here):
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
        return Linearisation(objective, here.point)
    return here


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
