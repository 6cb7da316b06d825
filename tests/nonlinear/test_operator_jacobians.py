"""A `jac` that returns an operator. The same Jacobian as a matrix gives the answer to compare with."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparselsq as sq

M, N = 90, 30
RNG = np.random.default_rng(0)
K = RNG.standard_normal((M, N)) / N**0.5
DATA = np.exp(K @ RNG.normal(0, 0.5, N)) + RNG.normal(0, 0.01, M) + (np.arange(M) % 17 == 3)
SIGMA = RNG.uniform(0.5, 2, M)
X0 = np.zeros(N)


def fun(x):
    return np.exp(K @ x) - DATA


def matrix(x):
    return np.exp(K @ x)[:, None] * K


def operator(x):
    return aslinearoperator(matrix(x))


def error(fit, exact):
    return np.linalg.norm(fit.x - exact.x) / np.linalg.norm(exact.x)


OPTIONS = {
    "plain": {},
    "loose": {"rtol": 1e-5},
    "ignored rows": {"sigma": np.where(np.arange(M) < 3, np.inf, SIGMA)},
    "cov": {"cov": sparse.kron(sparse.eye_array(M // 2), [[2, 1], [1, 3]])},
    "loss": {"loss": "huber", "f_scale": 0.1},
    "bounds": {"bounds": (-0.3, 0.4)},
    "equality": {"equality": (np.ones((1, N)), [1.0])},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_same_fit_as_with_the_matrix(name):
    options = OPTIONS[name]
    fit, exact = (
        sq.solve_nonlinear(fun, X0, operator, **options),
        sq.solve_nonlinear(fun, X0, matrix, **options | {"rtol": None}),
    )
    assert error(fit, exact) <= 3 * (fit.error_estimate + exact.error_estimate)
    assert fit.error_estimate < options.get("rtol", 1e-12) and fit.dof == exact.dof
    assert np.allclose(fit.factor.covariance([0, 1], rtol=1e-6), exact.factor.covariance([0, 1]), rtol=1e-4)


def test_units_do_not_matter():
    units = 10.0 ** np.linspace(-9, 9, N)
    fit = sq.solve_nonlinear(lambda x: fun(x / units), X0, lambda x: aslinearoperator(matrix(x / units) / units))
    assert np.allclose(fit.x / units, sq.solve_nonlinear(fun, X0, matrix).x, rtol=0, atol=1e-11)


def test_complex_rows():
    phases = np.exp(1j * np.arange(M))
    fit = sq.solve_nonlinear(lambda x: phases * fun(x), X0, lambda x: aslinearoperator(phases[:, None] * matrix(x)))
    assert error(fit, sq.solve_nonlinear(fun, X0, matrix)) < 1e-12


def test_single_precision_is_in_the_estimate():
    def coarse(x):
        J = matrix(x).astype(np.float32)
        return LinearOperator(J.shape, lambda v: J @ v.astype(np.float32), lambda y: y.astype(np.float32) @ J)

    fit = sq.solve_nonlinear(fun, X0, coarse, rtol=1e-4)
    assert error(fit, sq.solve_nonlinear(fun, X0, matrix)) <= fit.error_estimate


def test_deficient_rank_is_reported():
    twice = np.vstack([np.eye(N), np.eye(N)[:1]]).T
    with pytest.warns(sq.RankWarning):
        fit = sq.solve_nonlinear(
            lambda x: fun(twice @ x), np.zeros(N + 1), lambda x: aslinearoperator(matrix(twice @ x) @ twice)
        )
    assert np.allclose(twice @ fit.x, sq.solve_nonlinear(fun, X0, matrix).x, atol=1e-11)


def test_result_can_be_pickled():
    fit = sq.solve_nonlinear(fun, X0, operator, rtol=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).x, fit.x)


def test_wrong_adjoint_in_a_small_column():
    units = np.append(np.ones(N - 1), 1e12)

    def jac(x):
        J = matrix(x / units) / units
        return LinearOperator(J.shape, lambda v: J @ v, lambda y: y @ J * np.append(np.ones(N - 1), 1.5))

    with pytest.raises(sq.InputError, match="rmatvec is not the transpose"):
        sq.solve_nonlinear(lambda x: fun(x / units), X0, jac)


def test_rough_adjoint_is_accepted_and_counted():
    def jac(x):
        J = matrix(x)
        return LinearOperator(J.shape, lambda v: J @ v, lambda y: y @ (J + 1e-4 * np.sign(K[::-1])))

    with pytest.warns(sq.AccuracyWarning, match="too rough"):
        fit = sq.solve_nonlinear(fun, X0, jac, check_jac=False)
    assert error(fit, sq.solve_nonlinear(fun, X0, matrix)) <= fit.error_estimate


def test_wrong_operator_is_named():
    with pytest.raises(sq.InputError, match="column 4"):
        sq.solve_nonlinear(fun, X0, lambda x: aslinearoperator(matrix(x) * np.where(np.arange(N) == 4, -2, 1)))


@pytest.mark.parametrize(
    ("jac", "options", "words"),
    [
        (operator, {"sigma": np.append(0, SIGMA[1:])}, "gives no entries"),
        (operator, {"inequality": NonlinearConstraint(lambda x: x @ x, 0, 1)}, "gives no entries"),
        (operator, {"equality": (np.ones((1, N)), [1.0]), "bounds": (-0.1, 0.1)}, "gives no entries"),
        (
            matrix,
            {"equality": NonlinearConstraint(lambda x: x[:1], 0, 0, lambda x: aslinearoperator(np.eye(1, N)))},
            "equality.jac returned",
        ),
        (lambda x: aslinearoperator(K[1:]), {}, "has shape"),
        (lambda x: LinearOperator(K.shape, lambda v: K @ v), {}, "has no rmatvec"),
    ],
)
def test_what_cannot_be_offered(jac, options, words):
    with pytest.raises(sq.InputError, match=words):
        sq.solve_nonlinear(fun, X0, jac, **options)
