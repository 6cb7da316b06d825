"""`verify` and `solve(verify=True)` against exact solutions."""

import copy
import pickle
from collections import Counter
from fractions import Fraction
from unittest import mock

import flint
import numpy as np
import oracle
import proving
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import sparselsq as sq
from sparselsq import gallery
from sparselsq.linalg import factorization
from sparselsq.solver import least_squares

A, B_SIDE = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 4])  # the solution is (4/3, 7/3)


def encloses(proof, exact):
    ends = zip(proof.lower.tolist(), exact, proof.upper.tolist(), strict=True)
    return proof.reason is None and all(lower <= value <= upper for lower, value, upper in ends)


def verdict(p, x, sigma=None, damp=0.0, limits=None, **options):
    """That of `proving` on the proof for an Example."""
    sigma = np.ones(len(p.b)) if sigma is None else sigma
    proof = sq.verify(p.A, p.b, x, sigma=sigma, damp=damp, equality=(p.B, p.d), **options)
    with flint.ctx.workprec(proving.BITS):
        weights = [flint.arb(value) ** -2 for value in sigma.tolist()]
        exact = proving.exact_solution(p.A.toarray(), p.b, p.B.toarray(), p.d, weights, damp, limits)
        return proving.judged(proof, x, exact)[0]


def test_the_enclosure_is_a_pair_of_neighbouring_doubles_however_wrong_x_is():
    for x in ([4 / 3, 7 / 3], [1.333, 2.333], [0, 0], [1e30, -1e30]):
        proof = sq.verify(A, B_SIDE, x)
        assert encloses(proof, [Fraction(4, 3), Fraction(7, 3)])
        assert (proof.upper == np.nextafter(proof.lower, np.inf)).all()


def test_the_printed_bound_is_rounded_up():
    proof = sq.verify(A, B_SIDE, [1.333, 2.333])
    assert proof.error_bound == pytest.approx(1.7541e-4, rel=1e-3) and "1.8e-04" in repr(proof)
    assert pickle.loads(pickle.dumps(proof)).error_bound == proof.error_bound


def test_an_exact_x_has_no_error():
    proof = sq.verify(A, [1, 2, 3], [1, 2])
    assert proof.error_bound == 0 and proof.lower.tolist() == proof.upper.tolist() == [1, 2]
    assert sq.verify(A, [0, 0, 0], [0, 0]).error_bound == 0


def test_no_relative_error_is_finite_against_a_solution_of_zero():
    proof = sq.verify(A, [1, 1, -1], [1e-9, 0])
    assert proof.error_bound == np.inf and encloses(proof, [0, 0])


def test_a_solution_of_zero():
    sigma = [0.3, 0.7, 1.1]
    assert sq.verify(A, -B_SIDE, [0, 0], sigma=sigma, bounds=(0, None)).error_bound == 0
    assert sq.verify(A, B_SIDE, [0, 0], sigma=sigma, equality=([[1, 2], [3, 4]], [0, 0])).error_bound == 0
    by_chance = sq.verify([[1], [1]], [0.1, -0.1], [0], sigma=0.3)
    assert encloses(by_chance, [0]) and by_chance.upper[0] < 1e-100


def test_hard_random_problems():
    verdicts = Counter(proving.examine(door, seed).verdict for door in proving.DOORS for seed in range(70))
    assert not verdicts["false"] and not verdicts["loose"]
    assert verdicts["tight"] > 6 * verdicts["unproved"]


@pytest.mark.parametrize("condition", [1e3, 1e8, 1e12])
@pytest.mark.parametrize("constraints", [0, 4])
def test_ill_conditioned_problems_need_no_decimals(condition, constraints):
    p = gallery.conditioned(60, 25, condition, constraints)
    x = oracle.solve(p.A, p.b, p.B, p.d) * (1 + 1e-11)
    with mock.patch("sparselsq.proof.definite._MAX_DECIMAL_WORK", 0):
        assert verdict(p, x) == "tight"


@pytest.mark.parametrize("decades", [10, 30, 60])
def test_stiff_weights(decades):
    p = gallery.distance_network(4)
    sigma = 10 ** np.random.default_rng(0).uniform(-decades, decades, len(p.b))
    assert verdict(p, oracle.solve(p.A, p.b, p.B, p.d, sigma=sigma) * (1 + 1e-9), sigma) == "tight"


@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize("heavy", [1e-16, 1e-40])
def test_one_wide_gap_in_the_weights_needs_no_decimals(share, heavy):
    """With the larger share, the heavy rows form loops and contradict each other."""
    p, rng = gallery.levelling_network(6), np.random.default_rng(0)
    sigma = np.where(rng.random(len(p.b)) < share, heavy, 1.0) * rng.uniform(0.5, 2, len(p.b))
    with mock.patch("sparselsq.proof.definite._MAX_DECIMAL_WORK", 0):
        assert verdict(p, oracle.solve(p.A, p.b, p.B, p.d, sigma=sigma) * (1 + 1e-9), sigma) == "tight"


