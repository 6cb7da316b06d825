"""The whole minimisation: a milder problem if one is needed, the descent, the finish, and a look at the result."""

from dataclasses import replace

import numpy as np

from ..support.precision import EPS, magnitudes, norm
from . import probe
from .descent import descend
from .ending import drift
from .ending.drift import Escaped
from .ending.found import Found, Source, total
from .ending.kink import is_at_a_kink, on_a_kink
from .ending.saddle import Shape, shape
from .ending.uncertainty import Uncertainty
from .finish import finish
from .linear import Refined
from .linearisation import Linearisation
from .run import Run, Stopped, Unfinished
from .steps import Step

# After a stall, the error is taken as so many times the step that could not be taken. Gauss-Newton's step falls short
# by the order of the root where the residuals vanish with their slope.
_STALL_MARGIN = 5
# A rough Jacobian stalls where its step would change the residuals by up to its own relative error. Beyond this share,
# it has no right digit.
_ROUGHEST = 0.5
# Steps of the descent under constraints, after which it counts as crawling. With fewer, unjudged steps start from
# further away, and are more often wasted. With more, the cap on the steps is nearer.
_CRAWLING = 30
_UNMOVED = 1e-6  # of the unknowns' sizes: a hundred times the error of forward differences
_REACH = 10  # an unjudged step is not tried if it is so many times longer than x and the way to it
_MET = 1e-10  # the share of its terms to which each constraint must hold after a stall


def minimum(run: Run, start: Linearisation) -> Found:
    """A local minimum that is no worse than a feasible start. Raises Unfinished.

    Nothing is known of the error if the callback has stopped the iteration, or if unknowns have escaped.
    """
    if run.goal.is_stopped and (step := run.stepper.step(start, 0.0, 0.0, 1.0)) is not None:  # by an earlier fit
        return Found.unassessed(start.point, step)
    try:
        found = _local_minimum(run, _prepared(run, start))
        if run.is_worse_than_start(found.step, found.point):  # a milder problem or a constraint has led over a ridge
            run.is_cautious = True
            run.stepper.restart(run.stepper.softening)
            found = _local_minimum(run, start)
    except Stopped as stop:
        return _as_it_is(run, stop)
    if run.is_worse_than_start(found.step, found.point):
        raise Unfinished(start, stalled=True)
    if _misses_a_constraint(run, found):
        raise Unfinished(found.step.here, stalled=True)
    return found if run.stepper.softening is None else _less_what_cancels(run, found)


def _misses_a_constraint(run: Run, found: Found) -> bool:
    """A result without a digit must still be feasible. Wild steps can make any gap look like noise."""
    here, gaps = found.step.here, abs(found.point.gaps)
    if run.goal.is_stopped or not len(gaps) or norm(found.errors) < norm(here.x) + norm(run.travel(found.step)):
        return False
    return bool((gaps > max(_UNMOVED, run.goal.tolerance) * (magnitudes(here.B) @ here.sizes)).any())


def _local_minimum(run: Run, here: Linearisation) -> Found:
    try:
        while True:
            try:
                found = _stationary_point(run, here)
            except Unfinished:  # a cap is no surprise if there is no minimum
                if run.latest is not None:
                    drift.check_ending(run.latest, run.travel(run.latest))
                raise
            if run.goal.is_stopped:
                return found
            step = found.step
            is_in_doubt = step.may_be_singular or not found.is_regular
            drift.check_ending(step, run.travel(step), np.inf if is_in_doubt else found.errors)
            is_smooth_and_mild = run.stepper.softening is None and Source.KINK not in found.terms
            around = shape(run, step, found.is_regular) if is_smooth_and_mild else Shape()
            lower = _off_the_saddle(run, step, around)
            found = _with_flatness(found, around)
            if run.goal.is_loose and Source.FLATNESS in found.terms and not run.tolerates(step.here, found.errors / 2):
                run.goal, run.may_hurry = run.goal.tightened(), False  # short steps have proved nothing
            elif lower is None and run.stepper.solvers.confirms_gauge(step.solver):
                return found
            here = lower or step.here
    except Escaped as stop:
        return Found.unassessed(stop.step.here.point, stop.step, tuple(stop.columns.tolist()))


