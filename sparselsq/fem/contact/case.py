"""One load case of a model with limits, and its equilibrium."""

from dataclasses import dataclass

import numpy as np

from ...problem.goal import Goal


@dataclass(frozen=True, eq=False)
class Case:
    """The load, and the `lower` limits of all rows, which are the values of the equalities. The goal has one column."""

    f: np.ndarray
    lower: np.ndarray
    goal: Goal


@dataclass(frozen=True, eq=False)
class Found:
    """u, the reactions of all rows, and the estimated error of u. Any warning has been given.

    A method that `has_read_one_triangle` of K has not seen what rounding has left of an asymmetry.
    """

    u: np.ndarray
    reactions: np.ndarray
    error: float
    has_read_one_triangle: bool = False
