"""The planner predicts the cost of each factorization before one is paid for. It is the task of `router.ROUTES`.

Each candidate starts with a floor for its cost, from the lengths of the rows. Only the one that looks cheapest is
analysed further, a stage at a time, so a dear one never is.
"""

import math

import numpy as np

from ...kernels.scaling import row_maxima
from ...problem.options import Options
from ...problem.system import System
from ...support.caching import cached_property, once
from ..krylov.outlook import Outlook
from ..krylov.products import iteration_cost
from ..plan import Draft, Plan
from ..rank import presolve
from ..rank.deflation import EarlierWork
from ..rank.redundancy import Redundancy, dropped_rows
from . import costs
from .candidates import Candidate, OnDualMatrix, Primal, Transposed

# A factorization that costs no more than so many iterations, or seconds, is worth neither a rival nor a long trial.
# They are conventions. Higher ones miss quicker routes. Lower ones spend more on looking for them, which
# `benchmarks.solver.planning` shows.
_CHEAP_STEPS, _CHEAP = 250, 0.02
_UNRIVALLED = 4  # times the cost of a cheap factorization; if that is repeated, its analysis is paid only once
_SHORTEST_LONG_ROW = 8  # by `costs`, the 64 products of such a row cost less than its node in the dual matrix
_MOST_UNCOVERED = 4  # unknowns that only long rows may hold; each needs a regularising row in the dual method


class Planner:
    """The candidates for one System, and the work that its routes share.

    Attributes:
        count: The number of right-hand sides for which costs are compared.
        known: A candidate whose analysis is at hand. It is taken without a comparison.
        chosen: The factorization that was last taken.
        cheap: The cost up to which a factorization needs no rival.
        large_null_space: Whether a factor of the normal matrix has shown one.
    """

    def __init__(self, system: System, options: Options, count: int = 1, known: Candidate | None = None) -> None:
        self.system = system
        self.options = options
        self.count = count
        self.known = known
        self.chosen: Candidate | None = None
        self.cheap = max(_CHEAP, _CHEAP_STEPS * iteration_cost(system.F))
        self.large_null_space = False
        self._has_rivals = False
        self._general: presolve.General | None = None

    @property
    def must_iterate(self) -> bool:
        options = self.options
        return options.method == "iterative" or options.preconditioner is not None or self.system.operator is not None

    @property
    def has_general(self) -> bool:
        return self._general is not None

    def cheapest(self, enough: float = math.inf, kinds: tuple[type, ...] = (Candidate,)) -> Candidate:
        """The cheapest factorization. Its cost is firm, unless even its low estimate exceeds `enough`."""
        while True:
            best = min(self._candidates_of(kinds), key=lambda candidate: candidate.total(self.count))
            cost = best.total(self.count)
            if min(cost, enough) > self.cheap and not self._has_rivals:
                self._add_rivals()
            elif best.firm or cost > enough:
                return best
            else:
                best.refine()

    def least_cost(self) -> float:
        """The lowest estimate for any factorization that may be taken, without further analysis."""
        if self.must_iterate:
            return math.inf
        cost = self.cheapest(0.0).total(self.count)
        return cost if self._has_rivals else min(cost, self.cheap)

    def best(self, *kinds: type) -> Candidate:
        """The factorization to take, of these kinds or of any. Raises MemoryLimitError if it would not fit."""
        kinds = kinds or (Candidate,)
        if self.has_general:
            return self.primal()
        best = self.known if isinstance(self.known, kinds) else self.cheapest(kinds=kinds)
        assert isinstance(best, Candidate)
        if best.refusal is not None:
            raise best.refusal
        return best

    @once
    def primal(self) -> Primal:
        """The best way to factor the normal matrix."""
        best = self.best(Primal)
        assert isinstance(best, Primal)
        return best

    def general(self) -> presolve.General:
        """The general route, which is factored at the first call."""
        if self._general is None:
            primal = self.primal()
            start = primal.start or EarlierWork(plan=primal.plan)
            primal.start = None
            self._general = presolve.general(self.system, primal.options, start)
        return self._general

    @once
    def redundancy(self) -> Redundancy | None:
        return dropped_rows(self.system, self.options)

    def cheap_plan(self) -> Plan | None:
        """That of the normal matrix, if no other route could be much quicker, whatever the values of the entries."""
        limit = _UNRIVALLED * self.cheap
        best = self.cheapest(limit)
        return best.plan if isinstance(best, Primal) and best.total(1) <= limit else None

    def choose(self, candidate: Candidate, remark: str = "") -> None:
        """Note that this factorization is taken, and tell why."""
        self.chosen = candidate
        route = f"{candidate.name}{remark}"
        if candidate is self.known:
            why = "its analysis is at hand"
        elif self.options.method != "auto":
            why = "as asked"
            if self.options.method != "cholesky":
                route = f"factoring by the method {self.options.method!r}"
        else:
            why = f"about {duration(candidate.total(self.count))}{self.rivals(candidate)}"
        self.options.explain(f"{route}: {why}")

    def rivals(self, winner: Candidate | None = None) -> str:
        """The end of a sentence on the cheapest factorization of another kind."""
        others = [one for one in self._candidates_of((Candidate,)) if type(one) is not type(winner)]
        if not others:
            return ""
        best = min(others, key=lambda candidate: candidate.total(self.count))
        if best.refusal is not None:
            return f", and {best.name} would not fit in memory"
        return f", against {'about' if best.firm else 'at least'} {duration(best.total(self.count))} for {best.name}"

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.system, self.options.rtol)

    def _candidates_of(self, kinds: tuple[type, ...]) -> list[Candidate]:
        if issubclass(Transposed, kinds) and self._transposed is not None:
            return [self._transposed]
        return [one for one in self._candidates if isinstance(one, kinds)]

    @cached_property
    def _factoring_options(self) -> Options:
        return self.options.for_matrix() if self.must_iterate else self.options

    @cached_property
    def _transposed(self) -> Transposed | None:
        return Transposed.of(self.system, self._factoring_options)

    @cached_property
    def _candidates(self) -> list[Candidate]:
        return [Primal(self.system, self._factoring_options, Draft(self.system, self._factoring_options))]

    def _add_rivals(self) -> None:
        """Add the candidates that keep long rows out of the normal matrix."""
        system = self.system
        options = self._factoring_options
        primal = self._candidates[0]
        assert isinstance(primal, Primal)
        self._has_rivals = True
        if not options.leaves_the_route_open or system.correlation is not None:
            return
        for long in _long_rows(system):
            if not system.beyond_cholesky:
                self._candidates.append(OnDualMatrix(system, options, long))
            if not np.array_equal(long, primal.rows.dense):
                self._candidates.append(Primal(system, options, Draft(system, options, long)))


