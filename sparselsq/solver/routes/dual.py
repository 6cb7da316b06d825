"""The dual route: long rows stay out of the normal matrix, and their weighted residuals are solved for last.

With H the normal matrix of the short rows and D the long ones, eliminating x from the optimality conditions leaves
D inverse(H) D' + diag(sigma^2), where sigma is 0 for an exact row. That matrix is small or sparse where D'D would be
large and full. The multifrontal factorization forms it as the top of one quasi-definite matrix (`linalg/kkt`).
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...kernels.convergence import SLOW_RATIO
from ...problem.goal import EVERY_DIGIT, Goal
from ..answer import Answer
from ..assessment import ACCEPTED_ERROR
from ..driver import Failure
from ..methods.saddle_point import SaddlePoint
from ..plan import Plan
from ..rank.presolve import Presolved
from .candidates import OnDualMatrix, Primal
from .planner import Planner


def applies(planner: Planner) -> bool:
    return isinstance(planner.best(OnDualMatrix, Primal), OnDualMatrix)


def factor(planner: Planner) -> "Presolved[Dual]":
    candidate = planner.best(OnDualMatrix, Primal)
    assert isinstance(candidate, OnDualMatrix)
    redundancy = planner.redundancy()
    dual = Dual(candidate.plan if redundancy is None else candidate.plan.reduced(np.empty(0, int), redundancy.kept))
    planner.choose(candidate)
    return Presolved(planner.system, planner.options, dual, redundancy)


class Dual:
    """Solves a System whose exact rows are independent. The long rows are the plan's dense ones.

    It fails unless its steps remove random errors, which also shows that the rank is full.
    """

    method, backend = "dual", "builtin"
    accepted_error = ACCEPTED_ERROR
    nullity = 0

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.system = plan.system
        plan.options.report("factoring the dual matrix")
        point = SaddlePoint(plan.system, plan.options, known=(plan.dense, plan.analysis), dual_order=plan.dual_order)
        self._refinement = replace(point.refinement, dual_rows=np.flatnonzero(plan.dense[: plan.system.soft]))
        if not self._refinement.converges:
            raise Failure("the dual matrix is singular, or too ill-conditioned")

    def undetermined(self) -> np.ndarray:
        return np.empty(0, int)

    def null_vector(self) -> np.ndarray:
        return np.zeros(self.system.n)

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT, linear_term: np.ndarray | None = None) -> Answer:
        self.plan.options.report("refining")
        answer = self._refinement.iterate(g, linear_term, goal=goal)
        # A correction that did not shrink is noise, in which a later one can be lost altogether.
        sizes = [step.correction for step in answer.history[1:]]
        noise = max((after for before, after in pairwise(sizes) if after > SLOW_RATIO * before), default=0.0)
        answer = answer.plus("noise in the corrections", max(noise - answer.assessment.total, 0.0))
        return replace(answer, method=self.method, backend=self.backend)

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float) -> Answer:
        return self.solve(np.zeros((2, self.system.F.shape[0])), Goal(tolerance), linear_term)
