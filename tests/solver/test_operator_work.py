"""What an operator's products are spent on, and its tolerances, starts, norm constraints and statistics."""

import math
import pickle
import warnings

import numpy as np
import oracle
import pytest
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import sparselsq as sq


class Counted(LinearOperator):
    def __init__(self, M):
        super().__init__(M.dtype, M.shape)
        self.M, self.products = M, 0

    def _matvec(self, x):
        self.products += 1
        return self.M @ x

    def _rmatvec(self, y):
        self.products += 1
        return self.M.conj().T @ y


class RealUnknowns(Counted):
    def _matvec(self, x):
        assert np.isrealobj(x)
        return self.M @ x

    def _rmatvec(self, y):
        return (self.M.conj().T @ y).real


def blur(n):
    return ndimage.gaussian_filter1d(np.eye(n), 3.0, mode="wrap")


def damped(A, b, damp):
    return linalg.lstsq(np.vstack([A, damp * np.eye(A.shape[1])]), np.append(b, np.zeros(A.shape[1])))[0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("rtol", "most"), [(None, 2.0), (1e-5, 1.5)])
def test_a_damped_operator_takes_few_more_products_than_lsqr(rtol, most, rng):
    M, b = blur(400), rng.standard_normal(400)
    A, exact = Counted(M), damped(M, b, 0.1)
    solution = sq.solve(A, b, damp=0.1, rtol=rtol)
    error = oracle.relative_error(solution.x, exact)
    assert error <= solution.error_estimate <= (rtol or 1e-13)
    by_lsqr = lsqr(M, b, 0.1, 0, 0, 0, int(A.products / 2 / most))[0]
    assert oracle.relative_error(by_lsqr, exact) > error


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("damp", [0.0, 1e-6, 1e-3])
@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_a_weak_direction_is_found_at_any_tolerance(form, damp, rtol, rng):
    """It holds most of x, although the residual is tiny long before the iteration meets it."""
    U, V = (linalg.qr(rng.standard_normal((size, 40)), mode="economic")[0] for size in (60, 40))
    A, b = U * np.append(np.linspace(1, 0.5, 39), 1e-4) @ V.T, U @ np.append(np.ones(39), 1e-3)
    solution = sq.solve(form(A), b, damp=damp, rtol=rtol, method="iterative")
    assert oracle.relative_error(solution.x, oracle.solve(A, b, damp=damp)) <= solution.error_estimate <= rtol


def test_single_precision_meets_a_loose_tolerance(rng):
    M, b = blur(300).astype(np.float32), rng.standard_normal(300)
    A = LinearOperator(M.shape, lambda x: M @ x.astype(M.dtype), lambda y: M.T @ y.astype(M.dtype), dtype=M.dtype)
    solution = sq.solve(A, b, damp=0.1, rtol=1e-4)
    assert oracle.relative_error(solution.x, damped(M, b, 0.1)) <= solution.error_estimate <= 1e-4


@pytest.mark.parametrize("damp", [0.3, 1e-2])
def test_a_run_that_ends_in_one_step(damp, rng):
    for _ in range(10):
        A, b = rng.standard_normal((1, 3)), rng.standard_normal(1)
        oracle.check(sq.solve(aslinearoperator(A), b, damp=damp), oracle.solve(A, b, damp=damp))


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")
def test_a_gradient_of_noise_in_the_null_space_moves_nothing(rng):
    for _ in range(20):
        A, b = np.outer(rng.integers(1, 4, 9), rng.integers(1, 4, 7)) * 1.0, rng.standard_normal(9)
        oracle.check(sq.solve(aslinearoperator(A), b), oracle.minimum_norm(A, b)[0], 1e-12)


def test_the_rounding_of_a_long_sum_of_equal_terms():
    A, b = aslinearoperator(sparse.csr_array(np.ones((100_000, 1)))), np.repeat([1.7, -0.424], [20_000, 80_000])
    solution = sq.solve(A, b, rtol=2e-9)
    assert abs(solution.x[0] * len(b) / math.fsum(b) - 1) <= solution.error_estimate


def test_a_slightly_wrong_transpose_shows_in_the_estimate(rng):
    M, b = rng.standard_normal((40, 10)), rng.standard_normal(40)
    other = M + 1e-12 * rng.standard_normal(M.shape)
    solution = sq.solve(LinearOperator(M.shape, M.__matmul__, other.T.__matmul__, dtype=float), b)
    oracle.check(solution, oracle.solve(M, b), 1e-8)


