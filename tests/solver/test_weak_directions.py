"""A direction that the data determine is kept, however many rows there are, and one that rounding explains is not."""

import warnings

import numpy as np
import oracle
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq.solver.rank.deflation import DeflatedSolver

EPS = np.finfo(float).eps
POWERS = {
    "a parabola over an hour of Unix time": (1.7e9, 3600, 2),
    "a quintic in years": (1990, 30, 5),
    "a cubic in Julian days": (2460000, 365, 3),
}


def powers(origin, span, degree, rows):
    u = np.linspace(0, 1, rows)
    return np.vander(origin + span * u, degree + 1), np.sin(3 * u)


def parabola(rows):
    return powers(1.7e9, 3600, 2, rows)


def with_computed_column(rows):
    X = np.random.default_rng(0).standard_normal((rows, 3)) * [1, 1e3, 1e-2] + [0, 5e3, 1]
    return np.column_stack([X, X @ [0.3, 0.007, 11]])


def solved_with_warnings(A, b, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return sq.solve(A, b, **options), [warning.message for warning in caught]


@pytest.mark.parametrize("rows", [60, 6000])
@pytest.mark.parametrize("name", POWERS)
def test_the_powers_of_a_date_keep_their_rank(name, rows):
    A, b = powers(*POWERS[name], rows)
    exact = oracle.solve(A, b)
    oracle.check(sq.solve(A, b), exact)
    oracle.check(sq.factorize(sparse.csr_array(A)).solve(b), exact)


def test_repeating_the_rows_changes_nothing():
    A, b = parabola(60)
    oracle.check(sq.solve(np.tile(A, (3000, 1)), np.tile(b, 3000)), oracle.solve(A, b))


def test_a_surface_in_map_coordinates():
    x, y = np.array([[5e5], [5.6e6]]) + 5 * np.random.default_rng(1).random((2, 3000))
    A, b = np.column_stack([np.ones(3000), x, y, x * x, x * y, y * y]), np.sin(x) + np.cos(y)
    oracle.check(sq.solve(A, b), oracle.solve(A, b))


def test_the_rest_of_the_problem_has_no_say():
    A, b = parabola(60)
    n = 20_000
    solution = sq.solve(sparse.block_diag([A, sparse.eye_array(n)]), np.append(b, np.ones(n)))
    oracle.check(solution, np.append(oracle.solve(A, b), np.ones(n)))


def test_more_weak_directions_than_a_review_releases():
    """Twelve stations have a quintic each, and share one further unknown."""
    A, b = powers(1990, 30, 5, 200)
    shared = np.random.default_rng(2).standard_normal((12 * 200, 1))
    whole = sparse.hstack([sparse.block_diag([A] * 12), shared])
    solution = sq.solve(whole, np.tile(b, 12))
    assert solution.rank == 73 and solution.error_estimate < 1e-14


def test_an_exact_dependence_beside_a_weak_direction():
    A, b = parabola(600)
    A = np.column_stack([A, np.eye(3)[np.arange(600) % 3]])
    with pytest.warns(sq.RankWarning) as caught:
        solution = sq.solve(A, b)
    assert solution.rank == 5 and caught[0].message.columns == [2, 3, 4, 5]
    oracle.check(solution, oracle.minimum_norm(A, b)[0])


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize("rows", [10, 6000])
def test_a_computed_column_is_dependent(rows, printed):
    A = with_computed_column(rows)
    if printed:
        A = np.char.mod("%.15g", A).astype(float)
    solution, (warning,) = solved_with_warnings(A, np.ones(rows))
    assert isinstance(warning, sq.RankWarning) and solution.rank == 3 and solution.error_estimate < 1e-12


def test_a_rank_tol_of_zero_takes_the_entries_as_exact():
    A, b = powers(1.7e9, 300, 2, 600)
    oracle.check(sq.solve(A, b, rank_tol=0), oracle.solve(A, b))


@pytest.mark.parametrize("seconds", [1, 60, 120, 300])
def test_no_digit_is_promised_once_a_power_is_lost_to_rounding(seconds):
    solution, caught = solved_with_warnings(*powers(1.7e9, seconds, 2, 600))
    assert solution.rank == 2 and solution.error_estimate == np.inf
    assert [type(warning) for warning in caught] == [sq.RankWarning, sq.AccuracyWarning]


def differences(n):
    return np.diff(np.eye(n), axis=0)


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (with_computed_column(50), {}),
        (with_computed_column(50) * [1, 1j, 1e-3, 1 - 2j], {}),
        (np.array([[1.0, 0, 2], [3, 0, 1], [1, 0, 1]]), {}),
        (np.vstack([differences(30)] * 2), {"method": "iterative"}),
        (np.hstack([differences(300)[::9], np.ones((34, 1))]) + 0.5, {}),
        (np.vstack([differences(5), np.eye(5)[:1]]), {"sigma": [1, 1, 0, 1, np.inf]}),
    ],
    ids=["rounded", "complex", "empty column", "iterative", "wide", "ignored row"],
)
def test_the_warning_carries_a_null_vector_of_the_callers_rows(A, options):
    _, (warning,) = solved_with_warnings(A, np.ones(len(A)), **options)
    rows, v = A[np.isfinite(options.get("sigma", np.ones(len(A))))], warning.certificate
    assert v.any() and (abs(rows @ v) <= 20 * EPS * (abs(rows) @ abs(v))).all()


@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_neither_stiff_weights_nor_a_failing_method_lose_the_null_vector(method):
    problem = sq.gallery.conditioned(24, 9, 1e17, 0, 150)
    sigma = 10 ** np.random.default_rng(3).uniform(-30, 30, 24) if method == "auto" else None
    solution, caught = solved_with_warnings(problem.A, problem.b, sigma=sigma, method=method)
    assert solution.rank < 9 and isinstance(caught[0], sq.RankWarning)


def test_a_null_vector_that_the_data_refute_is_not_reported(monkeypatch):
    monkeypatch.setattr(DeflatedSolver, "null_vector", lambda solver: np.ones(solver.system.n))
    solution, caught = solved_with_warnings(with_computed_column(50), np.ones(50))
    assert {type(warning) for warning in caught} == {sq.AccuracyWarning} and solution.error_estimate == np.inf
