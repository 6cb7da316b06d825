"""The linear problem of a step by conjugate gradients, for an operator without exact rows. They end early.

This is the inexact Levenberg-Marquardt method (Wright and Holt, 1985). It proves nothing about the rank or the weak
directions, so the last step is left to the refined solver.
"""

import math

import numpy as np

from ...linalg import conjugate_gradients
from ...solver.krylov.budget import PATIENCE
from ...support.precision import norm, ratio
from ..linearisation import Linearisation
from .gauge import least_damping
from .matrices import product, transposed_product

# A step leaves the share of the gradient that is the square of its last fall (Eisenstat and Walker, 1996), between
# these limits. So it is exact only where the steps converge fast. Higher limits cost steps, and lower ones products.
_ROUGHEST = 1e-2
FINEST = 1e-4  # a tenth of the tolerance of Newton's equations, which take `cofactor` for a linear map
_NO_MULTIPLIERS = np.empty(0)


class Iterative:
    """It has the methods of `Rough`. The solver `before` knows how far the gradient has fallen."""

    proves_full_rank = False

    def __init__(
        self, here: Linearisation, diagonal: np.ndarray, held: np.ndarray, units: np.ndarray, before: "Iterative | None"
    ) -> None:
        least = least_damping(here) * units
        self.here = here
        self.held = held
        self.diagonal = np.maximum(diagonal, least)
        self.is_undamped = bool((diagonal <= 2 * least).all())
        self._scales = ~held / np.hypot(units, self.diagonal)  # Jacobi's preconditioner
        self._gradient: float = norm(self._scales * transposed_product(here.A, here.r))
        fall = ratio(self._gradient, before._gradient) if before else 1.0
        self._tolerance = min(max(fall * fall, FINEST), _ROUGHEST)

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = transposed_product(self.here.A, self.here.weighted(residuals))
        return -self._solved(gradient, self._tolerance), _NO_MULTIPLIERS

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The multipliers of the held unknowns."""
        if not self.held.any():
            return np.zeros(len(p))
        return (transposed_product(self.here.A, self.here.r) + self._normal(p)) * self.held

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        """The step that the force v causes."""
        return self._solved(v, FINEST)

    def length(self, p: np.ndarray) -> float:
        """The norm in which `cofactor` is the identity."""
        return math.hypot(norm(product(self.here.A, p)), norm(self.diagonal * p))

    def _normal(self, p: np.ndarray) -> np.ndarray:
        return transposed_product(self.here.A, product(self.here.A, p)) + self.diagonal**2 * p

    def _solved(self, force: np.ndarray, tolerance: float) -> np.ndarray:
        scales = self._scales
        scaled = conjugate_gradients.solve(
            lambda v: scales * self._normal(scales * v), scales * force, tolerance, PATIENCE
        )
        return scales * scaled
