"""The checks accept what is true within a few roundings and nothing else, whatever the units and the surroundings."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq.certificates import checks, verdicts
from sparselsq.problem.options import Options
from sparselsq.solver.evidence.polishing import certified

csr = sparse.csr_array
INF = np.inf


def beside_a_chain(M, length=50):
    chain = sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(length, length))
    return sparse.block_diag([csr(M), chain], format="csr")


@pytest.mark.parametrize("spread", [0, 140])
@pytest.mark.parametrize("kind", [float, complex])
def test_a_null_vector_is_judged_row_by_row(spread, kind):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((6, 4)) + (1j * rng.standard_normal((6, 4)) if kind is complex else 0)
    v = np.append(rng.standard_normal(3), -1)
    M[:, 3] = M[:, :3] @ v[:3]
    rows, columns = 10.0 ** rng.uniform(-spread, spread, (6, 1)), 10.0 ** rng.uniform(-spread, spread, 4)
    noisy = np.append(v / columns, rng.standard_normal(50))
    assert checks.null_vector(beside_a_chain(rows * M * columns), noisy).support.tolist() == [0, 1, 2, 3]
    M[2, 3] += 1e-13
    assert checks.null_vector(beside_a_chain(rows * M * columns), noisy) is None
    assert checks.null_vector(csr(rows * M * columns), v / columns, rank_tol=1e-10) is not None
    assert checks.null_vector(csr(rows * M * columns), v / columns, rank_tol=1e-17) is None


def test_terms_that_underflow_do_not_pass_for_zero():
    assert checks.null_vector(csr([[0, 1e-200]]), np.array([1, 1e-200])).support.tolist() == [0]
    for useless in (0.0, np.nan, INF):
        assert checks.null_vector(csr([[1.0, -1.0]]), np.full(2, useless), rank_tol=0.1) is None


def test_a_rough_null_vector_is_polished():
    M = beside_a_chain([[1.0, 2, 3], [4, 5, 6]])
    M = sparse.vstack([M, np.eye(1, 53, 0) - np.eye(1, 53, 2) + np.eye(1, 53, 9)], format="csr")
    rough = np.pad([1.0, -2, 1], (0, 50)) + 1e-6 * np.random.default_rng(1).standard_normal(53)
    assert checks.null_vector(M, rough) is None
    v = certified(lambda v: checks.null_vector(M, v), M, rough, Options()).vector
    assert v / v[0] == pytest.approx(np.pad([1, -2, 1], (0, 50)), rel=1e-15, abs=0)


def test_a_farkas_vector_needs_rows_that_cancel_and_limits_that_do_not():
    K, y = csr([[1.0, 1], [1, 0], [0, 1]]), np.array([1.0, -1, -1])
    upper = np.array([INF, 1, 1])
    assert checks.farkas_vector(K, np.array([2 + 1e-11, -INF, -INF]), upper, y) is not None
    assert checks.farkas_vector(K, np.array([2 + 1e-15, -INF, -INF]), upper, y) is None
    assert checks.farkas_vector(K, np.array([3, -INF, -INF]), upper, -y) is None
    B, d = csr([[1, 1], [1, 1 + 2.0**-44]]), np.array([1.0, 0.0])
    assert checks.farkas_vector(B, d, d, np.array([1.0, -1])) is None


def test_of_several_conflicts_the_least_is_kept():
    K = sparse.block_diag([csr([[1.0, 1], [1, 0], [0, 1]]), csr([[1.0], [1]]), csr([[1.0], [1]])], format="csr")
    d = np.array([3.0, 1, 1, 5, 4, 7, 7])
    assert checks.farkas_vector(K, d, d, np.array([1.0, -1, -1, 1, -1, 1, -1])).support.tolist() == [3, 4]


def test_a_ray_is_flat_and_falls_and_meets_no_limit():
    P, K, v = csr([[1.0, -1], [-1, 1]]), csr([[1.0, 2]]), np.ones(2)
    zero, free = np.zeros(1), np.full(1, INF)
    assert checks.ray(P, np.array([1, -1.001]), K, zero, free, v) is not None
    assert checks.ray(P, np.array([1, -1.001]), K, -free, zero, v) is None
    assert checks.ray(P, np.array([1.0, -1]), K, zero, free, v) is None
    assert checks.ray(P + 1e-13 * sparse.eye_array(2), np.array([1, -1.001]), K, zero, free, v) is None


def test_curvature_is_judged_against_its_own_terms():
    v, free = np.array([1e-9, 1e9]), csr((0, 2))
    for gap, is_flat in ((-1e-3, True), (0, True), (1e-13, False)):
        P = csr([[1e18, -1], [-1, 1e-18 * (1 + gap)]])
        assert (checks.no_curvature(P, free, v) is not None) == is_flat
        assert checks.no_curvature(P, csr([[1.0, 1e-30]]), v) is None
        A = csr([[1e9 * (1 + gap), 0], [0, 1e-9], [1e9, -1e-9]])
        assert (checks.no_curvature_of_squares(A, np.array([1, -1, -1e40]), free, v) is not None) == is_flat


def test_a_small_image_is_measured_in_the_norm():
    M, v = csr([[1.0, 0], [0, 1e-3]]), np.array([0, 5.0])
    for rows in (M, M.dot):
        assert checks.small_image(rows, v, 1.1e-3) is not None
        assert checks.small_image(rows, v, 0.9e-3) is None


def test_a_pickle_keeps_the_certificate():
    found = checks.null_vector(csr([[1.0, 1, 0]]), np.array([1.0, -1, 0]))
    for blame in (verdicts.not_unique, verdicts.unbounded, verdicts.infeasible):
        copy = pickle.loads(pickle.dumps(blame(found, "why")))
        assert (str(copy), copy.certificate.tolist()) == ("why", [1, -1, 0])
    assert sq.RankWarning("why").certificate is None
