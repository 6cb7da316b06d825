"""The caller's square system K u - B*y = f, B u = d, real or complex, as a real one with entries near 1."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.precision import as_csr, scale
from .complex_to_real import pairs, real_matrix, unpaired
from .scaling import Scaling
from .system import System

# An earlier scaling is kept while it leaves no unknown more than 2^3 times smaller than a new one would. The diagonal
# then stays above 1/128, which no factor takes for weak. With less, a Newton loop would scale its rows anew more often.
_MOST_DRIFT = 3


@dataclass(frozen=True, eq=False)
class RealForm:
    """If K or B is complex, the form is `paired`: each complex number becomes two real ones.

    `scaling` applies after that, and `system` holds the scaled rows of B.
    """

    paired: bool
    scaling: Scaling
    system: System

    @classmethod
    def of(
        cls,
        K: sparse.csr_array,
        B: sparse.csr_array,
        like: "RealForm | None" = None,
        sizes: sparse.csr_array | None = None,
    ) -> "RealForm":
        """`like` is the form of an earlier K with the same B. Its `system` is kept if its scaling still suits K.

        If K is a sum whose terms may cancel, their `sizes` decide the scaling in its place.
        """
        paired = "c" in (K.dtype.kind, B.dtype.kind)
        scaling = Scaling.of_square(K if sizes is None else sizes, B)
        if paired:
            scaling = Scaling(np.repeat(scaling.rows, 2), np.repeat(scaling.columns, 2))
        if like is not None and like.paired == paired:
            drift = scaling.columns - like.scaling.columns
            if drift.max() - drift.min() <= _MOST_DRIFT:
                # A factor that all unknowns share does not change the scaled rows. With the largest, no entry of K is
                # larger than its own scaling would make it, so neither are its rounding errors.
                common = drift.max()
                return cls(paired, Scaling(like.scaling.rows - common, like.scaling.columns + common), like.system)
        if paired:
            B = real_matrix(B)
        return cls(paired, scaling, System.exact_only(scaling.matrix(B), scaling.units, scaling.row_units))

    def matrix(self, K: sparse.csr_array) -> sparse.csr_array:
        """K, or another matrix on the same unknowns, made real and scaled."""
        return real_matrix(self.scaled(K)) if self.paired else self.scaled(K)

    def scaled(self, K: sparse.csr_array) -> sparse.csr_array:
        """The same without the real form: a complex K stays complex."""
        if not self.paired:
            return self.scaling.symmetric(K)
        factors = self.scaling.column_factors[::2, 0]
        return scale(as_csr(K), factors, factors)

    def split(self, V: np.ndarray) -> np.ndarray:
        """A block as real columns. Unless the form is paired, a complex column becomes its real and imaginary parts."""
        if self.paired:
            return pairs(V)
        return V if V.dtype == float else np.ascontiguousarray(V).view(float)

    def joined(self, V: np.ndarray, complex_columns: bool = False) -> np.ndarray:
        """The inverse of `split`. `complex_columns` says that the block which was split was complex."""
        if self.paired:
            return unpaired(V)
        return V[:, 0::2] + 1j * V[:, 1::2] if complex_columns else V

    def numbers(self, indices: np.ndarray) -> np.ndarray:
        """The caller's numbers of these unknowns or rows."""
        return np.unique(indices // 2 if self.paired else indices)
