"""Complex matrices are factored in complex arithmetic, and give every digit under every kind of constraint."""

import numpy as np
import pytest
from meshes import Block, bar
from scipy import sparse
from scipy.linalg import qr
from test_statics import check

import sparselsq as sq
from sparselsq import fem
from sparselsq.fem.matrices import rows_of
from sparselsq.linalg.multifrontal.lu import LULayout
from sparselsq.problem.complex_to_real import complex_matrix, pairs, real_matrix
from sparselsq.solver.rank import pairs as redundant_pairs

BLOCK = Block(3, 3, 3)
DAMPED = sparse.csr_array(BLOCK.K * (1 + 0.02j) - 9 * BLOCK.M)
SPINNING = sparse.csr_array(DAMPED + 2j * sparse.kron(BLOCK.M[::3, ::3], [[0, -1, 0], [1, 0, 0], [0, 0, 0]]))
LOAD = np.random.default_rng(0).standard_normal((BLOCK.size, 2)) @ [1, 1j]


@pytest.fixture
def factors(monkeypatch):
    """The order, the type and the symmetry of each LU factor."""
    seen, factor = [], LULayout.factor

    def noted(layout, data, *arguments, **settings):
        result = factor(layout, data, *arguments, **settings)
        seen.append((len(result.added), data.dtype, layout.symmetric))
        return result

    monkeypatch.setattr(LULayout, "factor", noted)
    return seen


def independent(constraints):
    """Rows and values that span those of the constraints."""
    rows = rows_of(constraints, BLOCK.K)
    B = rows.matrix.toarray()
    kept = np.sort(qr(B.T, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(B)])
    return B[kept], rows.lower[kept]


def bloch_cell():
    """Its edges and corners are constrained several times."""
    cell = fem.Constraints(BLOCK.size)
    for axis, k in np.ndindex(3, 3):
        ends = BLOCK.side(axis, -1)[:, k], BLOCK.side(axis, 0)[:, k]
        cell.periodic(f"axis {axis}, u{k}", *ends, BLOCK.points, phase=0.7 * (axis + 1))
    return cell


@pytest.mark.parametrize("K", [DAMPED, SPINNING], ids=["symmetric", "unsymmetric"])
def test_real_constraints_keep_the_symmetry(K, factors):
    wall, floor = BLOCK.side(0, 0).ravel(), BLOCK.side(2, 0).ravel()
    constraints = fem.Constraints(BLOCK.size).prescribe("wall", wall, 1j).prescribe("floor", floor, 1j)
    constraints.mean("level", 1.0 + np.arange(BLOCK.size), 2.0)
    check(fem.solve(K, LOAD, constraints), K, LOAD, *independent(constraints))
    assert factors == [(BLOCK.size - len(np.union1d(wall, floor)) + 1, complex, K is DAMPED)]


@pytest.mark.parametrize("in_pairs", [True, False])
def test_a_damped_bloch_cell(in_pairs, factors, monkeypatch):
    """If the redundant rows do not go in pairs, the real form is factored."""
    if not in_pairs:
        monkeypatch.setattr(redundant_pairs, "_MOST_SPLIT", 0)
    cell = bloch_cell()
    model, (B, _) = fem.factorize(DAMPED, cell), independent(cell)
    for transpose in (False, True):
        K, rows = (DAMPED.T, B.conj()) if transpose else (DAMPED, B)
        whole = np.block([[K.toarray(), rows.conj().T], [rows, np.zeros((len(B), len(B)))]])
        u = np.linalg.solve(whole, np.append(LOAD, np.zeros(len(B))))[: BLOCK.size]
        result = model.solve(LOAD, transpose=transpose)
        assert np.linalg.norm(result.u - u) < 1e-13 * np.linalg.norm(u) and result.error_estimate < 1e-14
        assert abs(sum(map(result.forces, result.reactions)) - (K @ result.u - LOAD)).max() < 1e-13
    assert len(factors) == 1
    assert not in_pairs or factors == [(81, complex, False)]


def test_a_zero_imaginary_part_costs_nothing(factors):
    held, seen = fem.Constraints(BLOCK.size).prescribe("wall", BLOCK.side(0, 0).ravel()), []
    model = fem.factorize(BLOCK.K.astype(complex), held)
    result, real = model.solve(LOAD.real, callback=seen.append), fem.solve(BLOCK.K, LOAD.real, held)
    assert result.u.dtype == result.reactions["wall"].dtype == seen[0].dtype == complex
    np.testing.assert_array_equal(result.u, real.u)
    assert not factors and not model._model.system.form.paired


@pytest.mark.parametrize("loss", [1e-12, 1e-14])
def test_light_damping_is_no_rounding_error(loss):
    K, f = bar(9) * (1 + 1j * loss), np.ones(9)
    check(fem.solve(K, f, fem.Constraints(9).prescribe("wall", [0])), K, f, np.eye(1, 9), [0])


@pytest.mark.parametrize("left", [1e-15, 1e-13j])
def test_a_diagonal_that_has_cancelled(left):
    K, f = sparse.csr_array(bar(11) - (2 - left) * sparse.eye_array(11)), np.arange(11.0)
    check(fem.solve(K, f, fem.Constraints(11).prescribe("wall", [0])), K, f, np.eye(1, 11), [0])


def test_a_free_body_is_refused_although_it_is_damped():
    with pytest.raises(sq.UnboundedError, match="Constrain that part"):
        fem.solve(BLOCK.K * (1 + 0.02j), LOAD, fem.Constraints(BLOCK.size))


def test_the_real_form_and_back():
    rng = np.random.default_rng(1)
    Z = sparse.csr_array(rng.integers(-1, 2, (7, 5)) + 1j * rng.integers(-1, 2, (7, 5)))
    A, z = real_matrix(Z), np.arange(5) - 2j
    np.testing.assert_array_equal(A @ pairs(z), pairs(Z @ z))
    assert A.data.all() and (complex_matrix(A) != Z).nnz == 0
    assert complex_matrix(A[1:]) is None and complex_matrix(A[1:-1]) is None
