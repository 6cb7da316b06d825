"""The tests by which `linalg.seminormal` and deferred correction trust a factor, without their set-up."""

from collections.abc import Callable
from functools import lru_cache
from math import log
from typing import NamedTuple

import numpy as np

from ...kernels.convergence import largest_eigenvalue_bound
from ...linalg.seminormal import MOST_STEPS, SAFETY_FACTOR, TRUSTED_RATE
from ...support.precision import norm
from ...support.probing import PROBE_TOL
from ..driver import Failure
from ..methods.deferred_correction import CONTRACTION_STEPS
from .rows import Rows

ILL_CONDITIONED = "the normal matrix is singular or ill-conditioned"


class Root(NamedTuple):
    """A triangular factor R of the weighted rows, whose columns are multiplied by `scales`.

    Attributes:
        solve: Returns the inverse of R'R times a vector.
        scales: Powers of two that bring the norms of the columns near 1.
        units: The same for the soft rows alone, if they are known.
        noise: The size of the shift and the rounding errors in R'R.
        mu: The weight of the exact rows, relative to the soft ones.
    """

    solve: Callable[[np.ndarray], np.ndarray]
    scales: np.ndarray
    units: np.ndarray
    noise: float
    mu: float
    method: str = "cholesky"
    backend: str = "builtin"


def random_start(n: int) -> np.ndarray:
    """Standard normal numbers, which must not be changed. Drawing them would take longer than a small solve."""
    return _drawn(1 << n.bit_length())[:n]


@lru_cache(maxsize=8)
def _drawn(count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(count)


def weakest_pair(root: Root) -> tuple[float, np.ndarray]:
    """The least singular value of R and its unit vector. It fails unless inverse iteration shows R to be trusted."""
    n = len(root.scales)
    v = random_start(n)
    first = length = norm(v)
    for step in range(1, MOST_STEPS + 1):
        before, v = v, root.solve(v)
        length = norm(v)
        # This Rayleigh quotient is at least the smallest eigenvalue. It comes near to it even from a start that is
        # almost orthogonal to the eigenvector, for which the bound below would fail.
        square = float(before @ v) / (length * length) if 0 < length < np.inf else 0.0
        if not root.noise <= TRUSTED_RATE * square:
            break
        if root.noise * largest_eigenvalue_bound(log(length / first), step, n, SAFETY_FACTOR) <= TRUSTED_RATE:
            return square**0.5, v / length
    raise Failure(ILL_CONDITIONED)


def require_contraction(rows: Rows, root: Root) -> None:
    """Fail unless the steps quickly remove a random error of the multipliers, as under independent exact rows."""
    weights = rows.roots[0, rows.soft :]
    gaps = np.zeros(rows.count)
    gaps[rows.soft :] = random_start(rows.exact) / weights
    size = norm(random_start(rows.exact))
    for _ in range(CONTRACTION_STEPS):
        rows.subtract_exact_product(root.scales * root.solve(root.scales * rows.rough_exact_gradient(gaps)), gaps)
        before, size = size, norm(weights * gaps[rows.soft :])
        if not size <= before / 2:
            break
        if size <= PROBE_TOL:
            return
    raise Failure("the constraints are dependent, or nearly so")
