"""Unsymmetric and complex symmetric matrices, on the multifrontal LU factorization."""

import general_matrices as general
import numpy as np
import oracle
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import sparselsq as sq
from sparselsq import fem
from sparselsq.linalg.kkt.lu import LUAnalysis, by_lu
from sparselsq.linalg.kkt.pivots import Pivots
from sparselsq.linalg.kkt.reduced import Reduced
from sparselsq.linalg.multifrontal.lu import LULayout
from sparselsq.linalg.ordering.matching import largest_diagonal
from sparselsq.solver.methods import reduced_point
from sparselsq.support import memory
from sparselsq.support.precision import as_csr


@pytest.fixture
def factors(monkeypatch):
    """The layout of each multifrontal LU factorization, and None for each by SuperLU."""
    made = []
    factor, by_superlu = LULayout.factor, reduced_point.by_superlu
    monkeypatch.setattr(LULayout, "factor", lambda layout, *rest: made.append(layout) or factor(layout, *rest))
    monkeypatch.setattr(reduced_point, "by_superlu", lambda *given: made.append(None) or by_superlu(*given))
    return made


def with_few_bits(K):
    """Rounded to multiples of 2^-40 of the largest entry, so that a product with small integers is exact."""
    K = sparse.csr_array(K)
    unit = 2.0 ** (np.frexp(abs(K.data).max())[1] - 40)
    K.data = np.round(K.data / unit) * unit
    return K


def planted(K, seed=0):
    u = np.random.default_rng(seed).integers(1, 9, K.shape[0]) * 1.0
    return u, K @ u


def check(result, u):
    error = oracle.relative_error(result.u, u)
    assert error <= 2e-16 and result.error_estimate <= 1e-15


def free_convection(rng, side):
    """Its rows sum to zero and its columns do not, so the left and the right null vector differ."""
    K = with_few_bits(general.convection(rng, (side, side), 0.5))
    return sparse.csr_array(K - sparse.diags_array(K.sum(axis=1)))


@pytest.mark.parametrize("kind", general.KINDS)
@pytest.mark.parametrize("change", ["none", "permuted", "scaled"])
def test_hard_matrices_and_their_transposes_get_every_digit(kind, change, factors):
    rng = np.random.default_rng(5)
    K = with_few_bits(general.KINDS[kind](rng, (12, 14)))
    n = K.shape[0]
    if change == "permuted":
        K = K[rng.permutation(n)]
    rows, columns = 2.0 ** (rng.integers(-25, 26, (2, n)) * (change == "scaled"))
    model = fem.factorize(sparse.diags_array(rows) @ K @ sparse.diags_array(columns), fem.Constraints(n))
    u, f = planted(K)
    check(model.solve(rows * f), u / columns)
    check(model.solve(columns * (K.T @ u), transpose=True), u / rows)
    assert None not in factors


@pytest.mark.parametrize("peclet", [1, 1e3, 1e6, 1e12])
def test_convection_takes_one_factorization_with_the_rows_in_place(peclet, factors):
    K = with_few_bits(general.convection(np.random.default_rng(0), (40, 40), peclet))
    u, f = planted(K)
    check(fem.solve(K, f, fem.Constraints(1600)), u)
    assert len(factors) == 1 and not Pivots.of(as_csr(K / abs(K).max())).are_permuted


def test_equations_in_other_units_are_scaled_and_not_permuted():
    rng = np.random.default_rng(1)
    K = general.KINDS["oseen"](rng, (12, 12))
    pivots = Pivots.of(as_csr(sparse.diags_array(10 ** rng.uniform(-12, 0, 432)) @ K))
    assert pivots.arrangement is not None and pivots.vertex is None


def test_superlu_is_the_last_resort(factors):
    """The diagonal of this Helmholtz matrix vanishes, so that a matching has many ties and chooses badly."""
    K = general.convection(np.random.default_rng(0), (64, 64), 0.0) - (4 - 2.0**-30 * 1j) * sparse.eye_array(4096)
    K = K[np.random.default_rng(0).permutation(4096)]
    u, f = planted(K)
    check(fem.solve(K, f, fem.Constraints(4096)), u)
    assert factors[-1] is None


