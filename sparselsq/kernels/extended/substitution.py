"""Solves in double-double with a factor that is kept: substitutions with R, and the reflections of the layered QR.

The reflections are read from the records that `layered.absorb` has written. That of one front and one layer holds its
number of rows, how many of them stay alive, and its own length. Then come the names of the rows in their first order
and in their last, and the reflections.

A reflection holds its count k, its pivot, and at its end k again. Unless k is 0, there stand between them the numbers
of `layered._reflect`, and the high and the low parts of its vector v. That belongs to the last k rows that are alive.
A pivot p >= 0 is the place of a row of the front, which first changes places with the last one alive and retires. Any
other pivot is a row of R, which goes by the name -1 - p of the row from which it started.

Most reflections are short, and each waits for the one before. So their sums are normalised only where they are stored.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..doubledouble import Pair, add, fma, multiply, reciprocal, two_sum
from ..lapack import at, doubles
from ..multifrontal.vectors import prefetch
from . import lanes
from .lanes import LANES

RECORD_HEAD, NUMBERS = 3, 7
_AHEAD = 2048  # bytes; the records are fetched so far ahead, since the processor cannot foresee a walk backwards


@bare_kernel
def reflection_length(count: int) -> int:
    return 3 + NUMBERS + 2 * count if count else 3


@kernel
def reflect(members: np.ndarray, records: np.ndarray, transposed: bool, local: np.ndarray, u: np.ndarray) -> None:
    """Do to the vector u what the fronts `members` have done to the rows, or else the transpose of that.

    records[s] has the address of a record for each layer, or 0. `local` has room for the rows of a front.
    """
    gap, layers = local.shape[1], records.shape[1]
    for step in range(len(members) * layers):
        task = len(members) * layers - 1 - step if transposed else step
        address = records[members[task // layers], task % layers]
        if not address:
            continue
        record = doubles(address, int(doubles(address, RECORD_HEAD)[2]))
        height = int(record[0])
        for i in range(np.uint64(height)):
            name = np.uint64(record[np.uint64(RECORD_HEAD + height * transposed) + i])
            local[0, i], local[1, i] = u[0, name], u[1, name]
        _replay(record, transposed, at(local, 0), gap, at(u, 0), u.shape[1])
        for i in range(np.uint64(height)):
            name = np.uint64(record[np.uint64(RECORD_HEAD + height * (not transposed)) + i])
            u[0, name], u[1, name] = local[0, i], local[1, i]


@bare_kernel
def _replay(record: np.ndarray, transposed: bool, local: int, gap: int, u: int, rows: int) -> None:
    """Apply the reflections of one record to the `local` entries, and to those of the rows of R in u."""
    begin, end = at(record, RECORD_HEAD + 2 * int(record[0])), at(record, len(record))
    alive = int(record[1] if transposed else record[0])
    while begin < end:
        count = int(doubles(end - 8 if transposed else begin, 1)[0])
        size = 8 * reflection_length(count)
        if transposed:
            end -= size
            start, ahead = end, end - _AHEAD
        else:
            start, ahead = begin, begin + _AHEAD
            begin += size
        prefetch(ahead, size // 8)
        pivot = int(doubles(start, 2)[1])
        if pivot >= 0 and not transposed:
            alive -= 1
            _swap(local, gap, pivot, alive)
        if count:
            p, p_gap = (local + 8 * alive, gap) if pivot >= 0 else (u + 8 * (-1 - pivot), rows)
            _reflect(start + 16, count, transposed, p, p_gap, local + 8 * (alive - count), gap)
        if pivot >= 0 and transposed:
            _swap(local, gap, pivot, alive)
            alive += 1


@bare_kernel
def _reflect(start: int, count: int, transposed: bool, p: int, p_gap: int, a: int, gap: int) -> None:
    """p' = c p + w v'a and a' = a - v (i p + k v'a), with w = weight i. In the transpose, w and -i change places."""
    numbers, v = doubles(start, NUMBERS), start + 8 * NUMBERS
    upper, lower = (-1.0, numbers[6]) if transposed else (numbers[6], -1.0)
    high, low = doubles(p, 1), doubles(p + 8 * p_gap, 1)
    sh, sl = _dot(v, count, a, gap, count)
    th, tl = multiply(lower * numbers[2], lower * numbers[3], high[0], low[0])
    th, tl = _plus_product(th, tl, -numbers[4], -numbers[5], sh, sl)
    _add_multiple(th, tl, v, count, a, gap, count)
    qh, ql = multiply(numbers[0], numbers[1], high[0], low[0])
    qh, ql = _plus_product(qh, ql, upper * numbers[2], upper * numbers[3], sh, sl)
    high[0], low[0] = two_sum(qh, ql)


@bare_kernel
def _plus_product(sh: float, sl: float, vh: float, vl: float, ah: float, al: float) -> Pair:
    """s + v a, unnormalised. Only v need be normalised."""
    high = sh + vh * ah
    part = high - sh
    return high, fma(vh, al, fma(vl, ah, (sh - (high - part)) + fma(vh, ah, -part) + sl))


@bare_kernel
def _swap(local: int, gap: int, one: int, other: int) -> None:
    for part in range(2):
        a, b = doubles(local + 8 * (part * gap + one), 1), doubles(local + 8 * (part * gap + other), 1)
        a[0], b[0] = b[0], a[0]


@bare_kernel
def _dot(v: int, v_gap: int, a: int, a_gap: int, count: int) -> Pair:
    """v'a, unnormalised, for the vectors at these addresses. Their low parts lie a gap behind their high parts."""
    high = low = 0.0
    if count >= LANES:
        high, low = lanes.dot((v, v + 8 * v_gap, a, a + 8 * a_gap), count // LANES)
    for c in range(count // LANES * LANES, count):
        vh, vl = doubles(v + 8 * c, 1)[0], doubles(v + 8 * (v_gap + c), 1)[0]
        high, low = _plus_product(high, low, vh, vl, doubles(a + 8 * c, 1)[0], doubles(a + 8 * (a_gap + c), 1)[0])
    return high, low


@bare_kernel
def _add_multiple(sh: float, sl: float, v: int, v_gap: int, a: int, a_gap: int, count: int) -> None:
    """a += s v, for vectors as in `_dot`."""
    lanes.update((sh, sl), (a, a + 8 * a_gap, v, v + 8 * v_gap), count // LANES)
    for c in range(count // LANES * LANES, count):
        high, low = doubles(a + 8 * c, 1), doubles(a + 8 * (a_gap + c), 1)
        vh, vl = doubles(v + 8 * c, 1)[0], doubles(v + 8 * (v_gap + c), 1)[0]
        total, rest = _plus_product(high[0], low[0], vh, vl, sh, sl)
        high[0] = total + rest
        low[0] = rest - (high[0] - total)


@kernel
def back_substitute(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, R: np.ndarray, x: np.ndarray
) -> None:
    """Turn the right-hand sides x into the solution."""
    gap, n = len(R) // 2, x.shape[1]
    local = np.empty(2 * n)
    for s in range(len(first) - 2, -1, -1):
        width = offsets[s + 1] - offsets[s]
        for t in range(width):
            j = np.uint64(columns[np.uint64(offsets[s] + t)])
            local[np.uint64(t)], local[np.uint64(width + t)] = x[0, j], x[1, j]
        for i in range(first[s + 1] - first[s] - 1, -1, -1):
            diagonal, j = starts[s] + i * width + i, first[s] + i
            high, low = _dot(at(R, diagonal + 1), gap, at(local, i + 1), width, width - i - 1)
            high, low = add(local[i], local[width + i], -high, -low)
            ih, il = reciprocal(R[diagonal], R[gap + diagonal])
            x[0, j], x[1, j] = local[i], local[width + i] = multiply(high, low, ih, il)


@kernel
def forward_substitute(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, R: np.ndarray, x: np.ndarray
) -> None:
    """Substitution with the unweighted R', in place."""
    gap, n = len(R) // 2, x.shape[1]
    local = np.empty(2 * n)
    for s in range(len(first) - 1):
        width = offsets[s + 1] - offsets[s]
        for t in range(width):
            j = np.uint64(columns[np.uint64(offsets[s] + t)])
            local[np.uint64(t)], local[np.uint64(width + t)] = x[0, j], x[1, j]
        for i in range(first[s + 1] - first[s]):
            diagonal = starts[s] + i * width + i
            ih, il = reciprocal(R[diagonal], R[gap + diagonal])
            local[i], local[width + i] = high, low = multiply(local[i], local[width + i], ih, il)
            if high:
                _add_multiple(-high, -low, at(R, diagonal + 1), gap, at(local, i + 1), width, width - i - 1)
        for t in range(width):
            j = np.uint64(columns[np.uint64(offsets[s] + t)])
            x[0, j], x[1, j] = local[np.uint64(t)], local[np.uint64(width + t)]
