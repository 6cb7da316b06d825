"""The null space of a rank-deficient system, and the step from a basic solution to the one of minimum norm.

That step removes the solution's component in the null space, orthogonal in the caller's variables (Golub and
Saunders, §10). A small null space gets a dense basis. For a large one, a strongly damped problem acts as a filter.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from . import memory
from .kernels.doubledouble import plus, widen
from .kernels.residuals import subtract_combination
from .plan import Plan
from .precise import EPS, column_norms, compact, norm, ratio, residual, unit_rows
from .rank import Rank
from .routes import Cascade
from .system import System

_SMALL = 12  # null vectors; a filter costs about as many solves
_DAMPING = 1e-4  # of the weakest singular value that is kept: each pass of the filter then gains 8 digits
_PASSES = 8
_PRESENT = 1e-9  # share of a null vector's largest entry from which an unknown counts as moved by it


class NullSpace:
    """`plan` is the system without pins, and `basic` solves it with them held."""

    def __init__(self, plan: Plan, rank: Rank, basic: Cascade) -> None:
        self._plan, self._system, self._rank, self._basic = plan, plan.system, rank, basic
        system = plan.system
        used = np.bincount(system.F.indices, minlength=system.n) > 0
        self._empty, self._pins = rank.pins[~used[rank.pins]], rank.pins[used[rank.pins]]
        self._smallest_unit = float(system.units[used].min() / system.units[used].max()) if used.any() else 1.0
        # A basic solution can be far larger than the minimum-norm one, so it is refined beyond working precision.
        self.tolerance = max(1e-3 * EPS * self._smallest_unit, 1e3 * EPS**2) if len(self._pins) else EPS

    def padded(self, g: np.ndarray) -> np.ndarray:
        """A right-hand side for the system with the pins held."""
        return self._system.spliced(g, len(self._rank.pins), np.arange(self._system.exact))

    def remove(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """x less its component in the null space, and the error that this adds, relative to x as it was given."""
        if not len(self._pins):
            return x, 0.0
        if len(self._pins) > _SMALL and self._filter is not None:
            return self._filtered(x, self._filter)
        Z, error = self._basis
        for _ in range(2):
            x = subtract_combination(x, Z, (self._system.units**2 * x[0]) @ Z[0])
        return x, error

    def basis(self) -> np.ndarray:
        """A dense basis, orthonormal in the caller's variables."""
        n = self._system.n
        memory.require(8.0 * n * len(self._rank.pins), "A dense basis of the null space", "Solving needs none.")
        Z = self._basis[0][0] * self._system.units[:, None] if len(self._pins) else np.empty((n, 0))
        return np.hstack([Z, unit_rows(self._empty, n).T.toarray()])

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The unknowns that some null vector moves."""
        if not len(self._pins):
            return self._empty
        z = abs(self._sample[0][0])
        z[self._rank.pins] = z.max()
        return np.flatnonzero(z > min(max(_PRESENT, 10 * self.blur), 0.1) * z.max())

    @cached_property
    def blur(self) -> float:
        """How far rounding errors in the data, which keep the null vectors from being exact, can have turned them."""
        return ratio(self._sample[2], self._rank.weakest) if len(self._pins) else 0.0

    @cached_property
    def _sample(self) -> tuple[np.ndarray, float, float]:
        return self._vector(np.random.default_rng(9).uniform(1, 2, len(self._pins)))

    def _vector(self, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The null vector with the given values at the pins, its error, and what the rows leave of it."""
        F = self._system.F
        z, zeros = np.zeros((2, self._system.n)), np.zeros((2, F.shape[0]))
        z[0, self._pins] = values
        answer = self._basic.solve(self.padded(residual(F, z, zeros)), self.tolerance)
        z = plus(z, answer.x)
        return z, answer.error, ratio(norm(residual(F, z, zeros)[0]), norm(column_norms(F) * z[0]))

    @cached_property
    def _basis(self) -> tuple[np.ndarray, float]:
        """The null vectors in double-double, shape (2, n, p), orthonormal in the caller's variables; their error."""
        n, p = self._system.n, len(self._pins)
        memory.require(56.0 * n * p, f"A dense basis for {p:,} null vectors", "Pass minimum_norm=False.")
        vectors = [self._sample, *(self._vector(values) for values in np.eye(p)[1:])]
        Z, error = np.stack([z for z, _, _ in vectors], axis=2), max(error for _, error, _ in vectors)
        for _ in range(3):
            scaled = self._system.units[:, None] * Z[0]
            lengths = np.array([norm(column) for column in scaled.T])
            R = np.linalg.qr(scaled / lengths, mode="r")
            if abs(abs(R) - np.eye(p)).max() <= 100 * EPS and abs(lengths - 1).max() <= 100 * EPS:
                break
            R[np.diag_indices(p)] = np.where(abs(R.diagonal()) < EPS, EPS, R.diagonal())
            T = linalg.solve_triangular(R, np.eye(p)) / lengths[:, None]
            error = (error + EPS**2) * np.linalg.cond(R)
            Z = np.stack([subtract_combination(np.zeros((2, n)), Z, -column) for column in T.T.copy()], axis=2)
        return Z, error

    @cached_property
    def _filter(self) -> Cascade | None:
        """Minimises |F z|^2 + delta^2 |z - x|^2, or None if no delta parts the null space from the rest."""
        system = self._system
        used = np.ones(system.n, bool)
        used[self._empty] = False
        delta = _DAMPING * self._rank.weakest * np.where(used, system.units / system.units[used].max(), 1.0)
        if self._sample[2] > 1e-5 * delta.min() or delta.min() < 1e-250:
            return None
        F = compact(sparse.vstack([system.F, unit_rows(np.arange(system.n), system.n)], format="csr"))
        damped = System.plain(F, np.concatenate([np.ones(system.F.shape[0]), delta]), system.units)
        dense = np.concatenate([self._plan.dense, np.zeros(system.n, bool)])
        options = self._plan.options.auxiliary()
        return Cascade(replace(self._plan, system=damped, dense=dense, options=options, whitened=True))

    def _filtered(self, x: np.ndarray, damped: Cascade) -> tuple[np.ndarray, float]:
        system = self._system
        z, error, change = x, 0.0, np.inf
        for _ in range(_PASSES):
            # Solving for the part to take away, and not for what is left, keeps each pass's error small against it.
            g = np.hstack([-residual(system.F, z, np.zeros((2, system.F.shape[0]))), widen(np.zeros(system.n))])
            answer = damped.solve(g, 1e-10)
            z, previous, change = plus(z, -answer.x), change, system.relative(answer.x[0], x[0])
            error = change * (min(1.0, ratio(change, previous) + answer.error) if previous < np.inf else 1.0)
            if error <= self.tolerance or change > previous / 2 or not np.isfinite(answer.error):
                break
        return plus(x, -z), error if np.isfinite(answer.error) else np.inf
