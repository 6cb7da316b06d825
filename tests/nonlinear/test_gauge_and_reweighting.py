"""Bundles with a free gauge or with outliers: the answers, and the factorizations and Jacobians that they take."""

import numpy as np
import pytest
from scenes import Blocks
from scipy import sparse

import sparselsq as sq
from sparselsq.nonlinear import linear
from sparselsq.nonlinear.algebra.reweighting import softened
from sparselsq.nonlinear.losses import Loss, LossGroup

COUNT = 60


class Network:
    """Points in the plane, with the offsets between neighbours as seen in a frame of unknown rotation and scale.

    Unless the first two are held, they can be shifted, turned and stretched together with that frame.
    """

    def __init__(self, is_free, outliers=0.0):
        rng = np.random.default_rng(1)
        self.i = np.repeat(np.arange(COUNT), 6)
        self.j = (self.i + np.tile([1, 2, 3, 5, 8, 13], COUNT)) % COUNT
        truth = np.append(rng.standard_normal(2 * COUNT), [1.0, 0.0])
        self.start, self.held, self.jacobians = truth + 0.05 * rng.standard_normal(len(truth)), 4 * (not is_free), 0
        self.x0, self.seen = self.start[self.held :], 0.0
        noise = 0.01 * rng.standard_normal(2 * len(self.i)) + (rng.random(2 * len(self.i)) < outliers)
        self.seen = self._offsets(truth) + noise
        columns = np.column_stack([self.i, self.j, np.full(len(self.i), COUNT)]).repeat(2, axis=1) * 2 + [0, 1] * 3
        self._blocks = Blocks(np.maximum(columns - self.held, -1), 2, len(self.x0))

    def fun(self, x):
        return self._offsets(np.append(self.start[: self.held], x)) - self.seen

    def jac(self, x):
        self.jacobians += 1
        z = np.append(self.start[: self.held], x).view(complex)
        slopes = np.column_stack([np.full(len(self.i), -z[-1]), np.full(len(self.i), z[-1]), z[self.j] - z[self.i]])
        slopes = slopes.repeat(2, axis=1) * ([1, 1j] * 3)
        return self._blocks(np.stack([slopes.real, slopes.imag], axis=1))

    def _offsets(self, x):
        z = x.view(complex)
        return (z[-1] * (z[self.j] - z[self.i])).view(float)


@pytest.mark.parametrize("by_differences", [False, True])
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_free_gauge_takes_no_refined_step(monkeypatch, rtol, by_differences):
    free, held = Network(is_free=True), Network(is_free=False)
    cost = sq.solve_nonlinear(held.fun, held.x0, held.jac).cost
    monkeypatch.delattr(linear.Refined, "__init__")
    derivatives = {"jac_sparsity": free.jac(free.x0)} if by_differences else {"jac": free.jac}
    with pytest.warns(sq.RankWarning, match=f"rank is {len(free.x0) - 4} "):
        fit = sq.solve_nonlinear(free.fun, free.x0, rtol=rtol, **derivatives)
    assert fit.cost == pytest.approx(cost, rel=1e-11) and fit.dof == len(free.seen) - fit.rank
    inverse = np.linalg.pinv(free.jac(fit.x).toarray(), 1e-10)
    assert np.allclose(fit.factor.variances(), (inverse**2).sum(axis=1), rtol=1e-4)


def test_weak_direction_is_not_taken_for_a_gauge():
    """The rough factor cannot tell 1e-9 from 0, and so pins an unknown that the data determine."""
    differences = sparse.eye_array(99, 100, k=1) - sparse.eye_array(99, 100)
    A = sparse.vstack([differences, 1e-8 * sparse.eye_array(1, 100)], format="csr")
    fit = sq.solve_nonlinear(lambda x: A @ (x - 3.0), np.linspace(0, 1, 100), lambda x: A)
    assert fit.rank == 100 and np.allclose(fit.x, 3, rtol=1e-7)


def test_saddle_among_pinned_unknowns_is_left():
    def jac(x):
        J = np.eye(79, 80, k=1) * np.exp(x)
        J[0, :2] = x[1], x[0]
        return sparse.csr_array(J)

    with pytest.warns(sq.RankWarning):
        fit = sq.solve_nonlinear(lambda x: np.append(x[0] * x[1] - 1, np.exp(x[2:]) - 2), np.zeros(80), jac)
    assert fit.cost < 1e-28


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("name", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("bounds", [None, (-1.5, 1.5)])
def test_robust_minimum_takes_few_jacobians(name, width, bounds):
    network = Network(is_free=False, outliers=0.1)
    groups = [LossGroup(name, 0.02, len(network.seen) // width, width)]
    fit = sq.solve_nonlinear(network.fun, network.x0, network.jac, loss=groups, bounds=bounds)
    assert network.jacobians < 60
    gradient = Loss.of(groups, 1.0, np.ones(len(network.seen), bool)).psi(fit.residual) @ network.jac(fit.x)
    side = 0 * gradient if bounds is None else fit.active_bounds
    assert (abs(gradient[side == 0]) < 1e-12).all() and (gradient * side <= 0).all()


def test_softened_rows_have_the_curvature():
    rng = np.random.default_rng(0)
    A = sparse.csr_array(rng.standard_normal((9, 4)))
    loss = Loss.of([LossGroup("soft_l1", 1.0, 2, 3), LossGroup("huber", 0.1, 3)], 1.0, np.ones(9, bool))
    bends = loss.weights(rng.standard_normal(9))[1]
    bends = type(bends)(loss, bends.u, 0.9 * bends.shares)
    soft = softened(A, bends)
    bent = np.column_stack([column + bends @ column for column in A.toarray().T])
    assert np.allclose((soft.T @ soft).toarray(), A.T @ bent)
    A.data[1] = 0
    A.eliminate_zeros()
    assert softened(A, bends) is None
