"""Unconstrained minima: certified values, classical functions, pose graphs, and the statistics at the solution."""

import pickle
import warnings

import numpy as np
import oracle
import pytest
from classics import PROBLEMS
from regressions import MODELS, Regression, complex_step, digits
from scenes import PoseGraph, city
from scipy import optimize, sparse

import sparselsq as sq

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(30)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


@pytest.mark.parametrize(("name", "start"), [(n, k) for n in MODELS for k in (0, 1) if (n, k) != ("MGH10", 0)])
def test_nist(shared_data, name, start):
    p = Regression.read(shared_data, name)
    fit = sq.solve_nonlinear(p.fun, p.starts[start], p.jac)
    assert digits(fit.x, p.certified) > 10
    # The residuals of Lanczos1 are 1e-13, so rounding its data to doubles changes their third digit.
    assert digits(np.sqrt(fit.variance_factor * fit.factor.variances()), p.deviations) > (
        2.5 if name == "Lanczos1" else 9
    )


@pytest.mark.parametrize("name", ["Hahn1", "Kirby2", "Nelson", "Misra1c", "ENSO", "Bennett5"])
def test_nist_by_differences(shared_data, name):
    p = Regression.read(shared_data, name)
    fit, exact = sq.solve_nonlinear(p.fun, p.starts[1]), sq.solve_nonlinear(p.fun, p.starts[1], p.jac)
    assert digits(fit.x, p.certified) > 8
    assert oracle.relative_error(fit.x, exact.x) <= 10 * fit.error_estimate


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")  # a square Jacobian is singular where residuals remain
@pytest.mark.parametrize("name", PROBLEMS)
def test_classical_functions(name):
    fun, x0, least = PROBLEMS[name]
    assert sq.solve_nonlinear(fun, x0, complex_step(fun)).sum_of_squares == pytest.approx(least, rel=1e-5, abs=1e-26)


@pytest.mark.parametrize("weighting", ["sigma", "weights", "cov", "ignored"])
def test_a_linear_problem_has_the_answer_and_the_statistics_of_solve(weighting):
    rng = np.random.default_rng(1)
    A, b, sigma, L = (
        rng.standard_normal((12, 4)),
        rng.standard_normal(12),
        rng.uniform(0.1, 9, 12),
        rng.random((12, 12)),
    )
    given = (
        {"sigma": sigma}
        if weighting == "ignored"
        else {weighting: L @ L.T + np.eye(12) if weighting == "cov" else sigma}
    )
    if weighting == "ignored":
        sigma[3], sigma[5], b[3] = np.inf, 0, np.nan
    B, d = rng.standard_normal((1, 4)), [1.0]
    fit = sq.solve_nonlinear(lambda x: A @ x - b, np.zeros(4), lambda _: A, equality=(B, d), **given)
    linear, factor = sq.solve(A, b, equality=(B, d), **given), sq.factorize(A, equality=B, **given)
    assert oracle.relative_error(fit.x, linear.x) <= 10 * fit.error_estimate < 1e-12
    assert (fit.rank, fit.dof) == (linear.rank, linear.dof)
    np.testing.assert_allclose(
        [fit.sum_of_squares, *fit.multipliers], [linear.sum_of_squares, *linear.multipliers], 1e-11
    )
    np.testing.assert_allclose(fit.factor.covariance(), factor.covariance(), 1e-9, 1e-13)
    np.testing.assert_allclose(fit.factor.leverages(), factor.leverages(), 1e-9)


def test_the_arguments_of_scipy():
    fit = sq.solve_nonlinear(
        lambda x, shift, *, scale: scale * decay(x) + shift, [1, 1, 0], "3-point", args=(0.1,), kwargs={"scale": 2}
    )
    peer = optimize.least_squares(lambda x: 2 * decay(x) + 0.1, [1, 1, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    np.testing.assert_allclose([*fit.x, fit.cost], [*peer.x, peer.cost], 1e-7)
    assert sq.solve_nonlinear(lambda x: x[0] ** 2 - 2, 1).x == pytest.approx(2**0.5, rel=3e-16)


def test_the_history_the_progress_and_a_pickle():
    lines, x0 = [], np.array([1.0, 1, 0])
    fit = sq.solve_nonlinear(decay, x0, complex_step(decay), progress=lines.append)
    assert len(lines) == len(fit.history) and fit.history[-1].cost == fit.cost == pytest.approx(fit.sum_of_squares / 2)
    assert list(x0) == [1, 1, 0] and np.array_equal(fit.residual, decay(fit.x)) and fit.dof == 27
    J = complex_step(decay)(fit.x)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).factor.covariance(), np.linalg.inv(J.T @ J), 1e-10)


