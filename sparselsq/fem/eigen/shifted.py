"""The factors of K - shift M under the rows B, each with its confirmed inertia. All arrays here are real."""

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.scaling import Scaling
from ...problem.system import System
from ...solver.methods.reduced_point import ReducedPoint
from ...solver.quadratic.stationary import SOFT
from ...support.precision import as_csr, norm, residual

_REFINED = Goal(tolerance=1e-12, rtol=1e-11)  # for a refined solve, which is below the residual of a Lanczos vector


class Frame:
    """The pencil in a further `scaling`, if any, that suits shifts of about this size. They all share one analysis.

    The `system` has the scaled rows, and `low` their rounding errors, unscaled. `K_low` has those of K.
    """

    def __init__(
        self,
        K: sparse.csr_array,
        K_low: sparse.csr_array | None,
        M: sparse.csr_array,
        system: System,
        scaling: Scaling | None,
        shift: float,
        low: sparse.csr_array | None = None,
    ) -> None:
        self.system = system
        self.shift = shift
        self.factors = np.ones(system.n)
        self.low = low
        if scaling is not None:
            K, M = scaling.symmetric(K), scaling.symmetric(M)
            K_low = None if K_low is None else scaling.symmetric(K_low)
            self.factors = scaling.column_factors[:, 0]
            self.low = None if low is None else scaling.matrix(low)
        self._K = K
        self._K_low = K_low
        self._M = M
        self._first: ReducedPoint | None = None

    def inverse(self, shift: float) -> "Inverse | None":
        H, low = self._K, self._K_low
        if shift:
            # The sum rounds small masses away beside stiff springs. The count is confirmed for the matrix with them.
            inertial = self._M * shift
            H = as_csr(self._K - inertial)
            lost = self._K - H - inertial
            low = as_csr(lost if low is None else lost + low)
        point = ReducedPoint(self.system, Options(), H, like=self._first, low=low)
        negative = point.negative_eigenvalues()
        self._first = self._first or point
        return None if negative is None else Inverse(self, point, shift, negative)


class Inverse:
    """That of K - shift M, on the motions that the rows allow. It has so many `negative` eigenvalues."""

    def __init__(self, frame: Frame, point: ReducedPoint, shift: float, negative: int) -> None:
        self.shift = shift
        self.negative = negative
        self._system = frame.system
        self._factors = frame.factors[:, None]
        self._low = frame.low
        self._point = point
        self._refinement = point.refinement(point.inverse)

    def response(self, F: np.ndarray) -> np.ndarray:
        """The displacements under the forces F, by the factor alone."""
        point = self._point
        return self._factors * point.reduced.response(point.inverse, self._factors * F)

    def refined_response(self, F: np.ndarray) -> np.ndarray:
        no_gap = np.zeros((2, self._system.exact, F.shape[1]))
        answers = self._refinement.solve_block(no_gap, widen(self._factors * F), _REFINED)
        return self._factors * answers.x[0]

    def is_soft(self) -> bool:
        """Whether some motion takes next to no force, by two steps of inverse iteration."""
        point = self._point
        x = point.reduced.response(point.inverse, np.random.default_rng(34).standard_normal(self._system.n))
        return SOFT * norm(point.reduced.response(point.inverse, x)) > norm(x)

    def balanced(self, KX: np.ndarray, R: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The double-double forces KX less the reactions to the residuals R, and their work on the gaps of X."""
        system = self._system
        if (np.diff(system.F.indptr) == 1).all():  # the solves leave a prescribed dof at exactly zero
            forces = KX[0].copy()
            forces[system.F.indices] -= R[system.F.indices]
            return forces, np.zeros(X.shape[1])
        Y = -self._refinement.correct(self._factors * R, np.zeros((system.exact, R.shape[1])))[1]
        forces = residual(system.transposed, widen(Y), self._factors * KX)[0]
        if self._low is not None:
            forces -= self._low.T @ Y
        return forces / self._factors, (Y * self._gaps(X)).sum(axis=0)

    def correction(self, R: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps that remove the residuals R and the gaps of X, and the energy of each."""
        R, gaps = self._factors * R, self._gaps(X)
        S, Y = self._refinement.correct(R, gaps)
        return self._factors * S, abs((S * R).sum(axis=0)) + abs((Y * gaps).sum(axis=0))

    def _gaps(self, X: np.ndarray) -> np.ndarray:
        X = X / self._factors
        gaps = -residual(self._system.F, widen(X), np.zeros((2, self._system.exact, X.shape[1])))[0]
        return gaps if self._low is None else gaps + self._low @ X
