"""A dense Jacobian gives the fit that a sparse one gives, and builds nothing sparse until its factor is read."""

import copy
import pickle

import numpy as np
import pytest
from regressions import complex_step
from scipy import sparse
from test_minima import decay

import sparselsq as sq
from sparselsq.nonlinear import linear
from sparselsq.nonlinear.algebra import matrices
from sparselsq.problem.correlation import Correlation, dense_whitener

ROWS = np.arange(30)
OPTIONS = {
    "plain": {},
    "sigma": {"sigma": np.linspace(0.01, 1, 30)},
    "ignored rows": {"sigma": np.where(ROWS % 7, 1, np.inf)},
    "dense cov": {"cov": 0.8 ** abs(ROWS[:, None] - ROWS)},
    "a bound holds": {"bounds": (0, [9, 1.2, 9])},
    "a fixed unknown": {"bounds": ([0, 0, 0.4], [9, 9, 0.4])},
    "loss": {"loss": "soft_l1", "f_scale": 0.02},
}
jacobian = complex_step(decay)


@pytest.mark.parametrize("name", OPTIONS)
def test_dense_and_sparse_jacobians_give_the_same_fit(name, monkeypatch):
    expected = sq.solve_nonlinear(decay, [1, 1, 0], lambda x: sparse.csr_array(jacobian(x)), **OPTIONS[name])
    with monkeypatch.context() as patch:
        patch.delattr(linear, "Planner")
        patch.delattr(linear, "Problem")
        fit = sq.solve_nonlinear(decay, [1, 1, 0], jacobian, **OPTIONS[name])
        assert (fit.rank, fit.dof) == (3, expected.dof)
    assert fit.x == pytest.approx(expected.x, rel=1e-13)
    assert fit.bound_multipliers == pytest.approx(expected.bound_multipliers, rel=1e-9)
    assert fit.factor.covariance() == pytest.approx(expected.factor.covariance(), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_an_unread_factor_is_copied_and_owes_nothing_to_later_changes(duplicate):
    functions = [decay, jacobian]
    sigma = np.full(30, 2.0)
    fit = sq.solve_nonlinear(lambda x: functions[0](x), [1, 1, 0], lambda x: functions[1](x), sigma=sigma)
    J = jacobian(fit.x) / 2
    functions.clear()
    for array in (fit.x, fit.residual, fit.robust_weights, sigma):
        array[:] = np.nan
    assert duplicate(fit).factor.covariance() == pytest.approx(np.linalg.inv(J.T @ J), rel=1e-10)
    assert fit.factor is fit.factor


@pytest.mark.parametrize("condition", [1e2, 1e5, 1e6, 1e7, 1e10])
def test_the_estimate_holds_on_both_sides_of_what_the_normal_matrix_resolves(condition):
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.standard_normal((40, 4)))[0], np.linalg.qr(rng.standard_normal((4, 4)))[0]
    A = U * np.geomspace(1, 1 / condition, 4) @ V
    b = A @ np.ones(4)
    fit = sq.solve_nonlinear(lambda x: A @ x - b, np.zeros(4), lambda x: A, rtol=1e-3)
    assert fit.rank == 4
    assert np.linalg.norm(fit.x - sq.solve(A, b).x) / 2 <= 10 * fit.error_estimate


def test_a_full_cov_is_whitened_as_a_sparse_one_is():
    K, weights = 0.8 ** abs(ROWS[:, None] - ROWS), 1.0 + ROWS % 4
    expected = Correlation.of(sparse.csr_array(K)).whitener(weights).toarray()
    assert dense_whitener(K, weights) == pytest.approx(expected, abs=1e-13)
    with pytest.raises(sq.InputError, match="not positive definite"):
        sq.solve_nonlinear(decay, [1, 1, 0], cov=np.ones((30, 30)))


def test_a_deficient_rank_is_not_taken_for_a_full_one():
    def fun(x):
        return decay(np.array([x[0] * x[3], x[1], x[2]]))

    with pytest.warns(sq.RankWarning):
        assert sq.solve_nonlinear(fun, [1, 1, 0, 2], complex_step(fun)).rank == 3


def test_a_large_array_of_mostly_zeros_or_a_wide_one_is_made_sparse():
    assert matrices.suits_dense_algebra(np.eye(10)) and matrices.suits_dense_algebra(np.ones((200, 100)))
    assert not matrices.suits_dense_algebra(np.eye(100)) and not matrices.suits_dense_algebra(np.ones((3, 1000)))
