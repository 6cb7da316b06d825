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

# The iteration has converged when a step changes no line of sight by more than this fraction of its length. The
# relative error left is about its square in the coordinates, and about this size in the precisions.
_STEP_TOLERANCE = 1e-5
# The robust phase ends when a step changes no misclosure by more than this fraction of the limit for gross errors.
_ROBUST_TOLERANCE = 0.02
_MAX_HALVINGS = 12
_SINGULAR_RATIO = 1e-12  # a point's block of the normal equations is singular at this ratio of its eigenvalues
_EXACT_TOLERANCE = 1e-6  # metres by which an exact observation may be missed
_DATUM_TRIALS = 5  # local datums that are tried in the search for undetermined points
_UNDETERMINED = "the observations do not determine it"


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged adjustment, with its last linearisation and the factorization of that.

    `soft` marks the equations with sigma > 0, and `A` is their Jacobian. The exact observations and the datum's inner
    constraints are the equality constraints of `factor`, and `constraints` is their number.
    """

    equations: Equations
    datum: Datum
    factor: Factor
    A: sparse.csr_array
    soft: np.ndarray
    constraints: int
    dof: int


class _Restart(Exception):
    """Signals that an observation or a point was left out, so the equations must be set up again."""


class GaussNewton:
    """The iteration that adjusts a survey in place, leaving out gross errors and undetermined points.

    `limit` is the misclosure, in metres, above which an observation is a gross error. `cap` is the largest number of
    iterations for one set of equations.
    """

    def __init__(
        self, survey: Survey, limit: float | None, cap: int, report: Callable[[str], object], threads: int | None
    ) -> None:
        self._survey, self._limit, self._cap, self._report = survey, limit, cap, report
        self._start, self._threads, self.iterations = survey.xyz.copy(), threads, 0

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
            except _Restart:
                continue

    def _iterate(self, equations: Equations) -> Fit:
        survey, factor = self._survey, None
        if not self.iterations:
            equations.orient()
        A, misfit = equations.linearised()
        _leave_out_singular_points(equations, A, misfit)
        datum = Datum(equations, A, misfit.metres_per_unit)
        if datum.loose.any():
            datum.leave_out_loose()
            raise _Restart
        sigma = survey.table["sigma"][equations.rows]
        soft = sigma > 0
        # An imprecise angle may be allowed a larger misclosure, as Conventions.coarse describes.
        leniency = np.where(equations.kind <= r.ZENITH, np.maximum(1, sigma / survey.conventions.coarse), 1)
        limit = (self._limit or np.inf) * leniency
        robust = bool((soft & (misfit.metres > limit)).any())
        for _ in range(self._cap):
            self.iterations += 1
            self._report(f"iteration {self.iterations}")
            # While a gross error is suspected, Cauchy's robust weights keep it from distorting the network.
            scales = sigma * np.hypot(1, misfit.metres / limit) if robust else sigma
            weighting, inner = (
                _weighting(survey, equations.rows[soft], scales[soft]),
                datum.constraints(A, misfit.metres_per_unit),
            )
            B, observed = sparse.vstack([A[~soft], inner], format="csr"), A if soft.all() else A[soft]
            # The inner constraints apply to the total correction from the start values, not to each step.
            moved = np.zeros(equations.size)
            moved[: len(equations.point)] = (survey.xyz - self._start)[equations.point, equations.axis]
            try:
                with _full_rank():
                    if factor is None:
                        factor = factorize(
                            observed, equality=B, on_conflict="lstsq", threads=self._threads, **weighting
                        )
                    else:
                        factor = factor.refactorize(observed, equality=B, **weighting)
            except RankWarning as warning:
                self._leave_out_undetermined(equations, datum, A, misfit, warning)
            assert factor is not None
            solution = factor.solve(misfit.values[soft], np.append(misfit.values[~soft], -(inner @ moved)))
            small_step = equations.relative_step(solution.x) <= _STEP_TOLERANCE
            before = misfit
            _advance(
                equations,
                solution.x,
                A,
                misfit,
                np.where(soft, scales, _EXACT_TOLERANCE / misfit.metres_per_unit),
                small_step,
            )
            if small_step and not robust:
                _check_exact(equations, soft)
                if survey.conventions.between_marks and survey.table["lift"].any():
                    marks = equations.linearised(between_marks=True)[0]
                    observed = marks[soft]
                    B = sparse.vstack([marks[~soft], inner], format="csr")
                    factor = factor.refactorize(observed, equality=B, **weighting)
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
            if robust and (abs(misfit.metres - before.metres) <= _ROBUST_TOLERANCE * limit).all():
                robust, gross = False, np.flatnonzero(soft & (misfit.metres > limit))
                for row in gross:
                    reason = f"a gross error: it misses by {misfit.metres[row]:.3f} m, over {limit[row]:.3g} m"
                    survey.leave_out(equations.rows[row], reason)
                if len(gross):
                    raise _Restart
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
        """Find the points that cause a rank deficiency, leave them out, and raise _Restart.

        Under inner constraints, the null vector of one undetermined point moves all the other points too. With a datum
        of a few neighbouring coordinates instead, it moves only that point. Those coordinates may be undetermined
        themselves, so several choices are tried, and the one that implicates the fewest unknowns is taken.
        """
        choices = [] if datum.defect else [warning.columns]
        for seed in range(_DATUM_TRIALS if datum.defect else 0):
            try:
                with _full_rank():
                    factorize(
                        A, sigma=1 / misfit.metres_per_unit, equality=datum.constraints(A, misfit.metres_per_unit, seed)
                    )
            except RankWarning as local:
                choices.append(local.columns)
                if 4 * len(local.columns) < equations.size:
                    break
        columns = np.array(min(choices or [warning.columns], key=len), int)
        if not (columns < len(equations.point)).any():
            raise equations.survey.error("the orientations are not determined; check the sets of directions")
        datums.leave_out(equations, columns, _UNDETERMINED)
        raise _Restart


@contextmanager
def _full_rank() -> Iterator[None]:
    """Turn a RankWarning into an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RankWarning)
        yield


