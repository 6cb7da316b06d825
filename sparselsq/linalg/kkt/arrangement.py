"""The scaling of rows and columns, each on its own, and the order of the rows, that prepare a matrix for static pivots.

The caller's scaling treats row i like column i, since refinement needs that of the constraints. It cannot undo the
units of equations that differ from those of their unknowns. Only the factor sees the arrangement.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...kernels.scaling import row_maxima
from ...support.precision import as_csr, magnitudes, product, scale, with_data
from ..ordering.matching import largest_diagonal
from .bordered import Inverse

# Of each iteration in `balanced`. On grids whose rows and columns were scaled at random over 16 decades, the backward
# error of the factor was 1e-7 to 1e-4 without sweeps, and after 10 of each as small as without that scaling. Neither
# iteration must converge: on a nearly triangular matrix, the scales of both limits grow exponentially along the flow.
_SWEEPS = 10
_LARGEST_EXPONENT = 500  # the product of two such powers of two is still a double


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Rows and columns are multiplied by these powers of two. Then row `rows[j]` becomes row j, if that is given."""

    row_scales: np.ndarray
    column_scales: np.ndarray
    rows: np.ndarray | None = None

    @classmethod
    def balanced(cls, K: sparse.csr_array) -> "Arrangement":
        """Scales that give the rows and columns about equal sums, by the iteration of Sinkhorn and Knopp.

        That ignores tiny entries, but is slow to undo extreme units. So it may start from the geometric means.
        """
        A = magnitudes(K)
        transposed = as_csr(A.T)

        def swept(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = _reciprocal(product(A, columns))
            return rows, _reciprocal(product(transposed, rows))

        starts = swept(np.ones(K.shape[0])), swept(_power(-_mean_exponents(A, transposed)))
        # Each sweep raises the product of the scales, so the start with the larger one is nearer to the limit.
        rows, columns = max(starts, key=lambda scales: np.log(scales).sum())
        for _ in range(_SWEEPS):
            rows, columns = swept(columns)
        rows = _power(np.log2(_reciprocal(_largest(scale(A, columns=columns)))))
        return cls(rows, _power(np.log2(_reciprocal(_largest(scale(transposed, columns=rows))))))

    def matched(self, K: sparse.csr_array) -> "Arrangement":
        """The arrangement with the largest diagonal, whose scales differ little from these."""
        rows, of_rows, of_columns = largest_diagonal(self.applied(K))
        row_scales = _power(np.log2(self.row_scales) + of_rows)
        return Arrangement(row_scales, _power(np.log2(self.column_scales) + of_columns), rows)

    def applied(self, K: sparse.csr_array) -> sparse.csr_array:
        K = scale(K, self.row_scales, self.column_scales)
        return K if self.rows is None else as_csr(K[self.rows])

    def solve(self, inverse: Inverse, b: np.ndarray) -> np.ndarray:
        """The solution of K x = b, given the `inverse` of the arranged matrix."""
        b = _scaled(self.row_scales, b)
        return _scaled(self.column_scales, inverse(b if self.rows is None else b[self.rows]))

    def solve_transposed(self, inverse: Inverse, b: np.ndarray) -> np.ndarray:
        """That of K'x = b, given the inverse of the transpose of the arranged matrix."""
        x = inverse(_scaled(self.column_scales, b))
        if self.rows is not None:
            x[self.rows] = x.copy()
        return _scaled(self.row_scales, x)


def _mean_exponents(A: sparse.csr_array, transposed: sparse.csr_array) -> np.ndarray:
    """Those of the columns, after sweeps that bring the geometric mean of each row, and then of each column, to 1."""
    ones = np.ones(A.shape[0])
    sides = []
    for M in (A, transposed):
        pattern = with_data(M, np.sign(M.data))
        logs = with_data(M, np.log2(M.data, out=np.zeros(M.nnz), where=M.data > 0))
        sides.append((pattern, product(logs, ones), np.maximum(product(pattern, ones), 1)))
    exponents = np.zeros(len(ones))
    for pattern, sums, counts in sides * _SWEEPS:
        exponents = (sums - product(pattern, exponents)) / counts
    return exponents


def _largest(A: sparse.csr_array) -> np.ndarray:
    return row_maxima(A.indptr, np.arange(A.nnz, dtype=A.indices.dtype), A.data)


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    """It is 1 for an empty row."""
    return 1 / np.where(sizes > 0, sizes, 1.0).clip(2.0**-_LARGEST_EXPONENT, 2.0**_LARGEST_EXPONENT)


def _power(exponents: np.ndarray) -> np.ndarray:
    return np.exp2(np.rint(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)))


def _scaled(scales: np.ndarray, b: np.ndarray) -> np.ndarray:
    return b * (scales if b.ndim == 1 else scales[:, None])
