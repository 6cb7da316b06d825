"""Wide problems, solved through the transpose, whose factor is far smaller than that of the rows themselves.

The minimum-norm solution is x = D F'y with F x = g, for D the inverse squares of the units. That is a least-squares
problem in y, on the rows of F', whose forces are x. If rows of F depend on each other, g is first brought into range.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.plan import Plan
from ..core.system import Answer, System
from ..inputs.options import Options
from ..kernels.doubledouble import times, widen
from ..methods.deferred_correction import DeferredCorrection
from ..support.precision import EPS, norm, ratio, residual
from ..support.threads import serial_blas
from .deflation import DeflatedSolver

_WORTHWHILE = 300  # unknowns; a smaller problem is quick either way
_MILD = 20  # binary orders of magnitude of the weights and units that this route takes
_SHARP = 1e-13  # the blur of a dependence among the rows up to which it can be taken as exact
_PRESENT = 1e-9  # share of a null vector's largest entry from which an unknown counts as moved by it


class UnderdeterminedSolver:
    def __init__(self, system: System, dual: DeflatedSolver) -> None:
        self._system, self._dual, self.plan = system, dual, dual.plan
        self.rank = system.F.shape[0] - len(dual.rank.free_columns)

    @classmethod
    def of(cls, system: System, options: Options) -> "UnderdeterminedSolver | None":
        """The route, or None where the general one must serve."""
        defaults = options.minimum_norm and options.refine and options.mu is None and isinstance(options.ordering, str)
        if not (defaults and options.method in ("auto", "cholesky", "weighting")):
            return None
        if not (0 < system.F.shape[0] < system.n >= _WORTHWHILE and system.units.min() > 2.0**-_MILD):
            return None
        soft_only = not system.exact and system.correlation is None and system.spread <= _MILD
        units = 1 / system.root_weights[0] if soft_only else None
        with serial_blas():
            dual = DeflatedSolver(Plan.of(System.plain(system.transposed, 1 / system.units, units), options))
            if len(dual.rank.free_columns) and not (soft_only and dual.null_space.perturbation <= _SHARP):
                return None
            route = dual.basic.route
        return cls(system, dual) if isinstance(route, DeferredCorrection) and route.trusted else None

    @cached_property
    def undetermined(self) -> np.ndarray:
        system = self._system
        v = widen(np.random.default_rng(11).uniform(1, 2, system.n))
        z = abs(v[0] + self.solve(residual(system.F, v, np.zeros((2, system.F.shape[0])))).x[0])
        return np.flatnonzero(z > _PRESENT * z.max())

    def solve(self, g: np.ndarray) -> Answer:
        system, dual, free = self._system, self._dual, self._dual.rank.free_columns
        rows, error = dual.plan.system, 0.0
        with serial_blas():
            if len(free):
                # W r lies in the null space of F', and is the part of W g there.
                w = widen(1 / rows.units)
                inside, error = dual.null_space.remove(times(w, times(w, g)))
                g = times(widen(rows.units), times(widen(rows.units), inside))
                error = (error + dual.null_space.perturbation + self._weight_rounding) / dual.rank.weakest
            linear_term = -g
            linear_term[:, free] = 0
            answer = dual.basic.solve(np.zeros((2, system.n + len(free))), EPS**1.5, linear_term)
        x = rows.weighted_residual(residual(rows.F, answer.x, np.zeros((2, system.n))))
        terms = rows.root_weights[0] ** 2 * (abs(rows.F) @ abs(answer.x[0]))
        error += (answer.error + EPS**2) * ratio(norm(system.units * terms), norm(system.units * x[0]))
        return replace(answer, x=x, multipliers=np.zeros(system.exact), error=error)

    @cached_property
    def _weight_rounding(self) -> float:
        """The dual's units are the weights' inverses, which are exact only for powers of two."""
        return 0.0 if (np.frexp(self._system.root_weights[0])[0] == 0.5).all() else EPS
