"""The weighted residuals, the multipliers and the error of each unknown, against exact answers."""

import gc
import pickle
import weakref
from fractions import Fraction

import beyond_x
import numpy as np
import pytest
import trials
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import sparselsq as sq
from sparselsq import fem
from sparselsq.solver.methods.deferred_correction import DeferredCorrection

CHAIN = np.diff(np.eye(4), axis=0)
ENDS = np.eye(4)[[0, 3]]


def assert_digits(found, exact, tolerance=2e-15):
    np.testing.assert_allclose(found, exact, rtol=tolerance, atol=0)


def was_polished(solution):
    return "polishing" in solution.summary()


def ordinary(m=40, n=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m), rng.standard_normal((2, n)), rng.standard_normal(2)


@pytest.mark.parametrize("conductance", [1e8, 1e20, 1e30, 1e50, 1e100, 1e290])
def test_the_current_is_the_same_in_resistors_in_series(conductance):
    current = float(1 / (Fraction(3, 2) + 1 / Fraction(conductance)))
    solution = sq.solve(CHAIN, np.zeros(3), weights=[1, conductance, 2], equality=(ENDS, [0, 1]))
    assert_digits(solution.weighted_residual, [-current] * 3)
    assert_digits(solution.multipliers, [-current, current])


def test_a_ladder_of_parallel_resistors_shares_the_current_by_conductance():
    stages = 3000
    conductances = 10 ** np.random.default_rng(0).uniform(-15, 15, (2, stages))
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(stages, stages + 1))
    ends = sparse.eye_array(stages + 1, format="csr")[[0, stages]]
    with trials.without_multiprecision():
        solution = sq.solve(
            sparse.vstack([D, D]), np.zeros(2 * stages), weights=conductances.ravel(), equality=(ends, [1e6, 1e6 + 1])
        )
    totals = conductances.sum(axis=0)
    current = 1 / (1 / totals).sum()
    assert_digits(solution.weighted_residual, (-current * conductances / totals).ravel(), 4e-15)
    assert_digits(solution.multipliers, [-current, current], 4e-15)


def test_forces_that_are_out_of_reach_bring_a_warning():
    with trials.without_multiprecision(), pytest.warns(sq.AccuracyWarning, match="x is accurate, but no digit"):
        solution = sq.solve(CHAIN, np.zeros(3), weights=[1e-300, 1e300, 2e-300], equality=(ENDS, [0, 1]))
    assert solution.error_estimate < 1e-15


def test_forces_that_hang_on_the_rounding_of_redundant_constraints_bring_a_warning():
    B = np.array([[1, 0], [0, 1], [0.1, 0.7]])
    with pytest.warns(sq.AccuracyWarning, match="x is accurate, but"):
        sq.solve([[1, 1], [1, 0]], [0.3 + 0.4, 1], weights=[1e20, 1], equality=(B, B @ [0.3, 0.4]))


def test_exact_ignored_and_empty_rows_keep_the_balance():
    A, b, B, d = ordinary()
    A[3] = 0
    b[2] = np.nan
    sigma = np.append([0, 1e-14, np.inf, 2], np.ones(36))
    solution = sq.solve(A, b, sigma=sigma, equality=(B, d), damp=0.5)
    soft = np.delete(np.arange(40), [0, 2])
    exact = beyond_x.exact(A[soft], b[soft], np.vstack([A[:1], B]), [b[0], *d], sigma=sigma[soft], shift=0.25)
    assert_digits(solution.weighted_residual[soft], exact.weighted_residual)
    assert_digits([solution.weighted_residual[0], *solution.multipliers], exact.multipliers)
    assert solution.weighted_residual[2] == 0
    assert A.T @ solution.weighted_residual + B.T @ solution.multipliers == pytest.approx(0.25 * solution.x, abs=1e-13)


def test_a_heavy_row_that_is_correlated_with_a_light_one():
    A, b, _, _ = ordinary(8, 3)
    scales = np.array([2.0**-60, *[1] * 7])
    cov = (np.eye(8) + 0.4 * (np.eye(8, k=1) + np.eye(8, k=-1))) * scales * scales[:, None]
    assert_digits(sq.solve(A, b, cov=cov).weighted_residual, beyond_x.exact(A, b, cov=cov).weighted_residual)


@pytest.mark.parametrize("turn", [1, 1j])
def test_complex_data_and_several_right_hand_sides(turn):
    factor = sq.factorize(turn * CHAIN, weights=[1, 1e30, 2], equality=ENDS)
    voltages = np.array([3, 3j, 3e-100 + 6e-100j])
    solution = factor.solve(np.zeros((3, 3)), np.outer([0, 1], voltages))
    assert_digits(solution.weighted_residual, np.tile(-2 / 3 * turn * voltages, (3, 1)))
    assert solution.x_errors.shape == solution.x.shape and solution.x_errors.dtype == float
    assert (solution.x_errors[1:] <= 1e-15 * abs(solution.x[1:])).all()