@pytest.mark.parametrize("kind", [sparse.csr_array, np.array])
def test_functions_may_reuse_and_spoil_their_arrays(kind):
    values, J = np.empty(30), kind(np.ones((30, 3)))
    entries = J.data if sparse.issparse(J) else J.ravel()

    def fun(x):
        values[:], x[:] = decay(x), np.nan
        return values

    def jac(x):
        entries[:], x[:] = complex_step(decay)(x).ravel(), np.nan
        return J

    plain = sq.solve_nonlinear(decay, [1, 1, 0], lambda x: kind(complex_step(decay)(x)))
    assert np.array_equal(sq.solve_nonlinear(fun, [1, 1, 0], jac).x, plain.x)


def test_the_intel_graph(shared_data):
    graph = PoseGraph.read(shared_data, "intel")
    assert sq.solve_nonlinear(graph.fun, graph.x0, graph.jac).sum_of_squares == pytest.approx(45.0046958, abs=1e-7)


def test_one_analysis_serves_all_steps_and_the_factor(monkeypatch):
    from sparselsq.linalg.analysis import Analyser

    graph, calls, init = city(400), [], Analyser.__init__
    monkeypatch.setattr(Analyser, "__init__", lambda *given: (calls.append(1), init(*given))[1])
    fit = sq.solve_nonlinear(graph.fun, graph.x0, graph.jac)
    assert fit.factor.rank == len(fit.x) and len(calls) == 1
    step = sq.solve(graph.jac(fit.x), -fit.residual).x
    assert np.linalg.norm(step) <= 10 * fit.error_estimate * np.linalg.norm(fit.x) < 1e-9


def test_a_pattern_that_grows():
    graph = city(200)

    def jac(x):
        (J := graph.jac(x).copy()).eliminate_zeros()
        return J

    start = graph.x0.copy()
    graph.measured[:5, 2], start[:15] = 0, 0
    assert oracle.relative_error(*(sq.solve_nonlinear(graph.fun, start, j).x for j in (jac, graph.jac))) < 1e-11


def test_differences_by_groups_of_columns():
    graph, calls = city(300), []
    pattern = graph.jac(graph.x0 + 1) != 0
    fit = sq.solve_nonlinear(lambda x: (calls.append(1), graph.fun(x))[1], graph.x0, jac_sparsity=pattern)
    assert (
        oracle.relative_error(fit.x, sq.solve_nonlinear(graph.fun, graph.x0, graph.jac).x)
        <= 10 * fit.error_estimate
        < 1e-9
    )
    assert len(calls) < 3 * len(fit.x)


def test_differences_at_map_coordinates():
    rng = np.random.default_rng(2)
    stations = np.array([5.4e6, 6.1e5]) + rng.uniform(-200, 200, (6, 2))
    ranges = np.hypot(*(stations - [5.4e6, 6.1e5]).T) + rng.normal(0, 0.01, 6)

    def fun(x):
        return np.sqrt(((x - stations) ** 2).sum(axis=1)) - ranges

    fits = [sq.solve_nonlinear(fun, stations.mean(axis=0), jac) for jac in (None, complex_step(fun))]
    assert abs(fits[0].x - fits[1].x).max() < 1e-8
    np.testing.assert_allclose(fits[0].factor.covariance(), fits[1].factor.covariance(), 1e-6)


