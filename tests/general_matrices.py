"""Square matrices that are hard for an LU factorization, and the exact solution of a model with any square K."""

import flint
import hardships
import numpy as np
import oracle
from scipy import sparse


def _along(shape, axis, stencil):
    """A stencil of three points along one axis of a grid."""
    factors = [sparse.eye_array(size) for size in shape]
    factors[axis] = sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(shape[axis],) * 2, dtype=float)
    matrix = factors[0]
    for factor in factors[1:]:
        matrix = sparse.kron(matrix, factor, format="csr")
    return sparse.csr_array(matrix)


def convection(rng, shape, peclet, upwind=False):
    """Diffusion and a flow in a random direction, by central or upwind differences. `peclet` is that of a cell."""
    stencil = np.array([-1, 1, 0] if upwind else [-0.5, 0, 0.5])
    speeds = peclet * rng.uniform(0.2, 1, len(shape))
    return sum(_along(shape, axis, [-1, 2, -1] + speed * stencil) for axis, speed in enumerate(speeds))


def _random_on_grid(rng, shape):
    K = convection(rng, shape, 0.0)
    K.data = rng.standard_normal(K.nnz)
    return K


def _skew(rng, shape):
    K = _random_on_grid(rng, shape)
    return K - K.T


def _hollow(rng, shape):
    K = _random_on_grid(rng, shape)
    return K - sparse.diags_array(K.diagonal())


def _one_way(rng, shape):
    """Hardly any entry has a mirror image."""
    n = np.prod(shape)
    rows = np.tile(np.arange(n), 3)
    columns = (rows + np.append(np.zeros(n, int), rng.integers(-2 * shape[-1], 2 * shape[-1], 2 * n))) % n
    return sparse.csr_array((rng.standard_normal(3 * n) * np.repeat([2, 1, 1], n), (rows, columns)), (n, n))


def _oseen(rng, shape):
    """Two velocities and a pressure in each cell of a staggered grid."""
    A = convection(rng, shape, 10 ** rng.uniform(-1, 4))
    Dx, Dy = (_along(shape, axis, [-1, 1, 0]) for axis in (0, 1))
    return sparse.block_array([[A, None, Dx.T], [None, A, Dy.T], [Dx, Dy, None]])


def _shooting(rng, shape):
    """Wright's example (SIAM J. Sci. Comput. 14, 1993): partial pivoting in this order lets entries grow as 1.3^n."""
    steps = np.prod(shape) // 2
    step = np.array([[1.0, 0.3], [0.3, 1.0]]) * rng.uniform(0.95, 1)
    ends = sparse.kron(sparse.eye_array(steps, k=steps - 1), np.eye(2))
    return sparse.eye_array(2 * steps) - sparse.kron(sparse.eye_array(steps, k=-1), step) + ends


def wilkinson(n):
    """Partial pivoting in this order lets the last column grow to 2^(n - 1)."""
    K = np.eye(n) - np.tri(n, k=-1)
    K[:, -1] = 1
    return sparse.csr_array(K)


def _helmholtz(rng, shape):
    """Complex symmetric, at a frequency where the diagonal may vanish, with little damping."""
    K = convection(rng, shape, 0.0)
    mass = rng.choice([rng.uniform(0, 4), 2.0]) * len(shape)
    return K * (1 + 1j * 10 ** rng.uniform(-9, -1)) - mass * sparse.eye_array(K.shape[0])


def _complex_symmetric(rng, shape):
    K = _hollow(rng, shape) + 1j * _hollow(rng, shape) + rng.choice([0, 1e-6, 1]) * _random_on_grid(rng, shape)
    return K + K.T


KINDS = {
    "central": lambda rng, shape: convection(rng, shape, 10 ** rng.uniform(0, 8)),
    "upwind": lambda rng, shape: convection(rng, shape, 10 ** rng.uniform(0, 14), upwind=True),
    "random": _random_on_grid,
    "skew": _skew,
    "hollow": _hollow,
    "one way": _one_way,
    "oseen": _oseen,
    "shooting": _shooting,
    "wilkinson": lambda rng, shape: wilkinson(min(np.prod(shape), 50)),
    "helmholtz": _helmholtz,
    "complex symmetric": _complex_symmetric,
    "complex": lambda rng, shape: _random_on_grid(rng, shape) + 1j * _one_way(rng, shape),
}


def draw(rng):
    """A Case whose A is the matrix K, and whose b is the load."""
    tags = [str(rng.choice(list(KINDS)))]

    def chance(share, tag):
        tags.extend([tag] * (hit := bool(rng.random() < share)))
        return hit

    def scales(count):
        return 10 ** (rng.uniform(-1, 1, count) * rng.choice([2, 6, 12]))

    shape = 2 * rng.integers(1, 3 if tags == ["oseen"] else 5), rng.integers(2, 8)
    K = KINDS[tags[0]](rng, shape).toarray()
    n = len(K)
    if chance(0.15, "near rows"):
        K[0] = K[-1] + 10 ** rng.uniform(-13, -3) * K[0]
    if chance(0.15, "dense row"):
        K[rng.integers(n)] += rng.standard_normal(n)
    if chance(0.25, "permuted"):
        K = K[rng.permutation(n)]
    p = rng.integers(1, min(n - 1, 5)) if chance(0.6, "constraints") else 0
    B = np.zeros((p, n))
    for row, own in zip(B, rng.choice(n, p, replace=False), strict=True):
        row[rng.choice(n, rng.choice([0, 1, 2, n]), replace=False)] = 1
        row[own] = 1
    B *= rng.standard_normal(B.shape)
    x0 = rng.standard_normal(n)
    if chance(0.25, "units"):
        units = scales(n)
        K, B, x0 = units[:, None] * K * units, B * units, x0 / units
    if chance(0.25, "rows"):
        K = scales(n)[:, None] * K
    if chance(0.25, "columns"):
        units = scales(n)
        K, B, x0 = K * units, B * units, x0 / units
    if oracle.rank(B) < p or oracle.dependent_to_rounding(B) or np.tril(K, -1).any() != np.triu(K, 1).any():
        return draw(rng)
    f = K @ x0 if chance(0.5, "planted") else abs(K) @ abs(x0) * rng.standard_normal(n)
    return hardships.Case(K, f, np.ones(n), B, B @ x0, p, x0, tags)


def exact(K, f, B=None, d=()):
    """The u with K u - B'y = f and B u = d, from 1200-bit balls. None if they do not show that there is only one."""
    n = len(f)
    B = np.empty((0, n)) if B is None else B
    whole = np.block([[K, B.conj().T], [B, np.zeros((len(B), len(B)))]])
    side = np.append(f, d)[:, None]
    number, matrix = (complex, flint.acb_mat) if np.iscomplexobj(whole + side) else (float, flint.arb_mat)
    try:
        solution = matrix(whole.astype(number).tolist()).solve(matrix(side.astype(number).tolist()))
    except ZeroDivisionError:
        return None
    return np.array([number(value) for value in solution.entries()[:n]])


def is_singular_to_rounding(K, B):
    """Whether changes in the 14th digits of the entries of K change the response to a load by over a tenth."""
    rng = np.random.default_rng(0)
    f, d = abs(K).max(axis=1) * rng.standard_normal(len(K)), np.zeros(len(B))
    u, v = (exact(M, f, B, d) for M in (K, K * (1 + 1e-14 * rng.standard_normal(K.shape))))
    return u is None or v is None or oracle.relative_error(v, u) > 0.1
