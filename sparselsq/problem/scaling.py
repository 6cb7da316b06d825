"""The change of variables between the caller's problem and the one that is solved.

Every problem has rows A x = b, to be fitted or held. It may also have a square matrix K, as in K x = f + A'y.
With R = diag(2^rows) and C = diag(2^columns), the solver gets

    inverse(R) A inverse(C),    inverse(C) K inverse(C),    inverse(R) b / 2^e,    inverse(C) f / 2^e,

and finds C x / 2^e and R y / 2^e. The `exponent` e belongs to a right-hand side, and brings its size near 1. All
factors are powers of two, so the scaled problem is exactly the caller's. `equilibration` chooses the exponents.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..kernels.scaling import largest_exponents
from ..support.caching import cached_property
from ..support.precision import as_csr, with_data
from . import equilibration

# One exponent goes with vectors, whose entries lie along the last axis. An array of k exponents goes with blocks, whose
# last axis has k vectors side by side. A leading axis, as that of double-double, is allowed in both.
Exponent = int | np.ndarray

_BIAS, _MANTISSA_BITS = 1023, 52  # of a double
_MANY = 2000  # from about so many entries, writing the powers of two bit by bit is quicker than np.ldexp


@dataclass(frozen=True, eq=False)
class Scaling:
    """Entry (i, j) of the rows is divided by 2^(rows[i] + columns[j])."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of_rows(cls, A: sparse.csr_array, columns: np.ndarray | None = None) -> "Scaling":
        """Bring the largest entry of each row of a real A near 1, and of each column unless `columns` is given."""
        return cls(*equilibration.equilibrate(A, columns))

    @classmethod
    def of_square(cls, K: sparse.csr_array, B: sparse.csr_array, semidefinite: bool = False) -> "Scaling":
        """Bring the diagonal of K near 1, and then the largest entry of each row of the constraints B.

        If K is meant to be `semidefinite`, its diagonal alone decides. Otherwise both matrices may be complex.
        """
        if semidefinite:
            columns = equilibration.diagonal_exponents(K.diagonal())
        else:
            columns = equilibration.symmetric_exponents(K)
        return cls.of_rows(_nonzero_sizes(as_csr(B)), columns)

    @classmethod
    def of_program(cls, H: sparse.csr_array, c: np.ndarray, B: sparse.csr_array) -> "Scaling":
        """`of_square` for a semidefinite H. The unknowns that H leaves out take their scales from B and from c."""
        B = _nonzero_sizes(as_csr(B))
        return cls.of_rows(B, equilibration.program_exponents(H.diagonal(), c, B))

    @cached_property
    def units(self) -> np.ndarray:
        """The size of each scaled unknown in the caller's variables, relative to the largest."""
        least = self.columns.min() if len(self.columns) else 0
        return np.ldexp(1.0, least - self.columns)

    @cached_property
    def row_units(self) -> np.ndarray:
        """The size of each of the caller's rows, relative to the largest."""
        largest = self.rows.max() if len(self.rows) else 0
        return np.ldexp(1.0, self.rows - largest)

    @cached_property
    def column_factors(self) -> np.ndarray:
        """inverse(C) as a single column, to multiply blocks by in an inner loop."""
        return np.ldexp(1.0, -self.columns)[:, None]

    # From the caller's problem to the scaled one.

    def matrix(self, A: sparse.csr_array) -> sparse.csr_array:
        return equilibration.scaled(as_csr(A), self.rows, self.columns)

    def symmetric(self, K: sparse.csr_array) -> sparse.csr_array:
        """A real square matrix, with its rows scaled like its columns."""
        return equilibration.scaled(as_csr(K), self.columns, self.columns)

    def exponents(self, b: np.ndarray, f: np.ndarray | None = None) -> np.ndarray:
        """For each column of the blocks b and f, the exponent that brings its largest scaled entry just under 1."""
        if f is None:
            return largest_exponents(np.ascontiguousarray(b), self.rows)
        return largest_exponents(np.ascontiguousarray(np.vstack([b, f])), np.append(self.rows, self.columns))

    def right_hand_side(self, b: np.ndarray, exponent: Exponent = 0, out: np.ndarray | None = None) -> np.ndarray:
        return shifted(b, -self.rows, -exponent, out)

    def linear_term(self, f: np.ndarray, exponent: Exponent = 0) -> np.ndarray:
        return shifted(f, -self.columns, -exponent)

    def scaled_unknowns(self, x: np.ndarray, exponent: Exponent = 0) -> np.ndarray:
        return shifted(x, self.columns, -exponent)

    # From the scaled problem back to the caller's.

    def unknowns(self, x: np.ndarray, exponent: Exponent = 0) -> np.ndarray:
        return shifted(x, -self.columns, exponent)

    def multipliers(self, y: np.ndarray, exponent: Exponent = 0, first_row: int = 0) -> np.ndarray:
        """Those of the rows from `first_row` on."""
        return shifted(y, -self.rows[first_row:], exponent)


def shifted(v: np.ndarray, of_entries: np.ndarray, of_vectors: Exponent, out: np.ndarray | None = None) -> np.ndarray:
    """v times 2 to the sum of both exponents. Adding these first keeps the intermediate result from overflowing."""
    of_vectors = np.asarray(of_vectors, np.int32)
    if v.size >= _MANY and max(of_entries.max(), -of_entries.min()) + abs(of_vectors).max() < _BIAS:
        # One vector's exponent joins those of the entries, and then no second array of factors is needed.
        single = of_vectors.size == 1
        powers = np.add(of_entries, _BIAS + (of_vectors.item() if single else 0), dtype=np.int64)
        powers <<= _MANTISSA_BITS
        factors = powers.view(float)[:, None] if of_vectors.ndim else powers.view(float)
        if not single:
            factors = factors * np.ldexp(1.0, of_vectors)
        is_spare = out is None and factors.shape == v.shape and v.dtype == float
        return np.multiply(v, factors, out=factors if is_spare else out)
    return np.ldexp(v, np.add.outer(of_entries, of_vectors), out=out)


def _nonzero_sizes(B: sparse.csr_array) -> sparse.csr_array:
    """A real matrix with entries as large as those of B, and no stored zeros, whose exponent would pass for a size."""
    if B.dtype.kind == "c":
        B = with_data(B, np.maximum(abs(B.data.real), abs(B.data.imag)))
    if not B.data.all():
        B = B.copy()
        B.eliminate_zeros()
    return B
