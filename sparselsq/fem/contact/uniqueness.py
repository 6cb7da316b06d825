"""Whether a K that is not symmetric and definite still has a single equilibrium under its limits.

Two equilibria differ by reactions z at the limits, and by the motion w of the limits that these cause, with z'w <= 0.
So there is only one if every force at the limits does positive work. Forces that do no work pass too, as those at
dependent limits must. The complementarity problem is still monotone then, so its solutions form one convex set, as
those of a semidefinite K do, and there is no second equilibrium to snap to.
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

# As many random forces as there are soft motions excite them all. With a few more, none is excited only weakly
# (Halko, Martinsson and Tropp, SIAM Review 53, 2011).
_SPARE_FORCES = 5


def is_definite(face: Face, options: Options) -> bool:
    """Whether K is symmetric, and no motion that the face allows has a negative energy.

    The pivots do not show the signs of the softest motions. Rounding can make those of a free body negative, and it
    would then move against its load, away from the limits. They dominate the flexibility, so a few forces find them.
    """
    inertia = face.linear.system.inertia().inertia
    if inertia is None or inertia.negative:
        return False
    if not inertia.zero:
        return True
    G = face.rows.matrix[~face.rows.held]
    if (count := inertia.zero + _SPARE_FORCES) < G.shape[0]:
        mixtures = np.random.default_rng(0).standard_normal((count, G.shape[0]))
        lengths = magnitudes(G) @ np.ones(G.shape[1])
        G = as_csr(sparse.csr_array(mixtures / np.where(lengths > 0, lengths, 1.0)) @ G)
    return _does_positive_work(face, G, options)


def resists_every_force(K: sparse.csr_array, free: Face, options: Options) -> bool:
    """For the face on which no limit touches. A definite symmetric part settles it at once, as under convection."""
    if free.linear.system.inertia().inertia is None and _has_definite_part(K, free, options):
        return True
    return _does_positive_work(free, free.rows.matrix[~free.rows.held], options)


def _does_positive_work(free: Face, G: sparse.csr_array, options: Options) -> bool:
    """Whether every combination of the forces in the rows of G does."""
    try:
        flexibility = _flexibility(free, G)
    except (UnboundedError, ConvergenceError):
        return False
    diagonal = flexibility.diagonal()
    if (diagonal < 0).any():
        return False
    roots = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    return is_convex(as_csr((flexibility + flexibility.T) / 2 / roots / roots[:, None]), options)


def _has_definite_part(K: sparse.csr_array, free: Face, options: Options) -> bool:
    try:
        return is_definite(Face(as_csr((K + K.T) / 2), free.rows, free.side, options), options)
    except (UnboundedError, ConvergenceError):
        return False


def _flexibility(free: Face, G: sparse.csr_array) -> np.ndarray:
    """The motion of each row under a unit force at each. What is only rounding, as at a prescribed dof, is zero."""
    rows = free.rows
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
