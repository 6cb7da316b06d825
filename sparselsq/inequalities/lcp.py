"""A guess of the optimal face by principal pivoting on the complementarity problem of Golub and Saunders, (9.5):

    w = M z + q,    w >= 0,    z >= 0,    w'z = 0,

where q holds the slacks at the solution without inequalities, and M = G inverse(H) G' on the equalities' null space.
The most violated row is driven to its limit, while rows whose multipliers reach zero on the way leave. M is dense, so
only the columns of the rows that enter are formed. The method suits problems with few active rows.
"""

import numpy as np
from scipy import linalg

from .faces import Face
from .program import FREE, Point, Program

_DEPENDENT = 1e-11  # share of a row's diagonal entry of M below which its pivot is noise
_NEGLIGIBLE = 1e-11  # a violation below this share of the largest unknown is left to the exact solves


def guess(program: Program, base: Point, limit: int) -> Point | None:
    """Pivot from `base`, the solution with the equalities alone, until no row is violated.

    Returns None if `limit` pivots are not enough, or if the rows seem infeasible.
    """
    x, basis = base.x.copy(), _Basis(len(base.x))
    entering = None
    for _ in range(limit):
        if entering is None:
            values = program.values(x)
            excess = np.where(program.limited, np.maximum(program.lower - values, values - program.upper), 0.0)
            excess[basis.rows] = 0
            row = int(excess.argmax())
            if excess[row] <= _NEGLIGIBLE * abs(x).max():
                z, side = np.zeros(len(values)), np.full(len(values), FREE)
                z[basis.rows], side[basis.rows] = np.multiply(basis.signs, basis.z), np.negative(basis.signs)
                return program.point(x, z + base.z, side)
            sign, gap, z_new = 1 if values[row] < program.lower[row] else -1, excess[row], 0.0
            entering = sign * (
                program.C[[row]].toarray()[0] if row < program.p else np.eye(1, len(x), row - program.p)[0]
            )
            response = _response(base.result, entering)
        diagonal, half = entering @ response, _solve_triangular(basis.R.T, basis.responses @ entering, lower=True)
        z_decrease, pivot = _solve_triangular(basis.R, half, lower=False), diagonal - half @ half
        full = gap / pivot if pivot > _DEPENDENT * max(diagonal, 1.0) else np.inf
        blocks = np.append(np.where(z_decrease > 0, basis.z / z_decrease, np.inf), full)
        k, step = int(blocks.argmin()), blocks.min()
        if step == np.inf:
            return None
        x += step * (response - z_decrease @ basis.responses)
        basis.z, gap, z_new = np.maximum(basis.z - step * z_decrease, 0), gap - step * pivot, z_new + step
        if k < len(basis.rows):
            basis.remove(k)
        else:
            basis.append(row, sign, z_new, response, np.append(half, np.sqrt(pivot)))
            entering = None
    return None


class _Basis:
    """The active rows, their multipliers z, and the Cholesky factor R of their part of M.

    `responses` holds, for each of these rows, the change of x per unit of its multiplier.
    """

    def __init__(self, n: int) -> None:
        self.rows: list[int] = []
        self.signs: list[int] = []
        self.z, self.R, self._store = np.empty(0), np.empty((0, 0)), np.empty((8, n))

    @property
    def responses(self) -> np.ndarray:
        return self._store[: len(self.rows)]

    def append(self, row: int, sign: int, z: float, response: np.ndarray, column: np.ndarray) -> None:
        if len(self.rows) == len(self._store):
            self._store = np.vstack([self._store, self._store])
        self._store[len(self.rows)] = response
        self.rows.append(row)
        self.signs.append(sign)
        self.z, self.R = np.append(self.z, z), np.pad(self.R, (0, 1))
        self.R[:, -1] = column

    def remove(self, k: int) -> None:
        del self.rows[k], self.signs[k]
        count = len(self.rows)
        self._store[k:count] = self._store[k + 1 : count + 1]
        self.z = np.delete(self.z, k)
        self.R = linalg.qr_delete(np.eye(count + 1), self.R, k, which="col", check_finite=False)[1][:count]


def _response(face: Face, row: np.ndarray) -> np.ndarray:
    """The change of x on the face when `row` is added to the linear term c."""
    x = np.zeros(len(row))
    if face.free.any():
        x[face.free] = face.refinement.correct(row[face.free], np.zeros(len(face.rows)))[0]
    return x


def _solve_triangular(T: np.ndarray, b: np.ndarray, lower: bool) -> np.ndarray:
    return linalg.solve_triangular(T, b, lower=lower, check_finite=False) if len(b) else b
