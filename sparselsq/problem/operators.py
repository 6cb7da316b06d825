"""Linear maps that are given by their products alone, such as the LinearOperators of SciPy and PyLops."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from . import validation

Product = Callable[[np.ndarray], np.ndarray]

# The tolerance of the dot test, relative to a typical term. It is 84 times the epsilon of single precision, so that a
# correct operator passes in that precision too.
_MISMATCH = 1e-5


@dataclass(frozen=True, eq=False)
class Operator:
    """A checked operator, whose products take and give blocks of columns.

    Attributes:
        size: The typical norm of a row.
        paired: Whether the blocks are real, with the two parts of each complex number in successive rows.
    """

    source: Any
    name: str
    is_complex: bool
    size: float = 1.0
    paired: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.source.shape[0]), int(self.source.shape[1])

    def forward(self, X: np.ndarray) -> np.ndarray:
        return self._applied("matvec", X, self.shape[0])

    def backward(self, Y: np.ndarray) -> np.ndarray:
        """The product with the conjugate transpose."""
        return self._applied("rmatvec", Y, self.shape[1])

    def _applied(self, method: str, X: np.ndarray, rows: int) -> np.ndarray:
        X = X[0::2] + 1j * X[1::2] if self.paired else X
        if np.iscomplexobj(X) and not self.is_complex:
            out = self._columns(method, X.real, rows) + 1j * self._columns(method, X.imag, rows)
        else:
            out = self._columns(method, X, rows)
        return np.stack([out.real, out.imag], axis=1).reshape(2 * rows, -1) if self.paired else out

    def product(self, method: str, v: np.ndarray, rows: int) -> np.ndarray:
        """One call of the caller's function, which may overwrite v. Its result may be complex whatever the dtype."""
        name = self.name
        try:
            y = np.asarray(getattr(self.source, method)(v))
        except NotImplementedError as error:
            message = f"{name} has no {method}; least squares needs the products with {name} and its transpose"
            raise InputError(message, name) from error
        if y.size != rows:
            raise InputError(f"{name}.{method} gave {y.size:,} numbers, but its shape calls for {rows:,}", name)
        return y.ravel()

    def _columns(self, method: str, X: np.ndarray, rows: int) -> np.ndarray:
        """The operator may overwrite its argument, or return the same buffer each time, so both are copied."""
        out = np.empty((rows, X.shape[1]), complex if self.is_complex else float)
        name = self.name
        for c, column in enumerate(X.T):
            y = self.product(method, np.array(column, out.dtype), rows)
            if np.iscomplexobj(y) and not self.is_complex and y.imag.any():
                raise InputError(f"{name}.{method} gave complex numbers; give {name} a complex dtype", name)
            out[:, c] = y if self.is_complex else y.real
        if not np.isfinite(out).all() and np.isfinite(X).all():
            row = int(np.argwhere(~np.isfinite(out))[0, 0])
            raise InputError(f"entry {row} of {name}.{method}(v) is not finite for a finite v; check {name}", name, row)
        return out


def of_rows(A: Any) -> Operator:
    """The operator A, after a dot test of its two products."""
    operator = Operator(source=A, name="A", is_complex=_is_complex(A))
    x, y = _random(operator, operator.shape[1], 22), _random(operator, operator.shape[0], 23)
    try:
        image = operator.forward(x)
        back = operator.backward(y)
    except InputError:
        _refuse_mixed_fields(operator)
        raise
    if not _agree(y, image, back, x):
        _refuse_mixed_fields(operator)
        raise InputError(
            "A.rmatvec is not the (conjugate) transpose of A.matvec: y'(A x) differs from (A'y)'x. Check both, and "
            "that they are linear",
            "A",
        )
    return replace(operator, size=_typical(image) or 1.0)


