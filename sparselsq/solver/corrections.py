"""Refinement of any factorization that can solve the optimality conditions approximately.

For the residuals r = b - A x and d - B x and the multipliers y, a method supplies the solution of

    (A'W A + P) dx - B' dy = A'W r - P x + B' y,    B dx = d - B x.

P is the sum of the `curvature` terms, which least-squares problems do not have.
A complex term stands for its real form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..kernels.convergence import norms
from ..kernels.doubledouble import accumulate, plus, widen
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.system import System
from ..support.caching import cached_property
from ..support.precision import (
    DOUBLE_DOUBLE_ROUNDING,
    EPS,
    as_csr,
    cancelling_product,
    magnitudes,
    norm,
    ratio,
    residual,
    sizes_of_terms,
)
from ..support.probing import PROBE_STEPS, PROBE_TOL
from .answer import Answer, Answers
from .assessment import Assessment
from .contraction import NEGLIGIBLE, Contraction
from .refinement import NO_CONVERGENCE, RESIDUAL_ROUNDING, refine
from .sensitivity import Inverse, Pair, on_columns, sensitivity


@dataclass(frozen=True, eq=False)
class Corrections:
    """Iterative refinement of x and y. `correct` maps the two right-hand sides in the module's docstring to dx, dy.

    The weighted residuals W r of the soft `dual_rows` are unknowns of their own, after the multipliers in y. Their
    equations are W A dx + dy = W r - y. So their large terms stay out of the gradient, where they would have to cancel.

    A method that `rotates` the gradient can lose a small component of it entirely in the rounding of a large one.

    A `contraction` spares the probes, and bounds what a step leaves.
    """

    system: System
    options: Options
    correct: Inverse
    curvature: Sequence[sparse.csr_array] = ()
    dual_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    rotates: bool = False
    contraction: Contraction | None = None

    def confirmed(self, noise: float, symmetric: bool) -> "Corrections | None":
        """The same, if it converges both on P and with the `noise` taken off its diagonal. There are no soft rows.

        On a P that is singular but for its rounding errors, either may succeed by luck, but not both.
        """
        contraction = Contraction.of(self.system, self.curvature, self.correct, noise, symmetric)
        if contraction is not None:
            return replace(self, contraction=contraction)
        lowering = as_csr(sparse.diags_array(np.full(self.system.n, -noise), format="csr"))
        lowered = replace(self, curvature=[*self.curvature, lowering])
        return self if lowered.determines_x and self.converges else None

    @property
    def converges(self) -> bool:
        """Whether the steps remove a random error. If they do not, a small step proves nothing."""
        return self.contraction is not None or (self.determines_x and self.meets_exact_rows)

    @property
    def determines_x(self) -> bool:
        return norm(self.remaining_probe_error) <= PROBE_TOL

    @cached_property
    def meets_exact_rows(self) -> bool:
        """Whether the steps meet random right-hand sides of the exact rows.

        A factor that cannot tell nearly dependent rows apart fails here, although it removes every error of x alone.
        """
        system = self.system
        if not system.exact:
            return True
        d = np.random.default_rng(21).standard_normal(system.exact)
        probe = _Iteration(self, widen(np.append(np.zeros(system.soft), d))[:, :, None], None, None)
        for _ in range(PROBE_STEPS):
            probe.step()
            if norm(residual(system.exact_rows, probe.x[:, :, 0], widen(d))[0]) <= PROBE_TOL:
                return True
        return False

    @cached_property
    def remaining_probe_error(self) -> np.ndarray:
        """What a few steps leave of a random error."""
        probe = self._probe()
        for _ in range(PROBE_STEPS):
            probe.step()
            if not norm(probe.x[0, :, 0]) > PROBE_TOL:
                break
        return probe.x[0, :, 0]

    @cached_property
    def rate(self) -> float:
        """The largest share of an error that a step leaves, by power iteration."""
        probe = self._probe()
        sizes = []
        for _ in range(3):  # the first step only removes the quick components, and the next two give a ratio each
            probe.step()
            sizes.append(norm(probe.x[0, :, 0]))
        return max(ratio(sizes[1], sizes[0]), ratio(sizes[2], sizes[1]))

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None, start: Pair, advice: str = "") -> Answer:
        """Refine the method's direct solution `start`, a pair of x and y that ignores the linear term."""
        system, options = self.system, self.options
        if linear_term is not None:
            dx, dy = self.correct(linear_term[0], np.zeros(system.exact))
            start = start[0] + dx, start[1] + dy
        if not self.converges:
            return Answer(
                x=widen(start[0]), multipliers=start[1], assessment=Assessment.of(NO_CONVERGENCE, np.inf, advice)
            )
        iteration = _Iteration(self, _block(g), None if linear_term is None else _block(linear_term), start)
        answer = refine(system, _block(g), iteration, options.max_iterations, goal).column(0)
        if options.refine:
            return answer.advised(advice)
        return unrefined(system, answer, replace(answer, x=widen(start[0]), multipliers=start[1]))

    def iterate(
        self, g: np.ndarray, linear_term: np.ndarray | None, guess: Pair | None = None, goal: Goal = EVERY_DIGIT
    ) -> Answer:
        """Refine a guess, or the goal's start. The error means something only if the steps are sure to converge."""
        iteration = _Iteration(self, _block(g), None if linear_term is None else _block(linear_term), None)
        if guess is None:
            data = g[0] if linear_term is None else np.append(g[0], linear_term[0])
            iteration.x = goal.first_x(self.system.n, data[:, None])
        else:
            iteration.x, iteration.y = (_block(widen(part)) for part in guess)
        return self._refined(_block(g), iteration, goal).column(0)

    def solve_block(self, g: np.ndarray, linear_terms: np.ndarray, goal: Goal) -> Answers:
        """The same for columns side by side. There are no soft rows, and `correct` must take columns too."""
        iteration = _Iteration(self, g, linear_terms, None)
        iteration.x = goal.first_x(self.system.n, np.vstack([g[0], linear_terms[0]]))
        return self._refined(g, iteration, goal)

    def _refined(self, g: np.ndarray, iteration: "_Iteration", goal: Goal) -> Answers:
        iteration.tolerance = goal.tolerance
        limit = self.options.max_iterations
        # An inner solve with a tolerance of its own counts on the digits that its last step adds.
        if self.contraction is None or (goal.tolerance > EPS and not goal.is_loose):
            return refine(self.system, g, iteration, limit, goal)
        bound = partial(iteration.left, self.contraction)
        has_forces = goal.rtol is None and self.system.exact > 0
        suffices = partial(iteration.suffices, self.contraction) if has_forces else None
        return refine(self.system, g, iteration, limit, goal, bound, NEGLIGIBLE, suffices)

    def _probe(self) -> "_Iteration":
        """An iteration whose solution is zero, so that its random x is all error."""
        probe = _Iteration(self, np.zeros((2, self.system.F.shape[0], 1)), None, None)
        probe.x = widen(np.random.default_rng(4).standard_normal((self.system.n, 1)))
        return probe


