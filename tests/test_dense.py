"""The tools of `sparselsq.dense`, and the rank from a noise level."""

import numpy as np
import oracle
import pytest
from problems import PAPERS

import sparselsq as sq
from sparselsq import dense


@pytest.mark.parametrize(("m", "n", "p"), [(9, 6, 3), (6, 6, 6), (6, 6, 1), (20, 4, 4), (7, 6, 5)])
@pytest.mark.parametrize("nullity", [0, 1])
def test_the_generalized_svd(m, n, p, nullity):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((m, n)), rng.standard_normal((p, n))
    A[:, :nullity] = 0
    g, sigma = dense.gsvd(A, B), np.linalg.svd(np.vstack([A, B]))[1]
    np.testing.assert_allclose(g.U.T @ A @ g.X, np.eye(m, n) * g.alpha, atol=1e-13)
    np.testing.assert_allclose(g.V.T @ B @ g.X, g.beta[:, None] * np.eye(p, n), atol=1e-13)
    for Q in (g.U, g.V):
        np.testing.assert_allclose(Q.T @ Q, np.eye(len(Q)), atol=1e-14)
    assert np.linalg.norm(g.X, 2) == pytest.approx(1)
    assert (np.diff(g.values) >= 0).all()
    np.testing.assert_allclose(np.hypot(g.alpha, np.pad(g.beta, (0, n - p))), sigma[-1])
    b, d = rng.standard_normal(m), rng.standard_normal(p)
    weighted = oracle.solve(np.vstack([8 * B, A]), np.append(8 * d, b))
    np.testing.assert_allclose(g.weighting_error(b, d, 8), weighted - oracle.solve(A, b, B, d), atol=1e-11)


def test_the_error_after_more_steps():
    A, b, B, d, _ = PAPERS["van_loan_4"]
    g = dense.gsvd(A, B)
    assert g.values[-1] == pytest.approx(1118.5, abs=0.1)
    with pytest.warns(sq.AccuracyWarning):
        x = sq.solve(A, b, equality=(B, d), mu=1e4, max_iterations=3).x
    np.testing.assert_allclose(g.weighting_error(b, d, 1e4, steps=3), x - oracle.solve(A, b, B, d), rtol=1e-6)


def test_nearest_matrices():
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.standard_normal((size, 4)))[0] for size in (7, 4))
    A = U * [5, 2, 4e-3, 3e-3] @ V.T
    np.testing.assert_allclose(dense.nearest_orthogonal(A), U @ V.T, atol=1e-12)
    np.testing.assert_allclose(dense.procrustes(U @ V, U), V, atol=1e-14)
    for options, values in (({"rank": 1}, [5, 0, 0, 0]), ({"noise": 4.9e-3}, [5, 2, 4e-3, 0])):
        np.testing.assert_allclose(dense.low_rank(A, **options), U * values @ V.T, atol=1e-13)
    np.testing.assert_allclose(dense.pseudoinverse(A, noise=5.1e-3), V * [0.2, 0.5, 0, 0] @ U.T, atol=1e-14)
    np.testing.assert_allclose(dense.pseudoinverse([[1j, 1], [1j, 1]]), [[-0.25j, -0.25j], [0.25, 0.25]], atol=1e-15)
    with pytest.raises(sq.InputError, match="rank or noise"):
        dense.low_rank(A)
    with pytest.raises(sq.InputError, match="null vector"):
        dense.gsvd([[1, 1], [2, 2]], [[3, 3]])


@pytest.mark.parametrize("p", [0, 2])
def test_the_rank_from_a_noise_level(p):
    rng = np.random.default_rng(2)
    A = rng.standard_normal((20, 3)) @ rng.standard_normal((3, 8)) + 1e-6 * rng.standard_normal((20, 8))
    b, B, d = rng.standard_normal(20), rng.standard_normal((p, 8)), rng.standard_normal(p)
    start, free = np.linalg.pinv(B) @ d, np.eye(8) - np.linalg.pinv(B) @ B
    with pytest.warns(sq.RankWarning, match="noise"):
        solution = sq.solve(A, b, equality=(B, d), method="svd", noise=1e-4)
    assert solution.rank == 3 + p
    np.testing.assert_allclose(solution.x, start + np.linalg.pinv(A @ free, 1e-4) @ (b - A @ start), atol=1e-13)
    oracle.check(sq.solve(A, b, equality=(B, d), method="svd", noise=1e-9), oracle.solve(A, b, B, d))
    with pytest.raises(sq.InputError, match="svd"):
        sq.solve(A, b, noise=1.0)
