"""The nonlinear adjustment of the observations in use, by safeguarded Gauss-Newton steps."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ... import ConvergenceError, Factor, RankWarning, factorize
from .. import records as r
from ..survey import NetworkError, Survey
from . import datum as datums
from .datum import Datum
from .equations import Equations, Misfit

_SETTLED = 1e-5  # strain of a step that leaves its square in the coordinates, and itself in the precisions
_ROUGHLY = 0.02  # of the largest misclosure allowed: a robust iteration that changes none by more has settled
_HALVINGS = 12
_FLAT = 1e-12  # ratio of the eigenvalues of a point's own normal equations at which it can slide
_EXACT = 1e-6  # metres by which an exact observation may be missed
_SEEDS = 5
_UNDETERMINED = "the observations do not determine it"


@dataclass(frozen=True, eq=False)
class Fit:
    """The last linearisation. `soft` marks the rows of the equations that `factor` has as observations."""

    equations: Equations
    datum: Datum
    factor: Factor
    A: sparse.csr_array
    soft: np.ndarray
    constraints: int
    dof: int


class _Changed(Exception):
    """Something was left out, so the equations must be set up again."""


class GaussNewton:
    def __init__(self, survey: Survey, limit: float | None, cap: int, report: Callable[[str], object]) -> None:
        self._survey, self._limit, self._cap, self._report = survey, limit, cap, report
        self._start, self.iterations = survey.xyz.copy(), 0

    def fit(self) -> Fit:
        survey = self._survey
        while True:
            survey.prune()
            if not survey.used.any():
                reasons = "; ".join(f"{item.what}: {item.reason}" for item in survey.left_out[:3]) or "there are none"
                points = [item.point for item in survey.left_out if item.point]
                raise NetworkError(f"no observation can be used ({reasons})", points)
            try:
                return self._iterate(Equations(survey))
            except _Changed:
                continue

    def _iterate(self, equations: Equations) -> Fit:
        survey, factor = self._survey, None
        if not self.iterations:
            equations.orient()
        A, misfit = equations.linearised()
        _leave_out_sliding(equations, A, misfit)
        datum = Datum(equations, A, misfit.levers)
        if datum.loose.any():
            datum.leave_out_loose()
            raise _Changed
        sigma = survey.table["sigma"][equations.rows]
        soft = sigma > 0
        leniency = np.where(equations.kind <= r.ZENITH, np.maximum(1, sigma / survey.conventions.coarse), 1)
        limit = (self._limit or np.inf) * leniency
        robust = bool((soft & (misfit.metres > limit)).any())
        for _ in range(self._cap):
            self.iterations += 1
            self._report(f"iteration {self.iterations}")
            # While a gross error may be about, Cauchy's weights keep it from dragging the network along.
            scales = sigma * np.hypot(1, misfit.metres / limit) if robust else sigma
            weighting, inner = (
                _weighting(survey, equations.rows[soft], scales[soft]),
                datum.constraints(A, misfit.levers),
            )
            B, observed = sparse.vstack([A[~soft], inner], format="csr"), A if soft.all() else A[soft]
            moved = np.zeros(equations.size)
            moved[: len(equations.point)] = (survey.xyz - self._start)[equations.point, equations.axis]
            try:
                with _full_rank():
                    if factor is None:
                        factor = factorize(observed, equality=B, on_conflict="lstsq", **weighting)
                    else:
                        factor.refactor(observed, equality=B, **weighting)
            except RankWarning as warning:
                self._leave_out_undetermined(equations, datum, A, misfit, warning)
            assert factor is not None
            solution = factor.solve(misfit.values[soft], np.append(misfit.values[~soft], -(inner @ moved)))
            settled = equations.strain(solution.x) <= _SETTLED
            before = misfit
            _advance(equations, solution.x, A, misfit, np.where(soft, scales, _EXACT / misfit.levers), settled)
            if settled and not robust:
                _check_exact(equations, soft)
                if survey.conventions.between_marks and survey.table["lift"].any():
                    marks = equations.linearised(between_marks=True)[0]
                    observed = marks[soft]
                    factor.refactor(observed, equality=sparse.vstack([marks[~soft], inner], format="csr"), **weighting)
                return Fit(
                    equations=equations,
                    datum=datum,
                    factor=factor,
                    A=observed,
                    soft=soft,
                    constraints=B.shape[0],
                    dof=solution.dof,
                )
            A, misfit = equations.linearised()
            if robust and (abs(misfit.metres - before.metres) <= _ROUGHLY * limit).all():
                robust, gross = False, np.flatnonzero(soft & (misfit.metres > limit))
                for row in gross:
                    reason = f"a gross error: it misses by {misfit.metres[row]:.3f} m, over {limit[row]:.3g} m"
                    survey.leave_out(equations.rows[row], reason)
                if len(gross):
                    raise _Changed
        moves = abs(solution.x[: len(equations.point)])
        raise ConvergenceError(
            f"the adjustment did not converge in {self._cap} iterations: point "
            f"{survey.ids[equations.point[moves.argmax()]]} still moves by {moves.max():.3g} m, and the worst "
            f"observation is the {survey.describe(equations.rows[misfit.metres.argmax()])}. "
            "Check these, the start values, and the sense of the axes and angles"
        )

    def _leave_out_undetermined(
        self, equations: Equations, datum: Datum, A: sparse.csr_array, misfit: Misfit, warning: RankWarning
    ) -> None:
        """Under inner constraints a loose point moves all others. Holding a few close points shows which it is."""
        choices = [] if datum.defect else [warning.columns]
        for seed in range(_SEEDS if datum.defect else 0):
            try:
                with _full_rank():
                    factorize(A, sigma=1 / misfit.levers, equality=datum.constraints(A, misfit.levers, seed))
            except RankWarning as local:
                choices.append(local.columns)
                if 4 * len(local.columns) < equations.size:
                    break
        columns = np.array(min(choices or [warning.columns], key=len), int)
        if not (columns < len(equations.point)).any():
            raise equations.survey.error("the orientations are not determined; check the sets of directions")
        datums.leave_out(equations, columns, _UNDETERMINED)
        raise _Changed


@contextmanager
def _full_rank() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("error", RankWarning)
        yield


def _weighting(survey: Survey, rows: np.ndarray, sigma: np.ndarray) -> dict:
    if survey.correlation is None:
        return {"sigma": sigma}
    scales = sparse.diags_array(sigma)
    return {"cov": scales @ survey.correlation[rows][:, rows] @ scales}


def _leave_out_sliding(equations: Equations, A: sparse.csr_array, misfit: Misfit) -> None:
    """Points that can move even if all else stands still. This spares the solver a large null space."""
    scaled = sparse.csr_array((A.data * np.repeat(misfit.levers, np.diff(A.indptr)), A.indices, A.indptr), A.shape)
    N, columns = scaled.T @ scaled, equations.columns[(equations.columns >= 0).any(axis=1)]
    if not len(columns):
        return
    blocks = np.zeros((len(columns), 3, 3))
    for offset in range(3):
        band = np.pad(N.diagonal(offset), (0, 3))
        for i in range(3 - offset):
            present = (columns[:, i] >= 0) & (columns[:, i + offset] >= 0)
            blocks[:, i + offset, i] = np.where(present, band[columns[:, i]], float(not offset))
    values, vectors = np.linalg.eigh(blocks)
    if (sliding := values[:, 0] <= _FLAT * np.maximum(values[:, 2], 1)).any():
        datums.leave_out(equations, columns[sliding][abs(vectors[sliding, :, 0]) > np.sqrt(_FLAT)], _UNDETERMINED)
        raise _Changed


def _advance(
    equations: Equations, step: np.ndarray, A: sparse.csr_array, before: Misfit, sigma: np.ndarray, settled: bool
) -> None:
    """Take the step, or as much of it as either improves the fit or stays near the linear model."""
    equations.move(step)
    for _ in range(0 if settled else _HALVINGS):
        after, change = equations.misfit().values, A @ step
        surprise = np.linalg.norm(before.levers * (after - before.values + change))
        better = np.linalg.norm(after / sigma) < np.linalg.norm(before.values / sigma)
        if better or surprise <= 0.1 * np.linalg.norm(before.levers * change):
            return
        step = step / 2
        equations.move(-step)


def _check_exact(equations: Equations, soft: np.ndarray) -> None:
    if not soft.all() and (missed := ~soft & (equations.misfit().metres > _EXACT)).any():
        raise equations.survey.error(
            "exact observations contradict each other or the fixed points: {rows}. Give one of them a sigma",
            rows=equations.rows[missed],
        )
