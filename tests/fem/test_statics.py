"""Load cases, time stepping, and every kind of K, against the saddle-point system in high precision."""

import pickle

import numpy as np
import oracle
import pytest
from meshes import Block, bar, beam
from scipy import sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.linalg.kkt import trailing
from sparselsq.problem.complex_to_real import pairs, real_matrix, unpaired


def exact(K, f, B, d):
    B = sparse.csr_array(B)
    saddle = sparse.block_array([[sparse.csr_array(K), B.conj().T], [B, None]], format="csr").astype(complex)
    return unpaired(np.array(oracle.refined(real_matrix(saddle), pairs(np.append(f, d))), float))[: len(f)]


def check(result, K, f, B, d):
    u = exact(K, f, B, d)
    assert np.linalg.norm(result.u - u) <= 4e-16 * np.linalg.norm(u) and result.error_estimate < 2e-15
    reactions = sum(map(result.forces, result.reactions))
    assert abs(reactions - (K @ result.u - f)).max() <= 1e-14 * (abs(K) @ abs(u) + abs(f)).max()


def kinds(n):
    K, shift = bar(n), sparse.eye_array(n, k=1)
    twist = 0.3j * (shift - shift.T)
    return {
        "definite": K,
        "negative": -K,
        "Helmholtz": K - 1.3 * sparse.eye_array(n),
        "no diagonal": shift + shift.T,
        "Hermitian": K + twist,
        "damped": K + 0.1j * sparse.eye_array(n),
        "convection": K + 3 * (shift - shift.T),
    }


@pytest.mark.parametrize("kind", kinds(2))
@pytest.mark.parametrize("loads", [float, complex])
def test_every_kind_of_matrix(kind, loads):
    n, rng = 60, np.random.default_rng(1)
    units = 10 ** rng.uniform(-4, 4, n)
    K, unit = sparse.csr_array(kinds(n)[kind] * np.outer(units, units)), np.eye(n)
    f = units * (rng.standard_normal(n) + (1j * rng.standard_normal(n) if loads is complex else 0))
    B, d = np.array([unit[0], unit[5] - unit[40], units, 2 * unit[7] - unit[8] + unit[30]]), [0.5, 0, 1, 2]
    constraints = fem.Constraints(n).prescribe("end", [0], 0.5).tie("weld", [5], [40]).relate("rows", B[2:], d[2:])
    result = fem.solve(K, f, constraints.tie("again", [40], [5]))
    assert np.iscomplexobj(result.u) == (loads is complex or K.dtype == complex)
    check(result, K, f, B, d)


def test_stokes_needs_a_mean_pressure():
    n = 12  # a staggered grid
    D, unit = (sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)) * n, sparse.eye_array(n)
    G = sparse.vstack([sparse.kron(D.T, unit), sparse.kron(unit, D.T)])
    along, across = D.T @ D, D @ D.T + n * n * unit
    A = 1e-3 * sparse.block_diag([sparse.kronsum(across, along), sparse.kronsum(along, across)])
    K = sparse.block_array([[A, G], [G.T, None]], format="csr")
    pressures = np.arange(K.shape[0]) >= A.shape[0]
    f = np.random.default_rng(2).standard_normal(len(pressures)) * ~pressures
    check(fem.solve(K, f, fem.Constraints(len(f)).mean("level", 1.0 * pressures)), K, f, [1.0 * pressures], [0])
    with pytest.raises(sq.UnboundedError, match="pressure") as caught:
        fem.solve(K, f, fem.Constraints(len(f)))
    assert caught.value.columns == np.flatnonzero(pressures).tolist()


@pytest.mark.parametrize("cases", [0, 1, 40])
def test_load_cases(cases):
    block, rng = Block(4, 3), np.random.default_rng(3)
    F = rng.standard_normal((block.size, cases)) * 10.0 ** rng.integers(-100, 100, cases)
    F[:, :1] = 0
    wall = block.side(0, 0).ravel()
    constraints = fem.Constraints(block.size).prescribe("wall", wall).prescribe("corner", wall[:1])
    result = fem.solve(block.K, F, constraints)
    assert result.u.shape == result.forces("wall").shape == F.shape
    for k in range(cases):
        single = fem.solve(block.K, F[:, k], constraints)
        assert np.linalg.norm(result.u[:, k] - single.u) <= 3e-16 * np.linalg.norm(single.u)
        np.testing.assert_allclose(result.reactions["wall"][:, k], single.reactions["wall"], 1e-12)


