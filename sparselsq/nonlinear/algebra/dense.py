"""The linear problem of a step for a dense Jacobian without exact rows: min |r + A p|^2 + |diagonal p|^2, p[held] = 0.

A'A is formed once at a point. Each damping then costs a Cholesky factor of order n, and each correction a product with
A'. The gradient comes from A itself, so the rounding of A'A can slow the iteration but cannot move its limit.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from ...support.precision import norm
from ..linearisation import Linearisation

# A damping below this share of the least singular value changes the step by about a thousandth, and is left out.
_NEGLIGIBLE = 1 / 30
_NO_MULTIPLIERS = np.empty(0)


class Dense:
    """It has the methods of `Rough`, but needs the `least` damping only while the rank is in doubt.

    The rank is beyond doubt if no singular value is below `clear`. Both are relative to the columns' `units`.
    """

    def __init__(
        self,
        here: Linearisation,
        diagonal: np.ndarray,
        held: np.ndarray,
        units: np.ndarray,
        least: float,
        clear: float,
    ) -> None:
        assert isinstance(here.A, np.ndarray)
        self.here = here
        self.held = held
        self._A: np.ndarray = here.A
        self._holds = bool(np.count_nonzero(held))
        matrix = here.normal_matrix
        if self._holds:
            matrix = np.where(held | held[:, None], np.diag(units**2), matrix)
        self._R, failed = dpotrf(matrix.T)  # which has the order that LAPACK wants
        # The Frobenius norm of the inverse bounds the least singular value from below, within a factor of sqrt(n).
        weakest = 0.0 if failed else 1 / norm((dtrtri(self._R)[0].T * units).ravel())
        is_clear = clear < weakest < math.inf
        self.is_undamped = not np.count_nonzero(diagonal > (_NEGLIGIBLE * weakest if is_clear else 2 * least) * units)
        self.proves_full_rank = is_clear and self.is_undamped
        if self.proves_full_rank:
            self.diagonal = np.zeros(len(held))
        else:
            self.diagonal = diagonal if is_clear else np.maximum(diagonal, least * units)
            damped = matrix.copy()
            damped.ravel()[:: len(held) + 1] += self.diagonal * self.diagonal
            self._R, failed = dpotrf(damped.T)
        self.is_factored = not failed

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -self.cofactor(self.here.weighted(residuals).dot(self._A)), _NO_MULTIPLIERS

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The multipliers of the held unknowns."""
        if not self._holds:
            return np.zeros(len(p))
        return ((self.here.r + self._A.dot(p)).dot(self._A) + self.diagonal**2 * p) * self.held

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        """The step that the force v causes."""
        return dpotrs(self._R, np.where(self.held, 0.0, v) if self._holds else v)[0]

    def length(self, p: np.ndarray) -> float:
        """The norm in which `cofactor` is the identity."""
        return norm(self._R.dot(p))
