"""numba functions on plain arrays. They are cached on disk and release the GIL. Small first calls are interpreted."""

from collections.abc import Callable
from typing import Any

import numba

from .compiler.dispatchers import Kernel
from .interpreter import always_interpreted


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with strict IEEE arithmetic, on which error-free transformations depend."""
    return _compile(function)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so need not count references to its arrays: for hot inner calls."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile with leave to reorder sums, so that dot products vectorise. Never for double-double code.

    The leave does not extend to the kernels that it calls.
    """
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Callable[..., Any], fastmath: set[str] | bool = False, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return always_interpreted(function)
    # If `fastmath` were left unset, numba would take it from whichever caller happened to be compiled first.
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": fastmath}
    return Kernel(function, options)
