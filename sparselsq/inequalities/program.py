"""A convex quadratic program, scaled by powers of two, and the optimality conditions at a point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..kernels.scaling import row_maxima
from ..linalg.factorization import normal_matrix
from ..problem.goal import Goal
from ..problem.scaling import Scaling
from ..solution import Optimality
from ..support import rounding
from ..support.caching import cached_property
from ..support.precision import EPS, ZERO, as_csr, column_norms, magnitudes, norm, product, ratio, residual

LOWER, FREE, UPPER = -1, 0, 1

# The searches that guess a face work in doubles. They leave to the exact solves any violation or multiplier below this
# share of the largest unknown. With a smaller value they would chase their own rounding errors, and with a larger one
# their guesses would need more exact solves.
NEGLIGIBLE = 1e-11
# A row that misses its limit by this share of its terms has lost half of its digits, which rounding cannot explain.
_CLEAR_MISS = 1e-8
# A multiplier below this share of the terms of the gradient has no sign. Rounding the data would move it by EPS, so a
# larger value could ignore a sign that matters. A much smaller one lets rows leave and enter on the solves' errors.
_NOISE_FLOOR = EPS / 64


@dataclass(frozen=True, eq=False)
class Point:
    """An x, and multipliers z with H x - c = K'z. `side` is the face: LOWER, FREE or UPPER for each row of K.

    It is `settled` if it solves the face's equality problem. `result` is whatever the solver of the face adds. A solver
    that works on the original rows, and so more accurately than H allows, also gives the residual of the stationarity
    condition (`imbalance`) and the sizes of that condition's terms for each unknown (`forces`). Where these
    vanish, a multiplier up to `noise` is only the rounding of the residuals.

    A point is `tolerated` if it is optimal but for multipliers as small as the rounding of the data, whose signs are
    wrong or unknown. The assessment then finds how far they could move x. That is the last resort if it
    `has_stiff_misfit`: the force of a light row's residual is real, although below the rounding of the heavy rows.
    """

    x: np.ndarray
    z: np.ndarray
    side: np.ndarray
    settled: bool = False
    result: Any = None
    forces: Any = None
    imbalance: Any = None
    noise: float = 0.0
    tolerated: bool = False
    has_stiff_misfit: bool = False


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x'H x / 2 - c'x subject to lower <= K x <= upper, where K is the rows C followed by the identity.

    Attributes:
        hessian: Gives H. A normal matrix is formed only when a search asks for it.
        scaling: That of H and C. With the `exponent` of c and the limits, it leads back to the caller's program.
        outer_units: The units of the unknowns from which the program was made, if they were scaled already.
        squares: Whether the objective is a sum of squares. It then has a minimum, even if rounding has made H singular.
        coupling: If it is given, a bound on the absolute row sums of H, with the rows that were kept out of it.
    """

    hessian: Callable[[], sparse.csr_array]
    c: np.ndarray
    C: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    scaling: Scaling
    exponent: int
    outer_units: np.ndarray | float = 1.0
    squares: bool = False
    coupling: np.ndarray | None = None

    @classmethod
    def of(
        cls, H: sparse.csr_array, c: np.ndarray, C: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> "Program":
        """Give H a diagonal near 1, the rows a largest entry near 1, and x a likely size near 1."""
        scaling = Scaling.of_square(H, C, semidefinite=True)
        scaled = scaling.symmetric(H)
        return cls._scaled(scaling, lambda: scaled, c, C, lower, upper)

    @classmethod
    def in_fitted_units(
        cls, H: sparse.csr_array, c: np.ndarray, C: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> "Program":
        """The same, but the unknowns that H leaves out take their scales from C and c, and not from the caller."""
        scaling = Scaling.of_program(H, c, C)
        scaled = scaling.symmetric(H)
        return cls._scaled(scaling, lambda: scaled, c, C, lower, upper)

    @classmethod
    def of_squares(
        cls, M: sparse.csr_array, b: np.ndarray, C: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> "Program":
        """The same for the objective |M x - b|^2 / 2."""
        scaling = Scaling.of_square(as_csr(sparse.diags_array(column_norms(M) ** 2)), C, semidefinite=True)
        hessian = cache(lambda: scaling.symmetric(normal_matrix(M)))
        return replace(cls._scaled(scaling, hessian, b @ M, C, lower, upper), squares=True)

    @classmethod
    def _scaled(
        cls,
        scaling: Scaling,
        hessian: Callable[[], sparse.csr_array],
        c: np.ndarray,
        C: sparse.csr_array,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> "Program":
        limit_exponents = _limit_exponents(scaling)
        c = scaling.linear_term(c)
        lower, upper = np.ldexp(lower, -limit_exponents), np.ldexp(upper, -limit_exponents)
        # Only c, and the limits that x = 0 does not meet, can move x away from zero.
        demands = abs(np.concatenate([c, np.clip(0, lower, upper)]))
        exponent = int(np.frexp(demands.max(initial=0.0))[1])
        return cls(
            hessian=hessian,
            c=np.ldexp(c, -exponent),
            C=scaling.matrix(C),
            lower=np.ldexp(lower, -exponent),
            upper=np.ldexp(upper, -exponent),
            scaling=scaling,
            exponent=exponent,
        )

    @property
    def H(self) -> sparse.csr_array:
        return self.hessian()

    @property
    def p(self) -> int:
        return self.C.shape[0]

    @cached_property
    def x_exponents(self) -> np.ndarray:
        """The caller's x is 2^x_exponents times this one."""
        return self.exponent - self.scaling.columns

    @cached_property
    def row_exponents(self) -> np.ndarray:
        """The same for K x and its limits."""
        return self.exponent + _limit_exponents(self.scaling)

    @cached_property
    def z_exponents(self) -> np.ndarray:
        """The same for the multipliers."""
        return self.exponent - _limit_exponents(self.scaling)

    @cached_property
    def units(self) -> np.ndarray:
        """The size of each unknown in the caller's variables, relative to the largest."""
        units = self.outer_units * self.scaling.units
        return np.maximum(units / units.max(), np.finfo(float).tiny)

    @cached_property
    def held(self) -> np.ndarray:
        """The equalities, which belong to every face."""
        return self.lower == self.upper

    @cached_property
    def limited(self) -> np.ndarray:
        """The inequalities that have at least one finite limit."""
        return ~self.held & (np.isfinite(self.lower) | np.isfinite(self.upper))

    @cached_property
    def K(self) -> sparse.csr_array:
        return as_csr(sparse.vstack([self.C, sparse.eye_array(len(self.c))], format="csr"))

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return as_csr(self.C.T)

    @cached_property
    def _abs_H(self) -> sparse.csr_array:
        return magnitudes(self.H)

    @cached_property
    def _abs_C(self) -> sparse.csr_array:
        return magnitudes(self.C)

    def scaled_goal(self, goal: Goal, n: int) -> Goal:
        """The goal in this scaling, from that for the first n unknowns as they were given."""
        exponents, more = self.x_exponents[:n, None], len(self.c) - n
        return goal.within(
            lambda x: np.pad(np.ldexp(x, -exponents), ((0, more), (0, 0))), lambda x: np.ldexp(x[:n], exponents)
        )

    def guess_at(self, x: np.ndarray) -> Point:
        """The guess whose active rows are those that x violates or nearly touches."""
        return self.point(x, np.zeros(len(self.lower)), self.nearly_touched(x))

    def origin(self) -> Point:
        return self.point(np.zeros(len(self.c)), np.zeros(len(self.lower)), np.zeros(len(self.lower), np.int8))

    def point(self, x: np.ndarray, z: np.ndarray, side: np.ndarray) -> Point:
        """A guess, made consistent: only finite limits are active, and only multipliers of the right sign stay."""
        side = np.where(np.isfinite(self.limits(side)), side, FREE)
        side = np.where(self.held, LOWER, side).astype(np.int8)
        return Point(x=x, z=np.where(self.held | (side * z < 0), z, 0.0), side=side)

    def limits(self, side: np.ndarray) -> np.ndarray:
        return np.where(side == UPPER, self.upper, self.lower)

    def values(self, x: np.ndarray) -> np.ndarray:
        """K x, correct to rounding."""
        return np.concatenate([-residual(self.C, widen(x), np.zeros((2, self.p)))[0], x])

    def slacks(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """How far each row is above its lower limit, and below its upper one. An active row counts as on its limit."""
        values = np.where(point.side == FREE, self.values(point.x), self.limits(point.side))
        return values - self.lower, self.upper - values

    def gradient(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """H x - c - C'z in plain doubles."""
        return product(self.H, x) - self.c - product(self.transposed, z)

    def violated(self, x: np.ndarray) -> np.ndarray:
        """The side at which each row is violated beyond rounding, or FREE."""
        return self._beyond(x, rounding.slack(x, self.units) + ZERO)

    def distance(self, x: np.ndarray, other: np.ndarray) -> float:
        """Between two points, relative to the first and in the caller's variables."""
        change = other - x
        return ratio(norm(self.units * change * (abs(change) > ZERO)), norm(self.units * x))

    def touched(self, x: np.ndarray) -> np.ndarray:
        """The side at which each row is violated at all, or might be before x was rounded to doubles."""
        return self._beyond(x, -EPS * abs(x))

    def has_open_signs(self, point: Point) -> bool:
        """Whether a limit that x misses only by rounding could, once it is held, turn the sign of a weak multiplier."""
        is_free = point.side == FREE
        return bool((self.touched(point.x) != FREE)[is_free].any() and self.weak(point)[~is_free].any())

    def nearly_touched(self, x: np.ndarray) -> np.ndarray:
        """The side at which each row is so near a limit that the rounding of the data may be all that parts them."""
        reach = NEGLIGIBLE * np.minimum(abs(self.units * x).max() / self.units, abs(x).max())
        values, reach = self.values(x), np.concatenate([self._abs_C @ reach, reach])
        below, above = values - self.lower, self.upper - values
        return sides(at_lower=(below <= reach) & (below <= above), at_upper=(above <= reach) & (above < below))

    def hidden_violations(self, point: Point) -> np.ndarray:
        """The side at which each free row of a solved face is violated on the scale of its own unknowns.

        `violated` allows every row the rounding of the largest unknown, which hides this if the scales differ wildly.
        An unknown with no term in c has no scale of its own, and may be nothing but the error of the solve.
        """
        error = max(point.result.answer.assessment.total, ZERO) * abs(point.x).max()
        noise = np.where(self.c != 0, rounding.ROUNDING * abs(self.c), error)
        return self._beyond(point.x, 2 * rounding.ROUNDING * abs(point.x) + noise) * (point.side == FREE)

    def misses_a_limit(
        self, x: np.ndarray, slack: np.ndarray | float = 0.0, rows: np.ndarray | slice = slice(None)
    ) -> bool:
        """Whether one of the `rows` misses a nonzero limit by far more than its terms' rounding, and x's `slack`."""
        side = self._beyond(x, _CLEAR_MISS * abs(x) + slack)
        return bool(self.limits(side)[rows][side[rows] != FREE].any())

    def _beyond(self, x: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The side at which each row is violated by more than a change of x by `slack` could explain."""
        values = self.values(x)
        slack = np.concatenate([self._abs_C @ slack, slack])
        return sides(at_lower=self.lower - values > slack, at_upper=values - self.upper > slack)

    def wrong_signs(self, point: Point) -> np.ndarray:
        """The active inequalities whose multipliers have the wrong sign, and which should leave the face."""
        noise = _NOISE_FLOOR * self._largest_in_rows(self.stationarity_terms(point))
        return self.limited & (point.side * point.z > noise + point.noise)

    def near_zero(self, point: Point, error: float, share: float = _NOISE_FLOOR) -> np.ndarray:
        """The multipliers that the relative error of x, and this share of their terms, could have made of a zero."""
        return abs(point.z) <= self.sign_noise(point, error, share)

    def sign_noise(self, point: Point, error: float, share: float = _NOISE_FLOOR) -> np.ndarray:
        """For each row of K, the size up to which its multiplier is near zero."""
        return self._largest_in_rows(self.gradient_noise(point, error, share)) + point.noise

    def weak(self, point: Point, error: float = 0.0) -> np.ndarray:
        """The inequalities whose multipliers the rounding of the data, or the error of x, could have made of a zero."""
        return self.limited & self.near_zero(point, max(error, EPS), rounding.ROUNDING)

    def wrong_by_rounding(self, point: Point) -> bool:
        """Whether the rounding of the data could explain every multiplier of the wrong sign."""
        if not self.worst_sign(point):
            return True
        wrong = self.wrong_signs(point)
        return not wrong.any() if point.has_stiff_misfit else bool(self.weak(point)[wrong].all())

    def worst_sign(self, point: Point) -> float:
        """The size of the largest multiplier that has the wrong sign."""
        return float((point.side * point.z)[self.limited].max(initial=0.0))

    def gradient_noise(self, point: Point, error: float, share: float) -> np.ndarray:
        """For each unknown, that share of its terms in the gradient, and what the relative error of x adds."""
        coupling = self._abs_H @ np.ones(len(point.x)) if self.coupling is None else self.coupling
        return share * self.stationarity_terms(point) + coupling * max(error, EPS**2) * abs(point.x).max()

    def clipped(self, point: Point) -> Point:
        """The point with its rounding errors clipped: x within its bounds, and no multiplier of the wrong sign."""
        z = np.where(self.limited & (point.side * point.z > 0), 0.0, point.z)
        return replace(point, x=np.clip(point.x, self.lower[self.p :], self.upper[self.p :]), z=z)

    def optimality(self, point: Point, rows: int) -> Optimality:
        """The relative residuals of the optimality conditions. Only the first `rows` of C count for feasibility."""
        x, z, gradient = point.x, point.z, point.imbalance
        values = self.values(x)
        sizes = np.concatenate([self._abs_C @ abs(x), abs(x)])
        if gradient is None:
            gradient = residual(self.H, widen(x), widen(self.c + z[: self.p] @ self.C + z[self.p :]))[0]
        size = sizes.max(initial=0.0) or 1.0
        gradient_scale = abs(np.concatenate([self.stationarity_terms(point), self.c, x])).max(initial=0.0) or 1.0
        excess = np.maximum(self.lower - values, values - self.upper).clip(0)
        excess[rows : self.p] = 0
        gaps = np.where(z == 0, 0.0, values - self.limits(-np.sign(z)))
        return Optimality(
            stationarity=float(abs(gradient).max(initial=0.0) / gradient_scale),
            feasibility=float((excess / np.maximum(sizes, abs(x).max(initial=0.0) or 1.0)).max(initial=0.0)),
            complementarity=float(abs(gaps * z).max(initial=0.0) / gradient_scale / size),
        )

    def _largest_in_rows(self, sizes: np.ndarray) -> np.ndarray:
        """For each row of K, the largest of the `sizes` of its unknowns."""
        return np.concatenate([row_maxima(self.C.indptr, self.C.indices, sizes), sizes])

    def stationarity_terms(self, point: Point) -> np.ndarray:
        """For each unknown, the sum of the sizes of the terms in the stationarity condition H x - c = K'z."""
        if point.forces is not None:
            return point.forces
        return self._abs_H @ abs(point.x) + abs(self.c) + abs(point.z[: self.p]) @ self._abs_C


def sides(at_lower: np.ndarray, at_upper: np.ndarray) -> np.ndarray:
    """LOWER or UPPER for the rows that one of the masks marks, and FREE for the others."""
    return at_upper.astype(np.int8) - at_lower


def _limit_exponents(scaling: Scaling) -> np.ndarray:
    """Those of the rows of K. A bound is scaled like its unknown."""
    return np.concatenate([scaling.rows, -scaling.columns])
