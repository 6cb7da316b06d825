"""Losses that act on whole blocks of rows, and differ from group to group."""

import numpy as np
import pytest

import sparselsq as sq
from sparselsq.nonlinear.losses import Loss, LossGroup

GROUPS = [LossGroup("huber", [0.5, 1, 2, 4], 4, 3), LossGroup("linear", 1, 2, 2), LossGroup("cauchy", 0.7, 3, 1)]


def cost(r):
    lengths, scales = np.linalg.norm(r[:12].reshape(4, 3), axis=1), np.array([0.5, 1, 2, 4])
    huber = np.where(lengths > scales, scales * lengths - scales**2 / 2, lengths**2 / 2)
    return huber.sum() + r[12:16] @ r[12:16] / 2 + 0.7**2 * np.log1p((r[16:] / 0.7) ** 2).sum() / 2


@pytest.mark.parametrize("unused", [[], [1, 3, 4, 5, 16], list(range(12))])
def test_cost_and_its_derivatives(unused):
    used = ~np.isin(np.arange(19), unused)
    padded = np.random.default_rng(0).standard_normal(19) * used
    loss, r, steps = Loss.of(GROUPS, 1.0, used), padded[used], 1e-6 * np.eye(used.sum())
    assert loss.costs(r).sum() == pytest.approx(cost(padded), rel=1e-14)
    gradient = [(loss.costs(r + h) - loss.costs(r - h)).sum() / 2e-6 for h in steps]
    hessian = np.array([(loss.psi(r + h) - loss.psi(r - h)) / 2e-6 for h in steps])
    assert np.allclose(loss.psi(r), gradient, atol=1e-8)
    weights, bends = loss.weights(r)
    assert np.allclose([weights * (unit + bends @ unit) for unit in np.eye(len(r))], hessian, atol=1e-8)
    assert np.allclose(weights * (r + bends @ r), hessian @ r, atol=1e-8)
    assert np.allclose(weights * (1 + bends.diagonal()), hessian.diagonal(), atol=1e-8)


def test_huber_on_blocks_gives_the_geometric_median():
    """The Fermat point of a triangle sees each side under 120 degrees."""
    corners = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]])
    fit = sq.solve_nonlinear(lambda x: (x - corners).ravel(), [3, 3], loss=[LossGroup("huber", 0.1, 3, 2)])
    directions = (corners - fit.x) / np.linalg.norm(corners - fit.x, axis=1, keepdims=True)
    assert np.allclose((directions * np.roll(directions, 1, axis=0)).sum(axis=1), -0.5, atol=1e-10)
