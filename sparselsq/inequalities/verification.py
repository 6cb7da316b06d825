"""What a face may cost that is optimal only to rounding.

The search lets a row be violated by a rounding error, and lets a multiplier within rounding of zero have either sign.
An ill-conditioned problem magnifies both, so the face is solved once more with these rows decided the other way.
"""

import numpy as np

from ..support.precision import EPS, norm, ratio
from .pivoting import FaceSolver
from .program import FREE, Point, Program

SETTLED_ERROR = 8 * EPS  # a few roundings; a face whose error may be larger is checked in multiprecision


def uncertainty(program: Program, faces: FaceSolver, point: Point, leaving: np.ndarray | bool = False) -> float:
    """The relative change of x if the rows that it touches enter the face, and the rows marked `leaving` leave it."""
    entering = program.touched(point.x) * (point.side == FREE)
    if not (entering.any() or np.any(leaving)):
        return 0.0
    other = faces.solve(program.point(point.x, point.z, np.where(leaving, FREE, point.side) + entering))
    return distance(program, point, other) if other.settled and other.result.unique else 0.0


def distance(program: Program, point: Point, other: Point) -> float:
    """Between two points, relative to the first and in the caller's variables."""
    return ratio(norm(program.units * (other.x - point.x)), norm(program.units * point.x))
