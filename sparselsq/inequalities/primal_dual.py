"""A guess of the optimal face by the primal-dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13).

Each step solves a face, roughly. Then all violated rows enter, and all rows with a multiplier of the wrong sign leave.
That ends in a few steps on contact and obstacle problems, but can wander or cycle on others, and is then given up.
"""

import numpy as np

from ..support.precision import product
from .newton import Newton
from .program import FREE, Point, Program

_NEGLIGIBLE = 1e-12  # relative to the largest unknown; a smaller violation or multiplier is left to the exact solves
_PROGRESS = 0.6  # a step counts as slow unless it leaves at most this share of the fewest exchanges so far
_SLOW_STEPS, _CONDENSED_SLOW_STEPS = 2, 12
_CONFLICT = 1e-6  # active rows that are missed by this share of the largest unknown contradict each other


def guess(program: Program, newton: Newton) -> Point | None:
    """The face on which nothing is left to exchange, or None."""
    point, p = program.origin(), program.p
    x, z, side = point.x, point.z, point.side
    fewest, patience = np.inf, _CONDENSED_SLOW_STEPS if newton.is_condensed else _SLOW_STEPS
    while patience and program.limited.any():
        limits, active = program.limits(side), side != FREE
        x, z = np.where(active[p:], limits[p:], x), z * active
        gaps = np.where(active[:p], limits[:p] - product(program.C, x), 0.0)
        dx, dz = newton.on_face(side)(-program.gradient(x, z[:p]) * ~active[p:], gaps)
        x, z[:p] = x + dx * ~active[p:], z[:p] + dz * active[:p]
        z[p:] = program.gradient(x, z[:p]) * active[p:]
        values, size = np.append(product(program.C, x), x), abs(x).max()
        if not (abs(values - limits)[active] <= _CONFLICT * size).all():
            return None
        above, below = values - program.upper > _NEGLIGIBLE * size, program.lower - values > _NEGLIGIBLE * size
        entering, leaving = (above.astype(np.int8) - below) * ~active, program.limited & (side * z > _NEGLIGIBLE * size)
        if not (count := int(np.count_nonzero(entering) + np.count_nonzero(leaving))):
            return program.point(x, z, side)
        patience -= int(count > _PROGRESS * fewest)
        fewest, side = min(fewest, count), side * ~leaving + entering
    return point if patience else None
