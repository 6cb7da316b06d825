"""The layered factor is kept, and refinement on it gives x and the forces."""

import runpy
from fractions import Fraction
from pathlib import Path
from unittest import mock

import beyond_x
import numpy as np
import pytest
import trials
from scipy import sparse

import sparselsq as sq
from sparselsq.linalg.analysis import Analyser
from sparselsq.linalg.multifrontal import layers
from sparselsq.solver.methods.layered_qr import LayeredQR
from sparselsq.solver.methods.layered_refinement import Iterate
from sparselsq.support import memory
from sparselsq.support.words import Words


def network(side, decades=20):
    """A grid of height differences that do not close, with standard deviations within so many decades of 1."""
    rng, A = np.random.default_rng(side), sq.gallery.levelling_network(side).A[:, 1:]
    return A, rng.standard_normal(A.shape[0]), 10 ** rng.uniform(-decades, decades, A.shape[0])


def counted(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def test_one_factorization_serves_every_right_hand_side_and_the_statistics():
    A, b, sigma = network(25)
    with counted(LayeredQR, "_factor") as factored:
        factor = sq.factorize(A, sigma=sigma)
        assert factor.solve(b).method == "layered"
        factor.solve(np.column_stack([b[::-1], b**2]))
        assert factored.call_count == 1
        assert factor.leverages().sum() == pytest.approx(A.shape[1], rel=1e-10)
        assert factored.call_count == 2  # their error is the difference of two


def test_refactor_keeps_the_analysis():
    A, b, sigma = network(25)
    factor = sq.factorize(A, sigma=sigma)
    with counted(Analyser, "__init__") as analysed:
        factor.refactor(sigma=sigma[::-1])
        x = factor.solve(b).x
    assert not analysed.called
    assert np.allclose(x, sq.solve(A, b, sigma=sigma[::-1]).x, rtol=1e-15, atol=0)


@pytest.mark.parametrize("decades", [8, 20, 27, 60])
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_x_and_each_force_against_exact_arithmetic(decades, rtol):
    """At 60 decades the steps diverge, so that two runs give x, and multiprecision the forces."""
    A, b, sigma = network(6, decades)
    solution = sq.solve(A, b, sigma=sigma, method="layered", rtol=rtol)
    exact = beyond_x.exact(A, b, sigma=sigma)
    assert np.linalg.norm(exact.errors_of(solution.x)) <= 2 * solution.error_estimate * np.linalg.norm(solution.x)
    assert solution.error_estimate <= (rtol or 1e-15)
    assert np.allclose(solution.weighted_residual, exact.weighted_residual, rtol=rtol or 1e-14, atol=0)


def test_the_forces_balance_in_a_network_that_is_too_large_for_multiprecision():
    A, b, sigma = network(40)
    with trials.without_multiprecision():
        y = sq.solve(A, b, sigma=sigma).weighted_residual
    assert (abs(A.T @ y) <= 1e-15 * (abs(A.T) @ abs(y))).all() and y.all()


def test_a_heavy_row_passes_on_the_tiny_force_of_a_light_one():
    """Two heavy springs hold the ends of a light and a heavy one in series, and another light one stretches them."""
    A = np.array([[1.0, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1], [1, 0, 0]])
    b, weights = np.array([0, 0, 0, 0, 1.0]), np.array([1e40, 1, 3e40, 2e40, 1])
    solution = sq.solve(A, b, weights=weights, method="layered")
    exact = beyond_x.exact(A, b, weights=weights)
    assert np.allclose(solution.weighted_residual, exact.weighted_residual, rtol=1e-14, atol=0)


@pytest.mark.parametrize("gap", [2.0**-70, 2.0**-80, 2.0**-110])
@pytest.mark.parametrize("sigma", [1e-15, 1e-30, 1e-45])
def test_a_faint_entry_that_the_factor_has_dropped_still_acts(gap, sigma):
    A, b = np.array([[1, 0], [1, gap], [0, 1], [1, 1]]), np.array([0, 3 * gap, 1, 1])
    sigmas = np.array([sigma, sigma, 1, 1])
    solution = sq.solve(A, b, sigma=sigmas)
    assert beyond_x.exact(A, b, sigma=sigmas).errors_of(solution.x).max() <= 1e-15 * abs(solution.x).max()


def test_rtol_saves_steps():
    A, _, sigma = network(20)
    factor, b = sq.factorize(A, sigma=sigma), A @ np.arange(A.shape[1])
    steps = []
    for rtol in (None, 1e-6):
        with counted(Iterate, "improve") as improved:
            factor.solve(b, rtol=rtol)
        steps.append(improved.call_count)
    assert steps[1] < steps[0]


def test_a_start_and_a_callback():
    A, b, sigma = network(20)
    factor, seen = sq.factorize(A, sigma=sigma), []
    x = factor.solve(b).x
    started = factor.solve(b, x0=x + 1, callback=seen.append)
    assert np.allclose(started.x, x, rtol=1e-15, atol=0) and "x0 was set aside" not in started.summary()
    assert len(seen) > 1 and np.array_equal(seen[-1], started.x)

    with pytest.warns(sq.AccuracyWarning, match="callback has stopped"):
        assert len(factor.solve(b, callback=mock.Mock(side_effect=StopIteration)).history) == 1


def test_the_bits_do_not_depend_on_the_threads():
    A, b, sigma = network(70)
    one, three = (sq.solve(A, b, sigma=sigma, threads=threads) for threads in (1, 3))
    assert np.array_equal(one.x, three.x) and np.array_equal(one.weighted_residual, three.weighted_residual)


@pytest.mark.parametrize("A", [network(50)[0], np.random.default_rng(0).standard_normal((600, 40))])
def test_the_memory_is_predicted(A):
    sigma = 10 ** np.random.default_rng(1).uniform(-20, 20, A.shape[0])
    with mock.patch.object(memory, "require") as required, counted(layers.Reflections, "__init__") as made:
        sq.factorize(A, sigma=sigma)
    (needed,) = (call.args[0] for call in required.call_args_list if "layered" in call.args[1])
    reflections, _, _, _, (R, *_), _ = made.call_args.args
    assert 1 <= needed / (reflections.bytes + R.nbytes) <= 3


def test_sums_in_words_are_exact():
    rng = np.random.default_rng(0)
    A = sparse.vstack([sparse.random_array((150, 30), density=0.1, rng=rng), np.ones((1, 30))], format="csr")
    x = Words(rng.standard_normal((3, 30)) * 2.0 ** (-60 * np.arange(3)[:, None]))
    total = Words.of(np.vstack([-(A @ x.parts[0]), np.zeros(151)]), 7).plus_product(A, x)
    exact = np.vectorize(Fraction)
    expected = exact(A.toarray()) @ exact(x.parts).sum(axis=0) - exact(A @ x.parts[0])
    assert (exact(total.parts).sum(axis=0) == expected).all()
    assert np.allclose(total.rounded[0], expected.astype(float), rtol=1e-15, atol=0)


def test_the_interior_point_example():
    assert runpy.run_path(Path(__file__).parents[2] / "examples" / "interior_point.py")["best"] == pytest.approx(105)
