"""Inequalities and quadratic programs, judged by their optimality conditions, exact solves and published optima."""

import csv

import cliffs
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import block_covariance, quadratic_program, random_sparse, uneven
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import sparselsq as sq
from sparselsq.inequalities import search
from sparselsq.solver.methods import multiprecision

searches = pytest.mark.parametrize("method", ["auto", "lcp", "interior"])
quietly = pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")

PROGRAMS = """AUG2DC AUG2DCQP BOYD1 CONT-050 CONT-200 DTOC3 DUAL1 DUAL2 DUAL4 DUALC1 GENHS28 HS118 HS21 HS268 HS35 HS51
HS52 HS53 HS76 HUESTIS KSIP LASER LISWET1 LISWET10 LISWET12 LISWET2 LISWET3 LISWET5 LISWET6 LISWET7 LISWET8 MOSARQP1
POWELL20 QPCBLEND QPCBOEI1 QPCSTAIR STCQP1 YAO"""


def check_optimal(solution, gradient, size, B, d, G, rows, bounds, tolerance=1e-12):
    """The conditions of Karush, Kuhn and Tucker, recomputed. `size` is that of the gradient's terms."""
    x, y, z, w = solution.x, solution.multipliers, solution.inequality_multipliers, solution.bound_multipliers
    size = np.max(size + abs(y) @ abs(B) + abs(z) @ abs(G))
    assert abs(gradient - y @ B - z @ G - w).max() <= tolerance * size
    assert (abs(B @ x - d) <= 1e-13 * (abs(B) @ abs(x) + 1)).all()
    limited = (G @ x, abs(G) @ abs(x), rows, z, solution.active_inequalities), (x, 0, bounds, w, solution.active_bounds)
    for values, terms, (lower, upper), force, side in limited:
        slack = 1e-13 * (terms + 1)
        assert (values >= lower - slack).all()
        assert (values <= upper + slack).all()
        assert (abs(values - np.where(side < 0, lower, np.where(side > 0, upper, values))) <= slack).all()
        assert (force * side <= 0).all()
        assert not force[side == 0].any()
    assert max(vars(solution.optimality).values()) <= tolerance


@searches
@pytest.mark.parametrize("weighting", ["none", "sigma", "cov", "damp", "stiff"])
def test_least_squares_is_exact_on_its_active_set(weighting, method, backend):
    rng = np.random.default_rng(1)
    A, b, B, d = random_sparse(70, 30, 3, seed=2)
    G, rows, bounds = random_sparse(12, 30, 0, seed=3)[0], (-0.5, np.linspace(0.1, 2, 12)), (-0.3, 0.25)
    d = B @ np.full(30, 0.01)
    options = {
        "none": {},
        "sigma": {"sigma": 10 ** rng.uniform(-1, 1, 70)},
        "cov": {"cov": block_covariance(70, 4)},
        "damp": {"damp": 0.5},
        "stiff": {"sigma": rng.choice([1e-12, 1], 70, p=[0.2, 0.8])},
    }[weighting]
    solution = sq.solve(
        A, b, equality=(B, d), inequality=(G, *rows), bounds=bounds, method=method, backend=backend, **options
    )
    side = np.append(solution.active_inequalities, solution.active_bounds)
    K = np.vstack([G.toarray(), np.eye(30)])
    limits = np.where(side < 0, np.repeat([-0.5, -0.3], [12, 30]), np.append(rows[1], np.full(30, 0.25)))
    face = np.vstack([B.toarray(), K[side != 0]]), np.append(d, limits[side != 0])
    x, multipliers = oracle.solve(A, b, *face, multipliers=True, **options)
    oracle.check(solution, x)
    assert abs(side).sum() > 3
    assert (multipliers[3:] * side[side != 0] < 0).all()
    assert (abs(x) <= 0.3).all() and (G @ x >= -0.5 - 1e-14).all() and (G @ x <= rows[1] + 1e-14).all()
    found = np.append(
        solution.multipliers, np.append(solution.inequality_multipliers, solution.bound_multipliers)[side != 0]
    )
    assert oracle.relative_error(found, multipliers) <= 1e-9


