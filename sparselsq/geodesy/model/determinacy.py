"""The points that the observations do not determine."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ... import RankWarning, factorize
from . import datum as datums
from .datum import Datum
from .equations import Equations, Misfit

_SINGULAR_RATIO = 1e-12  # a point's block of the normal equations is singular at this ratio of its eigenvalues
_DATUM_TRIALS = 5  # local datums that are tried in the search for undetermined points
_UNDETERMINED = "the observations do not determine it"


@contextmanager
def full_rank() -> Iterator[None]:
    """Turn a RankWarning into an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RankWarning)
        yield


def leave_out_singular_points(equations: Equations, A: sparse.csr_array, misfit: Misfit) -> bool:
    """Leave out the points that can move even if all other unknowns are fixed. False if there are none.

    Such a point has a singular 3 x 3 diagonal block in the normal equations. Finding them here spares the solver a
    large null space.
    """
    scaled = sparse.csr_array(
        (A.data * np.repeat(misfit.metres_per_unit, np.diff(A.indptr)), A.indices, A.indptr), A.shape
    )
    N, columns = scaled.T @ scaled, equations.columns[(equations.columns >= 0).any(axis=1)]
    if not len(columns):
        return False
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
    return bool(singular.any())


def leave_out_undetermined(
    equations: Equations, datum: Datum, A: sparse.csr_array, misfit: Misfit, undetermined: list[int]
) -> None:
    """Find the points that cause a rank deficiency, and leave them out.

    Under inner constraints, the null vector of one undetermined point moves all the other points too. With a datum
    of a few neighbouring coordinates instead, it moves only that point. Those coordinates may be undetermined
    themselves, so several choices are tried, and the one that implicates the fewest unknowns is taken.
    """
    choices = [] if datum.defect else [undetermined]
    for seed in range(_DATUM_TRIALS if datum.defect else 0):
        try:
            with full_rank():
                factorize(
                    A, sigma=1 / misfit.metres_per_unit, equality=datum.constraints(A, misfit.metres_per_unit, seed)
                )
        except RankWarning as local:
            choices.append(local.columns)
            if 4 * len(local.columns) < equations.size:
                break
    columns = np.array(min(choices or [undetermined], key=len), int)
    if not (columns < len(equations.point)).any():
        raise equations.survey.error("the orientations are not determined; check the sets of directions")
    datums.leave_out(equations, columns, _UNDETERMINED)
