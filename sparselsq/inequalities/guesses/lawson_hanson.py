"""A guess of the optimal face of a dense least-squares problem under bounds, by SciPy's active set methods.

They move one unknown at a time and work on the rows, so their steps keep to well-conditioned sets of columns, however
ill-conditioned the whole is (Lawson and Hanson's NNLS, and Stark and Parker's BVLS). Equalities become heavy rows.
"""

import numpy as np
from scipy import linalg

from ..program import FREE, LOWER, NEGLIGIBLE, UPPER, Point, Program

# The weight of an equality. Weighting by mu leaves an error of order 1 / mu^2, here 1e-12, which is enough to find the
# face. A much larger weight would let the rounding errors of these rows swamp the others.
_HEAVY = 2.0**20
_STEPS_PER_UNKNOWN = 10  # a cap against cycling; SciPy's own for NNLS is 3
_BVLS_TOL = 1e-15  # a few EPS, so that BVLS ends only when rounding errors stop its progress


def guess(program: Program, A: np.ndarray, b: np.ndarray, p: int) -> Point | None:
    """For the objective |A x - b|, whose columns have norms near 1. None if the method fails.

    The first p rows of the program are equalities. Any further rows and unknowns only restate the objective.
    """
    from scipy.optimize import lsq_linear, nnls

    n = A.shape[1]
    bounds = slice(program.p, program.p + n)
    lower, upper = program.lower[bounds], program.upper[bounds]
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    loose = ~program.held[bounds]
    most_steps = _STEPS_PER_UNKNOWN * n
    start = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    x = start.copy()
    if p:
        A = np.vstack([_HEAVY * program.C[:p, :n].toarray(), A])
        b = np.append(_HEAVY * program.lower[:p], b)
    if (has_lower & has_upper & loose).any():
        # BVLS solves anew at each step, so it gets the triangle of a QR factorization in place of all rows.
        R = linalg.qr(np.column_stack([A[:, loose], b - A @ (x * ~loose)]), mode="r", check_finite=False)[0][: n + 1]
        result = lsq_linear(R[:, :-1], R[:, -1], (lower[loose], upper[loose]), "bvls", _BVLS_TOL, max_iter=most_steps)
        x[loose] = np.select([result.active_mask < 0, result.active_mask > 0], [lower[loose], upper[loose]], result.x)
    elif loose.any():
        # NNLS finds how far each unknown moves from its only bound. One without bounds may move both ways.
        rising, falling = np.flatnonzero(~has_upper), np.flatnonzero(~has_lower)
        try:
            steps = nnls(np.hstack([A[:, rising], -A[:, falling]]), b - A @ x, maxiter=most_steps)[0]
        except (RuntimeError, linalg.LinAlgError):
            return None
        x[rising] += steps[: len(rising)]
        x[falling] -= steps[len(rising) :]
    # Where the data fit exactly, the last steps have chased rounding errors. Their unknowns go back to their bounds.
    noise = NEGLIGIBLE * abs(x).max()
    if noise > max(abs(b).max(), abs(start).max()):  # they have led far along a null vector, where x fits nothing
        return None
    below, above = x - lower, upper - x
    side = np.zeros(len(program.lower), np.int8)
    side[bounds] = np.where(np.minimum(below, above) > noise, FREE, np.where(below <= above, LOWER, UPPER))
    return program.point(np.pad(x, (0, len(program.c) - n)), np.zeros(len(side)), side)
