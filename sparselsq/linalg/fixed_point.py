"""Vectors and sparse matrices of Python integers times a power of two. Their sums and products are exact."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from scipy import sparse

_MANTISSA = 53


@dataclass(frozen=True, eq=False)
class Fixed:
    """The numbers `integers * 2**exponent`, for an array of Python integers."""

    integers: np.ndarray
    exponent: int

    @classmethod
    def zeros(cls, count: int) -> "Fixed":
        return cls(np.zeros(count, object), 0)

    @classmethod
    def of(cls, values: np.ndarray, shifts: np.ndarray | int = 0) -> "Fixed":
        """A vector of doubles or of double-doubles times 2**shifts, exactly, and in the shortest integers."""
        if values.ndim == 2:
            return cls.of(values[0], shifts) + cls.of(values[1], shifts)
        present = values != 0
        if not present.any():
            return cls.zeros(len(values))
        mantissas, exponents = np.frexp(values)
        integers = np.ldexp(mantissas, _MANTISSA).astype(np.int64)
        trailing_zeros = np.where(present, np.frexp(integers & -integers)[1] - 1, 0)
        exponents = exponents - _MANTISSA + trailing_zeros + shifts
        least = int(exponents[present].min())
        return cls((integers >> trailing_zeros).astype(object) << ((exponents - least) * present).astype(object), least)

    @classmethod
    def rounded(cls, values: np.ndarray, shift: int) -> "Fixed":
        """Doubles times 2**shift, rounded to the last bit of the largest."""
        exponent = int(np.frexp(abs(values).max(initial=0.0))[1]) - _MANTISSA
        return cls(np.rint(np.ldexp(values, -exponent)).astype(np.int64).astype(object), exponent + shift)

    @classmethod
    def of_decimal(cls, value: Decimal, bits: int) -> "Fixed":
        """One number, rounded to so many bits."""
        top, bottom = value.as_integer_ratio()
        shift = bits + bottom.bit_length() - top.bit_length()
        return cls(np.array([(top << max(shift, 0)) // (bottom << max(-shift, 0))], object), -shift)

    def __getitem__(self, index: np.ndarray | slice) -> "Fixed":
        return Fixed(self.integers[index], self.exponent)

    def __add__(self, other: "Fixed") -> "Fixed":
        exponent = min(self.exponent, other.exponent)
        return Fixed(self._at(exponent) + other._at(exponent), exponent)

    def __sub__(self, other: "Fixed") -> "Fixed":
        exponent = min(self.exponent, other.exponent)
        return Fixed(self._at(exponent) - other._at(exponent), exponent)

    def __mul__(self, other: "Fixed") -> "Fixed":
        return Fixed(self.integers * other.integers, self.exponent + other.exponent)

    def magnitude(self) -> int | None:
        """The least e for which all numbers are below 2**e in size, or None if they are all zero."""
        largest = max(self.integers.max(initial=0), -self.integers.min(initial=0))
        return self.exponent + largest.bit_length() if largest else None

    def doubles(self, magnitude: int) -> np.ndarray:
        """The numbers divided by 2**magnitude, to a little more than the last bit of 1."""
        exponent = magnitude - _MANTISSA - 9
        return np.ldexp(self._at(exponent).astype(np.int64), exponent - magnitude)

    def decimals(self, shifts: np.ndarray) -> np.ndarray:
        """The numbers times 2**shifts, at the precision of the current `decimal` context."""
        distinct, which = np.unique(shifts, return_inverse=True)
        powers = np.array([Decimal(2) ** (self.exponent + shift) for shift in distinct.tolist()], object)
        return self.integers * powers[which]

    def _at(self, exponent: int) -> np.ndarray:
        """The integers for another exponent. A higher one cuts off their last bits."""
        if exponent == self.exponent:
            return self.integers
        if exponent < self.exponent:
            return self.integers << (self.exponent - exponent)
        return self.integers >> (exponent - self.exponent)


class FixedMatrix:
    """A sparse matrix whose entry (i, j) is that of M times 2**(rows[i] + columns[j])."""

    def __init__(self, M: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> None:
        lengths = np.diff(M.indptr)
        self._entries = Fixed.of(M.data, np.repeat(rows, lengths) + columns[M.indices])
        self._columns = M.indices
        self._count = M.shape[0]
        self._filled = np.flatnonzero(lengths)
        self._starts = M.indptr[self._filled]

    def __matmul__(self, x: Fixed) -> Fixed:
        terms = self._entries * x[self._columns]
        sums = np.zeros(self._count, object)
        sums[self._filled] = np.add.reduceat(terms.integers, self._starts)
        return Fixed(sums, terms.exponent)
