"""Modes against closed forms and dense eigenvalues."""

import pickle
from dataclasses import replace

import fits_and_modes
import numpy as np
import pytest
from meshes import Block, bar, beam
from scipy import linalg, optimize, sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.fem.eigen import lanczos
from sparselsq.fem.eigen.pencil import Pencil


def dense(K, M, constraints):
    """All finite eigenvalues of a semidefinite pencil."""
    rows = sparse.vstack(
        [np.zeros((1, K.shape[0])) * sparse.eye_array(1, K.shape[0]), *(g.rows for g in constraints._groups.values())]
    )
    Z, shift = linalg.null_space(rows.toarray()), 1e-3 * K.trace().real / M.trace().real
    inverses = linalg.eigvalsh(*(Z.conj().T @ (part @ Z) for part in (M, K + shift * M)))[::-1]
    return 1 / inverses[inverses > 1e-12 * inverses[0]] - shift


def check(modes, M, expected, rtol=1e-10):
    np.testing.assert_allclose(modes.eigenvalues, expected, rtol, 1e-11 * abs(expected).max() + 1e-13)
    np.testing.assert_allclose(modes.shapes.conj().T @ (M @ modes.shapes), np.eye(len(expected)), atol=1e-12)
    np.testing.assert_allclose((2 * np.pi * modes.frequencies) ** 2, modes.eigenvalues.clip(0), 1e-14)
    assert modes.residuals.max() < 1e-11
    assert (modes.eigenvalue_errors <= 1e-10 * abs(expected).max()).all()


def chain(n):
    """The eigenvalues of `bar(n)`."""
    return 4 * np.sin(np.arange(n) * np.pi / (2 * n)) ** 2


def free_modes(K, M, count, **options):
    return fem.modes(K, M, fem.Constraints(K.shape[0]), count, **options)


@pytest.fixture
def factorizations(monkeypatch):
    shifts, inverse = [], Pencil.inverse
    monkeypatch.setattr(Pencil, "inverse", lambda pencil, shift: shifts.append(shift) or inverse(pencil, shift))
    return shifts


@pytest.mark.parametrize("count", [1, 4, 7, 20])
@pytest.mark.parametrize("young", [1e-20, 2.1e11])
def test_a_free_cube_has_zero_and_repeated_modes(count, young):
    block = Block(4, 4, 4, young=young)
    modes, expected = (
        fem.modes(block.K, block.M, free := fem.Constraints(block.size), count),
        dense(block.K, block.M, free),
    )
    np.testing.assert_allclose(modes.eigenvalues, expected[:count], 1e-10, 1e-11 * expected[6])
    assert modes.residuals.max() < 1e-11


@pytest.mark.parametrize("shift", [None, 0.0, 40.0, 1e4])
@pytest.mark.parametrize("phase", [0, 1.1])
def test_under_all_kinds_of_constraint(shift, phase):
    block = Block(9, 8)
    constraints = fem.Constraints(block.size).mean("mean", np.arange(block.size) % 2, 3.0).prescribe("pin", [40], 1.0)
    for axis, k in np.ndindex(2, 2):
        sides = block.side(axis, -1)[:, k], block.side(axis, 0)[:, k]
        constraints.periodic(f"{axis} {k}", *sides, block.points, phase=phase * (axis + 1))
    values = dense(block.K, block.M, constraints)
    expected = np.sort(values[np.argsort(abs(values - (shift or 0)))[:6]])
    modes = fem.modes(block.K, block.M, constraints, 6, shift=shift)
    check(modes, block.M, expected)
    assert max(abs(group.rows @ modes.shapes).max() for group in constraints._groups.values()) < 1e-12


def test_many_copies_of_each_eigenvalue():
    K, M = sparse.block_diag([bar(30)] * 12), sparse.eye_array(360)
    check(fem.modes(K, M, fem.Constraints(360), 30), M, np.repeat(4 * np.sin(np.arange(3) * np.pi / 60) ** 2, 12)[:30])


