"""A guess of the optimal face by the primal-dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13).

Each step solves a face, roughly. Then all violated rows enter, and all rows with a multiplier of the wrong sign leave.
That ends in a few steps on contact and obstacle problems, but can wander or cycle on others, and is then given up.
"""

import numpy as np

from ...solver.driver import Failure
from ...support.precision import product
from ..newton import Newton
from ..program import FREE, NEGLIGIBLE, Point, Program, sides
from ..watching import Show

# These decide only when to give up. Giving up early passes the problem to a dearer search, and giving up late wastes
# factorizations. A step counts as slow unless it leaves at most this share of the fewest exchanges so far.
_PROGRESS = 0.6
_SLOW_STEPS = 2
_CONDENSED_SLOW_STEPS = 12  # for a system in which a further factorization costs far less than the first
# Active rows that are missed by this share of the largest unknown contradict each other. It must stay well above the
# shifts of `Newton`, which make even consistent rows miss.
_CONFLICT = 1e-6


def guess(program: Program, newton: Newton, show: Show) -> Point | None:
    """The face on which nothing is left to exchange, or None."""
    origin = program.origin()
    if not program.limited.any():
        return origin
    x, z, side = origin.x, origin.z, origin.side
    fewest = np.inf
    patience = _CONDENSED_SLOW_STEPS if newton.is_condensed else _SLOW_STEPS
    while patience:
        try:
            x, z = _solve_face(program, newton, side, x, z)
        except Failure:
            return None
        values = np.append(product(program.C, x), x)
        size = abs(x).max()
        active = side != FREE
        if not (abs(values - program.limits(side))[active] <= _CONFLICT * size).all():
            return None
        noise = NEGLIGIBLE * size
        violated = sides(at_lower=program.lower - values > noise, at_upper=values - program.upper > noise)
        entering = (violated != FREE) & ~active
        leaving = program.limited & (side * z > noise)
        exchanges = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        if not exchanges:
            return program.point(x, z, side)
        show(x)
        if exchanges > _PROGRESS * fewest:
            patience -= 1
        fewest = min(fewest, exchanges)
        side = np.where(entering, violated, side)
        side[leaving] = FREE
    return None


def _solve_face(
    program: Program, newton: Newton, side: np.ndarray, x: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x and z after one Newton step towards the solution on this face."""
    p = program.p
    limits = program.limits(side)
    active_rows, fixed = np.split(side != FREE, [p])
    x = np.where(fixed, limits[p:], x)
    y = z[:p] * active_rows
    gaps = np.where(active_rows, limits[:p] - product(program.C, x), 0.0)
    dx, dy = newton.on_face(side)(-program.gradient(x, y) * ~fixed, gaps)
    x = x + dx * ~fixed
    y = y + dy * active_rows
    return x, np.append(y, program.gradient(x, y) * fixed)
