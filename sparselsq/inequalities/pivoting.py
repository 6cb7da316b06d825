"""Principal pivoting on exact solves, which corrects a guess of the optimal face.

Block pivots exchange at once all rows that are violated or have a multiplier of the wrong sign, and go on while their
number keeps falling (Júdice and Pires, 1994). Otherwise dual steps take over, which cannot cycle since each raises the
dual objective: the multipliers move towards those of the face only until the first reaches zero, and rows enter only
when none has to leave.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from .close_up import is_degenerate, slight_rows
from .program import FREE, Point, Program

# Block pivots that are allowed without a new least number of rows to exchange. It decides only the cost: with fewer,
# the slower single steps take over sooner, and with more, factorizations are lost in a cycle.
PATIENCE = 3
# Rounding can make dual steps return to a face. It may also lead them away again, as each solve starts from another x,
# so a few returns are allowed. It decides only the cost of a search that fails.
_MOST_VISITS = 5
# Each close-up resolves six digits or more of the multipliers, so three reach from a search in doubles to the noise of
# double-double.
_CLOSE_UPS = 3
# The pivots that may follow a close-up of multipliers that are only rounding. They often reach the exact optimum of the
# rounded data. Later ones mostly wander, and could move x no further than the assessment allows for.
_PIVOTS_ON_ROUNDING = 3

_log = logging.getLogger("sparselsq")


class FaceSolver(Protocol):
    def solve(self, guess: Point) -> Point: ...

    def strengthen(self) -> bool:
        """Solve more precisely from now on, if that is possible, and return whether anything changed."""

    def with_least_multipliers(self, point: Point, rows: np.ndarray) -> Point:
        """The point of a face with dependent rows, without that part of the multipliers of `rows` which cancels."""


def finish(
    program: Program,
    faces: FaceSolver,
    point: Point,
    limit: int,
    closer: Callable[[Point], Point | None],
    persist: bool = True,
) -> tuple[Point, bool]:
    """Pivot at most `limit` times. Return the last point, and whether it is optimal.

    At a degenerate point, `closer` guesses the next face. Without `persist`, stop when block pivots no longer make
    progress, instead of taking dual steps.
    """
    close_ups = _CLOSE_UPS
    tolerable: Point | None = None
    pivots_left = np.inf
    fewest = np.inf
    patience = 0
    best = point
    trial = point
    visits: Counter[int] = Counter()
    for _ in range(limit):
        trial = point if point.result is not None else faces.solve(point)
        entering = np.where(trial.side == FREE, program.violated(trial.x), FREE)
        if trial.settled and not entering.any():
            trial = _without_idle_multipliers(program, faces, trial)
        leaving = program.wrong_signs(trial)
        count = np.count_nonzero(leaving) + np.count_nonzero(entering)
        _log.debug(
            "%d rows active, %d to leave, %d to enter", abs(trial.side).sum(), leaving.sum(), abs(entering).sum()
        )
        if not count:
            if trial.settled or not (persist and faces.strengthen()):
                return trial, trial.settled
            point = replace(point, result=None)
            continue
        is_rounding = trial.settled and not entering.any() and program.wrong_by_rounding(trial)
        if is_rounding:
            tolerable = min(tolerable or trial, trial, key=program.worst_sign)
        if pivots_left <= 0 or (tolerable is not None and not trial.settled):
            break
        pivots_left -= 1
        if close_ups and pivots_left == np.inf and is_degenerate(program, trial, leaving):
            if entering.any():
                point = program.point(trial.x, trial.z, trial.side + entering)
                continue
            close_ups -= 1
            pivots_left = _PIVOTS_ON_ROUNDING if is_rounding else np.inf
            if (guess := closer(trial)) is not None:
                point = guess
                continue
            close_ups = 0
        patience -= 1
        if count < fewest and trial.settled:
            fewest = int(count)
            patience = PATIENCE
            best = trial
        if patience > 0:
            point = program.point(trial.x, trial.z, np.where(leaving, FREE, trial.side) + entering)
        elif not persist:
            break
        elif patience == 0:
            point = program.point(best.x, best.z, np.where(program.wrong_signs(best), FREE, best.side))
        elif leaving.any():
            point = _dual_step(program, point, trial, leaving)
        else:
            visits[face := hash(trial.side.tobytes())] += 1
            if visits[face] > _MOST_VISITS:
                break
            point = program.point(trial.x, trial.z, trial.side + entering)
    return (trial, False) if tolerable is None else (replace(tolerable, tolerated=True), True)


def _without_idle_multipliers(program: Program, faces: FaceSolver, point: Point) -> Point:
    """Dependent rows keep what cancels of the guess's multipliers, and so those that should have none get any sign.

    Mostly these are the slight ones. If the limits leave no interior, they can have any size.
    """
    if program.wrong_by_rounding(point) or not point.result.redundant:
        return point
    slight = slight_rows(program, point)
    are_slight = slight[program.wrong_signs(point)].all()
    other = faces.with_least_multipliers(point, slight if are_slight else program.limited)
    is_feasible = other.settled and not program.violated(other.x).any()
    return other if is_feasible and (are_slight or program.wrong_by_rounding(other)) else point


def _dual_step(program: Program, point: Point, trial: Point, leaving: np.ndarray) -> Point:
    start = program.point(point.x, point.z, point.side).z
    shares = np.full(len(start), np.inf)
    shares[leaving] = start[leaving] / (start - trial.z)[leaving]
    share = shares.min()
    x = trial.x if trial.settled else point.x
    return program.point(x, start + share * (trial.z - start), np.where(shares > share, trial.side, FREE))
