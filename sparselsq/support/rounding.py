"""The one rule for whether an equation holds "to rounding"."""

import numpy as np

from .precision import EPS

# Relative to the sizes of an equation's terms. The error of a sum of k rounded numbers grows like sqrt(k) EPS, so data
# that are sums of up to about 256^2 = 65,536 numbers still agree to this. A larger value would hide real conflicts.
ROUNDING = 256 * EPS
# Relative to the largest unknown. A computed sin(k pi) differs from 0 by 0.55 k EPS, so this covers a few turns.
_NOISE_FLOOR = 4 * EPS
# A cap on that floor, in units of the largest scaled unknown. It keeps the floor below 2^12 EPS = 1e-12 of that. With
# less, the rounding in an unknown with a large column looks like a conflict. With more, a conflict in it is missed.
_SCALE_MARGIN = 2.0**10
# The change of each entry that may make a direction null. A formula of a few operations leaves some EPS, a number that
# was printed with 15 digits about 5 EPS on average, and a computed sin(k pi) 0.55 k EPS. A larger value drops columns
# that the data determine: a quintic in the years from 1990 to 2020 is 130 EPS from a dependence.
NULL = 16 * EPS
# A dependence that holds to this share of its terms owes nothing to rounding: it is 10,000 times below one rounding
# of the data, and well above what refinement in double-double leaves.
EXACT_DEPENDENCE = 1e-20


def slack(x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """By how much each unknown may be off through rounding alone. A row M x = d holds if it is met to |M| times this.

    An unknown near zero is allowed the rounding of the largest, in the caller's variables `units * x`. If its column
    is so large that this would hide it altogether, the largest scaled unknown sets the floor instead.
    """
    sizes = abs(x)
    floors = (units * sizes).max(initial=0.0) / np.maximum(units, np.finfo(float).tiny)
    # The factor 2 stands for the right-hand side, which is as large as the terms that meet it.
    return 2 * ROUNDING * sizes + _NOISE_FLOOR * np.minimum(floors, _SCALE_MARGIN * sizes.max(initial=0.0))


def is_null(r: np.ndarray, terms: np.ndarray, floors: np.ndarray, parts: np.ndarray, share: float = NULL) -> np.ndarray:
    """For each independent part of F, whether changing its entries by this `share` can explain the residual r = F z.

    z minimises |r| but for some fixed entries, and `terms` is |F| |z|. If a change E made z null, r would be an
    orthogonal projection of E z, and so r'r = |r'E z| <= share |r|' terms. Repeating the rows does not change that
    test, and rows without a residual have no say in it, however many they are.

    An entry such as cos(pi / 2) is all rounding error. So z is also null if no row is missed by more than that share
    of the largest single term of its part, which `floors` holds. `parts` has the number of each row's part.
    """
    sizes = abs(r)
    excess = np.bincount(parts, sizes * (sizes - share * terms), len(floors))
    missed = np.bincount(parts, sizes > share * floors[parts], len(floors))
    return (excess <= 0) | (missed == 0)
