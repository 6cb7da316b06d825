"""Exact ranks, by Gaussian elimination modulo a prime. The arguments are those of `kernels.multifrontal`.

Every double is an integer times a power of two, so it has a residue modulo an odd prime, and elimination on residues
has no rounding. The rank can only come out too low, if the prime happens to divide a pivot: about once in 1e14 pivots.
Residues are kept in doubles, where a fused multiply-add gives the exact remainder of a product.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..doubledouble import fma
from ..lapack import at, doubles

# The largest prime below 2^47. A product of residues is below 2^94, so its quotient by the prime is below 2^47, and is
# computed to about 2^-5. Every sum in `_add_product` is then an integer below 2^53, and exact.
_PRIME = 2**47 - 115
_MODULUS = float(_PRIME)
_RECIPROCAL = 1 / _PRIME
# A double is an integer of 53 bits times 2^e. The least double is 2^-1074, so no e is below this.
_LEAST_EXPONENT = -1074 - 53
_POWERS = np.array([pow(2, exponent, _PRIME) for exponent in range(_LEAST_EXPONENT, 1025 - 53)], float)


def residues(values: np.ndarray) -> np.ndarray:
    """The residue of each finite double."""
    mantissas, exponents = np.frexp(values)
    return _products(np.fmod(np.ldexp(mantissas, 53), _MODULUS), _POWERS[exponents - 53 - _LEAST_EXPONENT])


@kernel
def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    for i in range(len(a)):
        a[i] = _add_product(0.0, a[i], b[i])
    return a


@bare_kernel
def _add_product(c: float, a: float, b: float) -> float:
    """The residue of c + a b that is nearest to zero, or nearly so. It is exactly 0 for a multiple of the prime."""
    high = a * b
    quotient = np.rint((high + c) * _RECIPROCAL)
    return fma(-quotient, _MODULUS, high) + (fma(a, b, -high) + c)


@bare_kernel
def _inverse(value: float) -> float:
    """By Euclid's algorithm."""
    a, b, u, v = _PRIME, int(value) % _PRIME, 0, 1
    while b:
        quotient = a // b
        a, b, u, v = b, a - quotient * b, v, u - quotient * v
    return float(u)


@bare_kernel
def _reduce(row: np.ndarray, width: int, homes: np.ndarray) -> int:
    """Eliminate the row's entries from the left. Returns the first column that has no pivot, or `width`.

    The pivot row of column t lies at the address homes[t], with a leading 1. A 0 marks a column without one.
    """
    for t in range(width):
        if row[t]:
            if not homes[t]:
                return t
            factor, pivot = -row[t], doubles(homes[t], width - t)
            for c in range(1, width - t):
                row[np.uint64(t + c)] = _add_product(row[np.uint64(t + c)], factor, pivot[np.uint64(c)])
    return width


@kernel
def absorb(
    members: np.ndarray,
    tree: tuple,
    rows: tuple,
    R: np.ndarray,
    counts: np.ndarray,
    addresses: np.ndarray,
    widest: int,
    local: np.ndarray,
) -> int:
    """Bring rows into the echelon form R. Returns the number of new pivots.

    What is left of the rows in a front is reduced among itself, and counts[s] rows go to the parent, each as its
    length followed by its entries.
    """
    first, offsets, columns, starts, family, children, slots = tree
    indptr, indices, entries, place, groups, numbers = rows
    homes, row, found = np.empty(widest, np.int64), np.empty(widest), 0
    for s in members:
        k, width, own = first[s + 1] - first[s], offsets[s + 1] - offsets[s], groups[first[s]]
        for t in range(width):
            local[columns[offsets[s] + t]] = t
            home = starts[s] + t * width + t
            homes[t] = at(R, home) if t < k and R[home] else 0
        counts[s], free = 0, addresses[s]
        sibling, left, address = family[s] - 1, 0, 0
        while True:
            while not left and sibling + 1 < family[s + 1]:
                sibling += 1
                left, address = counts[children[sibling]], addresses[children[sibling]]
            if not left and own == groups[first[s + 1]]:
                break
            row[:width] = 0.0
            if left:
                length = int(doubles(address, 1)[0])
                given, begin = doubles(address + 8, length), offsets[children[sibling] + 1] - length
                for t in range(length):
                    row[slots[begin + t]] = given[t]
                left, address = left - 1, address + 8 * (length + 1)
            else:
                for entry in range(indptr[numbers[own]], indptr[numbers[own] + 1]):
                    row[local[place[indices[entry]]]] = entries[entry]
                own += 1
            t = _reduce(row, width, homes)
            if t < k:
                homes[t], found = at(R, starts[s] + t * width + t), found + 1
            elif t < width:
                doubles(free, 1)[0] = width - t
                homes[t], free, counts[s] = free + 8, free + 8 * (width - t + 1), counts[s] + 1
            if t < width:
                factor, target = _inverse(row[t]), doubles(homes[t], width - t)
                for c in range(width - t):
                    target[c] = _add_product(0.0, factor, row[t + c])
    return found
