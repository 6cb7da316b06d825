"""A problem without a solution gets its diagnosis and a certificate, and a problem with one gets no diagnosis."""

import pickle
import re
import warnings

import faults
import meshes
import numpy as np
import pytest
import trials
from scipy import sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.inequalities import search
from sparselsq.inequalities.diagnosis import simplex
from sparselsq.support import child


@pytest.mark.parametrize("door", faults.DOORS)
@pytest.mark.parametrize(("seed", "decades", "side"), [(1, 6, 12), (5, 24, 2)])
def test_a_planted_fault_is_certified(door, seed, decades, side):
    fault = faults.draw(door, seed, decades, side)
    with pytest.raises(fault.error) as caught:
        fault.call()
    assert fault.confirms(pickle.loads(pickle.dumps(caught.value)))


@pytest.mark.parametrize(("seed", "decades", "side"), [(20, 24, 2), (26, 24, 2), (35, 24, 2), (201, 0, 3)])
def test_a_ray_is_found_among_unknowns_that_p_leaves_out(seed, decades, side):
    fault = faults.draw("unbounded: linear", seed, decades, side)
    with pytest.raises(sq.UnboundedError) as caught:
        fault.call()
    assert fault.confirms(caught.value)


def test_a_long_chain_that_is_slightly_too_short_names_all_its_links():
    n = 3000
    G = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    lower, upper = np.full((2, n), [[-np.inf], [np.inf]])
    lower[0], upper[-1] = 0, 0.1 * (n - 1) * (1 - 1e-7)
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve(sparse.eye_array(n), np.sin(np.arange(n)), inequality=(G, 0.1, None), bounds=(lower, upper))
    assert (caught.value.inequality_rows, caught.value.bounds) == (list(range(n - 1)), [0, n - 1])


def test_a_grid_that_is_barely_too_steep_is_diagnosed_before_the_long_pivots(monkeypatch):
    def pivoted(self, guess, limit=0, persist=False, original=search.Search.pivoted):
        assert not (persist and limit == search.MOST_PIVOTS)
        return original(self, guess, limit, persist)

    monkeypatch.setattr(search.Search, "pivoted", pivoted)
    k = 40
    line, identity = sparse.eye_array(k - 1, k, k=1) - sparse.eye_array(k - 1, k), sparse.eye_array(k * k, format="csr")
    G = sparse.vstack([sparse.kron(line, sparse.eye_array(k)), sparse.kron(sparse.eye_array(k), line)])
    corners = identity[[0, k * k - 1]], [0, 2 * (k - 1) * (1 + 1e-9)]
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve(identity, np.random.default_rng(0).normal(size=k * k), equality=corners, inequality=(G, -1, 1))
    assert len(caught.value.inequality_rows) == 2 * (k - 1)


@pytest.mark.parametrize("sigma", [1, [1e-12, 1]])
def test_limits_that_conflict_but_for_rounding_are_not_met_at_1e16(sigma):
    G = np.array([[0.1, 0.7], [-0.3, -2.1]])
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve(np.eye(2), [0, 0], sigma=sigma, inequality=(G, 1, None))
    assert faults.is_farkas(G, np.ones(2), np.full(2, np.inf), caught.value.certificate[:2])


def test_crossed_limits_are_marked():
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve(np.eye(2), [0, 0], equality=([1, 1], [1]), bounds=([0, 2], 1))
    assert (caught.value.certificate.tolist(), caught.value.bounds) == ([0, 0, 1], [1])


def test_a_complex_conflict_cancels_without_conjugation():
    B, d = np.array([[1, 1j], [0.3j, -0.3]]), np.array([1, 2])
    with pytest.raises(sq.ConflictError) as caught:
        sq.solve(np.eye(2), [0, 0], equality=(B, d))
    y = caught.value.certificate
    assert abs(y @ B).max() < 1e-15 and (y @ d).real > 0.1


