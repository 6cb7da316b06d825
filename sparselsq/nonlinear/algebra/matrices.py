"""What the iteration asks of a Jacobian, which may be a dense array, a sparse matrix, or `Implicit`."""

from functools import cache, lru_cache
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ...problem import validation
from ...support import precision

# An array stays dense if it has at most _NARROW columns, or if the share FILLED of its entries is not zero. The BLAS
# forms a normal matrix some 30 times faster than sparse code, so both are on the safe side. Only speed depends on them.
_NARROW = 64
FILLED = 0.2
# Samples of these lengths are kept once they have been drawn, in under 5 MB. Drawing takes a seventh of a simple fit.
_KEPT_DRAWS = 2**13, 2**16, 2**19


class Implicit(Protocol):
    """A matrix without stored entries. Each method stands for the function of its name below."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def product(self, v: np.ndarray) -> np.ndarray: ...

    def transposed_product(self, y: np.ndarray) -> np.ndarray: ...

    def column_norms(self, factors: np.ndarray | None) -> np.ndarray: ...

    def row_norms(self) -> np.ndarray: ...

    def magnitudes(self) -> "Implicit": ...

    def scale(self, factors: np.ndarray) -> "Implicit": ...

    def entries(self) -> sparse.csr_array: ...


Jacobian: TypeAlias = np.ndarray | sparse.csr_array | Implicit


def product(J: Jacobian, v: np.ndarray) -> np.ndarray:
    if isinstance(J, np.ndarray):
        return J.dot(v)
    if isinstance(J, sparse.csr_array):
        return precision.product(J, v) if len(J.indptr) > 1 else np.empty(0)
    return J.product(v)


def transposed_product(J: Jacobian, y: np.ndarray) -> np.ndarray:
    if isinstance(J, np.ndarray):
        return y.dot(J)
    return precision.transposed_product(J, y) if isinstance(J, sparse.csr_array) else J.transposed_product(y)


def column_norms(J: Jacobian, factors: np.ndarray | None = None) -> np.ndarray:
    """Those of J, or of its rows times their `factors`."""
    if isinstance(J, np.ndarray):
        scaled = J if factors is None else J * factors[:, None]
        return np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
    return precision.column_norms(J, factors) if isinstance(J, sparse.csr_array) else J.column_norms(factors)


def row_norms(J: Jacobian) -> np.ndarray:
    if isinstance(J, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", J, J))
    if isinstance(J, sparse.csr_array):
        return np.sqrt(precision.product(precision.with_data(J, J.data**2), np.ones(J.shape[1])))
    return J.row_norms()


def magnitudes(J: Jacobian) -> Jacobian:
    if isinstance(J, np.ndarray):
        return abs(J)
    if isinstance(J, sparse.csr_array):
        return precision.magnitudes(J) if len(J.data) else J
    return J.magnitudes()


def scale(J: Jacobian, factors: np.ndarray) -> Jacobian:
    """J with each row times its factor."""
    if isinstance(J, np.ndarray):
        return J * factors[:, None]
    return precision.scale(J, factors) if isinstance(J, sparse.csr_array) else J.scale(factors)


def entries(J: Jacobian) -> sparse.csr_array:
    """J as a sparse matrix, which may share its memory."""
    if isinstance(J, np.ndarray):
        return validation.stored(J, "jac", None, None)
    return J if isinstance(J, sparse.csr_array) else J.entries()


def suits_dense_algebra(J: np.ndarray) -> bool:
    """The normal matrix of a wide array would be larger than the array itself."""
    m, n = J.shape
    return m > 0 and (n <= _NARROW or (m >= n and bool(np.count_nonzero(J) >= FILLED * J.size)))


def all_finite(values: np.ndarray) -> bool:
    """Counting takes a third of the time of `all` on a short array."""
    return bool(not values.size or np.count_nonzero(np.isfinite(values)) == values.size)


def draws(count: int) -> np.ndarray:
    """The first numbers of one fixed sample of the standard normal distribution. They must not be written to."""
    for kept in _KEPT_DRAWS:
        if count <= kept:
            return _first_draws(kept)[:count]
    return np.random.default_rng(0).standard_normal(count)


def with_signs(sizes: np.ndarray, k: int) -> np.ndarray:
    """These sizes with the k-th of a fixed sequence of random signs. They vary a little too, so that none cancel."""
    return sizes * (_kept_factors(len(sizes), k) if len(sizes) <= _KEPT_DRAWS[0] else _factors(len(sizes), k))


def _factors(count: int, k: int) -> np.ndarray:
    """Between 0.6 and 1.4 in size, with a mean square near 1."""
    normal = draws((k + 1) * count)[k * count :]
    digits = 100 * normal
    return np.copysign(0.6 + 0.8 * (digits - np.floor(digits)), normal)


_kept_factors = lru_cache(maxsize=64)(_factors)


@cache
def _first_draws(count: int) -> np.ndarray:
    sample = np.random.default_rng(0).standard_normal(count)
    sample.flags.writeable = False
    return sample
