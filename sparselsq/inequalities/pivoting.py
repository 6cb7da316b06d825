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

from .guesses.close_up import is_degenerate, slight_rows
from .program import FREE, Point, Program
from .watching import Show

# Block pivots that are allowed without a new least number of rows to exchange. It decides only the cost: with fewer,
# the slower single steps take over sooner, and with more, factorizations are lost in a cycle.
PATIENCE = 3
# Rounding can make dual steps return to a face. It may also lead them away again, as each solve starts from another x,
# so a few returns are allowed. It decides only the cost of a search that fails.
_MOST_VISITS = 5
# Each close-up resolves six digits or more of the multipliers, so three reach from a search in doubles to the noise of
# double-double.
_CLOSE_UPS = 3
# With more weakly active rows, only a cheap close-up seeks the exact optimum of the rounded data. A point that is
# optimal to rounding mostly differs from it in the last digits, and pivots through so many rows take far longer than
# the solution did. It is a convention, and the error estimate says what has been reached.
MANY_WEAK_ROWS = 24
# The pivots that may follow a close-up of multipliers that are only rounding. They often reach the exact optimum of the
# rounded data. Later ones mostly wander, and could move x no further than the assessment allows for.
_PIVOTS_ON_ROUNDING = 3
# A cap on the pivots for unknowns that are too small to count in the norm of x. It is a convention against wandering.
_FINE_PIVOTS = 8

_log = logging.getLogger("sparselsq")

# Guesses the optimal face from a solved one. Unless the flag asks it to be thorough, it factors nothing.
Closer = Callable[[Point, bool], Point | None]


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
    closer: Closer,
    show: Show,
    persist: bool = True,
) -> tuple[Point, bool]:
    """Pivot at most `limit` times. Return the last point, and whether it is optimal.

    At a degenerate point, `closer` guesses the next face. `show` gets each x that is not optimal. Without `persist`,
    stop when block pivots no longer make progress, instead of taking dual steps.
    """
    point, done = _pivot(program, faces, point, limit, _Degeneracy(program, closer), show, persist)
    if done and not point.tolerated and program.hidden_violations(point).any():
        # The point is optimal in the norm of x, so it stands if the pivots for its small unknowns fail.
        finer, is_optimal = _pivot(program, faces, point, _FINE_PIVOTS, _Degeneracy(program, closer), show, fine=True)
        if is_optimal and not finer.tolerated:
            return finer, True
    return point, done


class _Degeneracy:
    """What the pivots do about multipliers too slight to guide them.

    `tolerable` is the best point so far that is optimal but for the rounding of the data.
    """

    def __init__(self, program: Program, closer: Closer) -> None:
        self._program = program
        self._closer = closer
        self._close_ups = _CLOSE_UPS
        self._pivots_left = _PIVOTS_ON_ROUNDING
        self.has_magnified_rounding = False
        self.tolerable: Point | None = None

    def ends_at(self, trial: Point, leaving: np.ndarray, entering: np.ndarray) -> bool:
        """Take note of a point that is not optimal, and say whether further pivots are pointless."""
        program = self._program
        # A point with a stiff misfit does not end the pivots, but stands if they fail: its signs may be only noise.
        if trial.settled and not entering.any() and program.wrong_by_rounding(replace(trial, has_stiff_misfit=False)):
            self.tolerable = min(self.tolerable or trial, trial, key=program.worst_sign)
            if self.has_magnified_rounding and leaving.sum() > MANY_WEAK_ROWS:
                return True
        if self.has_magnified_rounding:
            self._pivots_left -= 1
        return self._pivots_left < 0 or (self.tolerable is not None and not trial.settled)

    def guess(self, trial: Point, leaving: np.ndarray, entering: np.ndarray) -> Point | None:
        """The next face, or None if an ordinary pivot should choose it."""
        program = self._program
        if self.has_magnified_rounding or not (self._close_ups and is_degenerate(program, trial, leaving)):
            return None
        if entering.any():  # a close-up needs a feasible centre
            return program.point(trial.x, trial.z, trial.side + entering)
        self.has_magnified_rounding = program.wrong_by_rounding(trial)
        thorough = not self.has_magnified_rounding or leaving.sum() <= MANY_WEAK_ROWS
        guess = self._closer(trial, thorough)
        self._close_ups = 0 if guess is None else self._close_ups - 1
        return guess if guess or thorough else trial  # at which the pivots then end


def _pivot(
    program: Program,
    faces: FaceSolver,
    point: Point,
    limit: int,
    degeneracy: _Degeneracy,
    show: Show,
    persist: bool = False,
    fine: bool = False,
) -> tuple[Point, bool]:
    """With `fine`, rows also enter whose violation the largest unknown hides."""
    fewest = np.inf
    patience = 0
    best = point
    trial = point
    is_stuck = False
    visits: Counter[int] = Counter()
    for _ in range(limit):
        trial = point if point.result is not None else faces.solve(point)
        entering = np.where(trial.side == FREE, program.violated(trial.x), FREE)
        if trial.settled and not entering.any():
            trial = _without_idle_multipliers(program, faces, trial)
            if fine:
                entering = program.hidden_violations(trial)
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
        show(trial.x)
        if is_stuck := degeneracy.ends_at(trial, leaving, entering):
            break
        if (guess := degeneracy.guess(trial, leaving, entering)) is not None:
            point = guess
            continue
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
    if degeneracy.tolerable is not None and (is_stuck or persist or degeneracy.has_magnified_rounding):
        return replace(degeneracy.tolerable, tolerated=True), True
    return trial, False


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
