"""Rows from an iterator, and stage-wise selection."""

import tracemalloc

import numpy as np
import oracle
import pytest
from problems import random_sparse

import sparselsq as sq


@pytest.mark.parametrize(("condition", "tolerance"), [(1e2, 1e-15), (1e7, 1e-15), (1e11, 1e-8)])
@pytest.mark.parametrize("p", [0, 3])
def test_blocks_give_the_solution_of_the_whole(p, condition, tolerance):
    e = sq.gallery.conditioned(90, 20, condition, p)
    sigma = np.random.default_rng(0).uniform(1, 3, 90)
    blocks = ((e.A[k : k + 7], e.b[k : k + 7], sigma[k : k + 7]) for k in range(0, 90, 7))
    solution, whole = (
        sq.solve_streamed(blocks, equality=(e.B, e.d)),
        sq.solve(e.A, e.b, sigma=sigma, equality=(e.B, e.d)),
    )
    x, multipliers = oracle.solve(e.A, e.b, e.B, e.d, sigma=sigma, multipliers=True)
    oracle.check(solution, x, tolerance)
    assert solution.variance_factor == pytest.approx(whole.variance_factor, rel=1e-9)
    np.testing.assert_allclose(solution.multipliers, multipliers, rtol=1e-7)


def test_memory_does_not_grow_with_the_rows():
    A, b, _, _ = random_sparse(3000, 60, 0, seed=1)

    def peak(count):
        tracemalloc.start()
        solution = sq.solve_streamed((A, b) for _ in range(count))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, solution

    peak(1)
    (few, _), (many, solution) = peak(20), peak(200)
    assert many < 1.2 * few
    oracle.check(solution, oracle.solve_sparse(A, b))


def test_faults_in_a_stream():
    with pytest.raises(sq.InputError, match=r"block 1: b\[0\] is nan"):
        sq.solve_streamed([([[1, 0]], [1]), ([[1, 1]], [np.nan])])
    with pytest.raises(sq.UnboundedError, match="columns 1, 2"):
        sq.solve_streamed([([[1, 0, 0], [0, 1, 1]], [1, 2])])
    oracle.check(sq.solve_streamed([([[1, 1]], [3])], damp=1), [1, 1])


def test_each_stage_takes_the_best_column():
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((30, 12)) * 10 ** rng.uniform(-5, 5, 12), rng.standard_normal(30)
    A = np.column_stack([A, 0 * b])
    selection, taken = sq.stepwise(A, b), []
    for column, length in zip(selection.columns, selection.residual_norms, strict=True):
        lengths = {
            j: np.linalg.norm(b - A[:, [*taken, j]] @ oracle.solve(A[:, [*taken, j]], b))
            for j in range(12)
            if j not in taken
        }
        assert column == min(lengths, key=lengths.get)
        assert length == pytest.approx(lengths[column], rel=1e-12)
        taken.append(column)
    oracle.check(selection.solution, np.append(oracle.solve(A[:, :12], b), 0))


def test_the_stages_stop():
    rng = np.random.default_rng(3)
    A = rng.standard_normal((60, 200))
    b = A[:, [7, 150, 31]] @ [9, 5, 3]
    assert sq.stepwise(A, b).columns.tolist() == [7, 150, 31]
    assert sq.stepwise(A, b, max_columns=2).columns.tolist() == [7, 150]
    assert len(sq.stepwise(A, b + 0.01 * rng.standard_normal(60), min_gain=0.5).columns) == 3
    assert len(sq.stepwise(np.column_stack([A[:, :4], A[:, :4]]), b).columns) == 4
    assert not sq.stepwise(A, 0 * b).solution.x.any()
