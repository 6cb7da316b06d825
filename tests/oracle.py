"""Answers in exact or 1200-bit arithmetic, independent of the package."""

from fractions import Fraction
from itertools import combinations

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
    entry = flint.arb if kind is flint.arb_mat else lambda value: flint.fmpq(*value.as_integer_ratio())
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


def rank(M):
    return _matrix(M, flint.fmpq_mat).rank() if np.size(M) else 0


def normal(A, b, sigma, signs=1.0):
    """A'W A and A'W b, unrounded."""
    signs = np.broadcast_to(signs, len(sigma)).tolist()
    A, w = _matrix(A), [sign / flint.arb(value) ** 2 for value, sign in zip(sigma.tolist(), signs, strict=True)]
    WA = flint.arb_mat([[weight * value for value in row] for weight, row in zip(w, A.tolist(), strict=True)])
    return A.transpose() * WA, WA.transpose() * _matrix(np.reshape(b, (-1, 1)))


def solve_qp(P, c, B, d, limits=None):
    """The minimum of x'P x / 2 - c'x under B x = d and lower <= K x <= upper, or None if there is none.

    `limits` is (K, lower, upper), with at most one finite limit in a row. Every active set is tried.
    """
    P, c = (P, c) if isinstance(P, flint.arb_mat) else (_matrix(P), _matrix(c[:, None]))
    K, lower, upper = limits or (B[:0], d[:0], d[:0])
    signs, edges = np.where(np.isfinite(lower), 1, -1), np.where(np.isfinite(lower), lower, upper)
    rows = np.flatnonzero(np.isfinite(edges)).tolist()
    for active in (list(chosen) for size in range(len(rows) + 1) for chosen in combinations(rows, size)):
        C = np.vstack([B, K[active]])
        if rank(C) < len(C):
            continue
        M, n = _saddle(P, C)
        side = flint.arb_mat(M.nrows(), 1, [*c.entries(), *d.tolist(), *edges[active].tolist()])
        solution = M.solve(side, algorithm="approx").entries()
        values = (_matrix(K) * flint.arb_mat(n, 1, solution[:n])).entries() if rows else []
        feasible = all(int(signs[i]) * (values[i].mid() - edges[i].item()) >= 0 for i in rows if i not in active)
        if feasible and all(int(signs[i]) * y <= 0 for i, y in zip(active, solution[n + len(d) :], strict=True)):
            return np.array([float(value) for value in solution[:n]])
    return None


def _lowest_eigenvector(N):
    """The two lowest eigenvalues of a symmetric matrix, and the vector of the first."""
    values, vectors = flint.acb_mat(N).eig(right=True, algorithm="approx")
    first, second = sorted(range(len(values)), key=lambda k: values[k].real.mid())[:2]
    column = [vectors[i, first] for i in range(len(values))]
    largest = max(column, key=lambda value: abs(value).mid())
    return values[first].real.mid(), values[second].real.mid(), [(value / largest).real.mid() for value in column]


def lowest_eigenvalues(K, masses, B, count):
    """Those of K u = value M u under B u = 0, for an unrounded K. Only the first unknowns have masses."""
    saddle, roots = _saddle(K, B)[0], [flint.arb(mass).sqrt() for mass in masses.tolist()]
    loads = flint.arb_mat([[root * (i == j) for j, root in enumerate(roots)] for i in range(saddle.nrows())])
    flexibility = loads.transpose() * saddle.solve(loads, algorithm="approx")
    inverses = sorted((value.real.mid() for value in flint.acb_mat(flexibility).eig(algorithm="approx")), reverse=True)
    return np.array([float(1 / value) for value in inverses[:count]])


def buckling_factors(K, Kg, B):
    """All positive factors of (K + factor Kg) u = 0 under B u = 0, ascending. Kg acts on the first unknowns alone."""
    saddle = _saddle(K, B)[0]
    loads = _matrix(np.eye(saddle.nrows(), len(Kg)))
    flexibility = loads.transpose() * saddle.solve(loads, algorithm="approx")
    inverses = [value.real.mid() for value in flint.acb_mat(-flexibility * _matrix(Kg)).eig(algorithm="approx")]
    zero = 1e-70 * max(abs(flexibility[i, i].mid()) for i in range(len(Kg))) * abs(Kg).max()
    return np.sort([float(1 / value) for value in inverses if value > zero])


def on_sphere(N, c, radius, exact):
    """The minimum of x'N x / 2 - c'x under |x| <= radius, or = radius. None in the hard case, which has several."""
    n, tiny = N.nrows(), flint.arb(2) ** -600

    def solved(t, side):
        return (N + t * _matrix(np.eye(n))).solve(side, algorithm="approx")

    def length(t):
        x = solved(t, c)
        return x, (x.transpose() * x)[0, 0].mid().sqrt()

    t = flint.arb(0)
    if length(t)[1] < radius:
        if not exact:
            return _floats(solved(t, c))[:, 0]
        t = (-_lowest_eigenvector(N)[0] * (1 - flint.arb(2) ** -200)).mid()
        if length(t)[1] < radius:
            return None
    for _ in range(500):  # from the left, Newton's steps on 1 / |x| rise to the root
        x, size = length(t)
        if abs(size / radius - 1) < tiny:
            return _floats(x)[:, 0]
        t = (t + (size / radius - 1) * size**2 / (x.transpose() * solved(t, x))[0, 0]).mid()
    raise AssertionError("the oracle did not converge")


def total(A, b):
    """The solution of total least squares, or None if a change in the 14th digit could leave it without one."""
    if dependent_to_rounding(A.T):
        return None
    M = _matrix(np.column_stack([A, b]))
    least, _, v = _lowest_eigenvector(M.transpose() * M)
    pole = _lowest_eigenvector(_matrix(A).transpose() * _matrix(A))[0]
    return np.array([float(-value / v[-1]) for value in v[:-1]]) if pole - least > 1e-13 * pole else None


def product(y, M):
    """y'M, rounded once."""
    return _floats(_matrix(y[None]) * _matrix(M))[0]


def dependent_to_rounding(B):
    """Whether changes in the last bits of B's entries change the determinant of B B' by over a tenth."""
    if len(B) < 2:
        return False
    changes = [0 * B, *(2.0**-52 * B * np.random.default_rng(seed).standard_normal(B.shape) for seed in range(3))]
    first, *others = ((M * M.transpose()).det() for M in (_matrix(B) + _matrix(change) for change in changes))
    return not all(abs(other / first - 1) < 0.1 for other in others)
