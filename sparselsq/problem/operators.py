"""Linear maps that are given by their products alone, such as the LinearOperators of SciPy and PyLops."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.krylov import shifted_column
from ..support.precision import EPS, norm, ratio
from . import validation
from .real_unknowns import PairedRows, split

Product = Callable[[np.ndarray], np.ndarray]

# The tolerance of the dot test, relative to a typical term. It is 84 times the epsilon of single precision, so that a
# correct operator passes in that precision too.
MISMATCH = 1e-5
_SUMMING = 100  # a mismatch of up to so many roundings may come from long sums, in the products or in the test
_SINGLE_ROUNDING = 2.0**-24


@dataclass(frozen=True, eq=False)
class Operator:
    """A checked operator, whose products take and give blocks of columns.

    Attributes:
        size: The typical norm of a row.
        paired: Whether the blocks are real, with the two parts of each complex number in successive rows.
        precision: The relative error of a product, as far as the dot test and the types of the results have shown it.
        mismatch: That of the dot test, if rounding the results cannot explain it. It may be the same in every product.
    """

    source: Any
    name: str
    is_complex: bool
    size: float = 1.0
    paired: bool = False
    precision: float = EPS
    mismatch: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.source.shape[0]), int(self.source.shape[1])

    def forward(self, X: np.ndarray) -> np.ndarray:
        return self._applied("matvec", X, self.shape[0])

    def backward(self, Y: np.ndarray) -> np.ndarray:
        """The product with the conjugate transpose."""
        return self._applied("rmatvec", Y, self.shape[1])

    def normal(self, X: np.ndarray, weights: np.ndarray, factor: float, shifts: np.ndarray) -> np.ndarray:
        """(factor A' diag(weights) A + diag(shifts)) X for a real block, in few passes over the vectors."""
        m, n = self.shape
        X, out = np.ascontiguousarray(X), np.empty(X.shape)
        for c in range(X.shape[1]):
            forces = weights * self._image("matvec", X[:, c].copy(), m)
            back = self._image("rmatvec", forces.astype(float, copy=False), n)
            if not shifted_column(factor, np.ascontiguousarray(back, float), shifts, X, c, out):
                self.backward(weights[:, None] * self.forward(X[:, c, None]))  # these name the entry that is to blame
        return out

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

    def _applied(self, method: str, X: np.ndarray, rows: int) -> np.ndarray:
        """The operator may overwrite its argument, or return the same buffer each time, so both are copied."""
        name = self.name
        dtype = complex if self.is_complex and not self.paired else float
        out = np.empty((2 * rows if self.paired else rows, X.shape[1]), dtype)
        for c, column in enumerate(X.T):
            out[:, c] = self._image(method, np.array(column, dtype), rows)
        if not np.isfinite(out).all() and np.isfinite(X).all():
            row = int(np.argwhere(~np.isfinite(out))[0, 0]) // (2 if self.paired else 1)
            raise InputError(f"entry {row} of {name}.{method}(v) is not finite for a finite v; check {name}", name, row)
        return out

    def _image(self, method: str, v: np.ndarray, rows: int) -> np.ndarray:
        """The product with one column of a block. v may be overwritten, and so may the result by the next product."""
        if not self.paired:
            return self.product(method, v, rows) if self.is_complex else self._real_product(method, v, rows)
        if self.is_complex:
            return np.ascontiguousarray(self.product(method, v.view(complex), rows), complex).view(float)
        out = np.empty(2 * rows)
        for part in (0, 1):
            out[part::2] = self._real_product(method, v[part::2].copy(), rows)
        return out

    def _real_product(self, method: str, v: np.ndarray, rows: int) -> np.ndarray:
        y = self.product(method, v, rows)
        if y.dtype.kind == "c" and y.imag.any():
            raise InputError(f"{self.name}.{method} gave complex numbers; give {self.name} a complex dtype", self.name)
        return y.real


def of_rows(A: Any) -> Operator:
    """The operator A, after a dot test of its two products. One from real unknowns to complex data gets PairedRows."""
    operator = Operator(source=A, name="A", is_complex=_is_complex(A))
    x, y = _random(operator, operator.shape[1], 22), _random(operator, operator.shape[0], 23)
    try:
        back = operator.backward(y)
        if operator.is_complex and not back.imag.any() and _has_real_unknowns(operator):  # it may refuse a complex x
            return of_rows(PairedRows(A))
        image = operator.forward(x)
    except InputError:
        if _has_real_unknowns(operator):
            return of_rows(PairedRows(A))
        _refuse_real_data(operator)
        raise
    if not (mismatch := mismatch_of(y, image, back, x)) <= MISMATCH:
        _refuse_real_data(operator)
        raise InputError(
            "A.rmatvec is not the (conjugate) transpose of A.matvec: y'(A x) differs from (A'y)'x. Check both, and "
            "that they are linear",
            "A",
        )
    return calibrated(operator, mismatch, image, back)


def calibrated(operator: Operator, mismatch: float, image: np.ndarray, back: np.ndarray) -> Operator:
    """The operator with what a dot test has shown: its mismatch, and its two products with standard normal vectors."""
    rounding = _SINGLE_ROUNDING if _is_single(image) or _is_single(back) else EPS
    mismatch = mismatch if mismatch > _SUMMING * rounding else 0.0
    return replace(operator, size=_typical(image) or 1.0, precision=max(rounding, mismatch), mismatch=mismatch)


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


def _has_real_unknowns(operator: Operator) -> bool:
    m, n = operator.shape
    return _leaves_the_reals(operator, ("matvec", m), ("rmatvec", n))


def _refuse_real_data(operator: Operator) -> None:
    """A map from complex unknowns to real data is linear only over the reals, so no dtype describes it."""
    m, n = operator.shape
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
    image = operator.product(there[0], x.copy(), there[1]).copy()
    if not image.imag.any() or not np.isfinite(image).all():
        return False
    # For an operator that is linear over the complex numbers, the factor 1 + i would make the result complex.
    y = (1 + 1j) * image / _typical(image)
    returned = operator.product(back[0], y.copy(), back[1])
    return not returned.imag.any() and _agree(split(y), split(image), returned.real, x)


def _is_complex(value: Any) -> bool:
    return np.dtype(getattr(value, "dtype", None)).kind == "c"


def _random(operator: Operator, size: int, seed: int) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((1 + operator.is_complex, size, 1))
    return parts[0] + 1j * parts[1] if operator.is_complex else parts[0]


def _typical(v: np.ndarray) -> float:
    """The root mean square, safe from overflow."""
    parts = np.ascontiguousarray(v, complex if v.dtype.kind == "c" else float).ravel().view(float)
    return norm(parts) / max(len(v), 1) ** 0.5


def _agree(y: np.ndarray, image: np.ndarray, back: np.ndarray, x: np.ndarray) -> bool:
    """Whether y'image equals back'x, for standard normal x and y."""
    return mismatch_of(y, image, back, x) <= MISMATCH


def mismatch_of(y: np.ndarray, image: np.ndarray, back: np.ndarray, x: np.ndarray) -> float:
    """The difference of y'image and back'x. It is about the relative error of the two products."""
    scale = _typical(image) * np.sqrt(len(y)) + _typical(back) * np.sqrt(len(x))
    return ratio(float(abs(np.vdot(y, image) - np.vdot(back, x))), float(scale))


def _is_single(result: np.ndarray) -> bool:
    """Whether a sample of its entries fits in 24 bits, whatever their type."""
    some = result[:: 1 + len(result) // 1000].real
    mantissas = np.ldexp(np.frexp(some)[0], 24)
    return bool(some.any() and (mantissas == np.rint(mantissas)).all())
