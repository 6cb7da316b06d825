"""Refinement of any factorization that can solve the optimality conditions approximately.

For the residuals r = b - A x and d - B x and the multipliers y, a method supplies the solution of

    A'W A dx - B' dy = A'W r + B' y,    B dx = d - B x.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..kernels.doubledouble import accumulate, widen
from ..options import Options
from ..precise import cancelling_product, norm, residual
from ..refinement import refine
from ..system import Answer, System

Pair = tuple[np.ndarray, np.ndarray]
Correct = Callable[[np.ndarray, np.ndarray], Pair]

_PROBE_GONE = 1e-4  # of a probe with standard normal entries; a direction starts smaller once in 10,000 times
_PROBE_STEPS = 10


class Corrections:
    """`correct` maps the two right-hand sides above to dx and dy."""

    def __init__(self, system: System, options: Options, correct: Correct) -> None:
        self._system, self._options, self._correct = system, options, correct

    @cached_property
    def converges(self) -> bool:
        """Whether the steps remove a random error. If they do not, a small step proves nothing."""
        system = self._system
        probe = _Iteration(system, np.zeros((2, system.F.shape[0])), None, self._correct, None)
        probe.x = widen(np.random.default_rng(4).standard_normal(system.n))
        for _ in range(_PROBE_STEPS):
            probe.step()
            if not norm(probe.x[0]) > _PROBE_GONE:
                break
        return norm(probe.x[0]) <= _PROBE_GONE

    def solve(self, g: np.ndarray, tolerance: float, pull: np.ndarray | None, start: Pair, doubt: str = "") -> Answer:
        """Refine the method's direct solution `start`, a pair of x and y that ignores the pull."""
        system, options = self._system, self._options
        if pull is not None:
            dx, dy = self._correct(pull[0], np.zeros(system.exact))
            start = start[0] + dx, start[1] + dy
        if not self.converges:
            return Answer(widen(start[0]), start[1], np.inf, doubt=doubt)
        iteration = _Iteration(system, g, pull, self._correct, start)
        answer = refine(system, g, iteration, options.max_iterations, tolerance)
        if options.refine:
            return replace(answer, doubt=doubt)
        error = system.relative(start[0] - answer.x[0], answer.x[0]) + answer.error
        return Answer(widen(start[0]), start[1], error, answer.history[:1], doubt="Refinement is turned off.")


class _Iteration:
    mu: float | None = None
    accelerated = False

    def __init__(
        self, system: System, g: np.ndarray, pull: np.ndarray | None, correct: Correct, start: Pair | None
    ) -> None:
        self._system, self._g, self._pull, self._correct, self._start = system, g, pull, correct, start
        self.x, self._y = np.zeros((2, system.n)), np.zeros((2, system.exact))

    def step(self) -> np.ndarray:
        system = self._system
        if self._start is not None:
            (dx, dy), self._start = self._start, None
        else:
            r = residual(system.F, self.x, self._g)
            gradient = cancelling_product(system.transposed, np.hstack([system.forces(r), self._y]), self._pull)
            dx, dy = self._correct(gradient, r[0, system.soft :])
        accumulate(self.x, np.ascontiguousarray(dx))
        accumulate(self._y, np.ascontiguousarray(dy))
        return dx

    def accelerate(self) -> bool:
        return False

    def multipliers(self) -> np.ndarray:
        return self._y[0]

    def unseen_error(self) -> float:
        return 0.0
