"""Sums of products T'H T on the pattern of an earlier one, so that its analysis serves again.

Assemblers drop the entries that happen to be zero. So a matrix may lack some entries of the pattern, which are then
stored as zeros, and it may bring new ones, by which the pattern grows.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ...kernels.congruence import add_congruence
from ...support import parallel
from ...support.precision import as_csr, with_data

Product = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]

# A pattern is given up if it would have so many times the entries that are needed. It is a convention, and decides only
# the speed. With less, matrices that take turns are analysed each time. With more, stale entries cause more fill.
_MOST_ROOM = 1.5


def on_pattern(products: Sequence[Product], pattern: sparse.csr_array) -> sparse.csr_array:
    """The sum of the products. It shares its `indices` with the `pattern` if that has room for all of them."""
    if (total := _summed(products, pattern)) is not None:
        return total
    needed = reduce(add, (_marks(left) @ _marks(H) @ _marks(right) for left, H, right in products))
    both = needed + _marks(pattern)
    grown = as_csr(both if both.nnz <= _MOST_ROOM * needed.nnz else needed)
    grown.sort_indices()
    total = _summed(products, grown)
    assert total is not None
    return total


def _summed(products: Sequence[Product], pattern: sparse.csr_array) -> sparse.csr_array | None:
    dtype = np.result_type(*(matrix.dtype for product in products for matrix in product))
    total = with_data(pattern, np.zeros(pattern.nnz, dtype))
    return total if all(_add(product, total) for product in products) else None


def _add(product: Product, total: sparse.csr_array) -> bool:
    arrays = [(matrix.indptr, matrix.indices, matrix.data) for matrix in (*product, total)]
    n = total.shape[0]

    def add_rows(start: int, stop: int) -> bool:
        return add_congruence(start, stop, *arrays, np.full(n, -1, total.indptr.dtype))

    return all(parallel.chunks(add_rows, n, product[1].nnz))


def _marks(A: sparse.csr_array) -> sparse.csr_array:
    """The pattern, in which no sum can cancel."""
    return with_data(A, np.ones(A.nnz, bool))
