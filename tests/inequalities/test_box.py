"""Bounds alone: the route without a factor, and the quick path for dense rows."""

import numpy as np
import oracle
import pytest
from mixtures import exact_non_negative, mixture
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from tomography import scan

import sparselsq as sq

NON_NEGATIVE = (0, None)
FORMS = {
    "dense": lambda A, b, **given: sq.solve(A, b, **given),
    "matrix": lambda A, b, **given: sq.solve(A, b, method="iterative", **given),
    "operator": lambda A, b, **given: sq.solve(aslinearoperator(A), b, **given),
}
each_form = pytest.mark.parametrize("form", FORMS)


def noisy(seed=0, m=60, n=25):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)) * 2.0 ** rng.integers(-2, 3, n), rng.standard_normal(m), rng


def counted(A):
    calls = []
    return LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, lambda y: y @ A, dtype=float), calls


@each_form
def test_the_optimum_is_the_exact_one(form):
    A, b, _ = noisy()
    solution = FORMS[form](A, b, bounds=NON_NEGATIVE)
    oracle.check(solution, exact_non_negative(A, b), tolerance=1e-14 if form == "operator" else 3e-16)
    assert [attempt.method for attempt in solution.attempts] == ["pivoting" if form == "dense" else "iterative"]


@each_form
@pytest.mark.parametrize("weighting", ["sigma", "weights"])
@pytest.mark.parametrize("size", [1e-20, 1.0, 1e30])
def test_all_fields_agree_with_the_general_search(form, weighting, size):
    A, b, rng = noisy(1)
    lower, upper = rng.choice([-np.inf, -0.1, 0, 0.05], 25), rng.choice([0.05, 0.2, np.inf], 25)
    weights = np.append(np.inf if weighting == "sigma" else 0, rng.uniform(0.3, 3, 59))
    given = {"bounds": (size * lower, size * upper), "damp": 0.7, weighting: weights}
    found, known = FORMS[form](A, size * b, **given), sq.solve(A, size * b, method="interior", **given)
    for name in ("x", "residual", "weighted_residual", "bound_multipliers"):
        assert oracle.relative_error(getattr(found, name), getattr(known, name)) < 1e-14
    assert np.array_equal(found.active_bounds, known.active_bounds)
    assert (found.rank, found.dof, len(found.attempts)) == (known.rank, known.dof, 1)
    assert found.sum_of_squares == pytest.approx(known.sum_of_squares, rel=1e-14)


@each_form
@pytest.mark.parametrize("kind", ["counts", "spectra"])
def test_data_without_noise_leave_every_bound_weak(form, kind):
    A, b, _ = mixture(kind, 60, 20, 4)
    solution = FORMS[form](A, b, bounds=NON_NEGATIVE)
    oracle.check(solution, exact_non_negative(A, b), tolerance=1e-13 if form == "operator" else 1e-15)
    assert solution.x.min() == 0 and len(solution.attempts) == 1


@pytest.mark.parametrize("kind", ["counts", "spectra", "peaks"])
def test_a_wide_mixture_needs_no_general_search(kind):
    A, b, x = mixture(kind, 96, 300, 5)
    solution = sq.solve(A, b, bounds=NON_NEGATIVE)
    assert oracle.relative_error(solution.x, x) < 1e-13 and solution.error_estimate < 1e-15
    assert "dense rows" in solution.summary()


@each_form
@pytest.mark.parametrize("column", ["repeated", "empty"])
def test_other_minima_are_reported_and_do_not_depend_on_the_start(form, column):
    A, b, rng = noisy()
    used = exact_non_negative(A, b).argmax()
    A = np.column_stack([A, A[:, used] * (column == "repeated")])
    with pytest.warns(sq.RankWarning, match="not unique") as caught:
        first, second = (FORMS[form](A, b, bounds=NON_NEGATIVE, x0=x0).x for x0 in (None, rng.random(26)))
    assert len(caught) == 2 and np.array_equal(first, second)
    assert abs(A @ caught[0].message.certificate).max() < 1e-12


