"""What a probe with random right-hand sides shows of refinement on a factor, where there are no soft rows.

Let K be the matrix of the conditions P x - B'y = c, B x = d, and M the matrix that was factored. For normal random
numbers g, the solution z = inverse(M) g and its residual (I - K inverse(M)) g are samples of both operators. A sample
is below PROBE_TOL times the 2-norm of its operator only once in 12,500 times (Dixon, SIAM J. Numer. Anal. 20, 1983).

A step multiplies the error by I - inverse(M) K, which is the transpose of the second operator if K is symmetric.
Otherwise it can be far larger, as where a block with large factors drives a soft one. It is then sampled itself, by a
second solve, for K g. So refinement needs neither a last step that only confirms the one before, nor a solve for the
effect of its rounding errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.convergence import SLOW_RATIO, norms
from ..problem.complex_to_real import real_matrix
from ..problem.system import System
from ..support.caching import cached_property
from ..support.precision import DOUBLE_DOUBLE_ROUNDING, EPS, magnitudes, norm, product
from ..support.probing import PROBE_TOL
from .assessment import FORCE_TOL
from .sensitivity import Inverse, Pair

# A bound below this share of the tolerance is not worth another solve. Where every digit is wanted, it adds 3% to the
# error of rounding x to doubles.
NEGLIGIBLE = 1 / 64


@dataclass(frozen=True, eq=False)
class Contraction:
    """Bounds in the 2-norm, for x and y together, in the System's variables.

    Attributes:
        P, B: The blocks of K. A complex P stands for its real form.
        rate: The share of an error that a step can leave.
        inverse_norm: That of inverse(K).
        matrix_norm: That of the sizes of the entries of K.
    """

    P: sparse.csr_array
    B: sparse.csr_array
    rate: float
    inverse_norm: float
    matrix_norm: float

    @classmethod
    def of(
        cls, system: System, curvature: Sequence[sparse.csr_array], correct: Inverse, noise: float, symmetric: bool
    ) -> "Contraction | None":
        """None unless the steps surely converge, and would do so if `noise` were taken off the diagonal of P.

        P is the sum of the `curvature` terms, of which all but the first are tiny. It is `symmetric` if K equals its
        plain transpose, at least to within rounding.
        """
        P = curvature[0]
        c, d = np.split(system.random_sides, [system.n])

        def sides_of(x: np.ndarray, y: np.ndarray) -> Pair:
            """Plain doubles suffice: their rounding errors are like those of the factor, and only add to them."""
            return sum(product(term, x) for term in curvature) - system.transposed @ y, system.F @ x

        x, y = correct(c, d)
        c_again, d_again = sides_of(x, y) if symmetric else correct(*sides_of(c, d))
        size = np.hypot(norm(x), norm(y))
        missed = np.hypot(norm(c - c_again), norm(d - d_again))
        rate = max(missed, EPS / 2 * size) / PROBE_TOL
        if not rate + noise * size / PROBE_TOL <= SLOW_RATIO:
            return None
        # The Frobenius norms. They are far too large, but multiply only errors of double-double.
        parts = P.data.view(float)
        matrix_norm = float(np.sqrt(parts @ parts)) + 2 * norm(system.F.data)
        return cls(P, system.F, rate, size / PROBE_TOL / (1 - rate), matrix_norm)

    def after_step(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The error that is left in each column: the sum of all later corrections."""
        return self.rate / (1 - self.rate) * _lengths(dx, dy)

    def spares_polishing(self, x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each column, whether multipliers with these errors are likely to pass the check in `forces.estimates`.

        That measures a small multiplier by the terms that it balances, and counts the error twice. This forecast
        decides only the speed: a further step takes a quarter of the time of polishing.
        """
        sizes = abs(y)
        typical = np.minimum(np.sort(sizes, axis=0)[len(y) // 2], self._terms @ abs(x))
        return 2 * errors <= FORCE_TOL * np.maximum(sizes, typical).min(axis=0)

    @cached_property
    def _terms(self) -> sparse.csr_array:
        if self.P.dtype != complex:
            return magnitudes(self.B) @ magnitudes(self.P)
        rows = np.unique(self.B.indices // 2)
        both_parts = (2 * rows[:, None] + np.arange(2)).ravel()
        return magnitudes(self.B[:, both_parts]) @ magnitudes(real_matrix(self.P[rows]))

    def of_rounding(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """The effect of forming the last residuals in double-double, and of rounding them to doubles."""
        of_sums = 2 * DOUBLE_DOUBLE_ROUNDING * self.matrix_norm * _lengths(x, y)
        return self.inverse_norm * (of_sums + EPS / 2 * _lengths(gradient, gap))


def _lengths(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The 2-norms of the columns of both, one on top of the other."""
    return np.hypot(*(norms(np.ascontiguousarray(part), np.ones(len(part)))[0] for part in (above, below)))
