"""What the classical dense methods share: the weighted arrays, the elimination of constraints, and refinement."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import linalg

from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.system import System
from ...support import memory
from ...support.interruptible import interruptibly
from ...support.precision import unit_scale
from ..answer import Answer
from ..corrections import Corrections
from ..sensitivity import Pair

_COPIES = 5  # copies of the dense matrix in memory at the peak
_BLOCK = 32  # reflections applied at once


class Decomposition(Protocol):
    """A dense factorization of A and B together."""

    def solve(self, b: np.ndarray, d: np.ndarray, gradient: np.ndarray) -> Pair:
        """x and y with A'A x - B'y = A'b + gradient and B x = d."""


class DenseMethod:
    """A dense factorization of a System, whose solutions are refined.

    `decompose` gets A, weighted and with columns of length near 1, and B, with rows of length near 1.
    """

    backend = "lapack"

    def __init__(
        self,
        system: System,
        options: Options,
        decompose: Callable[[np.ndarray, np.ndarray], Decomposition],
        method: str,
    ) -> None:
        self.method = method
        self._system = system
        m, n = system.F.shape
        what = f"method={method!r} is dense, and a {m:,} x {n:,} matrix"
        memory.require(8.0 * _COPIES * max(m, n) * n, what, "Use method='auto'.")
        system.require_squares(method)
        options.report(f"factoring by the dense method {method!r}")
        A, B = np.split(system.weighted(np.ones(system.exact)).toarray(), [system.soft])
        lengths = np.linalg.norm(A, axis=0)
        lengths[lengths == 0] = lengths.max(initial=0.0) or 1.0
        # Constraints mix the unknowns, and scales that suit A alone could ruin their condition.
        self._scales = unit_scale(np.full(n, lengths.max()) if system.exact else lengths)
        A *= self._scales
        B *= self._scales
        self._weights = unit_scale(np.linalg.norm(B, axis=1))
        self._decomposition = interruptibly(lambda: decompose(A, self._weights[:, None] * B), max(m, n) * n**2)
        self._refinement = Corrections(system=system, options=options, correct=self._correct, rotates=True)

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        system = self._system
        b = g[0] * np.append(system.root_weights[0], np.ones(system.exact))
        b, d = np.split(b if system.whitener is None else system.whitener @ b, [system.soft])
        advice = f"The problem is too ill-conditioned or too stiff for method={self.method!r}; try 'auto'."
        return self._refinement.solve(g, goal, linear_term, self._solve(b, d, np.zeros(system.n)), advice)

    def _correct(self, gradient: np.ndarray, gap: np.ndarray) -> Pair:
        return self._solve(np.zeros(self._system.soft), gap, gradient)

    def _solve(self, b: np.ndarray, d: np.ndarray, gradient: np.ndarray) -> Pair:
        x, y = self._decomposition.solve(b, self._weights * d, self._scales * gradient)
        return self._scales * x, self._weights * y


class Householder:
    """M = Q R, with Q kept as reflections."""

    def __init__(self, M: np.ndarray) -> None:
        size = min(M.shape)
        self._factors = None
        self.R = np.zeros((0, M.shape[1]))
        if size:
            packed, blocks, _ = linalg.lapack.dgeqrt(min(_BLOCK, size), M)
            self._factors = (packed[:, :size], blocks)
            self.R = np.triu(packed[:size])

    def rotate(self, M: np.ndarray) -> np.ndarray:
        """Q' M."""
        return self._apply(M, "T")

    def restore(self, M: np.ndarray) -> np.ndarray:
        """Q M."""
        return self._apply(M, "N")

    def _apply(self, M: np.ndarray, form: str) -> np.ndarray:
        if self._factors is None or not M.size:
            return M.copy()
        return linalg.lapack.dgemqrt(*self._factors, M.reshape(len(M), -1), trans=form)[0].reshape(M.shape)


class Free(Protocol):
    """A factorization of the unconstrained problem that remains once the constraints are eliminated."""

    def solve(self, b: np.ndarray, gradient: np.ndarray) -> Pair:
        """The x with A'(b - A x) + gradient = 0, and the residual b - A x, times the rows' signs if they have any."""


class Elimination:
    """The null-space method.

    With B' = [Q1, Q2] [R; 0], the constraints fix Q1'x, and `free` solves for Q2'x with the matrix A Q2.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, free: Callable[[np.ndarray], Free]) -> None:
        self.constraints = Householder(B.T)
        rotated = self.constraints.rotate(A.T).T
        self._A1 = rotated[:, : len(B)]
        self.free = free(rotated[:, len(B) :])

    def solve(self, b: np.ndarray, d: np.ndarray, gradient: np.ndarray) -> Pair:
        R = self.constraints.R
        constrained, rest = np.split(self.constraints.rotate(gradient), [len(d)])
        fixed = divide(R.T, d, lower=True)
        free, r = self.free.solve(b - self._A1 @ fixed, rest)
        return self.constraints.restore(np.append(fixed, free)), divide(R, -constrained - r @ self._A1)


def divide(T: np.ndarray, b: np.ndarray, lower: bool = False) -> np.ndarray:
    """The solution of a triangular system, or infinities if it is singular."""
    if not b.size or not T.diagonal().all():
        return np.full(b.shape, np.inf)
    return linalg.solve_triangular(T, b, lower=lower, check_finite=False)
