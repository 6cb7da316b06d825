"""Random problems that have no solution, or no single one, for each public function that must say so.

The fault is planted by floating-point arithmetic, as a user's would be, so it holds only to rounding. It then gets
other units, and a grid beside it. A certificate is judged by the inequalities of docs/reference.md, in exact fractions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from unittest import mock

import meshes
import numpy as np
from scipy import sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.api import streamed

TOLERANCE = Fraction(2e-15)


def _sums(M, v):
    """The rows that have terms, and for each the exact sum of its terms and of their magnitudes."""
    M = sparse.coo_array(sparse.csr_array(M)[:, v != 0])
    factors, sums = list(map(Fraction, v[v != 0])), {}
    for i, j, entry in zip(M.row, M.col, M.data, strict=True):
        term, (total, size) = Fraction(entry) * factors[j], sums.get(i, (0, 0))
        sums[i] = total + term, size + abs(term)
    return sums


def is_null(M, v):
    return v.any() and all(abs(total) <= TOLERANCE * size for total, size in _sums(M, v).values())


def is_farkas(K, lower, upper, y):
    limits = np.where(y > 0, lower, np.where(y < 0, upper, 0))
    return is_null(K.T, y) and _sums(limits[None], y)[0][0] > 0


def does_not_curve_up(P, v):
    sums = _sums(P, v)
    return (
        sum(Fraction(v[i]) * total - TOLERANCE * abs(Fraction(v[i])) * size for i, (total, size) in sums.items()) <= 0
    )


def is_ray(P, q, K, lower, upper, v):
    for i, (total, size) in _sums(K, v).items():
        if abs(total) > TOLERANCE * size and np.isfinite(upper[i] if total > 0 else lower[i]):
            return False
    return is_null(P, v) and _sums(q[None], v)[0][0] < 0


@dataclass
class Fault:
    """`call` must raise an `error`, of which `confirms` must be true."""

    call: Callable
    error: type
    confirms: Callable


@dataclass
class Setting:
    """Units spread over so many `decades`, and a grid with `side` nodes along each edge."""

    rng: np.random.Generator
    decades: float
    side: int

    def units(self, count):
        return 10 ** (self.decades * self.rng.uniform(-0.5, 0.5, count))

    def matrix(self, m, n):
        """Of full rank, and sparse or dense."""
        M = self.rng.standard_normal((m, n)) * (self.rng.random((m, n)) < self.rng.choice([0.3, 1]))
        return M + 3 * np.eye(m, n)[:, self.rng.permutation(n)]

    def gap(self):
        return 10 ** self.rng.uniform(-self.rng.choice([1, 8]), 0)

    def grid(self):
        """Rows of full rank."""
        k = self.side
        D, unit = sparse.eye_array(k - 1, k, k=1) - sparse.eye_array(k - 1, k), sparse.eye_array(k)
        return sparse.vstack([sparse.kron(D, unit), sparse.kron(unit, D), sparse.eye_array(k * k)], format="csr")

    def beside_grid(self, A):
        return sparse.block_diag([sparse.csr_array(A), self.grid()], format="csr")

    def widened(self, B):
        return sparse.hstack([sparse.csr_array(B), sparse.csr_array((len(B), self.side**2))], format="csr")

    def deficient(self, m, n):
        """m rows whose null space is that of a few sparse or dense vectors."""
        A = self.matrix(m, n)
        for j in range(int(self.rng.integers(1, min(n, 4)))):
            A[:, j] = A[:, 3:] @ (self.rng.standard_normal(n - 3) * (self.rng.random(n - 3) < 0.6))
        return A[:, self.rng.permutation(n)]


def _gram(A):
    P = A.T @ A
    return sparse.csr_array((P + P.T) / 2)


def _summed(*arguments, **options):
    with mock.patch.object(streamed, "_BATCH", 0):
        return sq.solve_streamed(*arguments, **options)


def _names_its_rows(error):
    """Without rows of A, the entries of a certificate are those of B, G and the unknowns."""
    count = len(error.rows) + len(getattr(error, "inequality_rows", ())) + len(getattr(error, "bounds", ()))
    return np.count_nonzero(error.certificate) == count and error.certificate[error.rows].all()


def conflict(setting, function):
    """One equality is a combination of others, but its right-hand side is not."""
    rng = setting.rng
    n = int(rng.integers(3, 30))
    p = int(rng.integers(1, n))
    B, x = setting.matrix(p, n), rng.standard_normal(n)
    y = rng.standard_normal(p) * (rng.random(p) < 0.5) + np.eye(p)[0]
    B = np.vstack([B, y @ B])
    d = B @ x + np.eye(p + 1)[p] * setting.gap() * (abs(y) @ abs(B[:p]) @ abs(x))
    rows, columns, order = setting.units(p + 1), setting.units(n), rng.permutation(p + 1)
    B, d = setting.widened((rows[:, None] * B * columns)[order]), (rows * d)[order]
    A = setting.beside_grid(setting.matrix(n + 3, n) * columns)
    b, n = rng.standard_normal(A.shape[0]), A.shape[1]
    bounds = np.append(-10 / columns, np.full(setting.side**2, -0.1)), None
    calls = {
        "solve": partial(sq.solve, A, b, equality=(B, d)),
        "iterative": partial(sq.solve, A, b, equality=(B, d), method="iterative"),
        "factorize": lambda: sq.factorize(A, equality=B).solve(b, d),
        "solve_blocked": partial(sq.solve_blocked, A, b, equality=(B, d), blocks=2),
        "solve_streamed": partial(sq.solve_streamed, [(A, b)], equality=(B, d)),
        "long streams": partial(_summed, [(A, b)], equality=(B, d)),
        "bounds": partial(sq.solve, A, b, equality=(B, d), bounds=bounds),
        "solve_qp": partial(sq.solve_qp, _gram(A), b @ A, equality=(B, d)),
        "bounded solve_qp": partial(sq.solve_qp, _gram(A), b @ A, equality=(B, d), bounds=bounds),
        "fem.solve": lambda: fem.solve(_gram(A), b @ A, fem.Constraints(n).relate("rows", B, d)),
        "solve_nonlinear": partial(sq.solve_nonlinear, lambda x: A @ x - b, np.zeros(n), lambda x: A, equality=(B, d)),
    }
    K = sparse.vstack([B, sparse.eye_array(n)], format="csr")
    lower, upper = np.append(d, bounds[0] if "bound" in function else np.full(n, -np.inf)), np.append(d, [np.inf] * n)

    def confirms(error):
        y = error.certificate
        return _names_its_rows(error) and is_farkas(K, lower, upper, np.pad(y, (0, len(lower) - len(y))))

    return Fault(calls[function], sq.ConflictError, confirms)


def infeasible(setting, function):
    """A positive combination of some limits, of rows and of unknowns, contradicts one more.

    Rows that cancel only to rounding can be met far away. So either all unknowns are bounded, or nothing is rounded.
    """
    rng = setting.rng
    is_boxed = rng.random() < 0.5

    def short(values):
        mantissas, exponents = np.frexp(values)
        return values if is_boxed else np.ldexp(np.rint(16 * mantissas) / 16, exponents)

    n, p = int(rng.integers(2, 30)), int(rng.integers(1, 30))
    x = rng.standard_normal(n)
    K = np.vstack([rng.standard_normal((p, n)) * (rng.random((p, n)) < rng.choice([0.3, 1])), np.eye(n)])
    K[0, 0] = 1
    y = rng.uniform(0.1, 1, p + n) * (rng.random(p + n) < rng.choice([0.1, 0.5])) + np.eye(p + n)[0]
    K, y = short(K), short(y)
    lower = K @ x - np.where(y > 0, 0, rng.choice([0.1, 1, np.inf], p + n))
    if is_boxed:
        lower[p:] = np.maximum(lower[p:], -1000)
    K = np.vstack([-y @ K, K])
    lower = np.append(K[0] @ x + setting.gap() * (y @ abs(K[1:]) @ abs(x)), lower)
    signs = rng.choice([-1, 1], p + 1) * short(setting.units(p + 1))
    columns = short(setting.units(n))
    ceiling = np.append(1000 / columns if is_boxed else np.full(n, np.inf), np.full(setting.side**2, np.inf))
    G = setting.widened(signs[:, None] * K[: p + 1] * columns)
    of_G = np.sort([signs * lower[: p + 1], signs * np.inf], axis=0)
    bounds = np.append(lower[p + 1 :] / columns, np.full(setting.side**2, -0.1))
    A = setting.beside_grid(setting.matrix(n + 3, n) * columns)
    b, n = rng.standard_normal(A.shape[0]), A.shape[1]
    K = sparse.vstack([G, sparse.eye_array(n)], format="csr")
    lower, upper = np.append(of_G[0], bounds), np.append(of_G[1], ceiling)
    limits = {"inequality": (G, *of_G), "bounds": (bounds, ceiling)}

    def contact():
        constraints = fem.Constraints(n).limit("rows", G, *of_G).limit("dofs", np.arange(n), bounds, ceiling)
        return fem.solve(_gram(A), b @ A, constraints)

    calls = {
        "solve": partial(sq.solve, A, b, **limits),
        "stiff": partial(sq.solve, A, b, sigma=np.where(np.arange(len(b)) < 2, 1e-12, 1), **limits),
        "solve_qp": partial(sq.solve_qp, _gram(A), b @ A, **limits),
        "contact": contact,
    }
    return Fault(
        calls[function],
        sq.InfeasibleError,
        lambda error: _names_its_rows(error) and is_farkas(K, lower, upper, error.certificate),
    )


def _names_its_columns(error):
    return error.columns == np.flatnonzero(error.certificate).tolist()


def unbounded(setting, function):
    """P is flat along a direction in which q falls, and which the constraints allow."""
    rng = setting.rng
    n = int(rng.integers(3, 30))
    v = rng.standard_normal(n) * (rng.random(n) < rng.choice([0.3, 1])) + 3 * np.eye(n)[0]

    def along(M):
        M[:, 0] = -M[:, 1:] @ v[1:] / v[0]
        return M

    A = along(setting.matrix(int(rng.choice([1, n // 2, 2 * n])), n)) * (function != "linear")
    B, G = along(setting.matrix(int(rng.integers(n // 2)), n)), setting.matrix(int(rng.integers(n)), n)
    G *= np.where(G @ v < 0, -1, 1)[:, None]
    G[::3] = along(G[::3].copy())
    x, q = rng.standard_normal((2, n))
    q -= v * (q @ v + setting.gap() ** 0.5 * (abs(q) @ abs(v))) / (v @ v)
    columns, rows = setting.units(n), setting.units(len(B) + len(G))
    K = np.vstack([B, G]) * rows[:, None]
    lower = np.concatenate([K @ x, np.where(v >= 0, x / columns, -np.inf), np.full(setting.side**2, -0.1)])
    upper = np.where(np.arange(len(lower)) < len(B), lower, np.inf)
    if function == "equalities":
        lower[len(B) :] = -np.inf
    P = _gram(setting.beside_grid(A * columns))
    q = np.append(q * columns, rng.standard_normal(setting.side**2))
    K, p = setting.widened(K * columns), len(B)
    call = partial(
        sq.solve_qp,
        P,
        q,
        equality=(K[:p], lower[:p]),
        inequality=(K[p:], lower[p : K.shape[0]], None),
        bounds=(lower[K.shape[0] :], None),
    )
    K = sparse.vstack([K, sparse.eye_array(len(q))], format="csr")

    def confirms(error):
        if "singular" in str(error):
            return is_null(K[:p], error.certificate) and does_not_curve_up(P, error.certificate)
        return _names_its_columns(error) and is_ray(P, q, K, lower, upper, error.certificate)

    return Fault(call, sq.UnboundedError, confirms)


def singular(setting, function):
    """Some columns of A and B together are combinations of the others."""
    rng = setting.rng
    n = int(rng.integers(5, 30))
    p = 0 if function == "solve_total" else int(rng.integers(n // 3))
    M = setting.deficient(2 * n + p, n) * setting.units(n)
    A, B = setting.beside_grid(M[p:]), setting.widened(M[:p] * setting.units(p)[:, None])
    b, d, P = rng.standard_normal(A.shape[0]), np.zeros(p), _gram(A)
    signs = np.where(np.arange(len(b)) == 2 * n - 1, -1, 1)
    sigma = np.where(signs < 0, 100.0, 1.0)
    constraints = fem.Constraints(A.shape[1])
    if p:
        constraints.relate("rows", B, d)
    calls = {
        "solve_qp": partial(sq.solve_qp, P, b @ A, equality=(B, d)),
        "fem.solve": partial(fem.solve, P, b @ A, constraints),
        "modes": partial(fem.modes, P, _gram(A[::2]), constraints, 1),
        "solve_streamed": partial(sq.solve_streamed, [(A, b)], equality=(B, d)),
        "long streams": partial(_summed, [(A, b)], equality=(B, d)),
        "solve_indefinite": partial(sq.solve_indefinite, A, b, signs, sigma=sigma, equality=(B, d)),
        "solve_total": partial(sq.solve_total, A, b),
        "solve_blocked": partial(sq.solve_blocked, A, b, equality=(B, d), blocks=2),
    }

    def confirms(error):
        v = error.certificate
        if function == "solve_blocked":
            return is_null(A, v) and is_null(B, v)
        return _names_its_columns(error) and is_null(B, v) and does_not_curve_up(P, v)

    return Fault(calls[function], sq.MethodError if function == "solve_blocked" else sq.UnboundedError, confirms)


def outweighed(setting, _):
    """A negative row is heavier than the positive ones along some direction."""
    rng = setting.rng
    n = int(rng.integers(2, 30))
    A, B = setting.matrix(2 * n, n), setting.matrix(int(rng.integers(n // 2)), n)
    Z = np.linalg.svd(B)[2][len(B) :].T if len(B) else np.eye(n)
    row = rng.standard_normal(n)
    leverage = np.linalg.norm(np.linalg.pinv(A @ Z).T @ (row @ Z))
    columns = setting.units(n)
    A = setting.beside_grid(np.vstack([row * (1 + setting.gap()) / leverage, A]) * columns)
    B = setting.widened(B * columns * setting.units(len(B))[:, None])
    signs = np.where(np.arange(A.shape[0]) == 0, -1, 1)
    call = partial(sq.solve_indefinite, A, rng.standard_normal(len(signs)), signs, equality=(B, np.zeros(B.shape[0])))

    def confirms(error):
        v = error.certificate
        return _names_its_columns(error) and is_null(B, v) and does_not_curve_up(A.T @ (A * signs[:, None]), v)

    return Fault(call, sq.UnboundedError, confirms)


def free_body(setting, function):
    """An elastic body or a beam that is held at one dof too few."""
    rng = setting.rng
    if rng.random() < 0.3:
        K, held = meshes.beam(2 + 3 * setting.side)[0], [0]
    else:
        dimension = int(rng.integers(2, 4))
        body = meshes.Block(*[1 + round(setting.side ** (2 / dimension) / 2)] * dimension)
        K, held = body.K, body.dofs[0, : rng.integers(dimension + 1)]
    units = sparse.diags_array(setting.units(K.shape[0]))
    K = units @ K @ units
    K = sparse.csr_array((K + K.T) / 2)
    n = K.shape[0]
    constraints = fem.Constraints(n)
    if len(held):
        constraints.prescribe("support", held)
    f = units @ rng.standard_normal(n)
    if function == "contact":  # the body hangs on one limit, and is pulled away from it
        constraints.limit("wall", [n - 1], lower=0)
        f = units @ np.eye(1, n, n - 1)[0]

    def confirms(error):
        v = error.certificate
        return _names_its_columns(error) and not v[held].any() and does_not_curve_up(K, v)

    return Fault(partial(fem.solve, K, f, constraints), sq.UnboundedError, confirms)


KINDS = {
    conflict: [
        "solve",
        "iterative",
        "factorize",
        "solve_blocked",
        "solve_streamed",
        "long streams",
        "bounds",
        "solve_qp",
        "bounded solve_qp",
        "fem.solve",
        "solve_nonlinear",
    ],
    infeasible: ["solve", "stiff", "solve_qp", "contact"],
    unbounded: ["equalities", "limits", "linear"],
    singular: [
        "solve_qp",
        "fem.solve",
        "modes",
        "solve_streamed",
        "long streams",
        "solve_indefinite",
        "solve_total",
        "solve_blocked",
    ],
    outweighed: ["solve_indefinite"],
    free_body: ["fem.solve", "contact"],
}
DOORS = {f"{kind.__name__}: {function}": (kind, function) for kind in KINDS for function in KINDS[kind]}


def draw(door, seed, decades, side):
    kind, function = DOORS[door]
    return kind(Setting(np.random.default_rng([seed, *door.encode()]), decades, side), function)
