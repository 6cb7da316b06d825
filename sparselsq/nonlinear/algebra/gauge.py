"""What keeps a rough step from moving along the null space of the Jacobian, where only errors would drive it.

A free gauge is a null space of a few dimensions that stands clear of the other singular values. It is found once, and
as many unknowns are pinned. Where the rank is full, nothing is needed. Where it is in doubt, the steps keep a damping
that outweighs the errors of the Jacobian. All sizes here are relative to those of the columns.
"""

import math
from collections.abc import Callable

import numpy as np

from ...support.precision import norm
from ..linearisation import Linearisation
from .matrices import draws, product, transposed_product
from .rough import Rough

# The square of the least damping is 4500 times the rounding error of the normal matrix. More would slow the steps along
# weak directions.
LEAST_DAMPING = 1e-6
# A singular value within this factor of the error of the Jacobian counts as zero. With less, the noise of finite
# differences passes for rank. With more, or without the cap, weakly determined unknowns count as undetermined.
RANK_MARGIN = 30
_MOST_RANK_TOL = 1e-6
# The dimensions that the search can find: those of a similarity in space, and one more. Each costs two solves.
_DIMENSIONS = 8
_AT_THE_DAMPING = 2 * LEAST_DAMPING  # a singular value of the damped matrix up to this may be the damping's alone
_NONE = np.empty(0, int)

# It takes the diagonal, the least damping and the pinned unknowns.
Factoring = Callable[[np.ndarray, float, np.ndarray], Rough]


def least_damping(here: Linearisation) -> float:
    """That for a rank in doubt."""
    return max(LEAST_DAMPING, math.sqrt(RANK_MARGIN * here.error))


def rank_tolerance(here: Linearisation) -> float:
    return min(RANK_MARGIN * here.error, _MOST_RANK_TOL)


class Gauge:
    """It only nominates the null space. `Solvers.confirms_gauge` has `solve` decide at the end."""

    def __init__(self) -> None:
        self._pinned: np.ndarray | None = None  # until the first undamped factor
        self._is_in_doubt = False

    def give_up(self) -> None:
        self._is_in_doubt = True

    def solver(
        self, factored: Factoring, here: Linearisation, diagonal: np.ndarray, held: np.ndarray, units: np.ndarray
    ) -> Rough:
        least = least_damping(here)
        if self._is_in_doubt or here.B.shape[0] or (diagonal > 2 * least * units).any():
            return factored(diagonal, least, _NONE)
        may_pin = not held.any()  # a bound may fix a part of the gauge already
        if self._pinned is None:
            rough = factored(0 * diagonal, LEAST_DAMPING, _NONE)
        elif not (rough := factored(diagonal, LEAST_DAMPING, self._pinned if may_pin else _NONE)).is_undamped:
            return rough
        if may_pin and not len(rough.pinned) and rough.inverse.weakest.of_matrix <= _AT_THE_DAMPING:
            pinned = np.sort(rough.inverse.weak_columns(_AT_THE_DAMPING, _DIMENSIONS))
            rough = factored(0 * diagonal, LEAST_DAMPING, pinned)
        if _is_clear(rough, units):
            self._pinned = rough.pinned
            return rough
        self.give_up()
        return factored(diagonal, least, _NONE)


def _is_clear(rough: Rough, units: np.ndarray) -> bool:
    """Whether the pinned columns depend on the others, and these are independent far beyond their errors."""
    if not (rough.proves_full_rank and rough.inverse.weakest.of_matrix > RANK_MARGIN**2 * rough.here.error):
        return False
    if not (len(rough.pinned) and rough.has_own_factor):
        return True
    v = np.zeros(len(units))
    v[rough.pinned] = draws(len(rough.pinned)) / units[rough.pinned]
    return _is_null(rough, v - rough.cofactor(transposed_product(rough.soft, product(rough.soft, v))), units)


def _is_null(rough: Rough, v: np.ndarray, units: np.ndarray) -> bool:
    """One solve leaves an image of up to the damping squared over the least singular value, so that much is allowed."""
    tolerance = max(rank_tolerance(rough.here), LEAST_DAMPING / RANK_MARGIN)
    return norm(product(rough.soft, v)) <= tolerance * norm(units * v)
