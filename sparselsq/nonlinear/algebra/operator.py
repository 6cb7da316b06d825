"""A Jacobian that `jac` gives by its products alone. The sizes of its rows and columns come from random products."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem import operators
from ...problem.complex_to_real import pairs, unpaired
from ...problem.operators import Operator
from ...solver.krylov.sampling import column_squares
from ...support.caching import cached_property
from ...support.precision import norm, unit_rows

# Products for the size of each row. Their root mean square is below a tenth of that size once in 5,000 times. These
# sizes only weigh rounding errors and damping, so that is no harm.
_SAMPLES = 4
# The precision of a product is that of its last rounding, or one sample of a mismatch. The operator's own entries and
# sums add errors of the same size. With a larger margin, fits in single precision would miss an rtol that they meet.
_ERROR_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Applied:
    """diag(`factors`) `left` J, for the caller's operator J. It is an `Implicit` matrix.

    If J `is_complex`, each of its rows counts as two. If it `is_checked`, its two products must belong together.
    """

    source: Operator
    is_complex: bool
    is_checked: bool
    left: sparse.csr_array | None = None
    factors: np.ndarray | None = None

    @classmethod
    def of(cls, J: Any, name: str, shape: tuple[int, int], is_complex: bool, is_checked: bool) -> "Applied":
        """`shape` counts real rows."""
        if tuple(J.shape) != (wanted := (shape[0] // (1 + is_complex), shape[1])):
            raise InputError(f"{name} has shape {J.shape}, but needs a row for each value: shape {wanted}", name)
        if not hasattr(J, "rmatvec"):
            raise InputError(f"{name} returned an operator without rmatvec, the product with its transpose", name)
        return cls(Operator(J, name, is_complex), is_complex, is_checked)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.source.shape
        return m * (1 + self.is_complex) if self.left is None else self.left.shape[0], n

    def product(self, v: np.ndarray) -> np.ndarray:
        y = self._applied("matvec", v, self.source.shape[0])
        y = pairs(y) if self.is_complex else y
        y = y if self.left is None else self.left @ y
        return y if self.factors is None else self.factors * y

    def transposed_product(self, y: np.ndarray) -> np.ndarray:
        y = y if self.factors is None else self.factors * y
        y = y if self.left is None else y @ self.left
        return self._applied("rmatvec", unpaired(y) if self.is_complex else y, self.shape[1]).real

    def column_norms(self, factors: np.ndarray | None) -> np.ndarray:
        return self._column_norms if factors is None else self.scale(factors)._column_norms

    def row_norms(self) -> np.ndarray:
        return self.magnitudes().product(np.ones(self.shape[1]))

    def magnitudes(self) -> Any:
        return _Magnitudes(self)

    def scale(self, factors: np.ndarray) -> "Applied":
        return replace(self, factors=factors if self.factors is None else self.factors * factors)

    def combined(self, S: sparse.csr_array) -> "Applied":
        """S times this matrix."""
        S = S if self.factors is None else S @ sparse.diags_array(self.factors)
        return replace(self, left=sparse.csr_array(S if self.left is None else S @ self.left), factors=None)

    def __getitem__(self, rows: np.ndarray) -> "Applied":
        return self.combined(unit_rows(rows, self.shape[0]))

    def entries(self) -> sparse.csr_array:
        raise self.refusal()

    def refusal(self) -> InputError:
        name = self.source.name
        return InputError(
            f"{name} returned an operator, which gives no entries. They are needed for the Jacobian of a constraint, "
            "for rows with sigma = 0, with inequality, and for bounds together with equality. Return a matrix",
            name,
        )

    @cached_property
    def tested(self) -> Operator:
        """The source with the precision of its products, by a dot test in which all rows and columns weigh alike."""
        m, n = self.shape
        rng, columns = np.random.default_rng(0), _reciprocal(self._column_norms)
        rows, x, y = _reciprocal(self.magnitudes().product(columns)), rng.standard_normal(n), rng.standard_normal(m)
        image, back = rows * self.product(columns * x), columns * self.transposed_product(rows * y)
        mismatch = operators.mismatch_of(y, image, back, x)
        if self.is_checked and mismatch > operators.MISMATCH and np.isfinite(image).all() and np.isfinite(back).all():
            name = self.source.name
            raise InputError(
                f"{name} returned an operator whose rmatvec is not the transpose of its matvec: y'(J v) and (J'y)'v "
                f"differ by {mismatch:.0e} of their terms. Correct it, or accept it with check_jac=False",
                name,
            )
        unscaled = self._applied("matvec", x, self.source.shape[0]), self.transposed_product(y)
        return operators.calibrated(self.source, min(mismatch, 1.0), *unscaled)

    @property
    def error(self) -> float:
        return _ERROR_MARGIN * self.tested.precision

    def above_unit_rows(self, columns: np.ndarray, tested: Operator) -> Operator:
        """For `solve`: this matrix, and below it these rows of the identity times the result's `size`."""
        size = norm(self.product(np.random.default_rng(0).standard_normal(self.shape[1]))) / self.shape[0] ** 0.5 or 1.0
        return replace(tested, source=_Stacked(self, columns, size), is_complex=False, size=size)

    def backward(self, Y: np.ndarray) -> np.ndarray:
        """The transposed product with a single column, as `column_squares` takes it."""
        return self.transposed_product(Y[:, 0])[:, None]

    @cached_property
    def _column_norms(self) -> np.ndarray:
        rows: Any = self
        return np.sqrt(column_squares(rows, np.ones(self.shape[0]), np.ones(self.shape[1])))

    def _applied(self, method: str, v: np.ndarray, length: int) -> np.ndarray:
        """The operator may overwrite its argument, or return the same buffer each time, so both are copied."""
        y, name = self.source.product(method, v.copy(), length), self.source.name
        if not self.is_complex and np.iscomplexobj(y) and y.imag.any():
            raise InputError(f"{name}.{method} gave complex numbers, but the function is real", name)
        return y.astype(complex) if self.is_complex else y.real.astype(float)


@dataclass(frozen=True, eq=False)
class _Magnitudes:
    """|J|, but that the terms of a product add up as if their signs were random, as rounding errors do."""

    J: Applied

    def product(self, v: np.ndarray) -> np.ndarray:
        return _root_mean_square(self.J.product, v)

    def transposed_product(self, y: np.ndarray) -> np.ndarray:
        return _root_mean_square(self.J.transposed_product, y)


@dataclass(frozen=True, eq=False)
class _Stacked:
    J: Applied
    columns: np.ndarray
    size: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.J.shape[0] + len(self.columns), self.J.shape[1]

    def matvec(self, v: np.ndarray) -> np.ndarray:
        return np.append(self.J.product(v), self.size * v[self.columns])

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        v = self.J.transposed_product(y[: self.J.shape[0]])
        v[self.columns] += self.size * y[self.J.shape[0] :]
        return v


def _root_mean_square(multiply: Any, sizes: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    images = [multiply(sizes * rng.standard_normal(len(sizes))) for _ in range(_SAMPLES)]
    return np.hypot.reduce(images) / _SAMPLES**0.5


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    """A size of 0 may be a fault of one of the two products, so it counts as a typical one."""
    return 1 / np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0)
