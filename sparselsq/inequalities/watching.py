"""The Goal of a search: how it shows its iterates, ends at the callback's word, and stays independent of x0."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..errors import RankWarning
from ..problem.goal import Goal
from ..solver.assessment import Assessment
from ..support.messages import raised

Found = TypeVar("Found")
Show = Callable[[np.ndarray], None]

# Until the active set is confirmed, nothing bounds the error.
UNFINISHED = Assessment.of("a search for the active set that was stopped", np.inf)


class Stopped(Exception):
    """The callback has stopped a search. It is no Failure, since no other search is to be tried."""


def show(goal: Goal, x: np.ndarray) -> None:
    """Let the caller see the vector x. Raises Stopped if the search is to end."""
    if goal.is_watched and np.isfinite(x).all():
        goal.show(x[:, None])
        if goal.is_stopped:
            raise Stopped


def unwatched(x: np.ndarray) -> None:
    """The Show for iterates that mean nothing to the caller."""


class Witness:
    """Its `goal` shows the caller only iterates within the bounds. `x` is the last of them, or else the start."""

    def __init__(self, goal: Goal, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower = lower[:, None]
        self._upper = upper[:, None]
        self.goal = goal.within(lambda start: np.clip(start.real, self._lower, self._upper), self._seen)
        self.x = np.clip(0.0, lower, upper) if self.goal.start is None else self.goal.start[:, 0]

    def _seen(self, x: np.ndarray) -> np.ndarray:
        x = np.clip(x, self._lower, self._upper)
        self.x = x[:, 0]
        return x


def whatever_the_start(search: Callable[[Goal], Found], goal: Goal, is_warm: bool) -> Found:
    """Which of many minima a search reaches depends on its start. So it is then repeated without x0.

    With a warm start, the minimum near that earlier solution stands.
    """
    if goal.start is None or is_warm:
        return search(goal)
    try:
        with raised(RankWarning):
            return search(goal)
    except RankWarning:
        return search(replace(goal, start=None))


def of_part(goal: Goal, unknowns: np.ndarray, x: np.ndarray) -> Goal:
    """The goal of some unknowns. Their iterates are written into the vector x, which is shown as a whole."""

    def among_all(part: np.ndarray) -> np.ndarray:
        x[unknowns] = part[:, 0]
        return x[:, None]

    return goal.within(lambda start: start[unknowns], among_all)
