"""Test problems: the papers' examples, public data, and generated ones."""

import re
from fractions import Fraction

import numpy as np
import scipy.io
import scipy.linalg
from scipy import sparse

from sparselsq import gallery

# A, b, B, d and the exact x.
PAPERS = {
    "van_loan_1": ([[1, 2], [3, 4]], [1, 1], [[1, -1]], [2], np.array([39, -19]) / 29),
    "van_loan_2": (
        [[1, 1, 1], [1, 3, 1], [1, -1, 1], [1, 1, 1]],
        [1, 2, 3, 4],
        [[1, 1, 1], [1, 1, -1]],
        [7, 4],
        np.array([46, -2, 12]) / 8,
    ),
    "van_loan_4": (
        [
            [0.2498, 0.8873, 0.7710, 0.9195],
            [0.8233, 0.6996, 0.2996, 0.6763],
            [0.0545, 0.8812, 0.6295, 0.3206],
            [0.3511, 0.0937, 0.2540, 0.9563],
            [0.6485, 0.6165, 0.1797, 0.2535],
            [0.6564, 0.6907, 0.2486, 0.3397],
        ],
        [0.4052, 0.9185, 0.0437, 0.4819, 0.2640, 0.4148],
        [[0.0044, 0.0112, 0.0086, 0.0096], [0.2308, 0.5847, 0.4503, 0.5022]],
        [0.2693, 0.6326],
        None,
    ),
    "zhdanov_1": ([[1, 2], [3, 4], [5, 6]], [7, 1, 3], [[1, 1]], [1], np.array([1, 2]) / 3),
    "zhdanov_2": ([[1, 2], [2, 4], [3, 6]], [1, 1, 1], [[1, 1]], [3], np.array([39, -18]) / 7),
}

NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley", *(f"Wampler{k}" for k in range(1, 6))]


def nist(folder, name):
    """A and b as rounded to doubles, and the certified estimates and standard deviations."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    certified = [line.split() for line in lines[:60] if re.match(r"\s*B\d+\s", line)]
    data = [[Fraction(word) for word in line.split()] for line in lines[60:] if line.strip()]
    powers = [int(row[0][1:]) for row in certified]
    A = [[1, *row[1:]] if name == "Longley" else [row[1] ** k for k in powers] for row in data]
    estimates, deviations = np.array([row[1:] for row in certified], float).T
    return np.array(A, float), np.array([row[0] for row in data], float), estimates, deviations


def quadratic_program(folder, name):
    """P, q, the constant, and the general rows and bounds, each with their limits."""
    data = scipy.io.loadmat(folder / "qp" / f"{name}.mat", spmatrix=False)
    P, A = (sparse.csr_array(data[key]).astype(float) for key in "PA")
    q, lower, upper = (data[key].astype(float).ravel() for key in "qlu")
    lower[lower <= -1e20], upper[upper >= 1e20] = -np.inf, np.inf
    m = A.shape[0] - A.shape[1]
    return P, q, float(data["r"].item()), (A[:m], lower[:m], upper[:m]), (lower[m:], upper[m:])


def random_sparse(m, n, p, seed):
    """A well-conditioned sparse problem with p constraints."""
    rng = np.random.default_rng(seed)

    def rows(count):
        scattered = rng.standard_normal((count, n)) * (rng.random((count, n)) < min(0.5, 3 / n))
        return sparse.csr_array(scattered + 4 * np.eye(count, n))

    return rows(m), rng.standard_normal(m), rows(p), rng.standard_normal(p)


def resistors(side, seed=0):
    """Voltage drops along a grid of resistors with some long links, driven by random batteries; one node is earthed."""
    rng, grid = np.random.default_rng(seed), gallery.levelling_network(side, seed)
    nodes = np.eye(side * side)
    links = [nodes[i] - nodes[j] for i, j in (rng.choice(side * side, 2, replace=False) for _ in range(2 * side))]
    A = sparse.vstack([grid.A, sparse.csr_array(np.array(links))], format="csr")
    return gallery.Example(A, rng.standard_normal(A.shape[0]), grid.B, np.zeros(1))


def block_covariance(m, seed, size=3):
    rng = np.random.default_rng(seed)
    roots = [rng.standard_normal((k, k + 2)) for k in np.diff([*range(0, m, size), m])]
    return sparse.csr_array(sparse.block_diag([sparse.coo_array(root @ root.T) for root in roots]))


def indefinite(kappa_A, kappa_B, c1=1.0, c2=1.0, n=50, s=20, p=60, q=40, seed=0):
    """The test problem of Mastronardi and Van Dooren, §4: A, b, signs, B, d, and the x from which it was built."""
    rng = np.random.default_rng(seed)

    def orthogonal(size):
        return np.linalg.qr(rng.standard_normal((size, size)))[0]

    # A signs-orthogonal matrix of condition 10, from its hyperbolic CS decomposition (Higham, 2003).
    pairs = np.arange(min(p, q))
    angles, H = np.log(10) / 2 * rng.random(len(pairs)), np.eye(p + q)
    H[pairs, pairs] = H[p + pairs, p + pairs] = np.cosh(angles)
    H[pairs, p + pairs] = H[p + pairs, pairs] = -np.sinh(angles)
    left, right = (scipy.linalg.block_diag(orthogonal(p), orthogonal(q)) for _ in range(2))
    A = (left @ H @ right)[:, :n] * np.geomspace(1, 1 / kappa_A, n) @ orthogonal(n)
    A /= np.linalg.norm(A, 2)
    B = orthogonal(s) * np.geomspace(1, 1 / kappa_B, s) @ orthogonal(n)[:s]
    signs, x = np.repeat([1.0, -1.0], [p, q]), c1 * rng.standard_normal(n)
    unseen = np.linalg.qr(A @ np.linalg.qr(B.T, "complete")[0][:, s:], "complete")[0][:, n - s :]
    return A, A @ x + signs * (c2 * unseen @ rng.standard_normal(unseen.shape[1])), signs, B, B @ x, x


def augmented(A, signs, B):
    s, (m, n) = len(B), A.shape
    return np.block([[np.zeros((s, s + m)), B], [np.zeros((m, s)), np.diag(signs), A], [B.T, A.T, np.zeros((n, n))]])


def uneven(rng):
    """A, B and sigma of a small problem of full rank, whose columns or weights are far apart in size."""
    while True:
        n = rng.integers(3, 8)
        A, B = (1.0 * rng.integers(-2, 3, (rows, n)) for rows in (n + rng.integers(1, 6), rng.integers(1, 3)))
        if np.linalg.matrix_rank(A) == n and np.linalg.matrix_rank(B) == len(B):
            break
    if rng.random() < 0.5:
        return A * 10.0 ** rng.integers(-7, 6, n), B, 10 ** rng.uniform(-3, 3, len(A))
    return A, B, 10.0 ** rng.choice([-20, -8, 0, 0, 6], len(A))
