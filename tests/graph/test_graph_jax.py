"""Functions that are written in JAX. It is no part of the extra `dev`, so `.ci/run` installs it for these tests."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sparselsq as sq
from sparselsq import graph

jax = pytest.importorskip("jax")
jnp = jax.numpy

RNG = np.random.default_rng(0)
V = RNG.normal(size=(12, 3))
TARGET = 2 * Rotation.from_rotvec([1, 2, -2]).apply(V) + RNG.normal(0, 0.1, V.shape)


def similar(q, scale, v, target):
    twice = 2 * jnp.cross(q[:, :3], v)
    return scale[:, None] * (v + q[:, 3:] * twice + jnp.cross(q[:, :3], twice)) - target


def branching(q, scale, v, target):
    return similar(q, scale, v, target) if q[0, 3] < 2 else None


def with_numpy(q, scale, v, target):
    return similar(np.asarray(q), scale, v, target)


def solved(fun, jac):
    q, scale = graph.Variables([[0, 0, 0, 1]], "so3"), graph.Variables([1.0], bounds=(0.1, None))
    fit = graph.solve([graph.Residuals(fun, [q[[0] * len(V)], scale[0]], (V, TARGET), jac=jac)])
    return Rotation.from_quat(fit.values(q[0])), fit.values(scale[0])


@pytest.mark.parametrize(
    ("fun", "jac", "tolerance"),
    [
        (similar, "jax", 1e-14),
        (similar, None, 1e-14),
        (jax.jit(similar), None, 1e-14),
        (branching, None, 1e-14),
        (with_numpy, None, 1e-10),
        (lambda *arrays: np.asarray(similar(*arrays)), None, 1e-10),
    ],
)
def test_it_runs_in_doubles_and_leaves_the_setting_alone(fun, jac, tolerance):
    (rotation, scale), best = solved(fun, jac), Rotation.align_vectors(TARGET, V)[0]
    assert (best.inv() * rotation).magnitude() < tolerance
    assert scale == pytest.approx(np.vdot(best.apply(V), TARGET) / np.vdot(V, V), rel=tolerance, abs=0)
    assert jnp.ones(1).dtype == np.float32


def test_a_function_that_jax_cannot_follow_is_refused_if_jax_was_asked_for():
    with pytest.raises(sq.InputError, match=r"with_numpy., JAX cannot differentiate"):
        solved(with_numpy, "jax")
