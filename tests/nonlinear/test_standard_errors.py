"""The covariance of a fit: against the linear formulas, Huber's asymptotic variance, and simulated coverage."""

import pickle

import numpy as np
import pytest

import sparselsq as sq

X = np.column_stack([np.ones(60), np.linspace(-1, 2, 60)])
COFACTORS = np.linalg.inv(X.T @ X)


def line(y, **options):
    return sq.solve_nonlinear(lambda x: X @ x - y, [0, 0], lambda x: X, **options)


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_given_sigmas_count_and_others_are_estimated(loss):
    y = np.random.default_rng(0).standard_normal(60)
    options = {"loss": loss, "f_scale": 1e6}
    for weighting in ({"sigma": 3}, {"weights": 1 / 9}, {"cov": 9 * np.eye(60)}):
        assert line(y, **weighting, **options).covariance() == pytest.approx(9 * COFACTORS, rel=1e-9)
    fit = line(y, **options)
    expected = np.linalg.lstsq(X, y)[1] / 58 * COFACTORS
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        assert copy.standard_errors() == pytest.approx(np.sqrt(expected.diagonal()), rel=1e-9)
        assert copy.covariance([1]) == pytest.approx(expected[1:, 1:], rel=1e-9)


def test_without_a_spare_observation_only_sigmas_tell():
    assert np.isnan(sq.solve_nonlinear(lambda x: 2 * x - 1, [0]).standard_errors()).all()
    assert sq.solve_nonlinear(lambda x: 2 * x - 1, [0], sigma=1).standard_errors() == pytest.approx([0.5])


@pytest.mark.parametrize("sigma", [None, 1])
def test_the_variance_of_a_mean_under_cauchys_loss_is_hubers(sigma):
    y = np.random.default_rng(1).standard_normal(5000)
    fit = sq.solve_nonlinear(lambda x: x - y, [0], lambda x: np.ones((len(y), 1)), loss="cauchy", sigma=sigma)
    r = fit.x - y
    influence, slope = r / (1 + r**2), (1 - r**2) / (1 + r**2) ** 2
    assert fit.standard_errors() ** 2 == pytest.approx([(influence**2).sum() / slope.sum() ** 2], rel=0.05)


@pytest.mark.parametrize(("loss", "f_scale", "sigma"), [("huber", 1, 1), ("cauchy", 1, None), ("tukey", 4.685, 1)])
def test_intervals_cover_the_truth_among_outliers(loss, f_scale, sigma):
    rng = np.random.default_rng(2)
    samples = rng.standard_normal((100, 60)) * np.where(rng.random((100, 60)) < 0.15, 30, 1)
    fits = [line(y, loss=loss, f_scale=f_scale, sigma=sigma, rtol=1e-3) for y in samples]
    covered = np.mean([abs(fit.x) < 1.96 * fit.standard_errors() for fit in fits])
    assert abs(covered - 0.95) < 0.045  # three standard deviations of this share


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_scale_far_below_the_noise_gives_no_false_precision(loss):
    fit = line(1e3 * np.random.default_rng(3).standard_normal(60), loss=loss)
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.warns(sq.AccuracyWarning, match="raise f_scale"):
            assert (copy.standard_errors() == np.inf).all()


def test_few_spare_rows_are_not_blamed_on_the_loss():
    rng = np.random.default_rng(4)
    A, y = rng.standard_normal((48, 40)), rng.standard_normal(48)
    fit = sq.solve_nonlinear(lambda x: A @ x - y, np.zeros(40), lambda x: A, sigma=1, loss="cauchy", f_scale=2)
    assert fit.standard_errors() == pytest.approx(np.sqrt(np.linalg.inv(A.T @ A).diagonal()), rel=0.5)
