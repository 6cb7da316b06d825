"""Minimise a quadratic under exact rows that may be redundant, at the precision that its condition asks for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.doubledouble import widen
from ...problem.goal import EVERY_DIGIT, Goal
from ...support.parallel import cores
from ..answer import Answer
from ..assessment import ACCEPTED_ERROR
from ..driver import Driver, Failure, Strategy
from ..methods import Method
from ..refinement import BLOCK_WIDTH
from ..sensitivity import Pair, usable
from .strategies import QUADRATICS, Quadratic, Refined


class EqualityQP:
    """A factored quadratic program with equality constraints. Raises NotDefinite if it has no unique minimum."""

    def __init__(self, task: Quadratic, table: Sequence[Strategy[Any, Method]] = QUADRATICS) -> None:
        self.task = task
        # Multiprecision is slow in every solve, so one hard right-hand side must not move the others to it.
        self._driver = Driver(table, task, keep_all=True)
        with cores():
            self._driver.factor()
        self.redundancy = task.redundancy()
        self.reduced = task.reduced()
        self.kept = np.arange(task.system.exact) if self.redundancy is None else self.redundancy.kept

    @property
    def present(self) -> Method:
        """The first method that has factored the conditions with the kept rows."""
        return self._driver.present

    def solve(self, g: np.ndarray, linear_term: np.ndarray | None = None, goal: Goal = EVERY_DIGIT) -> Answer:
        """The minimiser for the right-hand side g. Raises Conflict if the exact rows contradict each other."""
        self.task.options.report("refining")
        soft = self.reduced.soft
        kept = g if self.redundancy is None else np.hstack([g[:, :soft], g[:, soft + self.kept]])
        with cores():
            return self._restored(
                self._solve_kept(np.ascontiguousarray(kept), linear_term, self._of_kept(goal)), g[:, soft:]
            )

    def solve_columns(self, d: np.ndarray, linear_terms: np.ndarray, goal: Goal) -> Iterator[Answer]:
        """`solve` for each column, where there are no soft rows. They are refined in blocks if the factor allows."""
        first = self._driver.present
        shown = np.zeros(linear_terms.shape[1:] if goal.is_watched else (0, 0))
        for start in range(0, d.shape[2], BLOCK_WIDTH):
            sides, terms = (np.ascontiguousarray(part[:, :, start : start + BLOCK_WIDTH]) for part in (d, linear_terms))
            answers = None
            accurate = np.zeros(sides.shape[2], bool)
            if isinstance(first, Refined) and first.takes_blocks:
                of_block = self._of_kept(goal).of_columns(slice(start, start + BLOCK_WIDTH), shown)
                answers = first.refinement.solve_block(np.ascontiguousarray(sides[:, self.kept]), terms, of_block)
                answers = replace(answers, method=first.method, backend=first.backend, given_up=self._driver.given_up)
                accurate = answers.totals <= max(ACCEPTED_ERROR, goal.accepted)
            for k, is_accurate in enumerate(accurate):
                side = np.ascontiguousarray(sides[:, :, k])
                if answers is not None and is_accurate:
                    yield self._restored(answers.column(k), side)
                else:
                    of_column = goal.of_columns(slice(start + k, start + k + 1), shown)
                    yield self.solve(side, np.ascontiguousarray(terms[:, :, k]), of_column)

    def inverse(self, gradient: np.ndarray, gap: np.ndarray) -> Pair:
        """That of the optimality conditions with the kept rows."""
        return usable(self._solve_kept(widen(np.append(np.zeros(self.reduced.soft), gap)), widen(gradient)))

    def _of_kept(self, goal: Goal) -> Goal:
        """The rows that were set aside are held against x to within rounding, so that x needs every digit."""
        return goal if self.redundancy is None else goal.tightened()

    def _solve_kept(self, g: np.ndarray, linear_term: np.ndarray | None, goal: Goal = EVERY_DIGIT) -> Answer:
        try:
            answer = self._driver.solve(lambda method: method.solve(g, goal, linear_term), goal)
            return replace(answer, assessment=answer.assessment.as_arithmetic())
        except Failure as failure:  # multiprecision alone could factor the matrix, and cannot solve for this side
            nothing = Answer(x=np.zeros((2, self.reduced.n)), multipliers=np.zeros(self.reduced.exact))
            return replace(nothing, method="multiprecision", backend="decimal").plus(str(failure), np.inf)

    def _restored(self, answer: Answer, d: np.ndarray) -> Answer:
        return answer if self.redundancy is None else self.redundancy.restored(answer, d, self.inverse)