def _stationary_point(run: Run, here: Linearisation) -> Found:
    """A point without a slope, or the end of a stall if that is as good as one."""
    if run.stepper.softening is not None and (found := _from_afar(run, here)):
        return found
    here, found = _descended(run, here)
    if found and _sharpened(here):
        found = _from_afar(run, Linearisation(here.objective, here.point))
    has_stalled = False
    while not found:
        if has_stalled or run.was_refused or run.stepper.curved:
            here, found = _along_kinks(run, here)
            if found:
                break
        if not run.may_hurry and _sharpened(here):
            here = descend(run, Linearisation(here.objective, here.point), damped=False)
        if (found := finish(run, here)) and not _needs_better_differences(run, here, found):
            break
        if found:  # its last step was as short as rough differences made it, and says nothing of the rate
            run.latest = None
        has_stalled, run.may_hurry = not run.may_hurry, False
        if has_stalled and not _remedied(run, here):
            return _after_a_stall(run, here)
        here, found = descend(run, here, damped=has_stalled), None
    return found


def _needs_better_differences(run: Run, here: Linearisation, found: Found) -> bool:
    """The tolerance is half of rtol. The errors of forward differences are sampled, and may take a quarter."""
    return here.can_sharpen and not run.tolerates(here, found.errors / 2 + 1.5 * found.terms[Source.JACOBIAN])


def _descended(run: Run, here: Linearisation) -> tuple[Linearisation, Found | None]:
    """The descent. Nearly dependent constraints make it crawl where unjudged steps converge, so these get a chance."""
    if not len(here.point.gaps):
        return descend(run, here), None
    before = len(run.history)
    here = descend(run, here, most_steps=_CRAWLING)
    if len(run.history) < before + _CRAWLING:
        return here, None
    found = _from_afar(run, here)
    return (found.step.here, found) if found else (descend(run, here), None)


def _along_kinks(run: Run, here: Linearisation) -> tuple[Linearisation, Found | None]:
    """The minimum if it lies on a kink. Otherwise a point from which the smooth iteration can go on."""
    while run.stepper.softening is None and is_at_a_kink(run, here) and not len(here.unmet(_MET)):
        run.stepper.curved, steps = False, len(run.history)
        here, found = on_a_kink(run, _blunted(here))
        if found and is_at_a_kink(run, here):
            return here, found
        if len(run.history) == steps:  # the smooth iteration would take an average of the sides for the truth
            if found := _as_far_as_it_got(run, here):
                return here, found
            raise Unfinished(here, stalled=True)
        here = descend(run, here)
    return here, None


def _prepared(run: Run, here: Linearisation) -> Linearisation:
    """A better start for stiff weights, and for a loss that ignores most rows: the minimum of a milder problem."""
    objective, factors = here.objective, run.first_softening
    mild = here if factors is None else here.under(objective.reweighted(factors))
    if 2 * np.count_nonzero(mild.robust_weights) < len(mild.r):
        mild = mild.under(replace(mild.objective, loss=objective.loss.milder()))
    if mild is here:
        return here
    try:
        mild = _descended(run, mild)[0]
        # A saddle cannot be seen under stiff weights, so it is left here.
        while factors is not None and (lower := _lower_nearby(run, mild)):
            mild = descend(run, lower)
    except Escaped as stop:
        mild = stop.step.here
    here = mild.under(objective)
    run.stepper.restart(factors)
    if factors is not None and _sharpened(here):
        return Linearisation(here.objective, here.point)
    return here


def _remedied(run: Run, here: Linearisation) -> bool:
    """After a stall, change what may have caused it. False if nothing is left to try."""
    stepper = run.stepper
    if probe.mismatch(here) is not None:
        raise Unfinished(here, stalled=True)
    if not stepper.refined:
        stepper.refined = stepper.curved = True
        return True
    stepper.curved = False
    step = stepper.step(here, 0.0, 1.0, 0.0)
    if step is None:
        return False
    return run.merit.allow_for(probe.noise(here, step.p if _is_within_reach(run, step) else None), here)


def _is_within_reach(run: Run, step: Step) -> bool:
    """A far longer step comes from a column that vanishes. Along it, any function looks like noise."""
    return norm(step.p) <= _REACH * (norm(step.here.x) + norm(run.travel(step)))


def _after_a_stall(run: Run, here: Linearisation) -> Found:
    """The merit shows no gain, but the steps do not vanish. Each cause of that is tried in turn."""
    if (step := run.stepper.step(here, 0.0, 1.0, 0.0)) is None:
        raise Unfinished(here, stalled=True)
    drift.check_ending(step, run.travel(step))
    if (lower := _off_the_saddle(run, step, shape(run, step, is_regular=False))) is not None:
        return _stationary_point(run, lower)
    if _is_within_reach(run, step) and (found := _from_afar(run, here)):  # the merit is blind in a narrow valley
        return found
    if found := _as_far_as_it_got(run, here):
        return found
    raise Unfinished(here, stalled=True)


