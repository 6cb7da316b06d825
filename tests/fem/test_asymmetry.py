"""Matrices on which an argument from symmetry would fail, against exact arithmetic."""

import warnings

import flint
import numpy as np
import pytest

from sparselsq import fem


def error_of(u, K, f):
    A, b = (flint.acb_mat(M.astype(complex).tolist()) for M in (K, f[:, None]))
    exact = np.array([complex(entry) for entry in A.solve(b, algorithm="approx").entries()])
    return np.linalg.norm(u - exact) / np.linalg.norm(exact)


@pytest.fixture(autouse=True)
def _many_digits():
    with flint.ctx.workprec(400):
        yield


def soft(rng, n, eigenvalues):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    K = Q * np.append(eigenvalues, np.ones(n - len(eigenvalues))) @ Q.T
    return (K + K.T) / 2


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("size", [1e-16, 1e-13, 2e-16j])
def test_a_slight_asymmetry_is_not_averaged_away(size, transpose):
    rng = np.random.default_rng(0)
    K, f = soft(rng, 10, [1e-10, 1e-9]) + size * rng.uniform(-1, 1, (10, 10)), rng.standard_normal(10)
    result = fem.factorize(K, fem.Constraints(10)).solve(f, transpose=transpose)
    assert error_of(result.u, K.T if transpose else K, f) <= result.error_estimate < 1e-15


@pytest.mark.parametrize("eigenvalues", [[1e-13, 1e-13], [1e-14, 1e-12], [2e-15]])
def test_an_asymmetry_that_outweighs_the_softest_motion_is_in_the_estimate(eigenvalues):
    rng = np.random.default_rng(1)
    skew, f = 3e-13 * rng.uniform(-1, 1, (10, 10)), rng.standard_normal(10)
    K = soft(rng, 10, eigenvalues) + (skew - skew.T)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fem.solve(K, f, fem.Constraints(10))
    assert error_of(result.u, K, f) <= result.error_estimate
    assert caught or result.error_estimate <= 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_rtol_holds_where_a_block_with_large_factors_drives_a_soft_one(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(4, 40, 2)
    cycle = 10 ** rng.uniform(-3, -0.3) * np.eye(m) + np.roll(np.eye(m), 1, axis=1) * rng.uniform(0.5, 1, m)
    cycle += rng.random() ** 4 * np.roll(np.eye(m), -1, axis=1)
    cycle[-1] += rng.random(m)
    K = np.block([[cycle, np.zeros((m, n))], [np.eye(n, 1) * rng.standard_normal(m), soft(rng, n, [1e-7])]])
    f = K @ rng.standard_normal(m + n)
    result = fem.solve(K, f, fem.Constraints(m + n), rtol=0.01)
    assert error_of(result.u, K, f) <= result.error_estimate <= 0.01
