"""How far each unknown may move by itself before its column no longer describes the function.

A column's size does not tell that. One that is small because its unknown is on the edge of a plateau, or at the bottom
of a parabola, asks for an enormous step, which no damping by the sizes of the columns prevents.
"""

import numpy as np
from scipy import sparse

from ..algebra.matrices import Jacobian
from .columns import Evaluate, Full, Grouped, Site

# Longer rows make the groups so many that a trial costs far more than the caller's Jacobian.
_LONGEST_ROW = 200
# A move has reached a plateau if the function changes by less than this share of the forecast. For exp(-x) that is a
# move of 1.6.
_LEVELLED = 0.5
# It has overshot if the forecast misses by so many times the residuals, and itself. Less is for the damping to mend.
_OVERSHOT = 10.0
_SLIGHT = 1e-3  # a move that changes less than this share of its rows' residuals is not what made a step fail
_STRAIGHT = 0.01  # it is above the error of any column that has two digits
_SHORTER = 4.0, 1e3  # the least and the largest factor between two trials
_MOST_TRIALS = 16


def columns_of(evaluate: Evaluate, J: Jacobian) -> Full | Grouped | None:
    """A way to move the unknowns one by one that suits this Jacobian, or None if there is no cheap one."""
    if isinstance(J, np.ndarray):
        return Full(evaluate, *J.shape) if J.shape[1] <= _LONGEST_ROW else None
    if isinstance(J, sparse.csr_array) and np.diff(J.indptr).max(initial=0) <= _LONGEST_ROW:
        return Grouped(evaluate, J)
    return None


def strides(site: Site, J: Jacobian, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unknown, a move in the direction of p that is not too long, and whether the function is straight on it.

    The move is infinite if p itself is not too long.
    """
    if isinstance(site.columns, Grouped):
        assert isinstance(J, sparse.csr_array)
        entries = J.data
    else:
        entries = J.toarray() if isinstance(J, sparse.csr_array) else np.asarray(J)
    entries = np.where(site.columns.of_rows(site.weights > 0), entries, 0.0)
    sizes, residuals = site.norms(entries), site.norms((entries != 0) * site.columns.of_rows(site.magnitudes))
    found, active = np.full(len(p), np.inf), sizes * abs(p) > _SLIGHT * residuals
    is_straight = active
    for _ in range(_MOST_TRIALS):
        slopes, taken = site.slopes(p * active)
        misses, changes = site.norms(slopes - entries), site.norms(slopes)
        excess = misses / np.maximum(sizes, residuals / abs(taken))
        is_straight = is_straight & ((misses < _STRAIGHT * sizes) | ~active)
        # A move that changes nothing at all was too short for a coarse function, and not too long.
        active &= ~(excess < _OVERSHOT) | ((changes > 0) & (changes < _LEVELLED * sizes))
        if not (active := active & (taken != 0)).any():
            break
        p = p / np.fmin(np.maximum(np.sqrt(excess), _SHORTER[0]), _SHORTER[1])
        found = np.where(active, abs(p), found)
    return np.where(active, np.inf, found), is_straight  # where no move has passed, length is not to blame
