"""The solution of H x - B'y = c, B x = d for any square H: definite, indefinite or unsymmetric.

An H with an eigenvalue at the level of its rounding errors may belong to a free body, or to a held one that is very
slender. The softest motion tells which. That of a free body strains no support, and is far softer than the next.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS, as_csr, norm, ratio, residual
from ...support.probing import ROUGH_VECTOR, support
from ..corrections import Corrections
from ..driver import Failure, Strategy
from ..methods import Method
from ..methods.reduced_point import ComplexMatrix, ReducedPoint
from ..methods.saddle_point import NotDefinite
from ..rank.redundancy import Redundancy, dropped_rows
from .strategies import HESSIAN_NOISE, MULTIPRECISION, SADDLE_POINTS, Quadratic, Refined

# With a diagonal near 1, a motion that takes less force than this is a null vector, or nearly. Refinement on a factor
# that is shifted by HESSIAN_NOISE is slow up to about 30 times that shift.
SOFT = 1e-13
_GAP = (SOFT / 10, 10 * SOFT)  # a free body has no eigenvalue between these, and a slender one has
# Both are conventions. With smaller shares, the errors of the computed motion pass for strain, and a free body for a
# held one. With larger ones, a slender body is refused as free.
_STRAINED = 1e-6  # the share of the terms at an unknown from which its reaction is more than their rounding error
_MOVED = 1e-10  # the same for these terms, as a share of the largest motion


@dataclass(frozen=True, eq=False)
class SoftMotion:
    """The unknowns that it moves most, and its stiffness over what the rounding of H can account for."""

    columns: np.ndarray
    margin: float
    strains_supports: bool


class Stationary(Quadratic):
    """The task of the table SQUARE. The System has exact rows alone. If H is nearly singular, `soft` tells how.

    The `noise` keeps refinement from converging on a singular H by luck. At first it enters only the probes, since a
    shifted factor takes a step more. Later factors are shifted by it, so that refinement leaves the softest motion.
    The shift goes once the body has proved to be held.

    `like` is the task of an earlier H under the same rows, which may have been scaled otherwise. It lends all that
    depends only on the rows and on the pattern of H. `native` and `low` are those of `ReducedPoint`.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        H: sparse.csr_array,
        symmetric: bool,
        like: "Stationary | None" = None,
        native: ComplexMatrix | None = None,
        low: sparse.csr_array | None = None,
    ) -> None:
        super().__init__(
            system, options, [H] if low is None else [H, low], HESSIAN_NOISE, semidefinite=True, may_be_definite=False
        )
        self.H = H
        self.symmetric = symmetric
        self.soft: SoftMotion | None = None
        if like is not None and like.system is system:
            redundancy, reduced = like.redundancy(), like.reduced()
        else:
            is_independent = like is not None and like.redundancy() is None
            redundancy = None if is_independent else dropped_rows(system, options)
            reduced = system if redundancy is None else system.with_kept_rows(redundancy.kept)
        self._redundancy: Redundancy | None = redundancy
        self._reduced: System = reduced
        self._point: ReducedPoint = ReducedPoint(
            reduced, options, H, symmetric, like._point if like else None, native, low
        )

    @property
    def looks_definite(self) -> bool:
        return self.symmetric and bool((self.H.diagonal() >= 0).all())

    def redundancy(self) -> Redundancy | None:
        return self._redundancy

    def reduced(self) -> System:
        return self._reduced

    def point(self) -> ReducedPoint:
        return self._point

    def transposed(self) -> "Stationary":
        """The task of the table TRANSPOSED, for an unsymmetric H that has been factored."""
        task = copy(self)
        task.curvature = [as_csr(term.T) for term in self.curvature]
        task.H = task.curvature[0]
        task._point = self._point.adjoint(task.curvature)
        task.is_factored = False
        return task


def _is_symmetric(task: Stationary) -> bool:
    return task.symmetric


def _without_shift(task: Stationary) -> Refined:
    point = task.point()
    refinement = (point.by_static_pivoting(0.0) if task.symmetric else point.by_lu(0.0)).confirmed(task.noise)
    if refinement is None:
        raise Failure("refinement does not converge, or the matrix is nearly singular")
    _examine(task, refinement)
    return task.factored(refinement, takes_blocks=True)


