"""The shift t at which the solution of (N + t I) x = R has a given length, from one run of conjugate gradients.

The Krylov space is the same for all shifts, and within it N is the tridiagonal matrix T of the Lanczos process. So the
secular equation is solved for T, and no basis is stored (Gould, Lucidi, Roma and Toint, SIAM J. Optim. 9, 1999).
"""

import numpy as np
from scipy import linalg

from ...support.precision import EPS, norm
from .budget import PATIENCE
from .conjugate_gradients import Run
from .preconditioners import Diagonal
from .products import Products
from .subspace import Subspace

# The result is only a guess, which a damped solve checks. So these decide the cost alone.
_SETTLED = 1e-7  # x is taken to stay inside the sphere once the error that the run can see is this share of it
_STEPS_AFTER = 20  # t needs 8 digits of x at most, each of a few times the steps that it took to reach the sphere
_CHECKS = 1.05  # T is solved whenever the steps have grown by this factor
_NEWTON_STEPS = 50  # a cap; from the t of the last check, two or three do


def shift_for(products: Products, R: np.ndarray, radius: float, tolerance: float) -> tuple[float, np.ndarray | None]:
    """The shift that gives x this length to the relative `tolerance`. Or 0 and the last x, if that stays shorter."""
    size = norm(R[:, 0]) or 1.0
    radius /= size
    identity = Diagonal(inverse=np.ones(len(R)), name="no preconditioner", keeps_range=True)
    run = Run(Subspace(products, identity, None, np.empty((len(R), 0))), R / size)
    alphas, betas = [], []

    def step() -> bool:
        run.step()
        if run.alpha[0] > 0:
            alphas.append(run.alpha[0])
            betas.append(abs(run.beta[0]))
        return not run.broken[0]

    while (length := norm(run.X[:, 0])) <= radius:  # it grows with every step
        if run.broken[0] or run.steps >= PATIENCE or 0 < run.size[0] * run.reach[0] <= _SETTLED * length:
            return 0.0, size * run.X
        step()

    t, limit = 0.0, PATIENCE + _STEPS_AFTER * run.steps
    while True:
        t, residual = _on_tridiagonal(np.array(alphas), np.array(betas), radius, t)
        error = residual * min(1 / t, run.reach[0])
        if error**2 <= tolerance or run.broken[0] or run.steps >= limit:  # the length has twice the digits of x
            return t, None
        until = _CHECKS * run.steps
        while step() and run.steps < until:
            pass


def _on_tridiagonal(alphas: np.ndarray, betas: np.ndarray, radius: float, t: float) -> tuple[float, float]:
    """The root for T, by Newton's method from a smaller t, and the residual of its x over the length of that x."""
    diagonal, couplings = 1 / alphas, np.sqrt(betas) / alphas
    diagonal[1:] += (betas / alphas)[:-1]
    t = max(t, 8 * EPS * diagonal.max())  # with less, rounding may leave T + t I indefinite
    first = np.eye(1, len(alphas))[0]
    for _ in range(_NEWTON_STEPS):
        factor = linalg.cholesky_banded([diagonal + t, couplings], lower=True), True
        x = linalg.cho_solve_banded(factor, first)
        length = norm(x)
        quotient = x / length @ linalg.cho_solve_banded(factor, x / length)
        if not (step := (length / radius - 1) / quotient) > EPS * t:
            break
        t += step
    return t, abs(couplings[-1] * x[-1]) / length
