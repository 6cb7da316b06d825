"""The strategy for a small, ordinary problem, whose time would otherwise go into setting up the sparse machinery.

It is `methods.cholesky` on a dense factor, in two calls of kernels, with that method's limits and error terms.
"""

import numpy as np
from scipy import sparse

from ..kernels import convergence, small
from ..kernels.doubledouble import root_weights, widen
from ..linalg import seminormal
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.stiffness import STIFF
from ..problem.system import System
from ..support.precision import DOUBLE_DOUBLE_ROUNDING, ZERO, norm
from ..support.probing import PROBE_TOL
from .assessment import TRUSTED_ERROR, Assessment, of_one_unknown
from .driver import Failure
from .fit import Fit, Request
from .forces.estimates import CONSISTENT, FORCE_TOL, hidden_unknowns
from .methods.cholesky import MU
from .methods.deferred_correction import CONTRACTION_STEPS
from .refinement import LAST_CORRECTION, RESIDUAL_ROUNDING, left_by, steps

# These limits are conventions, which decide only the time. The dense factor then takes up to 2e7 flops, and the kernel
# forms the products of the normal matrix without the BLAS. Higher limits let that outgrow the set-up of the general
# path, which it is meant to save. `benchmarks.api.right_hand_sides` times one small solve.
_MOST_UNKNOWNS = 400
_MOST_PRODUCTS = 1e6
_NOISE = np.random.default_rng(0).standard_normal(_MOST_UNKNOWNS)
_CHECKS = small.Checks(
    shift=seminormal.CHOLESKY_SHIFT,
    rounding=seminormal.ROUNDING,
    trusted_rate=seminormal.TRUSTED_RATE,
    safety_factor=seminormal.SAFETY_FACTOR,
    inverse_steps=seminormal.MOST_STEPS,
    probe_tol=PROBE_TOL,
    contraction_steps=CONTRACTION_STEPS,
)
_REASONS = {
    small.UNEVEN: "the rows, the columns or the right-hand side would need scaling",
    small.ILL_CONDITIONED: "the normal matrix is singular or ill-conditioned",
    small.DEPENDENT: "the constraints are dependent, or nearly so",
    small.STALLED: "refinement has stalled",
}


def applies(request: Request) -> bool:
    problem, options = request.problem, request.options
    A, B = problem.A, problem.B
    m, n = A.shape
    p = B.shape[0]
    if problem.operator is not None or problem.cov is not None or problem.is_complex:
        return False
    if request.goal.is_watched or request.b.shape[1] > 1 or not request.b.dtype == request.d.dtype == float:
        return False
    if not (m and 0 < n <= _MOST_UNKNOWNS and p <= n):
        return False
    if len(A.data) ** 2 / m + len(B.data) ** 2 / max(1, p) > _MOST_PRODUCTS:
        return False
    asks_for_more = options.backend != "auto" or options.preconditioner is not None or options.for_factorization
    return options.method in ("auto", "cholesky") and not asks_for_more


