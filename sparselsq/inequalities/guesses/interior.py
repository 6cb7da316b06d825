"""A guess of the optimal face by Mehrotra's predictor-corrector interior-point method (SIAM J. Optim. 2, 1992).

Each finite limit has a slack s > 0 and a multiplier t > 0, and Newton steps drive all products s t to zero together.
The steps are regularised as in the proximal method of multipliers, so neither x nor the multipliers need be unique.
"""

import logging
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...kernels.inequalities import interior as passes
from ...solver.driver import Failure
from ...solver.sensitivity import Inverse
from ...support.precision import EPS, product
from ..newton import SHIFTS, Newton
from ..program import LOWER, UPPER, Point, Program
from ..watching import Show, unwatched

# The result is only a guess that exact solves check, so none of these decides accuracy. The first two are caps, on all
# steps and on those without a new least error. Lower ones would give up on slow problems that converge.
_STEPS = 300
_STALLED_STEPS = 30
# A step goes this share of the way to the boundary. At 1 a slack would reach zero, and at best the error falls by
# 1 - _TO_BOUNDARY in a step.
_TO_BOUNDARY = 0.995
# The mean product s t counts so many times in the error, since the face shows only once the products are small.
_GAP_WEIGHT = 1e3
# A conflict is looked for once the multipliers have grown by this factor while the relative violation is still above
# its reciprocal. A smaller value interrupts feasible problems, and a larger one spends more steps on infeasible ones.
_DIVERGED = 1e6
# Limits beyond this are left out, since x is scaled to be near 1 and they would only spoil the starting point. Pivoting
# still enforces them.
_INFINITE_LIMIT = 1e13
_TINY = 1e-300  # the stiffness of a row without limits, so that its reciprocal is finite
# The shift of `Newton` makes a step miss its rows. If that explains this share of the violation, further steps in
# doubles would gain little, and they go on in double-double. A harmless miss is not worth those dearer steps.
_HELD_BACK = 0.3
_HARMLESS = 1e-10
# Where H is singular, the rounding errors of stiff rows can break a pivot, or ruin a step. The shift then grows by
# this factor, which only shortens the steps along the null space. At sqrt(EPS) it equals those errors, EPS / shift.
_SHIFT_GROWTH, _LARGEST_SHIFT = 30.0, np.sqrt(EPS)
# A step is taken back as ruined if it raises the error or the violation by more than these conventions. A sound step
# may raise the error some hundred times while the multipliers find their size, but only shrinks the gaps of the rows.
_ERROR_GROWTH, _VIOLATION_GROWTH = 1e6, 30.0
# At a weakly active limit, Newton's step halves both the slack and the multiplier, while a slack that stays positive
# hardly changes. This share lies midway.
_FALLING = 0.75

_log = logging.getLogger("sparselsq")


class _Step(NamedTuple):
    """A direction, and the longest steps along it that keep s and t positive."""

    dx: np.ndarray
    dz: np.ndarray
    ds: np.ndarray
    dt: np.ndarray
    primal: float
    dual: float


