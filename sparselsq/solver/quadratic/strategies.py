"""The ways to factor the optimality conditions of a quadratic under exact rows, and their table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...linalg import dense_rows
from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.system import System
from ...support.caching import once
from ...support.precision import EPS, as_csr
from ...support.probing import ROUGH_VECTOR, support
from .. import parts
from ..answer import Answer
from ..corrections import Corrections
from ..driver import Driver, Failure, Strategy
from ..methods import Method
from ..methods.multiprecision import Multiprecision
from ..methods.reduced_point import ReducedPoint
from ..methods.saddle_point import NotDefinite, RowAnalysis, SaddleOptions, SaddlePoint
from ..plan import DENSE_LIMIT, Plan
from ..rank.deflation import DeflatedSolver
from ..rank.redundancy import Redundancy, dropped_rows
from ..refinement import NO_CONVERGENCE

# Eigenvalues below this are rounding errors, in a Hessian whose diagonal is near 1: those of a row of some entries,
# and of their factorization.
HESSIAN_NOISE = 16 * EPS

_PIVOT_TOL = 1e-5  # dependent rows of unit length leave pivots near the root of EPS; this allows a growth of 700
# A Hessian that this shift does not make definite is not worth factoring in double-double: rounding errors of doubles
# would have to grow by 450,000 to explain its wrong pivot.
_TEST_SHIFT = 1e-10


@dataclass(eq=False)
class Quadratic:
    """The problem, and what the attempts so far have shown.

    Attributes:
        curvature: Terms that are added to the Hessian of the System's soft rows.
        noise: Eigenvalues below this, relative to a diagonal near 1, count as zero.
        semidefinite: If False, the Hessian may have negative directions that the exact rows forbid.
        known: The analysis of an earlier problem with the same pattern and no exact rows, and then of this one.
        may_be_definite: False once the Hessian is known to be indefinite or unsymmetric.
        is_independent: Whether a factorization has shown that the exact rows are.
        is_factored: Whether a factorization in doubles or double-double has succeeded.
        is_split: Whether each group of independent parts has had the table to itself.
        diagnosis: The last sign that there is no single minimum.
    """

    system: System
    options: Options
    curvature: Sequence[sparse.csr_array]
    noise: float
    semidefinite: bool
    known: RowAnalysis | None = None
    may_be_definite: bool = True
    is_independent: bool = False
    is_factored: bool = False
    is_split: bool = False
    diagnosis: NotDefinite | None = None

    @once
    def redundancy(self) -> Redundancy | None:
        return None if self.is_independent else dropped_rows(self.system, self.options)

    @once
    def reduced(self) -> System:
        """The System without its redundant rows."""
        redundancy = self.redundancy()
        return self.system if redundancy is None else self.system.with_kept_rows(redundancy.kept)

    def factored(self, refinement: Corrections, backend: str = "builtin", takes_blocks: bool = False) -> "Refined":
        self.is_factored = True
        return Refined(refinement, backend, takes_blocks)

    def diagnosed(self, diagnosis: NotDefinite) -> NotDefinite:
        self.diagnosis = diagnosis
        return diagnosis


class Refined:
    """Refinement on a factor of the optimality conditions."""

    method = "saddle"

    def __init__(self, refinement: Corrections, backend: str, takes_blocks: bool) -> None:
        self.refinement = refinement
        self.backend = backend
        self.takes_blocks = takes_blocks and refinement.converges

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        answer = self.refinement.iterate(g, linear_term, goal=goal)
        if not self.refinement.converges:
            answer = answer.plus(NO_CONVERGENCE, np.inf)
        return replace(answer, method=self.method, backend=self.backend)


def _has_many_exact_rows(task: Quadratic) -> bool:
    entries = task.system.F.nnz + sum(P.nnz for P in task.curvature)
    return not task.is_independent and not Redundancy.is_cheap(task.system, entries)


def _with_all_rows(task: Quadratic) -> Refined:
    """This factorization may show that the exact rows are independent, and save their own check."""
    task.options.report("factoring the optimality conditions")
    point = SaddlePoint(task.system, task.options, task.curvature)
    if point.saddle.factor.pivots()[task.system.n :].min(initial=1.0) <= _PIVOT_TOL or not point.refinement.converges:
        raise Failure("the factor does not show that the constraints are independent")
    task.is_independent = True
    return task.factored(point.refinement)


def _is_one_matrix(task: Quadratic) -> bool:
    return not task.system.soft and len(task.curvature) == 1


def _by_elimination(task: Quadratic) -> Refined:
    point = ReducedPoint(task.reduced(), task.options, task.curvature[0])
    task.options.report("factoring the reduced matrix")
    refinement = point.by_static_pivoting(task.noise)
    if point.negative or not refinement.converges:
        raise Failure("the reduced matrix is not clearly positive definite")
    return task.factored(refinement, takes_blocks=True)


def _by_saddle_point(task: Quadratic, setting: SaddleOptions) -> Refined:
    """The shift of the `setting` is added to the task's noise."""
    system = task.reduced()
    task.options.report("factoring the optimality conditions" + (" in double-double" if setting.precise else ""))
    shifted = replace(setting, shift=task.noise + setting.shift)
    try:
        point = SaddlePoint(system, task.options, task.curvature, shifted, task.known if setting.split else None)
    except NotDefinite as failure:
        is_beyond_rounding = setting.shift == _TEST_SHIFT and len(failure.columns) > 0
        failure.conclusive = is_beyond_rounding and not _may_need_dense_rows(task)
        raise task.diagnosed(failure) from None
    task.known = point.known
    if point.refinement.converges:
        return task.factored(point.refinement)
    if setting.precise:
        columns = support(point.refinement.remaining_probe_error / point.scales, ROUGH_VECTOR)
        raise task.diagnosed(NotDefinite(columns, singular=True, conclusive=True))
    raise Failure("refinement does not converge on a factor in doubles")


