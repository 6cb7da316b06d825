"""Nonlinear inequalities against closed forms and the optimality conditions; complex residuals against real pairs."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sparselsq as sq

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)


@pytest.mark.parametrize("disc", [DISC, (lambda x: x @ x, None, 1), [(lambda x: x @ x, 0, 1)]])
@pytest.mark.parametrize("x0", [[0, 0], [5, -7]])
def test_the_nearest_point_of_a_disc(disc, x0):
    fit = sq.solve_nonlinear(lambda x: x - [3, 4], x0, inequality=disc, sigma=1)
    assert np.linalg.norm(fit.x - [0.6, 0.8]) <= fit.error_estimate < 1e-10
    assert list(fit.active_inequalities) == [1] and fit.inequality_multipliers == pytest.approx([-2])
    assert fit.covariance() == pytest.approx(np.outer([0.8, -0.6], [0.8, -0.6])) and fit.dof == 1


@pytest.mark.parametrize("point", [[0.3, 0.4], [0.6, 0.8]])
def test_an_inequality_without_force_changes_nothing(point):
    fit = sq.solve_nonlinear(lambda x: x - point, [2, 2], inequality=DISC)
    assert fit.x == pytest.approx(point, rel=1e-14) and abs(fit.inequality_multipliers[0]) < 1e-14


@pytest.mark.parametrize("seed", range(8))
def test_all_kinds_of_constraints_together_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    A, b, G, centres = rng.standard_normal((9, 5)), 5 * rng.standard_normal(9), *rng.standard_normal((2, 3, 5))
    radii = (centres**2).sum(axis=1) + 1
    balls = NonlinearConstraint(lambda x: ((x - centres) ** 2).sum(axis=1), -np.inf, radii)
    fit = sq.solve_nonlinear(
        lambda x: A @ np.sinh(x) - b,
        rng.standard_normal(5),
        equality=([[1, 1, 1, 1, 1]], [0]),
        inequality=[balls, LinearConstraint(G, -0.5, 0.7)],
        bounds=(-0.6, 0.9),
    )
    x, z, side = fit.x, fit.inequality_multipliers, fit.active_inequalities
    forces = fit.multipliers[0] + z @ np.vstack([2 * (x - centres), G]) + fit.bound_multipliers
    assert fit.residual @ A * np.cosh(x) == pytest.approx(forces, abs=1e-8)
    values, upper = np.append(balls.fun(x), G @ x), np.append(radii, [0.7] * 3)
    assert (values <= upper + 1e-13).all() and (G @ x >= -0.5 - 1e-13).all()
    assert values[side != 0] == pytest.approx(np.where(side > 0, upper, -0.5)[side != 0], abs=1e-13)
    assert (side * z <= 0).all() and not z[side == 0].any()


def test_linear_rows_give_the_answer_and_the_errors_of_solve():
    A, b, rows = np.vander(np.arange(6.0), 3), np.array([5, 1, 0, 2, 1, 9.0]), ([[1, 0, 0], [0, 1, 1]], None, [0.5, 0])
    fit = sq.solve_nonlinear(lambda x: A @ x - b, np.zeros(3), lambda x: A, inequality=rows)
    linear = sq.solve(A, b, inequality=rows)
    assert fit.x == pytest.approx(linear.x, rel=1e-13)
    assert fit.inequality_multipliers == pytest.approx(linear.inequality_multipliers, rel=1e-11)
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve_nonlinear(lambda x: A @ x - b, np.zeros(3), inequality=rows, bounds=([0, 1, 1], np.inf))
    assert caught.value.inequality_rows == [1]


def test_inequalities_that_cannot_hold_are_named():
    with pytest.raises(sq.ConvergenceError, match="of inequality") as caught:
        sq.solve_nonlinear(lambda x: x - 1, [1, 2], inequality=(lambda x: [x[0], x @ x], None, [9, -1]))
    assert caught.value.x.shape == (2,)


def test_the_callback_sees_no_slacks_and_stops_where_it_is():
    seen = []

    def stop(x):
        seen.append(x)
        raise StopIteration

    with pytest.warns(sq.AccuracyWarning, match="callback"):
        fit = sq.solve_nonlinear(lambda x: np.exp(x) - [3, 4], [0, 0], inequality=DISC, callback=stop)
    assert len(seen) == 1 and np.array_equal(seen[0], fit.x)


@pytest.mark.parametrize("bad", [3, (np.eye(2), 1, 0), (np.eye(3), 0, 1), (np.eye(2), [0, 0, 0], 1), (np.sqrt, 0)])
def test_a_bad_inequality_is_refused(bad):
    with pytest.raises(sq.InputError, match=r"inequality|G "):
        sq.solve_nonlinear(lambda x: x, [1, 1], inequality=bad)


W = np.geomspace(0.1, 100, 30)
Z = 2 / (1 + 0.3j * W) + 0.01 * np.random.default_rng(0).standard_normal(60).view(complex)


def impedance(x):
    return x[0] / (1 + 1j * W * x[1]) - Z


def its_jacobian(x):
    return np.column_stack([1 / (1 + 1j * W * x[1]), -1j * W * x[0] / (1 + 1j * W * x[1]) ** 2])


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": its_jacobian},
        {"jac": lambda x: sparse.csr_array(its_jacobian(x))},
        {"jac_sparsity": np.ones((30, 2))},
        {"inequality": (np.prod, None, 9)},
    ],
)
def test_complex_residuals_are_pairs_of_real_ones(derivatives):
    sigma = 0.01 * (1 + np.arange(30) % 3)
    fit = sq.solve_nonlinear(impedance, [1, 1], sigma=sigma, **derivatives)
    real = sq.solve_nonlinear(lambda x: impedance(x).view(float), [1, 1], sigma=np.repeat(sigma, 2))
    assert fit.x == pytest.approx(real.x, rel=1e-11) and fit.dof == 58
    assert fit.standard_errors() == pytest.approx(real.standard_errors(), rel=1e-8)
    assert np.array_equal(fit.residual, impedance(fit.x))
    assert fit.weighted_residual == pytest.approx(fit.residual / sigma**2, rel=1e-8)


def test_a_loss_and_a_covariance_do_not_depend_on_the_phase():
    spoilt = np.eye(30)[7] * (1 + 0.1j)
    fit = sq.solve_nonlinear(lambda x: impedance(x) + spoilt, [1, 1], sigma=0.01, loss="cauchy")
    turned = sq.solve_nonlinear(lambda x: (impedance(x) + spoilt) * (0.6 + 0.8j), [1, 1], sigma=0.01, loss="cauchy")
    assert fit.x == pytest.approx(turned.x, rel=1e-10) and list(np.flatnonzero(fit.robust_weights < 0.01)) == [7]
    root = np.eye(30) + 0.4j * np.eye(30, k=-1)
    correlated = sq.solve_nonlinear(impedance, [1, 1], cov=root @ root.conj().T)
    assert correlated.x == pytest.approx(sq.solve_nonlinear(lambda x: np.linalg.solve(root, impedance(x)), [1, 1]).x)


def test_errors_count_the_complex_rows():
    with pytest.raises(sq.InputError, match="row 7 of fun") as caught:
        sq.solve_nonlinear(lambda x: np.where(np.arange(30) == 7, np.nan, impedance(x)), [1, 1])
    assert caught.value.index == 7
    with pytest.raises(sq.ConvergenceError, match="row 7, column 1"):
        sq.solve_nonlinear(impedance, [1, 1], lambda x: its_jacobian(x) + 5 * np.outer(np.eye(30)[7], [0, 1]))


def test_a_curved_inequality_that_is_never_reached_changes_nothing():
    t = np.linspace(1e4, 1e4 + 1, 20)

    def fun(x):
        return x[0] + x[1] * t - (t - 1e4) - np.sin(7 * t) / 100

    def jac(x):
        return np.column_stack([np.ones(20), t])

    free = sq.solve_nonlinear(fun, [0, 0], jac)
    fit = sq.solve_nonlinear(fun, [0, 0], jac, inequality=(lambda x: x[0] * x[1], None, 1e5))
    assert (fit.x == free.x).all() and len(fit.history) == len(free.history)
    assert list(fit.active_inequalities) == list(fit.inequality_multipliers) == [0]


@pytest.mark.filterwarnings("ignore")
def test_a_limit_on_which_the_domain_ends_is_followed():
    fit = sq.solve_nonlinear(
        lambda x: np.append(x - [3, 4], np.sqrt(1 - x.sum())), [0, 0], inequality=([[1, 1]], None, 1)
    )
    assert fit.x == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("x0", [[0, 0], [1e3, 1e3]])
def test_a_curved_inequality_beside_an_active_one_does_not_slow_the_fit(x0):
    t = 1.7e9 + np.linspace(0, 1000, 200)
    y = 1e-3 * (t - 1.7e9) + np.sin(t) / 100
    limits = (lambda x: [x[0] * x[1], x[1]], None, [1e5, 9e-4])
    J = np.column_stack([np.ones(len(t)), t])
    fit = sq.solve_nonlinear(lambda x: J @ x - y, x0, lambda x: J, sigma=0.01, inequality=limits, max_iterations=60)
    assert fit.x == pytest.approx([np.mean(y - 9e-4 * t), 9e-4], rel=1e-12)
    assert list(fit.active_inequalities) == [0, 1]


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize(
    ("fun", "rows", "x0", "bounds", "least"),
    [
        (rosenbrock, lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2], [-2, 1], (None, [0.5, np.inf]), 306.5),
        (lambda x: x * [0.1, 1], lambda x: [x[0] * x[1] - 25, x @ x - 25], [2, 2], ([2, 0], 50), 5),
        (lambda x: x - [2, 1], lambda x: [2 - x[0] - x[1], x[1] - x[0] ** 2], [2, 2], None, 1),
        (lambda x: x * [3, 1, 3], lambda x: x[0] * x[1] - 1, [1, 1, 1], ([-10, 1, -10], [10, 10, 1]), 6),
    ],
    ids=["15", "18", "22", "31"],
)
def test_problems_of_hock_and_schittkowski(fun, rows, x0, bounds, least):
    fit = sq.solve_nonlinear(fun, x0, inequality=(rows, 0, None), bounds=bounds)
    assert fit.sum_of_squares == pytest.approx(least, rel=1e-12) and fit.constraint_violation < 1e-13


def test_a_curve_above_many_points_keeps_the_steps_of_all_its_fits():
    t, seen = np.linspace(0, 4, 2000), []
    y = 2.5 * np.exp(-1.3 * t) + 0.01 * np.random.default_rng(0).standard_normal(len(t))

    def fun(x):
        return x[0] * np.exp(-x[1] * t) + x[2] - y

    fit = sq.solve_nonlinear(fun, [4, 0.5, 1], inequality=(fun, 0, None), callback=seen.append)
    x, z = fit.x, fit.inequality_multipliers
    J = np.column_stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), np.ones(len(t))])
    assert fit.residual @ J == pytest.approx(z @ J, rel=1e-9) and fit.residual.min() > -1e-14
    assert z.min() >= 0 and abs(z @ fit.residual) < 1e-12
    assert fit.history[0].cost == pytest.approx(fun(seen[0]) @ fun(seen[0]) / 2) and len(seen) <= len(fit.history)


def test_a_chain_whose_rows_are_reached_one_by_one():
    b = np.append(100.0, np.arange(12.0))
    fit = sq.solve_nonlinear(lambda x: x - b, np.arange(13.0), inequality=(np.diff, 0, None))
    assert fit.x == pytest.approx(np.full(13, b.mean()), rel=1e-13)
