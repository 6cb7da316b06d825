"""The first shift of a search for modes: beside the caller's, or below all eigenvalues."""

import numpy as np

from ...solver.driver import Failure
from .pencil import NEAR_ZERO, Pencil
from .shifted import Inverse

# A shift that is too near to an eigenvalue for a regular factor is moved away by this factor. Only speed depends on it.
_RETREAT = 1e3
# These multiples of the largest ratio K_ii / M_ii are tried in turn as a shift below all eigenvalues. The ratios do not
# bound those of an indefinite K, so the first is beyond any token mass. It has a factor if the motions without mass are
# those of single dofs. The second leaves K four digits beside M, which any other singular M needs.
_FAR = (1e60, 1e12, 1e6, 16.0)
_CLOSE = 16.0  # the ratio of the bounds on the lowest eigenvalue at which a Lanczos run takes over from bisection


def regular(pencil: Pencil, target: float | None) -> Inverse | None:
    """A little below the target or below zero, since either may be an eigenvalue. None if no shift will do."""
    place = target or 0.0
    step = NEAR_ZERO * (pencil.least + abs(place))
    while step < _RETREAT**2 * (pencil.largest + abs(place)):
        if (inverse := pencil.inverse(place - step)) is not None:
            return inverse
        step *= _RETREAT
    return None


def lowest(pencil: Pencil, inverse: Inverse) -> Inverse:
    """Below all eigenvalues, given an inverse at a negative shift. A prestressed body may have lower ones."""
    if not inverse.negative:
        return inverse
    far = next(filter(None, (pencil.inverse(-multiple * pencil.largest) for multiple in _FAR)), None)
    if far is None:
        raise Failure("no shift below all eigenvalues gives a regular matrix")
    if far.negative >= inverse.negative:  # unknowns without mass, such as pressures, add the same to every count
        return inverse
    near = inverse.shift
    while far.shift < _CLOSE * near:
        shift = -np.sqrt(-far.shift) * np.sqrt(-near)
        middle = pencil.inverse(shift)
        if middle is not None and middle.negative == far.negative:
            far = middle
        else:
            near = shift
    return far
