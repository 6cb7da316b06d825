"""One group of residuals during a solve: the calls of its functions, with checks on all that they return."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from ..nonlinear.losses import Loss, LossGroup
from ..nonlinear.run import capped
from . import autodiff, noise
from .layout import Layout
from .pattern import Pattern
from .residuals import Residuals
from .variables import real

Stored = dict[Layout, np.ndarray]


class _WithArgs:
    """A caller's function of the arrays alone. It gets copies of the arrays in `args` that its first call changes."""

    def __init__(self, function: Callable[..., Any], args: list[Any]) -> None:
        self._function, self._args, self._is_new = function, args, True
        self._copied = [k for k, arg in enumerate(args) if isinstance(arg, np.ndarray) and not arg.dtype.hasobject]

    def __call__(self, *arrays: np.ndarray) -> Any:
        args = [arg.copy("K") if k in self._copied else arg for k, arg in enumerate(self._args)]
        result = self._function(*arrays, *args)
        if self._is_new:
            self._copied = [k for k in self._copied if args[k].tobytes() != self._args[k].tobytes()]
            self._is_new = False
        return result


class Group:
    """`count` blocks of `width` rows. It has a layout for each argument of its function, and starts with one call."""

    def __init__(self, residuals: Residuals, number: int, name: str, layouts: list[Layout], cap: int | None) -> None:
        self.key, self.name, self.layouts = residuals._key, name, layouts
        self.label = name if name == f"group {number}" else f"group {number} ({name})"
        self.has_jac = callable(residuals._jac)
        self.has_sigmas = residuals._sigma is not None or residuals._cov is not None
        length = residuals._count or 1
        self._rows = [np.broadcast_to(one.rows, length) for one in residuals._selections]
        arrays = self.arrays({layout: layout.start.stored for layout in layouts})
        self._fun: Callable[..., Any]
        self._jac: Callable[..., Any] | None = None
        self._is_by_stored = False
        first = self._prepare(residuals, arrays)
        self._fun = capped(self._fun, cap, spent=1)
        self.shape = first.shape
        if first.ndim not in (1, 2) or not first.size or len(first) != (residuals._count or len(first)):
            raise self._wrong_shape(first, residuals._count)
        self.count, self.width = len(first), first[0].size
        with self._named():
            self.sigma, self.decorrelation = noise.independent(residuals._sigma, residuals._cov, self.shape, self.width)
            self.loss = LossGroup(residuals._loss, residuals._f_scale, self.count, self.width)
            Loss.of([self.loss], 1.0, np.ones(first.size, bool))
        self._refuse_not_finite(first)
        self.start = self._decorrelated(first).flatten()
        columns = [layout.columns[rows] for layout, rows in zip(layouts, self._rows, strict=True)]
        self.pattern = Pattern([np.broadcast_to(one, (self.count, one.shape[1])) for one in columns], self.width)
        self._is_free: np.ndarray = self.pattern.columns.max(axis=0) >= 0

    @property
    def has_derivatives(self) -> bool:
        return self._jac is not None or not self._is_free.any()

    def arrays(self, stored: Stored) -> list[np.ndarray]:
        """The arguments of its functions."""
        return [self._gathered(k, stored[layout]) for k, layout in enumerate(self.layouts)]

    def values(self, arrays: list[np.ndarray]) -> np.ndarray:
        """A row for each block, without correlation. The function may change the arrays."""
        with autodiff.doubles():
            values = self._numbers(self._fun(*arrays), "fun")
        if values.shape != self.shape:
            message = f"fun of {self.label} returned shape {values.shape}, but {self.shape} at the start; keep it fixed"
            raise InputError(message, "fun")
        return self._decorrelated(values)

    def changes(
        self, stored: Stored, moved: Callable[[Layout, int], np.ndarray | None], values: np.ndarray
    ) -> np.ndarray:
        """What the blocks change by, as each component of each argument alone is `moved`. None leaves it as it is."""
        arrays, values = self.arrays(stored), values.reshape(self.count, self.width)
        changes = np.zeros((len(self._is_free), self.count, self.width))
        for k, (layout, slot) in enumerate(zip(self.layouts, self.pattern.slots, strict=True)):
            for component in np.flatnonzero(self._is_free[slot]).tolist():
                if (varied := moved(layout, component)) is not None:
                    trial = [self._gathered(k, varied) if j == k else array.copy() for j, array in enumerate(arrays)]
                    np.subtract(self.values(trial), values, out=changes[slot.start + component])
        return changes.transpose(1, 2, 0)

    def derivatives(self, stored: Stored, of_stored: Callable[[Layout], np.ndarray]) -> np.ndarray:
        """The blocks of the Jacobian. `of_stored` gives the derivatives of the curved part of some variables."""
        blocks = np.zeros((self.count, self.width, len(self._is_free)))
        if self._jac is None or not self._is_free.any():
            return blocks
        with autodiff.doubles():
            parts = self._jac(*self.arrays(stored))
        if len(self.layouts) == 1 and not (isinstance(parts, list | tuple) and len(parts) == 1):
            parts = [parts]
        if not isinstance(parts, list | tuple) or len(parts) != len(self.layouts):
            message = f"jac of {self.label} must return a list of {len(self.layouts)} arrays, one for each selection"
            raise InputError(message, "jac")
        for k, (layout, slot) in enumerate(zip(self.layouts, self.pattern.slots, strict=True)):
            part, block, flat = self._derivative(k, parts[k]), blocks[:, :, slot], layout.manifold.flat
            if part.shape[2] == block.shape[2] and not (self._is_by_stored and flat < block.shape[2]):
                block[:] = part
            else:
                block[:, :, :flat] = part[:, :, :flat]
                block[:, :, flat:] = part[:, :, flat:] @ of_stored(layout)[self._rows[k]]
        return blocks if self.decorrelation is None else self.decorrelation @ blocks

    def _prepare(self, residuals: Residuals, arrays: list[np.ndarray]) -> np.ndarray:
        """Choose the source of derivatives, and return the residuals at the start."""
        fun, jac, args = residuals._fun, residuals._jac, [autodiff.widened(arg) for arg in residuals._args]
        self._fun = _WithArgs(fun, args)
        if callable(jac):
            self._jac = _WithArgs(jac, args)
        if jac != "jax":
            with autodiff.doubles():
                first = self._fun(*(array.copy() for array in arrays))
            if not autodiff.is_jax(first):
                return self._numbers(first, "fun")
        if self._jac is None:
            try:
                with self._named():
                    self._fun, self._jac = autodiff.differentiated(fun, arrays, args)
                self._is_by_stored = True
            except autodiff.NotTraceable:
                if jac == "jax":
                    raise
        with autodiff.doubles():
            return self._numbers(self._fun(*arrays), "fun")

    def _decorrelated(self, values: np.ndarray) -> np.ndarray:
        values = values.reshape(self.count, self.width)
        if self.decorrelation is None:
            return values
        if len(self.decorrelation) == 1:
            return np.einsum("ab,kb->ka", self.decorrelation[0], values)
        return np.einsum("kab,kb->ka", self.decorrelation, values)

    def _gathered(self, k: int, stored: np.ndarray) -> np.ndarray:
        return np.take(stored[:, 0] if self.layouts[k].is_scalar else stored, self._rows[k], axis=0)

    def _numbers(self, value: Any, source: str) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype == float:
            return value
        if value is None:
            raise InputError(f"{source} of {self.label} returned None; it must return a row for each block", source)
        return real(value, f"the result of {source} of {self.label}")

    def _derivative(self, k: int, value: Any) -> np.ndarray:
        """What jac has returned for argument k, with three axes. Those that fun or the argument lack may be missing."""
        if value is None:
            message = f"jac of {self.label} returned None for selection {k}; give zeros if that one is fixed"
            raise InputError(message, "jac", k)
        layout, given = self.layouts[k], self._numbers(value, "jac")
        manifold, part = layout.manifold, given
        sizes = [manifold.size] if manifold.name == "sphere" else sorted({manifold.tangent, manifold.size})
        if layout.is_scalar and part.ndim <= len(self.shape):
            part = part[..., None]
        if len(self.shape) == 1 and 0 < part.ndim < 3:
            part = part[..., None, :]
        if part.ndim == 2:
            part = part[None]
        if (
            part.ndim != 3
            or len(part) not in (1, self.count)
            or part.shape[1] != self.width
            or part.shape[2] not in sizes
        ):
            wanted = " or ".join(str((self.count, self.width, size)) for size in sizes)
            message = f"jac of {self.label} returned shape {given.shape} for selection {k}, but that needs {wanted}"
            raise InputError(message, "jac", k)
        return part

    def _wrong_shape(self, values: np.ndarray, count: int | None) -> InputError:
        wanted = "(blocks,) or (blocks, residuals)" if count is None else f"({count},) or ({count}, residuals)"
        message = f"fun of {self.label} returned shape {values.shape}, but needs a row for each block: {wanted}"
        if values.ndim == 2 and values.shape[1] == count:
            message += ". Join its columns with np.column_stack"
        elif count is not None and values.ndim and len(values) < count:
            message += f". Row {len(values)} is the first that is missing"
        return InputError(message, "fun")

    def _refuse_not_finite(self, values: np.ndarray) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(values.ravel()) & (self.sigma < np.inf))):
            row = int(bad[0]) // self.width
            pairs = zip(self.layouts, self._rows, strict=True)
            variables = ", ".join(f"{layout.name}[{rows[row % len(rows)]}]" for layout, rows in pairs)
            raise InputError(
                f"row {row} of {self.label} is {values[row]} at the start, where it takes {variables}. "
                "Check its data, choose another start, or ignore it with sigma=inf",
                "fun",
                row,
            )

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Errors in its arguments say which group they belong to."""
        try:
            yield
        except InputError as error:
            error.args = (f"in {self.label}, {error}",)
            raise
