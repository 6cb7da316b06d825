"""New weights share what has not changed, and give the answer of a new factorization."""

import numpy as np
import pytest

import sparselsq as sq
from sparselsq import gallery
from sparselsq.problem import equilibration


def test_new_weights_do_not_scale_the_rows_again(monkeypatch):
    p = gallery.distance_network(12)
    factor = sq.factorize(p.A, equality=p.B)
    weights = np.random.default_rng(0).uniform(0.01, 100, len(p.b))
    expected = sq.solve(p.A, p.b, weights=weights, equality=(p.B, p.d))
    monkeypatch.setattr(equilibration, "equilibrate", None)
    for same in ({}, {"A": p.A.tocoo()}):
        factor.refactor(weights=weights, **same)
        found = factor.solve(p.b, p.d)
        assert found.x == pytest.approx(expected.x, rel=1e-14)
        assert found.multipliers == pytest.approx(expected.multipliers, rel=1e-9, abs=1e-12)


def test_each_other_change_is_seen():
    p = gallery.distance_network(12)
    factor = sq.factorize(p.A, equality=p.B)
    A, B, sigma = p.A.copy(), p.B.copy(), np.ones(len(p.b))
    for values, place, value in (
        (A.data, 7, 3.0),
        (B.data, 0, 2.0),
        (sigma, 5, np.inf),
        (sigma, 5, 0.0),
        (sigma, 5, 2.0),
    ):
        values[place] = value
        factor.refactor(A, sigma=sigma, equality=B)
        assert factor.solve(p.b, p.d).x == pytest.approx(sq.solve(A, p.b, sigma=sigma, equality=(B, p.d)).x, rel=1e-14)


def test_weights_beyond_the_normal_equations_move_to_a_stronger_method():
    p = gallery.levelling_network(12)
    factor = sq.factorize(p.A, equality=p.B)
    rng = np.random.default_rng(1)
    for digits in (2, 16, 1, 30):
        weights = 10 ** (digits * rng.integers(2, size=len(p.b)).astype(float))
        factor.refactor(weights=weights)
        found = factor.solve(p.b, p.d)
        assert sq.verify(p.A, p.b, found.x, weights=weights, equality=(p.B, p.d)).error_bound < 1e-15
