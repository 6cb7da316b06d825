"""Many right-hand sides through one Model: in blocks that run side by side, and one at a time where a block fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.doubledouble import widen
from ..problem.assembly import OUT_OF_RANGE, Assembly
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.problem import Problem
from ..support import parallel
from ..support.precision import residual
from .answer import Answer
from .forces import basis, polishing
from .forces.conditions import Conditions
from .forces.estimates import CONSISTENT, FORCE_TOL, Forces, anywhere, estimated, hidden_unknowns
from .quadratic.indefinite import IndefiniteSolver
from .refinement import BLOCK_WIDTH
from .routes.router import BlockSolver, Router

RANGE_OF_DOUBLES = "overflow or underflow of x"

# The columns of a block. The widths depend on the problem alone, since the BLAS rounds a column differently in another.
# They are conventions, whose effect `benchmarks.api.right_hand_sides` shows. So many residuals in double-double take
# about 4 MB. More would leave the cache, and with fewer the threads wait for each other's Python.
_BLOCK_ENTRIES = 240_000
_WIDEST = 2048  # the most columns; wider blocks would leave too few to share among the threads
_LARGE = 400_000  # from so many rows, the residuals of a usual block take 200 MB, and narrower ones are used
_LARGE_WIDTH = 8

# From g, its answer and the residual of the soft rows: the forces, and their relative error.
_FindForces = Callable[[np.ndarray, Answer, np.ndarray], tuple[Forces, float]]


class Columns:
    """The results for the real columns of b and d. `worst` is the Answer with the largest error.

    Unless they are to `polish`, the forces are taken as x gives them, and not judged. A loose goal has that effect too,
    except under stiff weights, which would magnify the error of x until the forces meant nothing. There it is the
    forces that get the loose tolerance.
    """

    def __init__(
        self,
        problem: Problem,
        assembly: Assembly,
        options: Options,
        b: np.ndarray,
        d: np.ndarray,
        goal: Goal,
        polish: bool,
    ) -> None:
        self._force_tolerance = max(FORCE_TOL, goal.tolerance)
        polish = polish and not assembly.has_plain_forces
        if assembly.system.stiff and polish:
            goal = goal.tightened()
        self._polishes = polish and not goal.is_loose
        self._goal = goal
        self._problem = problem
        self._assembly = assembly
        self._options = options if self._polishes else replace(options.for_matrix(), refine=False)
        self._b = b
        self._d = d
        m, n = problem.A.shape
        count = b.shape[1]
        self.x, self.x_errors = np.zeros((n, count)), np.empty((n, count))
        self.residual, self.weighted_residual = np.empty((m, count)), np.empty((m, count))
        self.multipliers, self.gaps = np.empty((2, len(d), count))
        self.squares = np.empty(count)
        self.force_errors = np.zeros(count)
        self._worst: dict[int, Answer] = {}

    @property
    def worst(self) -> Answer:
        return max((self._worst[column] for column in sorted(self._worst)), key=lambda answer: answer.assessment.total)

    def solve_indefinite(self, solver: IndefiniteSolver) -> None:
        for column in range(len(self.squares)):
            self._solve_one(column, solver.solve, partial(self._indefinite_forces, solver))

    def solve(self, router: Router) -> None:
        """The columns that are left over may move the router to another method, so they wait for all the blocks."""
        router.expect(len(self.squares))
        forces = partial(self._forces, router)
        if len(self.squares) == 1 or (solver := router.block_solver()) is None:
            for column in range(len(self.squares)):
                self._solve_one(column, router.solve, forces)
            return
        rows = max(1, router.system.F.shape[0])
        width = _LARGE_WIDTH if rows > _LARGE else int(np.clip(_BLOCK_ENTRIES // rows // 8 * 8, BLOCK_WIDTH, _WIDEST))
        spans = [slice(start, start + width) for start in range(0, len(self.squares), width)]
        router.options.report("refining")
        has_null_space = router.known_nullity != 0
        solve_block = partial(self._solve_block, solver, has_null_space)
        # A callback is called from the caller's thread alone.
        blocks = (
            list(map(solve_block, spans)) if self._goal.is_watched else parallel.each(solve_block, spans, self._b.size)
        )
        for left_over in blocks:
            for column, reduced in left_over.items():
                solve = router.solve if reduced is None else partial(solver.restored, reduced)
                self._solve_one(column, solve, forces)

    def _solve_block(self, solver: BlockSolver, has_null_space: bool, span: slice) -> dict[int, Answer | None]:
        """Returns the columns that are not done, each with its answer for the reduced System if that is accurate."""
        system = self._assembly.system
        g, exponents = self._assembly.right_hand_sides(self._b[:, span], self._d[:, span])
        answers, accurate = solver.solve(g, self._goal_of(span, exponents))
        done = np.zeros(len(accurate), bool)
        if not solver.needs_restoring:
            x, r, lost = self._store_x(span, answers.x, exponents)
            accurate &= lost == 0
            soft = self._assembly.soft_residual(r, x, exponents)
            scaled = np.ascontiguousarray(answers.x[0])
            forces = estimated(system, scaled, soft, answers.multipliers, answers.terms, answers.remainder)
            done = accurate.copy()
            if self._polishes:
                done &= forces.error(system, CONSISTENT) <= self._force_tolerance
            if has_null_space:
                forces = replace(forces, x_errors=forces.x_errors + anywhere(system, scaled, answers.totals))
            elif self._polishes:
                done &= ~hidden_unknowns(system, (), scaled, forces.x_errors).any(axis=0)
            self._store_forces(span, forces, r[0], scaled, exponents, answers.totals)
        if done.any():
            c = int(np.where(done, answers.totals, -1.0).argmax())
            self._worst[span.start + c] = replace(answers.column(c), x=np.empty((2, 0)))
        return {span.start + c: answers.column(c) if accurate[c] else None for c in np.flatnonzero(~done).tolist()}

    def _solve_one(self, column: int, solve: Callable[[np.ndarray, Goal], Answer], find_forces: _FindForces) -> None:
        span = slice(column, column + 1)
        g, exponents = self._assembly.right_hand_sides(self._b[:, span], self._d[:, span])
        answer = solve(g[:, :, 0], self._goal_of(span, exponents))
        x, r, lost = self._store_x(span, answer.x[:, :, None], exponents)
        errors = np.array([answer.error])
        answer = answer.plus(RANGE_OF_DOUBLES, float(lost[0]), OUT_OF_RANGE)
        soft = self._assembly.soft_residual(r, x, exponents)[:, :, 0]
        self.residual[:, span] = r[0]
        del x, r  # the peak of a large solve is here
        forces, self.force_errors[column] = find_forces(g[:, :, 0], answer, soft)
        del g
        self._store_forces(span, forces, self.residual[:, span], answer.x[0, :, None], exponents, errors)
        self._worst[column] = replace(answer, x=np.empty((2, 0)), iterate=None)

    def _goal_of(self, span: slice, exponents: np.ndarray) -> Goal:
        """That of these columns, in the System's scaling. The columns that are still to come are shown as zero."""
        return self._goal.of_columns(span, self.x).in_scaling(self._assembly.scaling, exponents)

    def _forces(self, router: Router, g: np.ndarray, answer: Answer, soft: np.ndarray) -> tuple[Forces, float]:
        return polishing.on_route(router.route, g, answer, self._options, soft, self._force_tolerance)

    def _indefinite_forces(
        self, solver: IndefiniteSolver, g: np.ndarray, answer: Answer, soft: np.ndarray
    ) -> tuple[Forces, float]:
        conditions = Conditions(solver.system, g)
        return polishing.found(conditions, answer, self._options, lambda: basis.of_quadratic(solver.sparse()), soft)

    def _store_x(
        self, span: slice, scaled: np.ndarray, exponents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the System's x: the caller's x and residual in double-double, and what their range has cost each x."""
        x, lost = self._assembly.restored(scaled, exponents)
        self.x[:, span] = x[0]
        if len(self._d):
            self.gaps[:, span] = residual(self._problem.B, widen(x[0]), widen(self._d[:, span]))[0]
        r = residual(self._problem.A, x, widen(self._b[:, span]), overwrite_b=True)
        if self._problem.operator is not None:
            r[0] -= self._problem.operator.forward(x[0])
        return x, r, lost

    def _store_forces(
        self, span: slice, forces: Forces, r: np.ndarray, scaled: np.ndarray, exponents: np.ndarray, errors: np.ndarray
    ) -> None:
        assembly = self._assembly
        if forces.is_polished:
            assembly.put_residual(r, forces.residual, exponents)
        else:
            assembly.clear_noise(r, scaled, exponents, errors)
        self.residual[:, span] = r
        self.squares[span] = assembly.sum_of_squares(r, self.x[:, span])
        self.weighted_residual[:, span] = assembly.weighted_residual(r, forces.whitened, forces.multipliers, exponents)
        self.multipliers[:, span] = assembly.multipliers(forces.multipliers, exponents)
        self.x_errors[:, span] = assembly.errors_of_unknowns(forces.x_errors, exponents)