def _long_rows(system: System) -> list[np.ndarray]:
    """Masks of the rows that might be better kept out of the normal matrix: the longest, down to some power of two.

    The short rows must still hold nearly every unknown. One choice is best if the dual matrix has no fill, and one if
    it is full.
    """
    F = system.F
    n = system.n
    lengths = np.diff(system.F.indptr)
    if lengths.max(initial=0) <= _SHORTEST_LONG_ROW:
        return []
    columns = system.transposed
    with np.errstate(divide="ignore"):
        shortest = np.sort(1 / row_maxima(columns.indptr, columns.indices, 1 / np.maximum(lengths, 1)))
    limit = max(_SHORTEST_LONG_ROW, shortest[max(0, n - 1 - _MOST_UNCOVERED)] + 0.5)
    choices = []
    while shortest[-1] < np.inf and (long := lengths > limit).any():
        count = int(long.sum())
        touching = np.bincount(F.indices[np.repeat(long, lengths)])
        short = costs.floor(lengths[~long], n)
        sparse_dual = costs.floor(touching, count)
        full_dual = costs.floor(touching, count, float(count) ** 2)
        choices.append(((short + sparse_dual).setup, (short + full_dual).setup, long))
        limit = max(2 * limit, lengths[long].min())
    if not choices:
        return []
    best = {min(range(len(choices)), key=lambda k: choices[k][side]) for side in (0, 1)}
    return [choices[k][2] for k in sorted(best)]


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"
