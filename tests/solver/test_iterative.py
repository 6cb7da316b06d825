"""The iterative method, on matrices and on operators."""

import logging
import re
import warnings

import cliffs
import numpy as np
import oracle
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparselsq as sq

FORMS = pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@FORMS
@pytest.mark.parametrize("weighting", ["none", "sigma", "cov", "exact rows"])
def test_weights_damping_equalities_and_blocks(form, weighting, rng):
    A, b, B, d = (rng.standard_normal(shape) for shape in [(60, 20), (60, 3), (4, 20), (4, 3)])
    sigma = rng.uniform(0.2, 5, 60)
    cov = sparse.block_diag([[[2.0, 1], [1, 3]]] * 30).toarray()
    given = {"sigma": {"sigma": sigma}, "cov": {"cov": cov}}.get(weighting, {})
    if weighting == "exact rows" and form is sparse.csr_array:
        rows = {"A": np.vstack([A, B]), "b": np.vstack([b, d]), "sigma": np.append(np.ones(60), np.zeros(4))}
        solution = sq.solve(**rows, damp=0.5, method="iterative")
    else:
        solution = sq.solve(form(A), b, equality=(B, d), damp=0.5, method="iterative", **given)
    assert solution.method == "iterative" and (solution.rank, solution.dof) == (20, 64)
    for k in range(3):
        x, y = oracle.solve(A, b[:, k], B, d[:, k], damp=0.5, multipliers=True, **given)
        assert oracle.relative_error(solution.x[:, k], x) <= min(1e-14, 10 * solution.error_estimate)
        assert not solution.multipliers.size or oracle.relative_error(solution.multipliers[:, k], y) < 1e-12


@FORMS
def test_complex(form, rng):
    A, b = rng.standard_normal((30, 8, 2)) @ [1, 1j], rng.standard_normal((30, 2)) @ [1, 1j]
    parts = oracle.solve(np.block([[A.real, -A.imag], [A.imag, A.real]]), np.append(b.real, b.imag))
    solution = sq.solve(form(A), b, method="iterative", preconditioner=np.linalg.inv(A.conj().T @ A))
    assert np.linalg.norm(solution.x - parts[:8] - 1j * parts[8:]) < 1e-14 * np.linalg.norm(parts)


@FORMS
def test_minimum_norm_in_the_callers_variables(form, rng):
    A, b = rng.integers(-3, 4, (30, 6)) @ rng.integers(-2, 3, (6, 10)) * 2.0 ** np.arange(10), rng.standard_normal(30)
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(form(A), b, method="iterative")
    oracle.check(solution, oracle.minimum_norm(A, b)[0], 1e-10)
    counts = solution.rank, solution.dof, solution.variance_factor
    assert counts == ((6, 24, solution.sum_of_squares / 24) if form is sparse.csr_array else (None, None, None))


@pytest.mark.parametrize("datum", [True, False])
def test_multigrid_on_a_cube(datum, caplog, recwarn):
    problem = cliffs.cube(24, datum)
    with caplog.at_level(logging.INFO, "sparselsq.planner"):
        solution = sq.solve(**problem, method="iterative")
    assert "multigrid" in caplog.messages[-1] and len(recwarn) == (not datum)
    oracle.check(solution, sq.solve(**problem, method="cholesky").x)
    assert solution.rank == 24**3 - (not datum)


def test_the_bits_do_not_depend_on_the_threads():
    problem = cliffs.scattered(20_000)
    one, two = (sq.solve(**problem, method="iterative", threads=threads).x for threads in (1, 2))
    assert (one == two).all()


def test_a_stall_is_an_error_and_a_preconditioner_ends_it():
    p = sq.gallery.conditioned(300, 150, condition=1e7)
    with pytest.raises(sq.ConvergenceError, match=r"stalled.*damp.*preconditioner"):
        sq.solve(p.A, p.b, method="iterative")
    P = np.linalg.inv(np.linalg.qr(oracle.dense(p.A))[1])
    M = aslinearoperator(P) @ aslinearoperator(P.T)
    oracle.check(sq.solve(p.A, p.b, preconditioner=M), sq.solve(p.A, p.b).x)


