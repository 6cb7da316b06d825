"""Newton's step, from the Gauss-Newton step and differences of Jacobians.

Gauss-Newton leaves a part S out of the Hessian of the Lagrangian: the curvature of the residuals, of the constraints
and of the loss. Where S is large, it converges slowly or not at all. With its own matrix N and the inverse C, Newton's
equations are (I + C S) p = the Gauss-Newton step. Conjugate gradients solve them in the inner product of N.
"""

import numpy as np

from .algebra.matrices import product, transposed_product
from .linear import Solver
from .linearisation import Linearisation
from .losses import Bends

# Caps on conjugate gradients and on the Lanczos method. Each step costs a Jacobian. With fewer, Newton's step is
# rougher, and a saddle whose downward curvature is small beside the upward ones is missed.
_MOST_STEPS = 200
_LANCZOS_STEPS = 12
# Lanczos ends once the least curvature exceeds the residual of its vector by this factor. With less, a direction that
# the start has little of is missed. More costs Jacobians. Any vector has a small residual if the start is near it, so
# a few steps are always taken.
_CONVERGED = 30
_LEAST_LANCZOS_STEPS = 3
# The least curvature along a direction, relative to that of N, at which the step may follow it. The step grows as the
# inverse of the curvature, so a lower value follows noise. A higher one ends the iteration early in a flat valley.
_FLAT = 1e-9


class Curvature:
    """S, for the multipliers `y` of the exact rows and the weighted residuals `r`. N has the `included` bends."""

    def __init__(self, here: Linearisation, r: np.ndarray, y: np.ndarray, included: Bends | None = None) -> None:
        self._bends = here.bends if here.bends is None or included is None else here.bends - included
        S, forces = here.objective.decorrelation, here.roots * r
        self._here, self._forces, self._y = here, forces if S is None else forces @ S, y
        self._gradient = transposed_product(here.correlated_rows, self._forces) - transposed_product(here.B, y)
        self._reach = here.reach

    def __call__(self, v: np.ndarray) -> np.ndarray:
        here, objective = self._here, self._here.objective
        if not (size := abs(v / here.sizes).max()):
            return v
        rows, B = objective.split(objective.jacobians_near(here.x + self._reach / size * v))
        gradient = transposed_product(rows, self._forces) - transposed_product(B, self._y)
        change = (gradient - self._gradient) * (size / self._reach)
        return change if self._bends is None else change + transposed_product(here.A, self._bends @ product(here.A, v))


def newton(
    solver: Solver, S: Curvature, gauss_newton: np.ndarray, normal: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float] | None:
    """The step p and p'S p, or None if the first direction curves downwards.

    The iteration starts from the `normal` step, the shortest that closes the gaps, and leaves these closed.
    """
    p, Sp = normal, S(normal)
    z = d = gauss_newton - normal - (solver.cofactor(Sp) if Sp.any() else 0.0)
    length = first = solver.length(z)
    for count in range(_MOST_STEPS):
        if not length > tolerance * first:
            break
        Sd, plain = S(d), np.square(solver.length(d))
        if not _FLAT * plain < (bent := plain + d @ Sd) < np.inf:
            return (p, float(p @ Sp)) if count else None
        alpha, before = length * length / bent, length
        p, Sp, z = p + alpha * d, Sp + alpha * Sd, z - alpha * (d + solver.cofactor(Sd))
        length = solver.length(z)
        d = z + np.square(length / before) * d
    return (p, float(p @ Sp)) if np.isfinite(first) else None


def least_curvature(solver: Solver, S: Curvature, force: np.ndarray) -> tuple[float, np.ndarray]:
    """The least eigenvalue of I + C S and its vector, by the Lanczos method in the inner product of N.

    It starts from the step that the force causes. Each vector v is kept with its force N v, since N is not at hand.
    """
    vectors, forces, bent = [], [], []
    least, direction, last_share = 1.0, np.zeros(len(force)), 0.0
    for count in range(min(_LANCZOS_STEPS, len(force))):
        length = solver.length(v := solver.cofactor(force))
        has_converged = count >= _LEAST_LANCZOS_STEPS and _CONVERGED * length * last_share < abs(least)
        if has_converged or least < -1 or not 0 < length < np.inf:
            break
        if not np.isfinite(Sv := S(v / length)).all():
            break
        vectors.append(v / length)
        forces.append(force / length)
        bent.append(Sv)
        V = np.array(vectors)
        projected = V @ np.transpose(bent)
        values, shares = np.linalg.eigh((projected + projected.T) / 2)
        least, direction, last_share = 1 + float(values[0]), shares[:, 0] @ V, abs(shares[-1, 0])
        force = Sv - projected[:, -1] @ np.array(forces)
        force = force - (V @ force) @ np.array(forces)
    return least, direction
