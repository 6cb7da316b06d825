"""Dense rows and updated factors are solved on the caller's own rows, and whatever is doubtful is handed on."""

import numpy as np
import oracle
import pytest
from scipy import sparse

import sparselsq as sq


def stages(solution):
    return [name for name, _ in solution._stages]


def is_short(solution):
    return len(solution.attempts) == 1 and "ordering the unknowns" not in stages(solution)


@pytest.mark.parametrize("kind", ["plain", "zeros", "weights", "damp", "units", "constraints", "consistent", "ill"])
def test_dense_rows_have_every_digit(kind):
    rng = np.random.default_rng(0)
    A, options, B, d = rng.standard_normal((421, 13)), {}, None, None
    b = A.sum(axis=1) + (kind != "consistent") * rng.standard_normal(len(A))
    if kind == "zeros":
        A *= rng.random(A.shape) < 0.8
    elif kind == "weights":
        options["weights"] = 10 ** rng.uniform(-2, 2, len(A))
    elif kind == "damp":
        options["damp"] = 0.7
    elif kind == "units":
        A *= 10 ** rng.uniform(-9, 9, 13)
    elif kind == "constraints":
        B, d = rng.standard_normal((3, 13)), rng.standard_normal(3)
    elif kind == "ill":
        A[:, 0] = A[:, 1] + 1e-5 * A[:, 0]
    solution = sq.solve(A, b, equality=None if B is None else (B, d), **options)
    exact = oracle.solve(A, b, B, d, **options)
    assert is_short(solution)
    oracle.check(solution, exact, 3e-16)
    assert (abs(solution.x - exact) <= 2 * solution.x_errors).all()
    np.testing.assert_allclose(solution.residual, b - A @ exact, atol=1e-10 if kind == "ill" else 1e-13)


def test_tall_rows_give_the_same_bits_on_any_number_of_threads():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((40_000, 17)), rng.standard_normal((40_000, 2))
    one, several = (sq.solve(A, b, sigma=1 + b[:, 0] ** 2, threads=threads) for threads in (1, 3))
    assert is_short(one)
    assert np.array_equal(one.x, several.x)
    assert np.array_equal(one.x[:, 1], sq.solve(A, b[:, 1], sigma=1 + b[:, 0] ** 2).x)
    assert abs(A.T @ one.weighted_residual).max() < 1e-11


@pytest.mark.parametrize("weight", [0.1, 0.3, 0.7, 1.1])
def test_the_rounding_of_long_sums_does_not_hide_a_dependence(weight):
    groups = np.arange(60_000) % 20
    A = sparse.hstack([np.ones((len(groups), 1)), sparse.eye_array(20, format="csr")[groups]])
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(A, np.ones(len(groups)), weights=weight)
    np.testing.assert_allclose(solution.x, np.append(20, np.ones(20)) / 21, rtol=1e-14)


def band_rows(rng, count, n):
    indices = np.sort((rng.integers(0, n, count)[:, None] + np.arange(3)) % (n), axis=1)
    return sparse.csr_array((rng.standard_normal(3 * count), indices.ravel(), 3 * np.arange(count + 1)), (count, n))


@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_a_window_slides_without_a_new_factor(rtol):
    rng, seen = np.random.default_rng(2), []
    A = band_rows(rng, 6300, 30)
    b, sigma = rng.standard_normal(6300), rng.uniform(0.5, 2, 6300)
    factor = sq.factorize(A[:300], sigma=sigma[:300], rtol=rtol, progress=seen.append)
    for first in range(20, 6001, 20):
        window = slice(first, first + 300)
        factor.add_rows(A[first + 280 : first + 300], sigma=sigma[first + 280 : first + 300])
        factor.remove_rows(np.arange(20))
        solution = factor.solve(b[window])
    assert is_short(solution)
    assert sum(stage.startswith("factoring") for stage in seen) == 1
    exact = oracle.solve(A[window], b[window], sigma=sigma[window])
    oracle.check(solution, exact, rtol or 3e-16)
    oracle.check(factor.solve(b[window], rtol=1e-15), exact, 1e-15)
    np.testing.assert_allclose(solution.weighted_residual, (b - A @ exact)[window] / sigma[window] ** 2, atol=1e-12)


@pytest.mark.parametrize("fading", [1.0, 0.5])
def test_a_window_that_loses_an_unknown_says_so(fading):
    """Its last column ends at once, or after it has faded far below the rounding errors that it has left in R."""
    rng = np.random.default_rng(3)
    A, b = rng.standard_normal((160, 4)), rng.standard_normal(160)
    A[:, 3] *= fading ** np.arange(160) * (np.arange(160) < 120)
    factor = sq.factorize(A[:30], rtol=1e-8)

    def slide(first):
        factor.add_rows(A[first + 29])
        factor.remove_rows([0])
        return factor.solve(b[first : first + 30])

    for first in range(1, 120):
        oracle.check(slide(first), oracle.solve(A[first : first + 30], b[first : first + 30]), 1e-8)
    with pytest.warns(sq.RankWarning):
        solution = slide(120)
    assert solution.rank == 3
    oracle.check(solution, np.append(oracle.solve(A[120:150, :3], b[120:150]), 0), 1e-8)


def test_a_callback_sees_the_steps_and_may_end_them():
    rng, seen = np.random.default_rng(4), []
    A, b = rng.standard_normal((50, 5)), rng.standard_normal(50)
    solution = sq.solve(A, b, callback=seen.append)
    assert is_short(solution)
    assert np.array_equal(seen[-1], solution.x)

    def stop(x):
        raise StopIteration

    with pytest.warns(sq.AccuracyWarning, match="callback"):
        stopped = sq.solve(A, b, callback=stop)
    assert np.array_equal(stopped.x, seen[0])
    np.testing.assert_allclose(stopped.residual, solution.residual, atol=1e-14)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
def test_a_long_sum_of_equal_terms_does_not_escape_the_estimate(rtol):
    b = np.repeat([1000.1, -1000.0], 50_000)
    solution = sq.solve(np.ones((len(b), 1)), b, rtol=rtol)
    assert abs(solution.x[0] / ((b[0] + b[-1]) / 2) - 1) <= solution.error_estimate <= rtol