@pytest.mark.parametrize("limited", [False, True])
def test_values_change_between_solves(limited):
    constraints = fem.Constraints(5).prescribe("wall", [0]).mean("mean", [0, 0, 0, 0, 2], 1.0)
    model = fem.factorize(bar(5), constraints.limit("stop", [2], upper=9) if limited else constraints)
    constraints.prescribe("later", [1], 7)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.solve(np.zeros(5), {"wall": 1, "mean": 5}).u, [1, 2, 3, 4, 5])
        np.testing.assert_array_equal(twin.solve(np.zeros(5)).u, np.arange(5) / 4)
        np.testing.assert_array_equal(twin.solve(np.zeros((5, 2)), {"wall": [[1, 5]]}).u.T, [[1] * 5, [5, 4, 3, 2, 1]])
    for values, message in (({"door": 1}, "only 'wall'"), ({"wall": [1, 2]}, "shape"), ({"wall": np.nan}, "finite")):
        with pytest.raises(sq.InputError, match=message):
            model.solve(np.zeros(5), values)


def test_new_values_can_conflict():
    model = fem.factorize(bar(3), fem.Constraints(3).prescribe("left", [0]).prescribe("right", [2]).tie("weld", 0, 2))
    assert model.solve(np.zeros(3), {"left": 1j, "right": 1j}).u == pytest.approx(1j)
    with pytest.raises(sq.InfeasibleError, match=r"'left'.*'right'.*'weld'"):
        model.solve(np.zeros(3), {"left": 1})


@pytest.mark.parametrize("elements", [3000, 4096, 20_000])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_slender_cantilever_is_held(elements, by_hand):
    K = beam(elements)[0][2 * by_hand :, 2 * by_hand :]
    f, constraints = np.eye(1, K.shape[0], K.shape[0] - 2)[0], fem.Constraints(K.shape[0])
    with pytest.warns(sq.AccuracyWarning, match="the rounding of its entries could change u"):
        tip = fem.solve(K, f, constraints if by_hand else constraints.prescribe("clamp", [0, 1])).u[-2]
    assert tip == pytest.approx(1 / 3, rel=1e-5)  # the rounding of K moves the longest by 7e-7
    assert elements != 4096 or tip == pytest.approx(1 / 3, rel=1e-14)  # this K has no rounding errors


def test_a_stiff_part_on_a_soft_spring_is_held():
    K = 2.0**51 * bar(6) - (2.0**51 - 1) * sparse.block_diag([bar(2), sparse.csr_array((4, 4))])
    with pytest.warns(sq.AccuracyWarning, match="nearly singular"):
        assert fem.solve(K, np.eye(6)[5], fem.Constraints(6).prescribe("wall", [0])).u[5] == pytest.approx(1)


@pytest.mark.parametrize("cells", [(7, 5), (5, 4, 3)])
@pytest.mark.parametrize("support", ["none", "pin", "rollers"])
def test_a_free_body_is_refused(cells, support):
    block = Block(*cells, young=2.1e11)
    dofs = {"none": [], "pin": block.dofs[3], "rollers": block.side(0, 0)[:, 0]}[support]
    with pytest.raises(sq.UnboundedError, match="Constrain that part"):
        fem.solve(block.K, np.ones(block.size), fem.Constraints(block.size).prescribe("support", dofs))


def test_a_loose_part_is_named():
    with pytest.raises(sq.UnboundedError) as caught:
        fem.solve(sparse.block_diag([bar(5), 0.3 * bar(3)]), np.ones(8), fem.Constraints(8).prescribe("wall", [0]))
    assert caught.value.columns == [5, 6, 7]


@pytest.mark.parametrize("condensed", [False, True])
@pytest.mark.parametrize("skew", [0, 0.2])
def test_contact_meets_its_conditions(condensed, skew, monkeypatch):
    monkeypatch.setattr(trailing, "_LARGE", 0 if condensed else np.inf)
    block = Block(7, 7, 7)
    top, bottom, unit = block.side(2, -1), block.side(2, 0), sparse.eye_array(block.size, format="csr")
    floor, normals = (
        -((block.points[bottom[:, 2], :2] - 0.5) ** 2).sum(axis=1),
        unit[bottom[:, 2]] + skew * unit[bottom[:, 0]],
    )
    constraints = fem.Constraints(block.size).prescribe("press", top.ravel(), np.tile([0, 0, -0.3], len(top)))
    constraints.prescribe("again", top[0, 2], -0.3).limit("floor", normals, lower=floor)
    result = fem.solve(block.K, np.zeros(block.size), constraints)
    gaps, forces = normals @ result.u - floor, result.reactions["floor"]
    assert gaps.min() > -1e-16 and forces.min() >= 0 and abs(gaps * forces).max() < 1e-17
    assert 0 < np.count_nonzero(forces) < len(forces)
    assert abs(sum(map(result.forces, result.reactions)) - block.K @ result.u).max() < 1e-15
    assert result.reactions["again"][0] == pytest.approx(result.reactions["press"][2])
