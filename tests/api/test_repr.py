"""A result's repr is one short line with what a user wants to know, and holds no array."""

from pathlib import Path

import numpy as np

import sparselsq as sq
from sparselsq import fem, gallery, geodesy

A, b = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 4])


def test_a_solution_gives_its_method_size_rank_and_error():
    expected = "<Solution by cholesky: 2 unknowns, rank 2, sum of squares 0.333333, error estimate 1e-16>"
    assert repr(sq.solve(A, b, method="cholesky")) == expected
    assert "2 unknowns x 3 right-hand sides" in repr(sq.solve(A, np.eye(3)))
    assert "1 active limits" in repr(sq.solve(A, b, bounds=(0, 2)))
    assert "objective -1.5" in repr(sq.solve_qp(np.eye(3), -np.ones(3)))


def test_a_factor_gives_its_method_and_rank_without_new_work():
    p, stages = gallery.distance_network(6), []
    factor = sq.factorize(p.A, equality=p.B, progress=stages.append)
    assert repr(factor) == "<Factor of 110 x 72 by cholesky: 3 constraints, rank 72>"
    factor.add_rows(p.A[[0]])
    stages.clear()
    assert repr(factor) == "<Factor of 111 x 72, updated or copied since its last use>"
    assert not stages


def test_no_result_dumps_an_array():
    p = gallery.distance_network(10)
    adjustment = geodesy.adjust(geodesy.read_csv(Path(__file__).parents[2] / "data" / "valley.csv"))
    results = [adjustment, adjustment.points, adjustment.points.ellipses, adjustment.observations]
    results += [sq.stepwise(p.A, p.b, max_columns=50), sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), blocks=2)]
    results += [fem.solve(np.eye(200), np.ones(200), fem.Constraints(200).prescribe("wall", [0]))]
    for text, result in zip(map(repr, results), results, strict=True):
        assert text.startswith(f"<{type(result).__name__}")
        assert len(text) < 140
        assert "[" not in text
