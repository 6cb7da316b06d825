"""Least squares on a sphere, by the secular equation (Golub and Saunders, §14).

x(t) solves (A'W A + t I) x = A'W b, and the solution has |x(t)| = radius with t above minus the least eigenvalue.
1 / |x(t)| is concave and nearly linear, so Newton's step for it never passes the root from the left, and always gives
a lower bound (Moré and Sorensen, 1983). If b has no part along the least eigenvector, |x| may stay short of the
radius all the way to the pole. That is the hard case, and the eigenvector makes up the rest.
"""

from dataclasses import replace

import numpy as np

from ...errors import ConvergenceError
from ...kernels.doubledouble import times, widen
from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS, cancelling_product, norm, ratio, residual
from ..answer import Answer
from .shifted import Shifted, Trial

# A cap. It allows for 100 steps of _LEAP, which cross 300 decades, and then for 50 bisections.
_MAX_STEPS = 150
# Without a lower bound, t falls by this factor in a step (Moré and Sorensen's safeguard).
_LEAP = 1000
# Far from the root, t and the step cancel, and their sum alone is no lower bound. This allows for the rounding of the
# norms and the inner product in the step. A larger share would only slow Newton's method down.
_STEP_ERROR = 1e3 * EPS
# The share of the previous eigenvector in the start of inverse iteration. It keeps that start nonzero, and is far
# enough below EPS to change no other.
_PREVIOUS_SHARE = 1e-20


