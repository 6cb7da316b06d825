"""Deferred correction on one factorization of the weighted matrix (Van Loan, SIAM J. Numer. Anal. 22 (1985), §4-5).

The exact rows B x = d get the weight mu, and M = [A; mu B] is factored. A step is

    x += inverse(M'M) (A'W (b - A x) + B' (y + mu^2 (d - B x))),    y += mu^2 (d - B x),

for the multipliers y. With exact solves this is the paper's Algorithm 4.2. Taking the whole residual each time also
repairs the solves' own errors. A step leaves mu_p^2 / (mu_p^2 + mu^2) of the error, plus the share `rate` that
is due to the factor's rounding errors. Here mu_p is the largest generalised singular value of (A, B).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..backends.factorization import Kind
from ..backends.seminormal import TRUSTED_RATE, Seminormal
from ..core.plan import Plan
from ..core.refinement import refine
from ..core.system import Answer, System
from ..errors import MethodError
from ..kernels.doubledouble import accumulate, plus
from ..kernels.scaling import row_maxima
from ..support.precision import EPS, cancelling_product, column_norms, norm, ratio, residual, scale_rows

USABLE_RATE = 0.3  # the largest `rate` of the factor at which the size of the steps still gives an error estimate
_MAX_SPREAD = 860  # binary orders of magnitude of the root weights whose squares, with mu's, stay in range
# A standard normal error counts as removed below this size. A given component starts smaller once in 10,000 times.
_PROBE_TOL = 1e-4
_PROBE_STEPS = 6
_CG_TOLERANCE = 1e-10
_CG_STEPS = 400


def exact_weights(system: System, mu: float, norms: np.ndarray | None = None) -> np.ndarray:
    """Powers of two that make each exact row about mu times as large as the columns of the soft rows that it meets."""
    if not system.exact:
        return np.empty(0)
    B = system.exact_rows
    if norms is None:
        norms = column_norms(scale_rows(system.F, np.concatenate([system.root_weights[0], np.zeros(system.exact)])))
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    lengths = np.sqrt(B.power(2).sum(axis=1))
    weights = mu * np.maximum(row_maxima(B.indptr, B.indices, norms), typical) / np.maximum(lengths, 0.5)
    return np.ldexp(1.0, np.frexp(weights)[1])


def weights_in_range(system: System) -> bool:
    """Whether the weights can be squared without overflow or underflow."""
    return system.spread <= _MAX_SPREAD


class DeferredCorrection:
    """The factorization of [A; mu B], and the iteration that solves with it.

    `mu` is relative to the soft rows, unless the options fix it in the caller's scaling.
    """

    def __init__(
        self, plan: Plan, kind: Kind, mu: float, factored: tuple[np.ndarray, Seminormal] | None = None
    ) -> None:
        """Factor the matrix, unless `factored` supplies the weights of the exact rows and the factor for them."""
        self.plan, self.method = plan, "weighting" if kind == "qr" else "cholesky"
        self.system, self.options = plan.system, plan.options
        system, given = plan.system, plan.options.mu
        if not weights_in_range(system):
            raise MethodError(f"the weights span too wide a range for method={self.method!r}; use method='layered'")
        self.mu = mu if given is None else given
        if factored is None:
            weights = (
                exact_weights(system, mu) if given is None else np.clip(given * system.exact_scales, 1e-150, 1e150)
            )
            factored = weights, plan.factor(system.weighted(weights), kind)
        self.weights, self.inverse = factored
        self.backend = self.inverse.backend

    @property
    def trusted(self) -> bool:
        return self.inverse.rate <= TRUSTED_RATE and self.contracts_quickly

    @cached_property
    def contracts_quickly(self) -> bool:
        """Whether plain steps converge quickly for every combination of the exact rows, which proves them independent.

        Where the multiplier iteration contracts slowly, its small steps would pass for convergence. Iterating on a
        random error reveals such a combination.
        """
        v = self._probe()
        for _ in range(_PROBE_STEPS):
            before = norm(v)
            if not before > _PROBE_TOL:
                break
            v = v - self._schur(v)
            if not norm(v) <= before / 2:
                return False
        return norm(v) <= _PROBE_TOL

    @cached_property
    def least_contraction(self) -> float:
        """A lower estimate of the share of the error that a plain step removes; 0 if even that cannot be found."""
        if self.contracts_quickly:
            return 1.0
        v = self._probe()
        solution = self.solve_schur(v)
        return ratio(0.01, norm(solution)) if norm(v - self._schur(solution)) <= _PROBE_TOL else 0.0

    def solve_schur(self, r: np.ndarray) -> np.ndarray:
        """The change of the multipliers, over mu, that removes the weighted residual r of the exact rows."""
        size = norm(r) or 1.0
        operator = LinearOperator((len(r), len(r)), self._schur, dtype=float)
        return size * cg(operator, r / size, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0]

    def solve(self, g: np.ndarray, tolerance: float, linear_term: np.ndarray | None = None) -> Answer:
        system, options = self.system, self.options
        if self.inverse.rate <= USABLE_RATE and not self.contracts_quickly:
            tolerance = max(tolerance * self.least_contraction, EPS**2)
        answer = refine(system, g, _Iteration(self, g, linear_term), options.max_iterations, tolerance)
        if self.inverse.rate > USABLE_RATE:
            stronger = "'layered'" if self.method == "weighting" else "'weighting' or 'layered'"
            advice = f"The weighted matrix is too ill-conditioned for method={self.method!r}; try {stronger}."
            answer = replace(answer, advice=advice)
        if options.refine:
            return answer
        held = _Iteration(self, g, linear_term, hold_multipliers=True)
        plain = refine(system, g, held, options.max_iterations, tolerance)
        error = system.relative(plain.x[0] - answer.x[0], answer.x[0]) + answer.error
        return Answer(
            x=plain.x,
            multipliers=self.weights**2 * held.gap()[0],
            error=error,
            history=plain.history[:1],
            advice="Refinement is turned off.",
        )

    def reweighted(self, mu: float) -> "DeferredCorrection":
        """The QR factorization for another weight."""
        return DeferredCorrection(self.plan, "qr", mu)

    def gradient(self, x: np.ndarray, forces: np.ndarray, linear_term: np.ndarray | None) -> np.ndarray:
        """The residual of the stationarity condition: F' [W r; y] plus the linear term, where `forces` is [W r; y]."""
        return cancelling_product(self.system.transposed, forces, linear_term)

    def residual_noise(self, x: np.ndarray) -> float:
        """The effect of rounding the residuals to double-double. It shows where the columns' scales differ wildly."""
        system = self.system
        if self._noise_bound(x) <= 0.01 * EPS:
            return 0.0
        noise = EPS**2 * (abs(system.F) @ abs(x)) * np.random.default_rng(3).standard_normal(system.F.shape[0])
        y = noise * np.concatenate([system.root_weights[0], self.weights]) ** 2
        return system.relative(self.inverse.solve(system.transposed @ y), x)

    def _noise_bound(self, x: np.ndarray) -> float:
        units, inverse = self.system.units, self.inverse
        size = ratio(EPS**2 * norm(x / inverse.scales), inverse.weakest.of_factor) * (units * inverse.scales).max()
        return ratio(size, norm(units * x))

    def _probe(self) -> np.ndarray:
        return np.random.default_rng(2).standard_normal(self.system.exact)

    def _schur(self, v: np.ndarray) -> np.ndarray:
        """The Schur complement mu B inverse(M'M) mu B' times v."""
        B = self.system.exact_rows
        return self.weights * (B @ self.inverse.solve((self.weights * v) @ B))


