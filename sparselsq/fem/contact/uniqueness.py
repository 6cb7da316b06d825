"""Whether a K that is not symmetric and definite still has a single equilibrium under its limits.

Two equilibria differ by reactions z at the limits, and by the motion w of the limits that these cause, with z'w <= 0.
So there is only one if every force at the limits does positive work: the complementarity problem is then monotone.
"""

import numpy as np
from scipy import sparse

from ...errors import ConvergenceError, UnboundedError
from ...inequalities.diagnosis.convexity import is_convex
from ...problem.goal import EVERY_DIGIT
from ...problem.options import Options
from ...solver.refinement import BLOCK_WIDTH
from ...support import memory, rounding
from ...support.precision import as_csr, magnitudes
from .faces import Face


def is_definite(face: Face) -> bool:
    """Whether K is symmetric, and no motion that the face allows has a negative energy."""
    inertia = face.linear.system.inertia().inertia
    return inertia is not None and not inertia.negative


def resists_every_force(K: sparse.csr_array, free: Face, options: Options) -> bool:
    """For the face on which no limit touches. A definite symmetric part settles it at once, as under convection."""
    if free.linear.system.inertia().inertia is None and _has_definite_part(K, free, options):
        return True
    flexibility = _flexibility(free)
    diagonal = flexibility.diagonal()
    if (diagonal < 0).any():
        return False
    roots = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    return is_convex(as_csr((flexibility + flexibility.T) / 2 / roots / roots[:, None]), options)


def _has_definite_part(K: sparse.csr_array, free: Face, options: Options) -> bool:
    try:
        return is_definite(Face(as_csr((K + K.T) / 2), free.rows, free.side, options))
    except (UnboundedError, ConvergenceError):
        return False


def _flexibility(free: Face) -> np.ndarray:
    """The motion of each limit under a unit force at each. What is only rounding, as at a prescribed dof, is zero."""
    rows = free.rows
    G = rows.matrix[~rows.held]
    count = G.shape[0]
    memory.require(48.0 * count**2, "The flexibility at the limits", "With an indefinite K, limit fewer dofs.")
    flexibility = np.empty((count, count))
    for start in range(0, count, BLOCK_WIDTH):
        forces = G[start : start + BLOCK_WIDTH].T.toarray()
        U = free.linear.solve(forces, np.zeros((rows.held.sum(), forces.shape[1])), EVERY_DIGIT)[0]
        slack = np.column_stack([rounding.slack(u, np.ones(len(u))) for u in U.T])
        motions = G @ U
        flexibility[:, start : start + BLOCK_WIDTH] = np.where(abs(motions) > magnitudes(G) @ slack, motions, 0.0)
    return flexibility
