"""A group of residuals, as the caller states it."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .variables import Chosen, Variables, checked_name, real


class Residuals:
    """Blocks of residuals that one vectorised function computes, such as all edges of a pose graph.

    Args:
        fun: fun(*arrays, *args) gets an array for each selection, with a row for each block, and returns a row for each
            block. A row of the result must depend only on the same row of the arrays.
        variables: The selections, such as [poses[i], poses[j]]. They have one length, but for single indices.
        args: Further arguments of fun and jac.
        sigma: Standard deviations, which broadcast against the result of fun. 0 is exact, and infinity is ignored.
        cov: Instead of sigma: one covariance matrix for all blocks, or one for each.
        jac: A function with the arguments of fun, which returns for each selection an array of shape (blocks,
            residuals, components), by the components of a step or by the stored ones. Or "jax". With None, JAX
            differentiates a fun that returns its arrays, and finite differences any other.
        loss: As in `solve_nonlinear`, but it acts on the length of a whole weighted block.
        f_scale: The length at which the loss starts to act: one number, or one for each block.
        name: For messages, and to ask the result by. By default it is that of fun.
    """

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        variables: Sequence[Chosen | Variables],
        args: Sequence[Any] = (),
        *,
        sigma: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        jac: Callable[..., Any] | str | None = None,
        loss: str | Callable[[np.ndarray], ArrayLike] = "linear",
        f_scale: ArrayLike = 1.0,
        name: str | None = None,
    ) -> None:
        if not callable(fun):
            raise InputError("fun must be a function that returns a row of residuals for each block", "fun")
        if not (jac is None or callable(jac) or (isinstance(jac, str) and jac == "jax")):
            raise InputError('jac must be a function that returns an array for each selection, "jax" or None', "jac")
        if not isinstance(args, tuple | list):
            raise InputError("args must be a tuple; for one argument, write (value,)", "args")
        if sigma is not None and cov is not None:
            raise InputError("give sigma or cov, but not both", "cov")
        self.name = checked_name(name)
        self._key = uuid4()
        self._fun, self._jac, self._args = fun, jac, tuple(args)
        self._selections = _selections(variables)
        self._count = _common_length(self._selections, name or getattr(fun, "__name__", "fun"))
        self._sigma = None if sigma is None else real(sigma, "sigma")
        self._cov = None if cov is None else real(cov, "cov")
        self._loss, self._f_scale = (
            "linear" if loss is None else loss,
            real(1.0 if f_scale is None else f_scale, "f_scale"),
        )

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        blocks = "blocks" if self._count is None else f"{self._count:,} blocks"
        return f"<Residuals{name}: {blocks} of {len(self._selections)} variables>"


def _selections(variables: Any) -> list[Chosen]:
    listed = [variables] if isinstance(variables, Chosen | Variables) else variables
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(one, Chosen | Variables) for one in listed)):
        raise InputError(
            "variables must be a list of selections, such as [poses[i], poses[j]]. Give data in args", "variables"
        )
    return [one[:] if isinstance(one, Variables) else one for one in listed]


def _common_length(selections: list[Chosen], name: str) -> int | None:
    """None if all are single, so that only the result of fun can tell how many blocks there are."""
    lengths = [len(one.rows) for one in selections if not one.is_single]
    if len(set(lengths)) > 1:
        raise InputError(
            f"the selections of {name!r} have the lengths {lengths}, but each needs a row for each block. "
            "Select a variable that all blocks share by a bare index, as in camera[0]",
            "variables",
        )
    return lengths[0] if lengths else None