def _from_afar(run: Run, here: Linearisation) -> Found | None:
    run.stepper.curved = False
    found = finish(run, here, from_afar=True)
    run.stepper.curved = False
    return found


def _as_far_as_it_got(run: Run, here: Linearisation) -> Found | None:
    """The end of a stall, if the step that remains is small beside a standard error or beside the way so far."""
    if run.stepper.softening is not None or len(here.unmet(_MET)):
        return None
    if (step := run.stepper.step(here, 0.0, 1.0, 0.0)) is None:
        return None
    share = _ROUGHEST if here.is_unchecked else 1 / np.sqrt(max(len(here.r), 1 / _ROUGHEST**2))
    is_within_scatter = norm(step.change) <= share * norm(here.r)
    is_small = _STALL_MARGIN * norm(step.p) < norm(run.travel(step))
    has_vanished = is_small and here.point.cost <= EPS * run.start.point.cost
    if not (is_within_scatter or has_vanished):
        return None
    terms = {Source.STEP: _STALL_MARGIN * abs(step.p)}
    noise = Uncertainty(step, run.merit, is_stiff=False).terms(total(terms))
    return Found(here.point, replace(step, p=np.zeros(len(step.p))), {**terms, **noise})


def _lower_nearby(run: Run, here: Linearisation) -> Linearisation | None:
    step = run.stepper.step(here, 0.0, 1.0, 1.0)
    return None if step is None else _off_the_saddle(run, step, shape(run, step, is_regular=True))


def _off_the_saddle(run: Run, step: Step, around: Shape) -> Linearisation | None:
    if around.lower is None:
        return None
    run.stepper.restart(run.stepper.softening)
    there = run.move(step, around.lower)
    run.latest = None  # this move says nothing of the rate
    return there and _blunted(there)


def _with_flatness(found: Found, around: Shape) -> Found:
    """The other terms hold for the curvature of the step's model. A lower one magnifies them."""
    if around.width is not None:
        return found.plus(Source.FLATNESS, around.width)
    if 0 < around.curvature < 1:
        return found.plus(Source.FLATNESS, (1 / around.curvature - 1) * found.errors)
    return found


def _less_what_cancels(run: Run, found: Found) -> Found:
    """Heavy rows that disagree have large forces, but the errors of their differences may cancel as these do.

    They do if the far larger errors of forward differences leave x where it is. That proves nothing if they have made
    dependent heavy rows independent, which then hold x anywhere. The refined solver says so.
    """
    here, errors = found.step.here, found.terms.get(Source.JACOBIAN)
    if errors is None or here.error <= EPS or not (errors > _UNMOVED * here.sizes).any():
        return found
    run.stepper.curved = False
    step = run.stepper.step(_blunted(here), 0.0, 1.0, 0.0)
    if step is None or not (abs(step.p) <= _UNMOVED * here.sizes).all():
        return found
    if any(isinstance(one, Refined) and one.last.error == np.inf for one in (found.step.solver, step.solver)):
        return found
    return replace(found, terms={**found.terms, Source.JACOBIAN: abs(step.p) * (here.error / step.here.error) ** 0.5})


def _as_it_is(run: Run, stop: Stopped) -> Found:
    """The point at which the callback has stopped, or the best one if that is worse than the start."""
    objective, point = run.as_given(stop.step.here.objective, stop.point)
    if run.is_worse_than_start(stop.step, stop.point):
        objective, point = run.best
    step: Step | None = stop.step
    if point is not stop.point:
        run.stepper.restart(None)
        step = run.step_of_no_length(Linearisation(objective, point), point.x)
    return Found.unassessed(point, step or stop.step)


def _sharpened(here: Linearisation) -> bool:
    """Move all finite differences to high order. False if none was left to move."""
    pairs = zip(here.objective.functions, here.point.values, strict=True)
    return sum(one.differences.sharpen(here.x, values) for one, values in pairs if one.differences) > 0


def _blunted(here: Linearisation) -> Linearisation:
    """Return to forward differences. The long steps of the others suit only the smooth place where they were chosen."""
    if sum(one.differences.blunt() for one in here.objective.functions if one.differences):
        return Linearisation(here.objective, here.point)
    return here
