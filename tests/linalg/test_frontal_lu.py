"""The multifrontal LU and complex symmetric factors, cut into many small tasks, against dense and exact answers."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from sparselsq import MemoryLimitError
from sparselsq.linalg.analysis import analyse
from sparselsq.linalg.multifrontal import schedule, tiles
from sparselsq.linalg.multifrontal.lu import LULayout
from sparselsq.support import memory, parallel
from sparselsq.support.precision import as_csr

KINDS = ["real", "complex", "complex symmetric", "real symmetric"]


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    """Small matrices get the tasks and the tiles of large ones."""
    monkeypatch.setattr(parallel, "TASK_ENTRIES", 20)
    monkeypatch.setattr(schedule, "LEAST_FLOPS", 1e5)
    monkeypatch.setattr(tiles, "LEAST_TILE", 22)


def filled(pattern, kind, rng):
    A = rng.standard_normal(pattern.shape)
    if "complex" in kind:
        A = A + 1j * rng.standard_normal(pattern.shape)
    A = A * (pattern != 0)
    return A + A.T if "symmetric" in kind else A


def pattern_of(shape, n, rng):
    if shape == "mesh":  # of nodes with four unknowns
        side = 1 + int((n / 4) ** 0.5)
        line = np.eye(side) + np.eye(side, k=1) + np.eye(side, k=-1)
        return np.kron(np.kron(line, line), np.ones((4, 4)))
    return {
        "band": np.eye(n) + np.eye(n, k=-1) + np.eye(n, k=2),
        "scattered": np.eye(n) + (rng.random((n, n)) < 4 / n),
        "dense": np.ones((n, n)),
    }[shape]


def layout_of(A, kind):
    edges = np.argwhere(np.triu(abs(A) + abs(A.T) + np.eye(len(A))))
    rows = sparse.csr_array((np.ones(edges.size), (np.arange(edges.size) // 2, edges.ravel())))
    analysis, K = analyse(as_csr(rows), "auto", "builtin"), sparse.csr_array(A)
    return LULayout.of(K, analysis.order, analysis.fronts, "symmetric" in kind), K.data


def growth(factor):
    """The largest product of an entry of L and one of U."""
    return abs(factor.values[0]).max() * abs(factor.values[-1]).max()


def assert_solves(factor, A, B):
    """The backward error is that of a stable factorization of A with its replaced pivots."""
    rows, columns, added = factor.replaced
    A = A.copy()
    A[rows, columns] += added
    results = []
    for transpose, M in ((False, A), (True, A.T)):
        for b in (B, B[:, 0], B[:, :2] + 1j * B[:, 2:4]):
            x = factor.solve(b, transpose)
            assert abs(M @ x - b).max() <= 1e-14 * max(1, growth(factor)) * abs(x).sum(axis=0).max()
            results.append(x)
    return results


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("diagonal", [0.0, 1.0, 30.0])
@pytest.mark.parametrize(("shape", "n"), [("band", 1), ("band", 50), ("mesh", 330), ("scattered", 200), ("dense", 75)])
def test_solutions_on_any_number_of_threads(kind, diagonal, shape, n):
    rng = np.random.default_rng(n)
    A = filled(pattern_of(shape, n, rng), kind, rng)
    np.fill_diagonal(A, diagonal * (1 + abs(A.diagonal())))
    (layout, data), B, results = layout_of(A, kind), rng.standard_normal((len(A), 11)), []
    for threads in (1, 3):
        with parallel.cores(threads):
            factor = layout.factor(data)
            results.append(assert_solves(factor, A, B))
    for one, other in zip(*results, strict=True):
        np.testing.assert_array_equal(one, other)
    if diagonal > 1:
        assert not len(factor.replaced.rows)
        np.testing.assert_allclose(results[0][0], np.linalg.solve(A, B), atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_pivoting_within_a_front_is_stable(kind, seed):
    """Without exchanges, the first pivot would be zero or nearly so."""
    rng = np.random.default_rng(seed)
    A = filled(np.ones((20, 20)), kind, rng)
    np.fill_diagonal(A, seed % 2 * 1e-7)
    A[:10, :10] *= seed % 4 // 2
    layout, data = layout_of(A, kind)
    factor = layout.factor(data)
    assert not len(factor.replaced.rows)
    assert growth(factor) < 100 * abs(A).max()
    assert_solves(factor, A, rng.standard_normal((20, 4)))


@pytest.mark.parametrize("kind", KINDS)
def test_shifts_need_no_stored_diagonal(kind):
    rng = np.random.default_rng(0)
    A = filled(pattern_of("scattered", 60, rng), kind, rng)
    shifts = 30 + A.diagonal()
    np.fill_diagonal(A, 0)
    layout, data = layout_of(A, kind)
    assert_solves(layout.factor(data, shifts=shifts), A + np.diag(shifts), rng.standard_normal((60, 4)))


def test_a_permutation_is_inverted_exactly():
    A = np.eye(16)[np.random.default_rng(0).permutation(16)]
    layout, _ = layout_of(A + 2, "real")
    factor, b = layout.factor(A.ravel()), np.arange(16.0)
    assert np.array_equal(factor.solve(b), A.T @ b)
    assert np.array_equal(factor.solve(b, transpose=True), A @ b)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_rank_is_reported(kind):
    rng = np.random.default_rng(0)
    X = filled(np.ones((18, 15)), kind.split()[0], rng)
    A = X @ (X.T if "symmetric" in kind else rng.standard_normal((15, 18)))
    layout, data = layout_of(A, kind)
    factor = layout.factor(data)
    assert len(factor.replaced.rows) == 3
    assert_solves(factor, A, rng.standard_normal((18, 4)))


@pytest.mark.parametrize("kind", KINDS)
def test_an_entry_that_is_not_finite_is_refused(kind):
    A = filled(pattern_of("mesh", 100, np.random.default_rng(0)), kind, np.random.default_rng(0))
    A[0, 5] = A[5, 0] = np.nan
    layout, data = layout_of(A, kind)
    with pytest.raises(FloatingPointError):
        layout.factor(data)


def test_symmetry_halves_the_factor_and_memory_is_checked(monkeypatch):
    A = filled(pattern_of("mesh", 200, np.random.default_rng(0)), "complex symmetric", np.random.default_rng(0))
    (half, data), (whole, _) = layout_of(A, "complex symmetric"), layout_of(A, "complex")
    assert 2 * half.factor(data).values.nbytes == whole.factor(data).values.nbytes < whole.bytes(complex)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda: half.bytes(complex))
    half.factor(data)
    with pytest.raises(MemoryLimitError):
        whole.factor(data)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("threads", [1, 3])
def test_the_peak_of_memory_is_predicted(kind, threads):
    rng = np.random.default_rng(0)
    layout, data = layout_of(filled(pattern_of("mesh", 700, rng), kind, rng), kind)
    with parallel.cores(threads):
        layout.factor(data)
        tracemalloc.start()
        layout.factor(data)
        peak, predicted = tracemalloc.get_traced_memory()[1], layout.bytes(data.dtype)
        tracemalloc.stop()
    if threads == 1:
        assert peak == pytest.approx(predicted, rel=0.02)
    else:
        assert peak < 1.1 * predicted
