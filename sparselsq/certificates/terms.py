"""The terms M[i, j] v[j] of a product, and whether they cancel in each row.

By the theorem of Oettli and Prager (1964), |M v| <= t |M| |v| holds in every row exactly if M v = 0 for a matrix whose
entries are within the share t of those of M. No scaling of rows or columns changes that, nor any part of M that v does
not touch.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..kernels.doubledouble import widen
from ..problem.complex_to_real import pairs, real_matrix, unpaired
from ..support.precision import EPS, as_csr, cancelling_product, with_data

# The share by which a verdict may change the caller's entries. Rounding v costs EPS / 2, and a row that was summed from
# k others has errors of about sqrt(k) EPS / 2, so this allows for some 200 of them. A larger value would call problems
# singular that are only ill-conditioned.
TOLERANCE = 8 * EPS
# A term below this share of its row can go, and the row still cancels to the TOLERANCE.
_NEGLIGIBLE = TOLERANCE / 4


class Terms:
    """Those of the rows that v touches. Each row is divided by 2^exponents, so that none over- or underflows.

    Attributes:
        rows, columns: The numbers in M of the rows that have terms, and of the nonzero entries of v.
        matrix: Its product with `mantissas` is that of M with v, in the scaled `rows`.
        sums, sizes: The sums of each row's terms, correct to rounding, and of their magnitudes.
    """

    def __init__(self, M: sparse.csr_array, v: np.ndarray) -> None:
        self.columns = np.flatnonzero(v)
        part = as_csr(M)
        if len(self.columns) < len(v) or not part.data.all() or not part.has_canonical_format:
            part = part[:, self.columns]
            part.eliminate_zeros()
        self.rows = np.flatnonzero(np.diff(part.indptr))
        part = as_csr(part if len(self.rows) == part.shape[0] else part[self.rows])
        self.column_exponents = np.frexp(abs(v[self.columns]))[1]
        self.mantissas = times_power(v[self.columns], -self.column_exponents)
        of_entries = self.column_exponents.take(part.indices)
        self.exponents = np.maximum.reduceat(np.frexp(abs(part.data))[1] + of_entries, part.indptr[:-1])
        shifts = of_entries - np.repeat(self.exponents, np.diff(part.indptr))
        self.matrix = with_data(part, times_power(part.data, shifts))
        self.sums = _product(self.matrix, self.mantissas)
        self.sizes = abs(self.matrix) @ abs(self.mantissas)

    @property
    def cancelled(self) -> np.ndarray:
        return abs(self.sums) <= TOLERANCE * self.sizes

    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Labels for `rows` and `columns`. They are equal where terms that are not negligible connect the two."""
        entries = self.matrix.tocoo()
        matters = abs(entries.data * self.mantissas[entries.col]) > _NEGLIGIBLE * self.sizes[entries.row]
        m, n = entries.shape
        ends = entries.row[matters], m + entries.col[matters]
        labels = connected_components(sparse.coo_array((np.ones(len(ends[0])), ends), (m + n, m + n)), False)[1]
        return labels[:m], labels[m:]


def times_power(values: np.ndarray, exponents: np.ndarray | int) -> np.ndarray:
    """values * 2^exponents, real or complex."""
    if np.iscomplexobj(values):
        return np.ldexp(values.real, exponents) + 1j * np.ldexp(values.imag, exponents)
    return np.ldexp(values, exponents)


def normalised(v: np.ndarray, exponents: np.ndarray | int = 0) -> np.ndarray:
    """v * 2^exponents, times the power of two that brings its largest entry to at least 1 and under 2."""
    if not v.any():
        return v
    largest = (np.frexp(abs(v))[1] + exponents)[v != 0].max()
    return times_power(v, exponents - largest + 1)


def _product(M: sparse.csr_array, v: np.ndarray) -> np.ndarray:
    if M.dtype.kind == "c" or v.dtype.kind == "c":
        return unpaired(cancelling_product(as_csr(real_matrix(M)), widen(pairs(v))))
    return cancelling_product(M, widen(v))
