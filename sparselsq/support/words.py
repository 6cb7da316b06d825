"""Vectors whose entries are sums of several doubles, their words, for residuals that cancel beyond double-double."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.extended.words import add_product
from . import parallel

WORD_BITS = 52


@dataclass(frozen=True, eq=False)
class Words:
    """`parts` has a row for each word, the largest first. Results have as many words as `self`."""

    parts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, count: int) -> "Words":
        """A double-double vector, with room for so many words."""
        parts = np.zeros((count, values.shape[1]))
        parts[:2] = values
        return cls(parts)

    @property
    def count(self) -> int:
        return len(self.parts)

    @property
    def rounded(self) -> np.ndarray:
        """In double-double."""
        return self.parts[:2].copy()

    def __getitem__(self, entries: slice) -> "Words":
        return Words(self.parts[:, entries])

    def __neg__(self) -> "Words":
        return Words(-self.parts)

    def joined(self, other: "Words") -> "Words":
        return Words(np.hstack([self.parts, other.parts]))

    def plus_product(self, A: sparse.csr_array, x: "Words") -> "Words":
        """self + A x."""
        return self._sum(A.indptr, A.indices, A.data, x)

    def plus(self, values: np.ndarray) -> "Words":
        """The sum with a double-double vector."""
        places = np.arange(values.shape[1] + 1, dtype=np.int32)
        return self._sum(places, places[:-1], np.ones(values.shape[1]), Words(values))

    def times(self, factors: np.ndarray) -> "Words":
        """Each entry times its double-double factor."""
        terms = factors if factors[1].any() else factors[:1]
        places = np.arange(terms.shape[1] + 1, dtype=np.int32)
        zeros = Words(np.zeros(self.parts.shape))
        return zeros._sum(len(terms) * places, np.repeat(places[:-1], len(terms)), terms.T.flatten(), self)

    def _sum(self, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: "Words") -> "Words":
        out = np.empty(self.parts.shape)
        arguments = indptr, indices, data, np.ascontiguousarray(x.parts), np.ascontiguousarray(self.parts), out
        parallel.chunks(lambda start, stop: add_product(start, stop, *arguments), len(indptr) - 1, len(data) * len(out))
        return Words(out)