@pytest.mark.parametrize("count", [6, 300])
@pytest.mark.parametrize("analytic", [True, False])
def test_a_free_gauge(count, analytic):
    network, rng = sq.gallery.truss(int(count**0.5) + 1), np.random.default_rng(3)
    pairs = np.array([np.unique(row // 2)[[0, -1]] for row in np.split(network.A.indices, network.A.indptr[1:-1])])
    pairs, side = pairs[pairs[:, 0] != pairs[:, 1]], int(count**0.5) + 1
    truth = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.1, 0.1, (side**2, 2))
    columns, rows = (2 * pairs[:, :, None] + np.arange(2)).ravel(), np.repeat(np.arange(len(pairs)), 4)

    def lines(x):
        return np.subtract(*x.reshape(-1, 2)[pairs.T])

    def jac(x):
        units = lines(x) / np.hypot(*lines(x).T)[:, None]
        return sparse.coo_array((np.hstack([units, -units]).ravel(), (rows, columns)))

    measured, x0 = np.hypot(*lines(truth).T) + rng.normal(0, 0.01, len(pairs)), np.rint(truth).ravel()
    given = {"jac": jac} if analytic else {"jac_sparsity": jac(truth)}
    with pytest.warns(sq.RankWarning):
        fit = sq.solve_nonlinear(lambda x: np.hypot(*lines(x).T) - measured, x0, **given)
    assert (fit.rank, fit.dof) == (len(x0) - 3, len(pairs) - len(x0) + 3) and abs(fit.x - x0).max() < 0.3
    assert abs(fit.residual @ jac(fit.x)).max() < 1e-11
    assert fit.factor.leverages(rtol=1e-6).sum() == pytest.approx(fit.rank)


def test_an_unknown_without_effect_stays_where_it_is():
    with pytest.warns(sq.RankWarning) as caught:
        fit = sq.solve_nonlinear(decay, [1, 1, 0, 7])
    assert caught[0].message.columns == [3] and fit.x[3] == 7


def test_a_condition_beyond_the_normal_equations():
    V = np.linspace(0, 1, 60)[:, None] ** np.arange(13)
    truth = np.random.default_rng(4).uniform(-1, 1, 13)

    def fun(x):
        return np.exp(V @ x) - np.exp(V @ truth)

    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        fit = sq.solve_nonlinear(fun, np.zeros(13), complex_step(fun))
    assert oracle.relative_error(fit.x, truth) <= 10 * fit.error_estimate < 1e-5


def test_a_jacobian_that_must_not_be_factored():
    rng = np.random.default_rng(5)
    A, truth = sparse.random_array((24_000, 4000), density=0.002, rng=rng, format="csr"), rng.uniform(-0.2, 0.2, 4000)
    b = np.sinh(A @ truth)
    fit = sq.solve_nonlinear(lambda x: np.sinh(A @ x) - b, np.zeros(4000), lambda x: A * np.cosh(A @ x)[:, None])
    assert fit.method == "iterative" and oracle.relative_error(fit.x, truth) < 1e-13


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_losses_have_the_meanings_of_scipy(loss):
    def fun(x):
        return decay(x) + 0.7 * (np.arange(30) % 5 == 2)

    fit = sq.solve_nonlinear(fun, [2, 1, 0.4], complex_step(fun), sigma=0.02, loss=loss, f_scale=2.5)
    peer = optimize.least_squares(lambda x: fun(x) / 0.02, fit.x * 1.01, loss=loss, f_scale=2.5, ftol=1e-15, xtol=1e-15)
    np.testing.assert_allclose([*fit.x, fit.cost], [*peer.x, peer.cost], 1e-6)
    assert abs((fit.robust_weights * fit.residual) @ complex_step(fun)(fit.x)).max() < 1e-14


@pytest.mark.parametrize("loss", ["cauchy", "tukey"])
@pytest.mark.parametrize("seed", range(3))
def test_a_fifth_of_gross_outliers(loss, seed):
    rng, t, truth = np.random.default_rng(seed), np.linspace(0, 5, 500), np.array([3, 0.8, 0.5])
    gross = rng.permutation(500) < 100
    y = 3 * np.exp(-0.8 * t) + 0.5 + rng.normal(0, 0.01, 500) + gross * rng.uniform(0.5, 5, 500)
    scale = {"cauchy": 2.385, "tukey": 4.685}[loss]
    fit = sq.solve_nonlinear(
        lambda x: x[0] * np.exp(-x[1] * t) + x[2] - y, [1, 1, 0], sigma=0.01, loss=loss, f_scale=scale
    )
    assert (abs(fit.x - truth) < 3 * np.sqrt(fit.factor.variances())).all()
    assert np.array_equal(fit.robust_weights < 0.01, gross)


@pytest.mark.parametrize(
    "coarse", [lambda x: decay(x.astype(np.float32)).astype(np.float32), lambda x: decay(x).round(6)]
)
def test_differences_of_a_coarse_function(coarse):
    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        fit = sq.solve_nonlinear(coarse, [1, 1, 0])
    assert oracle.relative_error(fit.x, sq.solve_nonlinear(decay, [1, 1, 0]).x) < 10 * fit.error_estimate < 1e-3


@pytest.mark.parametrize(("size", "x0"), [(2e11, 1), (1e10, 0), (1e18, 1)])
def test_differences_from_a_start_that_is_far_too_small(size, x0):
    assert sq.solve_nonlinear(lambda x: x[0] * T - size * T, x0).x == pytest.approx(size, rel=1e-14)


def test_a_right_jacobian_passes_on_a_narrow_peak_far_from_zero():
    def fun(x):
        return x[0] * np.exp(-((T - 2 + 1.7e9 - x[1]) ** 2)) - np.exp(-((T - 2) ** 2))

    assert sq.solve_nonlinear(fun, [2, 1.7e9 + 0.3], complex_step(fun)).x - [1, 1.7e9] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("analytic", [True, False])
def test_a_solution_at_zero_beside_hidden_constants(analytic):
    def fun(x):
        return np.array([np.exp(x[0]) - 1, np.arctan(x[1] + 1) - np.pi / 4, np.exp(x[0] + x[1]) - 1, x[2] - 5])

    fit = sq.solve_nonlinear(fun, [0.5, 0.4, 1], complex_step(fun) if analytic else None)
    assert fit.x == pytest.approx([0, 0, 5], abs=1e-14)
    np.testing.assert_allclose(fit.factor.variances(), [5 / 6, 4 / 3, 1], 1e-4)
