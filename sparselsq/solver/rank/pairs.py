"""Redundant rows of a complex matrix, from those of its real form."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...problem.complex_to_real import unpaired

# A cap, since each takes a solve. A periodic cell splits a few rows at its corners, whatever its size. With more, the
# rows stay as they are, and the real form is factored at twice the cost.
_MOST_SPLIT = 100


def in_pairs(dropped: np.ndarray, dependence: Callable[[int], np.ndarray]) -> np.ndarray | None:
    """Another choice of `dropped` real rows, with both parts of a complex row or neither. None leaves them as they are.

    `dependence` gives the combination of a dropped row and the kept ones that is zero. Those of 2m rows that have lost
    one part span m complex dependences, so m of these rows can go entirely. QR with column pivoting chooses them.
    """
    parts = np.bincount(dropped // 2)
    halves = dropped[parts[dropped // 2] == 1]
    if not 0 < len(halves) <= _MOST_SPLIT:
        return None
    split = halves // 2
    dependences = np.array([unpaired(dependence(int(row)))[split] for row in halves])
    if not np.isfinite(dependences).all():
        return None
    order = linalg.qr(dependences, mode="r", pivoting=True)[1]
    whole = np.sort(np.append(np.flatnonzero(parts == 2), split[order[: len(split) // 2]]))
    return (2 * whole[:, None] + np.arange(2)).ravel()
