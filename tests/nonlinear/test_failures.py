"""Bad input to `solve_nonlinear`, and problems on which it must not claim success."""

import pickle

import numpy as np
import pytest
from regressions import complex_step
from scenes import city
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint
from test_minima import decay

import sparselsq as sq


@pytest.mark.parametrize("factor", [-1, 0, 3])
def test_a_wrong_entry_of_the_jacobian_is_named(factor):
    graph = city(100)

    def jac(x):
        J = graph.jac(x)
        J[152, 152] *= factor
        return J

    with pytest.raises(sq.ConvergenceError, match="row 152, column 152") as caught:
        sq.solve_nonlinear(graph.fun, graph.x0, jac)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.argument, error.index) == ("jac", (152, 152)) and np.array_equal(error.residual, graph.fun(error.x))


@pytest.mark.parametrize("factors", [[1, -1, 1], [1, 2, 1], [1, 0, 1], [1, 0.5, 1]])
def test_a_wrong_column_is_named_even_if_the_iteration_converges(factors):
    with pytest.raises(sq.InputError, match=r"jac is wrong in row \d+, column 1"):
        sq.solve_nonlinear(decay, [1, 1, 0], lambda x: complex_step(decay)(x) * factors)


def test_a_slightly_wrong_jacobian_gives_a_warning():
    with pytest.warns(sq.AccuracyWarning, match="column 2"):
        sq.solve_nonlinear(decay, [1, 1, 0], lambda x: complex_step(decay)(x) * [1, 1, 1.01])


def test_a_wrong_jacobian_of_a_constraint():
    with pytest.raises(sq.ConvergenceError, match=r"equality\.jac is wrong in row 0, column 1"):
        sq.solve_nonlinear(
            lambda x: x - [3, 4], [1, 1], equality=NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: x * [2, -2])
        )


def test_a_pattern_that_lacks_an_entry():
    pattern = np.ones((30, 3))
    pattern[7, 2] = 0
    with pytest.raises(sq.ConvergenceError, match="jac_sparsity has no entry in row 7, column 2"):
        sq.solve_nonlinear(decay, [1, 1, 0], jac_sparsity=pattern)


@pytest.mark.parametrize("jac", [None, lambda x: np.diag([1 / x[0], 0.5 / np.sqrt(x[1])])])
def test_nan_at_a_trial_point_shortens_the_step(jac):
    fit = sq.solve_nonlinear(lambda x: [np.log(x[0]) + 5, np.sqrt(x[1]) - 0.01], [10, 9], jac)
    np.testing.assert_allclose(fit.x, [np.exp(-5), 1e-4], 1e-13)


def test_the_cap_raises_with_the_best_point():
    with pytest.raises(sq.ConvergenceError, match="did not converge in 2 steps") as caught:
        sq.solve_nonlinear(decay, [1, 1, 0], max_iterations=2)
    error = caught.value
    assert (error.residual**2).sum() < (decay(np.array([1, 1, 0])) ** 2).sum() and error.rows[0] == abs(
        error.residual
    ).argmax()


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.exp(-x), None),
        (lambda x: 1 + 1 / x, lambda x: -1 / x**2),
        (lambda x: np.where(x > 0.5, x, np.nan), None),
    ],
    ids=["no minimum", "an asymptote", "a cliff"],
)
def test_a_stall_is_no_success(fun, jac):
    with pytest.raises(sq.ConvergenceError):
        sq.solve_nonlinear(fun, [1.0], jac, max_iterations=100)


def test_a_few_unknowns_that_run_to_infinity():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((60, 19)), 10 * rng.standard_normal(60)

    def fun(x):
        return np.append(A @ x[1:] - b, 1 + 1 / x[0])

    with pytest.warns(sq.RankWarning, match="no minimum") as caught:
        fit = sq.solve_nonlinear(fun, np.ones(20), complex_step(fun))
    assert caught[0].message.columns == [0] and fit.error_estimate > 0.1
    np.testing.assert_allclose(fit.x[1:], sq.solve(A, b).x, 1e-6)


def test_noisy_residuals_give_the_digits_that_they_allow():
    exact = sq.solve_nonlinear(decay, [1, 1, 0]).x
    with pytest.warns(sq.AccuracyWarning):
        fit = sq.solve_nonlinear(
            lambda x: decay(x) + 1e-6 * np.sin(1e12 * x.sum() + np.arange(30) ** 2), [1, 1, 0], complex_step(decay)
        )
    assert np.linalg.norm(fit.x - exact) < 10 * fit.error_estimate * np.linalg.norm(exact) < 1e-3


def test_constraints_that_cannot_hold():
    with pytest.raises(sq.ConflictError) as caught:
        sq.solve_nonlinear(decay, [1, 1, 0], equality=([[1, 0, 0], [0, 1, 0], [2, 0, 0]], [1, 1, 3]))
    assert caught.value.rows == [0, 2]
    with pytest.raises(sq.InfeasibleError):
        sq.solve_nonlinear(decay, [1, 1, 0], equality=([1, 1, 0], [5]), bounds=(0, 2))
    with pytest.raises(sq.ConvergenceError, match="misses rows 0 of equality"):
        sq.solve_nonlinear(decay, [1, 1, 0], equality=NonlinearConstraint(lambda x: x @ x, -1, -1))


def test_a_dense_jacobian_that_cannot_fit():
    with pytest.raises(sq.MemoryLimitError, match="jac_sparsity"):
        sq.solve_nonlinear(lambda x: x - 1, np.zeros(10**6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: np.log(x - 0.5)}, "row 2 of fun is nan at x0"),
        ({"fun": lambda x: 1e200 * x}, "overflow"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: np.outer(x, x)}, "flatten"),
        ({"fun": lambda x: np.emath.sqrt(x + 0.5) + 3}, "fun was real at x0"),
        ({"fun": lambda x: x[x > 0] - 3}, "keep their number"),
        ({"fun": np.ones(3)}, "must be a function"),
        ({"x0": [1, np.nan, 0]}, r"x0\[1\]"),
        ({"x0": np.ones((3, 3))}, "must be a vector"),
        ({"jac": np.ones((30, 3))}, "must be a function"),
        ({"jac": lambda x: np.ones((3, 30))}, "30 columns"),
        ({"jac": lambda x: np.ones((29, 3))}, r"shape \(30, 3\)"),
        ({"jac": lambda x: np.ones((30, 3)) / x}, "row 0, column 2 is inf"),
        ({"jac_sparsity": sparse.eye_array(3)}, "jac_sparsity"),
        ({"sigma": [1, 2]}, "30 rows"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": lambda z: z}, "loss must return"),
        ({"f_scale": 0}, "f_scale"),
        ({"args": 1}, "tuple"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"equality": NonlinearConstraint(np.sum, 0, 1)}, "row 0 of equality"),
        ({"equality": Bounds(0, 0)}, "as bounds"),
        ({"equality": np.sum}, "NonlinearConstraint"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sq.InputError, match=message):
        sq.solve_nonlinear(**{"fun": decay, "x0": [1, 1, 0], **change})
