"""A guess of the optimal face by PIQP, a sparse proximal primal-dual interior-point method.

R. Schwan, Y. Jiang, D. Kuhn and C. N. Jones, IEEE Conference on Decision and Control, 2023.
"""

import numpy as np
from scipy import sparse

from .program import Point, Program

_STEPS = 300
# Limits beyond this are left out, since x is scaled to be near 1 and they would only spoil the starting point. Pivoting
# still enforces them.
_INFINITE_LIMIT = 1e13


def guess(program: Program, tolerance: float) -> tuple[Point, bool]:
    """The last iterate, and whether it met the tolerance."""
    import piqp

    p, held = program.p, program.held[: program.p]
    lower = np.where(program.lower < -_INFINITE_LIMIT, -np.inf, program.lower)
    upper = np.where(program.upper > _INFINITE_LIMIT, np.inf, program.upper)
    limited = ~held & (np.isfinite(lower) | np.isfinite(upper))[:p]
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter, settings.eps_abs, settings.eps_rel = _STEPS, tolerance, tolerance / 10
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = tolerance, tolerance / 10
    H, B, G = (sparse.csc_matrix(M) for M in (sparse.triu(program.H), program.C[held], program.C[limited]))
    solver.setup(H, -program.c, B, lower[:p][held], G, lower[:p][limited], upper[:p][limited], lower[p:], upper[p:])
    solved, result = solver.solve() == piqp.PIQP_SOLVED, solver.result
    x, z = np.array(result.x), np.concatenate([np.zeros(p), result.z_bl - result.z_bu])
    z[:p][held], z[:p][limited] = -result.y, result.z_l - result.z_u
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        return program.origin(), False
    # On the central path, slack times multiplier is tiny. Whichever of the two is smaller is the one that is zero.
    side = -np.sign(z).astype(np.int8)
    slack = side * (np.where(side, program.limits(side), 0.0) - program.values(x))
    return program.point(x, z, side * (abs(z) > slack)), solved
