"""Vectors whose entries are sums of several doubles, their words, for residuals that cancel beyond double-double."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.extended.words import add_product
from . import parallel

WORD_BITS = 52
_STEP_PASSES = 5  # one for each of the two words that cancel, two for a double-double result, and one to spare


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
        return Words(self.parts.copy())._add(A.indptr, A.indices, A.data, x.parts)

    def plus(self, values: np.ndarray) -> "Words":
        """The sum with a double-double vector."""
        return Words(self.parts.copy())._add(*_identity(values.shape[1]), values)

    def times(self, factors: np.ndarray) -> "Words":
        """Each entry times its double-double factor."""
        terms = factors if factors[1].any() else factors[:1]
        places = np.arange(terms.shape[1] + 1, dtype=np.int32)
        zeros = Words(np.zeros(self.parts.shape))
        return zeros._add(len(terms) * places, np.repeat(places[:-1], len(terms)), terms.T.flatten(), self.parts)

    def correct(self, step: np.ndarray, A: sparse.csr_array | None = None) -> None:
        """Add a double-double step in place, or A times it. It may cancel two words, as a step of refinement does.

        If it cancels more, the sum is as exact, but its first words hold it only to EPS^5 of the step.
        """
        indptr, indices, data = _identity(step.shape[1]) if A is None else (A.indptr, A.indices, A.data)
        self._add(indptr, indices, data, step, _STEP_PASSES)

    def _add(
        self, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, passes: int = 0
    ) -> "Words":
        arguments = indptr, indices, data, np.ascontiguousarray(x), passes or 2 * self.count - 3, self.parts
        parallel.chunks(
            lambda start, stop: add_product(start, stop, *arguments), len(indptr) - 1, len(data) * self.count
        )
        return self


def _identity(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.arange(n + 1, dtype=np.int32)
    return places, places[:-1], np.ones(n)
