"""The solution of a System, as the methods hand it on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..solution import Attempt, Step
from .assessment import Assessment, Outcome, Term


class Remainder(NamedTuple):
    """The largest absolute errors of an unknown and of a multiplier that the last correction has left.

    They are in the System's scaling: numbers for an Answer, and one for each column of Answers. The weight `mu` of
    the exact rows magnifies the rounding of their residuals in both errors. `residual` is the error of the heaviest
    row's residual, if the method knows that better than its error terms tell it.
    """

    x: Any
    multipliers: Any
    mu: float = 0.0
    residual: Any = None

    def column(self, c: int) -> "Remainder":
        return Remainder(self.x[c], self.multipliers[c], self.mu, None if self.residual is None else self.residual[c])


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer(Outcome):
    """A method's solution for one right-hand side. Its error is that of x before it is rounded to doubles.

    Attributes:
        x: The unknowns, in double-double.
        multipliers: Those of the exact rows, or None if the method leaves them to be found from stationarity.
        dependent: Rows found to depend on rows at least as heavy.
        remainder: None unless x comes from refinement.
        iterate: Where the refinement on a layered factor has ended, so that polishing can go on from there.
    """

    x: np.ndarray
    multipliers: np.ndarray | None
    dependent: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    remainder: Remainder | None = None
    iterate: object = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """What refinement gives for a block of right-hand sides: an Answer for each column, along the last axis.

    `terms` has the sizes of each error term, by its name.
    """

    x: np.ndarray
    multipliers: np.ndarray
    terms: dict[str, np.ndarray]
    remainder: Remainder
    history: Callable[[int], tuple[Step, ...]]
    method: str = ""
    backend: str = ""
    given_up: tuple[Attempt, ...] = ()
    seconds: float = 0.0

    @property
    def totals(self) -> np.ndarray:
        """The sum of the terms in each column."""
        return np.sum(list(self.terms.values()), axis=0)

    def column(self, c: int) -> Answer:
        terms = [Term(name, float(sizes[c]), arithmetic=True) for name, sizes in self.terms.items() if sizes[c]]
        return Answer(
            x=np.ascontiguousarray(self.x[:, :, c]),
            multipliers=np.ascontiguousarray(self.multipliers[:, c]),
            assessment=Assessment(tuple(terms)),
            remainder=self.remainder.column(c),
            history=self.history(c),
            method=self.method,
            backend=self.backend,
            given_up=self.given_up,
            seconds=self.seconds,
        )
