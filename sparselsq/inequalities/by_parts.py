"""A problem with limits, searched one group of independent parts at a time.

Each group is scaled, searched and assessed as if it were alone. Errors and warnings must name the caller's rows and
carry a certificate for all data. So if a group has no single minimum, the whole is searched, and says why.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..errors import ConflictError, ConvergenceError, RankWarning
from ..solver import parts
from ..solver.driver import Driver, Failure, Strategy
from ..solver.parts import Group
from ..support.messages import raised
from .search import SEARCHES

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Reduction(Generic[Found]):
    """The `groups` of a problem, how to solve one of them and join the results, and how to solve the whole."""

    groups: Sequence[Group]
    solve_group: Callable[[Group], Found]
    join: Callable[[Sequence[Found]], Found]
    solve_whole: Callable[[], Found]

    def solve(self) -> Found:
        return Driver(GROUPINGS, self).factor()


def _by_groups(task: Reduction[Found]) -> Found:
    try:
        with raised(RankWarning):
            found = [task.solve_group(group) for group in task.groups]
    except (Failure, ConflictError, ConvergenceError, RankWarning):
        raise Failure("a part has no single minimum") from None
    return task.join(found)


# Each row searches as it factors, so its solver is the result itself.
GROUPINGS: tuple[Strategy[Reduction, Any], ...] = (
    Strategy("parts", _by_groups, lambda task: bool(task.groups)),
    Strategy("auto", lambda task: task.solve_whole()),
)


def gathered(values: Sequence[np.ndarray], masks: Sequence[np.ndarray]) -> np.ndarray:
    """One array from the values of each group, which belong where its mask is set."""
    whole = np.empty((len(masks[0]), *values[0].shape[1:]), values[0].dtype)
    for own, mask in zip(values, masks, strict=True):
        whole[mask] = own
    return whole


def joined(outcomes: Sequence[parts.Found], x_errors: np.ndarray) -> parts.Found:
    """The record of the whole, from those of the groups and the errors of all unknowns."""
    outcome = parts.joined(outcomes, SEARCHES)
    forces = max(one.assessment.forces for one in outcomes)
    return replace(outcome, assessment=outcome.assessment.itemised(x_errors, forces))
