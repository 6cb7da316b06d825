"""The order of the rows that gives a square matrix its largest diagonal, and the scaling that goes with it.

The product of the diagonal is made as large as it can be. The dual variables of that assignment problem scale the
diagonal to about 1, and all other entries to no more (Olschowka and Neumaier, Linear Algebra Appl. 240, 1996). SciPy's
matchings give no dual variables.
"""

from functools import partial

import numpy as np
from scipy import sparse

from ...kernels.ordering.matching import FREE, match
from ...support.interruptible import ENTRY_FLOPS, interruptibly
from ...support.precision import complement

# An entry on the diagonal counts as larger by so many bits, since a row that moves makes the pattern less symmetric
# and so adds fill. Other entries may then be 2^3 after scaling, which threshold pivoting would allow too.
_DIAGONAL_BITS = 3
# Sizes are rounded to this fraction of a bit. A search then stops at the first of many chains that are about as good,
# which made the matching 9 times faster on Oseen flow with little viscosity. Whole bits gained no more.
_RESOLUTION = 0.25


def largest_diagonal(K: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row for each column, and the binary logarithms of the factors for the rows and for the columns of K.

    K is real or complex. If it is singular by its pattern, the rows that are left over get zeros.
    """
    n = K.shape[0]
    row = np.repeat(np.arange(n), np.diff(K.indptr))
    bonus = _DIAGONAL_BITS * (row == K.indices)
    with np.errstate(divide="ignore"):
        costs = -_RESOLUTION * np.rint(np.log2(abs(K.data)) / _RESOLUTION) - bonus
    prices = _least(costs - _least(costs, row, n)[row], K.indices, n)
    entries = np.empty(n, np.int64)
    interruptibly(partial(match, K.indptr, K.indices, costs, prices, entries), ENTRY_FLOPS * K.nnz)

    is_matched = entries != FREE
    entries = entries[is_matched]
    columns = K.indices[entries]
    rows = np.empty(n, int)
    rows[columns] = np.flatnonzero(is_matched)
    rows[complement(columns, n)] = np.flatnonzero(~is_matched)

    of_rows = _least(costs - prices[K.indices], row, n)
    of_rows[is_matched] += bonus[entries]
    return rows, of_rows, prices


def _least(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The least value of each group, or 0 if it has no finite one."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, values)
    return np.where(least < np.inf, least, 0.0)
