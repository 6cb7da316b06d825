"""`auto` takes the route that suits the structure, and every route gives what the general one would."""

import logging
import pickle
import re
import warnings

import cliffs
import numpy as np
import oracle
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery
from sparselsq.linalg.analysis import Analyser
from sparselsq.problem.goal import Goal
from sparselsq.solver.krylov.solver import KrylovSolver
from sparselsq.support import memory


def factored(problem, **options):
    """The factor of a problem that is given as the keywords of `solve`, and its right-hand sides."""
    B, d = problem.get("equality", (None, None))
    rest = {name: value for name, value in problem.items() if name not in ("b", "equality")}
    return sq.factorize(**rest, equality=B, **options), (problem["b"], d)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sq.RankWarning):
        return call(*arguments, **options)


def with_copies(problem, count):
    A = problem["A"]
    return problem | {"A": sparse.csr_array(sparse.hstack([A, 2 * A[:, :count]]))}


@pytest.mark.parametrize(
    ("make", "size", "methods"),
    [
        (cliffs.table, 50, {"dual", "iterative"}),
        (cliffs.hierarchy, 4000, {"dual", "iterative"}),
        (cliffs.rays, 50, {"dual", "iterative"}),
        (cliffs.scattered, 2000, {"iterative"}),
    ],
)
def test_the_cliffs_avoid_the_normal_matrix(make, size, methods, caplog):
    problem = make(size)
    with caplog.at_level(logging.INFO, "sparselsq.planner"):
        solution = sq.solve(**problem)
    assert solution.method in methods and solution.error_estimate < 1e-15
    assert re.search(r": about \d+ ms, against .* for factoring", caplog.messages[-1])
    general = sq.solve(**problem, method="cholesky")
    oracle.check(solution, general.x, 1e-15)
    assert (solution.rank, solution.dof) == (general.rank, general.dof)
    assert solution.multipliers == pytest.approx(general.multipliers, rel=1e-11, abs=1e-13)


def test_networks_and_ill_conditioned_problems_are_factored():
    p = gallery.distance_network(60)
    assert sq.solve(p.A, p.b, equality=(p.B, p.d)).method == "cholesky"
    problem = cliffs.scattered(1500)
    mixing = sparse.diags_array([np.ones(1500), np.full(1499, -1.0)], offsets=[0, 1])
    solution = sq.solve(problem["A"] @ mixing @ mixing, problem["b"])
    assert solution.method in ("cholesky", "weighting") and solution.error_estimate < 1e-15


@pytest.mark.parametrize("make", [lambda: cliffs.table(40, redundant=True), lambda: cliffs.hierarchy(4000)])
def test_statistics_on_the_dual_route(make):
    problem = make()
    (factor, sides), general = factored(problem), factored(problem, method="cholesky")[0]
    solution, n = factor.solve(*sides), factor.shape[1]
    assert solution.method in ("dual", "iterative")
    assert solution.multipliers == pytest.approx(general.solve(*sides).multipliers, rel=1e-10, abs=1e-12)
    assert factor.variances() == pytest.approx(general.variances(), rel=1e-9)
    assert factor.leverages() == pytest.approx(general.leverages(), rel=1e-9)
    assert factor.covariance([0, 1, n - 1]) == pytest.approx(general.covariance([0, 1, n - 1]), rel=1e-8, abs=1e-12)
    assert factor.logdet() == pytest.approx(general.logdet(), rel=1e-9)
    assert (1 - factor.leverages()).sum() == pytest.approx(solution.dof)


def test_conflicting_totals_are_named():
    problem = cliffs.table(50, redundant=True)
    problem["equality"][1][3] += 1
    with pytest.raises(sq.ConflictError) as caught:
        sq.solve(**problem)
    assert len(caught.value.rows) == 100


@pytest.mark.parametrize("copies", [1, 40])
def test_the_rank_is_exact_on_first_use(copies):
    problem = cliffs.scattered(2000)
    with pytest.warns(sq.RankWarning) as caught:
        solution = sq.solve(**with_copies(problem, copies))
    assert solution.method == "iterative" and "rank deficient" in repr(solution)
    assert list(caught[0].message.columns) == [*range(copies), *range(2000, 2000 + copies)]
    x = sq.solve(**problem).x
    oracle.check(solution, np.concatenate([x[:copies] / 5, x[copies:], 2 * x[:copies] / 5]))
    stored = pickle.loads(pickle.dumps(solution))
    assert (stored.rank, stored.dof) == (solution.rank, solution.dof) == (2000, 8000)
    assert solution.variance_factor == solution.sum_of_squares / 8000 and "rank 2,000" in repr(solution)


