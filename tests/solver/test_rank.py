"""Rank deficiency, against rational arithmetic, the SVD and published ranks."""

import warnings

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import random_sparse
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

import sparselsq as sq
from sparselsq import gallery
from sparselsq.solver.short.checks import random_start

quietly = pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")


@quietly
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 24), st.integers(1, 18)),
    rank=st.integers(0, 18),
    constraints=st.tuples(st.integers(0, 22), st.integers(0, 6)),
    columns=st.sampled_from([0, 4, 12]),
    rows=st.sampled_from([0, 3, 40]),
)
def test_any_shape_rank_and_scaling(backend, seed, shape, rank, constraints, columns, rows):
    rng, (m, n), (p, independent) = np.random.default_rng(seed), shape, constraints
    scales = 2.0 ** rng.integers(-columns, columns + 1, n)
    A = rng.integers(-2, 3, (m, rank)) @ rng.integers(-2, 3, (rank, n)) * scales
    B = rng.integers(-1, 2, (p, independent)) @ rng.integers(-2, 3, (independent, n)) * scales
    b, d, sigma = rng.standard_normal(m), B @ (rng.integers(-5, 6, n) / scales), 2.0 ** rng.integers(-rows, rows + 1, m)
    exact, exact_rank = oracle.minimum_norm(A, b, B, d, sigma=sigma)
    solution = sq.solve(A, b, sigma=sigma, equality=(B, d), backend=backend)
    assert solution.rank == exact_rank
    oracle.check(solution, exact, 1e-12)


@quietly
@pytest.mark.parametrize(
    ("name", "rank"),
    [
        *[("lsq/abb313", 128), ("lsq/Maragal_1", 10), ("lsq/Maragal_2", 171), ("lsq/Maragal_4", 801)],
        *[("lp/lp_ken_11", 14573), ("lp/lp_pds_20", 33787), ("lp/lp_dfl001", 6058)],
    ],
)
def test_published_ranks(shared_data, name, rank, backend):
    A = sq.io.read_matrix(shared_data / f"{name}.mat")
    A = A.T if name.startswith("lp") else A
    b = A @ np.ones(A.shape[1]) + np.random.default_rng(0).standard_normal(A.shape[0])
    solution = sq.solve(A, b, backend=backend)
    assert solution.rank == rank
    assert np.linalg.norm(A.T @ solution.residual) <= 1e-10 * np.linalg.norm(A.T @ b)
    if name.startswith("lsq"):
        with threadpool_limits(1):  # LAPACK's threads would fight with the other test process
            U, s, Vt = linalg.svd(A.toarray(), full_matrices=False)
        # The SVD's own error grows with the residual times the squared condition, so it gets one correction.
        x, wide = (b @ U[:, :rank] / s[:rank]) @ Vt[:rank], A.toarray().astype(np.longdouble)
        x += (Vt[:rank] @ (wide.T @ (b - wide @ x)).astype(float) / s[:rank] ** 2) @ Vt[:rank]
        assert oracle.relative_error(solution.x, x) <= 1e-9


def test_the_warning_names_the_undetermined_columns(backend):
    A = np.array([[1.0, 0, 0, 0, 0], [0, 1, 2, 0, 0], [0, 2, 4, 0, 0], [1, 0, 0, 0, 3]])
    with pytest.warns(sq.RankWarning, match="columns 1, 2, 3") as caught:
        factor = sq.factorize(A, backend=backend)
    assert caught[0].message.columns == [1, 2, 3]
    assert caught[0].filename == __file__
    Z = factor.null_space()
    np.testing.assert_allclose(Z.T @ Z, np.eye(2), atol=1e-15)
    np.testing.assert_allclose(A @ Z, 0, atol=1e-15)


@quietly
def test_the_basic_solution(backend):
    p = gallery.truss(5)
    shortest, basic = (sq.solve(p.A, p.b, minimum_norm=choice, backend=backend) for choice in (True, False))
    assert (basic.x == 0).sum() == 3
    np.testing.assert_allclose(basic.residual, shortest.residual, atol=1e-13)
    assert np.linalg.norm(shortest.x) < np.linalg.norm(basic.x)


def test_rank_tol(backend):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((30, 6)) @ rng.standard_normal((6, 9)) + 1e-9 * rng.standard_normal((30, 9))
    b = rng.standard_normal(30)
    assert sq.solve(A, b, backend=backend).rank == 9
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(A, b, rank_tol=1e-6, backend=backend)
    assert solution.rank == 6
    assert oracle.relative_error(solution.x, np.linalg.lstsq(A, b, rcond=1e-6)[0]) <= 1e-8


def kahan(n, angle=1.2):
    return np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))


@pytest.mark.parametrize("n", [40, 70, 120, 200])
def test_a_kahan_matrix_is_not_passed_as_well_conditioned(n, backend):
    K = kahan(n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        factor = sq.factorize(K, backend=backend)
        solution = factor.solve(np.ones(n))
    if n <= 70:
        assert factor.condition() == pytest.approx(np.linalg.cond(K), rel=0.1)
        oracle.check(solution, oracle.solve(K, np.ones(n)))
    else:
        assert factor.rank == n - 1
        assert sq.RankWarning in {warning.category for warning in caught}


@quietly
@pytest.mark.parametrize("case", ["plain", "weighted", "stiff", "constrained", "deficient"])
def test_condition(case, backend):
    A, _, B, _ = random_sparse(50, 20, 5 * (case == "constrained"), seed=2)
    A = A.toarray() * np.geomspace(1, 1e3, 20)
    A[:, -1] = A[:, 0] if case == "deficient" else A[:, -1]
    sigma = {"weighted": np.geomspace(1, 100, 50), "stiff": np.where(np.arange(50) < 9, 1e-11, 1)}.get(
        case, np.ones(50)
    )
    M = A / sigma[:, None]
    smallest = linalg.svdvals(M @ linalg.null_space(B.toarray()) if B.nnz else M)[-1 - (case == "deficient")]
    condition = sq.factorize(A, sigma=sigma, equality=B, backend=backend).condition()
    assert condition == pytest.approx(np.linalg.norm(M, 2) / smallest, rel=0.15)


@quietly
def test_a_large_null_space_needs_no_basis(backend):
    pieces, piece = 4000, gallery.levelling_network(3)
    A, b = sparse.kron(sparse.eye_array(pieces), piece.A), np.tile(piece.b, pieces)
    solution = sq.solve(A, b, backend=backend)
    assert solution.rank == 8 * pieces
    oracle.check(solution, np.tile(oracle.minimum_norm(piece.A, piece.b)[0], pieces))


@quietly
def test_a_wide_problem(backend):
    A = random_sparse(150, 400, 0, seed=3)[0]
    b = np.random.default_rng(4).standard_normal(150)
    oracle.check(sq.solve(A, b, backend=backend), oracle.solve_sparse(sparse.eye_array(400), np.zeros(400), A, b))


def test_a_repeated_column_is_found_where_the_random_start_is_nearly_orthogonal_to_the_null_vector():
    """Inverse iteration on a small problem always starts from the same vector. Take its two closest entries."""
    start = random_start(400)
    order = np.argsort(start)
    closest = np.diff(start[order]).argmin()
    first, second = order[closest : closest + 2]
    A = np.vstack([np.eye(len(start))] * 2)
    A[:, second] = A[:, first]
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(A, np.ones(len(A)))
    assert solution.rank == len(start) - 1
    assert solution.x[[first, second]] == pytest.approx([0.5, 0.5], rel=1e-15)
