"""No public function gives a wrong answer in silence, or refuses a problem that it can solve."""

import warnings
from collections import Counter
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import trials
from hardships import Case
from scipy import sparse

import sparselsq as sq
from sparselsq import fem, gallery

# The problems in tests/hard_problems, most of which a narrower reading of some decision once got wrong. Each has the
# worst verdict that it may get, with multiprecision and without.
STORED = {
    "solve/redundant_constraint_among_near_rows_and_columns": ("warned", "warned"),
    "solve/redundant_polynomial_constraint": ("right", "right"),
    "solve/redundant_and_nearly_dependent_constraints": ("warned", "warned"),
    "solve/redundant_constraint_under_stiff_weights": ("right", "right"),
    "solve/near_rows_and_constraints_under_stiff_weights": ("right", "warned"),
    "solve/near_constraints_scaled_columns_stiff_weights": ("right", "right"),
    "solve/redundant_and_near_constraints_in_uneven_units": ("warned", "warned"),
    "solve/near_polynomial_constraints_under_layered_weights": ("right", "right"),
    "solve/near_polynomial_constraints_under_stiff_weights": ("right", "right"),
    "solve/wide_with_redundant_and_near_constraints": ("right", "right"),
    "solve/near_rows_and_columns": ("right", "right"),
    "solve/wide_with_rows_dependent_to_rounding": ("warned", "warned"),
    "solve/accurate_attempt_before_a_lenient_one": ("right", "right"),
    "solve/exact_row_dropped_from_the_layered_factor": ("right", "warned"),
    "solve/near_constraints_under_stiff_weights_by_layers": ("right", "right"),
    "solve_blocked/near_constraints_with_noisy_products": ("right", "right"),
    "solve_blocked/redundant_among_near_constraints": ("warned", "warned"),
    "cov/near_constraints_with_noisy_products": ("right", "right"),
    "named_method/layered_near_constraints_with_scaled_rows": ("warned", "warned"),
    "named_method/cod_redundant_constraint_under_layered_weights": ("right", "right"),
    "named_method/cod_near_constraints_under_layered_weights": ("declined", "declined"),
    "named_method/svd_near_constraints_under_layered_weights": ("right", "right"),
    "named_method/cod_near_rows_and_constraints": ("declined", "declined"),
    "named_method/cod_near_constraints_in_uneven_units": ("declined", "declined"),
    "named_method/cod_near_rows_under_stiff_weights": ("warned", "warned"),
    "named_method/layered_near_constraints_under_stiff_weights": ("right", "right"),
    "named_method/layered_near_constraints_and_scaled_columns": ("warned", "warned"),
    "named_method/layered_near_and_scaled_columns": ("warned", "warned"),
    "named_method/cod_constraints_with_scaled_columns": ("right", "right"),
    "named_method/layered_near_rows_columns_and_constraints": ("warned", "warned"),
    "named_method/svd_scaled_rows_and_columns_under_layered_weights": ("warned", "warned"),
    "named_method/layered_dropped_constraint_judged_far_from_x": ("right", "right"),
    "bounds/polynomial_under_stiff_weights": ("right", "right"),
    "bounds/near_constraints_under_stiff_weights_and_scaled_rows": ("right", "warned"),
    "bounds/square_band_with_scaled_columns": ("right", "refused"),
    "bounds/near_columns_under_constraints": ("right", "right"),
    "bounds/near_constraints_leave_one_direction_under_stiff_weights": ("right", "warned"),
    "bounds/constraints_leave_one_direction_in_uneven_units": ("right", "refused"),
    "bounds/near_constraints_and_scaled_columns": ("right", "refused"),
    "bounds/near_rows_and_scaled_columns": ("right", "right"),
    "bounds/near_rows_and_columns_in_uneven_units": ("right", "right"),
    "bounds/tolerated_violation_that_moves_x": ("right", "warned"),
    "bounds/repeated_constraint_hides_a_nearly_redundant_one": ("right", "warned"),
    "solve_qp/polynomial_with_every_scale_uneven": ("right", "refused"),
    "solve_qp/redundant_constraint_and_near_columns": ("right", "refused"),
    "bounds/feasible_limits_that_seem_to_conflict": ("right", "refused"),
    "bounds/inequalities_across_twenty_decades": ("right", "right"),
    "solve_qp/definite_matrix_that_seems_singular": ("right", "refused"),
    "solve_qp/near_constraints": ("right", "warned"),
    "solve_qp/redundant_and_near_constraints": ("right", "refused"),
    "solve_qp/hessian_and_constraints_scaled_apart": ("right", "refused"),
    "solve_qp/near_constraints_leave_one_direction": ("right", "refused"),
    "solve_qp/inequality_hidden_by_uneven_units": ("right", "warned"),
    "solve_qp/inequality_below_the_rounding_of_the_largest_unknown": ("right", "warned"),
    "updates/near_constraints_under_stiff_weights": ("right", "right"),
    "updates/near_columns_and_constraints_under_layered_weights": ("right", "warned"),
    "updates/square_graph_singular_to_rounding": ("warned", "warned"),
    "fem_solve/constraints_that_spoil_the_inertia": ("right", "right"),
    "fem_solve/redundant_and_near_constraints": ("warned", "warned"),
    "fem_solve/near_constraints_give_lu_a_zero_pivot": ("right", "right"),
    "solve_indefinite/near_rows_and_constraints": ("right", "right"),
    "solve_norm_constrained/uneven_units_under_stiff_weights": ("right", "right"),
    "solve_norm_constrained/near_rows_under_stiff_weights": ("right", "right"),
    "solve_total/scaled_columns": ("right", "right"),
    "stepwise/chosen_columns_dependent_to_rounding": ("warned", "warned"),
    "iterative/null_space_and_redundant_constraint": ("right", "right"),
    "iterative/five_null_directions": ("right", "right"),
    "iterative/three_null_directions_under_a_constraint": ("right", "right"),
    "iterative/five_null_directions_under_a_constraint": ("right", "right"),
    "iterative/rank_two_under_a_constraint": ("right", "right"),
    "iterative/null_space_in_uneven_units": ("right", "right"),
    "iterative/rounded_gradient_of_near_columns": ("warned", "warned"),
    "operator/wide_with_a_null_space": ("right", "right"),
    "operator/null_space_under_a_constraint": ("right", "right"),
    "operator/wide_with_a_null_space_under_a_constraint": ("warned", "warned"),
    "operator/null_space_in_uneven_units": ("right", "right"),
    "operator/square_with_scaled_columns": ("right", "right"),
    "operator/a_few_tiny_singular_values": ("right", "right"),
    "operator/columns_dependent_to_rounding": ("warned", "warned"),
    "dual/redundant_constraint_under_stiff_weights": ("right", "warned"),
    "dual/noisy_steps_from_near_columns": ("right", "right"),
    "damped_factor/tall_with_a_null_space": ("right", "right"),
    "damped_factor/far_fewer_rows_than_columns": ("right", "right"),
    "damped_factor/wide_with_dependent_rows": ("right", "right"),
    "cov/redundant_constraint_among_near_rows_and_columns": ("right", "right"),
    "cov/polynomial_under_stiff_weights": ("right", "right"),
    "cov/near_rows_and_scaled_columns_under_layered_weights": ("right", "right"),
    "cov/dropped_constraint_and_scaled_columns": ("right", "right"),
    "cov/graph_under_stiff_weights": ("right", "warned"),
    "cov/near_rows_in_uneven_units_under_layered_weights": ("right", "right"),
    "cov/smaller_graph_under_stiff_weights": ("right", "warned"),
    "cov/trace_of_a_light_row_below_the_rounding_of_a_heavy_one": ("right", "right"),
    "statistics/near_columns_with_every_scale_uneven": ("right", "right"),
    "statistics/wide_with_redundant_and_near_constraints": ("right", "right"),
    "statistics/polynomial_with_near_constraints_under_stiff_weights": ("right", "right"),
    "statistics/polynomial_with_scaled_rows_and_columns": ("warned", "warned"),
    "statistics/polynomial_with_a_redundant_constraint": ("warned", "warned"),
    "statistics/wide_with_near_rows_under_layered_weights": ("right", "right"),
    "statistics/polynomial_with_near_constraints_and_scaled_rows": ("warned", "warned"),
    "statistics/near_rows_and_polynomial_constraints": ("right", "right"),
    "statistics/integer_constraints_under_stiff_weights": ("right", "right"),
    "statistics/constraints_of_doubtful_rank": ("warned", "warned"),
    "statistics/redundant_constraint_under_stiff_weights": ("right", "right"),
    "statistics/near_columns_and_constraints_under_layered_weights": ("right", "right"),
    "statistics/near_constraints_and_scaled_columns": ("warned", "warned"),
    "statistics/near_constraints_in_uneven_units": ("warned", "warned"),
    "statistics/near_constraints_and_scaled_columns_under_stiff_weights": ("warned", "warned"),
}

