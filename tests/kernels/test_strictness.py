"""Only a summing kernel may reorder its arithmetic, whichever kernel calls it."""

import pytest

from sparselsq.kernels import bare_kernel, kernel, summing_kernel
from sparselsq.kernels.compiler import cache


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """Code that was compiled earlier, for a strict caller, would hide the fault."""
    monkeypatch.setattr(cache, "_FOLDERS", [])


def as_called(function):
    """The LLVM code that its caller was given."""
    (code,) = function._callee.inspect_llvm().values()
    return code


@pytest.mark.parametrize("strict", [kernel, bare_kernel])
def test_a_kernel_stays_strict_under_a_summing_caller(strict):
    @strict
    def excess(a, b):
        return a * b - 1.0

    @summing_kernel
    def caller(a, b):
        return excess(a, b)

    # The product is 1 - 2^-60, which rounds to 1 unless it is fused with the subtraction.
    assert caller(1 + 2.0**-30, 1 - 2.0**-30) == 0
    assert "reassoc" not in as_called(excess)


def test_a_summing_kernel_may_reorder_under_a_strict_caller():
    @summing_kernel
    def add(a, b):
        return a + b

    @kernel
    def caller(a, b):
        return add(a, b)

    assert caller(1.0, 2.0) == 3.0
    assert "reassoc" in as_called(add)
