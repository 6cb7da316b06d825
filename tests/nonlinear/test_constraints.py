"""Nonlinear problems with equalities, exact and stiff rows, and bounds."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from regressions import complex_step
from scenes import Spheres, city
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import sparselsq as sq


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("spread", [0.05, 1.0, 5.0])
@pytest.mark.parametrize("start", ["targets", "anywhere"])
def test_points_on_spheres(spread, start):
    """Gauss-Newton alone diverges for a target beyond twice the radius."""
    p = Spheres(300, spread)
    x0 = p.targets.ravel() if start == "targets" else np.random.default_rng(1).standard_normal(900)
    fit = sq.solve_nonlinear(p.fun, x0, p.jac, equality=p.equality)
    assert abs(fit.x - p.nearest).max() < 1e-13 and fit.constraint_violation < 1e-14 and fit.dof == 300
    np.testing.assert_allclose(fit.multipliers @ p.equality.jac(fit.x), fit.residual, atol=1e-12)


@pytest.mark.parametrize("sigma", [0, 1e-8, 1e-14, 1e-30])
@pytest.mark.parametrize("scaled", [False, True])
def test_exact_and_stiff_rows(sigma, scaled):
    p, sigmas = Spheres(40, 0.5), np.repeat([1, sigma], [120, 40])
    factors = np.where(sigmas > 0, 1 / np.maximum(sigmas, 1e-99), 1) ** scaled
    fit = sq.solve_nonlinear(
        lambda x: factors * np.append(p.fun(x), p.equality.fun(x) - p.equality.lb),
        p.targets.ravel(),
        lambda x: sparse.vstack([p.jac(x), p.equality.jac(x)]) * factors[:, None],
        sigma=sigmas * factors,
    )
    assert abs(fit.x - p.nearest).max() < 1e-13 and fit.dof == 40


def test_heavy_rows_that_disagree():
    """Two stiff radii, 1 and 1.2, average out. The light rows then choose the point on that circle."""
    fit = sq.solve_nonlinear(
        lambda x: [np.hypot(*x) - 1, np.hypot(*x) - 1.2, x[0] - 3, x[1] - 4], [1, 0], sigma=[1e-20, 1e-20, 1, 1]
    )
    np.testing.assert_allclose(fit.x, [0.66, 0.88], 1e-10)


def test_a_weak_prior_on_a_gauge():
    fit = sq.solve_nonlinear(lambda x: [x[0] * x[1] - 4, x[0] - 1, x[1] - 1], [5, 1], sigma=[1, 1e12, 1e12])
    np.testing.assert_allclose(fit.x, 2, 1e-9)


# Problems 6, 27, 42, 77 and 79 of Hock and Schittkowski (1981): residuals, constraints, the start, the least sum.
HOCK_SCHITTKOWSKI = [
    (lambda x: 1 - x[:1], lambda x: 10 * (x[1:] - x[0] ** 2), [-1.2, 1], 0),
    (lambda x: [0.1 * (x[0] - 1), x[1] - x[0] ** 2], lambda x: [x[0] + x[2] ** 2 + 1], [2, 2, 2], 0.04),
    (lambda x: x - [1, 2, 3, 4], lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2], [1, 1, 1, 1], 28 - 10 * 2**0.5),
    (
        lambda x: [x[0] - 1, x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3],
        lambda x: [x[0] ** 2 * x[3] + np.sin(x[3] - x[4]) - 8**0.5, x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5],
        [2] * 5,
        0.24150513,
    ),
    (
        lambda x: [x[0] - 1, x[0] - x[1], x[1] - x[2], (x[2] - x[3]) ** 2, (x[3] - x[4]) ** 2],
        lambda x: [x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 18**0.5, x[1] - x[2] ** 2 + x[3] + 2 - 8**0.5, x[0] * x[4] - 2],
        [2] * 5,
        0.0787768209,
    ),
]


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")  # only the curvature of its constraint fixes x[2] of 27
@pytest.mark.parametrize(("fun", "held", "x0", "least"), HOCK_SCHITTKOWSKI)
@pytest.mark.parametrize("analytic", [True, False])
def test_hock_and_schittkowski(fun, held, x0, least, analytic):
    J, B = (complex_step(lambda x, f=f: np.array(f(x))) for f in (fun, held))
    fit = sq.solve_nonlinear(
        fun, x0, J if analytic else None, equality=NonlinearConstraint(held, 0, 0, B if analytic else "2-point")
    )
    assert fit.sum_of_squares == pytest.approx(least, rel=1e-7, abs=1e-28) and fit.constraint_violation < 1e-14
    np.testing.assert_allclose(fit.residual @ J(fit.x), fit.multipliers @ B(fit.x), atol=1e-14 if analytic else 1e-10)


def test_a_list_of_constraints_with_a_repeated_one():
    ball, plane = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x), LinearConstraint([[0, 0, 1]], 0.6, 0.6)
    fit = sq.solve_nonlinear(lambda x: x - [3, 4, 5], [1, 1, 1], equality=[ball, plane, ball])
    np.testing.assert_allclose(fit.x, [0.48, 0.64, 0.6], 1e-14)
    assert fit.dof == 2 and fit.multipliers[0] == pytest.approx(fit.multipliers[2])


def test_equations_alone():
    fit = sq.solve_nonlinear(lambda x: [x @ x - 4, np.exp(x[0]) + x[1] - 1], [1, -1], sigma=0)
    assert abs(fit.residual).max() < 1e-15 and fit.dof == 0


def test_a_constraint_whose_gradient_vanishes_at_the_start():
    fit = sq.solve_nonlinear(lambda x: x - [3, 4], [0, 0], equality=NonlinearConstraint(lambda x: x @ x, 1, 1))
    np.testing.assert_allclose(fit.x, [0.6, 0.8], 1e-11)


def test_a_dense_constraint_on_a_sparse_problem():
    graph = city(500)
    B = np.tile([1.0, 0, 0], 499)
    fit = sq.solve_nonlinear(graph.fun, graph.x0, graph.jac, equality=(B, [10.0]))
    assert B @ fit.x == pytest.approx(10, abs=1e-10)
    np.testing.assert_allclose(fit.residual @ graph.jac(fit.x), fit.multipliers * B, atol=1e-8)


@pytest.mark.parametrize("jac", [None, complex_step(rosenbrock)])
def test_no_function_is_called_outside_the_bounds(jac):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= -1
        return rosenbrock(x)

    fit = sq.solve_nonlinear(fun, [2, -3], jac, bounds=Bounds([-np.inf, -1], [0.5, np.inf]))
    assert fit.x[0] == 0.5 and fit.x[1] == pytest.approx(0.25, rel=1e-12) and list(fit.active_bounds) == [1, 0]
    np.testing.assert_allclose(fit.bound_multipliers, [-0.5, 0], atol=1e-10)
    np.testing.assert_allclose(fit.factor.variances(), [0, 0.01], atol=1e-12)


@given(st.integers(0, 10**6), st.booleans())
def test_the_conditions_of_optimality_hold_under_bounds(seed, constrained):
    rng = np.random.default_rng(seed)
    A, b, lower = rng.standard_normal((25, 8)), 2 * rng.standard_normal(25), rng.uniform(-0.4, 0, 8)
    upper = np.where(np.arange(8) == 0, lower, rng.uniform(0.1, 0.5, 8))

    def fun(x):
        return A @ x + 0.3 * np.sin(A @ x) - b

    def held(x):
        return np.array([np.exp(x).sum() - np.exp((lower + upper) / 2).sum()])

    equality = NonlinearConstraint(held, 0, 0, complex_step(held)) if constrained else None
    fit = sq.solve_nonlinear(fun, rng.standard_normal(8), complex_step(fun), bounds=(lower, upper), equality=equality)
    forces = fit.residual @ complex_step(fun)(fit.x) - (
        fit.multipliers @ complex_step(held)(fit.x) if constrained else 0
    )
    np.testing.assert_allclose(forces, fit.bound_multipliers, atol=1e-11)
    assert (((forces < 1e-11) | (fit.x == lower)) & ((forces > -1e-11) | (fit.x == upper))).all()
    assert (lower <= fit.x).all() and (fit.x <= upper).all() and fit.constraint_violation < 1e-14


def test_many_bounds_give_the_answer_of_solve():
    grid = sq.gallery.levelling_network(30)
    A, b = sparse.vstack([grid.A, 0.1 * sparse.eye_array(900)], format="csr"), np.append(grid.b, np.zeros(900))
    fit = sq.solve_nonlinear(lambda x: A @ np.sinh(x) - b, np.zeros(900), lambda x: A * np.cosh(x), bounds=(0, 1))
    linear = sq.solve(A, b, bounds=(0, np.sinh(1)))
    assert oracle.relative_error(np.sinh(fit.x), linear.x) < 1e-13 and np.array_equal(
        fit.active_bounds, linear.active_bounds
    )


@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * x])
def test_a_symmetric_start_does_not_end_on_the_maximum(jac):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac)
    np.testing.assert_allclose(sq.solve_nonlinear(lambda x: x - [3, 0], [-5, 0], equality=circle).x, [1, 0], atol=1e-10)