@pytest.mark.parametrize("where", ["constraint", "K"])
def test_a_dense_row_holds_a_singular_matrix_and_adds_one_column_to_the_factor(where, factors):
    K = free_convection(np.random.default_rng(2), 40)
    n = K.shape[0]
    u, f = planted(K)
    check(fem.solve(K, f, fem.Constraints(n).prescribe("pin", [0], u[0])), u)
    if where == "constraint":
        check(fem.solve(K, f, fem.Constraints(n).relate("sum", np.ones(n), u.sum())), u)
    else:
        whole = sparse.block_array([[K, np.ones((n, 1))], [np.arange(n)[None] % 3, None]], format="csr")
        check(fem.solve(whole, whole @ np.append(u, 1), fem.Constraints(n + 1)), np.append(u, 1))
    pinned, dense = (layout.fronts.starts[-1] for layout in factors)
    assert dense <= 1.2 * pinned


@pytest.mark.parametrize("change", ["none", "permuted", "scaled", "complex", "transposed"])
def test_a_mechanism_names_its_dofs(change, factors):
    rng = np.random.default_rng(3)
    K = sparse.block_diag([general.convection(rng, (10, 10), 5.0), free_convection(rng, 4)], format="csr")
    changed = {
        "none": K,
        "permuted": K[rng.permutation(116)],
        "scaled": sparse.diags_array(2.0 ** rng.integers(-20, 21, 116)) @ K,
        "complex": K * (1 + 2j),
        "transposed": K.T,
    }
    with pytest.raises(sq.UnboundedError, match="along dofs 100, 101") as caught:
        fem.solve(changed[change], np.ones(116), fem.Constraints(116).prescribe("wall", [0]))
    v = caught.value.certificate
    assert abs(changed[change] @ v).max() <= 1e-14 * (abs(changed[change]) @ abs(v)).max()
    assert None not in factors


@pytest.mark.parametrize("side", [3, 15])
@pytest.mark.parametrize("kind", ["skew", "hollow"])
def test_a_matrix_that_is_singular_by_its_pattern_names_the_dofs(kind, side):
    """On a chequerboard of odd size, each row of one colour has only columns of the other."""
    K = general.KINDS[kind](np.random.default_rng(4), (side, side))
    with pytest.raises(sq.UnboundedError, match="along dofs"):
        fem.solve(K, np.ones(side**2), fem.Constraints(side**2))


def test_many_dofs_without_elements_are_named(factors):
    K = general.convection(np.random.default_rng(4), (10, 10), 5.0)
    K.resize((400, 400))
    with pytest.raises(sq.UnboundedError, match="along dofs 100, 101"):
        fem.solve(K, np.ones(400), fem.Constraints(400))
    assert None not in factors


@pytest.mark.parametrize("viscosity", [1, 1e9])
def test_a_free_pressure_is_named_without_the_velocities(viscosity):
    rng = np.random.default_rng(0)
    A, B = viscosity * (8 * np.eye(12) + rng.standard_normal((12, 12))), rng.standard_normal((4, 12))
    B -= B.mean(axis=0)
    B[:, 1] *= 1e-17  # what assembly leaves of a zero
    B[0, 1] = 0
    with pytest.raises(sq.UnboundedError, match="along dofs 12, 13, 14, 15\\.") as caught:
        fem.solve(np.block([[A, B.T], [B, np.zeros((4, 4))]]), np.ones(16), fem.Constraints(16))
    assert list(caught.value.columns) == [12, 13, 14, 15]


def test_the_free_pressure_of_an_assembled_flow_is_shown_by_a_constant():
    skfem = pytest.importorskip("skfem")
    from skfem.models import poisson
    from skfem.models.general import divergence

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 13)] * 2)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    convection = skfem.BilinearForm(lambda u, v, _: 50 * (u.grad[:, 0] * v).sum(axis=0)).assemble(velocity)
    B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
    K = sparse.block_array([[poisson.vector_laplace.assemble(velocity) + convection, -B.T], [-B, None]])
    with pytest.raises(sq.UnboundedError, match="pressure") as caught:
        fem.solve(K, np.ones(K.shape[0]), fem.Constraints(K.shape[0]).prescribe("walls", velocity.get_dofs().all()))
    of_velocity, pressure = np.split(caught.value.certificate, [velocity.N])
    assert not of_velocity.any() and pressure == pytest.approx(pressure[0], rel=1e-12)


