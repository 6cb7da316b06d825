"""Lemma 1: a factorization that runs to its end never overstates the least eigenvalue."""

import flint
import numpy as np
import oracle
import pytest

from sparselsq import gallery
from sparselsq.linalg.analysis import analyse
from sparselsq.proof import definite
from sparselsq.support.precision import as_csr

arithmetics = pytest.mark.parametrize("arithmetic", definite.ARITHMETICS, ids=lambda arithmetic: arithmetic.name)


def gram_of(F, weights):
    F = as_csr(F)
    return definite.Gram(F, weights, analyse(F, "auto", "builtin"))


def is_definite(F, weights, shift):
    """Whether all leading minors of F' diag(weights) F - shift I are positive, in rationals."""
    F, D, S = (oracle._matrix(M, flint.fmpq_mat) for M in (F, np.diag(weights), shift * np.eye(F.shape[1])))
    rows = (F.transpose() * D * F - S).tolist()
    return all(flint.fmpq_mat([row[:k] for row in rows[:k]]).det() > 0 for k in range(1, len(rows) + 1))


@arithmetics
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_up_to_the_eigenvalue_and_fails_beyond(arithmetic, seed):
    rng = np.random.default_rng(seed)
    F, weights = gallery.conditioned(12, 6, 10.0 ** rng.uniform(0, 5), seed=seed).A.toarray(), rng.uniform(1, 4, 12)
    gram = gram_of(F, weights)
    eigenvalue = np.linalg.svd(np.sqrt(weights)[:, None] * F, compute_uv=False)[-1] ** 2
    assert definite.prove(gram, arithmetic, eigenvalue / 2) is not None
    for least in eigenvalue * (1 + np.outer([-1, 1], 10.0 ** -np.arange(1, 17, 2)).ravel()):
        assert definite.prove(gram, arithmetic, least) is None or is_definite(F, weights, least)


@arithmetics
@pytest.mark.parametrize("size", [1e-320, 1.0, 1e290])
def test_a_singular_matrix_is_never_proved_definite(arithmetic, size):
    """Without the shift, rounding errors would let about half of these factorizations end."""
    rng = np.random.default_rng(0)
    for _ in range(8):
        F = 1.0 * rng.integers(-99, 100, (40, 19)) @ rng.integers(-99, 100, (19, 20))
        assert definite.prove(gram_of(F, size * rng.uniform(1, 4, 40)), arithmetic, 5e-324) is None


@pytest.mark.parametrize("arithmetic", definite.ARITHMETICS[:2], ids=["doubles", "double-double"])
def test_nor_is_a_large_free_network(arithmetic):
    A = gallery.levelling_network(80).A
    A = A[np.diff(A.indptr) == 2]
    for seed in range(4):
        weights = np.random.default_rng(seed).uniform(1, 4, A.shape[0])
        assert definite.prove(gram_of(A, weights), arithmetic, 1e-300) is None
