"""The caller's square system K u - B*y = f, B u = d as a real one with entries near 1, and back."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..kernels.scaling import symmetrise
from ..problem.complex_to_real import real_if_possible, real_matrix
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.real_form import RealForm
from ..problem.validation import ASYMMETRY
from ..support.caching import once
from ..support.precision import as_csr, cancelling_product, residual, with_data
from .answer import Answer
from .assessment import Outcome
from .driver import Failure
from .forces import basis, polishing
from .forces.conditions import Conditions
from .methods.soft_motion import SOFT
from .quadratic.equality_qp import EqualityQP
from .quadratic.inertia import Count, counted
from .quadratic.stationary import SQUARE, TRANSPOSED, Stationary
from .quadratic.strategies import HESSIAN_NOISE, Refined

_ASYMMETRY_ADVICE = (
    "K is so ill-conditioned that its slight asymmetry matters. If that is only rounding, give the mean of K and its "
    "conjugate transpose."
)


class Summed(NamedTuple):
    """What is known of a K that has been summed from several terms.

    Attributes:
        low: Its rounding errors.
        sizes: The sum of the sizes of the terms.
        is_complex_symmetric: Whether each term of a complex K equals its plain transpose. That saves checking each sum.
    """

    low: sparse.csr_array
    sizes: sparse.csr_array
    is_complex_symmetric: bool


class SquareSystem:
    """Factors the system. Raises NotDefinite, with the columns of the real system, if it is singular.

    `like` is the system of an earlier K with the same B. It lends whatever still fits: the scaling, the redundant rows,
    their elimination, the order and the fronts. Only a plain success on these counts. Any doubt is settled without
    them, so that a diagnosis never depends on the matrices that came before.
    """

    def __init__(
        self,
        K: sparse.csr_array,
        B: sparse.csr_array,
        options: Options,
        like: "SquareSystem | None" = None,
        summed: Summed | None = None,
    ) -> None:
        self._dtype = K.dtype
        if summed is None:
            K = real_if_possible(K)
        if like is not None and like._is_plain:
            with suppress(Failure):
                self._factor(K, B, options, like, summed)
                if self._is_plain:
                    return
        self._factor(K, B, options, None, summed)

    def _factor(
        self,
        K: sparse.csr_array,
        B: sparse.csr_array,
        options: Options,
        like: "SquareSystem | None",
        summed: Summed | None,
    ) -> None:
        self.form: RealForm = RealForm.of(K, B, like.form if like else None, summed.sizes if summed else None)
        earlier = like._task if like and like.form.paired == self.form.paired else None
        self._task: Stationary = _task(self.form, K, options, earlier, summed)
        self._solver = EqualityQP(self._task, SQUARE)
        self.soft = self._task.soft
        # Whether refinement converges on a factor of the reduced matrix, which has shown no soft motion.
        method = self._solver.present
        self._is_plain: bool = self.soft is None and isinstance(method, Refined) and method.takes_blocks

    @property
    def is_well_conditioned(self) -> bool:
        """Whether one solve has bounded the error of refinement, which takes a scaled condition below about 1e10."""
        method = self._solver.present
        return isinstance(method, Refined) and method.refinement.contraction is not None

    def release(self) -> None:
        """Free the factor before the next is made. The system then serves only as `like`."""
        del self._solver
        self._task.point().release()

    @once
    def inertia(self) -> Count:
        return counted(self._task, self.form.paired)

    @once
    def _adjoint(self) -> EqualityQP:
        """The solver for the conjugate transpose of K, whose real form is the transpose of that of K."""
        task = self._task
        return self._solver if task.symmetric and task.given is None else EqualityQP(task.transposed(), TRANSPOSED)

    def solve(
        self, F: np.ndarray, D: np.ndarray, goal: Goal, transpose: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Outcome]:
        """u and y for each column of F and D, and the outcome of the column with the largest error.

        With `transpose`, the system is K'u - B'y = f, conj(B) u = d, where the prime conjugates nothing.
        """
        if not transpose:
            return self._solve(self._solver, F, D, goal)
        U, Y, outcome = self._solve(self._adjoint(), F.conj(), D.conj(), goal.within(np.conj, np.conj))
        return U.conj(), Y.conj(), outcome

    def _solve(
        self, solver: EqualityQP, F: np.ndarray, D: np.ndarray, goal: Goal
    ) -> tuple[np.ndarray, np.ndarray, Outcome]:
        form = self.form
        scaling = form.scaling
        dtype = np.result_type(F, D, self._dtype)
        F, D = real_if_possible(F), real_if_possible(D)
        common = np.result_type(F, D)
        is_complex = common.kind == "c"
        F, D = form.split(F.astype(common)), form.split(D.astype(common))
        exponents = scaling.exponents(D, F)
        F, D = scaling.linear_term(F, exponents), scaling.right_hand_side(D, exponents)

        def joined(V: np.ndarray) -> np.ndarray:
            V = form.joined(V, is_complex)
            return V.astype(np.result_type(V, dtype), copy=False)

        real = goal.within(lambda U: form.split(U.astype(complex) if is_complex or form.paired else U.real), joined)
        answers = solver.solve_columns(widen(D), widen(F), real.in_scaling(scaling, exponents))
        U, Y = np.empty(F.shape), np.empty(D.shape)
        worst, force_error = Outcome(), 0.0
        for k, answer in enumerate(answers):
            U[:, k] = answer.x[0]
            answer = _with_asymmetry(solver, answer, F[:, k])
            Y[:, k], error = (
                (answer.multipliers, 0.0) if goal.is_loose else _reactions(solver, answer, D[:, k], F[:, k])
            )
            force_error = max(force_error, error)
            if answer.assessment.total >= worst.assessment.total:
                worst = answer
        U = joined(scaling.unknowns(U, exponents))
        Y = joined(scaling.multipliers(Y, exponents))
        return U, Y, replace(worst, assessment=replace(worst.assessment, forces=force_error))


def _task(
    form: RealForm, K: sparse.csr_array, options: Options, like: Stationary | None = None, summed: Summed | None = None
) -> Stationary:
    """A Hermitian K becomes its real form, which is symmetric and shows the inertia. Any other complex one stays so."""
    H = form.scaled(K)
    # Damping shows on the diagonal. However light it is, it must not pass for the rounding of a Hermitian matrix.
    if not form.paired or abs(H.diagonal().imag).max() <= HESSIAN_NOISE:
        given = real_matrix(H) if form.paired else H
        mean, symmetric = symmetrised(given)
        if symmetric or not form.paired:
            if summed is None:
                return Stationary(form.system, options, mean, symmetric, like, given=None if mean is given else given)
            low = _with_difference(form.matrix(summed.low), given, mean)
            return Stationary(form.system, options, mean, symmetric, like, low)
    H = H.astype(complex, copy=False)
    if summed is None:
        return Stationary(form.system, options, H, symmetrised(H)[1], like)
    low = form.scaled(summed.low).astype(complex, copy=False)
    return Stationary(form.system, options, H, summed.is_complex_symmetric, like, low)


def _with_difference(low: sparse.csr_array, given: sparse.csr_array, mean: sparse.csr_array) -> sparse.csr_array:
    """The rounding errors of a matrix, with the asymmetry that its symmetric `mean` has lost."""
    if mean is given:
        return low
    if low.indices is mean.indices:
        return with_data(low, low.data + (given.data - mean.data))
    return as_csr(low + (given - mean))


def _given(solver: EqualityQP) -> sparse.csr_array | None:
    assert isinstance(solver.task, Stationary)
    return solver.task.given


def _with_asymmetry(solver: EqualityQP, answer: Answer, f: np.ndarray) -> Answer:
    """Any method but the first may have solved for the symmetric part of K. Two more steps show what that has cost.

    One would not do: a skew matrix does no work on a soft motion, and reaches it only by way of the others.
    """
    if (given := _given(solver)) is None or not answer.given_up:
        return answer
    assert answer.multipliers is not None
    system = solver.task.system
    imbalance = cancelling_product(system.transposed, widen(answer.multipliers), residual(given, answer.x, widen(f)))
    error = 0.0
    for _ in range(2):
        step = solver.inverse(imbalance, np.zeros(solver.reduced.exact))[0]
        imbalance = residual(given, widen(step), widen(imbalance))[0]
        error += system.error_of(step, answer.x[0])
    return answer.plus("asymmetry of K", 2 * error, _ASYMMETRY_ADVICE)  # twice, for the steps that would follow


def _reactions(solver: EqualityQP, answer: Answer, d: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, float]:
    """The multipliers, polished if they need it, and their relative error."""
    task, given = solver.task, _given(solver)
    conditions = Conditions(task.system, widen(d), task.curvature if given is None else [given], widen(f))
    factored = partial(basis.of_quadratic, solver)
    forces, error = polishing.found(conditions, answer, task.options, factored, measures_x=False)
    return forces.multipliers[:, 0], error


def inertia_of(K: sparse.csr_array, B: sparse.csr_array, options: Options) -> Count:
    """`SquareSystem.inertia` for a system that may be singular."""
    form = RealForm.of(K, B)
    return counted(_task(form, K, options), form.paired)


def is_semidefinite(K: sparse.csr_array, B: sparse.csr_array, options: Options) -> bool:
    """Whether K is symmetric, and the pivots show no clearly negative eigenvalue on the motions that B allows."""
    task = _task(RealForm.of(K, B), K, options)
    return task.symmetric and task.point().eigenvalues_below(-SOFT) == 0


def symmetrised(H: sparse.csr_array) -> tuple[sparse.csr_array, bool]:
    """A scaled matrix, made exactly symmetric if only rounding has left it asymmetric, and whether it is symmetric."""
    H = as_csr(H)
    means = np.zeros_like(H.data)
    skew = symmetrise(H.indptr, H.indices, H.data, ASYMMETRY, H.indptr.copy(), means)
    if skew > ASYMMETRY:
        return H, False
    if skew >= 0:
        return with_data(H, means) if skew else H, True
    mirror = as_csr(H.T)
    if not abs((H - mirror).data.view(float)).max(initial=0.0) <= ASYMMETRY:
        return H, False
    return as_csr((H + mirror) / 2), True
