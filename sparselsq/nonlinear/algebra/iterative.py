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

# A step leaves this share of the gradient, or less once the gradient has fallen by more than its square. Steps then
# converge superlinearly (Dembo, Eisenstat and Steihaug, 1982). A higher share costs steps, and a lower one products.
_ROUGHEST = 1e-2
_FINEST = 1e-6  # no step of Gauss-Newton's gains more; Newton's method needs as much to take `cofactor` for linear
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
        gradient = norm(self._scales * transposed_product(here.A, here.r))
        self._largest: float = max(gradient, before._largest if before else 0.0)
        self._tolerance = min(max(math.sqrt(ratio(gradient, self._largest)), _FINEST), _ROUGHEST)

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
        return self._solved(v, _FINEST)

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
