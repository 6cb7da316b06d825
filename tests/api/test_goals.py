"""`rtol`, `x0` and `callback` mean the same in every function that solves."""

import pickle
import warnings
from functools import cache, partial

import numpy as np
import oracle
import pytest
import trials
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import sparselsq as sq
from sparselsq import fem, gallery

N = 30
RNG = np.random.default_rng(0)
A = RNG.standard_normal((80, N)) * (RNG.random((80, N)) < 0.3) * np.logspace(0, 2, N)
b = A @ RNG.standard_normal(N) + 0.1 * RNG.standard_normal(80)
B, d = RNG.standard_normal((2, N)), RNG.standard_normal(2)
P = np.rint(A).T @ np.rint(A)
STIFF = 10.0 ** RNG.choice([-20, 0, 20], 80)
TWICE = np.hstack([A[:, :-1], A[:, :1]])
SIGNS = np.where(np.arange(80) < 78, 1, -1)
T = np.linspace(0, 4, 40)
HELD = fem.Constraints(N).relate("rows", B, d)

CALLS = {
    "plain": partial(sq.solve, A, b),
    "constrained": partial(sq.solve, A, b, equality=(B, d)),
    "redundant": partial(sq.solve, A, b, equality=(B[[0, 1, 0]], d[[0, 1, 0]])),
    "weighting": partial(sq.solve, A, b, equality=(B, d), method="weighting"),
    "stiff": partial(sq.solve, A, b, sigma=STIFF),
    "svd": partial(sq.solve, A, b, method="svd", noise=1e-9),
    "deficient": partial(sq.solve, TWICE, b),
    "wide": partial(sq.solve, A.T, b[:N]),
    "complex": partial(sq.solve, A + 1j * A[::-1], b + 2j),
    "complex side": partial(sq.solve, A, b + 2j),
    "columns": partial(sq.solve, A, np.outer(b, np.arange(70)) + 1),
    "operator": partial(sq.solve, aslinearoperator(A), b, damp=1.0),
    "deficient operator": partial(sq.solve, aslinearoperator(TWICE), b),
    "bounds": partial(sq.solve, A, b, bounds=(0, None)),
    "operator with bounds": partial(sq.solve, aslinearoperator(A), b, bounds=(0, None)),
    "factor": lambda **given: sq.factorize(A, equality=B).solve(b, d, **given),
    "solve_qp": partial(sq.solve_qp, P, -b @ A, equality=(B, d)),
    "solve_qp with bounds": partial(sq.solve_qp, P, -b @ A, bounds=(0, None)),
    "solve_norm_constrained": partial(sq.solve_norm_constrained, A, b, 2.0),
    "solve_indefinite": partial(sq.solve_indefinite, A, b, SIGNS, sigma=np.where(SIGNS < 0, 30, 1)),
    "solve_total": partial(sq.solve_total, A, b),
    "solve_streamed": partial(sq.solve_streamed, [(A[:40], b[:40]), (A[40:], b[40:])], equality=(B, d)),
    "solve_blocked": partial(sq.solve_blocked, A, b, equality=(B, d), blocks=2),
    "fem.solve": partial(fem.solve, P, b @ A, HELD),
    "load cases": lambda **given: fem.factorize(P, HELD).solve(np.outer(b @ A, [1, 2j, 3]) + 1, **given),
    "contact": partial(fem.solve, P, b @ A, fem.Constraints(N).limit("floor", np.arange(N), lower=0.0)),
}
each_call = pytest.mark.parametrize("name", CALLS)
pytestmark = pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")


def unknowns(result):
    return result.u if isinstance(result, fem.Equilibrium) else result.x


@cache
def every_digit(name):
    """Other tests hold these answers against exact arithmetic."""
    return unknowns(CALLS[name]())


def error_of(result, name):
    exact = every_digit(name)
    return np.max(np.linalg.norm(unknowns(result) - exact, axis=0) / np.linalg.norm(exact, axis=0))


@each_call
def test_rtol_bounds_the_error_and_its_estimate(name):
    for rtol in (0.1, 1e-5, 1e-10):
        result = CALLS[name](rtol=rtol)
        assert result.error_estimate <= rtol
        assert error_of(result, name) <= min(rtol, 10 * result.error_estimate + 1e-12)


@each_call
def test_no_start_changes_the_solution(name):
    exact = every_digit(name)
    for size in (0, 1e-6, 1, 1e200):
        x0 = exact + size * np.random.default_rng(1).standard_normal(exact.shape)
        kept = x0.copy()
        assert error_of(CALLS[name](x0=x0), name) <= (1e-11 if "operator" in name else 1e-15)
        assert np.array_equal(x0, kept)


@each_call
def test_the_callback_gets_copies_in_the_callers_variables_and_last_the_solution(name):
    seen = []

    def spoil(x):
        seen.append(x.copy())
        x[:] = np.nan

    x = unknowns(CALLS[name](callback=spoil))
    assert np.array_equal(seen[-1], x) and all(iterate.shape == x.shape for iterate in seen)
    assert np.linalg.norm(x - every_digit(name)) <= 1e-11 * np.linalg.norm(x)


