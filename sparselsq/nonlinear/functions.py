"""The caller's residuals and constraints as functions of x, with checks on all that they return."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..problem import validation
from ..problem.complex_to_real import pairs
from ..support.precision import as_csr, norm, product, with_data
from .algebra.matrices import Jacobian, entries
from .algebra.operator import Applied
from .derivatives.columns import Full, Grouped, require_memory
from .derivatives.noise import Meter
from .derivatives.sparsity import Exploring
from .differences import Bounds, Differences

_SCHEMES = ("2-point", "3-point", "cs")  # SciPy's names for finite differences
_AUTO = "auto"


class Function:
    """A function that the caller wrote, less its `target`. `names` are those of it, its Jacobian and their pattern.

    `start` is its value at x0. If it `is_complex`, each of the caller's rows is two: the real and the imaginary part.
    """

    is_complex = False
    is_checked = True
    _numbers: np.ndarray | None = None

    def __init__(
        self, fun: Any, jac: Any, sparsity: Any, x0: np.ndarray, bounds: Bounds, names: tuple[str, str, str]
    ) -> None:
        self.name, self.jacobian_name, self.pattern_name = names
        if not callable(fun):
            raise InputError(f"{self.name} must be a function of x that returns a vector", self.name)
        if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _SCHEMES)):
            message = f"{self.jacobian_name} must be a function of x that returns a matrix, or None"
            raise InputError(message, self.jacobian_name)
        self._fun: Callable[[np.ndarray], Any] = fun
        self._jac, self._bounds, self.target = jac, bounds, np.zeros(())
        first = fun(x0.copy())
        self.is_complex = self.name == "fun" and np.iscomplexobj(self._numbers_in(first))
        self.start = self._vector(first)
        self.shape, self.has_pattern = (len(self.start), len(x0)), sparsity is not None and not callable(jac)
        self._pattern: Any = self._checked_pattern(sparsity) if self.has_pattern else None
        self.differences = None if callable(jac) else self._new_differences()
        self._meter = Meter(self.shape[0], bounds) if callable(jac) else None
        if self.is_complex:
            self._numbers = np.arange(len(self.start)) // 2

    @property
    def meter(self) -> Meter:
        """It has the noise of the values."""
        meter = self._meter if self.differences is None else self.differences.meter
        assert meter is not None
        return meter

    def numbers(self, rows: Any) -> Any:
        """The caller's numbers of these rows, for a message."""
        return rows if self._numbers is None else self._numbers[rows]

    def values(self, x: np.ndarray) -> np.ndarray:
        if len(values := self._vector(self._fun(x.copy()))) != self.shape[0]:
            now, first = (count // (1 + self.is_complex) for count in (len(values), self.shape[0]))
            message = f"{self.name} returned {now} values, but {first} at x0; keep their number fixed"
            raise InputError(message, self.name)
        return values - self.target if self.target.ndim else values

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> Jacobian:
        """It keeps stored zeros, which tell where entries may come. It need not be finite."""
        if self.differences is not None:
            return self.differences.jacobian(x, values)
        J, name = self._jac(x.copy()), self.jacobian_name
        if type(J) is np.ndarray and J.dtype == float and J.shape == self.shape and not self.is_complex:
            return J.copy("F")
        if self.is_complex and type(J) is np.ndarray and J.shape == (self.shape[0] // 2, self.shape[1]):
            return np.asfortranarray(pairs(validation.numbers(J, name)))
        if validation.is_operator(J):
            return Applied.of(J, name, self.shape, self.is_complex, self.is_checked)
        return self._matrix(validation.stored(J, name, self.shape[1], "column" if self.shape[1] == 1 else "row"), name)

    def centred(self, x: np.ndarray) -> tuple["Function", np.ndarray]:
        """On a manifold, x has coordinates in a chart. This is the function in the chart about x, and x in that one."""
        return self, x

    def shown(self, x: np.ndarray) -> np.ndarray:
        """x on its way to the caller, who may need to know its chart."""
        return x

    def extents(self, x: np.ndarray) -> np.ndarray:
        """For each unknown, the size against which a loose goal measures its error."""
        return x

    def size(self, x: np.ndarray) -> float:
        """What the error estimate is relative to."""
        return norm(x)

    def restarted(self, x: np.ndarray) -> "Function":
        """The same function, for an iteration that starts at x."""
        other = copy(self)
        other.start = self.values(x)
        return other

    def extended(self, columns: sparse.sparray, x0: np.ndarray, bounds: Bounds) -> "Function":
        """This function plus `columns` times further unknowns."""
        n = self.shape[1]

        def jacobian(x: np.ndarray) -> sparse.csr_array:
            return sparse.hstack([entries(self.jacobian(x[:n], self.start)), columns], format="csr")

        pattern = self._pattern
        if self.differences is not None and pattern is not _AUTO:
            own = sparse.csr_array(np.ones(self.shape)) if self._pattern is None else self._pattern
            pattern = sparse.hstack([own, columns], format="csr")
        other = self._derived(lambda x: self.values(x[:n]) + columns @ x[n:], jacobian, pattern, x0, bounds)
        other._numbers = self._numbers
        return other

    def held(self, rows: np.ndarray, values: np.ndarray, x0: np.ndarray) -> "Function":
        """These rows, less these values."""

        def jacobian(x: np.ndarray) -> sparse.csr_array:
            return entries(self.jacobian(x, self.start))[rows]

        pattern = self._pattern if self._pattern is None or self._pattern is _AUTO else self._pattern[rows]
        other = self._derived(lambda x: self.values(x)[rows] - values, jacobian, pattern, x0, self._bounds)
        other._numbers = rows
        return other

    def _derived(self, fun: Any, jac: Any, pattern: Any, x0: np.ndarray, bounds: Bounds) -> "Function":
        """`jac` serves only if the caller has given this function's."""
        names = self.name, self.jacobian_name, self.pattern_name
        other = Function(fun, jac if self.differences is None else None, pattern, x0, bounds, names)
        other.is_checked = self.is_checked
        return other

    def _new_differences(self) -> Differences:
        m, n = self.shape
        if self._pattern is _AUTO:
            return Exploring(self.values, m, self._bounds)
        if self._pattern is not None:
            return Differences(Grouped(self.values, self._pattern), self._bounds)
        require_memory(m * n, f"A dense Jacobian of {m:,} x {n:,} by finite differences")
        return Differences(Full(self.values, m, n), self._bounds)

    def _numbers_in(self, value: Any) -> np.ndarray:
        if value is None:
            raise InputError(f"{self.name} returned None; it must return a vector", self.name)
        return value if type(value) is np.ndarray and value.dtype == float else validation.numbers(value, self.name)

    def _vector(self, value: Any) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype == float and value.ndim == 1 and not self.is_complex:
            return value.copy()
        values = self._numbers_in(value)
        self._refuse_complex(values, self.name)
        if sum(length > 1 for length in values.shape) > 1:
            raise InputError(f"{self.name} returned shape {values.shape}; flatten it with ravel", self.name)
        return pairs(values.flatten()) if self.is_complex else values.flatten()

    def _checked_pattern(self, sparsity: Any) -> sparse.csr_array | str:
        if isinstance(sparsity, str):
            if sparsity != _AUTO:
                raise InputError(f"{self.pattern_name} must be a matrix or 'auto', not {sparsity!r}", self.pattern_name)
            return _AUTO
        pattern = validation.matrix(sparsity, self.pattern_name, self.shape[1])
        return self._matrix(abs(pattern) * (1 + 1j) if self.is_complex else pattern, self.pattern_name)

    def _matrix(self, J: sparse.csr_array, name: str) -> sparse.csr_array:
        """With complex rows, both parts of each entry are stored."""
        self._refuse_complex(J, name)
        shape = self.shape[0] // (1 + self.is_complex), self.shape[1]
        if J.shape != shape:
            message = f"{name} has shape {J.shape}, but needs a row for each value of {self.name}: shape {shape}"
            raise InputError(message, name)
        if self.is_complex:
            parts = sparse.vstack([with_data(J, J.data.real.copy()), with_data(J, J.data.imag.copy())], format="csr")
            J = parts[np.arange(self.shape[0]).reshape(2, -1).T.ravel()]
        return as_csr(J)

    def _refuse_complex(self, values: Any, name: str) -> None:
        if values.dtype.kind == "c" and not self.is_complex:
            remedy = "give its real and imaginary parts as separate rows"
            if self.name == "fun":
                remedy = "fun was real at x0, so return complex numbers there too, or NaN outside its domain"
            raise InputError(f"{name} is complex; {remedy}", name)


class Linear:
    """B x - d."""

    jacobian_name, differences, is_checked = "B", None, True

    def __init__(self, B: sparse.csr_array, d: np.ndarray, x0: np.ndarray, name: str = "equality") -> None:
        self.name = name
        validation.refuse_complex("solve_nonlinear", B=B, d=d)
        self.B, self.target = as_csr(B), d
        self.start = self.values(x0)

    def values(self, x: np.ndarray) -> np.ndarray:
        return product(self.B, x) - self.target

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        return self.B

    def numbers(self, rows: Any) -> Any:
        return rows

    def restarted(self, x: np.ndarray) -> "Linear":
        return Linear(self.B, self.target, x, self.name)

    def extended(self, columns: sparse.sparray, x0: np.ndarray, bounds: Bounds) -> "Linear":
        return Linear(sparse.hstack([self.B, columns], format="csr"), self.target, x0, self.name)

    def held(self, rows: np.ndarray, values: np.ndarray, x0: np.ndarray) -> "Linear":
        return Linear(self.B[rows], self.target[rows] + values, x0, self.name)
