"""Random vectors that test a set of free columns, and show which columns to add, release or exchange.

A block of k vectors shows k faults. Where there are many independent parts, one vector shows a fault of each.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from ...linalg.ordering.graph import independent_parts
from ...linalg.scaled_rows import ScaledRows
from ...linalg.seminormal import SPARE_VECTORS, Seminormal, leading_rows, orthonormal, ritz
from ...support.precision import norm, scale

# Other free columns are chosen if a null vector's largest entry is this many times its largest in the free columns. The
# basic columns can be that much worse conditioned than they need be. It is a convention: a lower limit takes more
# factorizations to exchange columns, and a higher one leaves more problems to QR.
_MAX_GROWTH = 300.0
# The same where many parts are mended at once. The variances of the minimum-norm solution lose the square of the growth
# to cancellation. They keep 10 digits up to 700, and a sample may understate the growth in one of many parts tenfold.
_PART_GROWTH = 50.0
MAX_VECTORS = 512  # a block of trial vectors stops growing here, where it takes 4 kB for each unknown
_REFINEMENT_STEPS = 10  # a trusted factor gains 17 digits in so many


class Test(Protocol):
    """What the samples need of a `detection.RankTest`."""

    scales: np.ndarray
    empty: np.ndarray

    @property
    def F(self) -> sparse.csr_array: ...

    @property
    def tolerance(self) -> float: ...


def weak_in_many_parts(inverse: Seminormal, limit: float) -> np.ndarray:
    """An unknown to fix in each independent part with a singular value up to `limit`. Empty if such parts are few."""
    if inverse.undetermined_columns or not inverse.weakest.of_factor:
        return np.empty(0, int)
    row_parts, parts = independent_parts(inverse.M.F if isinstance(inverse.M, ScaledRows) else inverse.M)
    v = inverse.weakest.vector
    lengths = np.bincount(parts, v**2)
    images = np.bincount(np.maximum(row_parts, 0), (inverse.M @ v) ** 2, len(lengths))
    weak = _largest_of_each_part(abs(v), parts)[images < limit**2 * lengths]
    return weak if len(weak) > SPARE_VECTORS else weak[:0]


def _largest_of_each_part(sizes: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Their indices, by ascending number of the part."""
    order = np.lexsort((-sizes, parts))
    return order[np.flatnonzero(np.diff(parts[order], prepend=-1))]


class NullVectorSamples:
    """Tests a set of free columns on near-null vectors with random values there, in the scaling of the RankTest."""

    def __init__(self, test: Test, inverse: Seminormal, M: sparse.csr_array, free: np.ndarray) -> None:
        self._test = test
        self._inverse = inverse
        self._all_free = free
        self._M = scale(M, columns=test.scales)
        self._nonempty_free = np.setdiff1d(free, test.empty)
        self._samples = np.empty((M.shape[1], 0))

    def wrong(self, size: int) -> np.ndarray:
        """Up to `size` free columns that do not depend on the other columns, and so should be basic."""
        if not len(self._nonempty_free):
            return self._nonempty_free
        test = self._test
        Z = self._sample(size)
        if size < len(self._nonempty_free):  # a step of power iteration brings out the columns that fit worst
            Z = self._null_vectors(orthonormal((self._M.T @ (self._M @ Z))[self._nonempty_free]))
        values, directions = ritz(test.F, self._refined(orthonormal(Z)))
        not_null = directions[:, values > test.tolerance]
        if not not_null.size:
            return self._nonempty_free[:0]
        return self._nonempty_free[leading_rows((self._M.T @ orthonormal(self._M @ not_null))[self._nonempty_free])]

    def better(self, size: int) -> np.ndarray:
        """Basic columns that would be better as free ones, because the null vectors are far larger there."""
        if not len(self._nonempty_free):
            return self._nonempty_free
        Z = self._sample(size)
        large = self._with_large_growth(Z)
        while large.shape[1] == Z.shape[1] < min(len(self._nonempty_free), MAX_VECTORS):
            Z = self._sample(4 * Z.shape[1])
            large = self._with_large_growth(Z)
        return np.setdiff1d(leading_rows(large), self._all_free) if large.size else self._nonempty_free[:0]

    def exchanged_in_many_parts(self, size: int) -> np.ndarray | None:
        """The free columns, with one exchanged in each independent part where that pays. None unless several do.

        The basic column with the largest entry in the sample takes the place of the free one that has caused it.
        """
        free = self._nonempty_free
        if len(free) <= size:
            return None
        growth = abs(self._sample(size)).max(axis=1) * np.sqrt(len(free))
        if not growth.max() > _PART_GROWTH:
            return None
        parts = independent_parts(self._M)[1]
        entering = _largest_of_each_part(growth, parts)
        entering = np.setdiff1d(entering[growth[entering] > _PART_GROWTH], free)
        if len(entering) < 2:
            return None
        # The rows `entering` of the null vectors, side by side, from one solve with the transpose.
        scales = self._inverse.scales / self._test.scales
        weights = scales * self._inverse.solve_scaled(scales * np.bincount(entering, minlength=len(parts)))
        weights[self._all_free] = 0
        causes = abs((self._M @ weights) @ self._M)[free]
        places = _largest_of_each_part(causes, parts[free])
        leaving = free[places[(causes[places] > _PART_GROWTH) & np.isin(parts[free[places]], parts[entering])]]
        if len(leaving) < 2:
            return None
        return np.union1d(np.setdiff1d(self._all_free, leaving), entering[np.isin(parts[entering], parts[leaving])])

    def any_one(self, size: int) -> np.ndarray | None:
        """A vector from the sample of that size, in the scaling of the System."""
        return self._test.scales * self._sample(size)[:, 0] if len(self._nonempty_free) else None

    def _with_large_growth(self, Z: np.ndarray) -> np.ndarray:
        """The combinations of Z's columns whose entries are far larger in the basic columns than in the free ones."""
        if abs(Z).max() <= _MAX_GROWTH * abs(Z[self._nonempty_free]).max():
            return Z[:, :0]
        Z = Z @ np.linalg.svd(np.linalg.qr(Z, mode="r"))[2].T
        return Z[:, abs(Z).max(axis=0) > _MAX_GROWTH * abs(Z[self._nonempty_free]).max(axis=0)]

    def _sample(self, size: int) -> np.ndarray:
        size = min(size, len(self._nonempty_free))
        if self._samples.shape[1] != size:
            self._samples = self._null_vectors(
                orthonormal(np.random.default_rng(8).standard_normal((len(self._nonempty_free), size)))
            )
        return self._samples

    def _null_vectors(self, values: np.ndarray) -> np.ndarray:
        """The near-null vectors that have the given values in the free columns."""
        Z = np.zeros((self._M.shape[1], values.shape[1]))
        Z[self._nonempty_free] = values
        return self._refined(Z)

    def _refined(self, Z: np.ndarray) -> np.ndarray:
        """Z with its entries in the basic columns refined to minimise |M Z|."""
        scales = (self._inverse.scales / self._test.scales)[:, None]
        previous = np.inf
        for _ in range(_REFINEMENT_STEPS):
            lengths = np.linalg.norm(Z, axis=0)
            # A tenth of the tolerance leaves room for the combinations of the columns that are tested later.
            if (np.linalg.norm(self._test.F @ Z, axis=0) <= 0.1 * self._test.tolerance * lengths).all():
                break
            gradient = self._M.T @ (self._M @ Z)
            gradient[self._all_free] = 0
            step = scales * self._inverse.solve_scaled(scales * gradient)
            Z = Z - step
            if (size := norm(step.ravel())) > previous / 2:
                break
            previous = size
        return Z
