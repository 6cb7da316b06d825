"""How far the errors of the functions and of their Jacobians move the minimum, from random samples of these errors."""

import math

import numpy as np

from ...support.precision import EPS, norm, ratio
from ..algebra.matrices import product, with_signs
from ..curvature import Curvature, newton
from ..linear import Refined
from ..merit import Merit
from ..steps import Step
from .found import Errors, Source

# If one direction dominates, a single sample is ten times smaller than the true error in 6% of all fits. The root mean
# square of three, with this margin, is so in 0.04%. Each sample costs a solve.
_SAMPLES = 3
_MARGIN = 2.0
# A term whose first sample is below this share of the other errors gets no further ones. It would have to be a hundred
# times too small to matter.
_NEGLIGIBLE = 0.01
_NEWTON_TOLERANCE = 1e-3  # as for the steps
# A slope of the cost is measured over a move that changes the residuals by this share of their norm. Its
# relative error is the square of that, or the noise over it. The margin covers six unlucky samples, which
# must give both the slope and the deviation.
_SLOPE_REACH = 1e-4
_SLOPES = 6
_SLOPE_MARGIN = 6.0


class Uncertainty:
    """The steps that the noise of the functions, and the errors of the Jacobians, would cause.

    Attributes:
        worst: The size of such a step in each unknown.
        blur: The part of that which the steps are sure to feel. Heavy rows that disagree have large forces, but the
            errors of their derivatives may cancel as the forces do.
    """

    def __init__(self, step: Step, merit: Merit, is_stiff: bool) -> None:
        self._step, self._merit = step, merit
        here = step.here
        self._forces = here.gradient_errors(_stiff_residuals(step) if is_stiff else here.r + step.change, step.y)
        self._stretch = 1.0  # a low curvature lengthens these steps as it does the step itself
        if step.plain is not None:
            self._stretch = max(1.0, ratio(norm(step.scales * step.p), norm(step.scales * step.plain.p)))
        self._first = {source: self._sample(source, 0) for source in (Source.NOISE, Source.JACOBIAN)}
        self._rounding = EPS * abs(here.x)
        self.worst: np.ndarray = np.hypot(*self._first.values()) + self._rounding
        self.blur: np.ndarray = self._first[Source.NOISE] + self._rounding if is_stiff else self.worst

    def terms(self, others: np.ndarray) -> Errors:
        """The two terms, as well known as they need to be beside these `others`."""
        terms, least = dict(self._first), _NEGLIGIBLE * (norm(others) + norm(self.blur))
        for source, first in self._first.items():
            if norm(first) > least:
                samples = [first, *(self._sample(source, k) for k in range(1, _SAMPLES))]
                terms[source] = _MARGIN / math.sqrt(_SAMPLES) * np.hypot.reduce(samples)
        terms[Source.NOISE] = terms[Source.NOISE] + self._rounding
        return terms

    def _sample(self, source: Source, k: int) -> np.ndarray:
        step = self._step
        if source is Source.NOISE:
            move = step.response(*self._merit.noise_sample(step.here, k))
        else:
            move = step.solver.cofactor(with_signs(self._forces, k))
        if step.damping and step.plain is not None:  # the curvature dominates, and differs from the step's direction
            S = Curvature(step.here, step.here.r, step.y, step.bends)
            if (bent := newton(step.solver, S, move, np.zeros(len(move)), _NEWTON_TOLERANCE)) is not None:
                return abs(bent[0])
        return self._stretch * abs(move)


def _stiff_residuals(step: Step) -> np.ndarray:
    """The weighted residuals after the step. Rounded, those of heavy rows would stand for enormous forces."""
    here, solver = step.here, step.solver
    if here.error <= EPS or not isinstance(solver, Refined):
        return np.zeros(len(here.r))
    solver.solve(here.point.residuals, here.point.gaps)
    return np.where(here.roots > 0, solver.last.weighted_residual[: len(here.r), 0] / here.roots, 0.0)


def scatter(step: Step, count: int) -> list[np.ndarray]:
    """Samples of the move that errors of size 1 in the weighted residuals would cause."""
    here = step.here
    errors, no_gaps = np.where(here.roots > 0, 1 / here.roots, 0.0), np.zeros(len(step.y))
    return [step.response(with_signs(errors, k), no_gaps) for k in range(count)]


def of_a_rough_jacobian(step: Step) -> np.ndarray:
    """The error of each unknown if the Jacobian cannot be trusted, from differences of the cost itself.

    The distance from the minimum is C g, with the true gradient g. The moves of `scatter` have the covariance C. So the
    mean square of the slopes along them is g'C g, which with the diagonal of C bounds each entry of C g.
    """
    here, moves, slopes = step.here, scatter(step, _SLOPES), []
    for v in moves:
        t = ratio(_SLOPE_REACH * norm(here.r), norm(product(here.A, v)))
        if 0 < t < np.inf:
            ahead, behind = (here.objective.at(here.x + sign * t * v) for sign in (1, -1))
            rise = (ahead.costs - behind.costs).sum() - step.y @ (ahead.gaps - behind.gaps)
            slopes.append(rise / (2 * t))
    return _SLOPE_MARGIN * norm(np.array(slopes)) * np.hypot.reduce(moves) / _SLOPES
