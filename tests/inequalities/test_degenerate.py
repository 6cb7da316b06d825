"""Problems whose solutions are degenerate: exact fits, zero multipliers, and more active limits than unknowns.

The suite turns warnings into errors, so every test that expects none also shows that the solver is silent.
"""

import logging

import numpy as np
import oracle
import pytest
from mixtures import KINDS, exact_non_negative, mixture
from scipy import sparse

import sparselsq as sq

NON_NEGATIVE = (0, None)


def as_program(A, b, **limits):
    return sq.solve_qp(A.T @ A, -A.T @ b, **limits)


both_forms = pytest.mark.parametrize("solve", [sq.solve, as_program])


def faces_solved(caplog):
    return sum("rows active" in message for message in caplog.messages)


@both_forms
def test_a_mixture_that_its_bounds_make_unique(solve):
    """The second row says x[1] + x[2] = 0, so both are 0."""
    solution = solve(np.array([[1.0, 1, 2], [0, 1, 1]]), np.array([1.0, 0]), bounds=NON_NEGATIVE)
    oracle.check(solution, np.array([1.0, 0, 0]))


@both_forms
@pytest.mark.parametrize("form", ["bounds", "box", "sum", "rows twice"])
def test_an_exact_mixture_in_uneven_units(solve, form):
    A, b, x = mixture("counts", 30, 70, 4)
    units = 2.0 ** np.random.default_rng(0).integers(-15, 15, 70)
    limits = {
        "bounds": {"bounds": NON_NEGATIVE},
        "box": {"bounds": (0, x.max() / units)},
        "sum": {"bounds": NON_NEGATIVE, "equality": (units[None], [x.sum()])},
        "rows twice": {"inequality": (np.vstack([np.diag(units), np.eye(70)]), 0, np.inf)},
    }[form]
    oracle.check(solve(2.0**40 * A * units, 2.0**40 * b, **limits), x / units)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(12, 24), (16, 70)])
def test_a_rounded_mixture_is_the_exact_optimum_within_its_estimate(kind, shape):
    A, b, _ = mixture(kind, *shape, 2, seed=1)
    solution = sq.solve(A, b, bounds=NON_NEGATIVE)
    oracle.check(solution, exact_non_negative(A, b), tolerance=1e-13)
    assert solution.rank == shape[1]


@pytest.mark.parametrize(
    ("kind", "shape"), [("spectra", (96, 500)), ("peaks", (100, 300)), ("band", (1500, 3000)), ("band", (4000, 2000))]
)
def test_a_large_mixture_takes_few_faces(kind, shape, caplog):
    A, b, x = mixture(kind, *shape, min(shape) // 20)
    with caplog.at_level(logging.DEBUG, "sparselsq"):
        solution = sq.solve(A, b, bounds=NON_NEGATIVE)
    assert oracle.relative_error(solution.x, x) < 1e-13
    assert solution.error_estimate < 1e-10
    assert faces_solved(caplog) <= 6
    assert [attempt.method for attempt in solution.attempts] == ["pivoting"]


@both_forms
@pytest.mark.parametrize("seed", range(2))
def test_a_vertex_with_three_times_as_many_rows_as_unknowns(solve, seed):
    """The last row is minus the sum of the others, so x is the only feasible point."""
    rng = np.random.default_rng(seed)
    A, G, x = rng.integers(-9, 10, (4, 15)) * 1.0, rng.integers(-3, 4, (44, 15)) * 1.0, rng.integers(-5, 6, 15) * 1.0
    G = np.vstack([G, -G.sum(axis=0)])
    assert oracle.rank(G) == 15
    oracle.check(solve(A, A @ x, inequality=(G, G @ x, np.inf)), x)


@both_forms
@pytest.mark.parametrize("kind", ["counts", "spectra"])
def test_a_repeated_column_is_reported_only_if_the_mixture_uses_it(solve, kind):
    A, b, x = mixture(kind, 30, 50, 3)
    used, unused = np.flatnonzero(x)[0], np.flatnonzero(x == 0)[0]
    solution = solve(np.column_stack([A, A[:, unused]]), b, bounds=NON_NEGATIVE)
    assert oracle.relative_error(solution.x, np.append(x, 0)) < 1e-11

    with pytest.warns(sq.RankWarning, match="not unique") as caught:
        solution = solve(np.column_stack([A, 4 * A[:, used]]), b, bounds=NON_NEGATIVE)
    direction = caught[0].message.certificate
    assert np.flatnonzero(direction).tolist() == [used, 50]
    assert direction[used] == pytest.approx(-4 * direction[50], rel=1e-13)
    assert (solution.x + 1e-3 * direction >= 0).all()


@both_forms
def test_a_second_minimum_that_leaves_two_bounds_at_once(solve):
    """The first column is the mean of the others. No single bound can be left, so the face itself is not singular."""
    A = np.array([[1.0, 2, 0], [1, 0, 2]])
    with pytest.warns(sq.RankWarning, match="not unique") as caught:
        solution = solve(A, np.array([3.0, 3]), bounds=NON_NEGATIVE)
    direction = caught[0].message.certificate
    assert direction / direction[1] == pytest.approx([-2, 1, 1], rel=1e-14)
    assert (solution.x + 1e-3 * direction >= 0).all()


def test_a_cone_without_end_gives_a_solution_of_modest_size():
    """Two equal rows disagree, so rounding errors of their residuals pull along the null vectors."""
    rng = np.random.default_rng(0)
    for _ in range(5):
        A = rng.standard_normal((10, 50))
        A, b = np.vstack([A, A[0]]), np.r_[A[0, 0] + 3, A[1:, 0], A[0, 0] - 3]
        with pytest.warns(sq.RankWarning, match="not unique"):
            solution = sq.solve(A, b, bounds=NON_NEGATIVE)
        assert A @ solution.x == pytest.approx(A[:, 0], abs=1e-12)


@both_forms
@pytest.mark.parametrize("large", [1e14, 1e17, 1e22])
@pytest.mark.parametrize("limit", [0.0, 0.5])
def test_a_large_unknown_hides_no_limit_of_small_ones(solve, large, limit):
    """The point nearest to (1, -3) with x[0] + x[1] >= limit."""
    G = sparse.csr_array([[1.0, 1, 0]])
    solution = solve(np.eye(3), np.array([1, -3, large]), inequality=(G, limit, np.inf))
    assert solution.x == pytest.approx([2 + limit / 2, -2 + limit / 2, large], rel=1e-15)


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")
@pytest.mark.parametrize("seed", [412, 953, *range(8)])
def test_a_light_misfit_is_not_taken_for_the_rounding_of_heavy_rows(seed):
    """The mixture fits exactly and is feasible, so every minimum has no residual."""
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 25)
    m = rng.integers(4, n // 2 + 3)
    A = 1.0 * rng.integers(0, 4, (m, n)) * (rng.random((m, n)) < 0.5)
    mixture = 1.0 * rng.integers(1, 5, n) * (rng.random(n) < 0.2)
    weights = 10.0 ** (rng.choice([0, 1], m) * rng.choice([16, 20, 24, 30]))
    A[weights.argmax(), mixture > 0] = 0
    solution = sq.solve(A, A @ mixture, weights=weights, bounds=(0, 4), equality=(np.ones(n), [mixture.sum()]))
    assert abs(A @ (solution.x - mixture)).max() < 1e-13