def _may_need_weight(task: Quadratic) -> bool:
    """Whether the exact rows may have to outweigh negative curvature, so that H + mu^2 B'B is definite."""
    return not task.semidefinite and task.reduced().exact > 0


def _needs_no_weight(task: Quadratic) -> bool:
    return not _may_need_weight(task)


def _may_need_dense_rows(task: Quadratic) -> bool:
    """Whether it may be definite only with dense rows, and can afford them in the factor."""
    return not task.semidefinite and task.system.n <= DENSE_LIMIT and bool(dense_rows.detect(task.reduced().F).any())


def _with_dense_rows(task: Quadratic) -> Refined:
    mu = _LARGEST_MU if _may_need_weight(task) else 1.0
    return _by_saddle_point(task, replace(_in_double_double(mu), split=False))


def _is_worth_multiprecision(task: Quadratic) -> bool:
    """Without exact rows, a wrong sign in double-double is beyond doubt."""
    is_in_doubt = task.diagnosis is None or task.diagnosis.singular or task.system.exact > 0
    return task.may_be_definite and not task.is_split and (task.is_factored or is_in_doubt)


def _has_parts(task: Quadratic) -> bool:
    return _is_worth_multiprecision(task) and bool(parts.groups_of(task.reduced(), task.curvature))


def _by_parts(task: Quadratic) -> Method:
    """If a part has no single minimum, the rows below show that for the whole, in its own numbering."""

    def factor(system: System, curvature: list[sparse.csr_array]) -> _Group:
        return _Group(Quadratic(system, task.options, curvature, task.noise, task.semidefinite, is_independent=True))

    system = task.reduced()
    try:
        method = parts.ByParts(system, task.curvature, parts.groups_of(system, task.curvature), QUADRATICS, factor)
    except Failure as failure:
        raise Failure(f"in one of them, {failure}") from None
    task.is_split = task.is_factored = True
    return method


class _Group:
    """Runs the table on a group of independent parts."""

    def __init__(self, task: Quadratic) -> None:
        self._driver = Driver(QUADRATICS, task, keep_all=True)
        self.present = self._driver.factor()

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        return self._driver.solve(lambda method: method.solve(g, goal, linear_term), goal)


def _in_multiprecision(task: Quadratic) -> Multiprecision:
    method = Multiprecision(task.reduced(), task.options, task.curvature)
    if not (task.is_factored or _is_definite(task, method)):
        raise Failure("the matrix is not definite by more than the rounding of its entries")
    return method


def _is_definite(task: Quadratic, method: Multiprecision) -> bool:
    system = task.reduced()
    diagonal = task.curvature[0].diagonal() if task.curvature else np.zeros(system.n)
    relies_on_rows = system.soft and diagonal.min() <= 0
    if relies_on_rows and DeflatedSolver(Plan.of(System.plain(system.F), task.options.auxiliary())).nullity:
        return False
    if task.noise:
        lowered = [*task.curvature, as_csr(sparse.diags_array(-task.noise * diagonal))]
        method = Multiprecision(system, task.options, lowered)
    return method.is_definite()


def _in_double_double(mu: float) -> SaddleOptions:
    """The shift covers the rounding of H + mu^2 B'B, so that a singular matrix factors and shows its null vector."""
    return SaddleOptions(precise=True, mu=mu, shift=64 * (EPS * mu) ** 2)


def _saddle(setting: SaddleOptions, when: Callable[[Quadratic], bool] | None = None) -> Strategy[Quadratic, Method]:
    def applies(task: Quadratic) -> bool:
        return task.may_be_definite and (when is None or when(task))

    variant = "in double-double" if setting.precise else "in doubles"
    if setting.shift and not setting.precise:
        variant += ", with a shift"
    if setting.mu != 1:
        variant += f", with the constraints weighted by {setting.mu:,.0f}"
    return Strategy("saddle", partial(_by_saddle_point, setting=setting), applies, substitute=True, variant=variant)


# A weight mu costs the factor 2 log2(mu) bits: 10 and 22 of the 52 of doubles, and 22 and 44 of double-double's 104.
_LARGEST_MU = 2.0**22
SADDLE_POINTS: tuple[Strategy[Quadratic, Method], ...] = (
    _saddle(SaddleOptions()),
    _saddle(SaddleOptions(mu=2.0**5), _may_need_weight),
    _saddle(SaddleOptions(mu=2.0**11), _may_need_weight),
    _saddle(SaddleOptions(shift=_TEST_SHIFT), _needs_no_weight),
    Strategy("parts", _by_parts, _has_parts),
    _saddle(_in_double_double(1.0)),
    _saddle(_in_double_double(2.0**11), _may_need_weight),
    _saddle(_in_double_double(_LARGEST_MU), _may_need_weight),
    Strategy("saddle", _with_dense_rows, _may_need_dense_rows, substitute=True, variant="with the dense rows"),
)
MULTIPRECISION: Strategy[Quadratic, Method] = Strategy(
    "multiprecision", _in_multiprecision, _is_worth_multiprecision, backend="decimal"
)
QUADRATICS: tuple[Strategy[Quadratic, Method], ...] = (
    Strategy("saddle", _with_all_rows, _has_many_exact_rows),
    Strategy("saddle", _by_elimination, _is_one_matrix, substitute=True),
    *SADDLE_POINTS,
    MULTIPRECISION,
)
