"""The steps of deferred correction on a block of right-hand sides. `deferred_correction` has the formulas."""

from typing import TYPE_CHECKING

import numpy as np

from ...kernels import convergence
from ...kernels.doubledouble import accumulate, plus
from ...linalg import conjugate_gradients
from ...problem.goal import Goal
from ...support.precision import EPS, norm, product, ratio, residual
from ..answer import Answers
from ..refinement import NO_CONVERGENCE, RESIDUAL_ROUNDING, refine

if TYPE_CHECKING:
    from .deferred_correction import DeferredCorrection

# The largest `rate` of a factor whose steps still measure the error: what a step leaves is under half of the step.
USABLE_RATE = 0.3
# Residuals in plain doubles may cause this share of the tolerance. With the last correction that makes 1.25, and
# `Goal.accepted` allows 1.8.
_PLAIN_SHARE = 0.25
# For the multipliers of a start. Refinement repairs what these steps leave, so they only trade its time against theirs.
_START_TOLERANCE, _START_STEPS = 1e-12, 30


class Steps:
    """The state of deferred correction for a block of right-hand sides. `hold_multipliers` keeps y = 0."""

    def __init__(
        self,
        factored: "DeferredCorrection",
        g: np.ndarray,
        linear_term: np.ndarray | None,
        goal: Goal,
        hold_multipliers: bool = False,
    ) -> None:
        self._factored = factored
        self._system = factored.system
        self._hold = hold_multipliers
        self._g = np.ascontiguousarray(g)
        self._linear_term = linear_term
        self.x = factored.first_x(goal, g)
        self._y = np.zeros((2, self._system.exact, g.shape[2]))
        self._last = self.x[0]
        self._pull = self._y[0]  # the last change of the multipliers
        self.mu = factored.mu if self._system.exact and not hold_multipliers else None
        self.accelerated = False
        self._goal = goal
        self._steps = 0
        self._bounds = None if hold_multipliers else factored.bounds
        # A step from zero may always be in plain doubles. If its rounding proves too large, the next step repairs it.
        self._is_plain = goal.is_loose and self._bounds is not None and linear_term is None
        self._plain_errors = np.zeros(g.shape[2])
        if self.mu is not None and goal.start is not None and factored.contracts_quickly:
            self._start_multipliers()

    def refined(self) -> Answers:
        bound = None if self._bounds is None else self._left
        return refine(self._system, self._g, self, self._factored.options.max_iterations, self._goal, bound)

    def step(self) -> np.ndarray:
        self._steps += 1
        dx = self._minimise()
        if self._factored.method == "weighting":
            dx = self._corrected(dx)
        if self.mu is not None:
            weights = self._factored.weights
            if self.accelerated:
                gaps = self.gap()[0].T
                _accumulate(self._y, np.column_stack([weights * self._factored.solve_schur(weights * r) for r in gaps]))
                dx += self._minimise() + self._minimise()
            pull = (weights**2)[:, None] * self.gap()
            self._y, self._pull = _plus(self._y, pull), pull[0]
        self._last = dx
        return dx

    def accelerate(self) -> bool:
        """Conjugate gradients on the multipliers cure a weight that is too small."""
        factored = self._factored
        if self.accelerated or self.mu is None or factored.inverse.rate > USABLE_RATE or factored.contracts_quickly:
            return False
        self.accelerated = True
        return True

    def keep(self, columns: np.ndarray) -> None:
        self._g, self._y, self.x = (block.take(columns, 2) for block in (self._g, self._y, self.x))
        self._plain_errors, self._pull = self._plain_errors[columns], self._pull.take(columns, 1)
        if self._linear_term is not None:
            self._linear_term = self._linear_term.take(columns, 2)

    def multipliers(self) -> np.ndarray:
        return self._y[0]

    def unseen_errors(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        factored, system = self._factored, self._system
        if factored.inverse.rate > USABLE_RATE:
            return {NO_CONVERGENCE: np.full(len(columns), np.inf)}
        x = self.x[0] if len(columns) == self.x.shape[2] else self.x[0].take(columns, 1)
        terms = {RESIDUAL_ROUNDING: factored.residual_noise(x) + self._plain_errors[columns]}
        if not (self._hold or factored.contracts_quickly):
            last = (system.relative(self._last[:, c], self.x[0, :, c]) for c in columns)
            left = [ratio(size + EPS**2, factored.least_contraction) for size in last]
            terms["slow convergence of the multipliers"] = np.array(left)
        return terms

    def gap(self) -> np.ndarray:
        """The residual d - B x of the exact rows, in double-double."""
        return residual(self._system.exact_rows, self.x, self._g[:, self._system.soft :])

    def _left(self) -> np.ndarray:
        """The errors that the last step has left, apart from the rounding of its residuals if that is small enough."""
        assert self._bounds is not None
        left = self._bounds.after_step(self._last, self._pull / self._factored.weights[:, None], self._steps == 1)
        return np.where(self._plain_errors <= _PLAIN_SHARE * self._goal.tolerance, left, np.inf)

    def _start_multipliers(self) -> None:
        """Take those that best balance the gradient at the start. From zero, the first step would leave the start."""
        system, B = self._system, self._system.exact_rows
        forces = self._forces()
        forces[:, system.soft :] = 0
        gradients = self._factored.gradient(self.x, forces, self._linear_term)
        for c in np.flatnonzero(self.x[0].any(axis=0)):
            y = conjugate_gradients.solve(lambda v: B @ (v @ B), -(B @ gradients[:, c]), _START_TOLERANCE, _START_STEPS)
            # With nearly dependent rows they may be far too large, and would pull x further than zeros do.
            if norm(y / self._factored.weights) <= norm(self._g[0, :, c]):
                self._y[0, :, c] = y

    def _corrected(self, dx: np.ndarray) -> np.ndarray:
        """Björck's correction: solve again for what the seminormal equations have left.

        Even a negligible step along a heavy row has a gradient whose rounding hides errors in weak directions,
        epsilon kappa^2 times as large.
        """
        inverse, units = self._factored.inverse, self._system.units
        harmless = min(EPS, inverse.weakest.of_factor**2) * convergence.norms(self.x[0], units)[0]
        if not (convergence.norms(dx, units)[0] > harmless).any():
            return dx
        second = self._minimise()  # if it only undoes the first, what it leaves is the better measure of the error
        total = dx + second
        left = min(inverse.rate, 1.0) * second
        return np.where(convergence.norms(left, units)[0] > convergence.norms(total, units)[0], left, total)

    def _minimise(self) -> np.ndarray:
        """A step towards the x that belongs to the present multipliers."""
        factored = self._factored
        if self._is_plain and (dx := self._minimise_plainly()) is not None:
            return dx
        self._is_plain = False
        self._plain_errors[:] = 0
        return self._moved(factored.gradient(self.x, self._forces(), self._linear_term))

    def _minimise_plainly(self) -> np.ndarray | None:
        """The same with the residuals and the gradient in doubles. None if their rounding would matter."""
        assert self._bounds is not None
        system, soft, x = self._system, self._system.soft, self.x[0]
        roots = np.append(system.root_weights[0], self._factored.weights)[:, None]
        r = self._g[0] - product(system.F, x) if x.any() else self._g[0].copy()
        r *= roots
        if system.exact:
            r[soft:] = roots[soft:] * self.gap()[0] + self._y[0] / roots[soft:]
        errors = self._bounds.of_plain_residuals(x, convergence.norms(r, roots[:, 0])[0])
        if x.any() and not self._are_small(errors):
            return None
        r *= roots
        dx = self._moved(product(system.transposed, r))
        self._is_plain = self._are_small(errors)
        return dx

    def _are_small(self, errors: np.ndarray) -> bool:
        """Whether the goal allows these errors of plain residuals beside the present x. They are noted."""
        with np.errstate(all="ignore"):
            shares = errors / convergence.norms(self.x[0], self._system.units)
        self._plain_errors = np.where(errors == 0, 0.0, shares).max(axis=0)
        return bool((self._plain_errors <= _PLAIN_SHARE * self._goal.tolerance).all())

    def _moved(self, gradient: np.ndarray) -> np.ndarray:
        """Take the step for this gradient, and return it."""
        dx = np.ascontiguousarray(self._factored.inverse.solve(gradient))
        _accumulate(self.x, dx)
        return dx

    def _forces(self) -> np.ndarray:
        """The weighted residuals, above the multipliers with the pull of their rows' gaps, in double-double."""
        system, factored, soft = self._system, self._factored, self._system.soft
        if system.correlation is None:
            y = residual(system.F, self.x, self._g, factored.squares)
        else:
            y = residual(system.F, self.x, self._g)
            y[:, soft:] *= factored.squares[0, soft:, None]
            for c in range(y.shape[2]):
                y[:, :soft, c] = system.weighted_residual(y[:, :, c])
        if system.exact:
            y[:, soft:] = _plus(self._y, y[:, soft:])
        return y


def _plus(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return plus(x.reshape(2, -1), np.ascontiguousarray(y).reshape(2, -1)).reshape(x.shape)


def _accumulate(x: np.ndarray, step: np.ndarray) -> None:
    accumulate(x.reshape(2, -1), step.ravel())
