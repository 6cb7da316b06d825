"""A small hard problem keeps its digits beside a large easy one, or tied to it."""

from fractions import Fraction
from functools import partial
from unittest import mock

import coupling
import numpy as np
import oracle
import pytest
import trials
from scipy import sparse

import sparselsq as sq
from sparselsq.linalg.decimal_ldl import DecimalLDL
from sparselsq.linalg.fixed_point import Fixed, FixedMatrix
from sparselsq.problem.equilibration import equilibrate, scaled
from sparselsq.solver import parts
from sparselsq.solver.methods import multiprecision
from sparselsq.solver.methods.layered import Layered

SIZE = 1600


@pytest.fixture(autouse=True)
def factored_in_decimals(monkeypatch):
    """The order of each matrix that is. The cap on the work is lowered, so that the grid is too large to take whole."""
    orders = []
    factor = DecimalLDL.of

    def noted(upper, *arguments):
        orders.append(len(upper))
        return factor(upper, *arguments)

    monkeypatch.setattr(DecimalLDL, "of", noted)
    monkeypatch.setattr(multiprecision, "MAX_WORK", 1e5)
    return orders


def coupled(door, name, kind, datum="one node"):
    return coupling.couple(door, trials.load(name), SIZE, np.random.default_rng(1), kind, datum)


@pytest.mark.parametrize("kind", ["unconnected", "scaled"])
@pytest.mark.parametrize(
    ("door", "name", "datum"),
    [
        ("solve", "solve/near_rows_and_constraints_under_stiff_weights", "equalities"),
        ("factorize", "solve/near_rows_and_constraints_under_stiff_weights", "one node"),
        ("bounds", "bounds/feasible_limits_that_seem_to_conflict", "all nodes"),
        ("bounds", "bounds/inequalities_across_twenty_decades", "all nodes"),
        ("bounds", "bounds/near_constraints_under_stiff_weights_and_scaled_rows", "bounds"),
        ("solve_qp", "solve_qp/definite_matrix_that_seems_singular", "all nodes"),
        ("fem.solve", "fem_solve/constraints_that_spoil_the_inertia", "one node"),
    ],
)
def test_a_core_keeps_its_digits(door, name, datum, kind, factored_in_decimals):
    outcome = coupling.examine(coupled(door, name, kind, datum))[0]
    assert outcome.verdict == "right" and outcome.error < 1e-14, outcome.details
    assert max(factored_in_decimals, default=0) < 100


@pytest.mark.parametrize("tie", [0, 1])
def test_nearly_parallel_equalities_and_an_idle_bound(tie):
    """They force x1 = 2 and x0 + x2 = 4. The tie is a spring from x0 to the grid, where the solution is 1."""
    A = coupling.grid(SIZE, "all nodes").A
    n = 3 + A.shape[1]
    spring = sparse.csr_array(([tie, -tie], ([0, 0], [0, 500])), (1, n))
    P = sparse.block_diag([sparse.eye_array(3), A.T @ A]) + spring.T @ spring
    B = np.pad([[1, 1, 1], [1, 1 + 2.0**-40, 1]], ((0, 0), (0, n - 3)))
    exact = np.append([1, 2, 3], np.ones(n - 3))
    q = np.append([0, 0, -2], -A.T @ (A @ exact[3:]))
    solution = sq.solve_qp(
        P, q, equality=(B, B @ exact), bounds=(np.append(np.zeros(3), np.full(n - 3, -np.inf)), None)
    )
    oracle.check(solution, exact)


@pytest.mark.parametrize("tie", [0.0, 1.0])
def test_an_indefinite_problem_with_a_very_heavy_row(tie):
    """The heavy row leaves x0 - x1 to rows that are 1e40 times lighter. All rows are met exactly."""
    grid = coupling.grid(SIZE, "one node").A
    A = sparse.block_diag([[[1, 1], [1, -1], [1, -1], [tie, 0]], grid], format="lil")
    A[3, 700] = -tie
    exact = np.random.default_rng(0).integers(-9, 10, A.shape[1]).astype(float)
    sigma, signs = np.ones((2, A.shape[0]))
    sigma[[0, 2]], signs[2] = (1e-40, 2), -1
    oracle.check(sq.solve_indefinite(A, A @ exact, signs, sigma=sigma), exact)


def test_an_easy_part_is_spared_the_method_of_a_hard_one():
    problem = coupled("factorize", "solve/near_constraints_scaled_columns_stiff_weights", "unconnected")
    with mock.patch.object(Layered, "solve", autospec=True, side_effect=Layered.solve) as solve:
        assert coupling.examine(problem)[0].verdict == "right"
    assert max(call.args[1].shape[1] for call in solve.call_args_list) <= 2 * sum(problem.core.case.A.shape)