def _by_static_pivoting(task: Stationary) -> Refined:
    refinement = task.point().by_static_pivoting(task.noise)
    _examine(task, refinement)
    if not refinement.converges:
        raise Failure("refinement does not converge on a factor with static pivots")
    return task.factored(refinement, takes_blocks=True)


def _needs_row_exchanges(task: Stationary) -> bool:
    return task.soft is None and not task.may_be_definite


def _by_lu(task: Stationary) -> Refined:
    try:
        refinement = task.point().by_lu(task.noise)
    except Failure:
        if task.soft is None and task.looks_definite:  # nearly dependent rows can cause that, and more digits mend it
            task.may_be_definite = True
            raise
        columns = () if task.soft is None else task.soft.columns
        raise task.diagnosed(NotDefinite(columns, singular=True, conclusive=True)) from None
    if task.soft is None:
        _examine(task, refinement)
        if task.may_be_definite and not refinement.converges:
            raise Failure("refinement does not converge on the LU factors")
        if not refinement.converges:  # no factor has been good enough to tell the inertia, so multiprecision may try
            task.may_be_definite = task.looks_definite
            return Refined(refinement, "superlu", takes_blocks=False)
    return task.factored(refinement, "superlu", takes_blocks=True)


def _is_soft_but_not_definite(task: Stationary) -> bool:
    """A wrong sign in a saddle-point matrix means that rounding has made the softest motion's stiffness negative."""
    return task.soft is not None and not task.is_factored and not (task.diagnosis and task.diagnosis.singular)


def _by_unshifted_lu(task: Stationary) -> Refined:
    task.may_be_definite = False
    return _by_lu(task)


def _by_same_factor(task: Stationary) -> Refined:
    point = task.point()
    refinement = point.refinement(point.inverse).confirmed(task.noise)
    if refinement is None:
        raise Failure("refinement does not converge on the transposed factors")
    return task.factored(refinement, takes_blocks=True)


def _examine(task: Stationary, refinement: Corrections) -> None:
    """Note what a shifted factor shows. It fails if H has a soft motion: for good if that is a free body's."""
    point = task.point()
    task.may_be_definite = task.looks_definite and not point.negative
    if refinement.converges or (soft := _soft_motion(task.H, refinement)) is None:
        return
    if not (soft.margin > 1 or soft.strains_supports or (task.symmetric and _has_no_gap(point))):
        raise task.diagnosed(NotDefinite(soft.columns, singular=True, conclusive=True))
    task.soft = soft
    task.noise = 0.0
    raise Failure("the matrix is nearly singular, although the body is held")


def _soft_motion(H: sparse.csr_array, refinement: Corrections) -> SoftMotion | None:
    """What refinement cannot remove, if that is a motion which takes next to no force."""
    system = refinement.system
    if not (np.isfinite(refinement.remaining_probe_error).all() and refinement.meets_exact_rows):
        return None
    v, y = refinement.correct(refinement.remaining_probe_error, np.zeros(system.exact))
    reactions = y @ system.F
    imbalance = -residual(H, widen(v), np.zeros((2, len(v))))[0] - reactions
    if not norm(imbalance) <= SOFT * norm(v):
        return None
    terms = abs(H) @ abs(v)
    units = system.units
    moved = (terms > _MOVED * abs(v).max()) | (units * terms > _MOVED * abs(units * v).max())
    return SoftMotion(
        columns=support(v, ROUGH_VECTOR),
        margin=ratio(abs(v @ imbalance), EPS * abs(v) @ terms),
        strains_supports=bool((moved & (terms > 0) & (abs(reactions) > _STRAINED * terms)).any()),
    )


def _has_no_gap(point: ReducedPoint) -> bool:
    below, above = (point.eigenvalues_below(limit) for limit in _GAP)
    return below != above


SQUARE: tuple[Strategy[Any, Method], ...] = (
    Strategy("saddle", _without_shift),
    Strategy("saddle", _by_static_pivoting, _is_symmetric, substitute=True),
    Strategy("saddle", _by_lu, _needs_row_exchanges, backend="superlu", substitute=True),
    *SADDLE_POINTS,
    Strategy("saddle", _by_unshifted_lu, _is_soft_but_not_definite, backend="superlu"),
    MULTIPRECISION,
)
TRANSPOSED: tuple[Strategy[Any, Method], ...] = (Strategy("saddle", _by_same_factor), *SQUARE)
