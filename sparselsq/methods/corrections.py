"""Refinement of any factorization that can solve the optimality conditions approximately.

For the residuals r = b - A x and d - B x and the multipliers y, a method supplies the solution of

    (A'W A + P) dx - B' dy = A'W r - P x + B' y,    B dx = d - B x.

P is the sum of the `curvature` terms, which least-squares problems do not have.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.refinement import refine
from ..core.system import Answer, System
from ..inputs.options import Options
from ..kernels.doubledouble import accumulate, widen
from ..support.precision import EPS, cancelling_product, norm, ratio, residual

Pair = tuple[np.ndarray, np.ndarray]

# A standard normal error counts as removed below this size. A given component starts smaller once in 10,000 times.
_PROBE_TOL = 1e-4
_PROBE_STEPS = 10
_SAFE_SPREAD = 26  # log2 of the ratio of root weights up to which double-double has spare digits for its square


def with_weight_error(system: System, answer: Answer, advice: str) -> Answer:
    """The answer, with the error that widely spread weights cause added to its estimate.

    Even in double-double, the rounding of W r in the heavy rows can outweigh the light rows, and no step shows that.
    """
    if system.spread <= _SAFE_SPREAD:
        return answer
    return replace(answer, error=answer.error + EPS**2 * 4.0 ** min(system.spread, 100), advice=advice)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Iterative refinement of x and y. `correct` maps the two right-hand sides in the module's docstring to dx, dy."""

    system: System
    options: Options
    correct: Callable[[np.ndarray, np.ndarray], Pair]
    curvature: Sequence[sparse.csr_array] = ()

    @property
    def converges(self) -> bool:
        """Whether the steps remove a random error. If they do not, a small step proves nothing."""
        return norm(self.remaining_probe_error) <= _PROBE_TOL

    @cached_property
    def remaining_probe_error(self) -> np.ndarray:
        """What a few steps leave of a random error."""
        probe = self._probe()
        for _ in range(_PROBE_STEPS):
            probe.step()
            if not norm(probe.x[0]) > _PROBE_TOL:
                break
        return probe.x[0]

    @cached_property
    def rate(self) -> float:
        """The largest share of an error that a step leaves, by power iteration."""
        probe, sizes = self._probe(), []
        for _ in range(3):
            probe.step()
            sizes.append(norm(probe.x[0]))
        return max(ratio(sizes[1], sizes[0]), ratio(sizes[2], sizes[1]))

    def solve(
        self, g: np.ndarray, tolerance: float, linear_term: np.ndarray | None, start: Pair, advice: str = ""
    ) -> Answer:
        """Refine the method's direct solution `start`, a pair of x and y that ignores the linear term."""
        system, options = self.system, self.options
        if linear_term is not None:
            dx, dy = self.correct(linear_term[0], np.zeros(system.exact))
            start = start[0] + dx, start[1] + dy
        if not self.converges:
            return Answer(x=widen(start[0]), multipliers=start[1], error=np.inf, advice=advice)
        answer = refine(system, g, _Iteration(self, g, linear_term, start), options.max_iterations, tolerance)
        if options.refine:
            return replace(answer, advice=advice)
        error = system.relative(start[0] - answer.x[0], answer.x[0]) + answer.error
        return Answer(
            x=widen(start[0]),
            multipliers=start[1],
            error=error,
            history=answer.history[:1],
            advice="Refinement is turned off.",
        )

    def iterate(self, g: np.ndarray, linear_term: np.ndarray | None, guess: Pair, tolerance: float = EPS) -> Answer:
        """Refine a guess. The answer's error means something only if the steps are known to converge."""
        iteration = _Iteration(self, g, linear_term, None)
        iteration.x, iteration.y = widen(guess[0]), widen(guess[1])
        return refine(self.system, g, iteration, self.options.max_iterations, tolerance)

    def _probe(self) -> "_Iteration":
        """An iteration whose solution is zero, so that its random x is all error."""
        probe = _Iteration(self, np.zeros((2, self.system.F.shape[0])), None, None)
        probe.x = widen(np.random.default_rng(4).standard_normal(self.system.n))
        return probe


class _Iteration:
    """The state of the refinement for one right-hand side. The first step is `start`, if that is given."""

    mu: float | None = None
    accelerated = False

    def __init__(self, method: Corrections, g: np.ndarray, linear_term: np.ndarray | None, start: Pair | None) -> None:
        self._method, self._g, self._linear_term, self._start = method, g, linear_term, start
        self.x, self.y = np.zeros((2, method.system.n)), np.zeros((2, method.system.exact))

    def step(self) -> np.ndarray:
        system, linear_term = self._method.system, self._linear_term
        if self._start is not None:
            (dx, dy), self._start = self._start, None
        else:
            r = residual(system.F, self.x, self._g)
            for P in self._method.curvature:
                linear_term = residual(P, self.x, np.zeros_like(self.x) if linear_term is None else linear_term)
            gradient = cancelling_product(
                system.transposed, np.hstack([system.weighted_residual(r), self.y]), linear_term
            )
            dx, dy = self._method.correct(gradient, r[0, system.soft :])
        accumulate(self.x, np.ascontiguousarray(dx))
        accumulate(self.y, np.ascontiguousarray(dy))
        return dx

    def accelerate(self) -> bool:
        return False

    def multipliers(self) -> np.ndarray:
        return self.y[0]

    def unseen_error(self) -> float:
        return 0.0
