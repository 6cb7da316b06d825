"""Second-order conditions: whether a point without a slope is a saddle, a flat minimum, or a proper one.

Gauss-Newton is repelled by a saddle, and ends on one only if a symmetry of the start has hidden the way down. So a
minimum is examined only on a sign of that. The Lanczos method then finds the direction of least curvature, and values
of the cost along it decide.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...support.precision import EPS, norm, ratio
from ..algebra.matrices import product, transposed_product, with_signs
from ..algebra.rough import Rough
from ..curvature import Curvature, least_curvature
from ..linear import Solver
from ..objective import Point
from ..run import Run
from ..steps import Step
from .uncertainty import scatter

# Probes move the scaled unknowns by this share of the residuals' norm. The cost then changes by 1e-4 of itself, far
# above its rounding. A longer move measures more than the curvature.
_PROBE = 1e-2
# A random direction has a part of the downward one, so a curvature of this share of Gauss-Newton's is a sign. With
# less, ordinary fits pay for the examination. With more, weak saddles are missed. Beyond _FEW unknowns that part is too
# small to show, unless the curvature is strong.
_SUSPICIOUS = 0.03
_STRONG = 0.5
_FEW = 50
_MANY_STEPS = 30  # beside so many, the Jacobians of an examination cost little
_UNMOVED = 1e-9  # of the longest way of a scaled unknown, or of the residuals: more than rounding, and no real move
# It lets the solver reach the null space. It is the root of a rough factor's least damping, relative to the columns.
_DAMPING = 1e-6
# Differences of Jacobians have half of their digits. A curvature within this factor of that error may be 0.
_FLAT = 1e3
# A search along a line changes its length by this factor, so many times at most: by ten decades either way, since an
# unknown without a slope has no known scale. A larger factor overstates the width of a flat minimum by more.
_STRIDE = 4
_RUNGS = 17
_LEAP = 1e3  # the factor by which a first move shrinks that changes the residuals far more than a probe should
_CANCELLED = 4  # roundings of a term that cancels. On the last rung they hide a gain of 2e-7 of the cost
_NULL_DIRECTIONS = 8  # random ones for a saddle of higher order, down which at least every second one leads


@dataclass(frozen=True, eq=False)
class Shape:
    """What the examination has found.

    Attributes:
        lower: A point beside the saddle, if it is one.
        curvature: The least, as a share of Gauss-Newton's. Errors of a step grow as its inverse.
        width: If the minimum is flat, the move within which the cost shows no change.
    """

    lower: Point | None = None
    curvature: float = 1.0
    width: np.ndarray | None = None


def shape(run: Run, step: Step, is_regular: bool) -> Shape:
    """At the start of this step. If all looks ordinary, it costs two solves and two evaluations at most."""
    here = step.here
    if not run.merit.resolves(here.point.cost, here):  # no cost is below zero
        return Shape()
    solver = _damped(run, step) if step.may_be_singular else step.solver
    is_ordinary = is_regular and not run.was_stretched and len(run.history) < _MANY_STEPS
    rested = _rested(run, step)
    if is_ordinary and not (np.count_nonzero(rested) or _curves_down(run, step, solver)):
        return Shape()
    if isinstance(solver, Rough) and len(solver.pinned):
        solver = _damped(run, step)
    S = Curvature(here, here.r + step.change, step.y, step.bends if solver is step.solver else None)
    forces = _force(step), transposed_product(here.A, with_signs(np.ones(len(here.r)), 0))
    first, second = (force / (solver.length(solver.cofactor(force)) or 1.0) for force in forces)
    curvature, v = least_curvature(solver, S, first + second / 2)  # equal shares could cancel, as for one unknown
    is_flat = curvature <= min(_FLAT * np.sqrt(here.error), _SUSPICIOUS)
    found = _along(run, step, v) if is_flat else Shape(curvature=min(1.0, curvature))
    if found.curvature > _SUSPICIOUS:  # only the errors of the Jacobians have made it seem flat
        found = replace(found, width=None)
    if solver is not step.solver:  # a null space is flat, and has its own warning
        found = Shape(lower=found.lower)
    if found.lower is None and not is_regular and step.gain > run.merit.resolution(here):  # as beside an inflection
        found = replace(found, lower=_along(run, step, step.p).lower)
    is_degenerate = step.may_be_singular or not is_regular or step.plain is not None
    if found.lower is None and is_degenerate and rested.any():
        found = replace(found, lower=_of_higher_order(run, step, solver, rested))
    return found


def _of_higher_order(run: Run, step: Step, solver: Solver, rested: np.ndarray) -> Point | None:
    """A way down for unknowns that have neither slope nor curvature, as in a product of three zeros.

    An empty column gives its unknown no scale, and one unknown could then hide the others in every direction. So a few
    such unknowns are first moved alone, which shows their scales.
    """
    forces, empty = step.scaling.units * rested, np.flatnonzero(rested & (step.here.column_norms == 0))
    if 1 < len(empty) <= _NULL_DIRECTIONS:
        widths = np.full(len(empty), np.nan)
        for k, column in enumerate(empty):
            alone = _along(run, step, solver.cofactor(forces * (np.arange(len(forces)) == column)))
            if alone.lower is not None:
                return alone.lower
            if alone.width is not None:
                widths[k] = alone.width[column] * forces[column]
        if (widths > 0).all():
            forces[empty] *= widths / widths.max()
    for k in range(_NULL_DIRECTIONS if np.count_nonzero(rested) > 1 else 1):
        beside = _along(run, step, solver.cofactor(with_signs(forces, k)))
        if beside.lower is not None or beside.width is None:
            return beside.lower
    return None


def _damped(run: Run, step: Step) -> Solver:
    units = step.scaling.units
    return run.stepper.solvers.at(step.here, _DAMPING * units, step.solver.held, units, False, may_pin=False)


def _force(step: Step) -> np.ndarray:
    return with_signs(step.scaling.units, 0)


def _rested(run: Run, step: Step) -> np.ndarray:
    """The free unknowns that are where they started, as the plainest symmetry leaves them."""
    ways = abs(step.scaling.units * run.travel(step))
    rested = (ways <= _UNMOVED * max(ways.max(), norm(step.here.r))) & ~step.solver.held
    if isinstance(step.solver, Rough):
        rested[step.solver.pinned] = step.here.column_norms[step.solver.pinned] == 0
    return rested


def _curves_down(run: Run, step: Step, solver: Solver) -> bool:
    """Whether the residuals curve downwards along random directions, less their parts along the way from the start.

    The first direction favours the weakly determined ones, and the second weighs all alike.
    """
    here, n = step.here, len(step.p)
    directions = [solver.cofactor(_force(step)), *scatter(step, 2 < n <= _FEW)]
    if 1 < n <= _FEW and not (run.stepper.curved or len(step.y) or np.count_nonzero(solver.held)):
        way = run.travel(step)
        force = transposed_product(here.A, product(here.A, way))
        directions = [v - way * (force.dot(v) / (force.dot(way) or 1.0)) for v in directions]
    r, size = here.r + step.change, norm(here.r)
    noise = run.merit.resolution(here) + here.error * _PROBE * size**2
    for v in directions:
        if not (length := norm(step.scales * v)) > 0:
            continue
        point = here.objective.at(here.x + v * (_PROBE * size / length))
        moved = point.x - here.x
        bend = r.dot(here.weighted(point.residuals - here.point.residuals) - product(here.A, moved))
        if len(step.y):
            bend -= step.y.dot(point.gaps - here.point.gaps - product(here.B, moved))
        if not 2 * bend > -(_SUSPICIOUS if n <= _FEW else _STRONG) * np.square(solver.length(moved)) - noise:
            return True
    return False


def _along(run: Run, step: Step, v: np.ndarray) -> Shape:
    """Search both ways along v for the lowest point, or else for the shortest move that raises the Lagrangian."""
    v = v * ratio(_PROBE * norm(step.here.r), norm(step.scales * v))
    for _ in range(2 * _RUNGS if np.isfinite(v).all() else 0):  # the scale of a column that is only noise means nothing
        if any(_is_slight(step, move) for move in (v, -v)):
            break
        v = v / _LEAP
    lowest: tuple[float, Point] | None = None
    width, curvature, stride = None, 0.0, 0.0
    for _ in range(_RUNGS if np.isfinite(v).all() and v.any() else 0):
        sides = [_rise(run, step, move) for move in (v, -v)]
        rise, point = min(sides, key=lambda side: side[0])
        if rise < (lowest[0] if lowest else 0.0):
            lowest, stride = (rise, point), _STRIDE
        elif lowest:
            break
        else:
            has_risen = rise > 0 or (stride < 1 and max(side[0] for side in sides) > 0)
            if has_risen:
                width, curvature = 2 * abs(v), ratio(sum(side[0] for side in sides), np.square(step.solver.length(v)))
            stride = stride or (1 / _STRIDE if has_risen else _STRIDE)
            if has_risen == (stride > 1):
                break
        v = v * stride
    return Shape(lower=_trimmed(step, lowest[1])) if lowest else Shape(curvature=min(1.0, curvature), width=width)


def _trimmed(step: Step, point: Point) -> Point:
    """Unknowns with empty columns have been moved by no known scale. Each goes back, unless the gain depends on it."""
    here = step.here
    for column in np.flatnonzero(here.column_norms == 0)[: 0 if len(step.y) else _NULL_DIRECTIONS]:
        x = point.x.copy()
        x[column] = here.x[column]
        if (back := here.objective.at(x)).cost <= (point.cost + here.point.cost) / 2:
            point = back
    return point


def _is_slight(step: Step, move: np.ndarray) -> bool:
    """Whether the move changes the residuals little. A longer one may gain by luck, as on the alias of a wave."""
    here = step.here
    point = here.objective.at(here.x + move)
    change = norm(here.weighted(point.residuals - here.point.residuals))
    is_blocked = (point.x == here.x).all() and (here.x + move != here.x).any()  # by a bound
    return not is_blocked and change <= _STRIDE * _PROBE * norm(here.r)


def _rise(run: Run, step: Step, move: np.ndarray) -> tuple[float, Point]:
    """The change of the Lagrangian, or 0 if noise or the remaining slope could explain it."""
    here = step.here
    point = here.objective.at(here.x + move)
    if not point.is_finite:
        return np.inf, point
    rise = float((point.costs - here.point.costs).sum() - step.y @ (point.gaps - here.point.gaps))
    moved = point.x - here.x
    slope = here.r @ product(here.A, moved) - step.y @ product(here.B, moved)
    rounding = here.rounding(abs(moved))
    noise = run.merit.resolution(here) + abs(here.r) @ here.weighted(rounding[0]) + abs(step.y) @ rounding[1]
    # An unknown without a slope may cancel inside fun. Far out, the rounding of its terms would pass for a gain.
    noise += _CANCELLED * EPS * here.residual_norm * norm(step.scaling.units * moved)
    return (rise if abs(rise) > noise + 2 * abs(slope) else 0.0), point
