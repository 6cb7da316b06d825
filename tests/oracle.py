"""Answers in exact or 1200-bit arithmetic, independent of the package."""

from fractions import Fraction

import flint
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

flint.ctx.prec = 1200


def dense(M):
    return M.toarray() if sparse.issparse(M) else np.atleast_2d(np.asarray(M, float))


def relative_error(x, exact):
    exact = np.asarray(exact)
    scale = abs(exact).max() or 1.0
    return np.hypot.reduce(abs(np.ravel(x - exact)) / scale, initial=0.0) / (np.linalg.norm(exact / scale) or 1.0)


def _matrix(M, kind=flint.arb_mat):
    M = np.asarray(M, float)
    entry = flint.arb if kind is flint.arb_mat else lambda value: flint.fmpq(*Fraction(value).as_integer_ratio())
    return kind(*M.shape, [entry(value) for value in M.ravel().tolist()])


def _floats(M):
    return np.array([float(value) for value in M.entries()]).reshape(M.nrows(), M.ncols())


def _weighted(A, sigma, weights, cov):
    """W A, without rounding to doubles."""
    A = _matrix(A)
    if cov is not None:
        return _matrix(dense(cov)).solve(A, algorithm="approx")
    if sigma is None and weights is None:
        return A
    w = [flint.arb(v) for v in weights.tolist()] if sigma is None else [flint.arb(v) ** -2 for v in sigma.tolist()]
    return flint.arb_mat([[w[i] * value for value in row] for i, row in enumerate(A.tolist())])


def _saddle(N, B):
    n, p = N.nrows(), len(B)
    rows = [row + [flint.arb(value) for value in B[:, i].tolist()] for i, row in enumerate(N.tolist())]
    return flint.arb_mat(rows + [[*map(flint.arb, row), *[0] * p] for row in B.tolist()]) if p else N, n


def _normal(A, B, sigma, weights, cov, damp):
    A = dense(A)
    B = np.empty((0, A.shape[1])) if B is None else dense(B)
    WA = _weighted(A, sigma, weights, cov)
    damping = _matrix(damp * np.eye(A.shape[1]))
    return *_saddle(_matrix(A.T) * WA + damping * damping, B), WA


def solve(A, b, B=None, d=None, *, sigma=None, weights=None, cov=None, damp=0.0, multipliers=False):
    """The solution of a problem of full rank whose constraints are independent. Weights may be negative."""
    K, n, WA = _normal(A, B, sigma, weights, cov, damp)
    top = (WA.transpose() * _matrix(np.reshape(b, (-1, 1)))).entries()
    side = flint.arb_mat(K.nrows(), 1, top + ([] if d is None else [*map(flint.arb, np.asarray(d, float).tolist())]))
    solution = _floats(K.solve(side, algorithm="approx"))[:, 0]
    return (solution[:n], -solution[n:]) if multipliers else solution[:n]


def statistics(A, B=None, *, sigma=None, weights=None, cov=None, damp=0.0):
    """The cofactor matrix, the leverages, and the logarithm of the saddle-point matrix's absolute determinant."""
    K, n, WA = _normal(A, B, sigma, weights, cov, damp)
    inverse = K.solve(_matrix(np.eye(K.nrows())), algorithm="approx")
    C = flint.arb_mat([row[:n] for row in inverse.tolist()[:n]])
    pairs = zip((_matrix(dense(A)) * C).tolist(), WA.tolist(), strict=True)
    leverages = [float(sum(u * v for u, v in zip(left, right, strict=True))) for left, right in pairs]
    return _floats(C), np.array(leverages), float(abs(K.det()).log())


def _pseudoinverse(M):
    reduced, rank = M.rref()
    if not rank:
        return flint.fmpq_mat(M.ncols(), M.nrows())
    R = flint.fmpq_mat(reduced.tolist()[:rank])
    pivots = [next(j for j, value in enumerate(row) if value) for row in R.tolist()]
    C = flint.fmpq_mat([[row[j] for j in pivots] for row in M.tolist()])
    return R.transpose() * (C.transpose() * M * R.transpose()).inv() * C.transpose()


def minimum_norm(A, b, B=None, d=None, *, sigma=None):
    """In rationals: minimise |B x - d|, then the weighted |A x - b|, then |x|. Also the rank of the stack."""
    A = dense(A)
    m, n = A.shape
    B, d = (np.zeros((1, n)), np.zeros(1)) if B is None or not dense(B).size else (dense(B), np.asarray(d))
    rank = _matrix(np.vstack([A, B]), flint.fmpq_mat).rank()
    A, b, B, d, identity = (_matrix(M, flint.fmpq_mat) for M in (A, np.reshape(b, (m, 1)), B, d[:, None], np.eye(n)))
    if sigma is not None:
        root = _matrix(np.diag(sigma), flint.fmpq_mat).inv()
        A, b = root * A, root * b
    inverse = _pseudoinverse(B)
    x = inverse * d
    x += _pseudoinverse(A * (identity - inverse * B)) * (b - A * x)
    return np.array([float(Fraction(int(value.p), int(value.q))) for value in x.entries()]), rank


def refined(K, side):
    """The solution of a large sparse system: SuperLU, corrected from 1200-bit residuals until 25 digits stand."""
    K = sparse.coo_array(K)
    lu = splu(K.tocsc())
    entries = list(zip(K.row.tolist(), K.col.tolist(), map(flint.arb, K.data.tolist()), strict=True))
    x, r = [flint.arb(0)] * len(side), [flint.arb(value) for value in side.tolist()]
    first = None
    for _ in range(30):
        step = lu.solve(np.array([float(value) for value in r]))
        first = first or abs(step).max()
        if abs(step).max() <= 1e-25 * first:
            return np.array([float(value) for value in x])
        step = [flint.arb(value) for value in step.tolist()]
        x = [old + change for old, change in zip(x, step, strict=True)]
        for i, j, value in entries:
            r[i] -= value * step[j]
    raise AssertionError("the oracle did not converge")


def solve_sparse(A, b, B=None, d=None):
    """Like `solve`, for large unweighted problems, through the augmented system."""
    m, n = A.shape
    B, d = (sparse.csr_array((0, n)), np.empty(0)) if B is None else (B, d)
    K = sparse.block_array([[None, A.T, B.T], [A, sparse.eye_array(m), None], [B, None, None]])
    return refined(K, np.concatenate([np.zeros(n), b, d]))[:n]


def check(solution, exact, tolerance=1e-14):
    """The solution is accurate, and its estimate is honest."""
    error = relative_error(solution.x, exact)
    assert error <= tolerance
    assert error <= 10 * max(solution.error_estimate, 1e-16)
