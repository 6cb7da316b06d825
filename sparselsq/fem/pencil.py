"""The matrices K - shift M under constraints: their inverses, and the number of eigenvalues below each shift."""

import numpy as np
from scipy import sparse

from ..certificates.checks import Certificate
from ..errors import InputError
from ..kernels.doubledouble import widen
from ..problem.options import Options
from ..problem.real_form import RealForm
from ..solver.corrections import Corrections
from ..solver.driver import Driver, Failure, Strategy
from ..solver.evidence import flat
from ..solver.methods.reduced_point import ReducedPoint
from ..solver.quadratic.strategies import HESSIAN_NOISE
from ..solver.rank.redundancy import Redundancy
from ..solver.square import symmetrised
from ..support.precision import as_csr, residual, unit_scale

# A shift by this share of the `typical` eigenvalue lifts the zero eigenvalues of a free body to 4500 EPS, well above
# the rounding errors of K. A larger one would reach the lowest elastic modes of a fine mesh.
NEAR_ZERO = 1e-12


class Pencil:
    """K and M are Hermitian, and M is positive semidefinite. `typical` is the eigenvalue of a dof on its own."""

    def __init__(self, K: sparse.csr_array, M: sparse.csr_array, B: sparse.csr_array, shift: float) -> None:
        self.K = K
        self.M = M
        self.n = K.shape[0]
        self._options = Options()
        masses = M.diagonal().real
        stiffnesses = abs(K.diagonal())
        has_both = (stiffnesses > 0) & (masses > 0)
        ratios = stiffnesses[has_both] / masses[has_both]
        if not len(ratios):  # as where all the mass hangs on reference nodes
            ratios = np.array([stiffnesses.max() / masses.max() or 1.0])
        self.typical, self.largest = float(np.median(ratios)), float(ratios.max())
        self._form = form = RealForm.of(K + (abs(shift) + NEAR_ZERO * self.typical) * M, B)
        self.dtype = complex if form.paired else float
        self._K, self._M = _hermitian(form.matrix(K), "K"), _hermitian(form.matrix(M), "M")
        self._system = system = form.system
        if system.exact:
            self._system = system.reduced(np.empty(0, int), Redundancy(system, self._options).kept)
        self.fewest = int((masses > 0).sum()) - self._system.exact // (1 + form.paired)  # of its finite eigenvalues
        self._first: ReducedPoint | None = None

    def inverse(self, shift: float) -> "Inverse":
        """Raises Failure if the matrix seems to be singular."""
        point = self._point(shift)
        return Inverse(self._form, point, Driver(_FACTORS, point).factor(), shift)

    def free_motion(self, B: sparse.csr_array) -> Certificate | None:
        """One that the rows B allow, with neither stiffness nor mass. It is a null vector of K + s M for every s."""
        whole = self.K + self.typical * self.M
        form = RealForm.of(whole, B)
        return flat.free_motion(self.K, B, form, symmetrised(form.matrix(whole)), self._options, self.M)

    def below(self, shift: float) -> int | None:
        """The negative eigenvalues of the matrix, by Sylvester's law. None if its factorization breaks down."""
        count = self._point(shift).eigenvalues_below(0.0)
        return None if count is None else count // (1 + self._form.paired)

    def stiffness(self, X: np.ndarray) -> np.ndarray:
        """K X, correct to rounding however much its terms cancel, as they do in a smooth mode."""
        form, factors = self._form, self._form.scaling.column_factors
        X = widen(form.split(X) / factors)
        return form.joined(-residual(self._K, X, np.zeros_like(X))[0] / factors)

    def _point(self, shift: float) -> ReducedPoint:
        point = ReducedPoint(self._system, self._options, as_csr(self._K - shift * self._M), like=self._first)
        self._first = self._first or point
        return point


class Inverse:
    """That of K - shift M, without refinement. `below` is the number of that matrix's negative eigenvalues."""

    def __init__(self, form: RealForm, point: ReducedPoint, refinement: Corrections, shift: float) -> None:
        self._form = form
        self._point = point
        self._refinement = refinement
        self.shift = shift
        self.below = point.negative // (1 + form.paired)

    def __call__(self, F: np.ndarray) -> np.ndarray:
        form, factors, point = self._form, self._form.scaling.column_factors, self._point
        F = factors * form.split(F)
        X = point.reduced.response(point.inverse, F[:, 0] if F.shape[1] == 1 else F)
        return form.joined(factors * X.reshape(F.shape))

    def balance(self, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response to F, and the part of F that the reactions leave."""
        form, factors, system = self._form, self._form.scaling.column_factors, self._refinement.system
        F = factors * form.split(F)
        X, Y = self._refinement.correct(F, np.zeros((system.exact, F.shape[1])))
        return form.joined(factors * X), form.joined((F + system.transposed @ Y) / factors)


def _regular(refinement: Corrections) -> Corrections:
    if not refinement.determines_x:
        raise Failure("the matrix is singular to its working precision")
    return refinement


_FACTORS: tuple[Strategy[ReducedPoint, Corrections], ...] = (
    Strategy("saddle", lambda point: _regular(point.by_static_pivoting(HESSIAN_NOISE))),
    Strategy("saddle", lambda point: _regular(point.by_lu(HESSIAN_NOISE)), backend="superlu"),
)


def _hermitian(scaled: sparse.csr_array, name: str) -> sparse.csr_array:
    unit = unit_scale(abs(scaled.data).max(initial=0.0))
    matrix, symmetric = symmetrised(scaled * unit)
    if not symmetric:
        raise InputError(f"modes need a symmetric or Hermitian {name}. For others, use scipy.sparse.linalg.eigs", name)
    return matrix * (1 / unit)
