"""Finite differences, the noise of a function and the check of a Jacobian, in any units and from any origin."""

import numpy as np
import oracle
import pytest

import sparselsq as sq


def lorentzian(u):
    return 1 / (1 + u**2)


def gaussian(u):
    return np.exp(-(u**2) / 2)


def fit_peak(shape, width, origin):
    """A peak near `origin`, fitted without a Jacobian. The data do not depend on the origin, as all times are exact."""
    t = width * np.arange(-64, 65) / 8
    y = shape(t / width) + 0.02 * np.sin(np.arange(len(t)) ** 2)
    start = [0.8, origin + width / 2, 1.3 * width]
    return sq.solve_nonlinear(lambda p: p[0] * shape((origin + t - p[1]) / p[2]) - y, start, sigma=0.02)


@pytest.mark.parametrize(("width", "origin"), [(1024, 5e9), (0.5, 1.7e9), (4, 1.7e9)])
def test_a_narrow_peak_far_from_zero(width, origin):
    centred, far = fit_peak(lorentzian, width, 0), fit_peak(lorentzian, width, origin)
    sigmas = (far.x - [0, origin, 0] - centred.x) / np.sqrt(centred.factor.variances())
    assert abs(sigmas).max() < 1e-3


def test_the_deviations_of_a_peak_in_unix_time():
    centred, far = fit_peak(gaussian, 1 / 32, 0), fit_peak(gaussian, 1 / 32, 1.7e9)
    assert far.factor.variances() == pytest.approx(centred.factor.variances(), rel=1e-4)


def test_meyers_problem_with_an_offset():
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    t, offset = 50 + 5 * np.arange(16), 2.0**23

    def residuals(shifted):
        x = shifted - offset
        return x[0] * np.exp(x[1] / (t + x[2])) - y

    fit = sq.solve_nonlinear(residuals, np.array([0.02, 4000, 250]) + offset)
    certified = np.array([5.6096364710e-03, 6.1813463463e03, 3.4522363462e02])  # by NIST, as MGH10
    oracle.check(fit, certified + offset, 1e-8)


def test_a_tiny_parameter():
    t = np.linspace(0, 1, 15)
    y = 900 * np.exp(-3 * t) + 4000
    fit = sq.solve_nonlinear(lambda p: p[0] * np.exp(-t * p[1] / 1e-28) + p[2] - y, [800, 2e-28, 3900])
    assert fit.x == pytest.approx([900, 3e-28, 4000], rel=1e-8, abs=0)
