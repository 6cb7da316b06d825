"""The methods for a System of full rank whose exact rows are independent, one to a file.

Each has a function or class that factors a Task and returns a Method, and a row in `full_rank.METHODS`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...problem.goal import Goal
from ...problem.system import System
from ..answer import Answer
from ..plan import Plan
from .deferred_correction import DeferredCorrection


class Method(Protocol):
    """A System as factored by one method, ready to solve for any right-hand side."""

    @property
    def method(self) -> str: ...

    @property
    def backend(self) -> str: ...

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        """The answer for a double-double right-hand side, refined to the `goal` where the method refines.

        A double-double `linear_term` c subtracts c'x from half the sum of squares: it is added to A'W b.
        """


@dataclass(eq=False)
class Task:
    """What the methods share.

    Attributes:
        by_name: Whether the caller has chosen the method. It must then give its answer, however poor that is.
        first: A factorization that was made for the test of the rank, until its method takes it over.
        cholesky_was_usable: Whether a Cholesky factor has shown that the weights are within the reach of QR.
        is_split: Whether each group of independent parts has had the further methods to itself.
    """

    plan: Plan
    by_name: bool
    first: DeferredCorrection | None = None
    cholesky_was_usable: bool = False
    is_split: bool = False

    @property
    def system(self) -> System:
        return self.plan.system

    def take_first(self) -> DeferredCorrection | None:
        """Hand over the first factorization, so that its memory is free once the method gives it up."""
        first = self.first
        self.first = None
        return first
