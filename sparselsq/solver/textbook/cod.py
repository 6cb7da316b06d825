"""The complete orthogonal decomposition of Hough and Vavasis, SIAM J. Matrix Anal. Appl. 18 (1997). It is dense.

With the rows of A weighted:

1. A' = Q R P by QR with column pivoting. What remains of a row is set to zero once it falls to a tolerance times its
   original size: the row depends on heavier ones, and its rounding errors must not outweigh the lighter rows.
2. R' = Z U by QR without pivoting.
3. U y = Z' P b.
4. x = Q y.

Exact rows are the first pivots, and fix the first entries of y. Under mild weights the result is refined. Under stiff
ones residuals cannot show its error, which is then taken from a second run with other roundings.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...errors import MethodError
from ...kernels.doubledouble import widen
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.options import DEPENDENCE_TOL
from ...support import memory, parallel
from ...support.precision import EPS, complement, residual
from ..answer import Answer
from ..corrections import Corrections
from ..methods import Task
from ..methods.layered import Layered
from ..methods.unweighted_rows import UnweightedRows, Whitening
from ..plan import Plan
from .dense import divide

_DOWNDATE_TOL = 1e-8  # a squared norm that downdating has brought down to this share has lost half of its digits
# The rows that one call of pivoted QR chooses among, and the share of the largest other row that a pivot must reach.
# Both are conventions. The threshold lets the entries of R exceed their pivot by 1.25, where full pivoting allows 1. A
# higher one, or fewer candidates, take more calls.
_CANDIDATES, _PIVOT_THRESHOLD = 48, 0.8
_COPIES = 7  # copies of the dense matrix in memory at the peak
# Two runs are believed so long as this share remains of each pivot row. Its rounding errors then grow to 1e4 EPS, which
# is about DEPENDENCE_TOL, so that with less they could decide which rows are dependent.
_CLEAR_PIVOT = 1e-4
_CHEAP_REFEREE = 1e7  # a convention: the m n^2 up to which `layered`, the better judge of the error, is always run
# On the difference of two runs. Of two independent normal errors, the first exceeds 5 times their difference once in 16
# times, and more rarely if they have several directions.
_SAFETY_FACTOR = 5


def factor(task: Task) -> "Cod":
    return Cod(task.plan)


class Cod:
    """The complete orthogonal decomposition of a System, with a perturbed second one if refinement cannot serve."""

    method, backend = "cod", "lapack"

    def __init__(self, plan: Plan) -> None:
        system = plan.system
        self._plan = plan
        self._system = system
        m, n = system.F.shape
        memory.require(8.0 * _COPIES * m * n, f"method='cod' is dense, and a {m:,} x {n:,} matrix", "Use 'layered'.")
        system.require_squares("cod")
        plan.options.report("factoring by complete orthogonal decomposition")
        tolerance = DEPENDENCE_TOL if plan.options.dependence_tol is None else plan.options.dependence_tol
        F = UnweightedRows.of(system).dense()
        w = system.root_weights[0]
        self._pivots = _choose_pivots(F, w, tolerance)
        self._first = _Decomposition.of(F, w, self._pivots, tolerance)
        self._refinement = Corrections(system=system, options=plan.options, correct=self._first.correct, rotates=True)
        self._second = None
        if system.beyond_qr or not self._refinement.converges:
            noise = 1 + EPS * np.random.default_rng(6).integers(-1, 2, F.shape)
            self._second = _Decomposition.of(F * noise, w, self._pivots, tolerance, self._first.lengths)

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        system = self._system
        b = g[0] if system.whitener is None else Whitening(system).times(g)[0]
        x = self._first.solve(b)
        if self._second is None:
            answer = self._refinement.solve(g, goal, linear_term, (x, self._multipliers(g, x)))
        elif linear_term is not None:  # without refinement, the rotations would lose its small components
            answer = Layered(self._plan).solve(g, goal, linear_term)
        elif np.isfinite(x).all():
            answer = Answer(x=widen(x), multipliers=None)
            answer = answer.plus("difference of two runs", self._error(self._second, g, b, x))
            answer = answer.plus("rounding of the rotations", EPS * np.sqrt(system.n)).advised("Try method='auto'.")
        else:
            answer = Answer(x=np.zeros((2, system.n)), multipliers=None)
            answer = answer.plus("a column without a pivot", np.inf, "Try a smaller dependence_tol.")
        return replace(answer, dependent=complement(self._pivots, len(b)))

    def _multipliers(self, g: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Those of x. Without them, the first correction would repeat the rounding errors of x, and hide them."""
        system = self._system
        if not system.exact:
            return np.empty(0)
        r = residual(system.F, widen(x), g)
        gradient = np.append(system.weighted_residual(r)[0], np.zeros(system.exact)) @ system.F
        return self._first.correct(gradient, r[0, system.soft :])[1]

    def _error(self, second: "_Decomposition", g: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
        """The error of x, from a second run. Both runs drop the same entries, so `layered` judges if any were."""
        if self._first.clear and len(b) * len(x) ** 2 > _CHEAP_REFEREE:
            return _SAFETY_FACTOR * self._system.relative(second.solve(b) - x, x)
        reference = Layered(self._plan).solve(g, EVERY_DIGIT)
        return self._system.relative(reference.x[0] - x, x) + reference.error


def _choose_pivots(F: np.ndarray, weights: np.ndarray, tolerance: float) -> np.ndarray:
    """The pivot rows of step 1, in order: each has nearly the largest weighted remaining norm.

    LAPACK pivots among the best few rows, for as long as no other row can be much better.
    """
    m, n = F.shape
    soft = len(weights)
    weights = np.append(weights, np.ones(m - soft))
    squares = np.einsum("ij,ij->i", F, F)  # of what remains of each row
    floors = tolerance**2 * squares
    measured = squares.copy()
    basis = np.zeros((n, n))
    pivots = np.empty(n, int)
    open_rows = squares > 0
    k = 0
    while k < n:
        Q = basis[:k]
        rows = np.flatnonzero(open_rows & (np.arange(m) >= (soft if k < m - soft else 0)))
        if not len(rows):
            raise MethodError("method='cod' finds too few independent rows; lower dependence_tol, or raise rank_tol")
        scores = weights[rows] * np.sqrt(np.maximum(squares[rows], _DOWNDATE_TOL * measured[rows]))
        ranking = np.argsort(-scores, kind="stable")
        candidates = rows[ranking[:_CANDIDATES]]
        best_outside = scores[ranking[_CANDIDATES:]].max(initial=0.0)
        rest = _remainder(F[candidates], Q)
        squares[candidates] = measured[candidates] = np.einsum("ij,ij->i", rest, rest)
        open_rows[candidates] = independent = squares[candidates] > floors[candidates]
        if not independent.any():
            continue
        candidates, rest = candidates[independent], rest[independent]
        V, R, order = linalg.qr(weights[candidates] * rest.T, mode="economic", pivoting=True, check_finite=False)
        sizes = abs(R.diagonal())[: n - k]
        candidates = candidates[order][: n - k]
        accurate = (sizes / weights[candidates]) ** 2 > np.maximum(
            _DOWNDATE_TOL * measured[candidates], floors[candidates]
        )
        accurate[0] = True
        count = int(np.append(accurate & (sizes >= _PIVOT_THRESHOLD * best_outside), False).argmin())
        new = V[:, :count].T
        basis[k : k + count] = new - (new @ Q.T) @ Q
        pivots[k : k + count] = candidates[:count]
        open_rows[candidates[:count]] = False
        squares -= (_product(basis[k : k + count], F) ** 2).sum(axis=0)
        k += count
    return pivots


def _product(A: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The product A @ rows.T, in parts whose sizes do not depend on the number of threads."""
    parts = np.array_split(rows, max(1, rows.size // parallel.TASK_ENTRIES // 4))
    return np.hstack(parallel.each(lambda part: A @ part.T, parts))


def _remainder(rows: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The rows, orthogonalised against those of Q. The second pass removes the rounding errors of the first."""
    for _ in range(2):
        rows = rows - (rows @ Q.T) @ Q
    return rows


def _householder(M: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The reflectors and R of a tall matrix, in place. Recursive panels are faster than those of `linalg.qr`."""
    n = M.shape[1]
    if not n:
        return (M, np.empty(0)), M[:0]
    V, T, _ = linalg.lapack.dgeqrt(min(n, 64), M, overwrite_a=True)
    return (V, T[np.arange(n) % len(T), np.arange(n)]), np.triu(V[:n])


@dataclass(frozen=True, eq=False)
class _Decomposition:
    """The factors. In the coordinates y = Q'x, the exact rows are [E, 0], and the weighted soft rows are [C, Z U]."""

    Q: np.ndarray
    exact: np.ndarray
    soft: np.ndarray
    weights: np.ndarray
    E: np.ndarray
    C: np.ndarray
    reflectors: tuple[np.ndarray, np.ndarray]
    U: np.ndarray
    lengths: np.ndarray  # for each row that is not a pivot, the number of leading entries that are kept
    clear: bool  # whether nothing was dropped, and no pivot row is nearly dependent

    @classmethod
    def of(
        cls, F: np.ndarray, weights: np.ndarray, pivots: np.ndarray, tolerance: float, lengths: np.ndarray | None = None
    ) -> "_Decomposition":
        p = len(F) - len(weights)
        Q, R = linalg.qr(F[pivots].T, check_finite=False)
        others = complement(pivots, len(F))
        others = others[np.argsort(-weights[others], kind="stable")]
        soft = np.concatenate([pivots[p:], others])
        n = len(Q)
        L = np.empty((len(soft), n), order="F")
        L[: n - p] = R.T[p:]
        L[n - p :] = _product(Q.T, F[others]).T
        rest = L[n - p :]
        squares = np.einsum("ij,ij->i", F, F)[others]
        short = np.flatnonzero(rest[:, -1] ** 2 <= tolerance**2 * squares if lengths is None else lengths < n)
        tails = np.cumsum(rest[short, ::-1] ** 2, axis=1)[:, ::-1]
        if lengths is None:  # as if each row had been tested after every pivot
            lengths = np.full(len(others), n)
            lengths[short] = (tails > tolerance**2 * tails[:, :1]).sum(axis=1)
        rest[short] *= np.arange(n) < lengths[short, None]
        L *= weights[soft, None]
        reflectors, U = _householder(L[:, p:])
        clear = (lengths == n).all() and (abs(R.diagonal()) >= _CLEAR_PIVOT * np.linalg.norm(R, axis=0)).all()
        return cls(
            Q=Q,
            exact=pivots[:p],
            soft=soft,
            weights=weights[soft],
            E=R.T[:p, :p],
            C=L[:, :p],
            reflectors=reflectors,
            U=U,
            lengths=lengths,
            clear=clear,
        )

    def solve(self, b: np.ndarray) -> np.ndarray:
        fixed = divide(self.E, b[self.exact], lower=True)
        if not len(self.U):
            return self.Q @ fixed
        rest = (self.weights * b[self.soft] - self.C @ fixed)[:, None]
        rest = linalg.lapack.dormqr("L", "T", *self.reflectors, rest, 64)[0][: len(self.U), 0]
        return self.Q @ np.concatenate([fixed, divide(self.U, rest, lower=False)])

    def correct(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The refinement step dx, dy for a gradient and the residual `gap` of the exact rows."""
        p = len(self.exact)
        rows = self.exact - len(self.soft)
        h = gradient @ self.Q
        fixed = divide(self.E, gap[rows], lower=True)
        moved = self.C @ fixed
        free = np.empty(0)
        if len(self.U):
            rotated = linalg.lapack.dormqr("L", "T", *self.reflectors, moved[:, None], 64)[0]
            fit = divide(self.U.T, h[p:], lower=True)
            free = divide(self.U, fit - rotated[: len(fit), 0], lower=False)
            rotated[: len(fit), 0] = fit
            moved = linalg.lapack.dormqr("L", "N", *self.reflectors, rotated, 64)[0][:, 0]
        dy = np.empty(p)
        dy[rows] = divide(self.E.T, moved @ self.C - h[:p], lower=False)
        return self.Q @ np.concatenate([fixed, free]), dy
