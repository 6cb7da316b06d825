"""The objective to first order about a point, and the rounding errors that blur it there."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..support.caching import cached_property
from ..support.precision import EPS, norm
from .algebra.matrices import Jacobian, all_finite, column_norms, magnitudes, product, scale, transposed_product
from .algebra.operator import Applied
from .objective import Objective, Point

# A size spans at least so many doubles, so that a hundredth of it is still a move that keeps two digits.
_LEAST_SPACINGS = 1e4
_ROUNDINGS = 100  # a gap within so many of its rounding errors is no miss


class Linearisation:
    """A step p changes the point's residuals by `rows` @ p, and its gaps by B p.

    With the `roots` of their weights, robust ones included, these rows and residuals become A and r. The model of the
    cost is then |r + A p|^2 / 2.
    """

    def __init__(self, objective: Objective, point: Point, jacobians: list[Jacobian] | None = None) -> None:
        self.objective, self.point, self.x = objective, point, point.x
        self.jacobians: list[Any] = objective.jacobians(point) if jacobians is None else jacobians
        self.correlated_rows, self.B = objective.split(self.jacobians)
        if objective.loss.is_linear:
            self.robust_weights, self.roots = objective.plain_weights
            self.bends = None
        else:
            self.robust_weights, self.bends = objective.loss.weights(objective.standardised(point.residuals))
            self.roots = objective.standardised(np.sqrt(self.robust_weights))
        self._is_unweighted = objective.loss.is_linear and objective.has_unit_sigmas
        self.r = self.weighted(point.residuals)
        self.residual_norm = norm(self.r)
        self.steep: Collection[int] = ()  # the unknowns whose slopes are infinite on their bounds, and come from inside

    def weighted(self, residuals: np.ndarray) -> np.ndarray:
        """These values of the soft rows times the `roots`. It may be the same array."""
        return residuals if self._is_unweighted else self.roots * residuals

    def under(self, objective: Objective) -> "Linearisation":
        """The same point with other weights, or another loss."""
        objective = objective.of_function(self.objective.fun)
        return Linearisation(objective, objective.point(self.x, self.point.values), self.jacobians)

    @cached_property
    def rows(self) -> Jacobian:
        return self.objective.decorrelated(self.correlated_rows)

    @cached_property
    def A(self) -> Jacobian:
        return self.rows if self._is_unweighted else scale(self.rows, self.roots)

    @cached_property
    def normal_matrix(self) -> np.ndarray:
        """A'A, for a dense A."""
        assert isinstance(self.A, np.ndarray)
        return self.A.T.dot(self.A)

    @cached_property
    def column_norms(self) -> np.ndarray:
        return np.sqrt(self.normal_matrix.diagonal()) if isinstance(self.A, np.ndarray) else column_norms(self.A)

    @property
    def is_finite(self) -> bool:
        return all_finite(self.column_norms) and (not self.objective.is_constrained or all_finite(self.B.data))

    @property
    def can_sharpen(self) -> bool:
        """Whether any Jacobian is still made of forward differences."""
        return any(one.differences and not one.differences.is_sharp for one in self.objective.functions)

    @property
    def is_unchecked(self) -> bool:
        """Whether the caller has allowed a rough Jacobian."""
        return not all(one.is_checked for one in self.objective.functions)

    @cached_property
    def sizes(self) -> np.ndarray:
        """For each unknown, a length against which a change is small or large. Its offset plays no part.

        It is the way that the unknown has come, or else the move that would change its rows by a typical residual.
        That move counts for no more than it did at the start, since a column may vanish at the minimum.
        """
        typical = self.residual_norm / max(1, len(self.r)) ** 0.5
        moves = typical * transposed_product(self._magnitudes, self.roots) / self.column_norms**2
        if not (origin := self.objective.origin):
            origin += [self.x, np.where(moves > 0, moves, np.minimum(abs(self.x) + (self.x == 0), 1.0))]
        sizes = np.maximum(abs(self.x - origin[0]), np.fmin(moves, origin[1]))
        return np.maximum(np.where(sizes > 0, sizes, origin[1]), _LEAST_SPACINGS * np.spacing(abs(self.x)))

    @cached_property
    def reach(self) -> float:
        """The best step for a difference of Jacobians, relative to the `sizes`. The spacing of doubles blurs it too."""
        return float(np.sqrt(max(self.error, (np.spacing(abs(self.x)) / self.sizes).max())))

    def unmet(self, share: float) -> np.ndarray:
        """The exact rows that are missed by more than this share of their terms, the worst first."""
        gaps = abs(self.point.gaps)
        rows = np.flatnonzero(gaps > product(magnitudes(self.B), share * self.sizes + _ROUNDINGS * EPS * abs(self.x)))
        return rows[np.argsort(-gaps[rows], kind="stable")]

    def rounding(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rounding errors of the residuals and the gaps, if the unknowns have these sizes."""
        gaps = self.point.gaps
        if len(gaps):
            gaps = EPS * (abs(gaps) + product(magnitudes(self.B), sizes))
        return EPS * (abs(self.point.residuals) + product(self._magnitudes, sizes)), gaps

    @cached_property
    def _magnitudes(self) -> Jacobian:
        return magnitudes(self.rows)

    @cached_property
    def error(self) -> float:
        """The relative error of a typical column of the Jacobians."""
        return max([self._precision, *(one.differences.error for one in self.objective.functions if one.differences)])

    @property
    def _precision(self) -> float:
        """That of a product with A."""
        return self.A.error if isinstance(self.A, Applied) else EPS

    def gradient_errors(self, r: np.ndarray, y: np.ndarray) -> np.ndarray:
        """What the errors of the Jacobians add to A'r - B'y, for each unknown."""
        size = max(norm(r), norm(y)) or 1.0  # the squares of products of residuals and entries could overflow
        r, y = r / size, y / size
        objective, errors = self.objective, self._precision * column_norms(self.A, r)
        forces, held = [self.weighted(r)], len(objective.exact)
        if len(y):
            errors = np.hypot(errors, EPS * column_norms(self.B, y))
            forces += np.split(y[held:], np.cumsum([len(values) for values in self.point.values[1:]]))
        if objective.decorrelation is not None:
            forces[0] = transposed_product(objective.decorrelation, forces[0])
        if len(r) < len(self.point.values[0]):
            soft, forces[0] = forces[0], np.zeros(len(self.point.values[0]))
            forces[0][objective.soft], forces[0][objective.exact] = soft, -y[:held]
        for function, force in zip(objective.functions, forces, strict=False):
            if function.differences:
                errors = np.hypot(errors, function.differences.gradient_errors(force))
        return size * errors