@pytest.mark.parametrize("of_A", [1e-150, 1e150])
@pytest.mark.parametrize("of_b", [1e-140, 1.0, 1e140])
def test_any_units(of_A, of_b):
    p = gallery.conditioned(12, 5, 100.0, 2)
    p = gallery.Example(p.A * of_A, p.b * of_b, p.B, p.d * of_b / of_A)
    assert verdict(p, oracle.solve(p.A, p.b, p.B, p.d)) == "tight"


def test_ignored_and_exact_rows():
    rows, b = np.vstack([A, [5, 5], [1, -1]]), [1, 2, 4, np.nan, 0]
    assert encloses(sq.verify(rows, b, [0, 0], sigma=[1, 1, 1, np.inf, 0]), [Fraction(11, 6)] * 2)
    assert encloses(sq.verify(rows[:4], b[:4], [0, 0], weights=[1, 1, 1, 0]), [Fraction(4, 3), Fraction(7, 3)])


def test_complex_data_and_several_right_hand_sides():
    b = np.column_stack([B_SIDE, 2j * B_SIDE])
    solution = sq.solve(1j * A, b, verify=True)
    proof = sq.verify(1j * A, b, solution.x * [1, 1 + 1e-6])
    assert solution.error_bound < 1e-15 and proof.error_bound == pytest.approx(1e-6)
    assert proof.lower.shape == (2, 2) and abs(proof.upper - proof.lower).max() < 1e-15
    assert proof.lower[0, 0].imag <= Fraction(-4, 3) <= proof.upper[0, 0].imag
    assert proof.lower[1, 1].real <= Fraction(14, 3) <= proof.upper[1, 1].real


def test_exactly_redundant_equalities():
    proof = sq.verify(A, B_SIDE, [2, 2], equality=([[1, -1], [-3, 3], [0, 0]], [0, 0, 0]))
    assert encloses(proof, [Fraction(11, 6)] * 2)


def test_a_dense_constraint_and_a_dense_row():
    """The solution is planted: the residual is zero."""
    network = gallery.levelling_network(60).A
    network = network[np.diff(network.indptr) == 2].sign()
    rng = np.random.default_rng(0)
    x = 1.0 * rng.integers(-99, 100, network.shape[1])
    rows = sparse.vstack([network, 1.0 * rng.integers(1, 9, (1, len(x)))], format="csr")
    proof = sq.verify(rows, rows @ x, x * (1 + 1e-8), equality=(np.ones(len(x)), x.sum()))
    assert encloses(proof, x.tolist()) and proof.error_bound == pytest.approx(1e-8, rel=1e-3)


def test_damping_needs_no_factor():
    """With damp = 1, the solution is x = A'r for b = A x + r."""
    rng = np.random.default_rng(0)
    rows = sparse.random_array((6000, 4000), density=0.002, rng=rng, format="csr").sign()
    r = 1.0 * rng.integers(-9, 10, 6000)
    x = r @ rows
    with mock.patch.object(factorization, "shifted_cholesky", side_effect=AssertionError):
        proof = sq.verify(rows, rows @ x + r, x * (1 + 1e-7), damp=1.0)
    assert encloses(proof, x.tolist()) and proof.error_bound == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize("x", [[1.5, 2], [1.5 + 1e-7, 2 - 1e-7], [1.5, 2 + 1e-3], [4 / 3, 7 / 3], [0, 0]])
def test_the_active_bound_is_found(x):
    proof = sq.verify(A, B_SIDE, x, bounds=(0, 2))
    assert encloses(proof, [1.5, 2]) and proof.upper[1] == 2
    assert proof.error_bound == pytest.approx(np.hypot(x[0] - 1.5, x[1] - 2) / 2.5, rel=1e-3, abs=1e-30)


def test_an_active_row_given_twice_and_a_fixed_unknown():
    twice = sq.verify(A, B_SIDE, [1, 2], inequality=([[1, 1], [2, 2]], None, [3, 6]))
    assert encloses(twice, [1, 2])
    assert encloses(sq.verify(A, B_SIDE, [1, 2], bounds=([1, None], [1, None])), [1, 2.5])


def test_a_bound_at_which_an_equality_holds_the_unknown():
    solution = sq.solve(A, B_SIDE, sigma=0.3, equality=([3, 0], 3), bounds=(None, [1, 9]), verify=True)
    assert solution.x.tolist() == [1, 2.5] and solution.error_bound < 1e-15


def test_of_nearly_equal_limits_the_stricter_is_found():
    assert encloses(sq.verify([[1]], [0], [1], inequality=([[1], [1]], [1 - 1e-12, 1], None)), [1])
    assert encloses(sq.verify([[1]], [0], [0.1], inequality=([[10]], 1, None), bounds=(0.1, None)), [0.1])


