"""The solution of H x - B'y = c, B x = d for any square H: definite, indefinite or unsymmetric.

An H with an eigenvalue at the level of its rounding errors may belong to a free body, or to a held one that is very
slender. The softest motion tells which. That of a free body strains no support, and is far softer than the next.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...problem.options import Options
from ...problem.system import System
from ...support.precision import as_csr
from ..corrections import Corrections
from ..driver import Failure, Strategy
from ..methods import Method
from ..methods.reduced_point import ReducedPoint
from ..methods.saddle_point import NotDefinite
from ..methods.soft_motion import SOFT, SoftMotion
from ..rank.redundancy import Redundancy, dropped_rows
from .strategies import HESSIAN_NOISE, MULTIPRECISION, SADDLE_POINTS, Quadratic, Refined

_GAP = (SOFT / 10, 10 * SOFT)  # a free body has no eigenvalue between these, and a slender one has


class Stationary(Quadratic):
    """The task of the table SQUARE. The System has exact rows alone. If H is nearly singular, `soft` tells how.

    The `noise` keeps refinement from converging on a singular H by luck. At first it enters only the probes, since a
    shifted factor takes a step more. Later factors are shifted by it, so that refinement leaves the softest motion.
    The shift goes once the body has proved to be held.

    `like` is the task of an earlier H under the same rows, which may have been scaled otherwise. It lends all that
    depends only on the rows and on the pattern of H. A complex H and `low` are as in `ReducedPoint`.

    If H is only the symmetric part of a `given` matrix, the factors and the diagnoses are those of H. Refinement aims
    at the given matrix on every factor on which it converges.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        H: sparse.csr_array,
        symmetric: bool,
        like: "Stationary | None" = None,
        low: sparse.csr_array | None = None,
        given: sparse.csr_array | None = None,
    ) -> None:
        super().__init__(
            system, options, [H] if low is None else [H, low], HESSIAN_NOISE, semidefinite=True, may_be_definite=False
        )
        self.H = H
        self.given = given
        self.symmetric = symmetric and H.dtype != complex  # that of the real form
        self.soft: SoftMotion | None = None
        if like is not None and like.system is system:
            redundancy, reduced = like.redundancy(), like.reduced()
        else:
            is_independent = like is not None and like.redundancy() is None
            redundancy = None if is_independent else dropped_rows(system, options, paired=H.dtype == complex)
            reduced = system if redundancy is None else system.with_kept_rows(redundancy.kept)
        self._redundancy: Redundancy | None = redundancy
        self._reduced: System = reduced
        self._point: ReducedPoint = ReducedPoint(reduced, options, H, symmetric, like._point if like else None, low)

    @property
    def looks_definite(self) -> bool:
        return self.symmetric and bool((self.H.diagonal() >= 0).all())

    def redundancy(self) -> Redundancy | None:
        return self._redundancy

    def reduced(self) -> System:
        return self._reduced

    def point(self) -> ReducedPoint:
        return self._point

    def as_given(self, refinement: Corrections) -> Corrections:
        """The same steps, from the residuals of the given matrix."""
        if self.given is None or refinement.curvature[0] is self.given:
            return refinement
        return replace(refinement, curvature=[self.given])

    def factored(self, refinement: Corrections, backend: str = "builtin", takes_blocks: bool = False) -> Refined:
        as_given = self.as_given(refinement)
        return super().factored(as_given if as_given.converges else refinement, backend, takes_blocks)

    def transposed(self) -> "Stationary":
        """The task of the table TRANSPOSED, once H has been factored."""
        task = copy(self)
        task.given = None if self.given is None else as_csr(self.given.T)
        task.curvature = [as_csr(term.T.conj(copy=False)) for term in self.curvature]
        task.H = task.curvature[0]
        task._point = self._point.adjoint(task.curvature)
        task.is_factored = False
        return task


def _is_symmetric(task: Stationary) -> bool:
    return task.symmetric


def _without_shift(task: Stationary) -> Refined:
    point = task.point()
    unshifted = point.by_static_pivoting(0.0) if task.symmetric else point.by_static_lu(0.0)
    refinement = task.as_given(unshifted).confirmed(task.noise, point.reduced.symmetric)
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
    # The null vector of an unsymmetric H may well strain the supports. One factor tells whether it is exactly null.
    seems_singular = task.soft is not None and task.soft.margin <= 1 and not task.symmetric
    point = task.point()
    try:
        refinement = point.by_static_lu(task.noise) if seems_singular else point.by_lu(task.noise)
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
            return Refined(refinement, "builtin", takes_blocks=False)
    elif not (task.symmetric or refinement.converges):
        raise task.diagnosed(NotDefinite(task.soft.columns, singular=True, conclusive=True))
    return task.factored(refinement, takes_blocks=True)


def _is_soft_but_not_definite(task: Stationary) -> bool:
    """A wrong sign in a saddle-point matrix means that rounding has made the softest motion's stiffness negative."""
    return task.soft is not None and not task.is_factored and not (task.diagnosis and task.diagnosis.singular)


def _by_unshifted_lu(task: Stationary) -> Refined:
    task.may_be_definite = False
    return _by_lu(task)


def _by_same_factor(task: Stationary) -> Refined:
    point = task.point()
    refinement = task.as_given(point.refinement(point.inverse)).confirmed(task.noise, point.reduced.symmetric)
    if refinement is None:
        raise Failure("refinement does not converge on the transposed factors")
    return task.factored(refinement, takes_blocks=True)


def _examine(task: Stationary, refinement: Corrections) -> None:
    """Note what a shifted factor shows. It fails if H has a soft motion: for good if that is a free body's."""
    point = task.point()
    task.may_be_definite = task.looks_definite and not point.negative
    # With a symmetric H, rows that are not met are nearly dependent, and more digits may mend that.
    if refinement.converges or (task.symmetric and not refinement.meets_exact_rows):
        return
    if (soft := SoftMotion.of(refinement, None if task.symmetric else partial(_transposed_response, task))) is None:
        return
    if not (soft.margin > 1 or soft.strains_supports or (task.symmetric and _has_no_gap(point))):
        raise task.diagnosed(NotDefinite(soft.columns, singular=True, conclusive=True))
    task.soft = soft
    task.noise = 0.0
    raise Failure("the matrix is nearly singular, although the body is held")


def _transposed_response(task: Stationary, forces: np.ndarray) -> np.ndarray:
    """By the present factor, without refinement."""
    point = task.transposed().point()
    return point.refinement(point.inverse).correct(forces, np.zeros(task.reduced().exact))[0]


def _has_no_gap(point: ReducedPoint) -> bool:
    below, above = (point.eigenvalues_below(limit) for limit in _GAP)
    return below != above


SQUARE: tuple[Strategy[Any, Method], ...] = (
    Strategy("saddle", _without_shift),
    Strategy("saddle", _by_static_pivoting, _is_symmetric, substitute=True),
    Strategy("saddle", _by_lu, _needs_row_exchanges, substitute=True),
    *SADDLE_POINTS,
    Strategy("saddle", _by_unshifted_lu, _is_soft_but_not_definite),
    MULTIPRECISION,
)
TRANSPOSED: tuple[Strategy[Any, Method], ...] = (Strategy("saddle", _by_same_factor), *SQUARE)
