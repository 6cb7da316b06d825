"""Björck's refinement of the augmented system (BIT 7, 1967) on a layered factor, with residuals in many words.

    V y + F x = g,    F'y + c = 0.

V has the variances, and zeros for the exact rows, so y holds the forces: the weighted residuals and the multipliers.
They are unknowns of their own, since a heavy row would magnify the error of x by its weight.

For the ratio K of the weights, the first step leaves EPS^2 K in the forces. Each further one gains 20 to 30 digits, but
not evenly: what rounding leaves of the heavy forces moves x along the light rows, and comes back two steps later. Such
a round leaves EPS^8 K of the error, so the steps converge while K is below about 1e120.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ...kernels.convergence import SLOW_RATIO, STALL_STEPS
from ...kernels.doubledouble import plus, root_weights, times, widen
from ...problem.system import System
from ...support.caching import cached_property
from ...support.precision import EPS, as_csr, magnitudes, product, with_data
from ...support.words import WORD_BITS, Words
from .layered_qr import Triangle

_SPARE_WORDS = 6  # four for errors of EPS^4, and two for a condition of 1 / EPS^2
_CARRY_BITS = 2  # of each word, which the sums of a few terms take
_LEAST_WORD = 2.0**-1000  # smaller ones begin to underflow
# A weight or a variance is rounded by about EPS^2. The effect of that on x is sampled once, and of two normal numbers
# one exceeds the other by 10,000 times once in 16,000 times. An estimate may be 10 times too low, which leaves this.
WEIGHT_ROUNDING = 1000 * EPS**2


def words_for(system: System) -> int:
    """So many hold the largest force of this System to the last digit of the least."""
    return _SPARE_WORDS + math.ceil(2 * system.spread / WORD_BITS)


class AugmentedSystem:
    """The equations of a System for the vector (y, x), and a Triangle that solves them roughly."""

    def __init__(self, system: System, triangle: Triangle) -> None:
        self.system, self.triangle = system, triangle
        self.rows = m = system.F.shape[0]
        high, low = _variances(system)
        # The two parts of each variance are entries of their own, in the same column.
        both = sparse.block_array([[low, high, system.F], [None, system.transposed, None]], format="csr")
        both.indices[both.indices >= m] -= m
        self._negated = as_csr(sparse.csr_array((-both.data, both.indices, both.indptr), (m + system.n,) * 2))
        is_rounded = (np.frexp(system.root_weights[0])[0] != 0.5) | (system.root_weights[1] != 0)
        self._rounded = with_data(high, abs(high.data) * (is_rounded[high.indices] | (system.correlation is not None)))
        self.weights = np.append(system.root_weights[0] ** 2, np.full(system.exact, system.heaviest))

    def start(self, g: Words, linear_term: Words, x: np.ndarray | None = None) -> "Iterate":
        """The Iterate without forces, at this double-double x or at zero."""
        sides = g.joined(-linear_term)
        first = np.zeros((2, self.rows + self.system.n))
        residual = sides
        if x is not None and x.any():
            first[:, self.rows :] = x
            residual = self.residual_after(sides, first)
        return Iterate(equations=self, sides=sides.rounded, solution=Words.of(first, sides.count), residual=residual)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """(dy, dx) for the residuals (f, h) of the two equations, in double-double.

        With the reflections M, R'z = h and M f = (c, e), they are R dx = c - inverse(D) z and dy = M'(z, D e).
        D has the weights of the layers.
        """
        triangle = self.triangle
        u = triangle.reflected(residual[:, : self.rows])
        z = triangle.forward_substituted(residual[:, self.rows :])
        moved = times(triangle.inverse_scales, times(triangle.inverse_scales, z))
        dx = triangle.back_substituted(plus(u.take(triangle.sources, axis=1), -moved))
        u = times(triangle.dropped_weights, u)
        u[0, triangle.sources], u[1, triangle.sources] = z
        return np.hstack([triangle.reflected_back(u, self.rows), dx])

    def residual_after(self, residual: Words, step: np.ndarray) -> Words:
        return residual.plus_product(self._negated, Words(step))

    def rounding_errors(self, y: np.ndarray) -> np.ndarray:
        """How far the rounding of the variances may have moved each unknown, under these forces. No step shows that."""
        sizes = product(self._rounded, abs(y))
        if not sizes.any():
            return np.zeros(self.system.n)
        sample = sizes * np.random.default_rng(22).standard_normal(self.rows)
        return WEIGHT_ROUNDING * abs(self.triangle.solve(widen(sample), None)[0])

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return magnitudes(self.system.F)


@dataclass(frozen=True, eq=False, kw_only=True)
class Iterate:
    """An approximate (y, x) with its residuals, which are kept up to date by each step.

    Attributes:
        x_error, y_error: The largest absolute errors. They are those before the last step, which has measured them.
        step: The size of the last correction in each unknown.
        hidden: What that correction may have missed in any unknown.
        largest: The largest correction so far, as a force. The words of the residuals reach only so far below it.
    """

    equations: AugmentedSystem
    sides: np.ndarray
    solution: Words
    residual: Words
    x_error: float = math.inf
    y_error: float = math.inf
    step: np.ndarray = field(default_factory=lambda: np.empty(0))
    hidden: float = 0.0
    largest: float = 0.0
    least_error: float = math.inf
    slow_steps: int = 0

    @property
    def x(self) -> Words:
        return self.solution[self.equations.rows :]

    @property
    def y(self) -> np.ndarray:
        return self.solution.parts[0, : self.equations.rows]

    @property
    def has_stalled(self) -> bool:
        return self.slow_steps >= STALL_STEPS

    def solves(self, equations: AugmentedSystem, g: np.ndarray) -> bool:
        """Whether it belongs to these equations, with this right-hand side and no linear term."""
        m = self.equations.rows
        return equations is self.equations and np.array_equal(self.sides[:, :m], g) and not self.sides[:, m:].any()

    def improved(self) -> "Iterate":
        """The Iterate after one more step."""
        equations, m = self.equations, self.equations.rows
        lightest, heaviest = np.square(equations.system.weight_range)
        least_pivot = equations.triangle.least_pivot
        correction = equations.correction(self.residual.rounded)
        residual = equations.residual_after(self.residual, correction)

        dy, dx = np.split(abs(correction[0]), [m])
        largest = max(self.largest, dy.max(), heaviest * dx.max())
        lost = largest * 2.0 ** ((_CARRY_BITS - WORD_BITS) * residual.count)
        lost += _LEAST_WORD * heaviest * (largest > 0)
        # Heavy forces that are out of balance can swallow the light ones in the rounding of h, and the errors of x can
        # swallow a misfit of heavy rows in that of f.
        hidden = (abs(residual.parts[0, m:]).max() + lost) / (lightest * least_pivot**2)
        swallowed = EPS**2 * (equations.weights * abs(self.residual.parts[0, :m])).max() / least_pivot
        x_error, y_error = dx.max() + hidden, dy.max() + swallowed + lost

        error = np.maximum(x_error, y_error / lightest)
        is_slow = not error < SLOW_RATIO * self.least_error
        return replace(
            self,
            solution=self.solution.plus(correction),
            residual=residual,
            x_error=x_error,
            y_error=y_error,
            step=dx,
            hidden=hidden,
            largest=largest,
            least_error=min(self.least_error, error),
            slow_steps=self.slow_steps + 1 if is_slow else 0,
        )

    def residual_errors(self) -> np.ndarray:
        """Those of V y in the soft rows. In a light row, the first equation gives a closer bound than `y_error`."""
        equations, system = self.equations, self.equations.system
        of_x = product(equations.magnitudes, np.full(system.n, self.x_error)) + abs(
            self.residual.parts[0, : len(self.y)]
        )
        if system.correlation is not None:
            return np.minimum(of_x, self.y_error / equations.weights.min())[: system.soft]
        return np.minimum(of_x, self.y_error / equations.weights)[: system.soft]


def _variances(system: System) -> list[sparse.csr_array]:
    """The high and the low parts of V."""
    m, soft = system.F.shape[0], system.soft
    K = sparse.eye_array(soft, format="csr")
    if system.correlation is not None:
        rest = sparse.eye_array(soft - system.correlation.K.shape[0])
        K = sparse.csr_array(sparse.block_diag([system.correlation.K, rest], format="csr"))
    K.resize(m, m)
    w = system.root_weights
    deviations = root_weights(np.ascontiguousarray(w[0]), True)  # the reciprocals of the high parts
    deviations[1] -= deviations[0] * (w[1] / w[0])
    left, right = np.repeat(deviations, np.diff(K.indptr[: soft + 1]), axis=1), deviations.take(K.indices, axis=1)
    parts = [as_csr(with_data(K, part)).copy() for part in times(times(left, right), widen(K.data))]
    parts[1].eliminate_zeros()
    return parts
