"""The one refinement loop: convergence, stalls and the error estimate.

A method supplies an Iteration, which corrects its x from residuals of the original data in double-double. Each
correction measures the error that was there before it, so long as the iteration contracts. The loop therefore stops
on a correction below the working precision only when it has seen the corrections shrink.
"""

import logging
from typing import Protocol

import numpy as np

from ..solution import Step
from ..support.precision import EPS, norm, ratio, residual
from .system import Answer, System

_SLOW_RATIO = 0.25  # a ratio of successive corrections above this counts towards a stall
_STALL_STEPS = 3  # slow steps in a row that make a stall; one or two are usual at the start
_NEGLIGIBLE = EPS / 1024  # a correction this small is noise of the residuals, and need not shrink further
_ZERO_SOLUTION = 1e4 * EPS**2  # against a right-hand side of size 1, double-double cannot tell a smaller x from zero

_log = logging.getLogger("sparselsq")


class Iteration(Protocol):
    """The state of a method's iteration for one right-hand side."""

    x: np.ndarray  # double-double
    mu: float | None
    accelerated: bool

    def step(self) -> np.ndarray:
        """Correct x and the multipliers, and return the correction of x."""

    def accelerate(self) -> bool:
        """Switch to stronger steps, if there are any."""

    def multipliers(self) -> np.ndarray: ...

    def unseen_error(self) -> float:
        """Relative error of x that the corrections cannot reveal; infinite if they prove nothing."""


def refine(system: System, g: np.ndarray, iteration: Iteration, limit: int, tolerance: float = EPS) -> Answer:
    """Refine until the corrections are below `tolerance` and the exact rows hold, or a stall, or `limit` steps."""
    stopping_quantity = _VanLoanTest(system, g)
    history: list[Step] = []
    lengths: list[float] = []
    slow_steps, previous, converged, first = 0, np.inf, False, 0.0
    while len(history) < limit and not converged:
        dx = iteration.step()
        x = iteration.x[0]
        correction = system.relative(dx, x)
        size = max(correction, ratio(norm(dx), norm(x)))  # unknowns that are small to the caller get their digits too
        lengths.append(norm(system.units * dx))
        violation = stopping_quantity(iteration.x)
        history.append(
            Step(
                correction=correction,
                constraint_residual=violation,
                mu=iteration.mu,
                mu_p=_mu_p(iteration, lengths),
                accelerated=iteration.accelerated,
            )
        )
        if not np.isfinite(dx).all():
            return Answer(
                x=np.zeros_like(iteration.x), multipliers=np.zeros(system.exact), error=np.inf, history=tuple(history)
            )
        first = first or norm(dx)
        shrinking = norm(dx) <= _SLOW_RATIO * previous
        settled = size <= tolerance and (shrinking or size <= _NEGLIGIBLE * tolerance / EPS)
        converged = settled and len(history) > 1 and violation <= EPS
        slow_steps, previous = 0 if shrinking else slow_steps + 1, norm(dx)
        if slow_steps >= _STALL_STEPS and not converged:
            if size <= EPS or not iteration.accelerate():
                break
            _log.info("refinement stalled at a correction of %.1e; accelerating", size)
            slow_steps, previous = 0, np.inf

    x, unseen = iteration.x, iteration.unseen_error()
    if not converged and max(norm(x[0]), previous) <= _ZERO_SOLUTION * max(norm(g[0]), first) and np.isfinite(unseen):
        return Answer(x=np.zeros_like(x), multipliers=iteration.multipliers(), error=0.0, history=tuple(history))
    error = history[-1].correction if converged else _remaining_error(history, lengths)
    return Answer(
        x=x, multipliers=iteration.multipliers(), error=_relative_to_true_x(error + unseen), history=tuple(history)
    )


def _remaining_error(history: list[Step], lengths: list[float]) -> float:
    """The error of an iteration that was cut short or stalled: the tail of a geometric series, if there is one."""
    recent = max(step.correction for step in history[-_STALL_STEPS:])
    if recent <= EPS:
        return recent
    if len(history) < _STALL_STEPS:
        return max(recent, 1.0)
    rate = max(ratio(lengths[-1], lengths[-2]), ratio(lengths[-2], lengths[-3]))
    if rate < 1:
        return 2 * history[-1].correction / (1 - rate)
    return 10 * recent


def _relative_to_true_x(error: float) -> float:
    """An error relative to the computed x, restated relative to the true one, which may be far smaller."""
    return error / (1 - error) if error < 0.5 else np.inf


def _mu_p(iteration: Iteration, lengths: list[float]) -> float | None:
    """An estimate of the largest generalised singular value mu_p, from the rate of convergence.

    Successive corrections shrink by mu_p^2 / (mu_p^2 + mu^2) (Van Loan, §5).
    """
    if iteration.mu is None or iteration.accelerated or len(lengths) < 3:
        return None
    rate = ratio(lengths[-1], lengths[-2])
    return iteration.mu * float(np.sqrt(rate / (1 - rate))) if rate < 1 else None


class _VanLoanTest:
    """The relative constraint residual |d - B x| / (|B|_inf |x|) in the caller's scaling: Van Loan's (5.1)."""

    def __init__(self, system: System, g: np.ndarray) -> None:
        self._system, self._d = system, g[:, system.soft :]
        if system.exact:
            self._scales = system.exact_scales / system.exact_scales.max()
            inverse_units = 1 / np.maximum(system.units, 1e-300)
            self._B_norm = float((self._scales * (abs(system.exact_rows) @ inverse_units)).max())

    def __call__(self, x: np.ndarray) -> float:
        system = self._system
        if not system.exact:
            return 0.0
        gap = self._scales * residual(system.exact_rows, x, self._d)[0]
        return ratio(norm(gap), self._B_norm * norm(system.units * x[0]))