def test_a_missed_mode_is_noticed(monkeypatch):
    run, M = lanczos.run, sparse.eye_array(200)

    def forgetful(pencil, respond, shift, locked, request, rng):
        if len(locked):
            return run(pencil, respond, shift, locked, request, rng)
        found = run(pencil, respond, shift, locked, replace(request, count=request.count + 1), rng)
        return replace(found, X=np.delete(found.X, 2, 1), values=np.delete(found.values, 2))

    monkeypatch.setattr(lanczos, "run", forgetful)
    check(free_modes(bar(200) + M / 64, M, 5), M, chain(200)[:5] + 1 / 64)


@pytest.mark.parametrize("count", [None, 0])
def test_modes_that_no_count_confirms_come_with_a_warning(monkeypatch, count):
    monkeypatch.setattr(Pencil, "below", lambda pencil, shift: count)
    with pytest.warns(sq.AccuracyWarning, match="could not confirm that no mode was missed"):
        modes = free_modes(bar(50), sparse.eye_array(50), 3)
    assert modes.eigenvalues == pytest.approx(chain(50)[:3]) and np.isinf(modes.eigenvalue_errors).all()


@pytest.mark.parametrize("token", [1e-16, 1e-25, 1e-60])
def test_tiny_masses_in_place_of_zeros(token):
    """Every fourth node has a unit mass, which makes a free chain of 300 masses and springs of 1/4."""
    M = sparse.diags_array(np.where(np.arange(299 * 4 + 1) % 4, token, 1))
    check(free_modes(bar(M.shape[0]), M, 6), M, chain(300)[:6] / 4)


def test_a_cantilever_with_a_token_rotary_inertia():
    masses = np.tile([1 / 256, 1e-30], 257)
    masses[-2] /= 2
    clamped = fem.Constraints(len(masses)).prescribe("wall", [0, 1])
    modes = fem.modes(beam(256)[0], sparse.diags_array(masses), clamped, 3)
    assert modes.eigenvalues == pytest.approx([12.362, 485.52, 3806.5], rel=1e-3)  # by Euler and Bernoulli


def test_the_modes_of_token_masses_themselves():
    M = sparse.diags_array(np.where(np.arange(21) % 2, 1e-30, 1))
    modes = free_modes(bar(21), M, 21)
    assert modes.eigenvalues == pytest.approx(np.append(chain(11) / 2, [2e30] * 10), rel=1e-13, abs=1e-25)


def test_six_equal_bars_beside_a_stiff_part():
    stiff = 1e14 * (bar(3000) + sparse.eye_array(3000))
    K = sparse.block_diag([*[bar(300)[1:, 1:]] * 6, stiff], format="csr")
    M, lowest = sparse.eye_array(K.shape[0]), 4 * np.sin(np.array([1, 3]) * np.pi / 1198) ** 2
    check(free_modes(K, M, 8), M, np.repeat(lowest, [6, 2]), 1e-14)


@pytest.mark.parametrize(("spring", "mass"), [(1e30, 1), (0, 1e30), (1e30, 1e-30)])
def test_penalty_springs_and_seismic_masses_hold_a_bar(spring, mass):
    K, M = bar(100) + sparse.diags_array(spring * np.eye(100)[0]), sparse.diags_array(np.append(mass, np.ones(99)))
    modes = free_modes(K, M, 4 + (not spring))
    assert modes.eigenvalues[-4:] == pytest.approx(4 * np.sin(np.arange(1, 8, 2) * np.pi / 398) ** 2, rel=1e-14)


@pytest.mark.parametrize(("stiffness", "mass"), [(2.0**400, 2.0**-300), (2.0**-400, 2.0**300)])
def test_any_units(stiffness, mass):
    D = sparse.diags_array(2.0 ** np.random.default_rng(0).integers(-100, 100, 80))
    modes = free_modes(stiffness * D @ bar(80) @ D, mass * D @ D, 4)
    assert modes.eigenvalues * mass / stiffness == pytest.approx(chain(80)[:4], rel=1e-14, abs=1e-25)


