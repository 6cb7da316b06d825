"""The augmented regularised normal equations, by sparse LU (Zhdanov and Gogoleva).

With M = [A; lambda B], its right-hand side h, and the correlation matrix K of the rows,

    [ omega K      M      ] [ u ]   [ h ]
    [    M'    -omega I   ] [ x ] = [ 0 ]

gives the solution of the weighted problem, damped by omega. The rule is omega = 10^-q and lambda = 10^q, for the least
q with omega^2 <= epsilon. Refinement removes the bias of both. This method never inverts K, so it alone stays sparse
when the correlations chain many rows together. It cannot serve once the condition of A nears 1 / omega.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import MemoryLimitError, MethodError
from ...problem.goal import Goal
from ...support.interruptible import interruptibly
from ...support.precision import EPS, column_norms, scale_rows, unit_scale, with_data
from ..answer import Answer
from ..corrections import Corrections
from ..driver import Failure
from ..methods import Task
from ..methods.deferred_correction import exact_weights
from ..plan import Plan

_Q = int(np.ceil(-np.log10(EPS) / 2))
_OMEGA, _LAMBDA = 10.0**-_Q, 10.0**_Q  # by the rule in the docstring
_ADVICE = "The problem is too ill-conditioned for method='augmented'; try 'weighting' or 'layered'."


def applies(task: Task) -> bool:
    """`auto` takes it where the blocks of cov are too large to whiten."""
    return not task.plan.whitened and task.system.weights_can_be_squared


def factor(task: Task) -> "Augmented":
    augmented = Augmented(task.plan)
    if not (task.by_name or augmented.refinement.converges):
        raise Failure("the augmented matrix is too ill-conditioned")
    return augmented


class Augmented:
    """The LU factors of the augmented matrix, whose solutions are refined."""

    method, backend = "augmented", "superlu"

    def __init__(self, plan: Plan) -> None:
        system, mu = plan.system, plan.options.mu
        system.require_squares("augmented")
        exact = exact_weights(system, _LAMBDA) if mu is None else mu * system.exact_scales
        self._weights = np.concatenate([system.root_weights[0], exact])
        self._soft = system.soft
        M = scale_rows(system.F, self._weights)
        norms = column_norms(scale_rows(system.F, np.concatenate([system.root_weights[0], exact / _LAMBDA])))
        self._scales = unit_scale(norms)
        M = with_data(M, M.data * self._scales[M.indices])
        m, n = M.shape
        K = sparse.eye_array(m)
        if system.correlation is not None:
            K = sparse.block_diag([system.correlation.K, sparse.eye_array(m - system.correlation.K.shape[0])])
        plan.options.report("factoring by LU")
        try:
            whole = sparse.block_array([[_OMEGA * K, M], [M.T, -_OMEGA * sparse.eye_array(n)]], format="csc")
            self._lu = interruptibly(lambda: splu(whole), whole.shape[0] ** 3)  # the fill is not known beforehand
        except MemoryError as error:
            raise MemoryLimitError("SuperLU ran out of memory; method='weighting' needs less") from error
        except RuntimeError as error:
            raise MethodError(_ADVICE) from error
        self.refinement = Corrections(system=system, options=plan.options, correct=self._correct)

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        return self.refinement.solve(g, goal, linear_term, self._solve(g[0], np.zeros(len(self._scales))), _ADVICE)

    def _correct(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._solve(np.concatenate([np.zeros(self._soft), gap]), gradient)

    def _solve(self, r: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = self._lu.solve(np.concatenate([self._weights * r, -self._scales * gradient / _OMEGA]))
        u, x = np.split(solution, [len(r)])
        return self._scales * x, _OMEGA * (self._weights * u)[self._soft :]
