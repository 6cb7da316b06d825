"""Numerical rank, as a set of pins: unknowns that can be held at zero without changing what the rows can reach.

Pivots only suggest pins. A set is accepted on two proofs: with it held, no singular value is under the tolerance; and
each pin, once freed, leads to a null vector. Until then, weak directions add pins and wrong pins are released.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..backends.seminormal import TRUSTED, Seminormal, leading_rows, orthonormal, ritz
from ..support.precision import EPS, column_norms, complement, norm, ratio, with_data

_GROWTH = 300.0  # largest entry of a null vector over its largest at the pins, from which other pins are better
_FIRST_SKETCH = 2
_MOST_SPARE = 512
_ROUNDS = 40
_REPAIRS = 6
_SETTLING_STEPS = 10
_GAP = 1e3  # times the tolerance: the smallest singular value that is kept must reach this for the rank to be clear

_log = logging.getLogger("sparselsq")

Factoring = Callable[[np.ndarray], tuple[Seminormal, sparse.csr_array]]


@dataclass(frozen=True)
class Rank:
    """`weakest` estimates the smallest singular value with the pins held, and `tolerance` is on the same scale.

    It is 0 if no set of pins passed both proofs, as when a singular value lies at the tolerance.
    """

    free_columns: np.ndarray
    weakest: float = 1.0
    tolerance: float = 0.0

    @property
    def clear(self) -> bool:
        return self.weakest >= _GAP * self.tolerance


class RankTest:
    """The rows on which rank is decided: unweighted, and with columns of norm near 1."""

    def __init__(self, F: sparse.csr_array, rank_tol: float | None) -> None:
        self.scales = np.ldexp(1.0, -np.frexp(column_norms(F))[1])
        self.F = with_data(F, F.data * self.scales[F.indices])
        self.empty = complement(F.indices, F.shape[1])
        # Rounding errors add up like a random walk over the rows and columns. The factor 10 is a margin.
        self._relative = 10 * EPS * np.sqrt(sum(F.shape)) if rank_tol is None else max(rank_tol, EPS)

    @cached_property
    def tolerance(self) -> float:
        """The singular value at and below which a direction is null."""
        v, size = np.random.default_rng(7).uniform(0, 1, self.F.shape[1]), 1.0
        for _ in range(2):
            v = (self.F @ v) @ self.F
            size = norm(v)
            v /= size or 1.0
        return self._relative * max(float(np.sqrt(norm((self.F @ v) @ self.F))), 0.5)

    def passes(self, inverse: Seminormal, free: np.ndarray) -> bool:
        """Whether a factor of the rows, weighted or not, shows that the columns without pins are independent."""
        return inverse.rate <= TRUSTED and self.strength(inverse, free) > self.tolerance

    def strength(self, inverse: Seminormal, free: np.ndarray) -> float:
        """What the unweighted rows make of the direction that the factor finds weakest."""
        v = inverse.weakest.vector * inverse.scales / self.scales
        moved = v.copy()
        moved[free] = 0
        return ratio(np.hypot(norm(self.F @ moved), norm(v[free])), norm(v))

    def search(self, factor: Factoring, free: np.ndarray, final: bool) -> Rank:
        """The pins, from a guess.

        `factor` takes pins, and gives the factor with them held, and the weighted rows with none held.
        Unless `final`, the factor is a quick one, and the search gives up where that cannot resolve the rank.
        """
        spare, size = 3, _FIRST_SKETCH
        released, repairs, strikes, outcome = False, 0, 0, None
        for _ in range(_ROUNDS):
            inverse, M = factor(free)
            _log.debug("with %d pins, the smallest singular value is about %.1e", len(free), inverse.weakest.of_matrix)
            strength = min(self.strength(inverse, free), inverse.weakest.of_factor) if final else 0.0
            if not (strength > self.tolerance if final else self.passes(inverse, free)):
                strikes += released
                if strikes > 2 * final or not (final or looks_singular(inverse)):
                    break
                limit = self.tolerance if final else inverse.resolution / np.sqrt(TRUSTED)
                weak = np.setdiff1d(inverse.weak_columns(limit, spare), free)
                free, released = np.union1d(free, weak), False
                # Many pins from tiny pivots say little about how many directions the pivots have missed.
                spare = max(spare, min(2 * len(weak), 8 * spare, _MOST_SPARE))
                continue
            outcome = Rank(free_columns=free, weakest=self.strength(inverse, free), tolerance=self.tolerance)
            samples = _NullVectorSamples(self, inverse, M, free)
            if len(wrong := samples.wrong(size)):
                free, released, size = np.setdiff1d(free, wrong), True, max(size, 4 * len(wrong))
            elif repairs < _REPAIRS and len(better := samples.better(size)):
                free, released, size, repairs = np.union1d(free, better), False, 2 * len(better) + 2, repairs + 1
            else:
                return outcome
        return Rank(
            free_columns=free if outcome is None else outcome.free_columns, weakest=0.0, tolerance=self.tolerance
        )


def looks_singular(inverse: Seminormal) -> bool:
    """Whether the weakest direction is far weaker than the factor can resolve, and not just on its limit."""
    return inverse.weakest.of_matrix <= 0.03 * inverse.resolution


class _NullVectorSamples:
    """Random samples of the vectors that come closest to null for given values at the pins, in the test's scaling."""

    def __init__(self, test: RankTest, inverse: Seminormal, M: sparse.csr_array, free: np.ndarray) -> None:
        self._test, self._inverse, self._held = test, inverse, free
        self._M = with_data(M, M.data * test.scales[M.indices])
        self._free = np.setdiff1d(free, test.empty)
        self._samples = np.empty((M.shape[1], 0))

    def wrong(self, size: int) -> np.ndarray:
        """Pins whose columns do not depend on the others, up to `size` of them."""
        if not len(self._free):
            return self._free
        test, Z = self._test, self._sample(size)
        if size < len(self._free):  # a step of power iteration brings out the columns that fit worst
            Z = self._extended(orthonormal((self._M.T @ (self._M @ Z))[self._free]))
        values, directions = ritz(test.F, self._settled(orthonormal(Z)))
        alive = directions[:, values > test.tolerance]
        if not alive.size:
            return self._free[:0]
        return self._free[leading_rows((self._M.T @ orthonormal(self._M @ alive))[self._free])]

    def better(self, size: int) -> np.ndarray:
        """Unknowns that would make better pins, because the null vectors are far larger there."""
        if not len(self._free):
            return self._free
        Z = self._sample(size)
        while (large := self._large(Z)).shape[1] == Z.shape[1] < min(len(self._free), 512):
            Z = self._sample(4 * Z.shape[1])
        return np.setdiff1d(leading_rows(large), self._held) if large.size else self._free[:0]

    def _large(self, Z: np.ndarray) -> np.ndarray:
        if abs(Z).max() <= _GROWTH * abs(Z[self._free]).max():
            return Z[:, :0]
        Z = Z @ np.linalg.svd(np.linalg.qr(Z, mode="r"))[2].T
        return Z[:, abs(Z).max(axis=0) > _GROWTH * abs(Z[self._free]).max(axis=0)]

    def _sample(self, size: int) -> np.ndarray:
        size = min(size, len(self._free))
        if self._samples.shape[1] != size:
            self._samples = self._extended(
                orthonormal(np.random.default_rng(8).standard_normal((len(self._free), size)))
            )
        return self._samples

    def _extended(self, values: np.ndarray) -> np.ndarray:
        Z = np.zeros((self._M.shape[1], values.shape[1]))
        Z[self._free] = values
        return self._settled(Z)

    def _settled(self, Z: np.ndarray) -> np.ndarray:
        """Z with its free entries corrected until M Z is as small as they can make it."""
        scales = (self._inverse.scales / self._test.scales)[:, None]
        previous = np.inf
        for _ in range(_SETTLING_STEPS):
            lengths = np.linalg.norm(Z, axis=0)
            if (np.linalg.norm(self._test.F @ Z, axis=0) <= 0.1 * self._test.tolerance * lengths).all():
                break
            gradient = self._M.T @ (self._M @ Z)
            gradient[self._held] = 0
            step = scales * self._inverse.solve_scaled(scales * gradient)
            Z = Z - step
            if (size := norm(step.ravel())) > previous / 2:
                break
            previous = size
        return Z
