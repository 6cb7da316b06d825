"""The caller's square system K u - B*y = f, B u = d as a real one with entries near 1, and back."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.real_form import RealForm
from ..problem.validation import ASYMMETRY
from ..support.precision import as_csr, with_data
from .answer import Answer
from .assessment import Outcome
from .forces import basis, polishing
from .forces.conditions import Conditions
from .quadratic.equality_qp import EqualityQP
from .quadratic.stationary import SQUARE, Stationary


class SquareSystem:
    """Factors the system. Raises NotDefinite, with the columns of the real system, if it is singular."""

    def __init__(self, K: sparse.csr_array, form: RealForm, options: Options) -> None:
        self._form = form
        task = Stationary(form.system, options, *symmetrised(form.matrix(K)))
        self._solver = EqualityQP(task, SQUARE)
        self.soft = task.soft

    def solve(self, F: np.ndarray, D: np.ndarray, goal: Goal) -> tuple[np.ndarray, np.ndarray, Outcome]:
        """u and y for each column of F and D, and the outcome of the column with the largest error."""
        form = self._form
        scaling = self._form.scaling
        common = np.result_type(F, D)
        is_complex = common.kind == "c"
        F, D = form.split(F.astype(common)), form.split(D.astype(common))
        exponents = scaling.exponents(D, F)
        F, D = scaling.linear_term(F, exponents), scaling.right_hand_side(D, exponents)
        real = goal.within(
            lambda U: form.split(U.astype(common) if is_complex else U.real), lambda U: form.joined(U, is_complex)
        )
        answers = self._solver.solve_columns(widen(D), widen(F), real.in_scaling(scaling, exponents))
        U, Y = np.empty(F.shape), np.empty(D.shape)
        worst, force_error = Outcome(), 0.0
        for k, answer in enumerate(answers):
            U[:, k] = answer.x[0]
            Y[:, k], error = (answer.multipliers, 0.0) if goal.is_loose else self._reactions(answer, D[:, k], F[:, k])
            force_error = max(force_error, error)
            if answer.assessment.total >= worst.assessment.total:
                worst = answer
        U = form.joined(scaling.unknowns(U, exponents), is_complex)
        Y = form.joined(scaling.multipliers(Y, exponents), is_complex)
        return U, Y, replace(worst, assessment=replace(worst.assessment, forces=force_error))

    def _reactions(self, answer: Answer, d: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, float]:
        """The multipliers, polished if they need it, and their relative error."""
        solver, task = self._solver, self._solver.task
        conditions = Conditions(task.system, widen(d), task.curvature, widen(f))
        factored = partial(basis.of_quadratic, solver)
        forces, error = polishing.found(conditions, answer, task.options, factored, measures_x=False)
        return forces.multipliers[:, 0], error


def symmetrised(H: sparse.csr_array) -> tuple[sparse.csr_array, bool]:
    """A scaled matrix, made exactly symmetric if only rounding has left it asymmetric, and whether it is symmetric."""
    mirror = as_csr(H.T)
    same_pattern = np.array_equal(H.indices, mirror.indices) and np.array_equal(H.indptr, mirror.indptr)
    skew = H.data - mirror.data if same_pattern else (H - mirror).data
    if not max(skew.max(initial=0.0), -skew.min(initial=0.0)) <= ASYMMETRY:
        return H, False
    if same_pattern:
        return with_data(H, (H.data + mirror.data) / 2), True
    return as_csr((H + mirror) / 2), True