@pytest.mark.parametrize("gap", [1e-4, 1e-9, 1e-11, 1e-13, 1e-15, 0.0])
@pytest.mark.parametrize("copies", [12, 110])
def test_a_count_that_ends_in_a_tight_cluster(gap, copies, factorizations):
    stiffnesses = 1 + gap * np.arange(copies)
    K = sparse.kron(sparse.diags_array(stiffnesses), bar(8) + sparse.eye_array(8), format="csr")
    modes = free_modes(K, sparse.eye_array(K.shape[0]), 5)
    assert (abs(modes.eigenvalues - stiffnesses[:5]) <= modes.eigenvalue_errors + 1e-15).all()
    assert modes.eigenvalue_errors.max() < 1e-11 and len(factorizations) <= 20


def test_a_few_zeros_of_very_many_free_bodies(factorizations):
    modes = free_modes(sparse.block_diag([bar(3)] * 1000), sparse.eye_array(3000), 3)
    assert (abs(modes.eigenvalues) <= modes.eigenvalue_errors).all() and modes.eigenvalue_errors.max() < 1e-12
    assert len(factorizations) <= 6


def test_an_ordinary_model_is_factored_twice(factorizations):
    block = Block(14, 9)
    for constraints in (
        fem.Constraints(block.size),
        fem.Constraints(block.size).prescribe("wall", block.dofs[:2].ravel()),
    ):
        factorizations.clear()
        fem.modes(block.K, block.M, constraints, 8)
        assert len(factorizations) == 2


@pytest.mark.parametrize("shift", [None, 1.7])
def test_all_modes(shift):
    M = sparse.eye_array(150)
    check(free_modes(bar(150), M, 150, shift=shift), M, chain(150))
    with pytest.raises(sq.InputError, match="only 150 modes"):
        free_modes(bar(150), M, 151, shift=shift)


@pytest.mark.parametrize("shift", [-1e6, 0.0, 1.0, 1e9])
def test_a_shift_anywhere(shift):
    M, values = sparse.eye_array(120), chain(120)
    check(free_modes(bar(120), M, 3, shift=shift), M, np.sort(values[np.argsort(abs(values - shift))[:3]]))


@pytest.mark.parametrize("beams", [0, 5e8])
def test_a_rigid_floor_with_all_its_mass_at_the_reference_node(beams):
    nodes, dofs = np.array([[0, 0], [6, 0], [6, 4], [0, 4], [3, 2.0]]), np.arange(15).reshape(5, 3)
    K, M = np.diag([4e6, 5e6, 3e5] * 4 + [0, 0, 0]), sparse.diags_array([0] * 12 + [2e4, 2e4, 9e4])
    for pair in ((0, 3), (6, 9), (4, 7), (1, 10)):
        K[np.ix_(pair, pair)] += beams * np.array([[1, -1], [-1, 1]])
    floor = fem.Constraints(15).rigid("floor", dofs[:4], dofs[4], np.repeat(nodes, 3, 0))
    check(fem.modes(K, M, floor, 3), M, np.array([800, 1000, 4 * (4 * 4e6 + 9 * 5e6 + 3e5) / 9e4]), 1e-14)


@pytest.mark.parametrize("prestress", [0, 3.0])
def test_pressures_without_mass(prestress):
    n, rows = 90, sparse.csr_array(np.kron(np.eye(30), [1, -2, 0.5])) + sparse.eye_array(30, 90, k=3)
    A = bar(n) - prestress * sparse.eye_array(n)
    K, M = sparse.block_array([[A, rows.T], [rows, None]]), sparse.diags_array(1.0 * (np.arange(120) < n))
    Z = linalg.null_space(rows.toarray())
    check(free_modes(K, M, 5), M, linalg.eigvalsh(Z.T @ A @ Z)[:5])
    with pytest.raises(sq.InputError, match="only 60 modes"):
        free_modes(K, M, 61)


def test_a_pressure_that_is_known_only_up_to_a_constant():
    D = sparse.eye_array(40, 41, k=1) - sparse.eye_array(40, 41)
    K, M = sparse.block_array([[bar(41) / 3, D.T], [D, None]]), sparse.diags_array(1.0 * (np.arange(81) < 41))
    with pytest.raises(sq.UnboundedError, match="dofs 41, 42"):
        fem.modes(K, M, fem.Constraints(81).prescribe("walls", [0, 40]), 1)


