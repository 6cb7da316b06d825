"""Ranks modulo a prime are the exact ones."""

import numpy as np
import oracle
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparselsq.problem.options import Options
from sparselsq.problem.system import System
from sparselsq.solver.methods.layered_qr import LayeredQR
from sparselsq.solver.plan import Plan


@given(seed=st.integers(0, 10**6), n=st.integers(2, 40))
def test_the_rank_down_to_each_layer(seed, n):
    rng = np.random.default_rng(seed)
    F = rng.integers(-3, 4, (2 * n, n)) * (rng.random((2 * n, n)) < 2.5 / n) * 2.0 ** rng.integers(-300, 1, n)
    F[rng.integers(2 * n, size=n // 2)] *= rng.standard_normal((n // 2, 1))
    weights = rng.choice([1e-20, 1.0, 1e20], 2 * n)
    route = LayeredQR(Plan.of(System.plain(sparse.csr_array(F), weights), Options()))
    found = route.exact_ranks(variant=0)
    assert list(found) == [oracle.rank(F[weights >= least]) for least in np.unique(weights)[:0:-1]]
