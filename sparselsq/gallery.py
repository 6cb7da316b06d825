"""Generated test problems: networks on a square grid, and dense problems of a chosen condition."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .errors import InputError

__all__ = ["Example", "conditioned", "distance_network", "levelling_network", "truss"]

_POINTS_PER_HELD_DISTANCE = 100


@dataclass(frozen=True)
class Example:
    """Minimise |A x - b| subject to B x = d. B has no rows where there are no constraints."""

    A: sparse.csr_array
    b: np.ndarray
    B: sparse.csr_array
    d: np.ndarray


def distance_network(side: int, seed: int = 0) -> Example:
    """Linearised distances from each of side x side jittered points to its 8 neighbours, with noise.

    The equality rows hold one distance for every hundred points, and three coordinates as the datum.
    """
    rng = np.random.default_rng(seed)
    start, end = _edges(side, diagonals=True)
    points = _grid(side) + rng.uniform(-0.3, 0.3, (side * side, 2))
    direction = points[end] - points[start]
    A = _bars(start, end, direction / np.hypot(*direction.T)[:, None])
    held = rng.choice(len(start), side * side // _POINTS_PER_HELD_DISTANCE, replace=False)
    B = sparse.vstack([A[held], _plane_datum(side)], format="csr")
    truth = rng.standard_normal(A.shape[1])
    return Example(A, A @ truth + 0.01 * rng.standard_normal(A.shape[0]), B, B @ truth)


def levelling_network(side: int, seed: int = 0) -> Example:
    """Height differences between neighbours in a side x side grid. Its loops do not close; B fixes one height."""
    start, end = _edges(side, diagonals=False)
    A = _bars(start, end, np.ones((len(start), 1)))
    b = np.random.default_rng(seed).standard_normal(len(start))
    return Example(A, b, sparse.eye_array(1, side * side, format="csr"), np.ones(1))


def truss(side: int, seed: int = 0) -> Example:
    """A cross-braced plane truss with random elongations; B holds its supports.

    The joints have integer coordinates and the rows are not normalised, so redundant bars are exactly dependent.
    """
    rng = np.random.default_rng(seed)
    start, end = _edges(side, diagonals=True)
    points = 8 * _grid(side) + rng.integers(-2, 3, (side * side, 2))
    A = _bars(start, end, (points[end] - points[start]) / 8)
    return Example(A, rng.standard_normal(len(start)), _plane_datum(side), np.zeros(3))


def conditioned(m: int, n: int, condition: float, constraints: int = 0, seed: int = 0) -> Example:
    """A dense problem whose A has singular values from 1 down to 1/condition, with a residual as large as A x."""
    if not 0 <= constraints <= n < m:
        raise InputError(f"sizes must satisfy 0 <= constraints <= n < m, not {constraints}, {n} and {m}", "n")
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((m, n + 1)))[0]
    V = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = U[:, :n] * np.geomspace(1, 1 / condition, n) @ V.T
    B = rng.standard_normal((constraints, n))
    truth = rng.standard_normal(n)
    fit = A @ truth
    return Example(sparse.csr_array(A), fit + np.linalg.norm(fit) * U[:, n], sparse.csr_array(B), B @ truth)


def _grid(side: int) -> np.ndarray:
    return np.column_stack(np.divmod(np.arange(side * side), side))


def _edges(side: int, diagonals: bool) -> tuple[np.ndarray, np.ndarray]:
    if side < 2:
        raise InputError(f"side must be at least 2, not {side}", "side")
    at = np.arange(side * side, dtype=np.int32).reshape(side, side)
    pairs = [(at[:, :-1], at[:, 1:]), (at[:-1], at[1:])]
    if diagonals:
        pairs += [(at[:-1, :-1], at[1:, 1:]), (at[:-1, 1:], at[1:, :-1])]
    return np.concatenate([a.ravel() for a, _ in pairs]), np.concatenate([b.ravel() for _, b in pairs])


def _bars(start: np.ndarray, end: np.ndarray, direction: np.ndarray) -> sparse.csr_array:
    """One row for each edge: the movement of its end less that of its start, along `direction`."""
    m, dim = direction.shape
    axes = np.arange(dim, dtype=np.int32)
    columns = np.hstack([dim * start[:, None] + axes, dim * end[:, None] + axes])
    offsets = 2 * dim * np.arange(m + 1, dtype=np.int32)
    A = sparse.csr_array((np.hstack([-direction, direction]).ravel(), columns.ravel(), offsets))
    A.eliminate_zeros()
    return A


def _plane_datum(side: int) -> sparse.csr_array:
    """Rows that hold the first point, and stop the rotation at the last point of its grid line."""
    return sparse.eye_array(2 * side * side, format="csr")[[0, 1, 2 * (side - 1)]]