def test_a_mass_matrix_of_low_rank():
    A = np.random.default_rng(1).standard_normal((4, 40))
    K, M = bar(40) + sparse.eye_array(40), A.T @ A
    check(free_modes(K, M, 4), M, 1 / linalg.eigvalsh(M, K.toarray())[::-1][:4])
    with pytest.raises(sq.InputError, match="only 4 modes"):
        free_modes(K, M, 5)


@pytest.mark.parametrize("n", [6, 60, 600])
def test_an_indefinite_mass_is_refused(n):
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(n + 1, n))
    G = D.T @ sparse.diags_array(np.where(np.arange(n + 1) == n // 3, -0.9, 1.0)) @ D
    for M in (G, sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))):
        with pytest.raises(sq.InputError, match=r"M must be positive semidefinite.*fem\.buckling"):
            free_modes(D.T @ D, M, 3)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-13])
def test_fewer_digits(rtol):
    K = sparse.kronsum(bar(30), bar(23)) + sparse.eye_array(690) / 64
    exact = np.sort(np.add.outer(chain(30), chain(23)), None)[:7] + 1 / 64
    modes = free_modes(K, sparse.eye_array(690), 7, rtol=rtol)
    assert (abs(modes.eigenvalues - exact) <= modes.eigenvalue_errors).all()
    assert (modes.eigenvalue_errors <= rtol * exact).all()


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_asymmetry_by_rounding_costs_no_digit(dtype):
    # One triangle differs in its last bit, which leaves the symmetric part halfway between two doubles.
    n, step = 2000, 2.0**-52
    K = bar(n) + step * sparse.diags_array([np.full(n - 1, -1.0)], offsets=[1])
    K += sparse.diags_array(np.r_[1.0, np.zeros(n - 2), 1.0])
    modes = free_modes(K.astype(dtype), sparse.eye_array(n), 3)
    angles = np.arange(1, 4) * np.pi / (n + 1)
    expected = 4 * np.sin(angles / 2) ** 2 - step * np.cos(angles)
    np.testing.assert_allclose(modes.eigenvalues, expected, rtol=1e-14)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("compliance", "mass"), [(1e-20, 1), (1e-12, 1e-12), (1e20, 1)])
def test_a_mixed_form_in_any_units(sign, compliance, mass):
    D = sparse.eye_array(20, 21, k=1) - sparse.eye_array(20, 21)
    K = sign * sparse.block_array([[-compliance * sparse.eye_array(21), D.T], [D, None]])
    modes = free_modes(K, sparse.diags_array(np.repeat([0.0, mass], [21, 20])), 3)
    np.testing.assert_allclose(modes.eigenvalues * compliance * mass, np.sort(sign * chain(21)[1:])[:3], rtol=1e-13)


@pytest.mark.parametrize("diagonal", [0, 1e-14])
def test_a_negative_eigenvalue_far_beyond_the_ratios_of_the_diagonals(diagonal):
    K = sparse.block_diag([bar(20) + sparse.eye_array(20), [[diagonal, 1.0], [1.0, diagonal]]])
    modes = free_modes(K, sparse.diags_array(np.repeat([1, 1e-14], [20, 2])), 3)
    np.testing.assert_allclose(modes.eigenvalues, [(diagonal - 1) / 1e-14, *(1 + chain(20)[:2])], rtol=1e-13)


def test_a_shift_far_above_eigenvalues_of_both_signs_and_many_decades():
    values = np.r_[-1e25, 10.0 ** np.arange(13, 23), 2e28, 1e32]
    modes = free_modes(sparse.diags_array(values), sparse.eye_array(13), 9, shift=2e28)
    np.testing.assert_allclose(modes.eigenvalues, values[3:12], rtol=1e-13)


def test_very_many_masses_without_any_stiffness():
    modes = free_modes(sparse.csr_array((600, 600)), sparse.eye_array(600), 3)
    assert not modes.eigenvalues.any() and modes.eigenvalue_errors.max() < 1e-20


