"""The one rule for whether an equation holds "to rounding"."""

import numpy as np

from .precision import EPS

# Relative to the sizes of an equation's terms. Data that are sums of some thousand rounded numbers still agree to this.
ROUNDING = 256 * EPS
_NOISE_FLOOR = 4 * EPS  # relative to the largest unknown; values such as sin(pi) differ from 0 by this much
_SCALE_MARGIN = 2.0**10


def slack(x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """By how much each unknown may be off through rounding alone. A row M x = d holds if it is met to |M| times this.

    An unknown near zero is allowed the rounding of the largest, in the caller's variables `units * x`. If its column
    is so large that this would hide it altogether, the largest scaled unknown sets the floor instead.
    """
    sizes = abs(x)
    floors = (units * sizes).max(initial=0.0) / np.maximum(units, np.finfo(float).tiny)
    # The factor 2 stands for the right-hand side, which is as large as the terms that meet it.
    return 2 * ROUNDING * sizes + _NOISE_FLOOR * np.minimum(floors, _SCALE_MARGIN * sizes.max(initial=0.0))
