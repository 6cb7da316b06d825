"""Robust losses. A block r of weighted residuals costs scale^2 rho(z) / 2, where z = |r / scale|^2.

A block is a single row, as in SciPy, or all rows of one observation, as in Ceres.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import validation
from ..support.caching import cached_property

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]  # rho, and its first and second derivative
Rho = Callable[[np.ndarray], Any]


def _soft_l1(z: np.ndarray) -> Derivatives:
    root = np.sqrt(1 + z)
    slope = 1 / root
    return 2 * z / (root + 1), slope, -0.5 * slope * slope * slope


def _huber(z: np.ndarray) -> Derivatives:
    root = np.sqrt(np.maximum(z, 1))
    slope, is_far = 1 / root, z > 1
    return np.where(is_far, 2 * root - 1, z), slope, -0.5 * slope * slope * slope * is_far


def _cauchy(z: np.ndarray) -> Derivatives:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: np.ndarray) -> Derivatives:
    slope = 1 / (1 + z**2)
    return np.arctan(z), slope, -2 * z * slope**2


def _tukey(z: np.ndarray) -> Derivatives:
    z = np.minimum(z, 1)
    return z * (1 - z + z**2 / 3), (1 - z) ** 2, 2 * (z - 1)


_NAMED = {"linear": None, "soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan, "tukey": _tukey}


@dataclass(frozen=True, eq=False)
class LossGroup:
    """The loss of `count` blocks, each of `width` consecutive rows. `f_scale` is one number, or one for each block."""

    loss: Any
    f_scale: Any
    count: int
    width: int = 1


@dataclass(frozen=True, eq=False)
class Loss:
    """The losses of all soft rows.

    Attributes:
        parts: Each rho, with the blocks on which it acts. All other blocks cost their squares.
        scales: One for each block.
        blocks: The block of each row, in rising order. None if each row is a block.
    """

    parts: tuple[tuple[Rho, slice], ...]
    scales: np.ndarray
    blocks: np.ndarray | None = None

    @classmethod
    def of(cls, loss: Any, f_scale: Any, used: np.ndarray) -> "Loss":
        """The caller's loss, or a list of groups that covers all rows, for the rows that are marked as `used`."""
        is_grouped = isinstance(loss, list) and loss and all(isinstance(group, LossGroup) for group in loss)
        if not is_grouped:
            rho, scales = _checked(LossGroup(loss, f_scale, len(used)))
            return cls(((rho, slice(None)),) if rho else (), scales[used])
        rhos, scales_of_groups = zip(*map(_checked, loss), strict=True)
        counts = [group.count for group in loss]
        widths = np.repeat([group.width for group in loss], counts)
        labels = np.repeat(np.arange(len(widths)), widths)[used]
        is_first = np.diff(labels, prepend=-1) > 0
        kept = labels[is_first]
        ends = np.searchsorted(kept, np.cumsum([0, *counts]))
        parts = tuple((rho, slice(*ends[k : k + 2])) for k, rho in enumerate(rhos) if rho and ends[k] < ends[k + 1])
        return cls(parts, np.concatenate(scales_of_groups)[kept], None if is_first.all() else np.cumsum(is_first) - 1)

    @property
    def is_linear(self) -> bool:
        return not self.parts

    def milder(self) -> "Loss":
        """A loss of the same scale that gives no row the weight 0."""
        return replace(self, parts=tuple((_cauchy, blocks) for _, blocks in self.parts))

    def costs(self, r: np.ndarray) -> np.ndarray:
        """The cost of a block is divided evenly among its rows."""
        if self.is_linear:
            return 0.5 * r * r
        costs = self.scales**2 * self._at(r)[0] / 2
        return costs if self.blocks is None else (costs / self._widths)[self.blocks]

    def weights(self, r: np.ndarray) -> tuple[np.ndarray, "Bends | None"]:
        """The weights of iteratively reweighted least squares, and the share by which the curvature differs."""
        if self.is_linear:
            return np.ones(len(r)), None
        _, slopes, bends = self._at(r)
        shares = np.divide(2 * bends, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
        return self.spread(slopes), Bends(self, r / self.spread(self.scales), shares)

    def psi(self, r: np.ndarray) -> np.ndarray:
        """The gradient of the cost with respect to r."""
        return self.weights(r)[0] * r

    def summed(self, of_rows: np.ndarray) -> np.ndarray:
        """The sum over each block."""
        return of_rows if self.blocks is None else np.bincount(self.blocks, of_rows, len(self.scales))

    def spread(self, of_blocks: np.ndarray) -> np.ndarray:
        """The value of each row's block."""
        return of_blocks if self.blocks is None else of_blocks[self.blocks]

    @cached_property
    def _widths(self) -> np.ndarray:
        assert self.blocks is not None
        return np.bincount(self.blocks)

    def _at(self, r: np.ndarray) -> Derivatives:
        z = self.summed((r / self.spread(self.scales)) ** 2)
        if len(self.parts) == 1 and self.parts[0][1] == slice(None) and self.parts[0][0] in _NAMED.values():
            return self.parts[0][0](z)
        values = np.zeros((3, len(z)))
        values[0], values[1] = z, 1.0
        for rho, blocks in self.parts:
            part, shape = np.asarray(rho(z[blocks]), float), (3, len(z[blocks]))
            if part.shape != shape or (part[1] < 0).any():
                message = f"loss must return shape {shape}: an increasing function, and its first two derivatives"
                raise InputError(message, "loss")
            values[:, blocks] = part
        return values[0], values[1], values[2]


@dataclass(frozen=True, eq=False)
class Bends:
    """The Hessian of a block's cost is its weight times I + share u u'. This is the matrix of all the second terms."""

    loss: Loss
    u: np.ndarray
    shares: np.ndarray

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        return self.u * self.loss.spread(self.shares * self.loss.summed(self.u * v))

    def __sub__(self, other: "Bends") -> "Bends":
        """Both must belong to the same point."""
        return replace(self, shares=self.shares - other.shares)

    @cached_property
    def squares(self) -> np.ndarray:
        """|u|^2 for each block. Along u, the curvature is the weight times 1 + share |u|^2."""
        return self.loss.summed(self.u**2)

    def diagonal(self) -> np.ndarray:
        return self.loss.spread(self.shares) * self.u**2


def _checked(group: LossGroup) -> tuple[Rho | None, np.ndarray]:
    """Its rho, or None for plain squares, and the scale of each block."""
    if not callable(group.loss):
        validation.check_choice("loss", group.loss, tuple(_NAMED))
    scales = validation.per_row(group.f_scale, "f_scale", group.count)
    validation.refuse_where(~((scales > 0) & (scales < np.inf)), scales, "f_scale", "give a positive size")
    return group.loss if callable(group.loss) else _NAMED[group.loss], scales
