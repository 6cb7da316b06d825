"""A face of a model with limits: the linear model in which the limits that touch are equalities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...inequalities.program import FREE, LOWER, UPPER, sides
from ...inequalities.watching import UNFINISHED
from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...problem.options import Options
from ...solver.assessment import Outcome
from ...support.precision import EPS, cancelling_product, magnitudes, norm
from ..linear import Linear
from ..rows import Rows
from .case import Case, Found

# A limit counts as violated beyond this share of its terms, which is a few roundings of u.
_VIOLATED = 4 * EPS


class Face:
    """`side` is LOWER, FREE or UPPER for each row, and LOWER for the equalities. `like` has the same sides."""

    def __init__(
        self, K: sparse.csr_array, rows: Rows, side: np.ndarray, options: Options, like: "Face | None" = None
    ) -> None:
        self.rows = rows
        self.side = side
        self.linear: Linear = Linear(K, _as_equalities(rows, side != FREE), options, like.linear if like else None)

    def values(self, case: Case) -> np.ndarray:
        """The value at which each row is held, if it is."""
        return np.where(self.side == UPPER, self.rows.upper, case.lower)

    def solve(self, case: Case, goal: Goal) -> "Trial":
        active = self.side != FREE
        U, Z, outcome = self.linear.solve(case.f[:, None], self.values(case)[active, None], goal)
        reactions = np.zeros(len(active))
        reactions[active] = Z[:, 0]
        return Trial(self, case, U[:, 0], reactions, outcome)


@dataclass(frozen=True, eq=False)
class Trial:
    """The equilibrium on a face, which may violate other limits, or have limits that pull."""

    face: Face
    case: Case
    u: np.ndarray
    reactions: np.ndarray
    outcome: Outcome

    def pulling(self) -> np.ndarray:
        """Which limits have a reaction of the wrong sign."""
        return ~self.face.rows.held & (self.face.side * self.reactions > 0)

    def row_errors(self) -> np.ndarray:
        """How far the error of u can move each row. Refinement makes it as small in the scaled unknowns too."""
        error, scales = self.outcome.error, self.face.linear.system.form.scaling.column_factors[:, 0]
        errors = np.fmin(error * norm(self.u), max(error, self.case.goal.tolerance) * norm(self.u / scales) * scales)
        return magnitudes(self.face.rows.matrix) @ errors

    def violations(self, margin: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The side at which each free row is violated, and by how much for a unit of its coefficients.

        A row counts as violated once it is within its `margin` of a limit. A negative margin excuses a violation.
        """
        rows, u = self.face.rows, self.u
        sizes = magnitudes(rows.matrix)
        lengths = sizes @ np.ones(rows.size)
        slack = _VIOLATED * (sizes @ abs(u)) - margin
        values = cancelling_product(rows.matrix, widen(u))
        below, above = self.case.lower - values, values - rows.upper
        side = sides(at_lower=(below > slack) & (below >= above), at_upper=(above > slack) & (above > below))
        side[self.face.side != FREE] = FREE
        return side, np.where(side == FREE, 0.0, np.maximum(below, above) / np.where(lengths > 0, lengths, 1.0))

    def unfinished(self) -> "Trial":
        """The trial at which the callback has stopped the search."""
        return replace(self, outcome=replace(self.outcome, assessment=UNFINISHED))

    def reported(self) -> Found:
        """The trial as the answer, after the warnings that are due."""
        rows, u = self.face.rows, self.u.copy()
        touching = rows.single & (self.face.side != FREE)
        u[rows.dofs[touching]] = self.face.values(self.case)[touching]
        bound = rows.single & ~rows.held
        np.maximum.at(u, rows.dofs[bound], self.case.lower[bound])
        np.minimum.at(u, rows.dofs[bound], rows.upper[bound])
        return Found(u=u, reactions=self.reactions, error=self.face.linear.reported(self.outcome, self.case.goal))


def untouched(rows: Rows) -> np.ndarray:
    """The sides of the face on which no limit touches."""
    return np.where(rows.held, LOWER, FREE).astype(np.int8)


def _as_equalities(rows: Rows, chosen: np.ndarray) -> Rows:
    """Their values come with each solve."""
    groups = {}
    for name, marks in rows.by_name(chosen).items():
        group, zeros = rows.groups[name], np.zeros(marks.sum())
        groups[name] = replace(group, rows=group.rows[marks], lower=zeros, upper=zeros)
    return Rows(rows.size, groups)