@pytest.mark.parametrize("form", ["matrix", "operator"])
def test_the_bounds_alone_may_determine_x_without_a_factor(form):
    A, b, x = mixture("counts", 20, 40, 2)
    oracle.check(FORMS[form](A, b, bounds=NON_NEGATIVE), x, tolerance=1e-13)
    with pytest.warns((sq.RankWarning, sq.AccuracyWarning), match="determine"):
        FORMS[form](np.column_stack([A, b]), b, bounds=NON_NEGATIVE)


@each_form
def test_all_unknowns_on_their_bounds(form):
    A, _, _ = mixture("counts", 20, 8, 2)
    solution = FORMS[form](A, -A.sum(axis=1), bounds=(1, 2))
    assert (solution.x == 1).all() and (solution.active_bounds == -1).all()
    assert not FORMS[form](A, np.zeros(20), bounds=NON_NEGATIVE).x.any()


def test_tomography_takes_the_route_without_a_factor_and_has_every_digit():
    A, b = scan(44, 1500)
    solution = sq.solve(A, b, bounds=NON_NEGATIVE)
    assert [attempt.method for attempt in solution.attempts] == ["iterative"]
    free = solution.x > 0
    assert oracle.relative_error(solution.x[free], sq.solve(A[:, free], b).x) < 3e-16
    assert (((A @ solution.x - b) @ A)[~free] > 0).all()


def test_rtol_a_start_and_a_preconditioner_each_save_products():
    A, b = scan(24, 500)
    exact = sq.solve(A, b, bounds=NON_NEGATIVE, method="iterative").x
    counts = []
    inverse = np.linalg.inv((A.T @ A).toarray())
    for given in ({}, {"rtol": 1e-4}, {"x0": exact}, {"preconditioner": (inverse + inverse.T) / 2}):
        operator, calls = counted(A)
        solution = sq.solve(operator, b, bounds=NON_NEGATIVE, **given)
        assert oracle.relative_error(solution.x, exact) <= solution.error_estimate <= given.get("rtol", 1e-11)
        counts.append(len(calls))
    assert max(counts[1:3]) < 0.8 * counts[0] < 300


def test_weights_beyond_the_range_of_the_iteration_are_refused():
    A, b, _ = noisy()
    with pytest.raises(sq.ConvergenceError, match="differ too much"):
        sq.solve(aslinearoperator(A), b, sigma=np.logspace(-200, 200, 60), bounds=NON_NEGATIVE)


def test_a_blur_without_damping_is_given_up_early():
    t = np.arange(24)
    blur = np.exp(-((t[:, None] - t) ** 2) / 10)
    A = sparse.kron(blur, blur).toarray()
    operator, calls = counted(A)
    with pytest.raises(sq.ConvergenceError, match="damp"):
        sq.solve(operator, np.random.default_rng(0).normal(A.sum(axis=1), 0.01), bounds=NON_NEGATIVE)
    assert len(calls) < 10_000


def test_an_operator_in_single_precision_has_an_honest_estimate():
    A, b, _ = noisy()
    A = A.astype(np.float32)
    operator = LinearOperator(A.shape, lambda x: A @ x.astype("f4"), lambda y: y.astype("f4") @ A, dtype="f4")
    solution = sq.solve(operator, b, bounds=NON_NEGATIVE, rtol=1e-4)
    assert oracle.relative_error(solution.x, exact_non_negative(A.astype(float), b)) <= solution.error_estimate