def test_a_block_of_right_hand_sides_polishes_only_the_column_that_needs_it():
    A, b, B, _ = ordinary()
    x = np.arange(12.0)
    sides = np.column_stack([b, A @ x + 1e-11 * b])
    solution = sq.solve(A, sides, equality=(B, B @ x))
    for found, side in zip(solution.weighted_residual.T, sides.T, strict=True):
        exact = beyond_x.exact(A, side, B, B @ x).weighted_residual
        assert abs(found - exact).max() <= 1e-14 * abs(exact).max()


def test_a_network_without_a_datum():
    ring = np.vstack([CHAIN, [1, 0, 0, -1]])
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(ring, [1, 2, 3, -3], weights=[1, 1e30, 2, 1e35])
    assert_digits(solution.weighted_residual, [2.0] * 4)


def test_bounds_and_inequalities_under_stiff_weights():
    limits = {"bounds": ([-np.inf] * 3 + [1], None), "inequality": (ENDS[:1], None, 0)}
    solution = sq.solve(CHAIN, np.zeros(3), weights=[1e30, 1, 1e40], **limits)
    assert_digits(solution.weighted_residual, [-1.0] * 3)
    assert_digits([solution.inequality_multipliers[0], solution.bound_multipliers[3]], [-1, 1])


def test_reactions_beside_a_stiff_spring():
    K = CHAIN.T @ np.diag([2.0**44, 1, 2]) @ CHAIN
    result = fem.solve(K, np.zeros(4), fem.Constraints(4).relate("ends", ENDS, [1000, 1001]))
    force = float(1 / (Fraction(3, 2) + Fraction(1, 2**44)))
    assert_digits(result.reactions["ends"], [-force, force])


@pytest.mark.parametrize("options", [{}, {"method": "layered"}, {"method": "iterative"}, {"bounds": (-1e30, None)}])
def test_a_large_unknown_hides_nothing(options):
    A, b, _, _ = ordinary(10, 3)
    A, b = sparse.block_diag([A, A]), np.append(1e20 * b, 1e-10 * b)
    solution = sq.solve(A, b, **options)
    errors = beyond_x.exact(A, b).errors_of(solution.x)
    assert (errors <= 10 * solution.x_errors).all()
    assert (solution.x_errors <= 10 * errors + 1e-15 * abs(solution.x)).all()


def test_a_small_unknown_that_has_lost_its_digits_says_so():
    A, b = np.array([[1.0, 1], [1, -1], [3, 0]]), np.array([1e20, 1e20, 3e20]) / 7
    solution = sq.solve(A, b, sigma=[3, 5, 7])
    errors = beyond_x.exact(A, b, sigma=np.array([3.0, 5, 7])).errors_of(solution.x)
    assert (errors <= 10 * solution.x_errors).all() and solution.x_errors[1] < 1e-6


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("noise", [0, 1e-3, 1])
def test_ordinary_problems_are_silent_and_not_polished(form, noise):
    A, b, B, _ = ordinary()
    x = np.arange(12.0)  # the first is zero, and without noise so is every force
    assert not was_polished(sq.solve(form(A), A @ x + noise * b, equality=(B, B @ x)))
    assert not was_polished(sq.factorize(form(A)).solve(A @ x + noise * b))


def test_a_solution_pickles_and_keeps_no_factor():
    factor = sq.factorize(CHAIN, weights=[1, 1e20, 2], equality=ENDS)
    solution = factor.solve(np.zeros(3), [0, 1])
    method = factor._state.factored().router.route.inner.basic().present
    assert was_polished(solution) and isinstance(method, DeferredCorrection)
    kept = weakref.ref(method)
    del factor, method
    gc.collect()
    assert kept() is None
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.x_errors == solution.x_errors).all() and (copy.weighted_residual == solution.weighted_residual).all()


def test_a_nonlinear_fit_balances_its_weighted_residuals():
    A, b, _, _ = ordinary(8, 3)
    sigma = np.array([0, 1e-6, 1, 2, 3, 4, 5, np.inf])
    fit = sq.solve_nonlinear(lambda x: A @ x - b, np.zeros(3), jac=lambda x: A, sigma=sigma)
    linear = sq.solve(A, b, sigma=sigma)
    assert fit.weighted_residual == pytest.approx(-linear.weighted_residual, rel=1e-9)
    assert (abs(fit.x - linear.x) <= 10 * fit.x_errors).all()


@pytest.mark.parametrize("door", sorted(set(beyond_x.DOORS) - {"damped factor", "operator"}))
def test_hard_random_problems_beyond_x(door):
    for seed in range(4):
        outcome = beyond_x.examine(trials.draw(door, seed))
        assert outcome.x_errors != "hopeful" and outcome.forces != "wrong", (seed, outcome)
