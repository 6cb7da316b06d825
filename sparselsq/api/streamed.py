"""Least squares on rows that arrive in blocks and are not kept (Golub and Saunders, §4).

The normal equations of [A, b] are summed in double-double, which loses less than a QR factorization in doubles would:
x is off by about 1e-32 times the squared condition number. The sum is as sparse as A'A, however many rows there are.
If that is not enough, a stream that ended before its first batch was full is solved from its rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import verdicts
from ..errors import InputError, SparseLsqError
from ..kernels.doubledouble import root_weights, times, widen
from ..linalg.gram_sum import GramSum
from ..problem import equilibration, validation
from ..problem.goal import Goal
from ..problem.options import Backend, Callback, Options, Progress
from ..problem.problem import Problem, validated
from ..problem.row_names import ConstraintNames
from ..problem.scaling import Scaling
from ..problem.system import System
from ..problem.validation import Matrix, pair
from ..solution import Solution
from ..solver.assessment import TRUSTED_ERROR
from ..solver.driver import Driver, Failure, Strategy
from ..solver.evidence import conflicts, curvature, flat
from ..solver.fit import Fit
from ..solver.forces import basis, polishing
from ..solver.forces.conditions import Conditions
from ..solver.forces.estimates import CONSISTENT, FORCE_TOL, Forces
from ..solver.model import Model
from ..solver.quadratic.equality_qp import EqualityQP
from ..solver.quadratic.strategies import Quadratic
from ..solver.rank.redundancy import Conflict
from ..solver.sensitivity import sensitivity
from ..support.messages import listing
from ..support.precision import EPS, as_csr, cancelling_product, residual, unit_scale, with_data
from ..support.threaded import threaded

_ADVICE = "The rows are too ill-conditioned to be summed; use solve."
# So many entries are gathered, at least, before they are added to the sum. A smaller batch merges the sum more often,
# and a larger one takes more memory.
_BATCH = 100_000
# The low part of the square of 1 / _RANGE is 1e-260 EPS, and its rounding error 5e-292 is still a normal double.
_RANGE = 1e130
# An eigenvalue of the sum counts as zero unless it is this many times the sum's rounding error, so that it has nearly
# two digits. A smaller margin lets rounding errors pass for full rank, and a larger one refuses solvable problems.
_MARGIN = 64
# Rows within 2^this of the typical size count as even. Their sum takes at most a factor of 1e6 from the condition of
# 1e15 that it can resolve. With less, the rows of ordinary streams would be summed twice.
_EVEN_ROWS = 10


@threaded
def solve_streamed(
    blocks: Iterable[tuple[Any, ...]],
    *,
    equality: tuple[Matrix, ArrayLike] | None = None,
    damp: float = 0.0,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Like `solve`, for blocks of rows (A, b) or (A, b, sigma) that are read once, in memory that does not grow.

    The data must be real and of full rank. The solution has no `residual`, but it has the sum of squares.

    Raises:
        ConflictError: Rows of B contradict each other.
        UnboundedError: The rows do not determine all unknowns.
        ConvergenceError: The rows are too ill-conditioned to be summed.
    """
    options = Options(backend=backend, rtol=rtol, threads=threads, progress=progress)
    damp = validation.number(damp, "damp", 0.0)
    total = _NormalEquations()
    for number, block in enumerate(blocks):
        try:
            total.add(block)
        except InputError as error:
            raise InputError(f"block {number}: {error}", error.argument, error.index) from None
    if (n := total.n) is None:
        raise InputError("blocks is empty; give at least one pair (A, b)", "blocks")
    goal = Goal.asked(rtol, x0, callback, (n, 1), single=True)
    if damp:
        total.add((damp * sparse.eye_array(n), np.zeros(n)))
    B, d = (sparse.csr_array((0, n)), ()) if equality is None else pair(equality, "equality", "(B, d)")
    B = validation.matrix(B, "B", n)
    d = validation.vector(d, "d", B.shape[0], "B")
    validation.refuse_complex("solve_streamed", B=B, d=d)
    stream = _Stream(total, total.all_rows(), B, d, options, goal)
    try:
        fit = Driver(_TABLE, stream).solve(
            lambda fit: fit, replace(goal, tolerance=TRUSTED_ERROR) if rtol is None else goal
        )
    except Failure:
        raise _undetermined(stream) from None
    return fit.solution(single=True, goal=goal)


def _undetermined(stream: "_Stream") -> SparseLsqError:
    B, total = stream.B, stream.total
    if stream.rows is None:
        found = curvature.null_vector_of_sum(total.balanced_terms(), total.rounding, B, stream.options)
    else:
        found = flat.null_vector(sparse.vstack([stream.rows[0][:, : total.n], B], format="csr"), stream.options)
    if found is None:
        obstacle = "the rows are too ill-conditioned to be summed, or their weights differ too much"
        return verdicts.unsolved(obstacle, "Use solve, or give the heaviest rows as equality")
    message = f"the rows do not determine columns {listing(found.support)}. Add constraints or damp, or use solve"
    return verdicts.unbounded(found, message)


