"""A sparse matrix with scaled rows and columns, which shares the entries of the unscaled one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.precision import product, scale


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """diag(rows) F diag(columns). Without `columns`, they are ones."""

    F: sparse.csr_array
    rows: np.ndarray
    columns: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.F.shape

    def matrix(self) -> sparse.csr_array:
        return scale(self.F, self.rows, self.columns)

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        """The product with a vector, or with the columns of a matrix."""
        Y = product(self.F, X if self.columns is None else (X.T * self.columns).T)
        np.multiply(Y.T, self.rows, out=Y.T)
        return Y