# How many of each door's random problems are right: of 5 times its share, and without multiprecision of 30.
RIGHT = {
    "solve": 148,
    "named method": 49,
    "sigma=0": 20,
    "updates": 30,
    "bounds": 60,
    "solve_qp": 30,
    "fem.solve": 8,
    "fem.solve by LU": 19,
    "solve_indefinite": 30,
    "solve_norm_constrained": 25,
    "solve_total": 15,
    "solve_streamed": 10,
    "long streams": 17,
    "solve_blocked": 29,
    "stepwise": 10,
    "iterative": 41,
    "operator": 18,
    "dual": 29,
    "damped factor": 20,
    "statistics": 39,
    "cov": 30,
}
RIGHT_WITHOUT_MULTIPRECISION = {
    "solve": 29,
    "bounds": 26,
    "solve_qp": 28,
    "solve_indefinite": 26,
    "solve_norm_constrained": 26,
    "cov": 27,
}


@pytest.fixture
def large():
    """Treat every problem as too large for multiprecision."""
    with trials.without_multiprecision():
        yield


def stored_problems():
    for name, multiprecision in product(STORED, [True, False]):
        yield pytest.param(name, multiprecision, id=name if multiprecision else f"{name}, as if large")


def check_stored(name, multiprecision):
    with nullcontext() if multiprecision else trials.without_multiprecision():
        outcome = trials.examine(trials.load(name))
    expected = STORED[name][0 if multiprecision else 1]
    assert not trials.is_worse(outcome.verdict, expected), f"{outcome.verdict}, not {expected}: {outcome.details}"