@searches
@pytest.mark.parametrize("n", [10, 150])
def test_agrees_with_nnls_and_bvls(n, method):
    rng = np.random.default_rng(n)
    A, b = rng.standard_normal((2 * n, n)), rng.standard_normal(2 * n)
    np.testing.assert_allclose(sq.solve(A, b, bounds=(0, None), method=method).x, optimize.nnls(A, b)[0], atol=1e-13)
    bvls = optimize.lsq_linear(A, b, (-0.05, 0.1), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(sq.solve(A, b, bounds=optimize.Bounds(-0.05, 0.1), method=method).x, bvls, atol=1e-13)


@quietly
@pytest.mark.parametrize("form", ["rows", "program"])
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 14), st.integers(1, 9), st.integers(0, 3), st.integers(0, 25)),
    method=st.sampled_from(["auto", "interior"]),
    scale=st.sampled_from([1.0, 2.0**-200, 2.0**30]),
)
def test_degenerate_problems_terminate(form, seed, shape, method, scale):
    rng, (m, n, p, k) = np.random.default_rng(seed), shape
    A, B, G = (rng.integers(-1, 2, (count, n)) * 1.0 for count in (m, p, k))
    A, b, corner = scale * A, scale * rng.integers(-4, 5, m), rng.integers(-1, 2, n)
    rows = G @ corner - rng.choice([0, 0, 1, np.inf], k), G @ corner + rng.choice([0, 1, np.inf, np.inf], k)
    bounds = corner - rng.choice([0, 1, np.inf], n), corner + rng.choice([0, 2, np.inf, np.inf], n)
    given = {"equality": (B, B @ corner), "inequality": (G, *rows), "bounds": bounds, "method": method}
    if form == "program" and not (np.isfinite(rows).any() or np.isfinite(bounds).any()):
        return
    solution = sq.solve(A, b, **given) if form == "rows" else sq.solve_qp(A.T @ A, -A.T @ b, **given)
    size = abs(A.T) @ (abs(A) @ (abs(solution.x) + 1) + abs(b)) + (not A.any())
    check_optimal(solution, A.T @ (A @ solution.x - b), size, B, B @ corner, G, rows, bounds)


@pytest.mark.parametrize("name", PROGRAMS.split())
def test_maros_meszaros(shared_data, name):
    P, q, constant, (G, *rows), bounds = quadratic_program(shared_data, name)
    with open(shared_data / "qp" / "optima.csv") as table:
        optimum = next(float(row["optimum"]) for row in csv.DictReader(table) if row["name"] == name)
    solution = sq.solve_qp(P, q, inequality=optimize.LinearConstraint(G, *rows), bounds=bounds)
    assert solution.objective + constant == pytest.approx(optimum, rel=1e-6, abs=1e-9)
    check_optimal(solution, P @ solution.x + q, abs(P) @ abs(solution.x) + abs(q), G[:0], 0, G, rows, bounds)


def test_a_warm_start_needs_no_search():
    A, b, _, _ = random_sparse(400, 200, 0, seed=5)
    given = {"inequality": (random_sparse(150, 200, 0, seed=6)[0], -0.4, 0.4), "bounds": (-0.1, None)}
    first = sq.solve(A, b, **given)
    again = sq.solve(A, 1.001 * b, warm_start=first, **given)
    assert again.method == "pivoting"
    np.testing.assert_allclose(again.x, sq.solve(A, 1.001 * b, **given).x, rtol=0, atol=1e-15)
    program = sq.solve_qp(A.T @ A, -A.T @ b, warm_start=first, **given)
    assert program.method == "pivoting"
    np.testing.assert_allclose(program.x, first.x, rtol=0, atol=1e-14)


def test_dense_rows_and_several_right_hand_sides():
    A = sparse.vstack([sq.gallery.levelling_network(12).A, np.ones((1, 144))], format="csr")
    b = np.random.default_rng(7).standard_normal((A.shape[0], 2))
    solution = sq.solve(A, b, bounds=(-0.5, 0.5))
    for k in range(2):
        with threadpool_limits(1):  # LAPACK's threads would fight with the other test process
            expected = optimize.lsq_linear(A.toarray(), b[:, k], (-0.5, 0.5), method="bvls", tol=1e-14).x
        np.testing.assert_allclose(solution.x[:, k], expected, atol=1e-12)


@searches
@pytest.mark.parametrize("gap", [1.0, 1e-10])
def test_infeasible_rows_are_named(gap, method):
    G = np.array([[0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 1, -1]])
    given = {"equality": ([[1, -1, 0, 0]], [0]), "inequality": (G, [0, 2 + gap, -5], None), "method": method}
    for solver in (sq.solve, sq.solve_qp):
        with pytest.raises(sq.InfeasibleError, match="rows 1 of G") as caught:
            solver(np.eye(4), np.ones(4), bounds=(None, [1, None, 7, 7]), **given)
        assert (caught.value.rows, caught.value.inequality_rows, caught.value.bounds) == ([0], [1], [0])


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_unbounded_unknowns_are_named(bounds):
    with pytest.raises(sq.UnboundedError, match="unknowns 1, 2") as caught:
        sq.solve_qp([[1, 0, 0], [0, 1, -1], [0, -1, 1]], [1, -1, 0], bounds=bounds)
    assert caught.value.columns == [1, 2]