@each_call
def test_a_callback_that_stops_is_not_called_again_and_leaves_an_honest_estimate(name):
    calls = []

    def stop(x):
        calls.append(x)
        raise StopIteration

    with warnings.catch_warnings(record=True, action="always") as caught:
        result = CALLS[name](callback=stop)
    assert len(calls) == 1
    assert error_of(result, name) <= 10 * result.error_estimate + 1e-12
    assert result.error_estimate <= 1e-8 or any("callback has stopped" in str(one.message) for one in caught)


@each_call
def test_bad_arguments_are_named(name):
    wrong = [("rtol", 0), ("rtol", 1), ("rtol", np.nan), ("rtol", "1e-3"), ("x0", np.ones(7)), ("callback", 3)]
    for argument, value in [*wrong, ("x0", np.nan * every_digit(name))]:
        with pytest.raises(sq.InputError, match=argument) as raised:
            CALLS[name](**{argument: value})
        assert raised.value.argument == argument


def test_an_error_in_the_callback_is_the_callers():
    with pytest.raises(ZeroDivisionError):
        sq.solve(A, b, callback=lambda x: 1 / 0)


@pytest.mark.parametrize("door", ["solve", "bounds", "solve_qp", "iterative", "solve_total", "fem.solve"])
def test_hard_problems_meet_a_random_rtol_or_warn(door):
    for seed in range(8):
        outcome = trials.examine_loosely(trials.draw(door, seed), seed)
        assert outcome.verdict not in trials.FAULTS, outcome.details


def test_fewer_digits_take_fewer_steps():
    p = gallery.distance_network(25)
    steps = [len(sq.solve(p.A, p.b, equality=(p.B, p.d), rtol=rtol).history) for rtol in (1e-4, None)]
    assert steps[0] < steps[1]


def test_a_missed_rtol_is_warned_of_although_half_of_the_digits_are_right():
    plain = partial(sq.solve, A, b, equality=(B, d), refine=False, mu=1e6)
    assert 1e-13 < plain().error_estimate < 1e-8
    with pytest.warns(sq.AccuracyWarning, match="short of rtol=1e-13"):
        plain(rtol=1e-13)


def test_a_factor_keeps_its_rtol_in_a_pickle_and_still_gives_more_digits():
    p = gallery.distance_network(25)
    factor = sq.factorize(p.A, equality=p.B, rtol=1e-4)
    loose = factor.solve(p.b, p.d)
    assert np.array_equal(pickle.loads(pickle.dumps(factor)).solve(p.b, p.d).x, loose.x)
    tight = factor.solve(p.b, p.d, rtol=1e-15)
    assert sq.verify(p.A, p.b, tight.x, equality=(p.B, p.d)).error_bound <= 1e-15 < loose.error_estimate


def test_a_warm_start_is_a_start_or_is_said_to_be_none():
    products = []

    def counted(M):
        return lambda v: products.append(1) or M @ v

    operator = sparse.linalg.LinearOperator(A.shape, counted(A), counted(A.T), dtype=float)
    factor, counts = partial(sq.solve, operator, b, damp=1.0, rtol=1e-6), []
    for start in (None, sq.solve(A, b, damp=1.0)):
        products.clear()
        factor(warm_start=start)
        counts.append(len(products))
    assert counts[1] < counts[0]
    with pytest.warns(UserWarning, match="warm_start has no effect"):
        sq.solve(A[:, 1:], b, warm_start=start)
    assert "x0 was set aside" in sq.solve(A, b, x0=np.full(N, 1e200)).summary()


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - 3 * np.exp(-1.3 * T) - 0.5 - 0.3 * np.sin(40 * T)


def slopes(x):
    return np.column_stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(len(T))])


@pytest.mark.parametrize("equality", [None, optimize.NonlinearConstraint(lambda x: x @ x, 9, 9, lambda x: 2 * x[None])])
def test_a_nonlinear_fit_stops_sooner_and_within_rtol(equality):
    fit = partial(sq.solve_nonlinear, decay, [1, 1, 1], slopes, equality=equality)
    exact = fit()
    for rtol in (1e-2, 1e-4, 1e-7):
        loose = fit(rtol=rtol)
        assert oracle.relative_error(loose.x, exact.x) <= loose.error_estimate <= rtol
        assert len(loose.history) <= len(exact.history) - (rtol > 1e-7)


def test_a_nonlinear_fit_shows_each_step_and_can_be_stopped():
    seen = []
    fit = sq.solve_nonlinear(decay, [1, 1, 1], callback=seen.append)
    assert len(seen) > 3 and np.array_equal(seen[-1], fit.x)

    def stop(x):
        if np.array_equal(x, seen[1]):
            raise StopIteration

    with pytest.warns(sq.AccuracyWarning, match="callback has stopped"):
        stopped = sq.solve_nonlinear(decay, [1, 1, 1], callback=stop)
    assert np.array_equal(stopped.x, seen[1]) and stopped.cost == pytest.approx(decay(seen[1]) @ decay(seen[1]) / 2)
    assert stopped.rank == 3