def check_random(door, seeds, faults, right):
    """The last bits of the problems depend on the processor, so one right answer, and one more in 30, may be lost."""
    results = [trials.judge(door, seed) for seed in seeds]
    assert [details for verdict, details in results if verdict in faults] == []
    assert Counter(verdict for verdict, _ in results)["right"] >= right - 1 - len(seeds) // 30, "too few are right"


@pytest.mark.parametrize(("name", "multiprecision"), list(stored_problems()))
def test_stored_problems(name, multiprecision):
    check_stored(name, multiprecision)


def test_every_stored_problem_has_a_verdict():
    assert {f"{path.parent.name}/{path.stem}" for path in trials.STORED.rglob("*.npz")} == set(STORED)


@pytest.mark.parametrize("door", trials.DOORS)
def test_storing_a_problem_keeps_every_argument(door, tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "STORED", tmp_path)
    trials.store("problem", door, 1)
    np.testing.assert_equal(asdict(trials.load("problem")), asdict(trials.draw(door, 1)))


@pytest.mark.parametrize("door", trials.DOORS)
def test_random_problems(door):
    check_random(door, range(5 * trials.DOORS[door].share), trials.FAULTS, RIGHT[door])


@pytest.mark.parametrize("door", RIGHT_WITHOUT_MULTIPRECISION)
def test_the_estimate_is_honest_without_multiprecision(door, large):
    check_random(door, range(1000, 1030), ("wrong", "hopeful"), RIGHT_WITHOUT_MULTIPRECISION[door])


