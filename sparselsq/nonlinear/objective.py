"""The cost and the constraints at any x: the caller's functions, with their weights and their loss."""

import math
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..problem import equilibration
from ..problem.correlation import Correlation, dense_whitener
from ..problem.problem import Problem
from ..support.caching import cached_property
from ..support.precision import as_csr, scale, without_entries
from .algebra.matrices import FILLED, Jacobian, all_finite, entries, product, suits_dense_algebra
from .algebra.operator import Applied
from .differences import Bounds
from .functions import Function, Linear
from .losses import Loss

_NO_GAPS = np.empty(0)


@dataclass(eq=False)
class Point:
    """The functions at x.

    Attributes:
        values: Those of each function, as it returned them.
        residuals: The soft rows, without their correlation, and not yet divided by their sigmas.
        gaps: The exact rows: those with sigma = 0, and then the constraints.
        costs: What each soft row adds to the cost.
    """

    x: np.ndarray
    values: list[np.ndarray]
    residuals: np.ndarray
    gaps: np.ndarray
    costs: np.ndarray

    def __post_init__(self) -> None:
        self.cost: float = float(np.add.reduce(self.costs))
        self.is_finite = math.isfinite(self.cost) and all_finite(self.residuals) and all_finite(self.gaps)

    @property
    def violation(self) -> float:
        return float(abs(self.gaps).max()) if len(self.gaps) else 0.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The first of the `functions` gives the residuals, and the others are constraints.

    `soft` and `exact` are the residuals with a finite sigma above 0, and with sigma = 0. The soft ones are independent,
    with these `sigma`, once the `decorrelation` has been applied. The first linearisation leaves its x and its
    sizes in `origin`.
    """

    functions: list[Function | Linear]
    soft: np.ndarray
    exact: np.ndarray
    sigma: np.ndarray
    decorrelation: sparse.csr_array | None
    loss: Loss
    bounds: Bounds
    origin: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def of(
        cls, functions: list[Function | Linear], weighting: Problem, loss: object, f_scale: object, bounds: Bounds
    ) -> "Objective":
        sigma, S = weighting.deviations(), None
        if weighting.cov is not None and weighting.is_correlated:
            exponents = np.frexp(sigma)[1]
            sigma = np.ldexp(1.0, exponents)
            S = scale(_whitener_of(equilibration.scaled(weighting.cov, exponents, exponents), sigma), sigma, 1 / sigma)
        soft = (sigma > 0) & (sigma < np.inf)
        rows = soft.nonzero()[0], (sigma == 0).nonzero()[0]
        if isinstance(fun := functions[0], Function) and np.count_nonzero(sigma != 1):
            typical = np.median(sigma[soft]) if soft.any() else 1.0  # it also serves the exact rows
            fun.meter.weights = typical / np.where(sigma == 0, typical, sigma)
        return cls(functions, *rows, sigma[soft], S, Loss.of(loss, f_scale, soft), bounds)

    def used(self, k: int) -> np.ndarray:
        """The rows of function k that are not ignored."""
        rows = np.arange(len(self.functions[k].start))
        return rows if k or len(self.soft) == len(rows) else np.sort(np.append(self.soft, self.exact))

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.count_nonzero(np.isfinite(self.bounds)))

    @cached_property
    def is_constrained(self) -> bool:
        """Whether there are exact rows."""
        return len(self.exact) > 0 or len(self.functions) > 1

    @cached_property
    def has_unit_sigmas(self) -> bool:
        return not np.count_nonzero(self.sigma != 1)

    @cached_property
    def plain_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Without a loss: the robust weights, which are all 1, and the roots of the rows' weights."""
        return np.ones(len(self.sigma)), 1 / self.sigma

    def decorrelated(self, J: Any) -> Jacobian:
        if self.decorrelation is None:
            return J
        if isinstance(J, Applied):
            return J.combined(self.decorrelation)
        return self._whitener @ J if isinstance(J, np.ndarray) else as_csr(self.decorrelation @ J)

    def standardised(self, residuals: np.ndarray) -> np.ndarray:
        """The soft rows in units of their sigmas."""
        return residuals if self.has_unit_sigmas else residuals / self.sigma

    def at(self, x: np.ndarray) -> Point:
        """The point of the box that is nearest to x."""
        x = self._inside(x)
        return self.point(x, [function.values(x) for function in self.functions])

    @property
    def fun(self) -> Function:
        assert isinstance(self.functions[0], Function)
        return self.functions[0]

    def centred(self, point: Point) -> tuple["Objective", Point]:
        """Both in the chart about the point. So a point must be used with the objective that it came from."""
        fun, x = self.fun.centred(point.x)
        return (self, point) if fun is self.fun else (self.of_function(fun), replace(point, x=x))

    def of_function(self, fun: Function) -> "Objective":
        """The same for its first function in another chart."""
        other = copy(self)
        vars(other)["functions"] = [fun, *self.functions[1:]]
        return other

    def soft_part(self, values: np.ndarray) -> np.ndarray:
        """The soft rows of these values of the first function, without their correlation."""
        r = values if len(self.soft) == len(values) else values[self.soft]
        return r if self.decorrelation is None else product(self._whitener, r)

    def point(self, x: np.ndarray, values: list[np.ndarray]) -> Point:
        r = self.soft_part(values[0])
        gaps = np.concatenate([values[0][self.exact], *values[1:]]) if self.is_constrained else _NO_GAPS
        return Point(x, values, r, gaps, self.loss.costs(self.standardised(r)))

    def jacobians(self, point: Point) -> list[Jacobian]:
        pairs = zip(self.functions, point.values, strict=True)
        return [self._kept(one.jacobian(point.x, values)) for one, values in pairs]

    def jacobians_near(self, x: np.ndarray) -> list[Jacobian]:
        """The Jacobians at the nearest point of the box. Only finite differences need the values there."""
        x = self._inside(x)
        return [self._kept(one.jacobian(x, one.values(x) if one.differences else x)) for one in self.functions]

    def split(self, jacobians: list[Any]) -> tuple[Jacobian, sparse.csr_array]:
        """The derivatives of the soft rows, still correlated, and those of the exact rows."""
        J, exact = jacobians[0], [jacobians[0][self.exact]] if len(self.exact) else []
        exact += jacobians[1:]
        soft = J if len(self.soft) == J.shape[0] else J[self.soft]
        if not exact:
            return soft, self._no_rows
        exact = [entries(part) for part in exact]
        return soft, as_csr(sparse.vstack(exact, format="csr") if len(exact) > 1 else exact[0])

    def reweighted(self, factors: np.ndarray) -> "Objective":
        return replace(self, sigma=self.sigma / factors)

    @cached_property
    def _whitener(self) -> Any:
        """The decorrelation, as an array if it is well filled."""
        S = self.decorrelation
        assert S is not None
        return S.toarray() if S.nnz >= FILLED * S.shape[0] ** 2 else S

    @cached_property
    def _no_rows(self) -> sparse.csr_array:
        return without_entries(0, len(self.bounds[0]))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.bounds[0]), self.bounds[1]) if self.is_bounded else x

    def _kept(self, J: Jacobian) -> Jacobian:
        """An array stays one if the dense solver can use it."""
        if isinstance(J, np.ndarray) and (self.is_constrained or not suits_dense_algebra(J)):
            return entries(J)
        return J


def _whitener_of(K: sparse.csr_array, sigma: np.ndarray) -> sparse.csr_array:
    """The sparse factorization would take longer than the fit if K is well filled. It alone says why one fails."""
    if K.nnz >= FILLED * K.shape[0] ** 2 and (S := dense_whitener(K.toarray(), 1 / sigma)) is not None:
        return entries(S)
    return Correlation.of(K).whitener(1 / sigma, "Split them.")
