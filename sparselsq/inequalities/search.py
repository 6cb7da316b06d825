"""The choice among the guesses: the cheapest first, and the interior-point method when the others fail."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ..errors import MethodError
from ..inputs.options import SEARCHES, Options
from . import diagnosis, interior, lcp, projection
from .faces import Faces
from .pivoting import finish
from .program import Point, Program

_FEW = 100  # limited rows up to which `auto` tries the complementarity problem
_LCP_ENTRIES = 2e8  # of the dense responses
_FIRST_PIVOTS = 4  # after these, a closer interior point is the cheaper way on
_BLOCK_PIVOTS = 60
_PIVOTS = 1000
_PROJECTIONS = 5000
_TOLERANCES = (1e-9, 1e-13)
_RUNAWAY = 1e8  # multipliers of this size, on a face whose rows do not hold, have followed a conflict
_INVOLVED = 1e-6


class NoMinimum(Exception):
    """The `rows` of K conflict, or the `columns` escape. If both are empty, the search has reached its cap."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__()
        self.rows, self.columns = rows, columns


@dataclass(frozen=True, eq=False)
class Found:
    """The point is optimal for the program if it is settled. It is `confirmed` if it came from the caller's check."""

    point: Point
    method: str
    confirmed: bool = False


def search(
    program: Program, options: Options, warm: Point | None, confirm: Callable[[Point], Point | None] | None = None
) -> Found:
    """Find the optimal face. `confirm` may have a better solver of faces, which gets likely guesses first.

    Raises NoMinimum and NotDefinite.
    """
    options.report("finding the active set")
    auto, few = options.method not in SEARCHES, program.limited.sum() <= _FEW

    def tried(guess: Point, method: str, persist: bool = False, limit: int = _BLOCK_PIVOTS) -> Found:
        if confirm is not None and (point := confirm(program.point(guess.x, guess.z, guess.side))) is not None:
            return Found(point=point, method=method, confirmed=True)
        point, done = finish(program, Faces(program, options), guess, limit, persist)
        return Found(point=point if done else Point(x=point.x, z=point.z, side=point.side), method=method)

    if warm is not None and (found := tried(warm, "pivoting")).point.settled:
        return found
    if options.method == "lcp" or (auto and few):
        base = Faces(program, options).solve(program.origin())
        if base.settled and not program.violated(base.x).any():
            return Found(point=base, method="lcp")
        definite = base.settled and base.result.factor.refinement.converges
        pivots = min(10 * program.limited.sum() + 10, int(_LCP_ENTRIES / len(base.x)) + 1)
        guess = lcp.guess(program, base, pivots) if definite else None
        if guess is not None and (found := tried(guess, "lcp")).point.settled:
            return found
        if not auto:
            _diagnose(program)
            if not definite:
                raise MethodError("method='lcp' needs a unique solution without the inequalities; use 'interior'")
            found = tried(guess or base, "lcp", True, _PIVOTS)
            return found if found.point.settled else give_up(program, found.point)
    elif auto and not program.p and (found := tried(projection.guess(program, _PROJECTIONS), "pivoting")).point.settled:
        return found

    options.report("interior-point steps")
    for tolerance, limit in zip(_TOLERANCES, (_FIRST_PIVOTS, _PIVOTS), strict=True):
        inner, solved = interior.guess(program, tolerance)
        if (found := tried(inner, "interior", solved, limit)).point.settled:
            return found
        if not solved:
            _diagnose(program)
    if not solved:
        found = tried(inner, "interior", True, _PIVOTS)
    if not found.point.settled and confirm is None:
        give_up(program, found.point)
    return found


def give_up(program: Program, last: Point) -> NoReturn:
    """Raise NoMinimum, with a reason if one can be found. The multipliers show conflicts too slight for the others."""
    _diagnose(program)
    sizes = abs(last.z) * (abs(last.z).max() > _RUNAWAY and program.violated(last.x)[last.side != 0].any())
    involved = sizes > _INVOLVED * sizes.max()
    certain = not program.wrong_signs(last).any() and diagnosis.cancels(program, last.z * involved)
    raise NoMinimum(np.flatnonzero(involved & certain), np.empty(0, int))


def _diagnose(program: Program) -> None:
    if len(rows := diagnosis.conflicting_rows(program)):
        raise NoMinimum(rows, np.empty(0, int))
    if not program.squares and len(columns := diagnosis.escaping_columns(program)):
        raise NoMinimum(np.empty(0, int), columns)