def test_a_cap_is_never_success(monkeypatch):
    monkeypatch.setattr(search.InteriorPoint, "guess", lambda path, _: (path._program.origin(), False))
    for cap in ("FEW_PIVOTS", "_BLOCK_PIVOTS", "MOST_PIVOTS"):
        monkeypatch.setattr(search, cap, 1)
    monkeypatch.setattr(multiprecision, "MAX_WORK", 0)
    with pytest.raises(sq.ConvergenceError):
        sq.solve_qp(np.eye(2), [1, 1], bounds=(0, 1), method="interior")


@pytest.mark.parametrize("bounds", [None, (-1, 1)])
@pytest.mark.parametrize(
    ("P", "fault"), [([[1, 2], [2, 1]], "not convex"), ([[1, 0], [0, -1]], "not convex"), ([[2, 1], [0, 2]], "mirror")]
)
def test_bad_matrices_are_refused(P, fault, bounds):
    with pytest.raises(sq.InputError, match=fault):
        sq.solve_qp(P, [0, 0], bounds=bounds)


def test_bad_limits_are_refused():
    with pytest.raises(sq.InfeasibleError, match="unknown 1 must lie"):
        sq.solve(np.eye(2), [1, 1], bounds=([0, 2], 1))
    with pytest.raises(sq.InputError, match=r"lower\[1\] is nan"):
        sq.solve(np.eye(2), [1, 1], bounds=([0, np.nan], 1))
    with pytest.raises(sq.InputError, match="real"):
        sq.solve(np.eye(2), [1j, 1], bounds=(0, 1))


@pytest.mark.parametrize("pairs", [[(0, 1), (2, 3)], ((0, None), (0, None)), [(0, 1)] * 3])
def test_a_pair_for_each_unknown_is_not_misread(pairs):
    with pytest.raises(sq.InputError, match="pair for each unknown"):
        sq.solve(np.eye(len(pairs)), np.ones(len(pairs)), bounds=pairs)


@pytest.mark.parametrize("held", ["mean", "twice"])
def test_a_floating_body(held, backend):
    A = sq.gallery.levelling_network(15).A
    P, q = A.T @ A, np.random.default_rng(8).standard_normal(225)
    B, d = (np.ones((1, 225)), [3.0]) if held == "mean" else (np.eye(225)[[0, 0]], [3.0, 3.0])
    exact = oracle.refined(sparse.block_array([[P, B[:1].T], [B[:1], None]]), np.append(-q, 3))
    solution = sq.solve_qp(P, q, equality=(B, d), backend=backend)
    oracle.check(solution, exact[:-1])
    np.testing.assert_allclose(solution.multipliers, -exact[-1] / len(d), rtol=1e-13)
    with pytest.raises(sq.UnboundedError):
        sq.solve_qp(0.1 * P, q - q.mean(), backend=backend)


@pytest.mark.parametrize("seed", range(6))
def test_uneven_scales_are_neither_infeasible_nor_unbounded(seed):
    """Under the stiffest weights the search may reach its cap, and must then say just that."""
    rng, capped = np.random.default_rng(seed), 0
    for _ in range(60):
        A, B, sigma = uneven(rng)
        b, d = rng.standard_normal(len(A)), B @ rng.uniform(0, 1, A.shape[1])
        try:
            solution = sq.solve(A, b, sigma=sigma, equality=(B, d), bounds=(0, None))
        except sq.ConvergenceError:
            capped += 1
            continue
        face = np.vstack([B, np.eye(A.shape[1])[solution.active_bounds != 0]])
        assert solution.x.min() >= 0 and solution.constraint_violation <= 1e-14 * (1 + abs(solution.x).max())
        if np.linalg.matrix_rank(face) == len(face):
            oracle.check(solution, oracle.solve(A, b, face, np.pad(d, (0, len(face) - len(d))), sigma=sigma), 1e-12)
    assert capped <= 1


def test_a_dense_spectrum_that_is_singular_to_working_precision():
    problem = cliffs.decays(300, 80)
    solution, (x, least) = sq.solve(**problem), optimize.nnls(problem["A"], problem["b"])
    assert solution.sum_of_squares <= least**2 * (1 + 1e-12) and np.array_equal(solution.x > 0, x > 0)


def test_totals_that_the_bounds_cannot_reach():
    problem = cliffs.calibration(2000)
    with pytest.raises(sq.InfeasibleError) as caught:
        sq.solve(**problem)
    (B, d), (row,) = problem["equality"], caught.value.rows
    assert (B @ problem["bounds"][1])[row] < d[row]
