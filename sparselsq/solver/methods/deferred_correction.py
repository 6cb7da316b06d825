"""Deferred correction on one factorization of the weighted matrix (Van Loan, SIAM J. Numer. Anal. 22 (1985), §4-5).

The exact rows B x = d get the weight mu, and M = [A; mu B] is factored. A step is

    x += inverse(M'M) (A'W (b - A x) + B' (y + mu^2 (d - B x))),    y += mu^2 (d - B x),

for the multipliers y. With exact solves this is the paper's Algorithm 4.2. Taking the whole residual each time also
repairs the solves' own errors. A step leaves mu_p^2 / (mu_p^2 + mu^2) of the error, plus the share `rate` that
is due to the factor's rounding errors. Here mu_p is the largest generalised singular value of (A, B).
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from ...kernels import convergence
from ...kernels.doubledouble import times, widen
from ...kernels.scaling import row_maxima
from ...linalg import conjugate_gradients
from ...linalg.factorization import Kind
from ...linalg.seminormal import Seminormal
from ...problem.goal import Goal
from ...problem.system import System
from ...support.caching import cached_property
from ...support.precision import (
    DOUBLE_DOUBLE_ROUNDING,
    EPS,
    cancelling_product,
    column_norms,
    magnitudes,
    norm,
    product,
    ratio,
    transposed_product,
    with_data,
)
from ...support.probing import PROBE_TOL
from ..answer import Answer, Answers
from ..corrections import unrefined
from ..plan import Plan
from ..sensitivity import Pair, sensitivity
from .deferred_steps import USABLE_RATE, Steps
from .step_bounds import StepBounds

# Plain steps count as quick if so many remove a random error of the multipliers, so that each gains about a digit.
CONTRACTION_STEPS = 6
_NEGLIGIBLE = EPS / 100  # an error term that does not show in the two digits of an estimate
# For the Schur complement of the exact rows. Later steps repair what a solve leaves, so both decide the cost, and how
# slow a contraction can still be measured. That needs a residual of PROBE_TOL, which the tolerance reaches for any
# number of rows. By Chebyshev's bound, so many steps do for a condition of 800.
_CG_TOLERANCE = 1e-10
_CG_STEPS = 400
# A standard normal probe has a smaller component than this along the slowest direction once in 125 times.
_LEAST_COMPONENT = 0.01


def exact_weights(system: System, mu: float, norms: np.ndarray | None = None) -> np.ndarray:
    """Powers of two that make each exact row about mu times as large as the columns of the soft rows that it meets."""
    if not system.exact:
        return np.empty(0)
    B = system.exact_rows
    if norms is None:
        norms = column_norms(system.F, system.root_weights[0])
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    lengths = np.sqrt(product(with_data(B, B.data**2), np.ones(system.n)))
    weights = mu * np.maximum(row_maxima(B.indptr, B.indices, norms), typical) / np.maximum(lengths, 0.5)
    return np.ldexp(1.0, np.frexp(weights)[1])


class DeferredCorrection:
    """The factorization of [A; mu B], and the iteration that solves with it.

    `mu` is relative to the soft rows, unless the options fix it in the caller's scaling.
    """

    def __init__(
        self, plan: Plan, kind: Kind, mu: float, factored: tuple[np.ndarray, Seminormal] | None = None
    ) -> None:
        """Factor the matrix, unless `factored` supplies the weights of the exact rows and the factor for them."""
        self.plan = plan
        self.method = "weighting" if kind == "qr" else "cholesky"
        self.system = plan.system
        self.options = plan.options
        system, given = plan.system, plan.options.mu
        system.require_squares(self.method)
        start = perf_counter()
        self.mu = mu if given is None else given
        self._is_fresh = factored is None
        if factored is None:
            if given is None:
                weights = exact_weights(system, mu)
            else:
                weights = np.clip(given * system.exact_scales, 1e-150, 1e150)  # their squares must stay in range
            factored = weights, plan.factor(system.lazily_weighted(weights), kind)
        self.weights, self.inverse = factored
        self.backend = self.inverse.backend
        self.seconds = perf_counter() - start

    @property
    def trusted(self) -> bool:
        return self.inverse.trusted and self.contracts_quickly

    @property
    def contracts_quickly(self) -> bool:
        """Whether plain steps converge quickly for every combination of the exact rows, which proves them independent.

        Where the multiplier iteration contracts slowly, its small steps would pass for convergence. Iterating on a
        random error reveals such a combination.
        """
        return self._reach is not None

    @cached_property
    def _reach(self) -> np.ndarray | None:
        """How far x can move to close weighted gaps of norm 1, as `StepBounds` takes it. None if the steps are slow."""
        v, reach = self._probe(), np.zeros((2, 1))
        for step in range(CONTRACTION_STEPS):
            before = norm(v)
            if not before > PROBE_TOL:
                break
            dx = self._pulled(v)
            if not step:  # each step at least halves the gaps, so all of them move x twice as far as the first
                reach = 2 / _LEAST_COMPONENT * convergence.norms(dx[:, None], self.system.units)
            v = v - self.weights * (self.system.exact_rows @ dx)
            if not norm(v) <= before / 2:
                return None
        return reach if norm(v) <= PROBE_TOL else None

    @cached_property
    def bounds(self) -> StepBounds | None:
        """None unless the factor's only errors are those of one Cholesky factorization of the weighted rows."""
        is_plain = self.method == "cholesky" and self.inverse.correction is None and self.system.correlation is None
        if not (is_plain and self._is_fresh and self.inverse.trusted) or self._reach is None:
            return None
        return StepBounds(self.system, self.inverse, self._reach)

    @cached_property
    def least_contraction(self) -> float:
        """A lower estimate of the share of the error that a plain step removes; 0 if even that cannot be found."""
        if self.contracts_quickly:
            return 1.0
        v = self._probe()
        solution = np.zeros(len(v))
        # The rounding error of the product with a long solution can exceed the tolerance. A second, shorter solve
        # removes that, but not what lies in a direction that the steps never reduce.
        for _ in range(2):
            step = self.solve_schur(v)
            solution += step
            v = v - self._schur(step)
            if norm(v) <= PROBE_TOL:
                return ratio(_LEAST_COMPONENT, norm(solution))
            if not norm(v) <= _LEAST_COMPONENT:  # an error of that size could be all that the second solve finds
                break
        return 0.0

    def solve_schur(self, r: np.ndarray) -> np.ndarray:
        """The change of the multipliers, over mu, that removes the weighted residual r of the exact rows."""
        return conjugate_gradients.solve(self._schur, r, _CG_TOLERANCE, _CG_STEPS)

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        system, options = self.system, self.options
        if self.inverse.rate <= USABLE_RATE and not self.contracts_quickly:
            goal = goal.tightened(max(goal.tolerance * self.least_contraction, EPS**2))
        g = g[:, :, None]
        if linear_term is not None:
            linear_term = linear_term[:, :, None]
        answer = Steps(self, g, linear_term, goal).refined().column(0)
        if self.inverse.rate > USABLE_RATE:
            stronger = "'layered'" if self.method == "weighting" else "'weighting' or 'layered'"
            advice = f"The weighted matrix is too ill-conditioned for method={self.method!r}; try {stronger}."
            answer = answer.advised(advice)
        if options.refine:
            return answer
        held = Steps(self, g, linear_term, goal, hold_multipliers=True)
        plain = held.refined().column(0)
        return unrefined(system, answer, replace(plain, multipliers=self.weights**2 * held.gap()[0, :, 0]))

    def solve_block(self, g: np.ndarray, goal: Goal) -> Answers:
        """For right-hand sides of shape (2, m, k), through a `trusted` factor."""
        answers = Steps(self, g, None, goal).refined()
        return replace(answers, method=self.method, backend=self.backend)

    @cached_property
    def squares(self) -> np.ndarray:
        """The squared weights of all rows, in double-double."""
        roots = self.system.root_weights
        if self.system.exact:
            roots = np.hstack([roots, widen(self.weights)])
        return times(roots, roots)

    def reweighted(self, mu: float) -> "DeferredCorrection":
        """The QR factorization for another weight."""
        return DeferredCorrection(self.plan, "qr", mu)

    def first_x(self, goal: Goal, g: np.ndarray) -> np.ndarray:
        return goal.first_x(self.system.n, g[0])

    def gradient(self, x: np.ndarray, weighted: np.ndarray, linear_term: np.ndarray | None) -> np.ndarray:
        """The residual of the stationarity condition: F' `weighted` plus the linear term, where that is [W r; y]."""
        return cancelling_product(self.system.transposed, weighted, linear_term)

    def residual_noise(self, x: np.ndarray) -> np.ndarray:
        """The effect on each column of x of rounding the residuals to double-double.

        It shows where the scales of the unknowns differ wildly.
        """
        errors = np.zeros(x.shape[1])
        for c in np.flatnonzero(~(self._noise_bound(x) <= _NEGLIGIBLE)):
            column = x[:, [c]]
            of_rows = DOUBLE_DOUBLE_ROUNDING * (magnitudes(self.system.F) @ abs(column))
            errors[c] = sensitivity(self.system, self.step_for, column, of_rows)[0]
        return errors

    def _noise_bound(self, x: np.ndarray) -> np.ndarray:
        """The same from the least singular value alone, which takes no solve."""
        inverse = self.inverse
        x = np.ascontiguousarray(x)
        return convergence.residual_rounding(x, self.system.units, inverse.scales, inverse.weakest.of_factor)

    def step_for(self, gradient: np.ndarray, gap: np.ndarray) -> Pair:
        """One step, as an approximate inverse of the optimality conditions."""
        B = self.system.exact_rows
        squares = self.weights**2
        dx = self.inverse.solve(gradient + transposed_product(B, squares * gap))
        if self.contracts_quickly:
            return dx, squares * (gap - B @ dx)
        # A plain step would leave nearly all of the gap, and so understate how far x moves.
        dy = self.weights * self.solve_schur(self.weights * (gap - B @ dx))
        return dx + self.inverse.solve(transposed_product(B, dy)), dy

    def _probe(self) -> np.ndarray:
        return np.random.default_rng(2).standard_normal(self.system.exact)

    def _schur(self, v: np.ndarray) -> np.ndarray:
        """The Schur complement mu B inverse(M'M) mu B' times v."""
        return self.weights * (self.system.exact_rows @ self._pulled(v))

    def _pulled(self, v: np.ndarray) -> np.ndarray:
        """The step of x for these weighted gaps of the exact rows."""
        return self.inverse.solve((self.weights * v) @ self.system.exact_rows)
