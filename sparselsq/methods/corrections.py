"""Refinement of any factorization that can solve the optimality conditions approximately.

For the residuals r = b - A x and d - B x and the multipliers y, a method supplies the solution of

    (A'W A + P) dx - B' dy = A'W r - P x + B' y,    B dx = d - B x.

P is the sum of the `curvature` terms, which least-squares problems do not have.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.refinement import refine
from ..core.system import Answer, System
from ..inputs.options import Options
from ..kernels.doubledouble import accumulate, plus, widen
from ..support.precision import EPS, cancelling_product, norm, ratio, residual

Pair = tuple[np.ndarray, np.ndarray]

# A standard normal error counts as removed below this size. A given component starts smaller once in 10,000 times.
_PROBE_TOL = 1e-4
_PROBE_STEPS = 10
_NOISE_SAMPLES = 2


@dataclass(frozen=True, eq=False)
class Corrections:
    """Iterative refinement of x and y. `correct` maps the two right-hand sides in the module's docstring to dx, dy.

    The weighted residuals W r of the soft `dual_rows` are unknowns of their own, after the multipliers in y. Their
    equations are W A dx + dy = W r - y. So their large terms stay out of the gradient, where they would have to cancel.
    """

    system: System
    options: Options
    correct: Callable[[np.ndarray, np.ndarray], Pair]
    curvature: Sequence[sparse.csr_array] = ()
    dual_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def converges(self) -> bool:
        """Whether the steps remove a random error. If they do not, a small step proves nothing."""
        return self.determines_x and self.meets_exact_rows

    @property
    def determines_x(self) -> bool:
        return norm(self.remaining_probe_error) <= _PROBE_TOL

    @cached_property
    def meets_exact_rows(self) -> bool:
        """Whether the steps meet random right-hand sides of the exact rows.

        A factor that cannot tell nearly dependent rows apart fails here, although it removes every error of x alone.
        """
        system = self.system
        d = np.random.default_rng(21).standard_normal(system.exact)
        probe = _Iteration(self, widen(np.append(np.zeros(system.soft), d)), None, None)
        for _ in range(_PROBE_STEPS if system.exact else 0):
            probe.step()
            if norm(residual(system.exact_rows, probe.vector, widen(d))[0]) <= _PROBE_TOL:
                return True
        return not system.exact

    @cached_property
    def remaining_probe_error(self) -> np.ndarray:
        """What a few steps leave of a random error."""
        probe = self._probe()
        for _ in range(_PROBE_STEPS):
            probe.step()
            if not norm(probe.vector[0]) > _PROBE_TOL:
                break
        return probe.vector[0]

    @cached_property
    def rate(self) -> float:
        """The largest share of an error that a step leaves, by power iteration."""
        probe, sizes = self._probe(), []
        for _ in range(3):
            probe.step()
            sizes.append(norm(probe.vector[0]))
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
        answer = self._refined(g, _Iteration(self, g, linear_term, start), tolerance)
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
        iteration.vector, iteration.y = widen(guess[0]), widen(guess[1])
        return self._refined(g, iteration, tolerance)

    def _refined(self, g: np.ndarray, iteration: "_Iteration", tolerance: float) -> Answer:
        return refine(self.system, g[:, :, None], iteration, self.options.max_iterations, tolerance).column(0)

    def _probe(self) -> "_Iteration":
        """An iteration whose solution is zero, so that its random x is all error."""
        probe = _Iteration(self, np.zeros((2, self.system.F.shape[0])), None, None)
        probe.vector = widen(np.random.default_rng(4).standard_normal(self.system.n))
        return probe


class _Iteration:
    """The state of the refinement for one right-hand side. The first step is `start`, if that is given."""

    mu: float | None = None
    accelerated = False

    def __init__(self, method: Corrections, g: np.ndarray, linear_term: np.ndarray | None, start: Pair | None) -> None:
        self._method, self._g, self._linear_term, self._start = method, g, linear_term, start
        self._last: Pair | None = None  # the weighted residuals and multipliers, and the gradient that they left
        self.vector, self.y = np.zeros((2, method.system.n)), np.zeros((2, method.system.exact + len(method.dual_rows)))

    @property
    def x(self) -> np.ndarray:
        """The double-double `vector` as a block of one column."""
        return self.vector[:, :, None]

    def step(self) -> np.ndarray:
        system, linear_term = self._method.system, self._linear_term
        if self._start is not None:
            (dx, dy), self._start = self._start, None
        else:
            r = residual(system.F, self.vector, self._g)
            for P in self._method.curvature:
                linear_term = residual(
                    P, self.vector, np.zeros_like(self.vector) if linear_term is None else linear_term
                )
            y, gap = np.hstack([system.weighted_residual(r), self.y[:, : system.exact]]), r[0, system.soft :]
            if len(rows := self._method.dual_rows):
                carried = self.y[:, system.exact :]
                gap, y[:, rows] = np.append(gap, plus(y.take(rows, 1), np.ascontiguousarray(-carried))[0]), carried
            gradient = cancelling_product(system.transposed, y, linear_term)
            self._last = y[0], gradient
            dx, dy = self._method.correct(gradient, gap)
        accumulate(self.vector, np.ascontiguousarray(dx))
        accumulate(self.y, np.ascontiguousarray(dy))
        return np.ascontiguousarray(dx)[:, None]

    def accelerate(self) -> bool:
        return False

    def keep(self, columns: np.ndarray) -> None:
        """There is only one."""

    def multipliers(self) -> np.ndarray:
        return self.y[0, : self._method.system.exact, None]

    def unseen_errors(self, columns: np.ndarray) -> np.ndarray:
        """The effect of the rounding errors in the residuals themselves, at which the steps can come to rest.

        The residuals are rounded to double-double, and the gradient is summed in three doubles and rounded to one.
        """
        if self._last is None:
            return np.zeros(1)
        method, system, x, (y, gradient) = self._method, self._method.system, self.vector[0], self._last
        sizes, rng, errors = abs(system.F), np.random.default_rng(20), []
        of_rows = EPS**2 * (sizes @ abs(x) + abs(self._g[0]))
        of_gradient = EPS * abs(gradient) + EPS**3 * (abs(y) @ sizes)
        of_gradient += sum(EPS**2 * (abs(P) @ abs(x)) for P in method.curvature[:1])
        for _ in range(_NOISE_SAMPLES):
            r = widen(of_rows * rng.standard_normal(len(of_rows)))
            noise = np.append(system.weighted_residual(r)[0], np.zeros(system.exact)) @ system.F
            noise += of_gradient * rng.standard_normal(len(x))
            errors.append(system.error_of(method.correct(noise, r[0, system.soft :])[0], x))
        return np.array([max(errors)])