def test_too_few_steps_warn():
    with pytest.warns(sq.AccuracyWarning):
        sq.solve(**cliffs.scattered(500), method="iterative", max_iterations=1)


def test_a_square_operator_that_seems_to_meet_every_row(rng):
    """Its rounded residual is often exactly zero, whatever the error."""
    for _ in range(100):
        A = np.ones((2, 2)) + 1e-3 * rng.standard_normal((2, 2))
        b = A @ rng.standard_normal(2)
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            solution = sq.solve(aslinearoperator(A), b)
        assert oracle.relative_error(solution.x, oracle.solve(A, b)) <= min(10 * solution.error_estimate, 1e-9)


def test_a_pylops_operator(rng):
    pylops = pytest.importorskip("pylops")
    A = pylops.VStack([pylops.Identity(50), 3 * pylops.FirstDerivative(50, kind="forward")])
    b = rng.standard_normal(100)
    oracle.check(sq.solve(A, b), oracle.solve(A.todense(), b))


def test_an_operator_in_single_precision_warns_and_is_honest(rng):
    A, b = rng.standard_normal((80, 20)).astype(np.float32), rng.standard_normal(80)
    single = LinearOperator(A.shape, lambda x: A @ x.astype(A.dtype), lambda y: A.T @ y.astype(A.dtype), dtype=A.dtype)
    with pytest.warns(sq.AccuracyWarning):
        solution = sq.solve(single, b)
    oracle.check(solution, oracle.solve(A.astype(float), b), 1e-5)


def advised_arguments(A, b):
    """The expressions that the error message tells the caller to use."""
    with pytest.raises(sq.InputError) as caught:
        sq.solve(A, b)
    return re.findall("`(.*?)`", str(caught.value))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_advice_for_complex_unknowns_and_real_data_works(rng, dtype):
    C, b = rng.standard_normal((12, 3, 2)) @ [1, 1j], rng.standard_normal(12)
    A = LinearOperator(C.shape, lambda x: (C @ x).real, lambda y: C.conj().T @ y, dtype=dtype)
    operator, unknowns = advised_arguments(A, b)
    solution = sq.solve(eval(operator, {"A": A, "np": np, "LinearOperator": LinearOperator}), b)
    exact = oracle.solve(np.c_[C.real, -C.imag], b)
    assert eval(unknowns, {"x": solution.x}) == pytest.approx(exact[:3] + 1j * exact[3:], rel=1e-13)


def test_a_complex_operator_that_is_declared_real_is_told_so(rng):
    C = rng.standard_normal((8, 3, 2)) @ [1, 1j]
    with pytest.raises(sq.InputError, match="give A a complex dtype"):
        sq.solve(LinearOperator(C.shape, lambda x: C @ x, lambda y: C.conj().T @ y, dtype=float), np.ones(8))


@pytest.mark.parametrize(
    ("rmatvec", "message"),
    [(None, "no rmatvec"), (lambda y: y[:2], "transpose"), (lambda y: np.full(2, np.nan), "entry 0 of A.rmatvec")],
)
def test_a_bad_operator_is_named(rmatvec, message):
    with pytest.raises(sq.InputError, match=message):
        sq.solve(LinearOperator((3, 2), lambda x: np.append(x, x.sum()), rmatvec, dtype=float), [1, 2, 4])


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [(np.eye(3), "shape"), ([[1, 2], [0, 1]], "not symmetric"), (-np.eye(2), "not positive definite")],
)
def test_a_bad_preconditioner_is_named(preconditioner, message):
    with pytest.raises(sq.InputError, match=message):
        sq.solve(np.eye(2), [1, 2], preconditioner=preconditioner)


@pytest.mark.parametrize(
    "call",
    [
        lambda A: sq.solve(A, [1, 2], method="cholesky"),
        lambda A: sq.solve(A, [1, 2], inequality=([1, 1], 0, 1)),
        lambda A: sq.solve(A, [1, 2], ordering="amd"),
        lambda A: sq.solve_total(A, [1, 2]),
        lambda A: sq.factorize(A).leverages(),
        lambda A: sq.factorize(A).add_rows([1, 1]),
    ],
)
def test_what_needs_entries_says_so(call):
    with pytest.raises(sq.SparseLsqError, match="entries"):
        call(aslinearoperator(np.eye(2)))
