"""Exact derivatives from JAX, which is optional, and imported only for a function that is written in it."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import InputError


def doubles() -> AbstractContextManager:
    """In this block, and on this thread, JAX computes in 64 bits, if the caller has imported it."""
    if (jax := sys.modules.get("jax")) is None:
        return nullcontext()
    return (jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")).enable_x64(True)


def is_jax(value: Any) -> bool:
    return (jax := sys.modules.get("jax")) is not None and isinstance(value, jax.Array)


def widened(value: Any) -> Any:
    """An argument in 64 bits, if it is one of JAX's arrays of floats."""
    if not (is_jax(value) and value.dtype.kind == "f"):
        return value
    with doubles():
        return value.astype(float)


class NotTraceable(InputError):
    """The function does something to its arrays that JAX cannot follow."""


def differentiated(fun: Callable, arrays: list[np.ndarray], args: Sequence[Any]) -> tuple[Callable, Callable]:
    """fun and its derivatives by the stored coordinates, as functions of the arrays alone. Call them in `doubles`.

    All blocks are differentiated at once in forward mode, with a direction for each column of the arrays.
    """
    try:
        jax = import_module("jax")
    except ImportError:
        raise InputError('jac="jax" needs JAX: pip install "sparselsq[jax]"', "jac") from None
    sizes = [array[0].size for array in arrays]
    ends = np.cumsum(sizes)

    def values(*rows: Any) -> Any:
        return jax.numpy.asarray(fun(*map(jax.numpy.asarray, rows), *args), float)

    def derivatives(*rows: Any) -> list:
        def along(direction: Any) -> Any:
            parts = jax.numpy.split(direction, ends[:-1])
            seeds = [jax.numpy.broadcast_to(part, array.shape) for part, array in zip(parts, rows, strict=True)]
            return jax.jvp(values, list(rows), seeds)[1]

        slopes = jax.vmap(along, out_axes=-1)(np.eye(ends[-1]))
        return jax.numpy.split(slopes.reshape(len(slopes), -1, ends[-1]), ends[:-1], axis=2)

    untraceable = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    with doubles():
        try:
            compiled = jax.jit(values), jax.jit(derivatives)
            compiled[0].lower(*arrays)
        except untraceable:
            pass  # it may branch on its values, which only compiling forbids
        else:
            return compiled
        try:
            derivatives(*arrays)
        except untraceable as error:
            message = (
                "JAX cannot differentiate fun. Write it with jax.numpy in place of NumPy and SciPy, or leave out jac"
            )
            raise NotTraceable(message, "jac") from error
    return values, derivatives
