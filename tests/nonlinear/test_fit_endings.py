"""How fits end: on saddles, kinks, bounds and flat minima, at a cap, or nowhere."""

import warnings

import fits_and_modes
import hard_endings
import numpy as np
import oracle
import pytest
from oracle import flint
from scipy.optimize import NonlinearConstraint
from test_minima import decay

import sparselsq as sq


def cost(fun, x):
    return np.sum(np.square(fun(np.asarray(x, float)))) / 2


class Counted:
    def __init__(self, fun):
        self.fun, self.calls = fun, 0

    def __call__(self, x):
        self.calls += 1
        return self.fun(x)


@pytest.mark.parametrize("kind", hard_endings.KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_known_minimum_is_reached_and_the_estimates_hold(kind, seed):
    verdict, details = hard_endings.examine(kind, seed)
    assert verdict in ("right", "warned"), details


def test_a_saddle_without_any_slope_is_left_in_any_units():
    fit = sq.solve_nonlinear(
        lambda x: [1 + (1e6 * x[0]) ** 2 / 4 - (1e-6 * x[1]) ** 2, 1e6 * x[0] * 1e-6 * x[1]], [0, 0]
    )
    assert abs(fit.x) * [1e6, 1e-6] == pytest.approx([0, 1], abs=1e-9)


def test_the_estimate_of_a_small_angle_from_its_cosine():
    y = 1 - 2.0**-47
    with pytest.warns(sq.AccuracyWarning, match="noisy"):
        fit = sq.solve_nonlinear(lambda x: np.cos(x) - y, [2e-7], lambda x: [-np.sin(x)])
    oracle.check(fit, [float(flint.arb(y).acos())], 0.1)


def test_the_estimate_at_a_flat_minimum():
    """The sum of squares is 1 + (x[0] - 1)**4 / 4 + (x[1] - 1)**2, and the Jacobian has full rank."""
    with pytest.warns(sq.AccuracyWarning, match="flat"):
        fit = sq.solve_nonlinear(
            lambda x: [x[0] - 1, (x[0] - 1) ** 2 / 2 - 1, x[1] - 1], [2, 0], lambda x: [[1, 0], [x[0] - 1, 0], [0, 1]]
        )
    oracle.check(fit, [1, 1], 1e-3)
    assert "flatness" in fit.summary()


@pytest.mark.filterwarnings("ignore::sparselsq.AccuracyWarning")
def test_a_minimum_on_a_kink():
    fit = sq.solve_nonlinear(lambda x: [abs(x[0] - x[1]) + 1, 0.1 * (x[0] - 5), 0.1 * (x[1] - 3)], [0, 1])
    oracle.check(fit, [4, 4], 1e-6)


@pytest.mark.filterwarnings("ignore::sparselsq.AccuracyWarning")
def test_broken_lines_end_on_their_minima():
    """One in five has its break on an abscissa."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 300)
    for _ in range(12):
        y = 1 + 0.5 * np.maximum(t - 4.2, 0) + 0.2 * rng.standard_normal(300)
        fit = sq.solve_nonlinear(lambda p, y=y: p[0] + p[1] * np.maximum(t - p[2], 0) - y, [0, 1, 5])
        for place in fit.x[2] + np.array([-1e-4, 0, 1e-4]):
            assert fit.sum_of_squares <= sq.solve(np.c_[t**0, np.maximum(t - place, 0)], y).sum_of_squares * (1 + 1e-8)


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: [x[0] ** 2 - 1, x[1] - 2, 0.1 * x[0]], [0, 0], 0.009975),
        (lambda x: x**3 + 1, [0], 0),
        (lambda x: [x.prod() - 1, *(x**4 - 1)], [0, 0, 0], 0),
        (lambda x: [np.cos(x[0]) - 2, np.sin(x[0])], [np.pi], 1),
    ],
    ids=["a saddle", "an inflection", "a product of zeros", "a maximum"],
)
def test_a_start_without_a_slope(fun, x0, least):
    assert sq.solve_nonlinear(fun, x0).sum_of_squares == pytest.approx(least, abs=1e-15)


def test_a_frequency_of_zero_is_left_for_the_nearest_minimum():
    t = np.linspace(0, 3, 40)
    fit = sq.solve_nonlinear(lambda x: x[0] * np.cos(x[1] * t) - 2 * np.cos(0.7 * t), [1, 0])
    assert abs(fit.x) == pytest.approx([2, 0.7])


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")
@pytest.mark.parametrize(("root", "x0"), [(2, 3), (2, 0), (2e-12, 3e-12)])
def test_a_squared_residual(root, x0):
    oracle.check(sq.solve_nonlinear(lambda x: (x - root) ** 2, [x0]), [root], 1e-8)


@pytest.mark.parametrize(("fun", "x0"), [(lambda x: np.exp(-x), 1), (lambda x: 1 + 1 / x, 1)])
def test_a_lone_unknown_that_runs_off(fun, x0):
    with pytest.raises(sq.ConvergenceError, match="has no minimum"):
        sq.solve_nonlinear(fun, [x0])


def test_differences_cannot_tell_the_force_between_equal_bounds():
    def fun(x):
        assert x[1] == 2
        return x - [1, 5]

    bounds = [-np.inf, 2], [np.inf, 2]
    np.testing.assert_array_equal(sq.solve_nonlinear(fun, [0, 2], bounds=bounds).bound_multipliers, [0, np.nan])
    assert list(sq.solve_nonlinear(fun, [0, 2], lambda _: np.eye(2), bounds=bounds).bound_multipliers) == [0, -3]


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("steps", range(1, 5))
def test_no_ending_is_worse_than_the_start(steps):
    """The first steps go uphill here."""
    x0, seen = [-1.2, 1.44], []

    def stop(x):
        seen.append(x)
        if len(seen) == steps:
            raise StopIteration

    with warnings.catch_warnings(action="ignore"):
        assert sq.solve_nonlinear(rosenbrock, x0, callback=stop).cost <= cost(rosenbrock, x0)
        try:
            x = sq.solve_nonlinear(rosenbrock, x0, max_iterations=steps).x
        except sq.ConvergenceError as error:
            x = error.x
    assert cost(rosenbrock, x) <= cost(rosenbrock, x0)


def test_a_milder_loss_does_not_lead_away_from_a_better_start():
    """Cauchy's loss is drawn to the scattered majority, of which Tukey's then keeps fewer rows than at the start."""
    y = np.append(np.zeros(6), 1.2 + 0.3 * np.arange(30))
    fit = sq.solve_nonlinear(lambda x: x - y, [0.1], loss="tukey")
    assert fit.x == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("limited", [False, True])
def test_the_cap_on_the_evaluations_is_hard(limited):
    given = {"inequality": NonlinearConstraint(lambda x: x @ x, 0, 4)} if limited else {}
    free = Counted(decay)
    best = sq.solve_nonlinear(free, [1, 1, 0], **given)
    assert np.array_equal(sq.solve_nonlinear(decay, [1, 1, 0], max_evaluations=free.calls, **given).x, best.x)
    for cap in (1, 2, free.calls // 2, free.calls - 1):
        fun = Counted(decay)
        with pytest.raises(sq.ConvergenceError, match=f"in {cap} evaluations") as caught:
            sq.solve_nonlinear(fun, [1, 1, 0], max_evaluations=cap, **given)
        error = caught.value
        assert fun.calls == cap and np.array_equal(error.residual, decay(error.x))
        assert cost(decay, error.x) <= cost(decay, [1, 1, 0])


@pytest.mark.parametrize("cap", [0, 2.5, True])
def test_a_bad_cap(cap):
    with pytest.raises(sq.InputError, match="max_evaluations"):
        sq.solve_nonlinear(decay, [1, 1, 0], max_evaluations=cap)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_an_offset_does_not_end_a_loose_fit_early(rtol):
    t = np.linspace(-4, 4, 200)
    y = np.exp(-(t**2)) + np.random.default_rng(0).normal(0, 0.005, 200)

    def fit(origin, rtol):
        return sq.solve_nonlinear(
            lambda x: x[0] * np.exp(-((t - (x[1] - origin)) ** 2)) - y, [2, origin + 1], rtol=rtol
        )

    exact = fit(0, None)
    assert (abs(fit(1.7e9, rtol).x - [0, 1.7e9] - exact.x) < 0.1 * exact.standard_errors()).all()


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("x0", [[0.5, 100], [3, 99], [1e-4, 100]])
def test_a_vanishing_column_is_no_kink(x0, has_jac):
    """Two circles that fall short of each other. The point between them has a singular Jacobian."""
    centres = np.array([[0, 0], [0, 200.0]])

    def jac(x):
        return (x - centres) / np.hypot(*(x - centres).T)[:, None]

    fit = sq.solve_nonlinear(lambda x: np.hypot(*(x - centres).T) - 99.99, x0, jac if has_jac else None)
    assert fit.x == pytest.approx([0, 100], abs=1e-9)


@pytest.mark.parametrize("rate", [1, 1.2, 1.4])
def test_a_constraint_that_cannot_hold_gives_no_result(rate):
    t = np.linspace(0, 4, 30)
    impossible = NonlinearConstraint(lambda x: x @ x, -1, -1)
    with pytest.raises(sq.ConvergenceError, match="rows 0 of equality"):
        sq.solve_nonlinear(
            lambda x: x[0] * np.exp(-x[1] * t) + x[2] - 2.5 * np.exp(-1.3 * t) - 0.5, [1, rate, 0], equality=impossible
        )


def test_the_rounding_at_a_distant_point_does_not_blur_the_minimum():
    """The path of this fit leads to 2e4 times its solution, where the gaps have 1e12 times their final noise."""
    outcome = fits_and_modes.examine("solve_nonlinear", 7_000_169)[0]
    assert outcome.verdict == "right", outcome.details


@pytest.mark.parametrize("sigma", [1e-30, 1e-50])
def test_a_heavy_residual_at_the_start_is_no_noise_in_the_light_rows(sigma):
    A = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, -1], [0, 1, 0]])
    b = A @ [2, 10, 30] + [0, 1, 1, -2]  # what is added is orthogonal to the columns
    fit = sq.solve_nonlinear(
        lambda x: A @ (x + x**3) - b, [1.1, 2.2, 2.7], lambda x: A * (1 + 3 * x**2), sigma=[sigma, 1, 1, 1]
    )
    assert fit.x == pytest.approx([1, 2, 3], rel=1e-14) and fit.error_estimate < 1e-13
