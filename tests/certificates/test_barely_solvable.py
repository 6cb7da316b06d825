"""Quadratic programs that look singular or unbounded in doubles, but have a solution."""

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq import fem


def chain(exponent):
    """Eight springs in a row, held at one end, and their displacements under a unit load at every node."""
    stiff = 2.0**exponent
    springs = np.array([1, 1, stiff, 1, stiff, 1, 3, stiff])
    D = np.eye(8) - np.eye(8, k=-1)
    return D.T @ np.diag(springs) @ D, np.cumsum(np.arange(8, 0, -1) / springs)


@pytest.mark.parametrize(
    ("exponent", "bounds"), [(44, None), (46, None), (44, (0, None)), (46, (0, None)), (44, (-99, 99)), (48, (-99, 99))]
)
def test_a_held_chain_with_stiff_springs_is_solved(exponent, bounds):
    K, u = chain(exponent)
    with pytest.warns(sq.AccuracyWarning, match="nearly singular"):
        found = sq.solve_qp(K, -np.ones(8), bounds=bounds)
    assert found.x == pytest.approx(u, rel=1e-15)


def test_an_idle_stop_changes_nothing():
    K, u = chain(46)
    with pytest.warns(sq.AccuracyWarning, match="nearly singular"):
        found = fem.solve(K, np.ones(8), fem.Constraints(8).limit("stop", [7], lower=-1e3))
    assert found.u == pytest.approx(u, rel=1e-15)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_chain_that_is_held_by_less_than_its_rounding_is_blamed_alone(bounds):
    held = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    with pytest.raises(sq.UnboundedError, match="to working precision") as caught:
        sq.solve_qp(sparse.block_diag([chain(48)[0], held]), -np.ones(38), bounds=bounds)
    assert np.flatnonzero(caught.value.certificate).tolist() == list(range(8))


@pytest.mark.parametrize("exponent", [-70, 70])
def test_the_units_of_an_unknown_that_p_leaves_out_do_not_matter(exponent):
    """Minimise |x - y|^2 / 2 + sum(t) for t >= |diff(x)|. Each step of y shrinks by 1 at both of its ends."""
    y, D = np.array([0.0, 4, 9, 2]), np.diff(np.eye(4), axis=0)
    units = np.ldexp(1.0, [0, 0, 0, 0, exponent, 0, -exponent])
    P, q = np.diag([1.0, 1, 1, 1, 0, 0, 0]), np.append(-y, np.ones(3))
    G = np.block([[D, np.eye(3)], [-D, np.eye(3)]])
    found = sq.solve_qp(P, q * units, inequality=(G * units, 0, None))
    assert found.x * units == pytest.approx([1, 4, 7, 3, 3, 3, 4], rel=1e-15)
