"""The motion that refinement cannot remove from a random error, because the matrix H hardly resists it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.doubledouble import widen
from ...support.precision import EPS, norm, ratio, residual, sizes_of_terms, unit_scale
from ...support.probing import ROUGH_VECTOR, support
from ..corrections import Corrections

# With a diagonal near 1, a motion that takes less force than this is a null vector, or nearly. Refinement on a factor
# that is shifted by HESSIAN_NOISE is slow up to about 30 times that shift.
SOFT = 1e-13
# Both are conventions. With smaller shares, the errors of the computed motion pass for strain, and a free body for a
# held one. With larger ones, a slender body is refused as free.
_STRAINED = 1e-6  # the share of the terms at an unknown from which its reaction is more than their rounding error
_MOVED = 1e-10  # the same for these terms, as a share of the largest motion


class Motion(NamedTuple):
    """H v = reactions + imbalance."""

    v: np.ndarray
    reactions: np.ndarray
    imbalance: np.ndarray


def nearly_null(refinement: Corrections) -> Motion | None:
    """What refinement cannot remove, if that is a motion which takes next to no force."""
    error = refinement.remaining_probe_error
    if not np.isfinite(error).all():
        return None
    no_gap = np.zeros(refinement.system.exact)
    if (motion := _if_soft(refinement, *refinement.correct(error, no_gap))) is not None:
        return motion
    # Inverse iteration loses a null vector that is orthogonal to the left one. A step of refinement keeps it.
    change, y = refinement.correct(-_forces(refinement, error), no_gap)
    return _if_soft(refinement, error + change, y)


def _if_soft(refinement: Corrections, v: np.ndarray, y: np.ndarray) -> Motion | None:
    rows = refinement.system.F
    reactions = y @ rows
    imbalance = _forces(refinement, v) - reactions
    if not (v.any() and norm(imbalance) <= SOFT * norm(v) < np.inf):
        return None
    # If the left null vector has reactions, no factor meets all right-hand sides of the rows. Then v itself must.
    is_allowed = refinement.meets_exact_rows or norm(rows @ v) <= SOFT * norm(v)
    return Motion(v, reactions, imbalance) if is_allowed else None


def _forces(refinement: Corrections, v: np.ndarray) -> np.ndarray:
    return -residual(refinement.curvature[0], widen(v), np.zeros((2, len(v))))[0]


@dataclass(frozen=True, eq=False)
class SoftMotion:
    """The unknowns that it moves most, and its stiffness over what the rounding of H can account for."""

    columns: np.ndarray
    margin: float
    strains_supports: bool

    @classmethod
    def of(cls, refinement: Corrections, transposed: Callable[[np.ndarray], np.ndarray] | None) -> "SoftMotion | None":
        """If H is not symmetric, `transposed` solves with the transpose of the matrix M that was factored.

        The stiffness of the motion v is w'H v, for the left singular vector w that goes with it. With v in place of w
        it would be zero for every motion of a skew-symmetric H.
        """
        if (motion := nearly_null(refinement)) is None:
            return None
        v, reactions, imbalance = (part * unit_scale(norm(motion.v)) for part in motion)
        w = v if transposed is None else transposed(v)
        terms = sizes_of_terms(refinement.curvature[0], v)
        units = refinement.system.units
        moved = (terms > _MOVED * abs(v).max()) | (units * terms > _MOVED * abs(units * v).max())
        rounding = EPS * abs(w) @ terms
        if transposed is not None:
            # If w and v lie in different parts, their terms are only the errors of the solves. Those show in
            # w'M v = v'v, which is otherwise all due to the shift.
            rounding += SOFT * v @ v
        return cls(
            columns=support(v, ROUGH_VECTOR),
            margin=ratio(abs(w @ imbalance), rounding),
            strains_supports=bool((moved & (terms > 0) & (abs(reactions) > _STRAINED * terms)).any()),
        )
