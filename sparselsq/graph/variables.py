"""Arrays of variables, and selections of their rows."""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import validation
from . import manifolds


class Variables:
    """Variables of one kind, such as all poses or all points. `variables[indices]` selects some for `Residuals`.

    Args:
        start: A row for each variable. In a vector, each number is a variable. It is copied.
        manifold: None for plain coordinates; "so2" (an angle), "se2" (x, y, angle), "so3" (qx, qy, qz, qw), "se3"
            (x, y, z, qx, qy, qz, qw) or "sphere"; or a pair (plus, tangent_size), or an object with these attributes,
            where plus(rows, steps) returns the moved rows. Quaternions and points of a sphere are scaled to length 1.
        fixed: The variables that keep their start: indices, or a mask of rows. A mask with the shape of `start`, or
            with one such row for all, fixes single coordinates.
        bounds: (lower, upper), which broadcast against `start`. Only plain coordinates and angles can have them.
        name: For messages, and to ask the result by.
    """

    def __init__(
        self,
        start: ArrayLike,
        manifold: Any = None,
        fixed: Any = None,
        bounds: Any = None,
        name: str | None = None,
    ) -> None:
        values = real(start, "start")
        if values.ndim > 2 or (values.ndim == 2 and not values.shape[1]):
            raise InputError(f"start must have a row for each variable, but has shape {values.shape}", "start")
        validation.refuse_where(~np.isfinite(values), values, "start", "every entry must be finite")
        self.name = checked_name(name)
        self._key = uuid4()  # a result knows its variables by this, also after either has been pickled
        self._is_scalar = values.ndim < 2
        rows = values.reshape(-1, 1) if self._is_scalar else values
        self._manifold = manifolds.chosen(manifold, rows.shape[1])
        self._start = self._manifold.checked(rows)
        self._fixed = self._fixed_components(fixed)
        self._bounds = self._limits(bounds)

    def __len__(self) -> int:
        return len(self._start)

    def __getitem__(self, indices: Any) -> "Chosen":
        """Rows by an array of indices, a slice or a mask; or a single row, which all blocks of residuals share."""
        if isinstance(indices, tuple):
            raise InputError("variables are selected by whole rows; take their columns inside fun", "indices")
        try:
            rows = self._rows(indices, "indices")
        except InputError as error:
            if self.name is not None:
                error.args = (f"in a selection of {self.name}, {error}",)
            raise
        return Chosen(self, rows, is_single=not isinstance(indices, slice) and np.ndim(indices) == 0)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        fixed = np.count_nonzero(self._fixed.all(axis=1))
        return f"<Variables{name}: {len(self):,} x {self._manifold.size}, {self._manifold.name}, {fixed:,} fixed>"

    def _rows(self, indices: Any, name: str) -> np.ndarray:
        if isinstance(indices, slice):
            return np.arange(len(self))[indices]
        return validation.indices(indices, name, len(self))

    def _fixed_components(self, fixed: Any) -> np.ndarray:
        """A mask with a column for each component of a step."""
        manifold, mask = self._manifold, np.zeros((len(self), self._manifold.tangent), bool)
        if fixed is None or isinstance(fixed, bool | np.bool_):
            return mask | bool(fixed)
        if isinstance(fixed, slice) or real(fixed, "fixed").ndim < 2:
            rows = self._rows(fixed, "fixed")
            if len(rows) == len(self) > 2 and rows.max() <= 1:
                message = "fixed has a 0 or 1 for each variable, which as indices would fix only the first two"
                raise InputError(f"{message}. For a mask, give booleans", "fixed")
            mask[rows] = True
            return mask
        given = np.asarray(fixed)
        fits = len(given) in (1, len(self)) and given.shape[1:] in ((manifold.size,), (manifold.tangent,))
        if given.dtype != bool or not fits:
            message = f"fixed must be indices, a mask of {len(self)} rows, or a mask of shape {self._start.shape}"
            raise InputError(message, "fixed")
        curved = given[:, manifold.flat :]
        if len(bad := np.flatnonzero(curved.any(axis=1) & ~curved.all(axis=1))):
            raise InputError(
                f"row {bad[0]} of fixed has a part of columns {manifold.flat} to {given.shape[1] - 1}, which move "
                f"together on the manifold ({manifold.name}). Fix all or none of them, or add a residual with sigma=0",
                "fixed",
                int(bad[0]),
            )
        mask[:, : manifold.flat] = given[:, : manifold.flat]
        mask[:, manifold.flat :] = curved.any(axis=1, keepdims=True)
        return mask

    def _limits(self, bounds: Any) -> np.ndarray:
        """The lower and the upper bounds, with a column for each component of a step."""
        manifold, shape = self._manifold, self._start.shape
        limits = np.multiply.outer([-np.inf, np.inf], np.ones(shape))
        if bounds is not None:
            sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
            for limit, side in zip(limits, validation.pair(sides, "bounds", "(lower, upper)"), strict=True):
                if side is not None:
                    limit[:] = broadcast(side, shape[:1] if self._is_scalar else shape, "bounds").reshape(shape)
        lower, upper = limits
        is_valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        validation.refuse_where(~is_valid, lower, "bounds", "a lower bound must be a number, and at most the upper one")
        if np.isfinite(limits[:, :, manifold.flat :]).any():
            message = f"columns {manifold.flat} to {manifold.size - 1} move together on the manifold ({manifold.name})"
            raise InputError(f"{message}, so their bounds must be infinite", "bounds")
        return limits[:, :, : manifold.tangent]


@dataclass(frozen=True, eq=False)
class Chosen:
    """Rows of some variables. A single one was chosen by a bare index."""

    variables: Variables
    rows: np.ndarray
    is_single: bool = False


def real(value: Any, name: str) -> np.ndarray:
    array = validation.numbers(value, name)
    if array.dtype != float:
        raise InputError(f"{name} is complex; give its real and imaginary parts as separate columns", name)
    return array


def broadcast(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = real(value, name)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        hint = ". For one number in each row, give a column" if array.shape == shape[:1] else ""
        raise InputError(f"{name} has shape {array.shape}, which does not broadcast to {shape}{hint}", name) from None


def checked_name(name: Any) -> str | None:
    if not (name is None or isinstance(name, str)):
        raise InputError(f"name must be a string, not {name!r}", "name")
    return name