def test_a_few_uneven_columns_are_seen(rng):
    M, b = rng.standard_normal((600, 300)), rng.standard_normal(600)
    scales = np.append([1e-7, 1e3], np.ones(298))
    solution = sq.solve(aslinearoperator(M * scales), b, rtol=1e-10)
    assert oracle.relative_error(solution.x, linalg.lstsq(M, b)[0] / scales) < 1e-10


def test_a_start_saves_products(rng):
    A, b = Counted(blur(300)), rng.standard_normal(300)
    first, cold = sq.solve(A, b, damp=0.1, rtol=1e-8), A.products
    for start in ({"x0": first.x}, {"warm_start": first}):
        A.products = 0
        again = sq.solve(A, b * (1 + 1e-6), damp=0.1, rtol=1e-8, **start)
        assert A.products < 0.7 * cold and oracle.relative_error(again.x, first.x * (1 + 1e-6)) < 2e-8


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("rank", [4, 10])
def test_a_start_leaves_nothing_in_the_null_space(form, rank, rng):
    A, b = rng.integers(-3, 4, (30, rank)) @ rng.integers(-2, 3, (rank, 12)) * 1.0, rng.standard_normal(30)
    A[:, 0] = 0
    given = {"preconditioner": np.eye(12)} if rank == 10 else {"method": "iterative"}
    with pytest.warns(sq.RankWarning):
        solution = sq.solve(form(A), b, x0=np.ones(12), **given)
    oracle.check(solution, oracle.minimum_norm(A, b)[0], 1e-12)


def test_a_callback_sees_each_step_and_stops_at_once(rng):
    A, b, seen = Counted(blur(300)), rng.standard_normal(300), []

    def watch(x):
        seen.append((A.products, x))
        if len(seen) == 10:
            raise StopIteration

    with pytest.warns(sq.AccuracyWarning, match="callback"):
        solution = sq.solve(A, b, damp=0.01, callback=watch)
    assert (np.diff([products for products, _ in seen]) == 2).all() and A.products <= seen[-1][0] + 1
    assert np.array_equal(solution.x, seen[-1][1])


def test_a_callback_sees_all_columns_of_a_block(rng):
    A, b, seen = rng.standard_normal((50, 20)), rng.standard_normal((50, 3)) * [1, 0, 1e9], []
    solution = sq.solve(A, b, method="iterative", callback=seen.append)
    assert len(seen) > 10 and {x.shape for x in seen} == {(20, 3)} and np.array_equal(seen[-1], solution.x)


def test_an_ill_posed_operator_is_given_up_early(rng):
    one = ndimage.gaussian_filter1d(np.eye(16), 2.0, mode="wrap")
    A = Counted(np.kron(one, one))
    with pytest.raises(sq.ConvergenceError, match=r"without a gap.*damp"):
        sq.solve(A, rng.random(256))
    assert A.products < 10 * 256


def test_a_slow_operator_that_converges_is_not_given_up():
    A = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(2100, 2100), format="csr")
    solution = sq.solve(aslinearoperator(A), np.ones(2100), rtol=1e-6)
    assert oracle.relative_error(solution.x, np.arange(1.0, 2101)) < 1e-6


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("share", [1e-3, 0.5, 1 - 1e-6, 2])
def test_a_norm_constraint(form, rtol, share, rng):
    A, b, sigma = rng.standard_normal((40, 15)), 1e5 * rng.standard_normal(40), rng.uniform(0.5, 2, 40)
    radius, seen = share * np.linalg.norm(sq.solve(A, b, sigma=sigma).x), []
    best = sq.solve_norm_constrained(A, b, radius, sigma=sigma)
    for x0 in (None, 1.01 * best.x):
        solution = sq.solve_norm_constrained(form(A), b, radius, sigma=sigma, rtol=rtol, x0=x0, callback=seen.append)
        assert oracle.relative_error(solution.x, best.x) <= solution.error_estimate + 1e-15 <= (rtol or 1e-12)
        assert np.linalg.norm(solution.x) <= radius * (1 + 1e-15) and np.array_equal(seen[-1], solution.x)
        assert solution.residual == pytest.approx(b - A @ solution.x)
        assert solution.weighted_residual == pytest.approx(solution.residual / sigma**2)
        assert solution.sum_of_squares == pytest.approx(solution.residual @ solution.weighted_residual)
        assert solution.multipliers == pytest.approx(best.multipliers, rel=1e-2, abs=1e-2)