class InteriorPoint:
    """The iterate: x, the multipliers y of the equalities, and s and t for each limit sign * (K x)[at] >= edge."""

    def __init__(self, program: Program, newton: Newton, show: Show = unwatched) -> None:
        self._show = show
        self._program = program
        self._newton = newton
        p = program.p
        below = np.flatnonzero(program.limited & (program.lower > -_INFINITE_LIMIT))
        above = np.flatnonzero(program.limited & (program.upper < _INFINITE_LIMIT))
        at = np.append(below, above).astype(np.uint32)
        signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        edges = np.append(program.lower[below], -program.upper[above])
        self._limits = at, signs, edges
        self._held = np.flatnonzero(program.held[:p])
        self._fixed = np.flatnonzero(program.held[p:])
        self._rigid = np.where(program.held, np.inf, _TINY)
        self._x = np.where(program.held[p:], program.lower[p:], 0.0)
        self._y = np.zeros(p)
        self._s, self._t, self._gaps = np.ones((3, len(at)))
        self._before: tuple[np.ndarray, ...] | None = None  # x, y, s and t before the last step
        self._steps = 0
        self._precise = False
        self._shift = 0.0

    def guess(self, tolerance: float) -> tuple[Point, bool]:
        """Go on to this tolerance. Returns the iterate, and whether it got there."""
        least_error = np.inf
        stalled_steps = 0
        solved = False
        with suppress(Failure):
            if not self._steps:
                self._start()
            while self._steps < _STEPS and stalled_steps < _STALLED_STEPS:
                violation = max(self._violation, _HARMLESS)
                error = self._measure()
                is_sound = error <= _ERROR_GROWTH * least_error and self._violation <= _VIOLATION_GROWTH * violation
                if not is_sound and self._before is not None and self._raise_shift():
                    self._x, self._y, self._s, self._t = self._before
                    error = self._measure()
                solved = error <= tolerance
                if solved or not np.isfinite(error) or self._diverges():
                    break
                stalled_steps = 0 if error < least_error else stalled_steps + 1
                least_error = min(least_error, error)
                self._step()
                self._show(self._x)
        _log.debug("%d interior-point steps", self._steps)
        return self._point(), solved

    def _start(self) -> None:
        """Mehrotra's starting point: the least-squares solution of the limits, moved well inside."""
        self._measure()
        self._factor()
        step = self._direction(-self._s * self._t)
        self._x = self._x + step.dx
        self._y = self._y + step.dz
        self._steps = 1
        self._measure()
        slacks = self._gaps + self._s
        if len(slacks):
            s = _made_positive(slacks)
            t = _made_positive(-slacks)
            self._s = s + s @ t / (2 * t.sum())
            self._t = t + s @ t / (2 * s.sum())
        self._first_force = self._t.max(initial=1.0)

    def _measure(self) -> float:
        """Compute the residuals, and return the largest relative one."""
        program, x, p = self._program, self._x, self._program.p
        values = np.append(product(program.C, x), x)
        self._z = np.zeros(p + len(x))
        self._stiffness = self._rigid.copy()
        largest_gap = passes.gather(self._limits, self._s, self._t, values, self._gaps, self._z, self._stiffness)
        self._z[self._held] = self._y[self._held]
        self._imbalance = self._z[p:] - program.gradient(x, self._z[:p])
        self._imbalance[self._fixed] = 0
        self._equality_gaps = program.lower[self._held] - values[self._held]
        self._size = 1 + _largest(values)
        self._force = 1 + _largest(self._z)
        self._violation = max(largest_gap, _largest(self._equality_gaps)) / self._size
        mu = _mean(self._s, self._t)
        return float(np.max([self._violation, _largest(self._imbalance) / self._force, _GAP_WEIGHT * mu]))

    def _diverges(self) -> bool:
        return self._violation > 1 / _DIVERGED and self._force > _DIVERGED * self._first_force

    def _step(self) -> None:
        s, t = self._s, self._t
        self._before = self._x, self._y, s, t
        self._factor()

        # The predictor aims at s t = 0. The further it gets, the less the corrector steers towards the central path.
        changes = -s * t
        predictor = self._direction(changes)
        mu = _mean(s, t)
        predicted_mu = _mean(s + predictor.primal * predictor.ds, t + predictor.dual * predictor.dt)
        centring = min(predicted_mu / (mu or 1.0), 1.0) ** 3
        step = self._direction(changes - predictor.ds * predictor.dt + centring * mu)

        share = _TO_BOUNDARY if len(s) else 1.0
        primal, dual = share * step.primal, share * step.dual
        self._x = self._x + primal * step.dx
        self._s = s + primal * step.ds
        self._y = self._y + dual * step.dz
        self._t = t + dual * step.dt
        self._steps += 1

        miss = SHIFTS[1] * _largest(step.dz) / self._size
        if miss > max(_HELD_BACK * self._violation, _HARMLESS) and self._newton.is_cheap:
            self._precise = True

    def _factor(self) -> None:
        p = self._program.p
        self._compliance = 1 / self._stiffness[:p]
        diagonal = np.append(self._compliance, self._stiffness[p:])
        while True:
            try:
                self._solve: Inverse = self._newton.factor(diagonal + self._shift, self._precise)
                return
            except Failure:
                if not self._raise_shift():
                    raise

    def _raise_shift(self) -> bool:
        """False if it is at its largest."""
        was_smaller = self._shift < _LARGEST_SHIFT
        self._shift = min(_SHIFT_GROWTH * max(self._shift, SHIFTS[0]), _LARGEST_SHIFT)
        return was_smaller

    def _direction(self, changes: np.ndarray) -> _Step:
        """The Newton step that gives s t these changes, and closes all gaps."""
        p = self._program.p
        state = self._limits, self._s, self._t, self._gaps
        ds, dt = np.empty((2, len(changes)))
        forces = np.zeros(len(self._z))
        passes.pull(*state, changes, dt, forces)
        gaps = forces[:p] * self._compliance
        gaps[self._held] = self._equality_gaps
        dx, dz = self._solve(self._imbalance + forces[p:], gaps)
        dx[self._fixed] = 0
        # The change of a row's value follows from its multiplier, which keeps the digits of both.
        primal, dual = passes.follow(*state, np.append(gaps - dz * self._compliance, dx), ds, dt)
        return _Step(dx, dz, ds, dt, primal, dual)

    def _point(self) -> Point:
        """A limit is active if its slack is falling faster than its multiplier (Tapia's indicator).

        At a weakly active limit the two fall alike. It is taken as active, since the smaller face is better posed.
        """
        program = self._program
        if not (self._steps and np.isfinite(self._x).all() and np.isfinite(self._z).all()):
            return program.origin()
        at, signs, _ = self._limits
        last_s, last_t = np.ones((2, len(at))) if self._before is None else self._before[2:]
        falls = self._s / last_s < np.maximum(self._t / last_t, _FALLING)
        active = falls & (signs * self._z[at] > 0)
        side = np.zeros(len(program.lower), np.int8)
        side[at[active]] = np.where(signs[active] > 0, LOWER, UPPER)
        return program.point(self._x, self._z, side)


def _made_positive(v: np.ndarray) -> np.ndarray:
    """v, shifted by Mehrotra's 1.5 times its most negative entry, and by a trace more so that no entry is zero."""
    return v + max(0.0, -1.5 * v.min()) + 1e-8


def _largest(v: np.ndarray) -> float:
    return float(np.maximum(v.max(initial=0.0), -v.min(initial=0.0)))


def _mean(s: np.ndarray, t: np.ndarray) -> float:
    return float(s @ t) / max(1, len(s))
