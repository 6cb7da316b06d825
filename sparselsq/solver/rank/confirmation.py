"""Which of the free columns truly depend on the others. The search only shows that a factor in doubles cannot tell.

A free column yields a vector z that is 1 there, and makes the residual r = F z as small as the basic columns can.
`support.rounding.is_null` decides from these two. A column that fails is released, which means that it becomes basic.
The factor is kept all the same: the released columns enter through their residuals, by Gram-Schmidt.

Independent parts of F are judged apart, and side by side.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...kernels.doubledouble import plus, widen
from ...linalg.seminormal import Seminormal
from ...support import rounding
from ...support.caching import cached_property
from ...support.precision import as_csr, cancelling_product, column_norms, magnitudes, norm, residual
from ...support.probing import PROBE_TOL

# A random vector clears all its free columns if each row is within this part of what is allowed. The margin is for a
# column whose part in the vector is smaller than that of the others.
_SAMPLE_MARGIN = 0.25
_CONVERGED = 1 / 64  # refinement ends once a step changes no residual by more than this part of what is allowed
_MAX_STEPS = 80  # each step at least halves the change, and 2^-80 is below that part of `rounding.EXACT_DEPENDENCE`
# Rounding errors alone can keep a random vector from clearing its columns. So a review also ends when the column that
# fits worst has been confirmed in so many rounds, which is one more than a free network in space has null vectors.
_MAX_CONFIRMATIONS = 8
# Each round that releases columns keeps a vector, against which all later ones are made orthogonal. Beyond about so
# many, a search with a finer tolerance is quicker.
_MAX_RELEASES = 8


@dataclass(frozen=True, eq=False)
class _Direction:
    """A vector z and its residual r = -F z, which is computed from z in double-double."""

    z: np.ndarray
    r: np.ndarray


class Confirmation:
    """Tests the `free` columns of F, none of them empty. `inverse` factors M, the rows of F with any weights.

    A column is dependent if changing each entry by the given `share` could make it so.

    Attributes:
        released: The free columns that a `review` has found to be independent.
        null_vector: The last vector that has passed, if any has.
        weakest: The least |F z| / |C z| among their vectors, where C holds the norms of the columns.
    """

    def __init__(
        self, F: sparse.csr_array, M: sparse.csr_array, inverse: Seminormal, free: np.ndarray, share: float
    ) -> None:
        self._F = F
        self._share = share
        self._M = M
        self._inverse = inverse
        self._free = free
        self._sizes = magnitudes(F)
        self._largest = np.zeros(F.shape[1])  # the largest entry of each column
        np.maximum.at(self._largest, F.indices, self._sizes.data)
        self._basis: list[_Direction] = []  # of the released columns; in each part, the residuals are orthonormal
        self.released = free[:0]
        self.null_vector: np.ndarray | None = None
        self.weakest = np.inf

    def is_plain(self) -> bool:
        """Whether random vectors show that all free columns are dependent. Mostly they do, in a few solves."""
        return self._misfitting_sample(self._free) is None

    def review(self, scales: np.ndarray) -> bool:
        """Test the columns that fit worst, one from each part in a round. The rows of M must be those of F.

        `scales` is the inverse of C. Returns False if too many rounds release a column.
        """
        row_parts, column_parts = self._parts
        waiting = self._free
        confirmations = 0
        while confirmations < _MAX_CONFIRMATIONS and (sample := self._misfitting_sample(waiting)) is not None:
            suspects = waiting[np.isin(column_parts[waiting], row_parts[self._misses(sample)])]
            suspects = suspects[np.argsort(-abs(sample.r @ self._F)[suspects] / self._largest[suspects])]
            chosen = suspects[np.unique(column_parts[suspects], return_index=True)[1]]
            waiting = np.setdiff1d(waiting, chosen)
            direction, converged = self._refined(chosen, np.ones(len(chosen)))
            is_real = ~self._is_null(direction)
            if (null_part := direction.z * ~is_real[column_parts]).any():
                self.null_vector = null_part
            if not converged or not is_real.any():
                confirmations += 1
            elif len(self._basis) == _MAX_RELEASES:
                return False
            else:
                self.released = np.append(self.released, chosen[is_real[column_parts[chosen]]])
                self._extend_basis(direction, is_real, scales)
        return True

    def removes_any_error(self) -> bool:
        """Whether refinement removes a random error from the basic columns. A part along a null vector would stay."""
        z = np.zeros((2, self._F.shape[1]))
        zeros = np.zeros((2, self._F.shape[0]))
        norms = column_norms(self._F)
        z[0] = np.random.default_rng(12).standard_normal(len(norms)) / np.where(norms > 0, norms, 1.0)
        z[0, self._free] = 0
        previous = np.inf
        for _ in range(_MAX_STEPS):
            r = residual(self._F, z, zeros)
            if norm(norms * z[0]) <= PROBE_TOL:
                return True
            if not norm(r[0]) < previous / 2:
                break
            previous = norm(r[0])
            z = plus(z, widen(self._step(z, r)))
        return False

    def _misfitting_sample(self, columns: np.ndarray) -> _Direction | None:
        """A vector with random values in these free columns that misses some row, if there is one.

        The misfits of two columns can cancel. So a second vector takes the signs with which they add up, as in Hager's
        estimate of a norm.
        """
        rng = np.random.default_rng(len(columns))
        signs = rng.choice([-1.0, 1.0], len(columns))
        for _ in range(min(2, len(columns))):
            sample = self._refined(columns, signs * rng.uniform(1, 2, len(columns)), until_null=True)[0]
            if self._misses(sample).any():
                return sample
            self.null_vector = sample.z
            signs = np.where((sample.r @ self._F)[columns] < 0, -1.0, 1.0)
        return None

    def _misses(self, sample: _Direction) -> np.ndarray:
        """The rows that a sample misses. Each of its free columns has a largest term of at least 1."""
        terms = np.maximum(self._sizes @ abs(sample.z), 1.0)
        return ~(abs(sample.r) <= _SAMPLE_MARGIN * self._share * terms)

    def _is_null(self, direction: _Direction) -> np.ndarray:
        """For each part, whether its share of the direction is a null vector."""
        row_parts, column_parts = self._parts
        floors = np.zeros(self._part_count)
        np.maximum.at(floors, column_parts, self._largest * abs(direction.z))
        return rounding.is_null(direction.r, self._sizes @ abs(direction.z), floors, row_parts, self._share)

    def _refined(self, columns: np.ndarray, terms: np.ndarray, until_null: bool = False) -> tuple[_Direction, bool]:
        """The direction with the least residual whose `columns` have these largest terms, and whether it converged."""
        z = np.zeros((2, self._F.shape[1]))
        zeros = np.zeros((2, self._F.shape[0]))
        z[0, columns] = terms / self._largest[columns]
        r = residual(self._F, z, zeros)
        previous = np.inf
        for _ in range(_MAX_STEPS):
            z = plus(z, widen(self._step(z, r)))
            before, r = r, residual(self._F, z, zeros)
            direction = _Direction(z[0], r[0])
            change = abs(r[0] - before[0]).max()
            if change <= _CONVERGED * self._share or (until_null and not self._misses(direction).any()):
                return direction, True
            if not change < previous / 2:
                break
            previous = change
        return direction, False

    def _step(self, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The correction of z in the basic and the released columns."""
        if self._M is self._F:
            gradient = cancelling_product(self._transposed, r)
        else:
            gradient = residual(self._M, z, np.zeros_like(r))[0] @ self._M
        gradient[self._free] = 0
        step = self._inverse.solve(gradient)
        step[self._free] = 0
        for released in self._basis:
            row_parts, column_parts = self._parts
            step -= np.bincount(row_parts, released.r * r[0], self._part_count)[column_parts] * released.z
        return step

    def _extend_basis(self, direction: _Direction, is_real: np.ndarray, scales: np.ndarray) -> None:
        row_parts, column_parts = self._parts
        misfits = np.sqrt(np.bincount(row_parts, direction.r**2, self._part_count))
        lengths = np.sqrt(np.bincount(column_parts, (direction.z / scales) ** 2, self._part_count))
        self.weakest = min(self.weakest, float((misfits[is_real] / lengths[is_real]).min()))
        factors = np.divide(1.0, misfits, out=np.zeros(len(misfits)), where=is_real)
        self._basis.append(_Direction(direction.z * factors[column_parts], direction.r * factors[row_parts]))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return as_csr(self._F.T)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of the independent part to which each row belongs, and each column."""
        labels = connected_components(sparse.block_array([[None, self._F], [self._transposed, None]]), directed=False)[
            1
        ]
        return labels[: self._F.shape[0]], labels[self._F.shape[0] :]

    @cached_property
    def _part_count(self) -> int:
        return 1 + max(int(labels.max()) for labels in self._parts)
