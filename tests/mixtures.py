"""Mixtures of a few columns of a non-negative matrix, and non-negative least squares in rational arithmetic."""

import numpy as np
from oracle import flint
from scipy import sparse

KINDS = ("counts", "spectra", "peaks", "band")


def mixture(kind, m, n, parts, seed=0):
    """A, b and x, where b = A x and x has so many positive integers. That product is exact only for "counts"."""
    rng = np.random.default_rng(seed)
    if kind == "counts":
        A = rng.integers(0, 100, (m, n)).astype(float)
    elif kind == "spectra":
        A = rng.dirichlet(np.full(m, 0.3), n).T
    elif kind == "peaks":  # Gaussians that overlap their neighbours, so that A is singular to working precision
        A = np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) * min(n / 4, m)) ** 2))
    else:  # sparse, with 8 entries in each column
        columns = np.repeat(np.arange(n), 8)
        rows = (columns * m // n + rng.integers(30, size=8 * n)) % m
        A = sparse.csr_array((rng.random(8 * n), (rows, columns)), (m, n))
    x = np.zeros(n)
    x[rng.choice(n, parts, replace=False)] = rng.integers(1, 300, parts)
    return A, A @ x, x


def exact_non_negative(A, b):
    """The x >= 0 that minimises |A x - b|, by Lawson and Hanson's method without rounding errors."""
    rows = np.column_stack([A.toarray() if sparse.issparse(A) else A, b]).tolist()
    M = flint.fmpq_mat([[flint.fmpq(*value.as_integer_ratio()) for value in row] for row in rows])
    N, n = (M.transpose() * M).tolist(), A.shape[1]
    x = {}
    while True:
        pulls = [N[j][n] - sum(N[j][k] * value for k, value in x.items()) for j in range(n)]
        if max(pulls) <= 0:
            return np.array([float(x.get(j, 0)) for j in range(n)])
        x[pulls.index(max(pulls))] = flint.fmpq(0)
        while True:
            face = flint.fmpq_mat([[N[j][k] for k in x] for j in x])
            goal = dict(zip(x, face.solve(flint.fmpq_mat([[N[j][n]] for j in x])).entries(), strict=True))
            step = min([x[j] / (x[j] - goal[j]) for j in x if goal[j] <= 0], default=1)
            x = {j: moved for j in x if (moved := x[j] + step * (goal[j] - x[j])) > 0}
            if step == 1:
                break