class _Iteration:
    """The state of the refinement. The first step is `start`, if that is given."""

    mu: float | None = None
    accelerated = False
    tolerance = EPS

    def __init__(self, method: Corrections, g: np.ndarray, linear_term: np.ndarray | None, start: Pair | None) -> None:
        self._method = method
        self._g = g
        self._linear_term = linear_term
        self._start = start
        # The weighted residuals and multipliers, the gradient that they left, and the residuals of the exact rows.
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        sizes = method.system.n, method.system.exact + len(method.dual_rows)
        self.x, self.y = (np.zeros((2, size, g.shape[2])) for size in sizes)

    def step(self) -> np.ndarray:
        system, linear_term = self._method.system, self._linear_term
        if self._start is not None:
            dx, dy = (part[:, None] for part in self._start)
            self._start = None
        else:
            r = residual(system.F, self.x, self._g)
            if self.x.any():
                for P in self._method.curvature:
                    linear_term = residual(P, self.x, np.zeros_like(self.x) if linear_term is None else linear_term)
            y = np.hstack([self._weighted(r), self.y[:, : system.exact]])
            gap = r[0, system.soft :]
            if len(rows := self._method.dual_rows):
                carried = self.y[:, system.exact :]
                missing = plus(y[:, :, 0].take(rows, 1), np.ascontiguousarray(-carried[:, :, 0]))[0]
                gap = np.vstack([gap, missing[:, None]])
                y[:, rows] = carried
            gradient = cancelling_product(system.transposed, y, linear_term)
            self._last = y[0], gradient, gap
            dx, dy = on_columns(self._method.correct, gradient, gap)
        self._step = dx, dy
        for total, step in ((self.x, dx), (self.y, dy)):
            accumulate(total.reshape(2, -1), step.ravel())
        return np.ascontiguousarray(dx)

    def left(self, contraction: Contraction) -> np.ndarray:
        """The `bound` of `refine`."""
        errors = contraction.after_step(*self._step)
        return np.array([errors, errors * self._method.system.units.max()])

    def suffices(self, contraction: Contraction) -> np.ndarray:
        """The argument of that name of `refine`."""
        return contraction.spares_polishing(self.x[0], self.y[0], contraction.after_step(*self._step))

    def accelerate(self) -> bool:
        return False

    def keep(self, columns: np.ndarray) -> None:
        self._g, self.x, self.y = (block.take(columns, 2) for block in (self._g, self.x, self.y))
        self._linear_term = None if self._linear_term is None else self._linear_term.take(columns, 2)

    def multipliers(self) -> np.ndarray:
        return self.y[0, : self._method.system.exact]

    def unseen_errors(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The effect of the rounding errors in the residuals themselves, at which the steps can come to rest.

        The residuals are rounded to double-double, and the gradient is summed in three doubles and rounded to one.
        """
        if self._last is None:
            return {}
        method, system = self._method, self._method.system
        parts = self.x[0], self._g[0], *self._last
        is_all = len(columns) == self.x.shape[2]
        x, g, y, gradient, gap = parts if is_all else (part.take(columns, 1) for part in parts)
        if method.contraction is not None:
            errors = method.contraction.of_rounding(x, y, gradient, gap) * system.units.max()
            errors /= norms(x, system.units)[1]
            if (errors <= NEGLIGIBLE * self.tolerance).all():
                return {RESIDUAL_ROUNDING: errors}
        sizes = magnitudes(system.F)
        of_rows = DOUBLE_DOUBLE_ROUNDING * (sizes @ abs(x) + abs(g))
        of_gradient = EPS / 2 * abs(gradient) + EPS / 2 * DOUBLE_DOUBLE_ROUNDING * (sizes.T @ abs(y))
        if method.curvature:  # further terms are the low parts of the first
            of_gradient += DOUBLE_DOUBLE_ROUNDING * sizes_of_terms(method.curvature[0], x)
        terms = {RESIDUAL_ROUNDING: sensitivity(system, method.correct, x, of_rows, of_gradient)}
        if method.rotates:
            terms["rounding of the rotated gradient"] = np.array([system.error_of(self._lost(gradient, gap), x[:, 0])])
        return terms

    def _lost(self, gradient: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """What the step for this gradient has missed. Refined apart from x, it leaves no large component to hide it."""
        g = widen(np.vstack([np.zeros((self._method.system.soft, 1)), gap]))
        alone = _Iteration(self._method, g, widen(gradient), None)
        alone.step()
        return alone.step()[:, 0]

    def _weighted(self, r: np.ndarray) -> np.ndarray:
        system = self._method.system
        return _block(system.weighted_residual(r[:, :, 0])) if system.soft else r[:, :0]


def unrefined(system: System, refined: Answer, plain: Answer) -> Answer:
    """For `refine=False`: the plain answer, with its distance from the refined one as its error."""
    distance = system.relative(plain.x[0] - refined.x[0], refined.x[0])
    assessment = refined.assessment.plus("no refinement", distance, measured=True).advised("Refinement is turned off.")
    return replace(plain, assessment=assessment, history=plain.history[:1])


def _block(v: np.ndarray) -> np.ndarray:
    return v[:, :, None]
