"""Exact ranks, by Gaussian elimination modulo a prime. See `fronts` for the layout.

Every double is an integer times a power of two, so it has a residue modulo an odd prime, and elimination on residues
has no rounding. The rank can only come out too low, if the prime happens to divide a pivot: about once in 1e14 pivots.
Residues are kept in doubles, where a fused multiply-add gives the exact remainder of a product.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..doubledouble import fma

_PRIME = 2**47 - 115
_MODULUS, _RECIPROCAL = float(_PRIME), 1 / _PRIME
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
def _reduce(row: np.ndarray, width: int, pivots: np.ndarray, homes: np.ndarray, R: np.ndarray, k: int) -> int:
    """Eliminate the row's entries from the left. Returns the first column that has no pivot, or `width`.

    The pivot row of column t starts at homes[t], in R for the first k columns and otherwise in `pivots`. Each has a
    leading 1, and -1 marks a column without one.
    """
    for t in range(width):
        if row[t]:
            if homes[t] < 0:
                return t
            factor, source = -row[t], R if t < k else pivots
            for c in range(t + 1, width):
                row[np.uint64(c)] = _add_product(row[np.uint64(c)], factor, source[np.uint64(homes[t] + c - t)])
    return width


@kernel
def absorb(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, above: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, entries: np.ndarray, row_offsets: np.ndarray, rows: np.ndarray,
    R: np.ndarray, stack: np.ndarray, pivots: np.ndarray,
) -> int:  # fmt: skip
    """Bring rows, grouped by leftmost column, into the echelon form R. Returns the number of new pivots.

    What is left of the rows in a front is reduced among itself in `pivots`, and passed up the tree on the `stack`.
    Entries in column n, the right-hand side, are ignored.
    """
    n, found = first[-1], 0
    place, homes, row = np.empty(n + 1, np.int64), np.empty(n, np.int64), np.empty(n + 1)
    waiting, counts, depth, top = np.empty(len(above), np.int64), np.empty(len(above), np.int64), 0, 0
    for s in range(len(above)):
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        own, last = row_offsets[first[s]], row_offsets[first[s + 1]]
        if own == last and not (depth and above[waiting[depth - 1]] == s):
            continue
        for t in range(width):
            place[columns[offsets[s] + t]] = t
            home = starts[s] + t * width + t
            homes[t] = home if t < k and R[home] else -1
        place[n], used = width, 0
        while own < last or (depth and above[waiting[depth - 1]] == s):
            row[:width] = 0.0
            if own < last:
                for entry in range(indptr[rows[own]], indptr[rows[own] + 1]):
                    row[place[indices[entry]]] = entries[entry]
                own += 1
            else:  # a stacked row ends with its length
                child, length = waiting[depth - 1], int(stack[top - 1])
                top -= length + 1
                for t in range(length):
                    row[place[columns[offsets[child + 1] - length + t]]] = stack[top + t]
                counts[child] -= 1
                depth -= counts[child] == 0
            t = _reduce(row, width, pivots, homes, R, k)
            if t < width:
                factor, target = _inverse(row[t]), R if t < k else pivots
                homes[t] = starts[s] + t * width + t if t < k else used
                for c in range(t, width):
                    target[homes[t] + c - t] = _add_product(0.0, factor, row[c])
                found, used = found + (t < k), used + (t >= k) * (width - t)
        counts[s] = 0
        for t in range(k, width):
            if homes[t] >= 0:
                for c in range(width - t):
                    stack[top + c] = pivots[homes[t] + c]
                stack[top + width - t] = width - t
                top += width - t + 1
                counts[s] += 1
        if counts[s]:
            waiting[depth] = s
            depth += 1
    return found
