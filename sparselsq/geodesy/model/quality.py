"""How well the observations check each other, and the search for blunders among them.

With the weight matrix P and the residuals' cofactors Q, Baarda's statistic of observation i is (P v)[i] over the root
of (P Q P)[i, i]. That holds for correlated observations too. All arrays here are in units of the rows' sigmas.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import covariance
from ..survey import Survey
from .gauss_newton import Fit

RTOL = 1e-6  # of the statistics; the linearisation is no better
_CHECKED = 1e-4  # redundancy below which an observation counts as unchecked
_RELINEARISE = 300  # once the statistics have fallen by this factor, the blunders' effect on the Jacobian shows


@dataclass(frozen=True, eq=False)
class Quality:
    """For the soft rows of a fit: v, P v, the diagonal of P Q P, and the redundancy numbers."""

    rows: np.ndarray
    residuals: np.ndarray
    forces: np.ndarray
    strengths: np.ndarray
    redundancy: np.ndarray

    @classmethod
    def of(cls, survey: Survey, fit: Fit) -> "Quality":
        rows = fit.equations.rows[fit.soft]
        sigma = survey.table["sigma"][rows]
        v, redundancy = -fit.equations.misfit().values[fit.soft] / sigma, 1 - fit.factor.leverages(rtol=RTOL)
        P, strengths = _weights(survey, rows), redundancy.copy()
        if len(tied := np.flatnonzero(np.diff(P.indptr) > 1)):
            functions = P[tied] @ sparse.diags_array(1 / sigma) @ fit.A
            strengths[tied] = P.diagonal()[tied] - fit.factor.variances(functions, rtol=RTOL)
        return cls(
            rows=rows,
            residuals=v,
            forces=P @ v,
            strengths=np.where(strengths > _CHECKED * P.diagonal(), strengths, np.nan),
            redundancy=redundancy,
        )

    @property
    def standardized(self) -> np.ndarray:
        return self.forces / np.sqrt(self.strengths)


def snoop(survey: Survey, fit: Fit, quality: Quality, critical: float) -> bool:
    """Leave out the worst observation while it exceeds the critical value. Returns whether there was any.

    Each removal is a downdate of the fit's factor, and changes the other statistics by a matrix of rank one.
    """
    rows, forces, strengths, first = quality.rows, quality.forces, quality.strengths, 0.0
    while len(rows):
        sizes = np.nan_to_num(abs(forces) / np.sqrt(strengths))
        worst = int(sizes.argmax())
        if sizes[worst] <= max(critical, first / _RELINEARISE):
            break
        first, sigma = first or sizes[worst], survey.table["sigma"][rows]
        unit = np.where(np.arange(len(rows)) == worst, sigma, 0.0)
        column = _weights(survey, rows) @ (fit.factor.solve(unit, np.zeros(fit.constraints)).residual / sigma)
        survey.leave_out(rows[worst], f"a blunder: its standardized residual was {sizes[worst]:.1f}")
        fit.factor.remove_rows([worst])
        forces, strengths = forces - column * forces[worst] / column[worst], strengths - column**2 / column[worst]
        rows, forces, strengths = (np.delete(array, worst) for array in (rows, forces, strengths))
        strengths[strengths <= _CHECKED] = np.nan
    return first > 0


def _weights(survey: Survey, rows: np.ndarray) -> sparse.csr_array:
    if survey.correlation is None or not len(rows):
        return sparse.eye_array(len(rows), format="csr")
    return covariance.inverse(survey.correlation[rows][:, rows])