def preconditioner(value: Any, n: int, is_complex: bool) -> Operator:
    """An approximate inverse of the normal matrix, given as an operator or a matrix."""
    name = "preconditioner"
    if not validation.is_operator(value):
        from scipy.sparse.linalg import aslinearoperator

        value = aslinearoperator(validation.matrix(value, name))
    operator = Operator(source=value, name=name, is_complex=_is_complex(value))
    meaning = "It stands for the inverse of A'W A + damp^2 I, as M does in SciPy's cg"
    if operator.shape != (n, n):
        raise InputError(f"{name} has shape {operator.shape}, but there are {n} unknowns. {meaning}", name)
    if operator.is_complex and not is_complex:
        raise InputError(f"{name} is complex, but the problem is real; pass its real part", name)
    x, y = _random(operator, n, 22), _random(operator, n, 23)
    of_x, of_y = operator.forward(x), operator.forward(y)
    if not _agree(y, of_x, of_y, x):
        raise InputError(f"{name} is not symmetric. {meaning}. For a right preconditioner P, pass P @ P.T", name)
    if n and not (np.vdot(x, of_x).real > 0 and np.vdot(y, of_y).real > 0):
        raise InputError(f"{name} is not positive definite. {meaning}", name)
    return replace(operator, paired=is_complex, size=_typical(of_x))


def _refuse_mixed_fields(operator: Operator) -> None:
    """A map between real and complex vectors is linear only over the reals, so no dtype describes it.

    One of its products turns real vectors into complex ones, and the other takes the real part.
    """
    m, n = operator.shape
    if _leaves_the_reals(operator, ("matvec", m), ("rmatvec", n)):
        raise InputError(
            "A maps real unknowns to complex data, so each part of the data must be a row of its own. In place of A "
            f"and b, pass `LinearOperator(({2 * m}, {n}), lambda x: np.r_[(y := A.matvec(x)).real, y.imag], "
            f"lambda y: A.rmatvec(y[:{m}] + 1j * y[{m}:]).real, dtype=float)` and `np.r_[b.real, b.imag]`, "
            "with any sigmas twice",
            "A",
        ) from None
    if _leaves_the_reals(operator, ("rmatvec", n), ("matvec", m)):
        raise InputError(
            "A maps complex unknowns to real data, so each part of x must be an unknown of its own. In place of A, "
            f"pass `LinearOperator(({m}, {2 * n}), lambda x: A.matvec(x[:{n}] + 1j * x[{n}:]).real, "
            f"lambda y: np.r_[(x := A.rmatvec(y)).real, x.imag], dtype=float)`. The unknowns are then "
            f"`x[:{n}] + 1j * x[{n}:]`",
            "A",
        ) from None


def _leaves_the_reals(operator: Operator, there: tuple[str, int], back: tuple[str, int]) -> bool:
    """Whether one product makes a real vector complex, and the other makes that real again, as its adjoint.

    Each is given by its name and the length of its result.
    """
    x = np.random.default_rng(22).standard_normal(back[1])
    image = operator.product(there[0], x.astype(complex if operator.is_complex else float), there[1]).copy()
    if not image.imag.any() or not np.isfinite(image).all():
        return False
    # For an operator that is linear over the complex numbers, the factor 1 + i would make the result complex.
    y = image / _typical(image)
    returned = operator.product(back[0], (1 + 1j) * y, back[1])
    return not returned.imag.any() and _agree(y, image, returned, x)


def _is_complex(value: Any) -> bool:
    return np.dtype(getattr(value, "dtype", None)).kind == "c"


def _random(operator: Operator, size: int, seed: int) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((2, size, 1))
    return parts[0] + 1j * parts[1] if operator.is_complex else parts[0]


def _typical(v: np.ndarray) -> float:
    """The root mean square, safe from overflow."""
    largest = float(abs(v).max(initial=0.0))
    return largest * float(np.linalg.norm(v / largest) / np.sqrt(len(v))) if largest else 0.0


def _agree(y: np.ndarray, image: np.ndarray, back: np.ndarray, x: np.ndarray) -> bool:
    """Whether y'image equals back'x, for standard normal x and y."""
    scale = _typical(image) * np.sqrt(len(y)) + _typical(back) * np.sqrt(len(x))
    return bool(abs(np.vdot(y, image) - np.vdot(back, x)) <= _MISMATCH * scale)
