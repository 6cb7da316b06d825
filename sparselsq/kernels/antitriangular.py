"""The Householder sweep to block anti-triangular form, and the solves with its anti-triangular block.

The symmetric matrix is

    [ W   Z'  Y ]  k rows
    [ Z   X   C ]  q rows
    [ Y'  C'  0 ]  k rows

Y is upper anti-triangular. C is upper anti-trapezoidal: its column k - 1 - i ends at row i. Z and C are stored by
columns, and W and X by their lower triangles. Step i reflects row i with the rows of that column, and removes it.
"""

import numpy as np

from . import summing_kernel


@summing_kernel
def sweep(W: np.ndarray, Z: np.ndarray, X: np.ndarray, Y: np.ndarray, C: np.ndarray, tau: np.ndarray) -> None:
    """Reduce in place, and leave the reflections I - tau (1, v)(1, v)' in C.

    At first W must be diagonal and Z lower trapezoidal. The steps then never touch the columns of Z after their own.
    """
    k, q = C.shape
    p = np.empty(q)
    for i in range(k):
        pivot, size = k - 1 - i, min(i + 1, q)
        v, z = C[pivot, :size], Z[i]
        head, squares = Y[i, pivot], _dot(v, v)
        if squares == 0:
            tau[i] = 0.0
            continue
        beta = -np.copysign(np.sqrt(head * head + squares), head)
        Y[i, pivot], tau[i] = beta, (beta - head) / beta
        for r in range(size):
            v[r] /= head - beta
        for j in range(pivot):
            Y[i, j] = _reflect(tau[i], v, Y[i, j], C[j])
        for j in range(i):
            W[i, j] = _reflect(tau[i], v, W[i, j], Z[j])
        for r in range(size, q):
            z[r] = _reflect(tau[i], v, z[r], X[r])

        # The rows that are reflected from both sides: M -= u p' + p u', for u = (1, v).
        corner = W[i, i] + _dot(v, z)
        for r in range(size):
            row, total, weight = X[r], 0.0, v[r]
            for t in range(r):
                total += row[t] * v[t]
                p[t] += row[t] * weight
            p[r] = z[r] + total + row[r] * weight
        half = tau[i] * (corner + _dot(v, p)) / 2
        corner = tau[i] * (corner - half)
        W[i, i] -= 2 * corner
        for r in range(size):
            p[r] = tau[i] * (p[r] - half * v[r])
            z[r] -= p[r] + corner * v[r]
            row, left, right = X[r], v[r], p[r]
            for t in range(r + 1):
                row[t] -= left * p[t] + right * v[t]


@summing_kernel
def apply(C: np.ndarray, tau: np.ndarray, head: np.ndarray, tail: np.ndarray, backwards: bool) -> None:
    """Apply the sweep's reflections to the vector (head, tail), or undo them."""
    k, q = C.shape
    for step in range(k):
        i = k - 1 - step if backwards else step
        head[i] = _reflect(tau[i], C[k - 1 - i, : min(i + 1, q)], head[i], tail)


@summing_kernel
def divide(Y: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The solution of Y x = f."""
    k = len(f)
    x = np.empty(k)
    for j in range(k):
        x[j] = (f[k - 1 - j] - _dot(x[:j], Y[k - 1 - j])) / Y[k - 1 - j, j]
    return x


@summing_kernel
def divide_transposed(Y: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The solution of Y'x = f."""
    k = len(f)
    x, rest = np.empty(k), f.copy()
    for i in range(k):
        x[i] = known = rest[k - 1 - i] / Y[i, k - 1 - i]
        for j in range(k - 1 - i):
            rest[j] -= Y[i, j] * known
    return x


@summing_kernel
def _dot(v: np.ndarray, w: np.ndarray) -> float:
    """Over the length of v."""
    total = 0.0
    for t in range(len(v)):
        total += v[t] * w[t]
    return total


@summing_kernel
def _reflect(tau: float, v: np.ndarray, head: float, tail: np.ndarray) -> float:
    """Reflect (head, tail): the tail in place, and the head as the result."""
    amount = tau * (head + _dot(v, tail))
    for t in range(len(v)):
        tail[t] -= amount * v[t]
    return head - amount
