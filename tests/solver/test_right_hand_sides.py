"""Blocks of right-hand sides and the short path give what the general path gives for each column."""

import numpy as np
import oracle
import pytest
from problems import block_covariance, random_sparse
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery
from sparselsq.solver import columns, model
from sparselsq.solver.methods import deferred_steps


@pytest.fixture
def widths(monkeypatch):
    """The number of right-hand sides in each step of refinement."""
    seen, step = [], deferred_steps.Steps.step
    monkeypatch.setattr(deferred_steps.Steps, "step", lambda self: seen.append(self.x.shape[2]) or step(self))
    return seen


@pytest.mark.filterwarnings("ignore::sparselsq.RankWarning")
@pytest.mark.parametrize("method", ["auto", "weighting"])
@pytest.mark.parametrize("kind", ["plain", "sigma", "cov", "damp", "redundant", "deficient", "dense row"])
def test_every_column_has_every_digit(kind, method, backend, widths, monkeypatch):
    monkeypatch.setattr(columns, "_WIDEST", 32)
    rng, n = np.random.default_rng(0), 120 if kind == "dense row" else 20
    A, _, B, _ = random_sparse(2 * n, n, 3, seed=1)
    A, B = A.toarray(), np.vstack([B.toarray()[:2], np.ones(n)]) if kind == "dense row" else B.toarray()
    if kind == "deficient":
        A[:, -1], B[:, -1] = A[:, 0], B[:, 0]
    b, d = (rng.standard_normal((len(M), 70)) * np.logspace(-100, 100, 70) for M in (A, B))
    options = {
        "sigma": {"sigma": rng.uniform(1, 9, 2 * n)},
        "cov": {"cov": block_covariance(2 * n, 2)},
        "damp": {"damp": 0.3},
    }
    again = [0] * (kind == "redundant")
    equality = np.vstack([B, B[again]]), np.vstack([d, d[again]])
    solution = sq.solve(A, b, equality=equality, method=method, backend=backend, **options.get(kind, {}))
    assert max(widths) == 32
    assert solution.error_estimate < 1e-15
    for c in (0, 31, 32, 69):
        exact = oracle.minimum_norm(A, b[:, c], B, d[:, c])[0] if kind == "deficient" else None
        exact = oracle.solve(A, b[:, c], B, d[:, c], **options.get(kind, {})) if exact is None else exact
        assert oracle.relative_error(solution.x[:, c], exact) <= 1e-15
        alone = sq.solve(
            A, b[:, c], equality=(equality[0], equality[1][:, c]), backend=backend, **options.get(kind, {})
        )
        for name in ("residual", "multipliers", "sum_of_squares"):
            assert (
                oracle.relative_error(
                    np.atleast_1d(getattr(solution, name)[..., c]), np.atleast_1d(getattr(alone, name))
                )
                <= 1e-13
            )


def test_a_column_stops_when_it_has_converged(widths):
    p = gallery.conditioned(40, 10, 1e5)
    solution = sq.solve(p.A, np.column_stack([0 * p.b, p.b, 0 * p.b]))
    assert widths[:3] == [3, 3, 1]
    assert not solution.x[:, [0, 2]].any()
    assert len(solution.history) == len(widths)
    assert oracle.relative_error(solution.x[:, 1], oracle.solve(p.A, p.b)) <= 1e-15


def test_one_bad_column_is_not_hidden_by_the_others():
    with pytest.warns(sq.AccuracyWarning, match="range"):
        solution = sq.solve(1e-200 * sparse.eye_array(2), [[1, 1e200, 3], [2, 1, 4]])
    assert solution.x[:, [0, 2]] == pytest.approx(1e200 * np.array([[1, 3], [2, 4]]))
    with pytest.raises(sq.ConflictError):
        sq.solve(np.eye(2), np.ones((2, 3)), equality=([[1, 1], [2, 2]], [[1, 2, 3], [2, 4, 7]]))


@pytest.mark.parametrize("constraints", [0, 4])
@pytest.mark.parametrize("option", ["sigma", "weights", "damp", None])
def test_the_short_path_reports_what_the_general_one_does(option, constraints, monkeypatch):
    A, b, B, d = random_sparse(50, 20, constraints, seed=3)
    options = {} if option is None else {option: 0.7 if option == "damp" else np.linspace(0.3, 7, 50)}
    general = sq.solve(A, b, equality=(B, d), backend="builtin", **options)
    monkeypatch.setattr(model.Model, "__init__", None)
    short = sq.solve(A, b, equality=(B, d), **options)
    oracle.check(short, oracle.solve(A, b, B, d, **options), 2e-16)
    for name in ("rank", "dof", "method", "backend"):
        assert getattr(short, name) == getattr(general, name)
    for name in ("residual", "multipliers", "sum_of_squares", "constraint_violation"):
        np.testing.assert_allclose(getattr(short, name), getattr(general, name), rtol=1e-12, atol=1e-15)
    assert short.history[0].correction == 1 and short.history[-1].correction < 3e-16
