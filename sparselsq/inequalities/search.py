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

_LCP_MAX_ROWS = 100  # inequalities up to which `auto` tries the complementarity problem
_LCP_ENTRIES = 2e8  # the most entries that `lcp` may store, in one dense vector for each active row
_FIRST_PIVOTS = 4  # after so many pivots, a more accurate interior point is cheaper than further pivots
_BLOCK_PIVOTS = 60
_PIVOTS = 1000
_PROJECTIONS = 5000
_TOLERANCES = (1e-9, 1e-13)  # of the first and the second run of the interior-point method
_CONFLICT_MULTIPLIER = 1e8  # multipliers this large, on a face whose rows are violated, indicate that the rows conflict
_SUPPORT_TOL = 1e-6  # share of the largest multiplier from which a row counts as part of the conflict


class NoMinimum(Exception):
    """The search found no minimum: the `rows` of K conflict, or the objective is unbounded along `columns`.

    If both are empty, the search has reached its limit on pivots.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__()
        self.rows, self.columns = rows, columns


@dataclass(frozen=True, eq=False)
class Found:
    """The result of a search, and the method that found it.

    The point is optimal if it is settled. It is `confirmed` if it came from the `confirm` function given to `search`.
    """

    point: Point
    method: str
    confirmed: bool = False


def search(
    program: Program, options: Options, warm: Point | None, confirm: Callable[[Point], Point | None] | None = None
) -> Found:
    """Find the optimal face.

    `confirm`, if given, tries each guess first with a more accurate solver of faces, and returns the optimum or None.
    Raises NoMinimum if the program is infeasible or unbounded, and NotDefinite if it is not convex.
    """
    options.report("finding the active set")
    auto, few = options.method not in SEARCHES, program.limited.sum() <= _LCP_MAX_ROWS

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
        definite = base.settled and base.result.factor.refinement.determines_x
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
    """Raise NoMinimum, with a reason if one can be found.

    A conflict that is too slight for the linear programs of `diagnosis` can still show in very large multipliers.
    """
    _diagnose(program)
    sizes = abs(last.z) * (abs(last.z).max() > _CONFLICT_MULTIPLIER and program.violated(last.x)[last.side != 0].any())
    involved = sizes > _SUPPORT_TOL * sizes.max()
    certain = not program.wrong_signs(last).any() and diagnosis.cancels(program, last.z * involved)
    raise NoMinimum(np.flatnonzero(involved & certain), np.empty(0, int))


def _diagnose(program: Program) -> None:
    """Raise NoMinimum if the program can be shown to be infeasible or unbounded."""
    if len(rows := diagnosis.conflicting_rows(program)):
        raise NoMinimum(rows, np.empty(0, int))
    if not program.squares and len(columns := diagnosis.escaping_columns(program)):
        raise NoMinimum(np.empty(0, int), columns)
