"""Projection off a null space of any dimension, without a basis.

The problem damped by delta maps a direction with singular value s to delta^2 / (delta^2 + s^2) times itself. For a
delta between the null singular values and the others, that is nearly 1 or nearly 0, and repetition sharpens both.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus, widen
from ...problem.goal import Goal
from ...problem.system import System
from ...support.precision import EPS, as_csr, norm, ratio, residual, unit_rows
from ..full_rank import FullRankSolver
from ..plan import Plan

_DAMPING = 1e-2  # delta over the smallest singular value that is kept; each pass then gains about 4 digits
# Damping that a Cholesky factor resolves well: a step of refinement leaves 12 EPS / delta^2 = 3e-5 of the error.
_CHOLESKY_DAMPING = 1e-5
# The largest ratio of the null singular values to the others. With delta at their geometric mean, a pass then gains 3
# digits, and so many passes gain more than the 32 of double-double.
_MAX_GAP_RATIO = 1e-3
_MAX_PASSES = 12


@dataclass(frozen=True, eq=False)
class NullSpaceFilter:
    """Removes a vector's component in the null space, by repeated solves of a damped problem.

    `damped` solves `system` with damping rows. A pass wrongly removes at most the fraction `leak` of a null vector.
    """

    system: System
    damped: FullRankSolver
    leak: float

    @classmethod
    def of(cls, plan: Plan, used: np.ndarray, misfit: np.ndarray, weakest: float) -> "NullSpaceFilter | None":
        """The filter, or None if no delta separates the null singular values from the others, which start at `weakest`.

        `misfit` is F z, for a random null vector z whose free entries are about 1 in the caller's variables.
        """
        largest = plan.system.units[used].max()
        units = np.where(used, plan.system.units / largest, 1.0)
        # The weights matter where the null vectors are inexact: they decide which vectors come closest.
        mild = not plan.system.stiff and plan.whitened and not plan.system.exact
        for base in [plan, plan.unweighted()] if mild else [plan.unweighted()]:
            system = replace(base.system, units=plan.system.units)
            w = base.system.root_weights[0]
            n = plan.system.n
            below = largest * norm(w * misfit)
            above = weakest * w.min()
            # Units below 1e-250 would let the weights of the damping rows underflow.
            if not below <= _MAX_GAP_RATIO * above or units.min() < 1e-250:
                continue
            delta = max(min(_CHOLESKY_DAMPING * w.max(), _DAMPING * above), np.sqrt(below * above))
            damped = replace(
                system,
                F=as_csr(sparse.vstack([system.F, unit_rows(np.arange(n), n)], format="csr")),
                root_weights=np.hstack([system.root_weights, widen(np.ldexp(units, np.frexp(delta)[1]))]),
                given_order=None,
            )
            solver = FullRankSolver(replace(base.with_unit_rows(), system=damped, options=plan.options.auxiliary()))
            # `below` is from one normal sample, and a share (s / delta)^2 of a null vector is lost. The 3 is a margin.
            return cls(system=system, damped=solver, leak=(3 * below / delta) ** 2)
        return None

    def remove(self, x: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """x less its component in the null space, and the error of that, relative to x as it was given."""
        size = x[0]
        error = 0.0
        left = 1.0
        for _ in range(_MAX_PASSES):
            z, added = self._null_part(x, size, tolerance)
            x = plus(x, -z)
            error += added
            left = _MAX_PASSES * self.leak * self.system.relative(z[0], size)
            if left <= max(tolerance, error):
                break
        return x, error + left

    def _null_part(self, z: np.ndarray, size: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """The component of z in the null space, and its error relative to the vector `size`."""
        system = self.system
        zeros = np.zeros((2, system.F.shape[0]))
        rest = np.inf
        change = np.inf
        lost = 0.0
        expected = system.relative(z[0], size) or 1.0
        for _ in range(_MAX_PASSES):
            # A solve's error lies partly in the null space, where no later pass would remove it.
            g = np.hstack([residual(system.F, z, zeros), np.zeros((2, system.n))])
            # However loose the tolerance, a solve must be more accurate than the 4 digits that a pass gains.
            answer = self.damped.solve(g, Goal(min(1e-6, tolerance / expected)))
            if not np.isfinite(answer.error):
                return z, np.inf
            z = plus(z, answer.x)
            previous = change
            change = system.relative(answer.x[0], size)
            rest = change * min(1.0, 2 * ratio(change, previous)) if previous < np.inf else change
            lost = lost + change * answer.error
            expected = max(change * _DAMPING, EPS**2)
            if rest <= tolerance:
                break
            if change > previous / 2:  # only the null vector itself is still shrinking; `remove` corrects that next
                return z, lost + (0.0 if change <= self.leak * system.relative(z[0], size) else change)
        return z, rest + lost
