"""A guess of the optimal face of a dense least-squares problem under bounds, by SciPy's active set methods.

They move one unknown at a time and work on the rows, so their steps keep to well-conditioned sets of columns, however
ill-conditioned the whole is (Lawson and Hanson's NNLS, and Stark and Parker's BVLS). Equalities become heavy rows.
"""

import numpy as np
from scipy import linalg

from .program import LOWER, UPPER, Point, Program

_HEAVY = 2.0**20
_STEPS_PER_UNKNOWN = 10


def guess(program: Program, A: np.ndarray, b: np.ndarray) -> Point | None:
    """For a program whose H is A'A, whose c is A'b, and whose rows are all equalities. None if the method fails."""
    from scipy.optimize import lsq_linear, nnls

    p, n = program.C.shape
    lower, upper, loose = program.lower[p:], program.upper[p:], ~program.held[p:]
    below, above = np.isfinite(lower), np.isfinite(upper)
    x = np.where(below, lower, np.where(above, upper, 0.0))
    if p:
        A, b = np.vstack([_HEAVY * program.C.toarray(), A]), np.append(_HEAVY * program.lower[:p], b)
    if (below & above & loose).any():
        R = linalg.qr(np.column_stack([A[:, loose], b - A @ (x * ~loose)]), mode="r", check_finite=False)[0][: n + 1]
        result = lsq_linear(
            R[:, :-1], R[:, -1], (lower[loose], upper[loose]), "bvls", 1e-15, max_iter=_STEPS_PER_UNKNOWN * n
        )
        x[loose] = np.choose(result.active_mask.astype(int) + 1, [lower[loose], result.x, upper[loose]])
    elif loose.any():
        rising, falling = np.flatnonzero(~above), np.flatnonzero(~below)
        try:
            steps = nnls(np.hstack([A[:, rising], -A[:, falling]]), b - A @ x, maxiter=_STEPS_PER_UNKNOWN * n)[0]
        except (RuntimeError, linalg.LinAlgError):
            return None
        x[rising] += steps[: len(rising)]
        x[falling] -= steps[len(rising) :]
    side = np.pad(np.where(x == lower, LOWER, np.where(x == upper, UPPER, 0)), (p, 0))
    return program.point(x, np.zeros(p + n), side)
