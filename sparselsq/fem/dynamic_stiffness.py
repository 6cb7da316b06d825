"""The matrix K + i w C - w² M of a frequency, its factor, and the reasons why it can be singular.

The matrix is formed in double-double. Rounding it would cost digits wherever its terms cancel, as near a resonance,
and wherever a small term decides, as the inertia of a free body at a low frequency does.
"""

import numpy as np
from scipy import sparse

from ..certificates import checks, verdicts
from ..certificates.terms import TOLERANCE
from ..errors import SparseLsqError
from ..kernels.congruence import quadratic
from ..kernels.doubledouble import times, widen
from ..linalg.kkt.patterns import on_pattern
from ..problem.complex_to_real import real_if_possible
from ..problem.options import Options
from ..problem.real_form import RealForm
from ..problem.scaling import Scaling
from ..solver.evidence import flat
from ..solver.square import Summed, symmetrised
from ..support import parallel
from ..support.messages import listing
from ..support.precision import as_csr, magnitudes, unit_rows, with_data
from ..support.probing import ROUGH_VECTOR, support
from .linear import Linear
from .rows import Rows

_TWO_PI = np.array([[6.283185307179586], [2.4492935982947064e-16]])  # in double-double
_LARGEST = 1e300  # leaves room for the sum of the terms
# A singular matrix shows a resonance if the inertia is so many times the rounding of the stiffness, and so fixes the
# natural frequency to a percent. It is a convention. With less, a very slender beam would resonate at any frequency.
_CLEAR_INERTIA = 100 * TOLERANCE


class DynamicStiffness:
    """The matrices of all frequencies have one symmetric pattern, which covers those of K, C and M."""

    def __init__(self, K: sparse.csr_array, C: sparse.csr_array, M: sparse.csr_array) -> None:
        K, C, M = self._matrices = [as_csr(real_if_possible(matrix)) for matrix in (K, C, M)]
        present = _marks(K) + _marks(C) + _marks(M)
        self._pattern = pattern = as_csr(present + present.T)
        pattern.sum_duplicates()
        factors = 1, (1j if C.nnz else 0), -1  # those of the terms, apart from the powers of w
        self._entries = np.empty((3, pattern.nnz), np.result_type(K.dtype, M.dtype, factors[1]))
        self._sizes = np.empty((3, pattern.nnz))
        identity = unit_rows(np.arange(K.shape[0]), K.shape[0])
        for k, matrix in enumerate(self._matrices):
            entries = on_pattern([(identity, matrix, identity)], pattern).data
            np.multiply(factors[k], entries, out=self._entries[k])
            np.abs(entries, out=self._sizes[k])
        _, damping, mass = self._sizes.max(axis=1, initial=1.0)
        self.highest_frequency = min(_LARGEST / damping, np.sqrt(_LARGEST / mass)) / (2 * np.pi)
        # The sizes get the signs of K, by which the scaling tells a pressure from a displacement.
        np.copysign(self._sizes, self._entries[0].real.copy(), out=self._sizes)
        self._is_complex_symmetric = self._entries.dtype == complex and all(map(_is_symmetric, self._matrices))
        self._sum = np.empty((2, pattern.nnz), self._entries.dtype)

    def at(self, frequency: float) -> tuple[sparse.csr_array, Summed]:
        """The matrix in doubles, and what is known of its terms. The next call overwrites them."""
        w = times(_TWO_PI, widen(np.array([frequency])))
        powers = np.hstack([w, times(w, w)])
        parts, out = self._entries.view(float), self._sum.view(float)
        parallel.chunks(lambda start, stop: quadratic(start, stop, parts, powers, out), out.shape[1], parts.size)
        total = self._sum if frequency else real_if_possible(self._sum)
        sizes = np.einsum("k,kj->j", np.append(1, powers[0]), self._sizes)
        high, low, sizes = (with_data(self._pattern, entries) for entries in (*total, sizes))
        return high, Summed(low, sizes, self._is_complex_symmetric)

    def terms(self, frequency: float) -> list[sparse.csr_array]:
        """K, i w C and -w² M, each rounded."""
        (K, C, M), w = self._matrices, 2 * np.pi * frequency
        return [K, 1j * w * C, -w * w * M]


class AtFrequency(Linear):
    """The factored model at `frequencies[k]`. Raises UnboundedError at a resonance, or if the body is not held."""

    _soft_advice = (
        "If that is near a resonance, add damping. Otherwise check that the body is held, or use fewer elements."
    )

    def __init__(
        self,
        stiffness: DynamicStiffness,
        frequencies: np.ndarray,
        k: int,
        rows: Rows,
        options: Options,
        like: Linear | None,
    ) -> None:
        self._stiffness = stiffness
        self._frequency = frequencies[k]
        self._name = f"frequencies[{k}] = {self._frequency:.10g} Hz"
        self._matrix_name, self._solution_name = f"K + i w C - w² M at {self._name}", f"u at {self._name}"
        matrix, summed = stiffness.at(self._frequency)
        self._sizes = summed.sizes
        super().__init__(matrix, rows, options, like, summed)
        if self.system.soft is not None and (error := self._singularity(is_held=True)) is not None:
            raise error

    def _not_held(self) -> SparseLsqError:
        return self._singularity(is_held=False) or verdicts.unsolved(
            f"{self._matrix_name} and the constraints together are too ill-conditioned", self._soft_advice.rstrip(".")
        )

    def _singularity(self, is_held: bool) -> SparseLsqError | None:
        """The error for a motion that takes no force, if one is found. If `is_held`, only a resonance is one."""
        B = self._rows.matrix
        form = RealForm.of(self._K, B, sizes=self._sizes)
        if (sample := flat.sampled(form, *symmetrised(form.matrix(self._K)), Options())) is None:
            return None
        v, y = sample.v, sample.y
        K, _, inertia = terms = self._stiffness.terms(self._frequency)
        certificate = checks.balanced_motion(terms, B, Scaling.of_square(self._sizes, B), v, y)
        if certificate is None:
            return None
        dofs = form.numbers(support(sample.scaled_v, ROUGH_VECTOR))
        if abs(np.vdot(v, inertia @ v)) > _CLEAR_INERTIA * abs(v) @ (magnitudes(K) @ abs(v)):
            message = (
                f"{self._name} is a natural frequency to working precision. Its mode moves dofs {listing(dofs)} and is "
                "not damped, so the response has no limit. Add damping, or move the frequency"
            )
        elif is_held:
            return None
        else:
            message = (
                f"at {self._name}, neither stiffness nor inertia resists a motion of dofs {listing(dofs)}, to working "
                "precision. Constrain that part of the body. If it is meant to be free, give it mass and start the "
                "sweep at a higher frequency"
            )
        return verdicts.unbounded(certificate, message, dofs)


def _is_symmetric(A: sparse.csr_array) -> bool:
    form = RealForm.of(A, sparse.csr_array((0, A.shape[0])))
    return symmetrised(form.scaled(A))[1]


def _marks(A: sparse.csr_array) -> sparse.csr_array:
    return with_data(A, np.ones(A.nnz, bool))