class Small:
    """The stacked rows of A, of the damping and of B, as the kernels take them, and their factor."""

    def __init__(self, request: Request) -> None:
        self._problem: Problem = request.problem
        self._options: Options = request.options
        A, B, damp = self._problem.A, self._problem.B, self._problem.damp
        n = A.shape[1]
        self._roots = _root_weights(self._problem)
        parts = [(A.indptr[1:], A.indices, A.data)]
        entries = len(A.data)
        if damp:
            parts.append((entries + np.arange(1, n + 1), np.arange(n), np.full(n, damp)))
            entries += n
            self._roots = np.hstack([self._roots, widen(np.ones(n))])
        parts.append((entries + B.indptr[1:], B.indices, B.data))
        ends, indices, data = zip(*parts, strict=True)
        indptr = np.concatenate([[0], *ends], dtype=np.int32)
        self._rows = indptr, np.concatenate(indices, dtype=np.int32), np.concatenate(data)
        self._g = np.concatenate([request.b[:, 0], np.zeros(n if damp else 0), request.d[:, 0]])
        self._options.report("factoring by Cholesky")
        status, self._factor = small.factor(self._rows, n, self._roots, self._g, MU, _CHECKS, _NOISE)
        if status != small.DONE:
            raise Failure(_REASONS[status])

    def solve(self) -> Fit:
        options, roots = self._options, self._roots
        m, n = self._problem.A.shape
        soft = roots.shape[1]
        p = len(self._g) - soft
        options.report("refining")
        records = np.empty((min(options.max_iterations, seminormal.TRUSTED_STEPS), convergence.SLOW_STEPS + 1))
        status, count, noise, x, r, y = small.refine(self._rows, self._factor, self._g, records)
        if status != small.DONE:
            raise Failure(_REASONS[status])
        weighted = roots[0] * r[0, :soft, 0]
        before, last = records[count - 2 : count, convergence.STEP_NORM].tolist()
        x_errors = self._errors(x[0, :, 0], r[0, :soft, 0], left_by(last, before), noise)
        options.explain("factoring the normal matrix: the problem is too small for any other route to be quicker")
        history = steps(records[:count].tolist(), MU if p else None, [False] * count)
        assessment = Assessment.of(LAST_CORRECTION, history[-1].correction).plus(RESIDUAL_ROUNDING, noise)
        return Fit(
            x=x[0],
            residual=r[0, :m],
            weighted_residual=(roots[0, :m] * weighted[:m])[:, None],
            multipliers=y[0, :, None],
            constraint_violation=float(abs(r[0, soft:]).max(initial=0.0)),
            rank=n,
            dof=soft + p - n,
            sum_of_squares=np.array([weighted @ weighted]),
            assessment=assessment.itemised(x_errors, 0.0),
            method="cholesky",
            backend="builtin",
            history=history,
        )

    def _errors(self, x: np.ndarray, r: np.ndarray, remainder: float, noise: float) -> np.ndarray:
        """That of each unknown. It fails if they, or the forces, would have to be polished."""
        sizes = abs(x)
        largest, least = float(sizes.max()), float(sizes.min())
        errors = np.full((len(x), 1), remainder + ZERO * largest + float(of_one_unknown(noise)) * norm(x))
        if least < TRUSTED_ERROR * largest and hidden_unknowns(self._system(), (), x[:, None], errors).any():
            raise Failure("some unknowns are far smaller than the others")
        if not self._has_forces(abs(r), remainder + DOUBLE_DOUBLE_ROUNDING * largest, largest):
            raise Failure("the weighted residuals need more digits than x")
        return errors

    def _has_forces(self, residuals: np.ndarray, moved: float, largest: float) -> bool:
        """The tests of `Forces.error` on rows that are not scaled, for an x that is off by `moved`."""
        indptr, _, data = self._rows
        soft = len(residuals)
        if moved * norm(data) <= FORCE_TOL * soft * residuals.min():
            return True
        rows = np.arange(soft).repeat(indptr[1 : soft + 1] - indptr[:soft])
        lengths = np.sqrt(np.bincount(rows, data[: len(rows)] ** 2, soft))
        present = lengths.nonzero()
        residuals, weights = residuals[present] / lengths[present], (self._roots[0] * lengths)[present]
        spread = weights.max() / weights.min()
        is_consistent = residuals.max() + moved <= CONSISTENT * largest and spread <= 2**STIFF
        return bool(is_consistent or moved * spread**2 <= FORCE_TOL * residuals.mean())

    def _system(self) -> System:
        indptr, indices, data = self._rows
        n = self._problem.A.shape[1]
        return System(sparse.csr_array((data, indices, indptr), (len(self._g), n)), self._roots, np.ones(n))


def _root_weights(problem: Problem) -> np.ndarray:
    if problem.sigma is not None:
        return root_weights(problem.sigma, True)
    if problem.weights is not None:
        return root_weights(problem.weights, False)
    return widen(np.ones(problem.A.shape[0]))
