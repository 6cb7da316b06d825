"""numba functions on plain arrays. They are cached on disk and release the GIL. Small first calls are interpreted."""

from collections.abc import Callable
from typing import Any

import numba

from .cache import KernelCache
from .interpreter import allowance, interpreted


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with strict IEEE arithmetic, on which error-free transformations depend."""
    return _compile(function)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so need not count references to its arrays: for hot inner calls."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile with leave to reorder sums, so that dot products vectorise. Never for double-double code."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    compiled._cache = KernelCache(function)  # numba has no public way to choose the cache of one function
    specialised = compiled._compile_for_args  # it is called for arguments of new types, and returns what takes them

    def choose(*arguments: Any) -> Any:
        if allowance.covers(arguments) and not compiled._cache.has(
            tuple(map(compiled.typeof_pyval, arguments)), compiled
        ):
            return interpreted(compiled, specialised)
        return specialised(*arguments)

    compiled._compile_for_args = choose
    return compiled
