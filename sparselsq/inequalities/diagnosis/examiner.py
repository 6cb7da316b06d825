"""Why a program could not be solved: its rows conflict, its objective has no minimum, or nothing can be shown."""

from typing import NoReturn

import numpy as np

from ...certificates.checks import Certificate
from ...problem.options import Options
from ...solver.driver import Diagnosis
from ...support.caching import once
from ...support.precision import EPS
from ..program import Point, Program
from .farkas import Farkas
from .rays import Rays

# The linear programs for so many entries take some hundredths of a second. It decides only the cost.
_FEW_ENTRIES = 5000
# A program is scaled so that its slope and limits are near 1. From this size of x on, half of their digits are lost.
_FAR = EPS**-0.5


class NoMinimum(Diagnosis):
    """A search has ended without a minimum. A `conflict` is a Farkas vector for K, and a `ray` one of descent."""

    def __init__(self, conflict: Certificate | None = None, ray: np.ndarray | None = None) -> None:
        self.conflict = conflict
        self.ray = ray
        if conflict is not None:
            reason = "the constraints contradict each other, for data within a few roundings"
        elif ray is not None:
            reason = "the objective falls without limit, for data within a few roundings"
        else:
            reason = "it has reached its cap on pivots"
        super().__init__(reason, conclusive=True)


class Examiner:
    """Each method raises NoMinimum if it finds a certificate. What has been searched in vain is not searched again."""

    def __init__(self, program: Program, options: Options) -> None:
        self._farkas = Farkas(program, options)
        self._program = program
        self._options = options
        self.has_conflict = False

    def check_single_rows(self) -> None:
        self._refuse(self._farkas.of_one_row())

    def check_few_rows(self) -> None:
        """All conflicts, if that takes only a moment."""
        if 0 < self._program.C.nnz <= _FEW_ENTRIES:
            self._refuse(self._farkas.near(self._program.origin()))

    def check_multipliers(self, diverged: Point) -> None:
        self._refuse(self._farkas.of_largest_multipliers(diverged.z))

    def check_all(self, last: Point) -> None:
        self._refuse(self._farkas.near(last))
        self._check_rays()

    def check_far_optimum(self, point: Point) -> None:
        """Far along a ray, the slope of the objective is lost in rounding, and a point can pass for a minimum."""
        if abs(point.x).max() > _FAR:
            self._check_rays()

    def _check_rays(self) -> None:
        if (ray := self._descent()) is not None:
            raise NoMinimum(ray=ray)

    @once
    def _descent(self) -> np.ndarray | None:
        return None if self._program.squares else Rays(self._program, self._options).descent()

    def give_up(self, last: Point) -> NoReturn:
        """Raises NoMinimum in any case."""
        self.check_all(last)
        raise NoMinimum

    def _refuse(self, conflict: Certificate | None) -> None:
        if conflict is not None:
            self.has_conflict = True
            raise NoMinimum(conflict)
