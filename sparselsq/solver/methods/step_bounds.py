"""What a step of deferred correction can leave of the error, on a trusted Cholesky factor.

Let M be the weighted rows with columns of norm at most 1, so that |M| is at most the root of the longest row. Let s be
the lower bound for its least singular value. An error e in the gradient moves x by at most |e| / s^2, and one in the
residuals by |e| / s (Björck, Numerical Methods for Least Squares Problems, §2.9). A sum of k terms in doubles is wrong
by at most k EPS times their sizes. With these, refinement needs no last step that only confirms the one before, and
residuals in plain doubles often suffice.
"""

import numpy as np

from ...kernels.convergence import norms
from ...linalg.seminormal import Seminormal
from ...problem.system import System
from ...support.caching import cached_property
from ...support.precision import EPS


class StepBounds:
    """Errors are 2-norms, with a column for each x. Row 0 has them in the System's variables, row 1 in the caller's.

    `reach` has the most that x moves, in both norms, when weighted gaps of norm 1 in the exact rows are closed.
    """

    def __init__(self, system: System, inverse: Seminormal, reach: np.ndarray) -> None:
        self._system = system
        self._reach = reach
        self._scales = inverse.scales
        self._least = inverse.weakest.lower_bound
        self._longest_column = int(np.diff(system.transposed.indptr).max(initial=0))
        # The errors of the factorization and of the sums in the normal matrix. Their worst cases hardly meet, and a
        # later step has also shown a rate.
        errors = inverse.resolution**2, EPS / 2 * self._longest_column
        self._first_rate, self._rate = sum(errors) / self._least**2, max(errors) / self._least**2

    def after_step(self, dx: np.ndarray, gaps: np.ndarray, is_first: bool) -> np.ndarray:
        """The error along the exact rows, which the factor has caused, and that which their weighted `gaps` show.

        A later correction is a sample of the error. The first is not, and the error may lie in quite other unknowns.
        """
        if is_first:
            along = self._unscaled(self._first_rate * self._scaled_norms(dx))
        else:
            along = self._rate * norms(dx, self._system.units)
        return along + self._reach * norms(gaps, np.ones(len(gaps)))[0]

    def of_plain_residuals(self, x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The effect of forming the residuals at x and the gradient in doubles, given the weighted residuals' norms."""
        size = self._longest_row**0.5
        of_residuals = EPS * (self._longest_row + 2) * (size * self._scaled_norms(x) + residuals)
        of_gradient = EPS * self._longest_column * size * residuals
        return self._unscaled(of_residuals / self._least + of_gradient / self._least**2)

    @cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self._system.F.indptr).max(initial=0))

    @cached_property
    def _largest_scales(self) -> np.ndarray:
        return np.array([self._scales.max(initial=0.0), (self._scales * self._system.units).max(initial=0.0)])

    def _scaled_norms(self, x: np.ndarray) -> np.ndarray:
        return norms(x, 1 / self._scales)[1]

    def _unscaled(self, errors: np.ndarray) -> np.ndarray:
        return np.outer(self._largest_scales, errors)
