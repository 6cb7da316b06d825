"""The pencil K - shift M under constraints, as real matrices in a scaling where the diagonal of K is near 1."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...kernels.doubledouble import widen
from ...kernels.scaling import row_maxima
from ...problem.options import Options
from ...problem.real_form import RealForm
from ...solver.rank.redundancy import dropped_rows
from ...solver.square import symmetrised
from ...support.precision import as_csr, magnitudes, product, residual, scale, unit_scale
from .echelon import separated
from .shifted import Frame, Inverse

# The first shift, as a share of the `least` ratio. It lifts the zero eigenvalues of a free body to 450,000 EPS, so one
# factorization usually suffices. It decides only the speed, as the search moves a shift that is too small or too large.
NEAR_ZERO = 1e-10
# A scaling serves until a diagonal entry has changed by this factor. With more, pivots would pass for weak or tiny.
_DRIFT = 64.0
_FEW_ROWS = 64  # apart from prescribed values; testing so many for near dependence takes milliseconds


class Pencil:
    """K and M are Hermitian. Either M is positive semidefinite (`has_mass`), or K is where the rows B leave u free.

    That matrix gives the inner product. The caller's eigenvalues are `unit` times those of this pencil, and vectors are
    complex if the caller's matrices are.

    Attributes:
        least, largest: The extreme ratios K_ii / M_ii, which are the eigenvalues of single dofs.
        most: An upper bound on the number of finite eigenvalues.
        doubt: Why the rows that were dropped may not be redundant. It is empty if they surely are.
    """

    def __init__(self, K: sparse.csr_array, M: sparse.csr_array, B: sparse.csr_array, has_mass: bool) -> None:
        self.n = K.shape[0]
        self.has_mass = has_mass
        stiffnesses = abs(K.diagonal())
        borrowed = _borrowed_stiffnesses(stiffnesses, B)
        masses = abs(M.diagonal()) if has_mass else _coupled_sizes(M, stiffnesses + borrowed)
        ratios = (stiffnesses + borrowed + _condensed_stiffnesses(K, stiffnesses))[masses > 0] / masses[masses > 0]
        ratios = ratios[ratios > 0] if ratios.any() else np.ones(1)
        self.unit = float(1 / unit_scale(ratios.min()))
        self.least, self.largest = float(ratios.min() / self.unit), float(ratios.max() / self.unit)

        lacking = borrowed + (stiffnesses == 0) * NEAR_ZERO * ratios.min() * masses
        sizes = as_csr(K + sparse.diags_array(lacking)) if lacking.any() else K
        self._form = form = RealForm.of(sizes.astype(np.result_type(K.dtype, M.dtype), copy=False), B)
        self.dtype = complex if form.paired else float
        self.K, self._K_low = _hermitian(form.matrix(K), "K")
        self.M, self._M_low = _hermitian(form.matrix(M) * self.unit, "M" if has_mass else "Kg")
        system = form.system
        self.doubt = ""
        if (redundancy := dropped_rows(system, Options())) is not None:
            system, self.doubt = system.with_kept_rows(redundancy.kept), redundancy.doubt
        self._copies = 1 + form.paired
        self._rows = system.F
        self.most = min(int(np.count_nonzero(masses)), self.n - system.exact // self._copies)

        squares = form.scaling.column_factors[:, 0] ** 2
        self._borrowed = np.repeat(borrowed, self._copies) * squares
        self._masses = np.repeat(masses, self._copies) * self.unit * squares
        self._has_few_rows = np.count_nonzero(np.diff(system.F.indptr) > 1) <= _FEW_ROWS
        self._frame = self._prepared(Frame(self.K, self._K_low, self.M, system, None, shift=0.0))

    def inverse(self, shift: float) -> Inverse | None:
        """That of K - shift M, or None if no factor is good enough to confirm its inertia."""
        for frame in self._frames(shift):
            if (inverse := frame.inverse(shift)) is not None:
                self._frame = frame
                return inverse
        return None

    def below(self, shift: float) -> int | None:
        """The confirmed number of negative eigenvalues of K - shift M. It grows by one at each eigenvalue."""
        inverse = self.inverse(shift)
        return None if inverse is None else self.counted(inverse)

    def counted(self, inverse: Inverse) -> int:
        return inverse.negative // self._copies

    def real(self, X: np.ndarray) -> np.ndarray:
        return self._form.split(X)

    def joined(self, X: np.ndarray) -> np.ndarray:
        """The inverse of `real`."""
        return self._form.joined(X)

    def displacements(self, X: np.ndarray) -> np.ndarray:
        """In the caller's units."""
        return X * self._form.scaling.column_factors[:: self._copies]

    def forces(self, F: np.ndarray) -> np.ndarray:
        return F / self._form.scaling.column_factors[:: self._copies]

    def mass(self, X: np.ndarray) -> np.ndarray:
        return self.joined(product(self.M, self.real(X)))

    def weighted(self, X: np.ndarray) -> np.ndarray:
        """X times the matrix of the inner product."""
        return self.mass(X) if self.has_mass else self.joined(self.exact_stiffness(X)[0])

    def exact_stiffness(self, X: np.ndarray) -> np.ndarray:
        """K X in real double-double, since its terms cancel in a smooth mode."""
        return _exact_product(self.K, self._K_low, self.real(X))

    def exact_mass(self, X: np.ndarray) -> np.ndarray:
        """M X, rounded once."""
        return self.joined(_exact_product(self.M, self._M_low, self.real(X))[0])

    def terms(self, matrix: sparse.csr_array, X: np.ndarray) -> np.ndarray:
        """The sums of the sizes of the terms in a product with K or M."""
        return abs(self.joined(magnitudes(matrix) @ abs(self.real(X))))

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Vectors that have about as much of one eigenvector as of any other, whatever their masses."""
        X = self.joined(rng.standard_normal((len(self._masses), count)))
        masses = self._masses[:: self._copies, None]
        return X / np.sqrt(np.where(masses > 0, masses, np.inf)) if self.has_mass else X

    def _frames(self, shift: float) -> Iterator[Frame]:
        """One whose scaling suits the shift. Few rows are separated at once, and many only if that frame has failed."""
        frame = self._frame
        drift = (1 + abs(shift) * self._masses) / (1 + abs(frame.shift) * self._masses)
        if drift.max() > _DRIFT or drift.min() < 1 / _DRIFT:
            frame = self._prepared(self._rescaled(shift, self._rows))
        yield frame
        if not self._has_few_rows and frame.low is None and (other := self._separated(frame)) is not None:
            yield other

    def _prepared(self, frame: Frame) -> Frame:
        return (self._separated(frame) if self._has_few_rows else None) or frame

    def _separated(self, frame: Frame) -> Frame | None:
        rows = separated(self._rows, frame.factors)
        return None if rows is None else self._rescaled(frame.shift, *rows)

    def _rescaled(self, shift: float, rows: sparse.csr_array, low: sparse.csr_array | None = None) -> Frame:
        sizes = as_csr(self.K + sparse.diags_array(self._borrowed + abs(shift) * self._masses))
        form = RealForm.of(sizes, rows)
        return Frame(self.K, self._K_low, self.M, form.system, form.scaling, shift, low)


def _borrowed_stiffnesses(stiffnesses: np.ndarray, B: sparse.csr_array) -> np.ndarray:
    """For each dof without stiffness, such as a reference node, that of the dofs to which the rows B link it."""
    borrowed = np.zeros(len(stiffnesses))
    if not stiffnesses.all():
        B = as_csr(abs(B))
        weights = _row_maxima(scale(B, columns=_reciprocal(np.sqrt(stiffnesses))))
        borrowed = _row_maxima(as_csr(scale(B, _reciprocal(weights)).T)) ** 2
    return borrowed * (stiffnesses == 0)


def _condensed_stiffnesses(K: sparse.csr_array, stiffnesses: np.ndarray) -> np.ndarray:
    """For each zero on the diagonal of a mixed form, the largest entry that eliminating a neighbour would put there."""
    if stiffnesses.all():
        return np.zeros(len(stiffnesses))
    return _row_maxima(scale(as_csr(abs(K)), 1.0 * (stiffnesses == 0), _reciprocal(np.sqrt(stiffnesses)))) ** 2


def _coupled_sizes(M: sparse.csr_array, stiffnesses: np.ndarray) -> np.ndarray:
    """What stands for the diagonal of an indefinite M, whose own may be zero: the largest scaled entry of each row."""
    roots = np.sqrt(stiffnesses)
    roots[roots == 0] = roots.max() or 1.0
    return roots * _row_maxima(scale(as_csr(abs(M)), columns=1 / roots))


def _row_maxima(A: sparse.csr_array) -> np.ndarray:
    return row_maxima(A.indptr, np.arange(A.nnz, dtype=A.indices.dtype), A.data)


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _exact_product(matrix: sparse.csr_array, low: sparse.csr_array | None, X: np.ndarray) -> np.ndarray:
    wide = widen(-X)
    return residual(matrix, wide, np.zeros_like(wide) if low is None else widen(product(low, X)), overwrite_b=True)


def _hermitian(scaled: sparse.csr_array, name: str) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    """The symmetric part, and its rounding errors if it has any. They would move a low eigenvalue by its noise."""
    unit = unit_scale(abs(scaled.data).max(initial=0.0))
    given = as_csr(scaled * unit)
    matrix, symmetric = symmetrised(given)
    if not symmetric:
        message = f"eigenvalues need a symmetric or Hermitian {name}. For others, use scipy.sparse.linalg.eigs"
        raise InputError(message, name)
    if matrix is given:
        return matrix * (1 / unit), None
    lost = given - matrix
    return matrix * (1 / unit), as_csr((lost + lost.T) * (0.5 / unit))
