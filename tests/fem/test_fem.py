"""Named constraints, and the finite-element examples."""

import runpy
from pathlib import Path

import numpy as np
import oracle
import pytest
from meshes import bar
from scipy import sparse

import sparselsq as sq
from sparselsq import fem

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("fem_*.py"))


def test_reactions_by_name():
    constraints = fem.Constraints(5).prescribe("wall", 0).prescribe("pull", [4], 2.0)
    result = fem.solve(bar(5), np.zeros(5), constraints)
    np.testing.assert_array_equal(result.u, [0, 0.5, 1, 1.5, 2])
    assert (result.reactions["wall"], result.reactions["pull"]) == ([-0.5], [0.5])
    np.testing.assert_array_equal(result.forces("pull"), [0, 0, 0, 0, 0.5])


def test_overlapping_constraints_balance_the_load():
    K, f = bar(8), np.random.default_rng(0).standard_normal(8)
    constraints = fem.Constraints(8).tie("a", [1, 2], 5).tie("b", [1], [2]).mean("mean", np.arange(1, 9), 3.0)
    constraints.relate("lever", [[0, 0, 0, 1, 0, 0, -2, 0]], 1.0)
    result = fem.solve(K, f, constraints)
    unit = np.eye(8)
    B = np.array([unit[1] - unit[5], unit[2] - unit[5], np.arange(1, 9), unit[3] - 2 * unit[6]])
    exact = oracle.refined(sparse.block_array([[K, B.T], [sparse.csr_array(B), None]]), np.append(f, [0, 0, 108, 1]))
    assert oracle.relative_error(result.u, exact[:8]) < 1e-15
    np.testing.assert_allclose(sum(map(result.forces, result.reactions)), K @ result.u - f, atol=1e-14)


def test_contact():
    constraints = fem.Constraints(3).prescribe("wall", 0).limit("stop", [1, 2], upper=1.5)
    constraints.limit("gap", sparse.csr_array([[0, -1.0, 1]]), upper=0.25)
    result = fem.solve(bar(3), [0, 0, 3], constraints)
    np.testing.assert_allclose(result.u, [0, 1.25, 1.5], atol=1e-15)
    np.testing.assert_allclose(np.concatenate([*result.reactions.values()]), [-1.25, 0, -1.75, -1], atol=1e-14)


def test_errors_use_the_names():
    constraints = fem.Constraints(4).prescribe("left", 0).prescribe("right", 3, 1.0).prescribe("idle", 1)
    with pytest.raises(sq.InfeasibleError, match=r"'left'.*'right'.*'weld'") as caught:
        fem.solve(bar(4), np.zeros(4), constraints.tie("weld", 0, 3))
    assert "idle" not in str(caught.value)
    with pytest.raises(sq.UnboundedError):
        fem.solve(bar(4), np.ones(4), fem.Constraints(4))
    with pytest.raises(sq.InputError, match="'left'"):
        constraints.prescribe("left", 2)
    with pytest.raises(sq.InputError, match="dof 1 of 'sides'"):
        constraints.periodic("sides", [0, 1], [2, 3], [[0, 0], [0, 1], [1, 0], [1, 0.5]])
    with pytest.raises(sq.InputError, match=r"K\[0, 1\]"):
        fem.solve([[2, 1], [0, 2]], [1, 1], fem.Constraints(2))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    """Each example asserts a known answer or a rate of convergence."""
    pytest.importorskip("skfem")
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr("sys.argv", [str(path), str(tmp_path / "picture.png")])
    runpy.run_path(str(path), run_name="__main__")
    assert (tmp_path / "picture.png").stat().st_size


def test_usual_mistakes_are_named():
    K = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    with pytest.raises(sq.UnboundedError, match=r"K is singular.*dofs 0, 1, 2"):
        fem.solve(K, [1, 0, 0], fem.Constraints(3))
    with pytest.raises(sq.InputError, match="Constraints"):
        fem.solve(K, [1, 0, 0], None)
    with pytest.raises(sq.InputError, match="mask"):
        fem.Constraints(3).prescribe("end", [0, 0, 1])
    with pytest.raises(sq.InfeasibleError, match=r"row 0 of 'stop' must lie from 2\.0 to 1\.0"):
        fem.Constraints(3).limit("stop", [2], 2, 1)