def answering(x, estimate, category):
    """A broken solver, which gives this x and this warning whatever it is asked."""

    def solve(A, *_, **__):
        warnings.warn(category("broken"), stacklevel=1)
        return SimpleNamespace(x=x(A), error_estimate=estimate)

    return solve


def declining(*_, **__):
    raise sq.ConvergenceError("broken")


@pytest.mark.parametrize("solver", [answering(lambda A: np.zeros(A.shape[1]), np.inf, sq.AccuracyWarning), declining])
@pytest.mark.parametrize("multiprecision", [True, False])
def test_a_solver_that_always_gives_up_fails(solver, multiprecision, monkeypatch):
    monkeypatch.setattr(sq, "solve", solver)
    with pytest.raises(AssertionError, match="not right"):
        check_stored("iterative/five_null_directions", multiprecision)
    with pytest.raises(AssertionError, match="too few are right"):
        check_random("operator", range(25), trials.FAULTS, RIGHT["operator"])


@pytest.mark.parametrize(
    ("gap", "x", "verdict"),
    [
        (2.0**-51, [1, 1, 3], "warned"),  # the solution of least norm
        (2.0**-51, [2, 0, 3], "warned"),  # the exact solution
        (2.0**-51, [3, -1, 3], "hopeful"),  # as good a fit, but neither
        (2.0**-51, [1, 1, 3 + 1e-10], "hopeful"),  # wrong in an unknown that the data determine
        (2.0**-51, [1 + 1e-10, 1 + 1e-10, 3], "hopeful"),  # it misses the constraint
        (2.0**-51, [np.nan] * 3, "hopeful"),
        (2.0**-30, [1, 1, 3], "hopeful"),  # no singular value is near the tolerance
    ],
)
def test_a_rank_warning_does_not_excuse_a_wrong_answer(gap, x, verdict, monkeypatch):
    """The first two columns differ by `gap` in one entry. The exact solution is (2, 0, 3)."""
    A, B = np.array([[1, 1 + gap, 1], [1, 1, -1], [2, 2, 1]]), np.array([[1.0, 1, 0]])
    x0 = np.array([2.0, 0, 3])
    case = Case(A=A, b=A @ x0, sigma=np.ones(3), B=B, d=B @ x0, independent=1, x0=x0)
    monkeypatch.setattr(sq, "solve", answering(lambda A: np.array(x, float), 1e-16, sq.RankWarning))
    problem = trials.Problem("solve", case, {"method": "auto", "damp": 0.0, "backend": "auto"})
    assert trials.examine(problem).verdict == verdict


@pytest.mark.parametrize(
    ("values", "x"),
    [
        ([0, 1, 4, 2], [0, -2.333411310819218, 4.500142958724122, -1.1667446441525513, 1.2996247647433716e-05]),
        (
            np.sin(np.arange(4) / 3e4),
            [0, 3.3333333333333186e-05, 2.7531836856075e-19, -6.1729897388205435e-15, 2.5028942596431817e-20],
        ),
    ],
)
def test_a_quartic_through_four_points(values, x, backend):
    t, B = np.linspace(0, 1e5, 50), np.vander([0.0, 1, 2, 3], 5, increasing=True)
    A = np.vander(t, 5, increasing=True)
    oracle.check(sq.solve(A, np.sin(t / 3e4), equality=(B, values), backend=backend), x)


@pytest.mark.parametrize("name", ["dropped_constraint", "stiff_dropped_constraint", "stiff_triangle"])
def test_stored_cases(shared_data, name):
    if not (path := shared_data.parent / "cases" / f"{name}.npz").exists():
        pytest.skip("the test data have no folder of cases beside them")
    A, b, sigma, B, d = (np.load(path)[key] for key in ("A", "b", "sigma", "B", "d"))
    oracle.check(sq.solve(A, b, sigma=sigma, equality=(B, d)), oracle.minimum_norm(A, b, B, d, sigma=sigma)[0])


