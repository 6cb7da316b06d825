"""Buckling factors against closed forms and dense eigenvalues."""

import numpy as np
import pytest
from meshes import Block, assemble, bar, beam
from scipy import linalg, sparse

import sparselsq as sq
from sparselsq import fem


def column(elements):
    """K of a beam, and Kg under a unit compression."""
    h = 1 / elements
    G = np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) * np.outer(*[[1, h, 1, h]] * 2)
    return beam(elements)[0], assemble(-G / (30 * h), 2 * np.arange(elements)[:, None] + np.arange(4))


def pinned(size, columns=1):
    starts = np.arange(columns) * size
    return fem.Constraints(size * columns).prescribe("pins", np.append(starts, starts + size - 2))


def dense(K, Kg, constraints):
    """All positive factors."""
    Z = linalg.null_space(sparse.vstack([group.rows for group in constraints._groups.values()]).toarray())
    inverses = linalg.eigvalsh(*(Z.conj().T @ (part @ Z) for part in (-Kg, K)))[::-1]
    return 1 / inverses[inverses > 1e-12 * abs(inverses).max()]


def check(result, K, expected, rtol=1e-10):
    np.testing.assert_allclose(result.factors, expected, rtol)
    energies = result.shapes.conj().T @ (K @ result.shapes)
    roots = np.sqrt(energies.diagonal().real)
    np.testing.assert_allclose(energies / np.outer(roots, roots), np.eye(len(roots)), atol=1e-7)
    np.testing.assert_allclose(result.shapes[abs(result.shapes).argmax(axis=0), np.arange(len(roots))].real ** 2, 1)
    assert result.residuals.max() < 1e-10 and (result.factor_errors < 1e-10 * result.factors).all()


@pytest.mark.parametrize("load", [1e-100, 1e-9, 1, 1e9])
def test_eulers_column_under_any_reference_load(load):
    K, Kg = column(64)
    check(fem.buckling(K, load * Kg, pinned(130), 3), K, (np.pi * np.arange(1, 4)) ** 2 / load, 1e-6)


@pytest.mark.parametrize("tension", [0, 1, 1e3, 1e9, 1e20])
def test_equal_columns_beside_one_in_tension(tension):
    K, Kg = column(32)
    alone = fem.buckling(K, Kg, pinned(66), 2).factors
    K, Kg = sparse.block_diag([K] * 7), sparse.block_diag([-tension * Kg] + [Kg] * 6)
    check(fem.buckling(K, Kg, pinned(66, 7), 8), K, np.repeat(alone, [6, 2]), 1e-13)


@pytest.mark.parametrize("share", [0.5, 0.1, 0.03])
def test_a_string_that_is_mostly_in_tension(share):
    D = sparse.eye_array(99, 100, k=1) - sparse.eye_array(99, 100)
    Kg = D.T @ sparse.diags_array(np.linspace(0, 1, 99) - share) @ D
    K, held = bar(100) @ bar(100), fem.Constraints(100).prescribe("ends", [0, 99])
    check(fem.buckling(K, Kg, held, 2), K, dense(K, Kg, held)[:2], 1e-7)


@pytest.mark.parametrize("phase", [0, 1.1])
def test_pairs_of_factors_under_all_kinds_of_constraint(phase):
    block = Block(7, 6)
    Kg = sparse.kron(block.M[::2, ::2], [[0, 1], [1, 0]], format="csr")  # its diagonal is zero, as in shear
    constraints = fem.Constraints(block.size).mean("mean", np.arange(block.size) % 2, 3.0)
    constraints.prescribe("pin", [40], 1.0).tie("weld", [44, 45], [60, 61]).prescribe("again", [40], 1.0)
    for k in range(2):
        constraints.periodic(f"u{k}", block.side(0, -1)[:, k], block.side(0, 0)[:, k], block.points, phase=phase)
    result = fem.buckling(block.K, Kg, constraints, 5)
    check(result, block.K, dense(block.K, Kg, constraints)[:5])
    for group in constraints._groups.values():
        assert abs(group.rows @ result.shapes).max() < 1e-13 * abs(group.rows).sum(axis=1).max()


@pytest.mark.parametrize("elements", [4, 50])
def test_too_few_factors(elements):
    K, Kg = column(elements)
    held = fem.Constraints(K.shape[0]).prescribe("wall", [0, 1])
    for none in (-Kg, 0 * Kg):
        with pytest.raises(sq.InputError, match="no positive multiple of this load"):
            fem.buckling(K, none, held, 1)
    two = sparse.diags_array(np.where(np.isin(np.arange(K.shape[0]), [4, 8]), -1.0, np.arange(K.shape[0]) % 2))
    check(fem.buckling(K, two, held, 2), K, dense(K, two, held), 1e-7)
    with pytest.raises(sq.InputError, match="only 2 positive"):
        fem.buckling(K, two, held, 3)


def test_a_column_that_rounding_could_set_free():
    K, Kg = column(8192)
    with pytest.warns(sq.AccuracyWarning, match="K is nearly singular"):
        result = fem.buckling(K, Kg, fem.Constraints(K.shape[0]).prescribe("wall", [0, 1]), 1)
    assert result.factors == pytest.approx([np.pi**2 / 4], rel=1e-8)


def test_tension_with_a_null_space_that_is_rounded():
    A = np.random.default_rng(2).standard_normal((5, 30))
    with pytest.raises(sq.InputError, match="no positive multiple of this load"):
        fem.buckling(bar(30) + sparse.eye_array(30), A.T @ A, fem.Constraints(30), 1)


def test_mistakes_are_named():
    K, Kg = column(8)
    for arguments, message in (
        ((K, Kg[:4, :4], pinned(18), 1), "Kg must have shape"),
        ((K, Kg + sparse.eye_array(18, k=1), pinned(18), 1), "symmetric or Hermitian Kg"),
        ((K, Kg, pinned(18).limit("stop", [4], 0), 1), "limits 'stop'"),
        ((K, Kg, pinned(18), 1.5), "count"),
        ((K - sparse.diags_array(1e5 * np.eye(18)[6]), Kg, pinned(18), 1), "dofs 6 has a negative stiffness"),
    ):
        with pytest.raises(sq.InputError, match=message):
            fem.buckling(*arguments)
    for K, Kg in (column(8), column(7)):
        with pytest.raises(sq.UnboundedError, match="singular to working precision along dofs"):
            fem.buckling(K, Kg, fem.Constraints(K.shape[0]).prescribe("pin", [0]), 1)
