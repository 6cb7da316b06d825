"""Finite differences, the noise of a function and the check of a Jacobian, in any units and from any origin."""

import math
import warnings

import numpy as np
import oracle
import other_units
import pytest
from classics import FURTHER, PROBLEMS
from regressions import complex_step
from scenes import city
from scipy import ndimage, sparse
from scipy.integrate import solve_ivp
from test_minima import T, Y, decay

import sparselsq as sq
from sparselsq.nonlinear.derivatives.columns import Full
from sparselsq.nonlinear.differences import Differences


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


QUICK = [
    "Powell, badly scaled",
    "Beale",
    "Box",
    "Wood",
    "Bard",
    "Gaussian",
    "Kowalik and Osborne",
    "Osborne 1",
    "Watson",
]


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(QUICK)))
def test_other_units_and_origins_give_the_same_fit(seed, name, analytic):
    fun, x0, least = (PROBLEMS | FURTHER)[name]
    plain, units = other_units.fitted(fun, x0, analytic), other_units.Units.drawn(x0, seed)
    assert 2 * plain.cost == pytest.approx(least, rel=1e-5, abs=1e-25) and not plain.complaints
    assert other_units.difference(fun, plain, other_units.fitted(fun, x0, analytic, units), units) is None


CURVES = {
    "a decay": (lambda u: np.exp(-u * T), lambda u: -T * np.exp(-u * T)),
    "a wave": (lambda u: np.sin(u + T), lambda u: np.cos(u + T)),
    "straight asymptotes": (lambda u: np.hypot(1, u - T), lambda u: (u - T) / np.hypot(1, u - T)),
    "a hidden constant": (lambda u: (1e6 + np.tanh(u - T)) - 1e6, lambda u: np.cosh(u - T) ** -2),
    "single precision": (lambda u: np.exp(np.float32(-u * T)).astype(float), lambda u: -T * np.exp(-u * T)),
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(("x", "unit"), [(0, 1), (0, 1e-28), (0, 1e20), (1e-17, 1), (1.7e9, 0.01), (-5e9, 1e3)])
def test_a_column_is_as_right_as_it_claims(name, x, unit):
    curve, slope = CURVES[name]
    columns = Full(lambda z: curve((z[0] - x) / unit), len(T), 1)
    differences, at = Differences(columns, (np.array([-np.inf]), np.array([np.inf]))), np.array([x], float)
    is_coarse = name in ("a hidden constant", "single precision")
    for most in (3e-2, 3e-5) if is_coarse else (3e-2 if abs(x) > 1e9 else 1e-5, 1e-10):
        with np.errstate(all="ignore"):
            error = oracle.relative_error(unit * differences.jacobian(at, curve(0.0))[:, 0], slope(0.0))
            assert error < 3 * differences.error and error < most
            differences.sharpen(at, curve(0.0))


def test_a_start_on_the_minimum_with_unknowns_that_are_zero_but_for_rounding():
    truth = np.array([10, 9e-15, -5e-15])

    def model(x):
        return np.array([x[0], x[1], x[2], np.sin(x[0] + x[1]), (x[1] + 3) * (x[2] + 4)])

    fits = [
        sq.solve_nonlinear(lambda x: model(x) - model(truth), truth, J, sigma=1) for J in (None, complex_step(model))
    ]
    assert fits[0].standard_errors() == pytest.approx(fits[1].standard_errors(), rel=1e-8)


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("error", [2e-16, 1e-10])
def test_a_factor_whose_term_all_but_vanishes_at_the_start(analytic, error):
    fun = PROBLEMS["Beale"][0]
    assert sq.solve_nonlinear(fun, [1, 1 + error], complex_step(fun) if analytic else None).x == pytest.approx([3, 0.5])


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_unit_of_the_residuals_plays_no_part(unit):
    fits = [sq.solve_nonlinear(lambda x, size: size * decay(x), [1, 1, 0], args=(size,)) for size in (1, unit)]
    assert fits[1].x == pytest.approx(fits[0].x, rel=1e-12)


def test_a_hinge_in_tiny_units():
    def fun(x, unit):
        return x[0] + x[1] * np.maximum(x[2] / unit - T, 0) - Y

    fits = [sq.solve_nonlinear(fun, [0.5, 1, 1.1 * unit], args=(unit,)) for unit in (1, 1e-20)]
    assert fits[1].x == pytest.approx(fits[0].x * [1, 1, 1e-20], rel=1e-10, abs=0)


def test_a_start_at_which_columns_vanish():
    def fun(x):
        return [x[0] * math.exp(-x[1] * t) + x[2] - y for t, y in zip(T, Y, strict=True)]  # math.exp may overflow

    assert sq.solve_nonlinear(fun, [0, 0, 0]).x == pytest.approx(sq.solve_nonlinear(decay, [1, 1, 0]).x, rel=1e-10)


@pytest.mark.parametrize("width", [1, 1e-5, 1e-10])
def test_differences_within_narrow_bounds(width):
    def fun(x):
        assert 1.1 - width <= x[1] <= 1.1
        return decay(x)

    bounds = [-np.inf, 1.1 - width, -np.inf], [np.inf, 1.1, np.inf]
    fit, exact = (
        sq.solve_nonlinear(f, [1, 1, 0], J, bounds=bounds) for f, J in ((fun, None), (decay, complex_step(decay)))
    )
    assert fit.x == pytest.approx(exact.x, rel=1e-11)
    assert fit.bound_multipliers == pytest.approx(exact.bound_multipliers, rel=1e-9 + 1e-13 / width)


@pytest.mark.parametrize("gap", [1e-4, 1e-9])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_domain_that_ends_near_the_minimum(gap, side):
    exact = sq.solve_nonlinear(decay, [1, 1, 0], complex_step(decay))
    fit = sq.solve_nonlinear(
        lambda x: decay(x) * (np.nan if side * (x[1] - exact.x[1]) > gap else 1), exact.x - [0, side / 2, 0]
    )
    assert fit.x == pytest.approx(exact.x, rel=1e-10)
    assert fit.standard_errors() == pytest.approx(exact.standard_errors(), rel=1e-8)


def test_a_function_that_solves_a_differential_equation():
    def fun(x):
        return solve_ivp(lambda _, y: x[1] * (x[2] - y), (0, 4), [x[0] + x[2]], t_eval=T, rtol=1e-5).y[0] - Y

    exact = sq.solve_nonlinear(decay, [1, 1, 0])
    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        fit = sq.solve_nonlinear(fun, [1, 1, 0])
    assert fit.x == pytest.approx(exact.x, rel=1e-4)
    assert fit.standard_errors() == pytest.approx(exact.standard_errors(), rel=1e-3)


def test_a_penalty_that_does_not_act_has_no_derivative():
    with pytest.warns(sq.RankWarning):
        fit = sq.solve_nonlinear(lambda x: [x[0] - 1, x[0] - 3, max(x[1] - 5, 0)], [0, 0])
    assert fit.rank == 1 and fit.x == pytest.approx([2, 0])


@pytest.mark.filterwarnings("ignore:only about")
@pytest.mark.parametrize(("unit", "base", "origin"), [(1e-15, 0, 0), (1, 1e10, 0), (0.02, 0, 1.7e9), (1e12, 1e6, 0)])
def test_a_right_jacobian_passes_and_a_wrong_one_is_named(unit, base, origin):
    def fun(x):
        return base + decay(np.array([x[0], (x[1] - origin) / unit, x[2]])) - base

    def jac(x):
        return complex_step(decay)(np.array([x[0], (x[1] - origin) / unit, x[2]])) / [1, unit, 1]

    x0 = [1, origin + unit, 0]
    assert sq.solve_nonlinear(fun, x0, jac).cost == pytest.approx(sq.solve_nonlinear(decay, [1, 1, 0]).cost, rel=1e-3)
    for factor in (0, 2):
        with pytest.raises(sq.InputError, match=r"jac is wrong in row \d+, column 1"):
            sq.solve_nonlinear(fun, x0, lambda x, factor=factor: jac(x) * [1, factor, 1])


def test_a_kink_is_no_evidence_against_a_jacobian():
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = sq.solve_nonlinear(
            lambda x: [abs(x[0] - 1) + 1, x[1] - 2], [3, 0], lambda x: np.diag([np.sign(x[0] - 1), 1])
        )
    assert fit.x == pytest.approx([1, 2]) and not any("jac is wrong" in str(one.message) for one in caught)


def test_a_rough_jacobian_is_accepted_without_the_check():
    rng = np.random.default_rng(0)
    image, grid = ndimage.gaussian_filter(rng.standard_normal((50, 50)), 3), np.mgrid[10:40, 10:40].reshape(2, -1)

    def shifted(a, p):
        return ndimage.map_coordinates(a, grid + np.reshape(p, (2, 1)), order=1)

    seen = shifted(image, [1.3, -0.6]) + 0.002 * rng.standard_normal(900)
    problem = (
        lambda p: shifted(image, p) - seen,
        [0.2, 0.2],
        lambda p: np.transpose([shifted(a, p) for a in np.gradient(image)]),
    )
    with pytest.raises(sq.InputError, match="check_jac=False"):
        sq.solve_nonlinear(*problem)
    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        assert sq.solve_nonlinear(*problem, check_jac=False).x == pytest.approx([1.3, -0.6], abs=0.02)


def counted(fun, calls):
    return lambda x: (calls.append(1), fun(x))[1]


def test_a_pattern_is_found_in_few_evaluations():
    graph, calls = city(1000), []
    fit = sq.solve_nonlinear(counted(graph.fun, calls), graph.x0, jac_sparsity="auto")
    assert oracle.relative_error(fit.x, sq.solve_nonlinear(graph.fun, graph.x0, graph.jac).x) < 1e-10
    assert len(calls) < len(fit.x) / 3


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_pattern_whose_entries_vanish_at_the_start_or_come_later(origin):
    n, calls = 2000, []
    targets = 1 + np.sin(np.arange(n)) / 2

    def fun(z):
        assert (z >= origin).all() and (z <= origin + 1.4).all()
        x = z - origin
        return np.concatenate([x - targets, x[1:] * x[:-1] - 1, np.maximum(x[7:] + x[:-7] - 2, 0) ** 2])

    pattern = sparse.vstack([sparse.eye_array(n - k, n) + sparse.eye_array(n - k, n, k=k) for k in (0, 1, 7)])
    x0, bounds = np.full(n, origin), (origin, origin + 1.4)
    fit = sq.solve_nonlinear(counted(fun, calls), x0, jac_sparsity="auto", bounds=bounds)
    assert len(calls) < n
    assert (
        abs(fit.x - sq.solve_nonlinear(fun, x0, jac_sparsity=pattern, bounds=bounds).x).max() < 1e-10 + 1e-15 * origin
    )


@pytest.mark.parametrize("start", [0, 1])
def test_groups_of_columns_in_mixed_units(start):
    n, rng = 100, np.random.default_rng(1)
    units = other_units.Units(10 ** rng.uniform(-20, 20, n), rng.integers(2, size=n) * 10 ** rng.uniform(0, 7, n))

    def fun(x):
        return np.append(np.tanh(x) - np.tanh(1 + np.sin(np.arange(n)) / 2), x[1:] * x[:-1] - 1)

    exact = sq.solve_nonlinear(fun, np.ones(n), complex_step(fun))
    fit = sq.solve_nonlinear(lambda z: fun(units.original(z)), units.scale * (units.shift + start), jac_sparsity="auto")
    assert units.original(fit.x) == pytest.approx(exact.x, rel=1e-7)
    assert fit.standard_errors() / units.scale == pytest.approx(exact.standard_errors(), rel=1e-6)


@pytest.mark.parametrize("shape", [lorentzian, lambda u: np.exp(-u * u)])
def test_the_rough_column_of_a_frequency_hides_no_entry(shape):
    centre, offsets = 9.192631770e9, np.linspace(-50, 50, 101)
    y = shape((offsets - 3) / 5) + 0.1 + np.random.default_rng(0).normal(0, 0.02, 101)

    def fun(x):
        return x[0] * shape((centre + offsets - x[1]) / x[2]) + x[3] - y

    full, found = (sq.solve_nonlinear(fun, [0, centre, 8, 0], jac_sparsity=pattern) for pattern in (None, "auto"))
    assert (abs(found.x - full.x) < 1e-3 * full.standard_errors()).all()
    assert found.standard_errors() == pytest.approx(full.standard_errors(), rel=1e-3)


@pytest.mark.parametrize("power", [0.1, 0.5])
def test_a_root_on_its_bound_is_no_noise(power):
    t = np.linspace(0, 4, 30)
    y = 3 - t + np.sin(9 * t) / 100
    fit = sq.solve_nonlinear(lambda x: x[0] + x[1] ** power * t - y, [1, 1], bounds=(0, np.inf))
    assert fit.x == pytest.approx([y.mean(), 0], abs=1e-11) and fit.error_estimate < 1e-10


def test_a_full_pattern_is_found_too():
    assert sq.solve_nonlinear(decay, [0, 1, 0], jac_sparsity="auto").x == pytest.approx(
        sq.solve_nonlinear(decay, [1, 1, 0]).x
    )


@pytest.mark.parametrize(("name", "value"), [("jac_sparsity", "banded"), ("check_jac", "no")])
def test_a_bad_choice_is_named(name, value):
    with pytest.raises(sq.InputError, match=name):
        sq.solve_nonlinear(decay, [1, 1, 0], **{name: value})


@pytest.mark.parametrize("seed", range(4))
def test_an_unknown_that_cancels_but_for_rounding_stays_where_it_is(seed):
    """As does the height of a camera on a robot that turns only about the vertical."""
    rng = np.random.default_rng(seed)
    angles, y = rng.normal(size=20), rng.normal(0, 1e-3, 20)
    ones = np.cos(angles) ** 2 + np.sin(angles) ** 2

    def fun(x):
        return (ones * x[1] + np.exp(x[0] * angles)) - x[1] - np.exp(0.3 * angles) - y

    with pytest.warns(sq.RankWarning, match="do not determine columns 1"):
        fit = sq.solve_nonlinear(fun, [0, 0.5])
    alone = sq.solve_nonlinear(lambda x: fun([x[0], 0]), [0])
    assert fit.x == pytest.approx([alone.x[0], 0.5], rel=1e-9)
