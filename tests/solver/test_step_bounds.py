"""A loose goal, or a start, saves steps on a Cholesky factor, and the estimate stays above the error."""

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def graded(seed):
    """Ill-conditioned rows and constraints, in units far apart, with a residual of any size."""
    rng = np.random.default_rng(seed)
    n, p = 24, rng.choice([0, 0, 1, 6, 20])

    def matrix(rows, digits):
        U, _, V = np.linalg.svd(rng.standard_normal((rows, n)), full_matrices=False)
        values = 10.0 ** (-digits * rng.random(len(V)) ** rng.choice([1, 8]))
        return U * values @ V

    units = 10.0 ** (rng.choice([0, 4]) * rng.standard_normal(n))
    A, B = matrix(60, rng.uniform(0, 6)) * units, matrix(max(p, 1), rng.uniform(0, 3))[:p] * units
    x = rng.standard_normal(n) / units ** rng.integers(2)
    return A, A @ x + 10 ** rng.uniform(-8, 3) * rng.standard_normal(60), B, B @ x


@pytest.mark.parametrize("seed", range(25))
def test_the_estimate_lies_between_the_error_and_rtol(seed):
    A, b, B, d = graded(seed)
    factor = sq.factorize(A, equality=B)
    exact = factor.solve(b, d).x
    for rtol in 10.0 ** -np.arange(2, 14):
        for x0 in (None, exact * (1 + 30 * rtol * np.cos(np.arange(len(exact))))):
            solution = factor.solve(b, d, rtol=rtol, x0=x0)
            assert error(solution.x, exact) - 3e-16 <= solution.error_estimate <= rtol


def test_a_well_conditioned_problem_takes_one_step_for_six_digits_and_two_for_all():
    p = gallery.levelling_network(30)
    A = sparse.vstack([p.A, sparse.eye_array(900)])
    b = np.random.default_rng(0).standard_normal((A.shape[0], 3))
    factor = sq.factorize(A)
    exact, loose = factor.solve(b), factor.solve(b, rtol=1e-6)
    assert (len(loose.history), len(exact.history)) == (1, 2)
    assert (abs(loose.x - exact.x) <= loose.x_errors).all() and loose.x_errors.max() < 1e-4


def test_a_start_saves_steps_under_constraints():
    p = gallery.distance_network(30)
    factor = sq.factorize(p.A, equality=p.B)
    cold = factor.solve(p.b, p.d)
    warm = factor.solve(p.b, p.d, x0=cold.x)
    assert len(warm.history) == 2 < len(cold.history) and error(warm.x, cold.x) < 2e-16
    assert len(factor.solve(p.b, p.d, x0=cold.x, rtol=1e-8).history) == 1
