"""With damping, M is definite without a factorization, and conjugate gradients can take the steps of refinement."""

import math

import numpy as np
from scipy import sparse

from ..linalg import conjugate_gradients
from .balls import Ball
from .definite import Definite

# These decide only the speed.
_GAIN = 1e10  # by which one run divides the residual; doubles give little more, and restarts lose the Krylov space
# All runs together are taken to need so many steps for each unit of the root of the condition. The classical bound is
# 35 for 30 digits, but the condition that is known here is itself too large.
_STEPS_PER_ROOT = 10
_FLOPS_PER_ENTRY = 60  # a factorization does about so many flops while a step reads an entry of F twice


def predicted_flops(F: sparse.csr_array, least: float, greatest: float) -> float:
    """The flops of a factorization that would take as long."""
    return _FLOPS_PER_ENTRY * F.nnz * _steps(least, greatest)


def definite(F: sparse.csr_array, weights: np.ndarray, least: float, greatest: float) -> Definite:
    """For F' diag(weights) F, whose eigenvalues are known to be at least `least`, and at most about `greatest`."""
    most_steps = math.ceil(3 * _steps(least, greatest))

    def product(v: np.ndarray) -> np.ndarray:
        return (weights * (F @ v)) @ F

    def solve(side: Ball, words: int) -> Ball:
        return Ball.exact(conjugate_gradients.solve(product, side.rounded, 1 / _GAIN, most_steps))

    return Definite(least, solve, _GAIN)


def _steps(least: float, greatest: float) -> float:
    return _STEPS_PER_ROOT * math.sqrt(greatest / least)
