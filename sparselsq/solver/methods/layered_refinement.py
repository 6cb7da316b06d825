"""Björck's refinement of the augmented system (BIT 7, 1967) on a layered factor, with residuals in many words.

    V y + F x = g,    F'y + c = 0.

V has the variances, and zeros for the exact rows, so y holds the forces: the weighted residuals and the multipliers.
They are unknowns of their own, since a heavy row would magnify the error of x by its weight.

For the ratio K of the weights, the first step leaves EPS^2 K in the forces. Each further one gains 20 to 30 digits, but
not evenly: what rounding leaves of the heavy forces moves x along the light rows, and comes back two steps later. Such
a round leaves EPS^8 K of the error, so the steps converge while K is below about 1e110.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ...kernels.convergence import SLOW_RATIO, STALL_STEPS
from ...kernels.doubledouble import plus, root_weights, times, widen
from ...kernels.extended.layered import ROUNDING
from ...problem.system import System
from ...support import parallel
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
        self.negated = as_csr(sparse.csr_array((-both.data, both.indices, both.indptr), (m + system.n,) * 2))
        is_rounded = (np.frexp(system.root_weights[0])[0] != 0.5) | (system.root_weights[1] != 0)
        self._rounded = with_data(high, abs(high.data) * (is_rounded[high.indices] | (system.correlation is not None)))
        self.weights = np.append(system.root_weights[0] ** 2, np.full(system.exact, system.heaviest))

    @cached_property
    def is_complete(self) -> bool:
        """Whether each column and each exact row has a pivot. No step would close the gap of one that was dropped."""
        triangle = self.triangle
        exact_rows = triangle.row_factors.shape[1] - self.system.soft  # the links of dense rows are among them
        return triangle.least_pivot > 0 and np.count_nonzero(triangle.scales == np.inf) == exact_rows

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """(dy, dx) for the residuals (f, h) of the two equations, in double-double.

        With the reflections M, R'z = h and M f = (c, e), they are R dx = c - inverse(D) z and dy = M'(z, D e).
        D has the weights of the layers.
        """
        triangle, (f, h) = self.triangle, np.split(residual, [self.rows], axis=1)
        z, u = self._both(partial(triangle.forward_substituted, h), partial(triangle.reflected, f))
        moved = times(triangle.inverse_scales, times(triangle.inverse_scales, z))
        sides = plus(u.take(triangle.sources, axis=1), -moved)
        u = times(triangle.dropped_weights, u)
        u[0, triangle.sources], u[1, triangle.sources] = z
        dx, dy = self._both(partial(triangle.back_substituted, sides), partial(triangle.reflected_back, u, self.rows))
        return np.hstack([dy, dx])

    def rounding_errors(self, y: np.ndarray) -> np.ndarray:
        """How far the rounding of the variances may have moved each unknown, under these forces. No step shows that."""
        sizes = product(self._rounded, abs(y))
        if not sizes.any():
            return np.zeros(self.system.n)
        sample = sizes * np.random.default_rng(22).standard_normal(self.rows)
        return WEIGHT_ROUNDING * abs(self.triangle.solve(widen(sample), None)[0])

    def _both(self, *calls: Callable[[], np.ndarray]) -> list[np.ndarray]:
        """A substitution takes one core, and the reflections can take the others meanwhile."""
        return parallel.each(lambda call: call(), calls, len(self.triangle.R))

    @cached_property
    def row_sums(self) -> np.ndarray:
        """Those of |F| in the soft rows."""
        return product(magnitudes(self.system.F), np.ones(self.system.n))[: self.system.soft]


class Iterate:
    """An approximate (y, x) for one right-hand side, with its residuals, which each step keeps up to date.

    The errors are absolute. They are those before the last step, which has measured them.

    Attributes:
        step: The size of the last correction in each unknown.
        hidden: What that correction may have missed in any unknown.
        x_error, y_error: The largest errors of an unknown and of a force.
    """

    def __init__(self, equations: AugmentedSystem, g: Words, linear_term: Words, x: np.ndarray | None = None) -> None:
        """It starts without forces, at this double-double x or at zero."""
        self.equations = equations
        self._rows = equations.rows
        self._residual = g.joined(-linear_term)
        self._sides = self._residual.rounded
        self._solution = Words(np.zeros_like(self._residual.parts))
        if x is not None and x.any():
            self._move(np.hstack([np.zeros((2, self._rows)), x]))
        self.step = np.empty(0)
        self.hidden = self.x_error = self.y_error = self._least_error = math.inf
        self._largest = 0.0  # correction so far, as a force; the words of the residuals reach only so far below it
        self._slow_steps = 0

    @property
    def x(self) -> Words:
        return self._solution[self._rows :]

    @property
    def y(self) -> np.ndarray:
        return self._solution.parts[0, : self._rows]

    @property
    def gaps(self) -> np.ndarray:
        """g - F x - V y."""
        return self._residual.parts[0, : self._rows]

    @property
    def has_stalled(self) -> bool:
        return self._slow_steps >= STALL_STEPS

    def solves(self, equations: AugmentedSystem, g: np.ndarray) -> bool:
        """Whether it belongs to these equations, with this right-hand side and no linear term."""
        own, linear_term = np.split(self._sides, [self._rows], axis=1)
        return equations is self.equations and np.array_equal(own, g) and not linear_term.any()

    def improve(self) -> None:
        """Take one step."""
        equations = self.equations
        lightest, heaviest = np.square(equations.system.weight_range)
        least_pivot = equations.triangle.least_pivot
        # In the rounding of the residuals, an error of x can swallow a misfit of the heavy rows.
        swallowed = EPS**2 * (equations.weights * abs(self.gaps)).max() / least_pivot
        correction = equations.correction(self._residual.parts[:2])
        self._move(correction)

        dy, self.step = np.split(abs(correction[0]), [self._rows])
        self._largest = max(self._largest, dy.max(), heaviest * self.step.max())
        lost = self._largest * 2.0 ** ((_CARRY_BITS - WORD_BITS) * self._residual.count)
        if self._largest:
            lost += _LEAST_WORD * heaviest
        # What a step cannot see remains in the residuals, such as light forces beside heavy ones that are out of
        # balance. A swallowed force acts on x through the entries that were dropped.
        imbalance = abs(self._residual.parts[0, self._rows :]).max() + lost
        leak = max(equations.triangle.tolerances[0], ROUNDING) * swallowed
        self.hidden = (imbalance + leak) / (lightest * least_pivot**2) + abs(self.gaps).max() / least_pivot
        self.x_error = self.step.max() + self.hidden
        self.y_error = dy.max() + swallowed + imbalance

        error = np.maximum(self.x_error, self.y_error / lightest)
        self._slow_steps = 0 if error < SLOW_RATIO * self._least_error else self._slow_steps + 1
        self._least_error = min(self._least_error, error)

    def residual_errors(self) -> np.ndarray:
        """Those of V y in the soft rows. In a light row, the first equation gives a closer bound than `y_error`."""
        equations, system = self.equations, self.equations.system
        weights = equations.weights[: system.soft] if system.correlation is None else system.weight_range[0] ** 2
        return np.minimum(equations.row_sums * self.x_error + abs(self.gaps[: system.soft]), self.y_error / weights)

    def _move(self, step: np.ndarray) -> None:
        self._solution.correct(step)
        self._residual.correct(step, self.equations.negated)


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
