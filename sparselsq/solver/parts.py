"""The reduction of a problem to its independent parts, so that what one of them needs costs the others nothing.

Parts are solved in a few groups, never one by one, so a million of them cost no more than one of their total size. A
group is a problem like any other: if it turns out to be hard and has several parts, it is split again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from ..linalg.ordering.graph import independent_parts
from ..problem.goal import Goal
from ..problem.system import System
from ..support.precision import as_csr
from .answer import Answer
from .assessment import Outcome
from .driver import Strategy
from .methods import Method

# These decide only the time. Parts with more unknowns are kept apart from those with fewer, which multiprecision can
# take whole even if they are dense.
_SMALL = 100
# A group's cost is the number of products in its normal matrix. Setting up a solver takes about as long as solving a
# group of this cost, so smaller groups would mostly add overhead.
_LEAST_COST = 1e5
_MOST_GROUPS = 16

Found = TypeVar("Found", bound=Outcome)


@dataclass(frozen=True, eq=False)
class Group:
    """Masks of the rows and the unknowns of some independent parts."""

    rows: np.ndarray
    columns: np.ndarray


def groups(F: sparse.csr_array, P: sparse.csr_array | None = None) -> list[Group]:
    """The groups of the unknowns that neither a row of F nor an entry of P joins. Empty if there would be only one."""
    m, n = F.shape
    costs = np.square(np.diff(F.indptr), dtype=float)
    if n <= _SMALL and costs.sum() <= _LEAST_COST:
        return []
    if P is not None:
        costs = np.append(costs, np.diff(P.indptr))
        F = as_csr(sparse.vstack([F, abs(P) + sparse.eye_array(n, format="csr")], format="csr"))
    of_rows, of_columns = independent_parts(F)
    of_rows = np.maximum(of_rows, 0)  # an empty row may go with any part
    is_large = np.bincount(of_columns) > _SMALL
    costs = np.bincount(of_rows, costs, len(is_large))
    order = np.lexsort((costs, is_large))
    batches = np.cumsum(costs[order]) // max(_LEAST_COST, costs.sum() / _MOST_GROUPS) + is_large[order]
    group_of = np.empty(len(order))
    group_of[order] = batches
    found = [Group(group_of[of_rows[:m]] == k, group_of[of_columns] == k) for k in np.unique(batches)]
    return found if len(found) > 1 else []


def groups_of(system: System, curvature: Sequence[sparse.csr_array] = ()) -> list[Group]:
    """Correlations join rows in ways that F does not show, so such a System stays whole."""
    return groups(system.F, *curvature[:1]) if system.correlation is None else []


def strongest(methods: Sequence[str], table: Sequence[Strategy[Any, Any]]) -> int:
    """The index of the method that stands last in the table."""
    places = {row.method: place for place, row in enumerate(table)}
    return int(np.argmax([places.get(method, -1) for method in methods]))


def joined(outcomes: Sequence[Found], table: Sequence[Strategy[Any, Any]]) -> Found:
    """The outcome of the group that took the strongest method, with the assessment of the least accurate.

    That bounds the relative error of all x. It is not scaled down by the group's share of x, so that an inaccurate
    part gets the warning that it would get alone.
    """
    hardest = outcomes[strongest([outcome.method for outcome in outcomes], table)]
    worst = max(outcomes, key=lambda outcome: outcome.assessment.total)
    return replace(hardest, assessment=worst.assessment, final=worst.final)


class Solver(Protocol):
    """What solves one group, by running a table."""

    @property
    def present(self) -> Method: ...

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer: ...


class ByParts:
    """The Method that gives each group its own run of a table. `factor` takes a group's System and curvature."""

    def __init__(
        self,
        system: System,
        curvature: Sequence[sparse.csr_array],
        found: Sequence[Group],
        table: Sequence[Strategy[Any, Method]],
        factor: Callable[[System, list[sparse.csr_array]], Solver],
    ) -> None:
        self._system = system
        self._table = table
        self._parts = [_Part(system, curvature, group, factor) for group in found]

    @property
    def method(self) -> str:
        return self._strongest.method

    @property
    def backend(self) -> str:
        return self._strongest.backend

    @property
    def _strongest(self) -> Method:
        methods = [part.solver.present for part in self._parts]
        return methods[strongest([method.method for method in methods], self._table)]

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        system = self._system
        answers = [part.solve(g, goal.alone(), linear_term) for part in self._parts]
        x, y = np.empty((2, system.n)), np.zeros(system.exact)
        dependent = []
        has_multipliers = True
        for part, answer in zip(self._parts, answers, strict=True):
            rows, exact = part.group.rows, part.group.rows[system.soft :]
            x[:, part.group.columns] = answer.x
            dependent.append(np.flatnonzero(rows)[answer.dependent])
            if answer.multipliers is not None:
                y[exact] = answer.multipliers
            elif exact.any():
                has_multipliers = False
        return Answer(
            x=x,
            multipliers=y if has_multipliers else None,
            dependent=np.sort(np.concatenate(dependent)),
            **joined(answers, self._table).record(),
        )


class _Part:
    """A group, scaled as it would be alone: its weights are centred, and its right-hand side has a size near 1."""

    def __init__(
        self,
        system: System,
        curvature: Sequence[sparse.csr_array],
        group: Group,
        factor: Callable[[System, list[sparse.csr_array]], Solver],
    ) -> None:
        self.group = group
        own = system.part(group.rows, group.columns)
        exponents = np.frexp(own.root_weights[0])[1]
        self._centre = int(exponents.min() + exponents.max()) // 2 if own.soft and not curvature else 0
        own = replace(own, root_weights=np.ldexp(own.root_weights, -self._centre))
        self.solver = factor(own, [as_csr(P[group.columns][:, group.columns]) for P in curvature])

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None) -> Answer:
        """The group's answer, in the scaling of the whole."""
        g = np.ascontiguousarray(g[:, self.group.rows])
        size = abs(g[0]).max(initial=0.0)
        if linear_term is not None:
            linear_term = np.ascontiguousarray(np.ldexp(linear_term[:, self.group.columns], -2 * self._centre))
            size = max(size, abs(linear_term[0]).max())
        exponent = int(np.frexp(size)[1])
        linear_term = None if linear_term is None else np.ldexp(linear_term, -exponent)
        answer = self.solver.solve(np.ldexp(g, -exponent), goal, linear_term)
        with np.errstate(over="ignore", under="ignore"):
            y = None if answer.multipliers is None else np.ldexp(answer.multipliers, exponent + 2 * self._centre)
            return replace(answer, x=np.ldexp(answer.x, exponent), multipliers=y)