def test_underflow_does_not_make_rows_independent():
    """Row 1 less 1.5 times row 0 sets x[110] to 1. Without the dense column, the squares in B B' are subnormal."""
    B, d, b = np.zeros((101, 112)), np.zeros(101), np.eye(112)[111]
    B[:, 0], B[0, 1:11] = 0.5, 15 / 16 * 2.0**-537
    B[1] = 1.5 * B[0]
    B[range(2, 101), range(11, 110)] = 2.0**-513
    d[1] = B[1, 110] = 1e-250
    proof = sq.verify(np.eye(112), b, b, equality=(B, d))
    assert proof.lower[110] <= 1 <= proof.upper[110]


def test_no_unknowns():
    assert sq.verify(np.zeros((2, 0)), [1, 1], []).reason == "there are no unknowns"


def test_bounds_make_a_wide_problem_unique():
    proof = sq.verify([[1, 1, 1], [1, 2, 3]], [1, 0], [0.5, 0, 0], bounds=(0, None))
    assert encloses(proof, [0.5, 0, 0]) and proof.error_bound < 1e-30


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([[1, 1], [2, 2], [3, 3]], B_SIDE), {}, "could not be proved unique"),
        (([[1, 0], [2, 0], [3, 0]], B_SIDE), {}, "no row holds the unknowns 1"),
        (([[1, 2]], [1]), {}, "more unknowns than rows"),
        ((A, B_SIDE), {"equality": ([[1, 1], [2, 2]], [1, 3])}, "contradict"),
        ((A, B_SIDE), {"equality": ([[0.1, 0.7], [0.1 * 3, 0.7 * 3]], [1, 3])}, "only to within rounding"),
        ((A, B_SIDE), {"bounds": (0, 1), "inequality": ([1, 1], 3, None)}, "no x meets the limits"),
        ((3 * A, [1, 2, 3]), {"inequality": ([1, 1], None, 1)}, "rows 0 of G are met, but seem to exert no force"),
        ((A, B_SIDE), {"bounds": ([0, 2], [9, 1])}, "no number lies within the bounds of unknowns 1"),
        ((A, B_SIDE), {"inequality": ([1, 1], np.inf, np.inf)}, "no number lies within the limits of rows 0 of G"),
        ((aslinearoperator(A), B_SIDE), {}, "operator"),
        ((1e-300 * A, 1e300 * B_SIDE), {}, "range of doubles"),
    ],
)
def test_it_says_why_nothing_is_proved(arguments, options, words):
    proof = sq.verify(*arguments, [1 / 3, 2 / 3], **options)
    assert proof.error_bound is None and words in proof.reason and words in repr(proof)
    assert (proof.lower == -np.inf).all() and (proof.upper == np.inf).all()


@pytest.mark.parametrize("x", [[1, 2, 3], [[1, 2], [3, 4]], [1, np.nan], "text"])
def test_a_bad_x_is_named(x):
    with pytest.raises(sq.InputError) as caught:
        sq.verify(A, B_SIDE, x)
    assert caught.value.argument == "x"


def test_no_argument_is_modified():
    p = gallery.distance_network(5)
    given = p.A, p.B, p.b, p.d, np.ones(p.A.shape[1]), np.full(len(p.b), 0.3)
    kept = copy.deepcopy(given)
    assert sq.verify(p.A, p.b, given[4], sigma=given[5], equality=(p.B, p.d)).error_bound > 0.1
    assert all(abs(first - second).max() == 0 for first, second in zip(given, kept, strict=True))


def test_solve_reports_its_bound_or_the_reason():
    assert sq.solve(A, B_SIDE).error_bound is None
    solution = sq.solve(A, B_SIDE, bounds=(0, 2.1), verify=True)
    assert solution.error_bound < 1e-15 and "proved" in solution.summary()
    assert pickle.loads(pickle.dumps(solution)).error_bound == solution.error_bound

    correlated = sq.solve(A, B_SIDE, cov=np.eye(3) + 0.5, verify=True)
    assert correlated.error_bound is None and "do not cover cov" in correlated.summary()
    with pytest.warns(sq.RankWarning):
        free = sq.solve([[1, 1], [2, 2]], [1, 2], verify=True)
    assert free.error_bound is None and "only unique solutions" in free.summary()


def test_the_proof_exposes_a_wrong_answer_of_the_solver(monkeypatch):
    honest = least_squares.solve

    def wrong(request):
        fit = honest(request)
        fit.x[:] *= 1 + 1e-5
        return fit

    monkeypatch.setattr(least_squares, "solve", wrong)
    with pytest.warns(sq.AccuracyWarning, match="The proof shows it"):
        solution = sq.solve(A, B_SIDE, verify=True)
    assert 0.99e-5 < solution.error_bound <= solution.error_estimate < 3e-5
