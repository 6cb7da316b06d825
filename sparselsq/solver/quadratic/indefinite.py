"""Indefinite least squares: the conditions for a minimum, and the table of the dense and the sparse method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.system import System
from ...support.caching import once
from ...support.parallel import cores
from ...support.precision import EPS
from ..answer import Answer
from ..driver import Driver, Failure, Strategy
from ..methods.saddle_point import NotDefinite
from ..rank.redundancy import Redundancy, dropped_rows
from ..textbook import antitriangular
from .equality_qp import EqualityQP
from .strategies import Quadratic

_RANK_TOL = 4 * EPS  # redundant constraints are refused, so only rows that are dependent beyond doubt count as such
# Both are conventions that decide the cost. From this share of nonzero entries the dense method goes first: two columns
# of 100 rows then share a row 98 times in 100, so the sparse factor would be full.
_DENSE_SHARE = 0.2
_MAX_DENSE_WORK = 2e10  # the largest m n^2 at which the dense method is tried after the sparse one

STIFF_ADVICE = "The weights may be too far apart for an indefinite problem; give the heaviest rows as equality."

Solve = Callable[[np.ndarray, Goal], Answer]


class Redundant(Exception):
    """The exact `rows` seem to be combinations of the others."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__()
        self.rows = rows


class IndefiniteSolver:
    """Solves a System whose rows carry signs. It is also the task of the table INDEFINITE."""

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        self.options = replace(options, rank_tol=_RANK_TOL)
        self._driver = Driver(INDEFINITE, self, keep_all=True)

    def solve(self, g: np.ndarray, goal: Goal) -> Answer:
        """Raises NotDefinite if no method finds a minimum, and Redundant if the exact rows seem dependent."""
        try:
            with cores():
                return self._driver.solve(partial(_converged, g, goal), goal).advised(STIFF_ADVICE)
        except Failure:
            raise NotDefinite from None

    @once
    def sparse(self) -> EqualityQP:
        quadratic = Quadratic(self.system, self.options, (), noise=0.0, semidefinite=False)
        try:
            return EqualityQP(quadratic)
        finally:  # redundant rows are the first thing to mend, also where the factorization has failed
            _require_independence(quadratic.redundancy())


def _require_independence(redundancy: Redundancy | None) -> None:
    if redundancy is not None:
        raise Redundant(redundancy.dropped)


def _converged(g: np.ndarray, goal: Goal, solve: Solve) -> Answer:
    """Only refinement that converges proves that the factor's inertia is the problem's."""
    answer = solve(g, goal)
    if not answer.history and answer.error == np.inf:
        raise Failure("refinement does not converge")
    return answer


def _is_dense(task: IndefiniteSolver) -> bool:
    m, n = task.system.F.shape
    return task.options.method == "antitriangular" or task.system.F.nnz >= _DENSE_SHARE * m * n


def _may_be_sparse(task: IndefiniteSolver) -> bool:
    return task.options.method == "auto"


def _is_sparse_but_small(task: IndefiniteSolver) -> bool:
    m, n = task.system.F.shape
    return not _is_dense(task) and float(m) * n * n <= _MAX_DENSE_WORK


def _dense(task: IndefiniteSolver) -> Solve:
    if task.system.exact and not _clearly_independent(task.system):
        _require_independence(dropped_rows(task.system, task.options))
    method = antitriangular.factor(task.system, task.options)
    return lambda g, goal: replace(method.solve(g, goal), method=method.method, backend=method.backend)


def _sparse(task: IndefiniteSolver) -> Solve:
    quadratic = task.sparse()
    return lambda g, goal: quadratic.solve(g, goal=goal)


def _clearly_independent(system: System) -> bool:
    """A quick dense test that spares most problems the sparse search for the rank."""
    B = system.exact_rows.toarray()
    values = np.linalg.eigvalsh(B @ B.T)
    # B B' has rounding errors of EPS times its norm, so half of the digits are far beyond doubt.
    return bool(values[0] > np.sqrt(EPS) * values[-1])


INDEFINITE: tuple[Strategy[IndefiniteSolver, Solve], ...] = (
    Strategy("antitriangular", _dense, _is_dense, backend="lapack"),
    Strategy("saddle", _sparse, _may_be_sparse),
    Strategy("antitriangular", _dense, _is_sparse_but_small, backend="lapack"),
)
