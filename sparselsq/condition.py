"""The condition number of a factored problem, by power iteration on the problem and on its solution operator."""

from collections.abc import Callable

import numpy as np

from .kernels.doubledouble import widen
from .precise import norm
from .solver import Solver

_STEPS = 30
_SETTLED = 0.01  # relative change of an estimate at which to stop


def estimate(solver: Solver) -> float:
    """|W^1/2 A| times the norm of the map from W^1/2 b to x, both in the caller's variables."""
    system = solver.system
    if not system.soft or len(solver.deflated.rank.pins) + len(solver.kept) >= system.n:
        return 1.0
    M, units = system.weighted(np.zeros(system.exact)), system.units
    rng = np.random.default_rng(10)

    def larger(x: np.ndarray) -> tuple[np.ndarray, float]:
        image = M @ (x / units)
        size = norm(image)
        return (image / size) @ M / units, size

    return _largest(larger, rng.standard_normal(system.n)) * _inverse_norm(solver, rng)


def _inverse_norm(solver: Solver, rng: np.random.Generator) -> float:
    """The solution operator has no adjoint at hand, so its norm is taken on the span of its own results."""
    system = solver.system
    M = system.weighted(np.zeros(system.exact))
    columns = []
    for _ in range(min(_STEPS // 3, system.n)):
        b = rng.standard_normal(system.soft) / system.root_weights[0]
        size = norm(b)
        columns.append(size * system.units * solver.solve(widen(np.append(b / size, np.zeros(system.exact)))).x[0])
    # For random b, the mean of |x|^2 is the sum of the inverse squared singular values, which bounds the largest.
    U, values, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    bound = float(values[0] / np.sqrt(len(columns)))
    U = U[:, values > 1e-8 * values[0]]
    weakest = np.linalg.svd(M @ (U / system.units[:, None]), compute_uv=False)[-1]
    return max(1 / weakest, bound / 3) if weakest else bound


def _largest(step: Callable[[np.ndarray], tuple[np.ndarray, float]], x: np.ndarray) -> float:
    size = 0.0
    for _ in range(_STEPS):
        previous, (x, size) = size, step(x / norm(x))
        if size <= (1 + _SETTLED) * previous:
            break
    return size
