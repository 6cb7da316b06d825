"""The shortcuts of the compiler give what Python gives, and numba's own pipeline takes what they cannot."""

import gc
import logging
import sys

import numpy as np
import pytest

from sparselsq.kernels import kernel
from sparselsq.kernels.compiler import cache


@pytest.fixture(autouse=True)
def fallbacks(monkeypatch, caplog):
    monkeypatch.setattr(cache.KernelCache, "_paths", lambda *_: [])
    caplog.set_level(logging.DEBUG, "sparselsq")
    return lambda: [message for message in caplog.messages if "own pipeline" in message]


@kernel
def _scaled(values, k, factor):
    return factor * values[k]


def _elements(X, strided, columns, flags):
    out = np.zeros((2, 3))
    out[0, 0], out[-1, -1] = X[-1, 0] + strided[np.uint64(1)], columns[1, np.int32(-2)]
    out[0, 1], out[0, 2] = min(X[0, 1], np.nan), max(np.nan, X[0, 1])
    out[1, 0], out[1, 1] = max(flags[0], -7) + (-7) // 2 + 2**3, min(np.uint32(3), -1)
    flags[1] = X[0, 0] < 1
    return out


def test_elements_and_operators(fallbacks):
    X = np.arange(6.0).reshape(2, 3)
    results = []
    for function in (_elements, kernel(_elements)):
        flags = np.array([True, False])
        results.append(function(X, X[:, 1], np.asfortranarray(X), flags))
        assert flags[1]
    np.testing.assert_array_equal(*results)
    assert not fallbacks()


def test_views_and_new_arrays_keep_their_memory_alive(fallbacks):
    @kernel
    def arrays(X, length):
        fresh = np.empty_like(X)
        fresh.ravel()[-1] = 5.0
        return X, X.reshape(length).view(np.int64), fresh.reshape(-1), np.full(3, 2.5, np.int32)

    X = np.arange(6.0).reshape(2, 3)
    arrays(X.copy(), 6)  # the log of the compilation refers to its arguments
    references = sys.getrefcount(X)
    same, bits, fresh, full = arrays(X, 6)
    assert same is X and np.shares_memory(bits, X) and list(bits) == list(X.ravel().view(np.int64))
    assert fresh.shape == (6,) and fresh[-1] == 5 and full.dtype == np.int32 and list(full) == [2, 2, 2]
    del same
    assert sys.getrefcount(X) > references
    del bits
    assert sys.getrefcount(X) == references
    with pytest.raises(ValueError, match="total size"):
        arrays(X, 5)
    assert not fallbacks()


def test_a_callee_is_compiled_once_for_all_constants_and_not_for_python(fallbacks):
    @kernel
    def caller(values):
        return _scaled(values, 0, 2) + _scaled(values, 1, 3)

    assert caller(np.array([1.0, 10.0])) == 32
    assert len(_scaled._callee.overloads) == 1 and not _scaled.overloads
    assert gc.isenabled() and not fallbacks()


def test_numba_compiles_what_the_shortcuts_cannot(fallbacks):
    @kernel
    def doubled(a):
        def twice(b):
            return 2 * b

        return twice(a)

    @kernel
    def caller(a):
        return doubled(a) + 1

    assert caller(3) == 7 and doubled(3) == 6 and len(fallbacks()) == 2
