"""The order of the rows that gives a square matrix its largest diagonal, and the scaling that goes with it.

The product of the diagonal is made as large as it can be. The dual variables of that assignment problem scale the
diagonal to about 1, and all other entries to no more (Olschowka and Neumaier, Linear Algebra Appl. 240, 1996). Neither
the order nor the diagonal depends on the units of the rows and columns. SciPy's matchings give no dual variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...kernels.ordering.matching import FREE, match
from ...kernels.scaling import row_maxima
from ...support.interruptible import ENTRY_FLOPS, interruptibly
from ...support.precision import as_csr, complement, with_data

# An entry on the diagonal counts as larger by so many bits, since a row that moves makes the pattern less symmetric
# and so adds fill. Other entries may then be 2^3 after scaling, which threshold pivoting would allow too.
_DIAGONAL_BITS = 3
_LARGEST_EXPONENT = 500  # the product of two such powers of two is still a double


@dataclass(frozen=True, eq=False)
class Matching:
    """Row `rows[j]` becomes row j, and is then multiplied by `row_scales[j]`. The scales are powers of two."""

    rows: np.ndarray
    row_scales: np.ndarray
    column_scales: np.ndarray

    @classmethod
    def of(cls, K: sparse.csr_array) -> "Matching":
        """K is real or complex. If it is singular by its pattern, the rows that are left over get zeros."""
        n = K.shape[0]
        row = np.repeat(np.arange(n), np.diff(K.indptr))
        sizes = abs(K.data)
        with np.errstate(divide="ignore"):
            costs = -np.log2(sizes) - _DIAGONAL_BITS * (row == K.indices)
        prices = _least(costs - _least(costs, row, n)[row], K.indices, n)
        entries = np.empty(n, np.int64)
        interruptibly(partial(match, K.indptr, K.indices, costs, prices, entries), ENTRY_FLOPS * K.nnz)

        is_matched = entries != FREE
        entries = entries[is_matched]
        columns = K.indices[entries]
        rows = np.empty(n, int)
        rows[columns] = np.flatnonzero(is_matched)
        rows[complement(columns, n)] = np.flatnonzero(~is_matched)

        column_scales = _power(prices - np.median(prices))
        sizes *= column_scales[K.indices]
        largest = row_maxima(K.indptr, np.arange(K.nnz, dtype=K.indices.dtype), sizes)
        largest[is_matched] = np.maximum(sizes[entries], largest[is_matched] / 2**_DIAGONAL_BITS)
        row_scales = _power(-np.log2(largest, out=np.zeros(n), where=largest > 0))
        return cls(rows, row_scales[rows], column_scales)

    def applied(self, K: sparse.csr_array) -> sparse.csr_array:
        K = as_csr(K[self.rows])
        return with_data(K, K.data * (np.repeat(self.row_scales, np.diff(K.indptr)) * self.column_scales[K.indices]))

    def solve(self, inverse: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
        """The solution of K x = b, given the `inverse` of the matrix to which the matching was `applied`."""
        return _scaled(self.column_scales, inverse(_scaled(self.row_scales, b[self.rows])))

    def solve_transposed(self, inverse: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
        """That of K'x = b, given the inverse of the transpose of that matrix."""
        permuted = _scaled(self.row_scales, inverse(_scaled(self.column_scales, b)))
        x = np.empty_like(permuted)
        x[self.rows] = permuted
        return x


def _scaled(scales: np.ndarray, b: np.ndarray) -> np.ndarray:
    return b * (scales if b.ndim == 1 else scales[:, None])


def _least(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The least value of each group, or 0 if it has no finite one."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, values)
    return np.where(least < np.inf, least, 0.0)


def _power(exponents: np.ndarray) -> np.ndarray:
    return np.exp2(np.rint(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)))
