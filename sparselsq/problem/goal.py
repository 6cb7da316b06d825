"""What one solve aims at: the error that suffices, where it starts, and who watches its steps.

The public arguments `rtol`, `x0` and `callback` become a Goal. Whoever changes the variables hands it on `within` the
new ones, so that the refinement loop reads the start and shows its iterates without knowing of any scaling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import trace
from ..support.precision import EPS
from . import validation
from .scaling import Scaling

Change = Callable[[np.ndarray], np.ndarray]

# Of `rtol`, the last correction may take the first share, and all terms of a method together the second. The rest is
# for the reductions. They are conventions: with a larger first share, more answers go to a further method.
_REFINED_SHARE, _ACCEPTED_SHARE = 0.5, 0.9
# A correction measures the error only once x has a digit or two, so a looser `rtol` is treated as this one.
_LOOSEST = 0.01
# A start is dropped if it is so many times larger than the scaled data. Removing it would take half as many steps again
# as a start from zero.
_FAR_START = 2.0**26


class Watcher:
    """The caller's side of a Goal, which all its copies share. `callback` may raise StopIteration to end the solve."""

    def __init__(self, callback: Callable[[np.ndarray], object] | None, single: bool) -> None:
        self.callback = callback
        self.has_stopped = False
        self.start_is_unused = False
        self._single = single
        self._last: np.ndarray | None = None

    def show(self, x: np.ndarray) -> None:
        """Give the callback a copy of these columns, unless they are those that it has last seen."""
        if self.callback is None or self.has_stopped or (self._last is not None and np.array_equal(x, self._last)):
            return
        self._last = x.copy()
        try:
            self.callback(x[:, 0].copy() if self._single else x.copy())
        except StopIteration:
            self.has_stopped = True


def _unchanged(x: np.ndarray) -> np.ndarray:
    return x


@dataclass(frozen=True, eq=False)
class Goal:
    """The aim of a solve, in the variables of whoever holds it.

    Attributes:
        tolerance: Refinement ends with a relative correction below this.
        rtol: The caller's, or None for every digit. A result with a larger error brings a warning.
        start: A guess at x, with a column for each right-hand side. The solution does not depend on it.
        outward: Turns such columns into the caller's x.
    """

    tolerance: float = EPS
    rtol: float | None = None
    start: np.ndarray | None = None
    watcher: Watcher | None = None
    outward: Change = _unchanged

    @classmethod
    def asked(cls, rtol: float | None, x0: Any, callback: Any, shape: tuple[int, int], single: bool) -> "Goal":
        """Check the public arguments, for an x of this `shape`. The caller sees it as a vector if it is `single`."""
        rtol = validation.rtol(rtol)
        tolerance = EPS if rtol is None else max(EPS, _REFINED_SHARE * min(rtol, _LOOSEST))
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function that takes the present x", "callback")
        if x0 is None and callback is None:
            return cls(tolerance, rtol)
        watcher = Watcher(callback, single)
        watcher.start_is_unused = x0 is not None
        return cls(tolerance, rtol, None if x0 is None else validation.start(x0, "x0", shape), watcher)

    @property
    def is_loose(self) -> bool:
        """Whether the caller has asked for less than every digit."""
        return self.rtol is not None and self.tolerance > EPS

    @property
    def is_watched(self) -> bool:
        return self.watcher is not None and self.watcher.callback is not None

    @property
    def is_stopped(self) -> bool:
        return self.watcher is not None and self.watcher.has_stopped

    @property
    def accepted(self) -> float:
        """The error of an answer up to which no further method is tried."""
        if self.is_stopped:
            return math.inf
        return self.tolerance * _ACCEPTED_SHARE / _REFINED_SHARE if self.is_loose else self.tolerance

    def tightened(self, tolerance: float = EPS) -> "Goal":
        """For an inner solve whose error will be magnified, or must be small for another reason."""
        return self if tolerance >= self.tolerance else replace(self, tolerance=tolerance)

    def starting_at(self, x: np.ndarray) -> "Goal":
        """The same goal, for an iteration that goes on from these columns."""
        return replace(self, start=x, watcher=self.watcher or Watcher(None, single=True))

    def alone(self) -> "Goal":
        """The same tolerance, for a solve whose unknowns are not the caller's."""
        return self if self.watcher is None else Goal(self.tolerance, self.rtol)

    def unwatched(self) -> "Goal":
        """The same goal and start, for a solve whose iterates the caller is not to see."""
        return replace(self, watcher=Watcher(None, single=True)) if self.is_watched else self

    def within(self, inward: Change, outward: Change) -> "Goal":
        """The same goal in other variables. The two functions take columns there and back."""
        if self.watcher is None:
            return self
        with np.errstate(all="ignore"):
            start = None if self.start is None else inward(self.start)
        return replace(self, start=start, outward=lambda x: self.outward(outward(x)))

    def in_scaling(self, scaling: Scaling, exponents: np.ndarray) -> "Goal":
        """The same goal for a real System, whose right-hand sides have been divided by these powers of two."""
        return self.within(
            lambda x: scaling.scaled_unknowns(x.real, exponents), lambda x: scaling.unknowns(x, exponents)
        )

    def of_columns(self, span: slice, x: np.ndarray) -> "Goal":
        """The goal of these columns of x. Their iterates are written into x, which is shown as a whole."""

        def among_all(columns: np.ndarray) -> np.ndarray:
            x[:, span] = columns
            return x

        return self.within(lambda start: start[:, span], among_all)

    def first_x(self, n: int, sides: np.ndarray) -> np.ndarray:
        """Where an iteration on a scaled System begins, in double-double. `sides` has its data, a column for each x.

        A column without data has the solution zero, which no relative correction would ever confirm from elsewhere.
        """
        x = np.zeros((2, n, sides.shape[1]))
        if self.start is not None and self.watcher is not None:
            is_near = abs(self.start).max(axis=0, initial=0.0) < _FAR_START * abs(sides).max(axis=0, initial=0.0)
            x[0][:, is_near] = self.start[:, is_near]
            self.watcher.start_is_unused &= not is_near.any()
        return x

    def show(self, x: np.ndarray) -> None:
        """Let the caller see these columns. Afterwards the goal may be `is_stopped`."""
        if self.watcher is not None and self.is_watched:
            with np.errstate(all="ignore"):
                shown = self.outward(x)
            self.watcher.show(shown)

    def conclude(self, x: np.ndarray) -> None:
        """Show the final x, as a method without steps has not. The summary tells if the start was of no use."""
        self.show(x)
        if self.watcher is not None and self.watcher.start_is_unused:
            trace.current().choices.append("x0 was set aside: it is far too large, or this method starts from no guess")


EVERY_DIGIT = Goal()