class _Iteration:
    """The state of deferred correction for one right-hand side. `hold_multipliers` keeps y = 0: plain weighting."""

    def __init__(
        self,
        factored: DeferredCorrection,
        g: np.ndarray,
        linear_term: np.ndarray | None,
        hold_multipliers: bool = False,
    ) -> None:
        self._factored, self._system, self._hold = factored, factored.system, hold_multipliers
        self._g, self._linear_term = g, linear_term
        self._squares = factored.weights**2
        self._y = np.zeros((2, self._system.exact))
        self._last = np.inf
        self.x = np.zeros((2, self._system.n))
        self.mu = factored.mu if self._system.exact and not hold_multipliers else None
        self.accelerated = False

    def step(self) -> np.ndarray:
        dx = self._minimise()
        # Björck's correction: solve again for what the semi-normal equations have left. Even a negligible step along
        # a heavy row has a gradient whose rounding hides errors in weak directions, epsilon kappa^2 times as large.
        inverse = self._factored.inverse
        if self._factored.method == "weighting" and norm(dx) > min(EPS, inverse.weakest.of_factor**2) * norm(self.x[0]):
            second = self._minimise()  # if it only undoes the first, what it leaves is the better measure of the error
            dx = max(dx + second, min(inverse.rate, 1.0) * second, key=norm)
        if self.mu is not None:
            weights, gap = self._factored.weights, self.gap()
            if self.accelerated:
                accumulate(self._y, weights * self._factored.solve_schur(weights * gap[0]))
                dx += self._minimise() + self._minimise()
                gap = self.gap()
            self._y = plus(self._y, self._squares * gap)
        self._last = self._system.relative(dx, self.x[0])
        return dx

    def accelerate(self) -> bool:
        """Conjugate gradients on the multipliers cure a weight that is too small."""
        factored = self._factored
        if self.accelerated or self.mu is None or factored.inverse.rate > USABLE_RATE or factored.contracts_quickly:
            return False
        self.accelerated = True
        return True

    def multipliers(self) -> np.ndarray:
        return self._y[0]

    def unseen_error(self) -> float:
        factored = self._factored
        if factored.inverse.rate > USABLE_RATE:
            return np.inf
        hidden = (
            0.0 if self._hold or factored.contracts_quickly else ratio(self._last + EPS**2, factored.least_contraction)
        )
        return hidden + factored.residual_noise(self.x[0])

    def gap(self) -> np.ndarray:
        """The residual d - B x of the exact rows, in double-double."""
        return residual(self._system.exact_rows, self.x, self._g[:, self._system.soft :])

    def _minimise(self) -> np.ndarray:
        """A step towards the x that belongs to the present multipliers."""
        system = self._system
        r = residual(system.F, self.x, self._g) if self.x[0].any() else self._g
        y = system.weighted_residual(r)
        if system.exact:
            y = np.hstack([y, plus(self._y, self._squares * r[:, system.soft :])])
        dx = self._factored.inverse.solve(self._factored.gradient(self.x, y, self._linear_term))
        accumulate(self.x, dx)
        return dx
