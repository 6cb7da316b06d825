"""A running sum of weighted Gram matrices in double-double, which is as sparse as the sum of their patterns."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import plus
from ..support.precision import as_csr
from .factorization import gram


@dataclass(frozen=True, eq=False)
class GramSum:
    """Entry (i, j) of a matrix of order n is stored under the key i n + j."""

    keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    values: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))

    def plus(self, rows: sparse.csr_array, weights: np.ndarray) -> "GramSum":
        """The sum with rows' diag(weights) rows, for weights in double-double."""
        high, low = gram(rows, weights)
        new = np.repeat(np.arange(high.shape[0]) * high.shape[0], np.diff(high.indptr)) + high.indices
        keys = np.sort(np.concatenate([self.keys, new]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
        values = np.zeros((2, 2, len(keys)))
        values[0][:, np.searchsorted(keys, self.keys)] = self.values
        values[1][:, np.searchsorted(keys, new)] = high.data, low.data
        return GramSum(keys, plus(*values))

    def terms(self, n: int) -> list[sparse.csr_array]:
        """The high and the low part."""
        indptr = np.searchsorted(self.keys, n * np.arange(n + 1))
        return [as_csr(sparse.csr_array((part, self.keys % n, indptr), (n, n))) for part in self.values]
