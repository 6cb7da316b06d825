"""The built-in factorizations, cut into many small tasks, against dense LAPACK and for any number of threads."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparselsq import gallery
from sparselsq.linalg.analysis import analyse
from sparselsq.linalg.multifrontal import cholesky, qr, schedule, tiles
from sparselsq.support import parallel
from sparselsq.support.precision import as_csr


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    """Small matrices get the tasks and the tiles of large ones."""
    monkeypatch.setattr(parallel, "TASK_ENTRIES", 20)
    for module in (schedule, qr):
        monkeypatch.setattr(module, "LEAST_FLOPS", 1e5)
    monkeypatch.setattr(tiles, "LEAST_TILE", 13)


def matrix(shape, n, seed):
    """Rows of full rank whose tree of fronts is balanced, a path, a star, a forest, or mostly one front."""
    rng = np.random.default_rng(seed)
    if shape == "mesh":
        rows = gallery.distance_network(2 + int(n**0.5), seed).A
    else:
        pattern = {
            "band": np.eye(n) + np.eye(n, k=1) + np.eye(n, k=2),
            "arrow": np.eye(n) + (np.arange(n) >= n - 3),
            "blocks": np.arange(n)[:, None] // 7 == np.arange(n) // 7,
            "scattered": rng.random((2 * n, n)) < 4 / n,
        }[shape]
        rows = sparse.csr_array((pattern > 0) * rng.standard_normal(pattern.shape))
    return as_csr(sparse.vstack([rows, sparse.eye_array(rows.shape[1])], format="csr"))


@pytest.mark.parametrize("kind", ["cholesky", "qr"])
@given(
    shape=st.sampled_from(["mesh", "band", "arrow", "blocks", "scattered"]),
    n=st.integers(1, 220),
    seed=st.integers(0, 99),
    ordering=st.sampled_from(["auto", "natural"]),
)
def test_factor_solves_and_inverse(kind, shape, n, seed, ordering):
    M = matrix(shape, n, seed)
    G, results = np.random.default_rng(seed).standard_normal((M.shape[1], 11)), []
    for threads in (1, 3):
        with parallel.cores(threads):
            analysis = analyse(M, ordering, "builtin")
            order, fronts = analysis.order, analysis.fronts
            R = qr.of_rows(M, order, fronts) if kind == "qr" else cholesky.of_rows(M, order, 0.0, fronts)
            Z = R.selected_inverse(np.ones(len(fronts.above)))[fronts.diagonal_places()]
            results.append(
                [R.matrix().toarray(), R.backward(R.forward(G.copy())), R.backward(R.forward(G[:, 0].copy())), Z]
            )
    triangle, X, x, variances = results[0]
    N = (M.T @ M).toarray()[np.ix_(order, order)]
    np.testing.assert_allclose(triangle.T @ triangle, N, atol=1e-13 * N.max())
    np.testing.assert_allclose(X, np.linalg.solve(N, G), atol=1e-10)
    np.testing.assert_allclose(x, X[:, 0], atol=1e-12)
    np.testing.assert_allclose(variances, np.linalg.inv(N).diagonal(), rtol=1e-10)
    for one, other in zip(*results, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(("width", "count"), [(1, 1), (9, 0), (40, 7), (203, 80), (150, 150)])
def test_triangles_are_merged(width, count):
    rng = np.random.default_rng(width)
    owners = rng.integers(0, 3, width)
    columns = [np.flatnonzero(owners != other) for other in (0, 1)]
    triangles = [np.triu(rng.standard_normal((len(mine), len(mine)))) for mine in columns]
    M = np.vstack([triangle @ np.eye(width)[mine] for triangle, mine in zip(triangles, columns, strict=True)])
    with parallel.cores(3):
        panel, block = qr.of_triangles([T[np.triu_indices(len(T))] for T in triangles], columns, width, count)
    R = np.zeros((width, width))
    R[:count] = panel.reshape(count, width)
    R[count:, count:][np.triu_indices(width - count)] = block
    np.testing.assert_allclose(R.T @ R, M.T @ M, atol=1e-14 * width)


def test_a_tall_front_does_not_pile_up_rounding_errors():
    M = as_csr(np.full((200_000, 10), 0.1) * np.linspace(1, 2, 10))
    analysis = analyse(M, "natural", "builtin")
    pivots = abs(qr.of_rows(M, analysis.order, analysis.fronts).diagonal())
    assert pivots[1:].max() < 1e-13 * pivots[0]


@pytest.mark.parametrize("threads", [1, 4])
def test_a_breakdown_names_its_first_column(threads):
    M = matrix("mesh", 150, 0)
    with parallel.cores(threads):
        analysis = analyse(M, "auto", "builtin")
        N = (M.T @ M).toarray()[np.ix_(analysis.order, analysis.order)]
        N[[40, 300, -2], [40, 300, -2]] = -1
        upper, signs = as_csr(N), np.ones(len(N))
        assert (
            cholesky.of_matrix(
                (upper.indptr, upper.indices, upper.data), 0.0, cholesky.Pivoting.strict(signs), analysis.fronts
            )[1]
            == 40
        )