def test_parts_have_their_own_scales_multipliers_and_dependent_rows():
    small = np.array([[1.0, 1, 0], [2, 2, 0], [1, 0, 2], [0, 1, 1], [1, 0, 0]])
    b, sigma, B = np.array([1.0, 3, 4, 5, 6]), np.array([1e-30, 1e-25, 1, 1, 1]), np.array([[1.0, 0, -1]])
    alone = sq.solve(small, 2.0**-200 * b, sigma=sigma, equality=(B, [0]))
    grid = coupling.grid(SIZE, "equalities")
    options = {"equality": (sparse.block_diag([grid.B, B]), np.append(grid.d, 0))}
    options["sigma"] = np.append(np.full(len(grid.b), 1e20), sigma)
    both = sq.solve(sparse.block_diag([grid.A, small]), np.append(grid.b, 2.0**-200 * b), **options)
    x, y = oracle.solve(small, 2.0**-200 * b, B, [0], sigma=sigma, multipliers=True)
    assert oracle.relative_error(both.x[-3:], x) < 1e-15 and oracle.relative_error(both.x[:-3], grid.z0) < 1e-15
    assert np.array_equal(both.dependent_rows, len(grid.b) + alone.dependent_rows)
    assert oracle.relative_error(both.multipliers[-1:], y) < 1e-13


def test_many_parts_make_few_groups():
    count = 200_000
    F = sparse.csr_array(sparse.kron(sparse.eye_array(count), np.ones((2, 2))))
    found = parts.groups(F)
    assert 1 < len(found) <= 18
    assert (sum(group.columns for group in found) == 1).all()
    assert all(np.array_equal(group.rows, group.columns) for group in found)
    assert not parts.groups(coupling.grid(SIZE, "one node").A)


def test_uneven_weights_alone_do_not_send_a_large_bounded_problem_to_multiprecision(factored_in_decimals):
    grid = coupling.grid(SIZE, "all nodes")
    sigma = 10 ** np.random.default_rng(0).uniform(-2.5, 2.5, len(grid.b))
    solution = sq.solve(grid.A, grid.b, sigma=sigma, bounds=(-2.5, None))
    assert solution.error_estimate < 1e-14 and not factored_in_decimals


def test_a_patch_is_scaled_as_well_as_alone():
    rng = np.random.default_rng(0)
    patch = rng.uniform(1, 2, (9, 6)) * 2.0 ** rng.integers(-40, 40, 6) * 2.0 ** rng.integers(-40, 40, (9, 1))
    patch *= abs(np.arange(9)[:, None] % 6 - np.arange(6)) <= 1
    A = sparse.block_diag([sparse.csr_array(patch), coupling.grid(SIZE, "one node").A], format="csr")
    assert abs(scaled(A, *equilibrate(A)).data).min() > 2.0**-6


def test_fixed_point_products_are_exact():
    rng = np.random.default_rng(0)
    M = rng.standard_normal((5, 4)) * 10.0 ** rng.integers(-99, 99, (5, 4)) * (np.arange(5) != 2)[:, None]
    x = rng.standard_normal(4) * 10.0 ** rng.integers(-99, 99, 4)
    product = FixedMatrix(sparse.csr_array(M), np.zeros(5, int), np.zeros(4, int)) @ Fixed.of(x)
    exact = [sum(Fraction(a) * Fraction(value) for a, value in zip(row, x, strict=True)) for row in M]
    assert [integer * Fraction(2) ** product.exponent for integer in product.integers] == exact


def two_parts():
    """Observations and an equality on a grid, and a small part with a row of G. The last unknown is in no row."""
    grid, rng = coupling.grid(400, "equalities"), np.random.default_rng(0)
    small = {"A": np.pad(rng.standard_normal((6, 3)), ((0, 1), (0, 1))), "B": [[1.0, 2, 0, 0]], "G": [[1.0, 1, 1, 0]]}
    large = {"A": grid.A, "B": grid.B, "G": grid.A[:2]}
    order = rng.permutation(404)
    A, B, G = (
        sparse.block_diag([sparse.csr_array(small[name]), large[name]], format="csr")[:, order] for name in "ABG"
    )
    options = {"equality": (B, np.append(1, grid.d)), "inequality": (G, [4, -1, 20], None), "bounds": (-2.9, 30)}
    return A, np.append(rng.standard_normal(7), grid.b), options, int(np.argmax(order == 3))


@pytest.mark.parametrize("is_quadratic", [False, True])
def test_a_search_by_parts_gives_all_that_a_search_of_the_whole_does(is_quadratic):
    A, b, options, _ = two_parts()
    if is_quadratic:
        solve = partial(sq.solve_qp, A.T @ A + sparse.eye_array(404), -b @ A, **options)
        fields = ["objective"]
    else:
        solve = partial(sq.solve, A, b, sigma=np.linspace(1, 2, len(b)), damp=0.5, **options)
        fields = ["residual", "weighted_residual", "sum_of_squares", "rank", "dof"]
    fields += ["x", "multipliers", "inequality_multipliers", "bound_multipliers", "active_inequalities"]
    with mock.patch.object(parts, "groups", return_value=[]):
        whole = solve()
    for solution in (solve(), solve(warm_start=whole)):
        for name in fields:
            assert np.allclose(getattr(solution, name), getattr(whole, name), rtol=1e-13, atol=1e-13), name
        assert solution.x_errors.max() < 1e-13 and solution.optimality.stationarity < 1e-14


def test_what_is_wrong_with_a_part_is_told_in_the_numbers_of_the_whole():
    A, b, options, idle = two_parts()
    with pytest.warns(sq.RankWarning) as caught:
        sq.solve(A, b, **options)
    assert list(caught[0].message.columns) == [idle]
    options["inequality"] = options["inequality"][0], [4, -1, 1000], None
    with pytest.raises(sq.InfeasibleError, match="rows 2 of G"):
        sq.solve(A, b, damp=1.0, **options)
