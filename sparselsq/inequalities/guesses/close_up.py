"""Iterative refinement for the face: the program for the correction of a nearly optimal point, magnified.

Where data fit almost exactly, hundreds of multipliers are as small as the misfit, and about half of them have the wrong
sign. No search in doubles can see them, and releasing all at once leads far away. But the correction solves a program
with the same matrices, whose linear term and limits are the residuals of the point. Scaled to a size near 1, that is an
ordinary program, and its optimal face is the one that is wanted.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...support.precision import product
from ..program import FREE, Point, Program

# The interior-point method ends with products of slack and multiplier near 1e-12. So it cannot tell the two apart below
# 1e-6 of x, and a multiplier counts as slight up to a hundred times that, for the spread of the products.
_SLIGHT = 1e-4
# Slight multipliers of random sign are wrong one time in two, while those that a search has resolved are wrong only at
# the rim of the active set. The share between the two, and the least count, decide only the cost: a few wrong rows are
# mended sooner by pivots.
_WRONG_SHARE = 1 / 8
_FEW_ROWS = 2
# A slack or a multiplier so many times larger than the faults is taken to outlast the correction. If it does not, the
# next exact solve shows that. A larger value would bring back the range of sizes that hid the faults.
_FAR = 1e6


def slight_rows(program: Program, point: Point) -> np.ndarray:
    """The active inequalities whose multipliers a search in doubles cannot tell from zero."""
    return program.limited & (point.side != FREE) & (abs(point.z) <= _SLIGHT * abs(point.x).max())


def is_degenerate(program: Program, point: Point, leaving: np.ndarray) -> bool:
    """Whether the rows `leaving` are many, and have multipliers too slight to tell which of them should leave."""
    if not point.settled or leaving.sum() <= _FEW_ROWS:
        return False
    slight = slight_rows(program, point)
    return bool(slight[leaving].all() and leaving.sum() >= _WRONG_SHARE * slight.sum())


@dataclass(frozen=True, eq=False)
class CloseUp:
    """The `program` for the correction of a solved face, in units of `scale`. Its `firm` rows stay active."""

    program: Program
    centre: Point
    scale: float
    firm: np.ndarray

    @classmethod
    def of(cls, program: Program, point: Point) -> "CloseUp":
        """Some multiplier of the point must have the wrong sign."""
        p = program.p
        scale = float(np.ldexp(1.0, np.frexp(program.worst_sign(point))[1]))
        firm = program.held | (abs(point.z) > _FAR * scale)
        # The gradient is K'z. The part of the firm rows does not move x, and is left out so that it hides nothing.
        z = np.where(firm, 0.0, point.z) / scale
        c = -product(program.transposed, z[:p]) - z[p:]

        # A row that is missed by rounding counts as met, so the correction can always be zero.
        below, above = (slack.clip(0) / scale for slack in program.slacks(point))
        lower = np.where(firm, 0.0, np.where(below > _FAR, -np.inf, -below))
        upper = np.where(firm, 0.0, np.where(above > _FAR, np.inf, above))
        return cls(replace(program, c=c, lower=lower, upper=upper), point, scale, firm)

    def restored(self, program: Program, guess: Point) -> Point:
        """The guess for the whole program, from that for the correction."""
        centre = self.centre
        z = np.where(self.firm, centre.z, 0.0) + self.scale * guess.z
        return program.point(centre.x + self.scale * guess.x, z, np.where(self.firm, centre.side, guess.side))