@pytest.mark.parametrize("decades", [0, 5, 12, 30])
def test_independence_does_not_depend_on_the_columns_of_A(decades):
    rng = np.random.default_rng(decades)
    A, b = rng.standard_normal((12, 6)) * np.logspace(0, decades, 6), rng.standard_normal(12)
    B, d = rng.integers(-3, 4, (4, 6)) + 7.0 * np.eye(4, 6), 1.0 * rng.integers(1, 9, 4)
    solution = sq.solve(A, b, equality=(np.vstack([B, B[0] - B[3]]), np.append(d, d[0] - d[3])))
    oracle.check(solution, oracle.solve(A, b, B, d))
    assert solution.dof == 12 + 4 - 6


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_totals_that_agree_to_rounding(bounds):
    B = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    solution = sq.solve(np.eye(4), [1, 2, 3, 4], equality=(B, [3, 7, 4, 6 + 6e-14]), bounds=bounds)
    oracle.check(solution, [1, 2, 3, 4], 1e-13)
    with pytest.raises(sq.ConflictError):
        sq.solve(np.eye(4), [1, 2, 3, 4], equality=(B, [3, 7, 4, 6 + 1e-10]), bounds=bounds)


def test_a_rounded_zero_does_not_lock_an_unknown_in_silence():
    rollers = fem.Constraints(2).relate("skew", [[np.cos(np.pi / 2), 1]]).prescribe("floor", [1])
    with pytest.warns(sq.AccuracyWarning, match="cos"):
        assert fem.solve(np.eye(2), [3, 4], rollers).u == pytest.approx([3, 0])


def test_a_small_real_remainder_of_a_heavy_row_is_not_dropped(large):
    """The second heavy row differs from the first by 1e-25 alone, which its weight makes decisive."""
    A = np.array([[1, 1, 0], [1, 1, 1e-25], [0, 1, 1], [1, 0, 1], [1, 1, 1]])
    b, sigma = np.array([1.0, 2, 4, 5, 6]), np.array([1e-40, 1e-40, 1, 1, 1])
    with pytest.warns(sq.AccuracyWarning):
        solution = sq.solve(A, b, sigma=sigma)
    oracle.check(solution, oracle.solve(A, b, sigma=sigma), np.inf)


def test_multiprecision_takes_correlations_and_gives_multipliers():
    p = gallery.conditioned(12, 5, 1e13, constraints=2)
    A = p.A @ sparse.diags_array(np.logspace(0, 40, 5))
    cov = sparse.block_diag([[[2.0, 1], [1, 3]]] * 6).toarray() * np.outer(*[np.logspace(-15, 15, 12)] * 2)
    solution = sq.solve(A, p.b, cov=cov, equality=(p.B, p.d))
    x, y = oracle.solve(A, p.b, p.B, p.d, cov=cov, multipliers=True)
    assert solution.method == "multiprecision"
    oracle.check(solution, x)
    assert oracle.relative_error(solution.multipliers, y) <= 1e-14


@pytest.mark.parametrize("door", [sq.solve, partial(sq.solve, bounds=(-99, 99)), partial(sq.solve, method="layered")])
@pytest.mark.parametrize("sigma", [1e-20, 1e-35, 1e-80])
def test_very_heavy_rows_add_no_noise_to_the_sum_of_squares(door, sigma):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((12, 5)), rng.standard_normal(12)
    x = oracle.solve(A[2:], b[2:], A[:2], b[:2])
    solution = door(A, b, sigma=np.append([sigma, sigma], np.ones(10)))
    assert solution.sum_of_squares == pytest.approx(((b - A @ x)[2:] ** 2).sum(), rel=1e-13)


def test_a_matrix_of_zeros_with_several_right_hand_sides():
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(np.zeros((3, 2)), np.ones((3, 4)))
    assert not solution.x.any() and list(solution.sum_of_squares) == [3] * 4


def test_multiprecision_does_not_solve_a_singular_problem():
    with pytest.raises(sq.UnboundedError):
        sq.solve_indefinite([[1, 2], [3, 1], [1, 2]], [1, 2, 3], [1, 1, -1])
