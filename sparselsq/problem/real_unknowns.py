"""An operator from real unknowns to complex data, such as the Fourier transform of a picture.

It is linear only over the real numbers, and its `rmatvec` takes the real part. Each observation becomes two real rows,
which share its weight. The caller's b is split on the way in, and the residuals are joined on the way out.
"""

from typing import Any

import numpy as np

from ..errors import InputError


class PairedRows:
    """The real operator whose rows are the real and the imaginary part of each row of the `given` one."""

    dtype = np.dtype(float)

    def __init__(self, given: Any) -> None:
        self.given = given
        self.shape = 2 * int(given.shape[0]), int(given.shape[1])

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.given.matvec(x), complex).ravel().view(float)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return np.real(self.given.rmatvec(np.ascontiguousarray(y, float).view(complex)))


def split(values: np.ndarray) -> np.ndarray:
    """Each row as two: its real part, and its imaginary part."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def require_real(constraints: Any, name: str) -> None:
    if constraints.dtype.kind == "c":
        remedy = "Give the real and the imaginary part of a constraint as two rows"
        raise InputError(f"{name} is complex, but A takes real unknowns. {remedy}", name)
