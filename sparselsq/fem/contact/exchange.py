"""The limits that touch, by principal pivoting on faces that are solved as linear models.

It needs no symmetry, and adds no shift to K, so it serves wherever the model can be solved without its limits. In each
step the limits that pull are released, and of the violated ones those enter that are violated more than their
neighbours, as in Remez's exchange. If all of them entered, a zone of contact would come out too large, and then shrink
by one layer of nodes a step. Once a face returns, the steps follow Murty's rule, which cannot cycle
(Opsearch 11, 1974).

A limit that touches without a force may seem both to pull and to be violated, by the errors of the solves alone. So one
that has been released enters again only if it is violated by more than these errors.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...errors import InfeasibleError
from ...inequalities.program import FREE
from ...inequalities.search import MOST_PIVOTS
from ...kernels.scaling import row_maxima
from ...problem.goal import EVERY_DIGIT
from ...solver.driver import Failure
from ...support.precision import as_csr
from .case import Case
from .faces import Face, Trial


def equilibrium(K: sparse.csr_array, first: Face, face_with: Callable[[np.ndarray], Face], case: Case) -> Trial:
    """The trial in which no limit pulls and none is violated. `face_with` factors the face with the given sides.

    Raises InfeasibleError if the constraints conflict, and Failure if the search does not end.
    """
    face = first
    visited: set[int] = set()
    is_cycling = False
    released = np.zeros(len(first.side), bool)
    for _ in range(MOST_PIVOTS):
        side = face.side.copy()
        is_cycling |= hash(side.tobytes()) in visited
        visited.add(hash(side.tobytes()))
        try:
            trial = face.solve(case, EVERY_DIGIT)
        except InfeasibleError as conflict:
            side[_slack_limits(face, case, conflict.certificate)] = FREE
        else:
            case.goal.show(trial.u[:, None])
            leaving = trial.pulling()
            entering, excess = trial.violations(np.where(released, -trial.row_errors(), 0.0))
            wrong = np.flatnonzero(leaving | (entering != FREE))
            if not len(wrong):
                return trial
            if case.goal.is_stopped:
                return trial.unfinished()
            changing = wrong[:1] if is_cycling else leaving | _peaks(K, face.rows.matrix, excess)
            side[changing] = entering[changing]
        released |= (face.side != FREE) & (side == FREE)
        face = face_with(side)
    raise Failure("it has reached its cap on pivots")


def _peaks(K: sparse.csr_array, G: sparse.csr_array, excess: np.ndarray) -> np.ndarray:
    """The rows of G whose positive `excess` is the largest among the rows on their dofs, and on those that K joins."""
    ranks = np.empty(len(excess))  # they break the ties
    ranks[np.argsort(excess, kind="stable")] = np.arange(1, len(excess) + 1)
    ranks[excess <= 0] = 0
    transposed = as_csr(G.T)
    at_dofs = row_maxima(transposed.indptr, transposed.indices, ranks)
    nearby = np.maximum(at_dofs, row_maxima(K.indptr, K.indices, at_dofs))
    return (ranks > 0) & (ranks >= row_maxima(G.indptr, G.indices, nearby))


def _slack_limits(face: Face, case: Case, of_face: np.ndarray) -> np.ndarray:
    """Of the rows that conflict as equalities, the limits that the others satisfy. Without one, nothing is feasible."""
    rows = face.rows
    y = np.zeros(len(face.side))
    y[face.side != FREE] = of_face
    if (error := rows.checked_conflict(y, case.lower)) is not None:
        raise error from None
    slack = ~rows.held & (face.side * y > 0)
    if not slack.any():
        raise Failure("the limits that touch seem to contradict each other")
    return slack
