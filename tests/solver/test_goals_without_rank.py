"""`rtol` and `callback` reach the steps of problems that have a null space."""

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery

pytestmark = pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")


def problem(kind):
    rng = np.random.default_rng(0)
    if kind == "free network":
        return gallery.distance_network(8).A, {}
    if kind == "large null space":
        return rng.integers(-3, 4, (60, 20)) @ rng.integers(-3, 4, (20, 45)), {}
    if kind == "wide":
        return sparse.hstack([sparse.eye_array(200), sparse.random_array((200, 300), density=0.01, rng=rng)]), {}
    B = np.eye(225)[[0, 7, 7]]
    return gallery.levelling_network(15).A, {"equality": (B, [1, 2, 2]), "method": "iterative"}


@pytest.mark.parametrize("kind", ["free network", "large null space", "wide", "redundant rows"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_loose_goal_takes_fewer_steps_that_approach_the_solution(kind, count):
    A, options = problem(kind)
    b = np.random.default_rng(1).standard_normal((A.shape[0], count))
    every, few = [], []
    exact = sq.solve(A, b, callback=every.append, **options)
    assert np.array_equal(exact.x, sq.solve(A, b, **options).x)
    rough = sq.solve(A, b, rtol=1e-5, callback=few.append, x0=np.ones(A.shape[1]), **options)
    errors = np.linalg.norm(rough.x - exact.x, axis=0) / np.linalg.norm(exact.x, axis=0)
    assert errors.max() <= rough.error_estimate + exact.error_estimate <= 1e-5
    assert len(rough.history) < len(exact.history) or len(few) < len(every)
    if kind != "redundant rows":
        np.testing.assert_allclose(every[0][:, 0], exact.x[:, 0], atol=1e-8)


@pytest.mark.parametrize("kind", ["free network", "wide"])
def test_a_stopped_solve_returns_the_last_iterate(kind):
    A, seen = problem(kind)[0], []

    def stop(x):
        seen.append(x)
        raise StopIteration

    with pytest.warns(sq.AccuracyWarning, match="callback"):
        solution = sq.solve(A, np.ones(A.shape[0]), callback=stop)
    np.testing.assert_allclose(solution.x, *seen, atol=1e-13)
