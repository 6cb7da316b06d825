"""How well the observations check each other, and the search for blunders among them.

With the residuals v, their cofactor matrix Q and the weight matrix P, Baarda's statistic of observation i is (P v)[i] /
sqrt((P Q P)[i, i]). That holds for correlated observations too. Each row is scaled by 1 / sigma here, so P is the
inverse of the correlation matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import covariance
from ..survey import Survey
from .fitting import Fit

RTOL = 1e-6  # relative accuracy asked of the statistics; the linearisation is no more accurate
_MIN_REDUNDANCY = 1e-4  # redundancy below which an observation counts as unchecked
# Snooping pauses for a new linearisation once the worst statistic has fallen by this factor, because the Jacobian was
# computed at coordinates that the removed blunders had distorted.
_RELINEARISE_RATIO = 300


@dataclass(frozen=True, eq=False)
class Quality:
    """The residuals and reliability measures of the soft rows of a fit, which are those with sigma > 0.

    Attributes:
        rows: Their indices in the survey's table of observations.
        residuals: v, the adjusted less the observed values.
        weighted_residuals: The weighted residuals P v.
        weighted_residual_variances: The diagonal of P Q P. NaN where no other observation checks the row.
        redundancy: The redundancy numbers, 1 - leverage.
    """

    rows: np.ndarray
    residuals: np.ndarray
    weighted_residuals: np.ndarray
    weighted_residual_variances: np.ndarray
    redundancy: np.ndarray

    @classmethod
    def of(cls, survey: Survey, fit: Fit) -> "Quality":
        rows = fit.equations.rows[fit.soft]
        sigma = survey.table["sigma"][rows]
        v, redundancy = -fit.equations.misfit().values[fit.soft] / sigma, 1 - fit.factor.leverages(rtol=RTOL)
        P, weighted_residual_variances = _weights(survey, rows), redundancy.copy()
        if len(correlated_rows := np.flatnonzero(np.diff(P.indptr) > 1)):
            functions = P[correlated_rows] @ sparse.diags_array(1 / sigma) @ fit.A
            weighted_residual_variances[correlated_rows] = P.diagonal()[correlated_rows] - fit.factor.variances(
                functions, rtol=RTOL
            )
        return cls(
            rows=rows,
            residuals=v,
            weighted_residuals=P @ v,
            weighted_residual_variances=np.where(
                weighted_residual_variances > _MIN_REDUNDANCY * P.diagonal(), weighted_residual_variances, np.nan
            ),
            redundancy=redundancy,
        )

    @property
    def standardized(self) -> np.ndarray:
        return self.weighted_residuals / np.sqrt(self.weighted_residual_variances)


def snoop(survey: Survey, fit: Fit, quality: Quality, critical: float) -> bool:
    """Baarda's data snooping: leave out the worst observation while its statistic exceeds the critical value.

    Each removal is a downdate of the fit's factor, and changes P Q P by a matrix of rank one. Returns whether any
    observation was left out.
    """
    rows, weighted_residuals, weighted_residual_variances, first = (
        quality.rows,
        quality.weighted_residuals,
        quality.weighted_residual_variances,
        0.0,
    )
    while len(rows):
        sizes = np.nan_to_num(abs(weighted_residuals) / np.sqrt(weighted_residual_variances))
        worst = int(sizes.argmax())
        if sizes[worst] <= max(critical, first / _RELINEARISE_RATIO):
            break
        first, sigma = first or sizes[worst], survey.table["sigma"][rows]
        # The column of P Q P for the worst row comes from the residual of a unit error in that row.
        unit = np.where(np.arange(len(rows)) == worst, sigma, 0.0)
        column = _weights(survey, rows) @ (fit.factor.solve(unit, np.zeros(fit.constraints)).residual / sigma)
        survey.leave_out(rows[worst], f"a blunder: its standardized residual was {sizes[worst]:.1f}")
        fit.factor.remove_rows([worst])
        weighted_residuals, weighted_residual_variances = (
            weighted_residuals - column * weighted_residuals[worst] / column[worst],
            weighted_residual_variances - column**2 / column[worst],
        )
        rows, weighted_residuals, weighted_residual_variances = (
            np.delete(array, worst) for array in (rows, weighted_residuals, weighted_residual_variances)
        )
        weighted_residual_variances[weighted_residual_variances <= _MIN_REDUNDANCY] = np.nan
    return first > 0


def _weights(survey: Survey, rows: np.ndarray) -> sparse.csr_array:
    """P for these rows: the inverse of their correlation matrix."""
    if survey.correlation is None or not len(rows):
        return sparse.eye_array(len(rows), format="csr")
    return covariance.inverse(survey.correlation[rows][:, rows])