class Secular:
    """Finds the t with |x(t)| = radius by Newton's method, safeguarded by a bracket."""

    def __init__(self, system: System, g: np.ndarray, radius: float, options: Options, goal: Goal) -> None:
        self._goal = goal
        self._system = system
        self._g = g
        self._radius = radius
        self._shifted = Shifted(system, g, options)
        self.is_hard = False  # whether x has been stretched along an eigenvector
        self.is_rough = False  # whether the search has ended short of every digit

    def solve(self, shrink: bool) -> tuple[Answer, Trial]:
        """The answer and the last trial. `shrink` says that the free solution lies outside the sphere, so t > 0."""
        radius, units = self._radius, self._system.units
        gradient_norm = norm(
            cancelling_product(self._system.transposed, self._system.weighted_residual(self._g)) / units
        )
        low, high = (0.0, gradient_norm / radius) if shrink else (-np.inf, 0.0)
        t = high / _LEAP
        if shrink and low < (guess := self._shift_of_start()) < high:
            t = guess
        last = None
        for _ in range(_MAX_STEPS):
            if (trial := self._shifted.trial(t)) is None:
                low = t
                margin = 0.5
            else:
                last = trial
                length = norm(trial.x)
                step = (length / radius - 1) * length * (length / (trial.x @ trial.slope)) if length else -np.inf
                if abs(length - radius) <= 2 * EPS * radius or abs(step) <= EPS * abs(t):
                    break
                self._goal.show(trial.answer.x[0, :, None])
                if self._goal.is_stopped or (shrink and 4 * (step / t) ** 2 <= self._goal.tolerance - EPS):
                    return self._roughly(trial, step)
                if length < radius:
                    high = t
                pole, margin = (-np.inf, 0.001) if shrink else self._shifted.pole(trial)
                bound = t + step - _STEP_ERROR * abs(step)
                if bound > max(low, pole):
                    low = bound
                    margin = 0.0
                low = max(low, pole)
            if last is None and not shrink:
                raise ConvergenceError("A is too ill-conditioned for a radius beyond its solution; use exact=False")
            if last is not None and high - low <= 4 * EPS * abs(high):
                break
            is_near = trial is not None and low != 0 and radius / 2 < norm(trial.x) < 2 * radius
            if shrink and high > 100 * low and not is_near:  # bisect the exponent first
                t = max(np.sqrt(low) * np.sqrt(high), high / _LEAP)
            else:
                t = low + max(margin * (high - low), EPS * abs(low))
        else:
            raise ConvergenceError("the secular equation did not converge; A is too ill-conditioned for this radius")
        assert last is not None
        return self._onto_sphere(last, shrink), last

    def _shift_of_start(self) -> float:
        """The t for which the start comes nearest to being x(t), or NaN without one."""
        system = self._system
        x = self._goal.first_x(system.n, self._g[0, :, None])[:, :, 0]
        if not x.any():
            return np.nan
        gradient = cancelling_product(system.transposed, system.weighted_residual(residual(system.F, x, self._g)))
        return float(x[0] @ gradient) / norm(system.units * x[0]) ** 2

    def _roughly(self, trial: Trial, step: float) -> tuple[Answer, Trial]:
        """Take Newton's last step along the tangent. As |d^k x / dt^k| <= k! |x| / t^k, that leaves its square."""
        self.is_rough = True
        if self._goal.is_stopped:
            return trial.answer.plus("a solve that was stopped", np.inf), trial
        x = trial.x - step * trial.slope
        x *= self._radius / norm(x)
        answer = replace(trial.answer, x=widen(x / self._system.units))
        # The error of x(t) shifts its length, and so t, which moves x by this many times as much.
        growth = norm(trial.x) * norm(trial.slope) / (trial.x @ trial.slope)
        answer = answer.plus("error of the length", growth * (answer.error + EPS))
        return answer.plus("move along the tangent", 4 * (step / trial.t) ** 2), replace(trial, t=trial.t + step)

    def _onto_sphere(self, trial: Trial, shrink: bool) -> Answer:
        """Move x onto the sphere: along the curve x(t), or in the hard case along the eigenvector."""
        system, x, radius = self._system, trial.x, self._radius
        gap = (radius - norm(x)) * (radius + norm(x))
        # A change of t by EPS |t| changes the gap by 2 EPS |t| x'slope. The case is hard if fifty such roundings, and a
        # few of the radius, cannot explain the gap.
        hard = not shrink and abs(gap) > 100 * EPS * abs(trial.t) * (x @ trial.slope) + 8 * EPS * radius**2
        self.is_hard = hard
        if hard:  # if the least eigenvalue is multiple, any component of b, however small, selects the eigenvector
            self._shifted.weakest = trial.slope / (norm(trial.slope) or 1.0) + _PREVIOUS_SHARE * self._shifted.weakest
            self._shifted.pole(trial)
        v = self._shifted.weakest if hard else trial.slope / norm(trial.slope)
        along = float(x @ v)
        move = gap / (along + np.copysign(np.sqrt(max(along**2 + gap, 0.0)), along))
        x = x + v * move
        answer = replace(trial.answer, x=widen(x / system.units))
        # What the move leaves of the gradient, other than along x, must be mere rounding of x.
        # The margin on that is a convention. A smaller one would reject answers for the rounding of long sums.
        r = residual(system.F, answer.x, self._g)
        linear_term = times(widen(-trial.t * system.units**2), answer.x)
        left = cancelling_product(system.transposed, system.weighted_residual(r), linear_term) / system.units
        M = abs(system.weighted(np.empty(0)))
        if norm(left) > 1e3 * EPS * (norm((M @ abs(answer.x[0])) @ M / system.units) + abs(trial.t) * radius):
            return answer.plus("a gradient that the move onto the sphere leaves", np.inf)
        if hard:
            rest = self._shifted.inverse(trial.quadratic, left - v * (v @ left))
            return answer.plus("move along the eigenvector", EPS + norm(rest - v * (v @ rest)) / radius)
        answer = answer.plus("rounding of the move onto the sphere", EPS * (1 + ratio(radius, abs(along))))
        if (move / radius) ** 2 <= EPS:
            return answer
        bend = self._shifted.inverse(trial.quadratic, v)  # the curve leaves its tangent in the second order
        departure = 2 * (move / radius) * move * norm(bend - v * (v @ bend)) / norm(trial.slope)
        return answer.plus("move along the tangent", departure)
