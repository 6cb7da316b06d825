"""Tiny pivots that a factorization has replaced, and the Sherman-Morrison-Woodbury formula that takes them out again.

The factor is that of M = K + U A V', where A is diagonal, and U and V have unit columns for the rows and the columns of
the replaced pivots. With Z = inverse(M) U and the capacitance matrix W = inverse(A) - V'Z,

    inverse(K) = inverse(M) + Z inverse(W) V' inverse(M).
"""

from dataclasses import dataclass

import numpy as np

from ...support.precision import EPS
from .bordered import Inverse

TINY_PIVOT = 1e-8  # the root of the rounding unit, since a smaller pivot could cost more than half the digits
NEW_PIVOT = 1.0  # the size of the largest entries
# A cap. Taking a replaced pivot out again costs a solve and a dense column. Beyond the cap all of them stay in, and
# refinement is then unlikely to converge.
MOST_REPLACED = 100


@dataclass(frozen=True, eq=False)
class Woodbury:
    """`solve` multiplies by inverse(M). W is singular if K is."""

    solve: Inverse
    columns: np.ndarray
    Z: np.ndarray
    W: np.ndarray

    @classmethod
    def of(cls, solve: Inverse, nodes: int, rows: np.ndarray, columns: np.ndarray, added: np.ndarray) -> "Woodbury":
        U = np.zeros((nodes, len(added)), added.dtype)
        U[rows, np.arange(len(added))] = 1
        Z = solve(U)
        return cls(solve, columns, Z, np.diag(1 / added) - Z[columns])

    def inverse(self, left: np.ndarray, values: np.ndarray, right: np.ndarray) -> Inverse:
        """That of K, given W = left diag(values) right with unitary factors.

        It stays finite for a singular K, so that refinement can find the null vector.
        """
        values = np.copysign(np.maximum(abs(values), EPS**2), values)
        W_inverse = right.conj().T / values @ left.conj().T

        def inverse(side: np.ndarray) -> np.ndarray:
            x = self.solve(side)
            return x + self.Z @ (W_inverse @ x[self.columns])

        return inverse
