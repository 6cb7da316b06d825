"""What a face may cost that is optimal only to rounding.

The search lets a row be violated by a rounding error, and lets a multiplier within rounding of zero have either sign.
An ill-conditioned problem magnifies both, so the face is solved once more with these rows decided the other way.
"""

from collections.abc import Callable

import numpy as np

from ..kernels.doubledouble import widen
from ..problem.options import Options
from ..problem.system import System
from ..solver.rank.redundancy import Redundancy
from .program import FREE, Point, Program

NEARLY_ACTIVE = "inequalities that are active or not only by rounding"
DEPENDENT_FACE = "dependent active constraints"
MISSED_LIMIT = "x misses a constraint by more than the rounding of its terms"


def uncertainty(
    program: Program, solve: Callable[[Point], Point], point: Point, leaving: np.ndarray | bool = False
) -> float:
    """The relative change of x if the rows that it touches enter the face, and the rows marked `leaving` leave it.

    Where that face has many solutions, `solve` gives one near the point.
    """
    entering = np.where(point.side == FREE, program.touched(point.x), FREE)
    if not (entering.any() or np.any(leaving)):
        return 0.0
    other = solve(program.point(point.x, point.z, np.where(leaving, FREE, point.side) + entering))
    return program.distance(point.x, other.x) if other.settled else np.inf


def equality_error(program: Program, x: np.ndarray, rows: int, options: Options) -> float:
    """The relative distance of a double-double x from the equalities among the first `rows` of C.

    A face with dependent rows meets them all only to rounding, which is not enough for nearly dependent equalities.
    """
    if len(held := np.flatnonzero(program.held[:rows])) < 2:
        return 0.0
    system = System.exact_only(program.C[held], program.units)
    moved = x[0] + Redundancy(system, options).correction(x, widen(program.lower[held]))
    # If the limits stand in the way of that correction, there is no telling how far away the optimum is.
    blocked = (program.violated(moved) != FREE) & program.limited
    # The correction meets the rows, but need not lead to the optimum on them. The margin for that is a convention.
    return np.inf if blocked.any() else 4 * program.distance(x[0], moved)
