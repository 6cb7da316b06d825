"""The product that orthogonalises null vectors, and projects off them."""

import numpy as np

from . import kernel
from .doubledouble import add, multiply


@kernel
def add_combinations(X: np.ndarray, Z: np.ndarray, C: np.ndarray) -> None:
    """X += Z C for stacks of matrices. X and Z are in double-double."""
    for part in range(C.shape[0]):
        for i in range(Z.shape[2]):
            highs, lows = X[0, part, i], X[1, part, i]
            for j in range(C.shape[1]):
                zh, zl, row = Z[0, part, i, j], Z[1, part, i, j], C[part, j]
                for c in range(len(row)):
                    high, low = multiply(zh, zl, row[c], 0.0)
                    highs[c], lows[c] = add(highs[c], lows[c], high, low)
