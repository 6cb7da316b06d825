"""The solver, audited by `verify` on problems that are too large for an exact oracle."""

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery


def audit(p, x, estimate, **options):
    """The error is proved to be small, and within ten times the estimate."""
    proof = sq.verify(p.A, p.b, x, equality=(p.B, p.d), **options)
    assert proof.reason is None
    assert proof.error_bound <= min(1e-14, 10 * estimate)


def solved_and_audited(p, method="auto", **options):
    solution = sq.solve(p.A, p.b, equality=(p.B, p.d), method=method, **options)
    audit(p, solution.x, solution.error_estimate, **options)


@pytest.mark.parametrize(
    ("make", "side"), [(gallery.distance_network, 200), (gallery.levelling_network, 250), (gallery.truss, 120)]
)
def test_the_reference_networks_are_proved_to_the_last_digit(make, side):
    p = make(side)
    assert sq.solve(p.A, p.b, equality=(p.B, p.d), verify=True).error_bound < 1e-15


@pytest.mark.parametrize("method", ["weighting", "cholesky", "augmented"])
def test_named_methods(method):
    p = gallery.distance_network(60)
    solved_and_audited(p, method, sigma=10 ** np.random.default_rng(0).uniform(-1, 1, len(p.b)))


def test_the_iterative_method():
    solved_and_audited(gallery.levelling_network(120), "iterative", damp=1e-2)


@pytest.mark.parametrize("decades", [4, 9])
def test_stiff_weights_on_a_large_network(decades):
    p = gallery.levelling_network(100)
    solved_and_audited(p, sigma=10.0 ** -np.random.default_rng(0).choice([0, decades // 2, decades], len(p.b)))


def test_a_slender_beam():
    """Second differences on 100,000 points have a condition of 1e10."""
    n = 100_000
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(n + 2, n), format="csr")
    b = np.random.default_rng(0).standard_normal(n + 2)
    solved_and_audited(gallery.Example(A, b, A[:0], b[:0]))


def test_thousands_of_active_bounds():
    p = gallery.levelling_network(80)
    solution = sq.solve(p.A, p.b, damp=0.1, bounds=(0, 1), verify=True)
    assert np.count_nonzero(solution.active_bounds) > 2000 and solution.error_bound < 1e-15
    audit(gallery.Example(p.A, p.b, p.B[:0], p.d[:0]), solution.x, solution.error_estimate, damp=0.1, bounds=(0, 1))


def test_a_monotone_fit():
    n = 5000
    b = np.linspace(0, 1, n) + 0.1 * np.random.default_rng(0).standard_normal(n)
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    solved_and_audited(gallery.Example(sparse.eye_array(n), b, steps[:0], b[:0]), inequality=(steps, 0, None))


def test_blocks_and_updates():
    p = gallery.distance_network(70)
    blocked = sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), blocks=4)
    audit(p, blocked.x, blocked.error_estimate)

    factor = sq.factorize(p.A[:-20], equality=p.B)
    factor.add_rows(p.A[-20:])
    updated = factor.solve(p.b, p.d)
    audit(p, updated.x, updated.error_estimate)
