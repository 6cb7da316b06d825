"""The table of the searches for the optimal face: cheap guesses, the interior-point method, and multiprecision."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np

from ..certificates.checks import Certificate
from ..errors import MethodError
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..solver.assessment import ACCEPTED_ERROR, TRUSTED_ERROR, Outcome
from ..solver.driver import Driver, Failure, Strategy
from ..support.caching import once
from .diagnosis.examiner import Examiner, NoMinimum
from .faces import Faces
from .guesses import lcp, primal_dual, projection
from .guesses.close_up import CloseUp
from .guesses.interior import InteriorPoint
from .newton import Newton
from .pivoting import MANY_WEAK_ROWS, finish
from .program import FREE, Point, Program
from .watching import Show, show, unwatched

# Each active row costs `lcp` a solve, while the steps of the interior-point method hardly grow with the rows. The limit
# between them is a convention, which decides only the cost.
_LCP_MAX_ROWS = 100
_LCP_ENTRIES = 2e8  # the most entries that `lcp` may store, in one dense vector for each active row: 1.6 GB
# A cap on the pivots of `lcp`, against cycling. Without exchanges, one for each row would do.
_LCP_PIVOTS_PER_ROW = 10
# Caps on pivots, each of which takes a factorization. They are conventions. The first two end the pivots from a guess:
# lower ones drop guesses that would have led to the optimum, and higher ones delay the next search. The last only ends
# a search that rounding keeps going.
FEW_PIVOTS = 4
_BLOCK_PIVOTS = 60
MOST_PIVOTS = 1000
# Of the two runs of the interior-point method. The second, 450 EPS, is near what doubles allow. The first is a
# convention: a looser one leaves more rows to the pivots, and a tighter one takes more steps.
_TOLERANCES = (1e-9, 1e-13)
# With MANY_WEAK_ROWS, the search in multiprecision takes seconds, and adds only the effect of the data's own rounding.
# It is then kept for errors that come within a hundred times of a warning.
DEGENERATE_ERROR = TRUSTED_ERROR / 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum(Outcome):
    """The optimal point, assessed. `doubt` says why its face should be checked, even if the error looks small.

    `certificate` shows a direction towards other minima, if the assessment has found one. If the Hessian
    `is_barely_definite`, x is right for the data as they stand, but some more roundings of them could leave no minimum.
    """

    point: Point
    doubt: str | None = None
    certificate: Certificate | None = None
    is_barely_definite: bool = False

    def objection(self, tolerance: float) -> str | None:
        return None if self.final else super().objection(tolerance) or self.doubt


class Objective(Protocol):
    """What differs between least squares and a quadratic program."""

    @property
    def starts_in_multiprecision(self) -> bool: ...

    def guess(self, close_up: CloseUp | None) -> Point | None:
        """The face of the program or of its close-up, by a cheap method of its own, if it has one that applies."""

    def confirmed(self, search: "Search", guess: Point) -> Point | None:
        """The optimum, if a few solves of faces on the original data reach it from the guess."""

    def assessed(self, search: "Search", point: Point) -> Optimum:
        """The optimum, from the point at which a search has ended. That is `settled` if the search has succeeded."""

    def in_multiprecision(self, guess: Point, is_precaution: bool) -> Optimum:
        """It `is_precaution` if no search in doubles has failed, or ended with too large an error."""


class Search:
    """The task of the table. The `goal` is in the program's scaling.

    `start` is the caller's warm start, or else the guess at x0. `found` is the optimum in doubles.
    """

    def __init__(
        self, program: Program, options: Options, objective: Objective, start: Point | None, goal: Goal = EVERY_DIGIT
    ) -> None:
        self.program = program
        self.options = options
        self.objective = objective
        self.goal = goal
        self.show: Show = partial(show, goal)
        x0 = goal.first_x(len(program.c), np.ones((1, 1)))[0, :, 0]
        self.start = start or (program.guess_at(x0) if x0.any() else None)
        self.found: Optimum | None = None
        self.examiner = Examiner(program, options)

    def run(self) -> Optimum:
        """Raises NoMinimum if it finds none, with a certificate if the program is infeasible or unbounded."""
        self.options.report("finding the active set")
        self.examiner.check_single_rows()
        if self.objective.starts_in_multiprecision:  # whose pivots are slow to end on a conflict
            self.examiner.check_few_rows()
        try:
            return Driver(SEARCHES, self).solve(lambda optimum: optimum, self.goal)
        except NoMinimum:
            raise
        except Failure:
            self.examiner.give_up(self.program.origin())

    def faces(self) -> Faces:
        return Faces(self.program, self.options, self.newton())

    @once
    def newton(self) -> Newton:
        return Newton(self.program)

    def pivoted(self, guess: Point, limit: int = _BLOCK_PIVOTS, persist: bool = False) -> Point:
        """The point that pivots reach from the guess. It is `settled` if it is optimal."""
        if (point := self.objective.confirmed(self, self.program.point(guess.x, guess.z, guess.side))) is not None:
            return point
        point, done = finish(self.program, self.faces(), guess, limit, self.closer, self.show, persist)
        return point if done else Point(x=point.x, z=point.z, side=point.side)

    def cheap_guesses(self, close_up: CloseUp | None = None) -> Iterator[Point | None]:
        """Those that take few factorizations or none, each made when it is asked for."""
        program = self.program if close_up is None else close_up.program
        yield self.objective.guess(close_up)
        if not program.p:
            yield projection.guess(program)
        yield primal_dual.guess(program, self.newton(), self.show if close_up is None else unwatched)

    def closer(self, point: Point, thorough: bool = True) -> Point | None:
        """A guess of the optimal face from the close-up of a solved one, or None if no method gives one."""
        close_up = CloseUp.of(self.program, point)
        guess = next(filter(None, self.cheap_guesses(close_up)), None) if thorough else self.objective.guess(close_up)
        if guess is None and thorough:
            inner, solved = InteriorPoint(close_up.program, self.newton()).guess(_TOLERANCES[0])
            guess = inner if solved else None
        return None if guess is None else close_up.restored(self.program, guess)

    def ended(self, point: Point, method: str) -> Optimum:
        """The optimum under the name of the search that found its face, unless its x is from multiprecision."""
        optimum = self.objective.assessed(self, point)
        self.found = optimum if optimum.method == "multiprecision" else replace(optimum, method=method)
        if self._is_enough(self.found):
            self.found = replace(self.found, final=True)
        return self.found

    def _is_enough(self, optimum: Optimum) -> bool:
        """Whether the optimum is so degenerate and so accurate that a search in multiprecision would not pay."""
        if optimum.doubt or not ACCEPTED_ERROR < optimum.error <= DEGENERATE_ERROR:
            return False
        program, point = self.program, optimum.point
        touching = (point.side != FREE) | (program.nearly_touched(point.x) != FREE)
        return bool((touching & program.weak(point)).sum() > MANY_WEAK_ROWS)


def _is_automatic(search: Search) -> bool:
    return search.options.method not in ("lcp", "interior")


def _from_guesses(search: Search) -> Optimum:
    """The warm start first, and then the guesses that take few factorizations or none."""
    guesses = chain([search.start], search.cheap_guesses() if _is_automatic(search) else ())
    for start in filter(None, guesses):
        point = search.pivoted(start)
        if point.settled:
            return search.ended(point, "pivoting")
    raise Failure("no cheap guess of the active set leads to the optimum")


def _has_guesses(search: Search) -> bool:
    return search.start is not None or _is_automatic(search)


def _has_few_inequalities(search: Search) -> bool:
    return search.options.method == "lcp" or (_is_automatic(search) and search.program.limited.sum() <= _LCP_MAX_ROWS)


def _by_lcp(search: Search) -> Optimum:
    program = search.program
    base = search.faces().solve(program.origin())
    if base.settled and not program.violated(base.x).any():
        return search.ended(base, "lcp")
    definite = base.settled and base.result.refinement.determines_x
    pivots = min(_LCP_PIVOTS_PER_ROW * (program.limited.sum() + 1), int(_LCP_ENTRIES / len(base.x)) + 1)
    guess = lcp.guess(program, base, pivots) if definite else None
    if guess is not None and (point := search.pivoted(guess)).settled:
        return search.ended(point, "lcp")
    if _is_automatic(search):
        raise Failure("its pivots do not reach the optimum" if definite else "x is not unique without the inequalities")
    search.examiner.check_all(base)
    if not definite:
        raise MethodError("method='lcp' needs a unique solution without the inequalities; use 'interior'")
    point = search.pivoted(guess or base, MOST_PIVOTS, persist=True)
    if not point.settled:
        search.examiner.give_up(point)
    return search.ended(point, "lcp")


def _by_interior_point(search: Search) -> Optimum:
    """The safeguard. Its guess goes to pivots that cannot cycle."""
    program = search.program
    path = InteriorPoint(program, search.newton(), search.show)
    search.options.report("interior-point steps")
    nearly_feasible = None
    for tolerance, limit in zip(_TOLERANCES, (FEW_PIVOTS, MOST_PIVOTS), strict=True):
        inner, solved = path.guess(tolerance)
        if not solved:
            search.examiner.check_multipliers(inner)
        point = search.pivoted(inner, limit, persist=solved)
        if point.settled:
            return search.ended(point, "interior")
        if solved:
            nearly_feasible = inner
        else:
            if nearly_feasible is not None:  # a conflict below the first tolerance shows best from where that was met
                search.examiner.check_all(nearly_feasible)
            search.examiner.check_all(inner)
    if not solved:
        point = search.pivoted(inner, MOST_PIVOTS, persist=True)
    return search.ended(point, "interior")


def _may_be_feasible(search: Search) -> bool:
    """Rows that conflict but for their rounding meet only at an x so large that its own rounding violates them."""
    return not search.examiner.has_conflict


def _starts_in_multiprecision(search: Search) -> bool:
    return search.objective.starts_in_multiprecision


def _at_once_in_multiprecision(search: Search) -> Optimum:
    return replace(search.objective.in_multiprecision(search.start or search.program.origin(), True), final=True)


def _in_multiprecision(search: Search) -> Optimum:
    found = search.found
    guess = search.start if found is None else found.point
    is_precaution = found is not None and found.error <= ACCEPTED_ERROR
    return replace(search.objective.in_multiprecision(guess or search.program.origin(), is_precaution), final=True)


# Each row searches as it factors, so its solver is the optimum itself.
SEARCHES: tuple[Strategy[Search, Optimum], ...] = (
    Strategy("multiprecision", _at_once_in_multiprecision, _starts_in_multiprecision, backend="decimal"),
    Strategy("pivoting", _from_guesses, _has_guesses, substitute=True),
    Strategy("lcp", _by_lcp, _has_few_inequalities, substitute=True),
    Strategy("interior", _by_interior_point, substitute=True),
    Strategy("multiprecision", _in_multiprecision, _may_be_feasible, backend="decimal"),
)