def _weighting(survey: Survey, rows: np.ndarray, sigma: np.ndarray) -> dict:
    """The `sigma` or `cov` argument of `factorize` for these observations."""
    if survey.correlation is None:
        return {"sigma": sigma}
    scales = sparse.diags_array(sigma)
    return {"cov": scales @ survey.correlation[rows][:, rows] @ scales}


def _leave_out_singular_points(equations: Equations, A: sparse.csr_array, misfit: Misfit) -> None:
    """Leave out the points that can move even if all other unknowns are fixed, and raise _Restart if there are any.

    Such a point has a singular 3 x 3 diagonal block in the normal equations. Finding them here spares the solver a
    large null space.
    """
    scaled = sparse.csr_array(
        (A.data * np.repeat(misfit.metres_per_unit, np.diff(A.indptr)), A.indices, A.indptr), A.shape
    )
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
    if (singular := values[:, 0] <= _SINGULAR_RATIO * np.maximum(values[:, 2], 1)).any():
        datums.leave_out(
            equations, columns[singular][abs(vectors[singular, :, 0]) > np.sqrt(_SINGULAR_RATIO)], _UNDETERMINED
        )
        raise _Restart


def _advance(
    equations: Equations, step: np.ndarray, A: sparse.csr_array, before: Misfit, sigma: np.ndarray, small_step: bool
) -> None:
    """Take the step, and halve it until it either improves the fit or agrees with the linear model to 10%."""
    equations.move(step)
    for _ in range(0 if small_step else _MAX_HALVINGS):
        after, change = equations.misfit().values, A @ step
        model_error = np.linalg.norm(before.metres_per_unit * (after - before.values + change))
        better = np.linalg.norm(after / sigma) < np.linalg.norm(before.values / sigma)
        if better or model_error <= 0.1 * np.linalg.norm(before.metres_per_unit * change):
            return
        step = step / 2
        equations.move(-step)


def _check_exact(equations: Equations, soft: np.ndarray) -> None:
    """Raise NetworkError if the adjusted coordinates do not satisfy an exact observation."""
    if not soft.all() and (missed := ~soft & (equations.misfit().metres > _EXACT_TOLERANCE)).any():
        raise equations.survey.error(
            "exact observations contradict each other or the fixed points: {rows}. Give one of them a sigma",
            rows=equations.rows[missed],
        )