def test_the_free_motion_of_a_pinned_body_is_a_rotation():
    body = meshes.Block(5, 5)
    with pytest.raises(sq.UnboundedError) as caught:
        fem.solve(body.K, np.ones(body.size), fem.Constraints(body.size).prescribe("pin", body.dofs[0]))
    motion = caught.value.certificate[body.dofs]
    assert np.allclose(motion / motion[-1, 1], body.nodes[:, ::-1] * [-1, 1], rtol=0, atol=1e-13)


def test_dependent_rows_of_an_indefinite_problem_are_certified():
    B = np.array([[0.1, 0.2, 0.7], [0, 1, 0], [0.3, 0.6, 2.1]])
    with pytest.raises(sq.InputError, match=r"row [02] of B") as caught:
        sq.solve_indefinite(np.eye(3), [1, 2, 3], [1, 1, 1], equality=(B, [1, 2, 3]))
    assert faults.is_null(B.T, pickle.loads(pickle.dumps(caught.value)).certificate)


def test_a_noise_level_gives_a_direction_that_it_hides():
    with pytest.warns(sq.RankWarning) as caught:
        sq.solve(np.diag([1, 1e-6, 2]), [1, 1, 1], method="svd", noise=1e-3)
    assert np.flatnonzero(caught[0].message.certificate).tolist() == [1]


@pytest.mark.parametrize(
    ("door", "seed"),
    [
        ("fem.solve", 800160),
        ("solve_qp", 800179),
        ("solve_indefinite", 6),
        ("solve_indefinite", 219),
        ("solve_indefinite", 336),
    ],
)
def test_a_problem_with_a_solution_is_not_blamed(door, seed):
    trial = trials.trial(door, seed)
    assert trial.exact() is not None
    with trials.without_multiprecision(), warnings.catch_warnings(action="ignore"):
        try:
            trial.call()
        except sq.ConvergenceError as error:
            assert "could not solve" in str(error) and not error.rows


def test_stiff_weights_in_blocks_blame_no_unknown():
    with pytest.raises(sq.MethodError, match="could not solve") as caught:
        sq.solve_blocked([[1, 1], [1, 0], [0, 1]], [1, 2, 3], sigma=[1e-30, 1, 1], blocks=1)
    assert caught.value.certificate is None


@pytest.mark.parametrize("rounded", [lambda P: P.astype(np.float32), lambda P: P.round(6), lambda P: P.round(3)])
@pytest.mark.parametrize("decades", [0, 1])
def test_the_advice_for_a_rounded_covariance_works(rounded, decades):
    rng = np.random.default_rng(0)
    returns = (rng.standard_normal((30, 50)) + rng.standard_normal((30, 1))) * 10 ** (decades * rng.random(50))
    exact = np.cov(returns.T)
    P = rounded(exact)

    def portfolio(P):
        return sq.solve_qp(P, np.zeros(50), equality=(np.ones(50), [1]), bounds=(0, None))

    with pytest.raises(sq.InputError, match="rounding its entries") as caught:
        portfolio(P)
    v = caught.value.certificate
    assert v @ P @ v < 0
    number, relative = re.search(r"add (\S+)( \* P.diagonal\(\))? to the diagonal", str(caught.value)).groups()
    mended = portfolio(P + np.diag(float(number) * (P.diagonal() if relative else np.ones(50, P.dtype))))
    assert mended.error_estimate < 1e-14
    assert mended.objective == pytest.approx(portfolio(exact).objective, rel=100 * abs(P - exact).max())


def test_a_long_linear_program_runs_where_ctrl_c_can_end_it(monkeypatch):
    calls = []
    monkeypatch.setattr(simplex, "_QUICK_ENTRIES", 0)
    monkeypatch.setattr(child, "call", lambda solve: calls.append(solve) or pickle.loads(pickle.dumps(solve))())
    with pytest.raises(sq.InfeasibleError):
        sq.solve(np.eye(2), [0, 0], inequality=([[1, 1], [1, -1], [-2, 0]], [1, 1, 0], None))
    assert calls
