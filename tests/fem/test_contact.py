"""Limits on every kind of real K, against closed forms and the complementarity conditions."""

import warnings

import numpy as np
import pytest
from scipy import optimize, sparse

import sparselsq as sq
from sparselsq import fem


def springs(stiffnesses):
    n = len(stiffnesses)
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n, n + 1))
    return sparse.csr_array(D.T @ sparse.diags_array(stiffnesses) @ D)


def convection(n, speed):
    shift = sparse.eye_array(n, k=1)
    return sparse.csr_array(springs(np.ones(n - 1)) + speed * (shift - shift.T))


def check_complementarity(result, K, f, name, G, lower, upper):
    values, z = G @ result.u, result.reactions[name]
    rounding = 1e-14 * abs(result.u).max() * (abs(G) @ np.ones(len(f)))
    assert (values >= lower - rounding).all() and (values <= upper + rounding).all()
    assert (abs(values - lower) <= rounding)[z > 0].all() and (abs(values - upper) <= rounding)[z < 0].all()
    forces = sum(map(result.forces, result.reactions))
    assert abs(K @ result.u - f - forces).max() <= 1e-14 * (abs(K) @ abs(result.u) + abs(f) + abs(forces)).max()


@pytest.mark.parametrize("share", [10, 0.5, 0.02])
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_bar_that_is_singular_to_working_precision_stays_solvable(share, everywhere):
    n = 4000
    stiffnesses = np.where(np.arange(n) % 4 < 2, 2.0**25, 1)
    shape = np.append(0, np.cumsum(1 / stiffnesses))
    limited = np.arange(1, n + 1) if everywhere else [n]
    constraints = fem.Constraints(n + 1).prescribe("wall", [0]).limit("stop", limited, upper=share * shape[-1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "K is nearly singular")
        result = fem.solve(springs(stiffnesses), np.eye(1, n + 1, n)[0], constraints)
    assert np.linalg.norm(result.u - min(share, 1) * shape) <= 4e-16 * np.linalg.norm(result.u)
    assert result.reactions["stop"].sum() == pytest.approx(min(share - 1, 0), rel=1e-14)


@pytest.mark.parametrize("speed", [0, 0.01, 3])
def test_an_idle_limit_changes_no_bit(speed):
    K, f = convection(50, speed), np.ones(50)
    alone = fem.solve(K, f, fem.Constraints(50).prescribe("ends", [0, 49]))
    limited = fem.solve(K, f, fem.Constraints(50).prescribe("ends", [0, 49]).limit("far", range(50), -1e4, 1e4))
    assert np.array_equal(alone.u, limited.u) and not limited.reactions["far"].any()


@pytest.mark.parametrize("transpose", [False, True])
def test_an_obstacle_under_convection(transpose):
    n = 2000
    K, f = convection(n, 0.002), np.ones(n)
    model = fem.factorize(2 * K, fem.Constraints(n).prescribe("ends", [0, n - 1]).limit("lid", range(n), upper=2e4))
    result = model.refactor(K).solve(f, transpose=transpose)
    assert np.count_nonzero(result.reactions["lid"]) > n / 2
    check_complementarity(result, K.T if transpose else K, f, "lid", sparse.eye_array(n), -np.inf, 2e4)


def test_limits_in_a_mixed_formulation_act_as_in_the_primal_one():
    rng = np.random.default_rng(0)
    A, B, f = springs(np.ones(19)) + sparse.eye_array(20), rng.standard_normal((4, 20)), rng.standard_normal(20)
    mixed = sparse.block_array([[A, sparse.csr_array(B.T)], [sparse.csr_array(B), None]])
    result = fem.solve(mixed, np.append(f, np.zeros(4)), fem.Constraints(24).limit("box", range(20), -0.1, 0.2))
    primal = fem.solve(A, f, fem.Constraints(20).relate("rows", B, 0).limit("box", range(20), -0.1, 0.2))
    assert primal.reactions["box"].any()
    assert abs(result.u - np.append(primal.u, -primal.reactions["rows"])).max() < 1e-15


@pytest.mark.parametrize("seed", range(25))
def test_dependent_limits_under_an_unsymmetric_matrix_are_met_or_shown_to_conflict(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(2, 12)
    root, skew = rng.standard_normal((2, n, n))
    K, f = root @ root.T + 0.1 * np.eye(n) + 2 * (skew - skew.T), 10 * rng.standard_normal(n)
    G = rng.integers(-1, 2, (m, n)).astype(float)
    G[~G.any(axis=1), 0] = 1
    lower = rng.integers(-4, 2, m).astype(float)
    upper = np.where(rng.random(m) < 0.5, np.inf, lower + rng.integers(1, 6, m))
    constraints = fem.Constraints(n).limit("rows", sparse.csr_array(G), lower, upper)
    if optimize.milp(np.zeros(n), bounds=(-np.inf, np.inf), constraints=(G, lower, upper)).success:
        check_complementarity(fem.solve(K, f, constraints), K, f, "rows", G, lower, upper)
    else:
        with pytest.raises(sq.InfeasibleError, match="'rows'") as caught:
            fem.solve(K, f, constraints)
        assert abs(caught.value.certificate @ G).max() < 1e-14


@pytest.mark.parametrize("skew", [0, 0.1])
def test_a_matrix_with_several_equilibria_is_refused(skew):
    with pytest.raises(sq.InputError, match="the limits 'stop' need a symmetric, positive semidefinite K") as caught:
        fem.solve(-convection(9, skew), np.ones(9), fem.Constraints(9).prescribe("wall", [0]).limit("stop", [8], -1, 1))
    assert caught.value.argument == "K"


@pytest.mark.parametrize("noise", [-3e-14, -4e-15, 4e-15, 3e-14])
@pytest.mark.parametrize("bodies", [1, 2])
def test_rounding_errors_do_not_lift_a_body_off_its_floor(noise, bodies):
    n = 30
    K = sparse.block_diag([springs(np.ones(n - 1)) + e * sparse.eye_array(n) for e in (noise, -noise / 2)[:bodies]])
    result = fem.solve(K, -np.ones(n * bodies), fem.Constraints(n * bodies).limit("floor", range(n * bodies), lower=2))
    assert abs(result.u - 2).max() < 1e-14 and abs(result.reactions["floor"] - 1).max() < 1e-12


def test_the_energy_need_only_be_convex_where_no_dof_is_prescribed():
    """A bar rests on a floor. Two more dofs could turn with a negative energy, if one were not prescribed."""
    K = sparse.block_diag([springs(np.ones(3)), [[1, 2], [2, 1]]])
    constraints = fem.Constraints(6).prescribe("plane", [4], 1).limit("floor", [0], lower=0)
    assert abs(fem.solve(K, [0, 0, 0, -1, 0, 0], constraints).u - [0, -1, -2, -3, 1, -2]).max() < 1e-15


def test_a_body_that_is_lifted_or_unloaded_is_named():
    K, constraints = springs(np.ones(2)), fem.Constraints(3).limit("floor", [0], lower=0)
    with pytest.raises(sq.UnboundedError, match="moves dofs 0, 1, 2 so that none of the limits 'floor' stops them"):
        fem.solve(K, np.ones(3), constraints)
    with pytest.warns(sq.RankWarning, match="u is not unique, since dofs 0, 1, 2 can move"):
        fem.solve(K, np.zeros(3), constraints)


def test_a_complex_matrix_is_refused():
    with pytest.raises(sq.InputError, match="'stop' need real data, but K is complex"):
        fem.solve(1j * springs(np.ones(2)), np.ones(3), fem.Constraints(3).limit("stop", [2], upper=1))


def test_the_callback_stops_the_search():
    def stop(u):
        raise StopIteration

    constraints = fem.Constraints(50).prescribe("ends", [0, 49]).limit("lid", range(50), upper=5)
    with pytest.warns(sq.AccuracyWarning, match="callback has stopped"):
        result = fem.solve(convection(50, 0.1), np.ones(50), constraints, callback=stop)
    assert result.u.max() <= 5 and result.error_estimate == np.inf


@pytest.mark.parametrize("seed", [7, 13, 21])
def test_limits_that_touch_without_a_force_do_not_make_the_search_cycle(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 12)
    root, skew = rng.integers(-3, 4, (2, n, n))
    K, u = root @ root.T + np.eye(n) + skew - skew.T, rng.integers(-3, 4, n) * (rng.random(n) < 0.5)
    z = 1.0 * (np.arange(n) == 0)
    result = fem.solve(K, K @ u - z, fem.Constraints(n).limit("floor", range(n), lower=u))
    assert abs(result.u - u).max() < 1e-15 and abs(result.reactions["floor"] - z).max() < 1e-15


@pytest.mark.parametrize("held", [False, True])
def test_contact_is_that_of_a_slightly_asymmetric_matrix_and_not_of_its_mean(held):
    n = 200
    K, u = convection(n, 2.0**-42), 1.0 + np.arange(n) % 2 + np.arange(n)
    constraints = fem.Constraints(n).limit("floor", [n - 1], lower=u[-1])
    if held:
        constraints.prescribe("wall", [0], u[0])
    result = fem.solve(K, K @ u - np.eye(n)[-1], constraints)
    assert np.linalg.norm(result.u - u) <= 2e-16 * np.linalg.norm(u)