class _NormalEquations:
    """The running sum of [A, b]' W [A, b] in double-double.

    Heavy rows hide light ones in it, so that it can be singular although A is not. Once rows of very different sizes
    have come, a second sum takes all further rows at one size. It serves only to tell the two cases apart.
    """

    def __init__(self) -> None:
        self.n: int | None = None
        self.rows = self._waiting = 0
        self._batch: list[tuple[sparse.csr_array, np.ndarray]] = []
        self._sum = GramSum()
        self._balanced: GramSum | None = None
        # The exponents of the columns of A, and then the typical one of a row, as the first batch has them.
        self._exponents: tuple[np.ndarray, int] | None = None

    def add(self, block: Any) -> None:
        if not isinstance(block, tuple | list) or len(block) not in (2, 3):
            raise InputError("each block must be (A, b) or (A, b, sigma)", "blocks")
        problem = validated(block[0], None, block[2] if len(block) == 3 else None, None, None, 0.0, "A", self.n)
        m, self.n = problem.A.shape
        b = validation.vector(block[1], "b", m, "A", problem.ignored)
        sigma = problem.deviations()
        validation.refuse_complex("solve_streamed", A=problem.A, b=b)
        validation.refuse_where(sigma == 0, sigma, "sigma", "pass exact rows in equality")
        used = np.isfinite(sigma)
        rows = sparse.hstack([problem.A, sparse.csr_array(b[:, None])], format="csr")[used]
        mantissas, exponents = np.frexp(sigma[used])
        rows = equilibration.scaled(rows, exponents, np.zeros(self.n + 1, np.int32))
        if rows.nnz and not 1 / _RANGE < abs(rows.data).max() < _RANGE:
            raise InputError(f"the weighted entries must lie from {1 / _RANGE:g} to {_RANGE:g}; rescale them", "A")
        self._batch.append((rows, mantissas))
        self.rows += len(mantissas)
        self._waiting += rows.nnz + len(mantissas) + 100  # the last term is for the objects of a block, however small
        if self._waiting > max(_BATCH, len(self._sum.keys)):
            self._absorb()

    def all_rows(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        """The rows [A, b] and their sigmas, if none has been added to the sum yet."""
        if sum(len(sigma) for _, sigma in self._batch) < self.rows or not self._batch:
            return None
        parts, sigmas = zip(*self._batch, strict=True)
        return sparse.vstack(parts, format="csr"), np.concatenate(sigmas)

    def terms(self) -> list[sparse.csr_array]:
        """The high and low parts of the sum."""
        self._absorb()
        return self._sum.terms((self.n or 0) + 1)

    def balanced_terms(self) -> list[sparse.csr_array]:
        """Those of A'D A, for a diagonal D under which no row hides another."""
        self._absorb()
        return [term[: self.n, : self.n] for term in (self._balanced or self._sum).terms((self.n or 0) + 1)]

    @property
    def is_uneven(self) -> bool:
        """Whether the sum has rows of very different sizes."""
        return self._balanced is not None

    @property
    def rounding(self) -> float:
        """That of an entry of the sum, relative to the norms of its two columns."""
        return EPS**2 * np.sqrt(1 + self.rows / (self.n or 1))

    def _absorb(self) -> None:
        """Add the waiting batch of rows to the sums."""
        if not self._batch:
            return
        parts, mantissas = zip(*self._batch, strict=True)
        rows = sparse.vstack(parts, format="csr")
        excess = self._excess(as_csr(rows[:, : self.n]))
        if self._balanced is not None or abs(excess).max(initial=0) > _EVEN_ROWS:
            even = equilibration.scaled(rows, excess, np.zeros(rows.shape[1], np.int32))
            self._balanced = (self._balanced or self._sum).plus(even, widen(np.ones(len(excess))))
        roots = root_weights(np.concatenate(mantissas), True)
        self._sum = self._sum.plus(rows, times(roots, roots))
        self._batch = []
        self._waiting = 0

    def _excess(self, A: sparse.csr_array) -> np.ndarray:
        """By how many powers of two each row is larger than the typical one."""
        used = np.diff(A.indptr) > 0
        if not used.any():
            return np.zeros(len(used), np.int32)
        if self._exponents is None:
            scaling = Scaling.of_rows(A)
            self._exponents = scaling.columns, int(np.median(scaling.rows[used]))
        columns, typical = self._exponents
        return used * (Scaling.of_rows(A, columns).rows - typical)


@dataclass(frozen=True, eq=False)
class _Stream:
    """A stream that has ended. `rows` are [A, b] and their sigmas, if it was so short that they are still at hand."""

    total: _NormalEquations
    rows: tuple[sparse.csr_array, np.ndarray] | None
    B: sparse.csr_array
    d: np.ndarray
    options: Options
    goal: Goal


def _from_rows(stream: _Stream) -> Fit:
    assert stream.rows is not None
    rows, sigma = stream.rows
    n = stream.B.shape[1]
    model = Model(Problem(A=rows[:, :n], B=stream.B, sigma=sigma), stream.options)
    if model.nullity != 0:
        raise Failure("the rank is not full")
    fit = model.solve(rows[:, [n]].toarray(), stream.d[:, None], stream.goal)
    none = np.empty((0, 1))
    return replace(fit, residual=none, weighted_residual=none, dependent_rows=np.empty(0, int), final=True)


def _from_sum(stream: _Stream) -> Fit:
    terms = stream.total.terms()
    rows = stream.total.rows
    B = stream.B
    d = stream.d
    n = B.shape[1]
    H = [term[:n, :n] for term in terms]
    scaling = Scaling.of_square(H[0], B, semidefinite=True)
    H = [scaling.symmetric(part) for part in H]
    linear_term = scaling.linear_term(np.vstack([term[[n]].toarray()[:, :n] for term in terms]))
    system = System.exact_only(scaling.matrix(B), scaling.units, scaling.row_units)
    rounding = stream.total.rounding
    quadratic = EqualityQP(Quadratic(system, stream.options, H, _MARGIN * rounding, semidefinite=True))
    # The time has gone into the sum, so a loose goal would save next to nothing.
    goal = stream.goal.tightened().in_scaling(scaling, np.zeros(1, int))
    try:
        answer = quadratic.solve(widen(scaling.right_hand_side(d)), linear_term, goal)
    except Conflict as conflict:
        names = ConstraintNames(np.empty(0, int))
        raise conflicts.error(conflict, scaling.rows, B, d[:, None], names, stream.options) from None
    of_gradient = rounding * (with_data(H[0], np.ones(H[0].nnz)) @ abs(answer.x[0]) + np.sqrt(terms[0][n, n]))
    moved = sensitivity(quadratic.reduced, quadratic.inverse, answer.x[0, :, None].copy(), None, of_gradient[:, None])
    answer = answer.plus("rounding of the sum", moved[0]).advised(_ADVICE)
    whole = np.hstack([scaling.unknowns(answer.x), widen(-np.ones(1))])
    image = residual(terms[1], whole, residual(terms[0], whole, np.zeros_like(whole)))
    x = whole[0, :n]
    conditions = Conditions(system, widen(scaling.right_hand_side(d)), H, linear_term)
    forces, error = polishing.found(conditions, answer, stream.options, partial(basis.of_quadratic, quadratic))
    multipliers = forces.multipliers[:, 0]
    if len(d) and answer.error <= TRUSTED_ERROR:
        # Where heavy rows hide light ones, a multiplier below the rounding of the sum's terms need not be zero.
        zero = 0.0 if stream.total.is_uneven else CONSISTENT * conditions.size(answer.x[0])
        error = max(error, _sum_error(quadratic, forces, of_gradient, zero))
        if error > FORCE_TOL and stream.rows is not None:
            raise Failure("the sum leaves too few digits of the multipliers")
    answer = replace(answer, assessment=answer.assessment.itemised(scaling.unknowns(forces.x_errors[:, 0]), error))
    return Fit(
        x=x[:, None],
        residual=np.empty((0, 1)),
        weighted_residual=np.empty((0, 1)),
        multipliers=scaling.multipliers(multipliers)[:, None],
        constraint_violation=float(abs(residual(B, widen(x), widen(d))[0]).max(initial=0.0)),
        rank=n,
        dof=rows + len(quadratic.kept) - n,
        sum_of_squares=np.maximum(0.0, -cancelling_product(as_csr(whole[:1]), image)),
        **answer.record(),
    )


def _sum_error(quadratic: EqualityQP, forces: Forces, of_gradient: np.ndarray, zero: Any) -> float:
    """The relative error of the multipliers from the rounding of the sum: one sample of it, with a margin of 10."""
    force = of_gradient * np.random.default_rng(24).standard_normal(len(of_gradient))
    scale = unit_scale(abs(force).max())
    moved = abs(quadratic.inverse(scale * force, np.zeros(len(quadratic.kept)))[1]).max(initial=0.0) / scale
    return replace(forces, multiplier_errors=np.full((1, 1), 10 * moved)).error(quadratic.task.system, zero)[0]


_TABLE: tuple[Strategy[_Stream, Fit], ...] = (
    Strategy("saddle", _from_sum),
    Strategy("auto", _from_rows, lambda stream: stream.rows is not None),
)