def test_a_mechanism_may_strain_a_support():
    K = np.array([[2.0, 1, 0], [1, 1, 2], [0, 3, 6]])
    with pytest.raises(sq.UnboundedError, match="along dofs 1, 2"):
        fem.solve(K, np.ones(3), fem.Constraints(3).prescribe("wall", [0]))


@pytest.mark.parametrize("seed", range(3))
def test_a_skew_symmetric_matrix_is_singular_on_an_odd_number_of_free_dofs(seed):
    rng = np.random.default_rng(seed)
    K = general.KINDS["skew"](rng, (4, 4))
    with pytest.raises(sq.UnboundedError, match="along dofs"):
        fem.solve(K, np.ones(16), fem.Constraints(16).relate("rows", rng.standard_normal((3, 16)), 1.0))


def test_a_symmetric_matrix_without_a_diagonal_takes_the_lu_factorization(factors):
    K = general.KINDS["hollow"](np.random.default_rng(6), (30, 30))
    K = with_few_bits(K + K.T)
    u, f = planted(K)
    check(fem.solve(K, f, fem.Constraints(900)), u)
    assert len(factors) == 1 and None not in factors


def test_the_memory_is_predicted_before_the_factorization(monkeypatch):
    K = general.convection(np.random.default_rng(0), (22, 22, 22), 1.0)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 10**7)
    monkeypatch.setattr(memory, "available", lambda: 10**7)
    with pytest.raises(sq.MemoryLimitError, match="needs about") as caught:
        fem.solve(K, np.ones(22**3), fem.Constraints(22**3))
    assert 10**7 < caught.value.needed < 10**8


@pytest.mark.parametrize("peclet", [1, 1e6])
def test_new_values_keep_the_layout_while_its_pivots_serve(peclet, factors):
    rng = np.random.default_rng(7)
    first, second = (with_few_bits(general.convection(rng, (20, 20), peclet)) for _ in range(2))
    other = second[rng.permutation(400)]
    model = fem.factorize(first, fem.Constraints(400))
    for K in (second, other):
        u, f = planted(K)
        check(model.refactor(K).solve(f), u)
    assert [layout is factors[0] for layout in factors] == [True, True, False]


@pytest.mark.parametrize("unit", [1.0, 1 + 1j])
def test_replaced_pivots_are_taken_out_of_the_factor_and_of_its_adjoint(unit):
    """Each of the two free parts ends in a zero pivot, as the dense row that holds it is in a later front."""
    rng = np.random.default_rng(8)
    H = as_csr(unit * sparse.block_diag([free_convection(rng, 15), free_convection(rng, 15)]) / 4)
    reduced = Reduced(H, as_csr(rng.uniform(0.5, 1, (2, 450))), None, symmetric=False)
    analysis = LUAnalysis.of(reduced, Pivots.of(reduced.matrix))
    assert len(analysis.layout.factor(reduced.matrix.data).replaced.added)
    factor, K, x = by_lu(reduced, 0.0, analysis), reduced.matrix, rng.standard_normal((452, 2))
    for matrix, inverse in ((K, factor.inverse), (K.T.conj(), factor.adjoint)):
        assert abs(matrix @ (inverse(matrix @ x) - x)).max() < 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_the_matching_has_the_largest_product_and_its_scaling_shows_that(seed):
    rng = np.random.default_rng(seed)
    K = 2.0 ** rng.integers(-20, 21, (15, 15)) * ((rng.random((15, 15)) < 0.25) | np.eye(15, dtype=bool)[::-1])
    rows, of_rows, of_columns = largest_diagonal(as_csr(K))
    costs = np.full(K.shape, np.inf)
    costs[K > 0] = -np.log2((K * (1 + 7 * np.eye(15)))[K > 0])
    assert costs[rows, np.arange(15)].sum() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    scaled = (np.exp2(of_rows)[:, None] * K * np.exp2(of_columns))[rows]
    assert scaled.diagonal() == pytest.approx(1) and scaled.max() <= 8 + 1e-9
