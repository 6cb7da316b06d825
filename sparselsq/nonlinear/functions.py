"""The caller's residuals and constraints as functions of x, with checks on all that they return."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..problem import validation
from ..support.precision import as_csr, product
from .algebra.matrices import Jacobian
from .differences import Bounds, Differences

_SCHEMES = ("2-point", "3-point", "cs")  # SciPy's names for finite differences


class Function:
    """A function that the caller wrote, less its `target`. `names` are those of it, its Jacobian and their pattern.

    `start` is its value at x0.
    """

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
        self._jac, self.target, self.start = jac, np.zeros(()), self._vector(fun(x0.copy()))
        self.shape, self.has_pattern = (len(self.start), len(x0)), sparsity is not None and not callable(jac)
        pattern = self._matrix(validation.matrix(sparsity, names[2], len(x0)), names[2]) if self.has_pattern else None
        self.differences = None if callable(jac) else Differences(self.values, self.shape[0], pattern, bounds)

    def values(self, x: np.ndarray) -> np.ndarray:
        if len(values := self._vector(self._fun(x.copy()))) != self.shape[0]:
            message = f"{self.name} returned {len(values)} values, but {self.shape[0]} at x0; keep their number fixed"
            raise InputError(message, self.name)
        return values - self.target if self.target.ndim else values

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> Jacobian:
        """It keeps stored zeros, which tell where entries may come. It need not be finite."""
        if self.differences is not None:
            return self.differences.jacobian(x, values)
        J, name = self._jac(x.copy()), self.jacobian_name
        if type(J) is np.ndarray and J.dtype == float and J.shape == self.shape:
            return J.copy("F")
        if validation.is_operator(J):
            raise InputError(f"{name} returned an operator, but its entries are needed: return a matrix", name)
        return self._matrix(validation.stored(J, name, self.shape[1], "column" if self.shape[1] == 1 else "row"), name)

    def _vector(self, value: Any) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype == float and value.ndim == 1:
            return value.copy()
        if value is None:
            raise InputError(f"{self.name} returned None; it must return a vector", self.name)
        values = validation.numbers(value, self.name)
        self._refuse_complex(values, self.name)
        if sum(length > 1 for length in values.shape) > 1:
            raise InputError(f"{self.name} returned shape {values.shape}; flatten it with ravel", self.name)
        return values.ravel()

    def _matrix(self, J: sparse.csr_array, name: str) -> sparse.csr_array:
        self._refuse_complex(J, name)
        if J.shape != self.shape:
            message = f"{name} has shape {J.shape}, but needs a row for each value of {self.name}: shape {self.shape}"
            raise InputError(message, name)
        return as_csr(J)

    @staticmethod
    def _refuse_complex(values: Any, name: str) -> None:
        if values.dtype.kind == "c":
            raise InputError(f"{name} is complex; give its real and imaginary parts as separate rows", name)


class Linear:
    """B x - d."""

    name, jacobian_name, differences = "equality", "B", None

    def __init__(self, B: sparse.csr_array, d: np.ndarray, x0: np.ndarray) -> None:
        validation.refuse_complex("solve_nonlinear", B=B, d=d)
        self.B, self.target = as_csr(B), d
        self.start = self.values(x0)

    def values(self, x: np.ndarray) -> np.ndarray:
        return product(self.B, x) - self.target

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        return self.B


def constraints(equality: Any, x0: np.ndarray, bounds: Bounds) -> list[Function | Linear]:
    """The functions that `equality` holds at zero. It is (B, d), one of SciPy's constraints, or a list of these."""
    if equality is None:
        return []
    if isinstance(equality, list | tuple) and (not equality or any(hasattr(one, "lb") for one in equality)):
        return [function for one in equality for function in constraints(one, x0, bounds)]
    if not hasattr(equality, "lb"):
        B, d = validation.pair(equality, "equality", "(B, d), or a scipy.optimize.NonlinearConstraint")
        B = validation.matrix(B, "B", len(x0))
        return [Linear(B, validation.vector(d, "d", B.shape[0], "B"), x0)]
    if hasattr(equality, "A"):
        B = validation.matrix(equality.A, "B", len(x0))
        return [Linear(B, _target(equality, B.shape[0]), x0)]
    if not hasattr(equality, "fun"):
        raise InputError("equality has limits but no function; give limits on x itself as bounds", "equality")
    names = "equality.fun", "equality.jac", "equality.finite_diff_jac_sparsity"
    function = Function(
        equality.fun, equality.jac, getattr(equality, "finite_diff_jac_sparsity", None), x0, bounds, names
    )
    function.target = _target(equality, function.shape[0])
    function.start = function.start - function.target
    return [function]


def _target(constraint: Any, rows: int) -> np.ndarray:
    lower, upper = (validation.per_row(np.squeeze(side), "equality", rows) for side in (constraint.lb, constraint.ub))
    if len(apart := np.flatnonzero((lower != upper) | np.isinf(lower))):
        raise InputError(
            f"row {apart[0]} of equality has the limits {lower[apart[0]]} and {upper[apart[0]]}; they must be one "
            "finite number. For an inequality, add an unknown with these bounds, and make the function equal it",
            "equality",
            int(apart[0]),
        )
    return lower