def test_a_norm_constraint_regularises_an_ill_posed_operator(rng):
    M, b = blur(100), rng.standard_normal((100, 2)) @ [1, 1j]
    exact = damped(M, b, 0.02)
    solution = sq.solve_norm_constrained(aslinearoperator(M), b, np.linalg.norm(exact))
    assert np.linalg.norm(solution.x - exact) < 1e-12 * np.linalg.norm(exact)
    assert solution.multipliers == pytest.approx([0.02**2], rel=1e-10)


def test_an_operator_cannot_stretch_x():
    with pytest.raises(sq.MethodError, match="exact=False"):
        sq.solve_norm_constrained(aslinearoperator(np.eye(2)), [1, 2], 9.0, exact=True)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("steps", [1, 3])
def test_a_callback_stops_a_norm_constraint(form, steps, rng):
    seen = iter(range(steps - 1))
    with pytest.warns(sq.AccuracyWarning, match="callback"):
        sq.solve_norm_constrained(form(blur(30) + np.eye(30)), rng.random(30), 0.1, callback=lambda x: next(seen))


@pytest.mark.parametrize("dtype", [float, complex])
def test_real_unknowns_with_complex_data(dtype, rng):
    C, b = 1e9 * rng.standard_normal((8, 3, 2)) @ [1, 1j], rng.standard_normal((8, 2)) @ [1, 1j]
    A, sigma = RealUnknowns(C), rng.uniform(1, 2, 8)
    A.dtype = np.dtype(dtype)
    rows, sides, twice = np.r_[C.real, C.imag], np.r_[b.real, b.imag], np.r_[sigma, sigma]
    factor = pickle.loads(pickle.dumps(sq.factorize(A)))
    factor.refactor(sigma=sigma)
    assert factor.shape == (8, 3)
    for solution in (sq.solve(A, b, sigma=sigma), sq.solve(A, b, cov=np.diag(sigma**2)), factor.refactorize().solve(b)):
        oracle.check(solution, oracle.solve(rows, sides, sigma=twice))
        assert solution.residual == pytest.approx(b - C @ solution.x) and solution.dof == 13
    assert factor.covariance() == pytest.approx(sq.factorize(rows, sigma=twice).covariance(), rel=1e-9, abs=0)
    oracle.check(sq.solve(A, b, bounds=(0, None)), sq.solve(rows, sides, bounds=(0, None)).x)
    short = sq.solve_norm_constrained(A, b, 1e-11)
    oracle.check(short, sq.solve_norm_constrained(rows, sides, 1e-11).x)
    assert short.residual == pytest.approx(b - C @ short.x)
    with pytest.raises(sq.InputError, match="real unknowns"):
        sq.solve(A, b, equality=([[1, 1j, 0]], [0]))


@pytest.mark.parametrize("kind", ["damped", "complex", "constrained", "deficient"])
def test_covariances_of_an_operator(kind, rng):
    A, G = rng.integers(-9, 9, (30, 8)) * 1.0, rng.standard_normal((2, 8))
    options = {"damped": {"damp": 2.0}, "constrained": {"equality": [G[0], np.eye(8)[1]]}}.get(kind, {})
    if kind == "complex":
        A = A + 1j * rng.standard_normal(A.shape)
    if kind == "deficient":
        A[:, 0] = A[:, 1] - A[:, 2]
    with warnings.catch_warnings(action="ignore", category=sq.RankWarning):
        ours, exact = (sq.factorize(form, sigma=0.1, **options) for form in (aslinearoperator(A), A))
    for call in (
        lambda factor: factor.variances(),
        lambda factor: factor.variances(G[1:]),
        lambda factor: factor.covariance([5, 1]),
        lambda factor: factor.covariance_blocks([[0, 1], [1, 7]]),
    ):
        assert abs(call(ours) - call(exact)).max() <= 1e-10 * abs(call(exact)).max()


def test_too_many_variances_of_an_operator_are_refused():
    factor = sq.factorize(aslinearoperator(sparse.diags_array(np.linspace(0, 1, 20_000))), damp=0.1)
    for call in (factor.variances, factor.covariance):
        with pytest.raises(sq.MethodError, match=r"20,000 solves.*covariance\(columns\)"):
            call()
    assert factor.covariance([0]) == pytest.approx(100)
