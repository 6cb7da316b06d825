"""An approximate inverse of the optimality conditions under stiff weights, on one layered factor that is kept.

The factor is that of rows which are each off by about EPS^2. So a step turns an error e along the heavy rows into
one of EPS^2 K e along the light ones, for the ratio K of the weights, and that comes back as EPS^4 K e.
The steps therefore converge while K is below about 1e60, and beyond that if the rows so far apart hardly interact.
"""

import numpy as np

from ...kernels.doubledouble import plus, widen
from ...problem.goal import Goal
from ...problem.options import STRICT_TOL
from ...problem.system import System
from ...support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ...support.precision import as_csr, residual, unit_scale
from ..answer import Answer
from ..full_rank import FullRankSolver
from ..methods.layered import Layered
from ..plan import Plan
from ..refinement import FINE_TOLERANCE


class LayeredInverse:
    """The Method by null spaces. The factor keeps x on the exact rows B, and B' alone gives gaps and multipliers."""

    method, backend = "layered", "builtin"

    def __init__(self, plan: Plan) -> None:
        system = self._system = plan.system
        layered, zeros = Layered(plan), np.zeros((2, system.F.shape[0]))
        work = DOUBLE_DOUBLE_FLOPS * plan.analysis.flops
        self._triangle = interruptibly(lambda: layered.triangle(zeros, 0, STRICT_TOL), work)
        if system.exact:
            self._columns = np.unique(system.exact_rows.indices)
            self._transposed = as_csr(system.exact_rows[:, self._columns].T)
            self._dual = FullRankSolver(Plan.of(System.plain(self._transposed), plan.options.auxiliary()))

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        system = self._system
        x = np.zeros((2, system.n))
        linear_term = x.copy() if linear_term is None else linear_term
        if (gaps := g[:, system.soft :]).any():
            scale = unit_scale(abs(gaps).max())
            z = self._dual.solve(np.zeros((2, len(self._columns))), Goal(FINE_TOLERANCE), scale * gaps).x
            x[:, self._columns] = -residual(self._transposed, z, np.zeros((2, len(self._columns)))) / scale
        x = plus(x, self._triangle.solve(self._gradient(g, x, linear_term)))
        multipliers = np.zeros(system.exact)
        if system.exact and np.isfinite(x).all():
            gradient = np.ascontiguousarray(self._gradient(g, x, linear_term)[:, self._columns])
            scale = unit_scale(abs(gradient).max())
            multipliers = -self._dual.solve(scale * gradient).x[0] / scale
        return Answer(x=x, multipliers=multipliers).plus("a single step", np.inf)

    def _gradient(self, g: np.ndarray, x: np.ndarray, linear_term: np.ndarray) -> np.ndarray:
        system = self._system
        forces = np.hstack([system.weighted_residual(residual(system.F, x, g)), widen(np.zeros(system.exact))])
        return residual(system.transposed, -forces, linear_term)
