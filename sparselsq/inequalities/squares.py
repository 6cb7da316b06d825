"""What a search needs to know of a least-squares problem: its faces are confirmed and assessed on the original rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..problem.options import SEARCHES, Options
from ..problem.stiffness import STIFF
from ..problem.system import System
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, magnitudes, scale_rows
from .exact_faces import ExactFaces, Solved
from .guesses import lawson_hanson
from .guesses.close_up import CloseUp
from .pivoting import finish
from .program import Point, Program
from .search import FEW_PIVOTS, MOST_PIVOTS, Optimum, Search
from .verification import DEPENDENT_FACE, MISSED_LIMIT, NEARLY_ACTIVE, uncertainty

# A problem is left to the dense methods of Lawson and Hanson up to this m n min(m, n), if this share of its entries is
# nonzero. Both are conventions. Wider limits make that guess slow, and narrower ones leave more ill-conditioned
# problems to searches on the normal matrix.
_DENSE_FLOPS = 2e9
_DENSE_SHARE = 0.25
# The same for a sparse matrix that is wide. Its normal matrix is singular, so the other cheap guesses are poor. At this
# size the dense method takes about as long as the interior-point method does on a band.
_WIDE_FLOPS = 2e8
_ADVICE = (
    "The problem is too stiff to confirm which inequalities are active; make the heaviest rows exact, or add damp."
)


@dataclass(frozen=True, eq=False)
class Squares:
    """The Objective of `bounded.solve`: the sum of squares of M x - target, where M is the weighted soft rows.

    The program is that of their normal equations. It only finds the optimal face, so stiff weights are clipped.
    """

    system: System
    program: Program
    exact: ExactFaces
    M: sparse.csr_array
    target: np.ndarray
    weights: np.ndarray
    starts_in_multiprecision: bool

    @classmethod
    def of(cls, system: System, g: np.ndarray, lower: np.ndarray, upper: np.ndarray, options: Options) -> Self:
        """The limits are those of the System's exact rows, followed by those of its unknowns."""
        w, soft = system.root_weights[0], system.soft
        if system.stiff:
            w = np.clip(w, np.median(w) / 2.0**STIFF, np.median(w) * 2.0**STIFF)
        M = scale_rows(system.F[:soft], w)
        if system.whitener is not None:
            M = as_csr(system.whitener[:soft, :soft] @ M)
        target = _weighted(system, w, g[0, :soft])
        program = _program(system, M, target, lower, upper)
        inner = replace(options.inner(), method="auto" if options.method in SEARCHES else options.method)
        exact = ExactFaces(system, g, program, inner)
        return cls(system, program, exact, M, target, w, system.stiff and options.method == "auto")

    def guess(self, close_up: CloseUp | None) -> Point | None:
        (m, n), p = self.M.shape, self.system.exact
        program = self.program if close_up is None else close_up.program
        is_small_and_wide = m < n and 0 < m * m * n <= _WIDE_FLOPS
        if not program.held[:p].all() or not (is_dense(self.M) or is_small_and_wide):
            return None
        A, unit = self._dense
        if close_up is None:
            return lawson_hanson.guess(program, A, self.target / unit, p)
        if not isinstance(close_up.centre.result, Solved):  # it has been solved on the normal matrix
            return None
        b = _weighted(self.system, self.weights, close_up.centre.result.residual) / unit / close_up.scale
        # The rounding errors of a large residual would hide the multipliers again.
        return lawson_hanson.guess(program, A, b, p) if abs(b).max() < 1 / np.sqrt(EPS) else None

    @cached_property
    def _dense(self) -> tuple[np.ndarray, float]:
        """M for the program's unknowns, and the unit in which its longest column has the norm 1."""
        A = self.M.toarray() * np.ldexp(1.0, self.program.x_exponents[: self.system.n])
        unit = float(np.linalg.norm(A, axis=0).max())
        return A / unit, unit

    def confirmed(self, search: Search, guess: Point) -> Point | None:
        point, done = finish(self.program, self.exact, guess, FEW_PIVOTS, search.closer, search.show, persist=False)
        return point if done else None

    def finished(self, search: Search, point: Point) -> Point:
        """The optimum on the original rows, from a point whose face may have been solved on the normal matrix alone."""
        if isinstance(point.result, Solved):
            return point
        guess = self.program.point(point.x, point.z, point.side)
        point, done = finish(self.program, self.exact, guess, MOST_PIVOTS, search.closer, search.show)
        if not done:
            search.examiner.give_up(point)
        return point

    def assessed(self, search: Search, point: Point) -> Optimum:
        program, exact = self.program, self.exact
        point = self.finished(search, point)
        answer = point.result.answer
        assessment = answer.assessment.plus("multipliers of doubtful sign", point.result.sign_error, _ADVICE)
        assessment = assessment.plus(DEPENDENT_FACE, exact.dependence_error(point), _ADVICE)
        assessment = assessment.plus(NEARLY_ACTIVE, uncertainty(program, exact.solve_near, point), _ADVICE)
        doubt = None
        if program.misses_a_limit(point.x, rows=exact.rows):
            doubt = MISSED_LIMIT
        elif exact.stiff:
            doubt = "under such weights, the multipliers may have fewer digits than x"
        elif answer.method != "cholesky" and point.result.residual.any() and not point.tolerated:
            doubt = f"the face was solved by {answer.method}, whose multipliers may have fewer digits than x"
        # Multiprecision needs a single optimum, and would not take nearly dependent rows as the face's solver has.
        record = answer.record() | {"assessment": assessment, "final": answer.final or not point.result.unique}
        return Optimum(point=point, doubt=doubt, **record)

    def in_multiprecision(self, guess: Point, is_precaution: bool) -> Optimum:
        point = self.exact.precise_optimum(guess, is_precaution)
        return Optimum(point=point, **point.result.answer.record())


def is_dense(A: sparse.csr_array) -> bool:
    """Whether A is full enough, and small enough, for the methods of Lawson and Hanson."""
    m, n = A.shape
    return A.nnz > _DENSE_SHARE * m * n and m * n * min(m, n) <= _DENSE_FLOPS


def _weighted(system: System, w: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values of the soft rows, times the root weights w and without their correlations."""
    return w * values if system.whitener is None else system.whitener[: system.soft, : system.soft] @ (w * values)


def _program(system: System, M: sparse.csr_array, target: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Program:
    """A dense row would fill H, so its residual becomes an unknown of its own."""
    dense = dense_rows.detect(M)
    rows, sides, C = M, target, system.exact_rows
    if k := int(dense.sum()):
        rows = as_csr(sparse.block_diag([M[~dense], sparse.eye_array(k)], format="csr"))
        sides = np.pad(target[~dense], (0, k))
        identity = sparse.eye_array(k + system.exact, k, k=-system.exact, format="csr")
        C = as_csr(sparse.hstack([sparse.vstack([C, M[dense]], format="csr"), identity], format="csr"))
        lower, upper = (
            np.concatenate([side[: system.exact], target[dense], side[system.exact :], np.full(k, free)])
            for side, free in ((lower, -np.inf), (upper, np.inf))
        )
    program = Program.of_squares(rows, sides, C, lower, upper)
    sizes, scales = magnitudes(M), np.ldexp(1.0, -program.scaling.columns[: system.n])
    coupling = np.append(scales * ((sizes @ scales) @ sizes), np.ones(k))
    return replace(program, outer_units=np.pad(system.units, (0, k)), coupling=coupling)
