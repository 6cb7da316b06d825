"""Modes against closed forms and dense eigenvalues."""

import numpy as np
import pytest
from meshes import Block, bar, beam
from scipy import linalg, optimize, sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.fem import eigenpairs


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
    lanczos, M = eigenpairs._lanczos, sparse.eye_array(200)

    def forgetful(pencil, inverse, locked, count, run):
        return (
            np.delete(lanczos(pencil, inverse, locked, count + 1, run), 2, 1)
            if not run
            else lanczos(pencil, inverse, locked, count, run)
        )

    monkeypatch.setattr(eigenpairs, "_lanczos", forgetful)
    check(fem.modes(bar(200) + M, M, fem.Constraints(200), 5), M, 1 + 4 * np.sin(np.arange(5) * np.pi / 400) ** 2)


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
        ((K, 0 * M, free, 1), "Give it mass"),
        ((K + np.eye(4, k=1) / 2, M, free, 1), "symmetric or Hermitian K"),
        ((K, np.triu(M + 0.1), free, 1), "one triangle"),
    ):
        with pytest.raises(sq.InputError, match=message):
            fem.modes(*arguments)
    with pytest.raises(sq.UnboundedError, match="dofs 4, 5 has neither"):
        fem.modes(sparse.block_diag([K, bar(2)]), np.diag([1.0, 1, 1, 1, 0, 0]), fem.Constraints(6), 1)
