"""Vectors whose entries are sums of several doubles, their words, for residuals that cancel beyond double-double."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.balls import add_product
from . import parallel

WORD_BITS = 52


@dataclass(frozen=True, eq=False)
class Words:
    """`balls` has a row for each entry, as `kernels.balls` stores it. Results have as many words as `self`."""

    balls: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, count: int) -> "Words":
        """A double-double vector, with room for so many words."""
        balls = np.zeros((values.shape[1], count + 1))
        balls[:, :2] = values.T
        return cls(balls)

    @property
    def rounded(self) -> np.ndarray:
        """In double-double."""
        return np.ascontiguousarray(self.balls[:, :2].T)

    def __getitem__(self, entries: slice) -> "Words":
        return Words(self.balls[entries])

    def joined(self, other: "Words") -> "Words":
        return Words(np.vstack([self.balls, other.balls]))

    def plus_product(self, A: sparse.csr_array, x: "Words", sign: float = 1.0) -> "Words":
        """self + sign A x."""
        return self._sum(A.indptr, A.indices, A.data, sign, x)

    def plus(self, values: np.ndarray) -> "Words":
        """The sum with a double-double vector."""
        return self._plus_multiple(np.ones(len(self.balls)), Words.of(values, 2))

    def times(self, factors: np.ndarray) -> "Words":
        """Each entry times its double-double factor."""
        zeros = Words(np.zeros_like(self.balls))
        return zeros._plus_multiple(factors[0], self)._plus_multiple(factors[1], self)

    def _plus_multiple(self, factors: np.ndarray, x: "Words") -> "Words":
        places = np.arange(len(factors) + 1, dtype=np.int32)
        return self._sum(places, places[:-1], np.ascontiguousarray(factors), 1.0, x)

    def _sum(self, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, sign: float, x: "Words") -> "Words":
        out = np.empty_like(self.balls)
        arguments = indptr, indices, data, sign, x.balls, self.balls, out
        parallel.chunks(lambda start, stop: add_product(start, stop, *arguments), len(out), len(data) * out.shape[1])
        out[:, -1] = 0  # no bound is wanted
        return Words(out)