def test_a_large_null_space_takes_one_damped_factor():
    problem, stages = cliffs.islands(20), []
    solution = quietly(sq.solve, **problem, backend="builtin", progress=stages.append)
    first = oracle.minimum_norm(problem["A"][:60, :36], problem["b"][:60])[0]
    assert oracle.relative_error(solution.x[:36], first) < 1e-15 and solution.error_estimate < 1e-14
    assert solution.rank == 20 * 35


def test_covariances_of_estimable_columns_need_no_null_basis(monkeypatch):
    A = cliffs.panel(600)["A"]
    slopes, effects = A[:, -2:].toarray(), A[:, :-2].toarray()
    left = slopes - effects @ np.linalg.lstsq(effects, slopes, rcond=1e-10)[0]
    monkeypatch.setattr("sparselsq.solver.rank.null_space.NullSpace.basis", lambda _: pytest.fail("a basis was formed"))
    for method in ("auto", "cholesky", "iterative"):
        covariance = quietly(sq.factorize, A, method=method).covariance([-2, -1])
        assert covariance == pytest.approx(np.linalg.inv(left.T @ left), rel=1e-9)


def test_many_right_hand_sides_pay_for_a_factorization():
    problem = cliffs.scattered(2000)
    factor = sq.factorize(problem["A"])
    first = factor.solve(problem["b"])
    block = factor.solve(np.outer(problem["b"], np.ones(400)))
    assert (first.method, block.method) == ("iterative", "cholesky")
    oracle.check(first, block.x[:, -1], 1e-15)


def test_an_inaccurate_answer_moves_to_a_factorization(monkeypatch):
    problem, solve_block = cliffs.scattered(2000), KrylovSolver.solve_block
    monkeypatch.setattr(KrylovSolver, "solve_block", lambda self, g, *_: solve_block(self, g, Goal(1e-5)))
    solution = sq.solve(**problem)
    assert solution.method == "cholesky" and solution.error_estimate < 1e-15


@pytest.mark.parametrize("make", [lambda: cliffs.table(50), lambda: cliffs.scattered(2000)])
def test_updates_and_new_values_on_a_shortcut(make):
    problem = make()
    (factor, (b, d)), A = factored(problem), sparse.csr_array(problem["A"])
    doubled = factor.refactorize(2 * A).solve(b, d)
    assert doubled.method != "cholesky"
    oracle.check(doubled, sq.solve(**problem | {"A": 2 * A}).x)
    factor.remove_rows([5])
    kept = {name: np.delete(problem[name], 5) for name in ("b", "weights") if name in problem}
    oracle.check(factor.solve(kept["b"], d), sq.solve(**problem | kept | {"A": A[np.arange(len(b)) != 5]}).x)


def test_what_cannot_be_factored_is_iterated_or_refused_without_an_ordering(monkeypatch):
    problem = cliffs.scattered(20_000)
    monkeypatch.setattr(memory, "available", lambda: 200e6)
    monkeypatch.setattr(Analyser, "best", property(lambda _: pytest.fail("the columns were ordered")))
    assert sq.solve(**problem).method == "iterative"
    with pytest.raises(sq.MemoryLimitError):
        sq.solve(**problem, sigma=10.0 ** -(30 * (np.arange(100_000) % 3 == 0)))


@pytest.mark.parametrize("name", ["Maragal_4", "lp_qap15"])
def test_public_matrices_of_deficient_rank(shared_data, name):
    from sparselsq.cli.benchmark import collection

    entries = (entry for folder in ("lsq", "lsq-large") for entry in collection.entries(shared_data / folder))
    p = collection.case(next(entry for entry in entries if name in entry.name), 0, 0).problem
    solution = quietly(sq.solve, p.A, p.b)
    assert np.linalg.norm(p.A.T @ solution.residual) <= 1e-12 * np.linalg.norm(p.A.T @ p.b)
    if name == "lp_qap15":
        assert solution.method == "iterative" and solution.rank == 5698
    else:
        exact = np.linalg.lstsq(p.A.toarray(), p.b, rcond=1e-11)[0]
        assert oracle.relative_error(solution.x, exact) < 1e-8
