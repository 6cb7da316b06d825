"""What `graph` refuses, and that its messages name groups and variables."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import sparselsq as sq
from sparselsq import graph

POINTS = graph.Variables(np.arange(8.0).reshape(4, 2), fixed=[0], name="points")
UPRIGHT = [[0, 0, 0, 0, 0, 0, 1]]


def gaps(a, b):
    return b - a - 1


def solved(fun=gaps, **options):
    return graph.solve([graph.Residuals(fun, [POINTS[:3], POINTS[1:]], name="gaps", **options)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: graph.Variables([[0, np.nan]]), r"start\[0, 1\]"),
        (lambda: graph.Variables([0, 0, 0, 1], "so3"), r"qx, qy, qz, qw.*write \[row\]"),
        (lambda: graph.Variables([[0, 0, 0, 1], [0, 0, 0, 0]], "so3"), "quaternion in row 1"),
        (lambda: graph.Variables([1], "so4"), "manifold"),
        (lambda: graph.Variables([1], np.add), "tangent_size"),
        (lambda: graph.Variables([[1, 2]], (lambda x, steps: x + 1, 1)), r"plus\(x, 0\) must be x"),
        (lambda: graph.Variables([[1, 2]], (lambda x, steps: steps, 1)), r"plus returned .*\(1, 1\)"),
        (lambda: graph.Variables([1, 2], fixed=[2]), "from 0 to 1"),
        (lambda: graph.Variables(UPRIGHT, "se3", fixed=[np.arange(7) == 4]), "columns 3 to 6"),
        (lambda: graph.Variables(UPRIGHT, "se3", bounds=(-1, 1)), "columns 3 to 6"),
        (lambda: graph.Variables([1, 2], bounds=(1, 0)), "lower bound"),
        (lambda: POINTS[[0, 4]], r"selection of points, indices\[1\] is 4.*from 0 to 3"),
        (lambda: graph.Variables([1, 2, 3], fixed=[0, 0, 1]), "give booleans"),
        (lambda: solved(jac=lambda a, b: [None, np.eye(2)]), "None for selection 0"),
        (lambda: POINTS[[0.5]], "integers"),
        (lambda: POINTS[:, 0], "whole rows"),
        (lambda: graph.Residuals(gaps, [POINTS[:3], POINTS[[0]]]), r"'gaps' have the lengths \[3, 1\]"),
        (lambda: graph.Residuals(gaps, [POINTS, np.ones(4)]), "data in args"),
        (lambda: graph.solve([]), "one or more"),
        (lambda: graph.solve([graph.Residuals(np.sin, [POINTS[0]])]), "nothing to solve for"),
        (lambda: solved(lambda a, b: gaps(a, b).ravel()), r"gaps. returned shape \(6,\).*\(3, residuals\)"),
        (lambda: solved(lambda a, b: gaps(a, b).T), "gaps..*column_stack"),
        (lambda: solved(lambda a, b: gaps(a, b)[:, : 1 + (b[0, 0] == 2)]), r"gaps..*\(3, 2\) at the start"),
        (lambda: solved(lambda a, b: None), "gaps. returned None"),
        (lambda: solved(lambda a, b: a * 1j), "gaps. is complex"),
        (lambda: solved(lambda a, b: np.log(4 - a)), r"row 2 of group . .gaps..*points\[2\], points\[3\]"),
        (lambda: solved(sigma=[1, 2, 3]), "gaps., sigma.*give a column"),
        (lambda: solved(sigma=[1, -2]), r"gaps., sigma\[1\]"),
        (lambda: solved(sigma=1, cov=np.eye(2)), "not both"),
        (lambda: solved(cov=np.eye(3)), "gaps., cov has shape"),
        (lambda: solved(cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: solved(cov=[np.eye(2), [[1, 2], [2, 1]], np.eye(2)]), "positive definite.*row 1"),
        (lambda: solved(loss="hubert"), "gaps., .*loss"),
        (lambda: solved(loss="huber", f_scale=0), "gaps., f_scale"),
        (lambda: solved(jac=lambda a, b: np.eye(2)), "list of 2 arrays"),
        (lambda: solved(jac=lambda a, b: [np.eye(2), np.eye(3)]), r"selection 1.*\(3, 2, 2\)"),
        (lambda: solved(jac=lambda a, b: [-np.eye(2), np.diag([1, np.nan])]), r"row 0 of group . .gaps..*points\[1\]"),
        (
            lambda: solved(jac=lambda a, b: [-np.eye(2), np.diag([1, 2])]),
            r"jac is wrong in residual 1 in row \d of group . .gaps..*points\[",
        ),
        (lambda: solved().values(graph.Variables([1])), "which are 'points'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sq.InputError, match=message):
        call()


def test_a_wrong_jac_is_found_beside_a_group_that_has_none():
    wrong = graph.Residuals(gaps, [POINTS[:3], POINTS[1:]], jac=lambda a, b: [-np.eye(2), np.diag([1, 2])])
    with pytest.raises(sq.InputError, match=r"jac is wrong in residual 1 in row \d of group . .gaps."):
        graph.solve([graph.Residuals(np.arctan, [POINTS]), wrong])


def test_a_row_that_depends_on_other_rows_is_found():
    with pytest.raises(sq.InputError, match=r"row \d of group . .gaps..*other rows.*arrays alone$"):
        solved(lambda a, b: np.hstack([b - a - 1, b - b.mean(axis=0)]))


def test_an_unfinished_iteration_gives_its_best_point():
    group = graph.Residuals(lambda a: np.exp(a) - 2, [POINTS[1:]], name="growth")
    with pytest.raises(sq.ConvergenceError, match=r"rows 2, 1, 0 of group 0 .growth.") as caught:
        graph.solve([group], max_iterations=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.rows == {"growth": [2, 1, 0]} and (error.x.values(POINTS)[1:] < np.arange(2, 8).reshape(3, 2)).all()


@pytest.mark.parametrize("cap", [1, 3, 20])
def test_the_cap_on_evaluations_holds(cap):
    calls = []
    group = graph.Residuals(lambda a: calls.append(1) or np.exp(a) - 2, [POINTS])
    with pytest.raises(sq.ConvergenceError, match=f"{cap} evaluations.*of group 0") as caught:
        graph.solve([group], max_evaluations=cap)
    assert len(calls) == cap and caught.value.x.values(POINTS).shape == (4, 2)


def test_a_rough_jac_may_be_accepted():
    rough = graph.Residuals(gaps, [POINTS[:3], POINTS[1:]], jac=lambda a, b: [-1.2 * np.eye(2), 1.2 * np.eye(2)])
    assert graph.solve([rough], check_jac=False).values(POINTS[3]) == pytest.approx([3, 4])


def test_a_group_may_be_empty():
    empty = graph.Residuals(lambda a: 1 / 0, [POINTS[[]]])
    fit = graph.solve([empty, graph.Residuals(gaps, [POINTS[:3], POINTS[1:]])])
    assert not len(fit.residuals(empty)) and fit.values(POINTS[-1]) == pytest.approx([3, 4])


def test_the_package_is_loaded_on_first_use():
    code = "import sys, sparselsq as sq; assert 'numpy' not in sys.modules and 'sparselsq.graph' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert sq.graph is graph


def test_a_function_may_change_its_args():
    def centred(a, pixels):
        pixels -= 10
        return a - pixels

    pixels = np.full((3, 2), 12.0)
    fit = graph.solve([graph.Residuals(centred, [POINTS[1:]], args=(pixels,))])
    assert fit.values(POINTS[1:]) == pytest.approx(2) and (pixels == 12).all()