@pytest.mark.parametrize(
    "given", [{"inequality": (np.ones(25), 0, 1)}, {"equality": (np.ones(25), [1])}, {"method": "interior"}]
)
def test_an_operator_refuses_what_needs_a_factor(given):
    A, b, _ = noisy()
    with pytest.raises(sq.MethodError, match="pass A as a matrix"):
        sq.solve(aslinearoperator(A), b, bounds=NON_NEGATIVE, **given)


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("as_program", [False, True])
def test_a_callback_sees_the_search_in_independent_parts_and_may_stop_it(method, as_program):
    A, b, _ = noisy()
    A, b = sparse.block_diag([A] * 6 + [scan(12, 200)[0]], "csr"), np.append(np.tile(b, 6), scan(12, 200)[1])
    given = {"bounds": (0, 0.9), "inequality": (np.eye(1, A.shape[1]), None, 1), "method": method}

    def solve(callback):
        if as_program:
            return sq.solve_qp(A.T @ A, -b @ A, callback=callback, **given)
        return sq.solve(A, b, callback=callback, **given)

    def stop(x):
        seen.append(x)
        raise StopIteration

    seen = []
    assert np.array_equal(solve(seen.append).x, seen[-1])
    assert len(seen) > 2 and all(0 <= x.min() <= x.max() <= 0.9 for x in seen)
    seen.clear()
    with pytest.warns(sq.AccuracyWarning, match="callback has stopped"):
        assert np.array_equal([solve(stop).x], seen)


@pytest.mark.parametrize("seed", [0, 11, 22, 86, 109])
def test_a_limit_missed_by_rounding_hides_no_wrong_sign_between_nearly_equal_columns(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((9, 7))
    A[:, -1] = A[:, 0] + 1e-10 * rng.standard_normal(9)
    b = A @ [1.0, 40, 0, 0, 0, 17, 0]
    exact = oracle.solve_qp(
        *oracle.normal(A, b, np.ones(9)), np.empty((0, 7)), np.empty(0), (np.eye(7), np.zeros(7), np.full(7, np.inf))
    )
    for x0 in (None, [1, 1, 1, 1, 1, 1, -1]):
        solution = sq.solve(A, b, bounds=NON_NEGATIVE, x0=x0)
        assert oracle.relative_error(solution.x, exact) <= 10 * solution.error_estimate <= 1e-7


def test_an_unknown_may_belong_at_the_opposite_bound_although_its_multiplier_has_no_sign():
    rng = np.random.default_rng(1044)
    A = rng.standard_normal((9, 6)) * 10 ** rng.uniform(-1, 1, 6)
    A[:, -1] = A[:, 0] + 10 ** -rng.uniform(3, 13) * rng.standard_normal(9)
    x = np.append(1, (rng.random(6) * (rng.random(6) < 0.5))[1:])
    b = A @ x
    cold, warm = (sq.solve(A, b, bounds=(0, 1), x0=x0) for x0 in (None, rng.standard_normal(6)))
    assert oracle.relative_error(warm.x, cold.x) <= 10 * (warm.error_estimate + cold.error_estimate) <= 1e-7


def test_an_operator_without_data_ignores_the_start():
    A, b, _ = noisy()
    assert not FORMS["operator"](A, 0 * b, bounds=NON_NEGATIVE, x0=np.ones(25)).x.any()


def test_the_rounding_of_a_long_sum_is_in_an_operators_estimate():
    b = np.repeat([1.2, -1.198], 10_000)
    solution = FORMS["operator"](sparse.csr_array(np.ones((len(b), 1))), b, bounds=NON_NEGATIVE, rtol=1e-9)
    assert abs(solution.x[0] / ((1.2 - 1.198) / 2) - 1) <= solution.error_estimate <= 1e-9


def test_products_of_two_slightly_different_matrices_are_warned_of():
    A, b, _ = noisy()
    rounded = A.astype(np.float32).astype(float)
    with pytest.warns(sq.AccuracyWarning, match="fewer digits than doubles"):
        solution = sq.solve(LinearOperator(A.shape, A.dot, rounded.T.dot, dtype=float), b, bounds=NON_NEGATIVE)
    assert oracle.relative_error(solution.x, exact_non_negative(A, b)) <= solution.error_estimate


@pytest.mark.parametrize("bounds", [None, NON_NEGATIVE])
def test_a_small_damping_raises_no_doubt_about_an_operators_residual(bounds):
    A, _, _ = noisy()
    solution = FORMS["operator"](A, A.sum(axis=1), damp=1e-6, bounds=bounds)
    oracle.check(solution, oracle.solve(A, A.sum(axis=1), damp=1e-6), 1e-13)