def test_a_pickle_without_estimates():
    modes = free_modes(bar(3), np.eye(3), 2)
    assert (pickle.loads(pickle.dumps(modes)).eigenvalue_errors == modes.eigenvalue_errors).all()
    del vars(modes)["eigenvalue_errors"]
    assert np.isinf(pickle.loads(pickle.dumps(modes)).eigenvalue_errors).all()


@pytest.mark.parametrize("door", ["fem.modes", "fem.buckling"])
def test_hard_random_problems_against_exact_arithmetic(door):
    outcomes = [fits_and_modes.examine(door, seed)[0] for seed in range(40)]
    assert not [outcome for outcome in outcomes if outcome.verdict in ("wrong", "hopeful")]
    assert sum(outcome.verdict in ("warned", "refused") for outcome in outcomes) <= 2


@pytest.mark.parametrize("masses", [3, 25, 100])
def test_dofs_without_mass(masses):
    M = sparse.diags_array(1.0 * np.isin(np.arange(301), np.arange(1, masses + 1) * (300 // masses)))
    constraints = fem.Constraints(301).prescribe("wall", [0])
    expected = 4 * np.sin((np.arange(3) + 0.5) * np.pi / (2 * masses + 1)) ** 2 / (300 // masses)
    check(fem.modes(bar(301), M, constraints, 3), M, expected)
    with pytest.raises(sq.InputError, match=f"only {masses} modes"):
        fem.modes(bar(301), M, constraints, masses + 1)


def test_a_large_body_with_few_modes():
    K, M = bar(500) + sparse.eye_array(500), 4 * sparse.eye_array(500)
    constraints = fem.Constraints(500).tie("rigid", np.arange(1, 500), 0)
    check(fem.modes(K, M, constraints, 1), M, np.array([0.25]))


def test_a_shift_on_an_eigenvalue_and_negative_eigenvalues():
    values, M = 4 * np.sin(np.arange(200) * np.pi / 400) ** 2, sparse.eye_array(200)
    check(fem.modes(bar(200), M, fem.Constraints(200), 3, shift=2.0), M, values[99:102])
    check(fem.modes(bar(200) - 0.01 * M, M, fem.Constraints(200), 4), M, values[:4] - 0.01)


def test_a_slender_cantilever():
    K, M = beam(2048)
    roots = [optimize.brentq(lambda x: np.cos(x) + 1 / np.cosh(x), k * np.pi, (k + 1) * np.pi) for k in range(4)]
    modes = fem.modes(K, M, fem.Constraints(K.shape[0]).prescribe("clamp", [0, 1]), 4)
    np.testing.assert_allclose(modes.eigenvalues, np.array(roots) ** 4, 1e-10)


@pytest.mark.parametrize("number", ["08", "13"])
def test_boeing_structures(shared_data, number):
    K, M = (sq.io.read_matrix(shared_data / "fem" / f"bcsst{part}{number}.mtx") for part in "km")
    expected = 1 / linalg.eigvalsh(M.toarray(), K.toarray())[::-1][:12]
    check(fem.modes(K, M, fem.Constraints(K.shape[0]), 12), M, expected, 1e-9)


def test_mistakes_are_named():
    K, M, free = bar(4), np.eye(4), fem.Constraints(4)
    for arguments, message in (
        ((K, M, fem.Constraints(4).limit("stop", [0], 0), 1), "limits 'stop'"),
        ((K, M, free, 0), "count"),
        ((K, -M, free, 1), "semidefinite"),
        ((K, M[:3, :3], free, 1), "M must have shape"),
        ((K, 0 * M, free, 1), "Give it mass"),
        ((K + np.eye(4, k=1) / 2, M, free, 1), "symmetric or Hermitian K"),
        ((K, np.triu(M + 0.1), free, 1), "one triangle"),
    ):
        with pytest.raises(sq.InputError, match=message):
            fem.modes(*arguments)
    with pytest.raises(sq.UnboundedError, match="dofs 4, 5 has neither"):
        fem.modes(sparse.block_diag([K, bar(2)]), np.diag([1.0, 1, 1, 1, 0, 0]), fem.Constraints(6), 1)
