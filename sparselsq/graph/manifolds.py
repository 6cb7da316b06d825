"""How variables are stored, and how a step moves them. Every array has a row for each variable."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import validation
from ..support.precision import EPS
from . import autodiff

# Central differences of sixth order have the error h^6 / 140 + EPS / h for a plus function that varies on the scale of
# a radian. That is 3e-14 at this step, and near its least.
_STEP = 2.0**-7
_CENTRAL = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
# plus(x, 0) may differ from x by this share of a row, as it does if it normalises a start that was read from a file.
_UNMOVED = 1e-3


class Manifold:
    """Euclidean space, and the base of all others.

    Attributes:
        size: The numbers that are stored for a variable.
        tangent: Those in a step.
        flat: So many leading numbers of both are plain coordinates, which may be fixed or bounded one by one.
        lengths: So many of these are no angles.
    """

    name = "euclidean"

    def __init__(self, size: int) -> None:
        self.size = self.tangent = self.flat = self.lengths = size

    def checked(self, start: np.ndarray) -> np.ndarray:
        """The nearest points of the manifold."""
        return start

    def curved(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The stored numbers that are not flat, after these steps in the components that are not."""
        raise NotImplementedError

    def swerve(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """What a pose adds to its step in position by turning on the way.

        Steps along such screws can turn a whole chain of poses without stretching it.
        """
        raise NotImplementedError

    def derivative(self, base: np.ndarray, steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """That of `curved` by the step, where it has `moved` to."""
        raise NotImplementedError

    def carried(self, base: np.ndarray, moved: np.ndarray) -> np.ndarray | None:
        """The matrices that take steps at `base` to the axes of a point nearby. None if the axes vary smoothly."""
        return None


class PlaneRotation(Manifold):
    name = "so2"

    def __init__(self) -> None:
        super().__init__(1)
        self.lengths = 0


class PlanePose(Manifold):
    name = "se2"

    def __init__(self) -> None:
        super().__init__(3)
        self.lengths = 2

    def swerve(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        angle = steps[:, 2]
        shift = (steps[:, 0] + 1j * steps[:, 1]) * (np.exp(0.5j * angle) * np.sinc(angle / (2 * np.pi)) - 1)
        return np.column_stack([shift.real, shift.imag])


class Rotation(Manifold):
    """A unit quaternion q, with its real part last. A step w turns it about its own axes, to q exp(w / 2)."""

    name = "so3"

    def __init__(self) -> None:
        self.size, self.tangent, self.flat, self.lengths = 4, 3, 0, 0

    def checked(self, start: np.ndarray) -> np.ndarray:
        return np.hstack([start[:, : self.flat], _normalised(start[:, self.flat :], "quaternion")])

    def curved(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        half = _lengths(steps) / 2
        (x, y, z, w), (a, b, c), d = base[:, -4:].T, steps.T * (np.sinc(half / np.pi) / 2), np.cos(half)
        return np.column_stack(
            [
                x * d + (w * a + y * c - z * b),
                y * d + (w * b + z * a - x * c),
                z * d + (w * c + x * b - y * a),
                w * d - (x * a + y * b + z * c),
            ]
        )

    def derivative(self, base: np.ndarray, steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """By a further step from `moved`, which changes the second derivatives of the cost only by its gradient."""
        x, y, z, w = moved[:, -4:].T / 2
        return np.column_stack([w, -z, y, z, w, -x, -y, x, w, -x, -y, -z]).reshape(-1, 4, 3)


class Pose(Rotation):
    """A position, whose steps are along the axes of the world, and a rotation."""

    name = "se3"

    def __init__(self) -> None:
        self.size, self.tangent, self.flat, self.lengths = 7, 6, 3, 3

    def swerve(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        shift, turn, axis = steps.T[:3], steps.T[3:], base.T[3:6]
        angle, twice = np.maximum(_lengths(steps[:, 3:]), EPS), 2 * _cross(axis, turn)
        turn = turn + base[:, 6] * twice + _cross(axis, twice)  # in the axes of the world
        across = _cross(turn, shift)
        first, second = 2 * (np.sin(angle / 2) / angle) ** 2, (angle - np.sin(angle)) / (angle * angle**2)
        return (first * across + second * _cross(turn, across)).T


class Sphere(Manifold):
    """A unit vector. Its steps are along the first axes, turned by the shortest rotation from the last to it."""

    name = "sphere"

    def __init__(self, size: int) -> None:
        self.size, self.tangent, self.flat, self.lengths = size, size - 1, 0, 0

    def checked(self, start: np.ndarray) -> np.ndarray:
        return _normalised(start, "vector")

    def curved(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        angle = _lengths(steps)[:, None]
        return np.cos(angle) * base + np.sinc(angle / np.pi) * np.einsum("kab,kb->ka", self._axes(base), steps)

    def derivative(self, base: np.ndarray, steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The axes of `base`, carried along the great circle."""
        axes, middle = self._axes(base), (base + moved)[:, :, None]
        return axes - 2 * middle * (moved[:, None] @ axes) / (middle.mT @ middle)

    def carried(self, base: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return self._axes(moved).mT @ self._axes(base)

    def _axes(self, points: np.ndarray) -> np.ndarray:
        """Columns of Householder's reflection along the sum of the point and the last axis, without cancellation."""
        mirror, last = points.copy(), points[:, -1]
        mirror[:, -1] = np.where(last < 0, _lengths(points[:, :-1]) ** 2 / (1 + abs(last)), 1 + last)
        mirror /= np.maximum(_lengths(mirror), np.finfo(float).tiny)[:, None]
        return np.eye(self.size, self.tangent) - 2 * mirror[:, :, None] * mirror[:, None, :-1]


class Own(Manifold):
    """The caller's plus(rows, steps)."""

    name = "own manifold"

    def __init__(self, plus: Callable[[np.ndarray, np.ndarray], Any], tangent: int, size: int) -> None:
        self.size, self.tangent, self.flat, self.lengths = size, tangent, 0, 0
        self._plus = plus

    def checked(self, start: np.ndarray) -> np.ndarray:
        unmoved = self._called(start, np.zeros((len(start), self.tangent)))
        if len(bad := np.flatnonzero(~(_lengths(unmoved - start) <= _UNMOVED * _lengths(start) + EPS))):
            message = f"plus(x, 0) must be x, but turns row {bad[0]} of start into {unmoved[bad[0]]}"
            raise InputError(f"{message}. Start on the manifold, or correct plus", "manifold", int(bad[0]))
        return unmoved

    def curved(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.where(steps.any(axis=1, keepdims=True), self._called(base, steps), base)

    def derivative(self, base: np.ndarray, steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(base), self.size, self.tangent))
        for k, step in enumerate(_STEP * np.eye(self.tangent)):
            for times, weight in _CENTRAL.items():
                change = self._called(base, steps + times * step) - self._called(base, steps - times * step)
                slopes[:, :, k] += weight / _STEP * change
        return slopes

    def _called(self, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
        with autodiff.doubles():
            moved = validation.numbers(self._plus(base.copy(), steps.copy()), "the result of plus")
        if moved.shape != base.shape or moved.dtype != float:
            message = (
                f"plus returned {moved.dtype} of shape {moved.shape}; it must return real rows of shape {base.shape}"
            )
            raise InputError(message, "manifold")
        return moved


_OF_ONE_SIZE = {kind.name: kind for kind in (PlaneRotation, PlanePose, Rotation, Pose)}
_ROWS = {"so2": "an angle", "se2": "x, y, angle", "so3": "qx, qy, qz, qw", "se3": "x, y, z, qx, qy, qz, qw"}


def chosen(manifold: Any, size: int) -> Manifold:
    """The manifold that the public argument stands for, for rows of this size."""
    if manifold is None or isinstance(manifold, str):
        return _named("euclidean" if manifold is None else manifold, size)
    is_pair = isinstance(manifold, tuple | list) and len(manifold) == 2
    plus, tangent = manifold if is_pair else (getattr(manifold, name, None) for name in ("plus", "tangent_size"))
    if not (callable(plus) and isinstance(tangent, Integral) and 0 < int(tangent) <= size):
        raise InputError(
            "manifold must be a name, a pair (plus, tangent_size), or an object with these two attributes. "
            f"plus(rows, steps) returns the moved rows, and tangent_size is an integer from 1 to {size}",
            "manifold",
        )
    return Own(plus, int(tangent), size)


def _named(name: str, size: int) -> Manifold:
    validation.check_choice("manifold", name, ("euclidean", *_OF_ONE_SIZE, "sphere"))
    if name == "euclidean":
        return Manifold(size)
    manifold = Sphere(max(size, 2)) if name == "sphere" else _OF_ONE_SIZE[name]()
    if manifold.size != size:
        row = _ROWS.get(name, "two or more coordinates")
        message = f'"{name}" needs a row for each variable with {row}, but the rows of start have length {size}'
        raise InputError(f"{message}. For a single variable, write [row]", "start")
    return manifold


def _normalised(rows: np.ndarray, what: str) -> np.ndarray:
    """Rows whose length is 1 but for rounding keep their bits."""
    lengths = np.hypot.reduce(rows, axis=1)
    if len(bad := np.flatnonzero(lengths == 0)):
        raise InputError(f"the {what} in row {bad[0]} of start is zero; give one of length 1", "start", int(bad[0]))
    return rows / np.where(abs(lengths - 1) > 2 * EPS, lengths, 1.0)[:, None]


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ka,ka->k", rows, rows))


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of vectors that are columns, for which NumPy's loops are long."""
    (x, y, z), (a, b, c) = first, second
    return np.array([y * c - z * b, z * a - x * c, x * b - y * a])
