"""Solves in double-double with a factor that is kept: substitutions with R, and the reflections of the layered QR.

The reflections are read from the records that `layered.absorb` has written. That of one front and one layer holds its
number of rows, how many of them stay alive, and its own length. Then come the names of the rows in their first order
and in their last, and the reflections.

A reflection holds its count k, its pivot, the numbers c, w and j of `layered._reflect` in double-double, the high and
the low parts of its vector v, and k again. v belongs to the last k rows that are alive. A pivot p >= 0 is the place of
a row of the front, which first changes places with the last one alive and retires. Any other pivot is a row of R,
which goes by the name -1 - p of the row from which it started.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..doubledouble import Pair, add, multiply, reciprocal, two_sum
from ..lapack import at, doubles
from . import lanes
from .lanes import LANES

RECORD_HEAD, REFLECTION_HEAD = 3, 8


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
        if transposed:
            _backwards(record, at(local, 0), gap, at(u, 0), u.shape[1])
        else:
            _forwards(record, at(local, 0), gap, at(u, 0), u.shape[1])
        for i in range(np.uint64(height)):
            name = np.uint64(record[np.uint64(RECORD_HEAD + height * (not transposed)) + i])
            u[0, name], u[1, name] = local[0, i], local[1, i]


@bare_kernel
def _forwards(record: np.ndarray, local: int, gap: int, u: int, rows: int) -> None:
    """p' = c p + w v'a, and a' = a - v j (p + p')."""
    alive = int(record[0])
    start = RECORD_HEAD + 2 * alive
    while start < len(record):
        head = doubles(at(record, start), REFLECTION_HEAD)
        count, pivot = int(head[0]), int(head[1])
        if pivot >= 0:
            alive -= 1
            _swap(local, gap, pivot, alive)
        if count:
            high, low = _pivot(pivot, local + 8 * alive, gap, u, rows)
            v, a = at(head, REFLECTION_HEAD), local + 8 * (alive - count)
            sh, sl = _dot(v, count, a, gap, count)
            sh, sl = multiply(head[4], head[5], sh, sl)
            qh, ql = multiply(head[2], head[3], high[0], low[0])
            qh, ql = add(qh, ql, sh, sl)
            sh, sl = add(high[0], low[0], qh, ql)
            sh, sl = multiply(head[6], head[7], sh, sl)
            high[0], low[0] = qh, ql
            _add_multiple(-sh, -sl, v, count, a, gap, count)
        start += REFLECTION_HEAD + 2 * count + 1


@bare_kernel
def _backwards(record: np.ndarray, local: int, gap: int, u: int, rows: int) -> None:
    """With t = -j v'a and q = p + t, the transpose is p' = t + c q, and a' = a + v w q."""
    alive, start = int(record[1]), len(record)
    while start > RECORD_HEAD + 2 * int(record[0]):
        count = int(record[np.uint64(start - 1)])
        start -= REFLECTION_HEAD + 2 * count + 1
        head = doubles(at(record, start), REFLECTION_HEAD)
        pivot = int(head[1])
        if count:
            high, low = _pivot(pivot, local + 8 * alive, gap, u, rows)
            v, a = at(head, REFLECTION_HEAD), local + 8 * (alive - count)
            th, tl = _dot(v, count, a, gap, count)
            th, tl = multiply(-head[6], -head[7], th, tl)
            qh, ql = add(high[0], low[0], th, tl)
            sh, sl = multiply(head[2], head[3], qh, ql)
            high[0], low[0] = add(th, tl, sh, sl)
            if head[4]:
                sh, sl = multiply(head[4], head[5], qh, ql)
                _add_multiple(sh, sl, v, count, a, gap, count)
        if pivot >= 0:
            _swap(local, gap, pivot, alive)
            alive += 1


@bare_kernel
def _pivot(pivot: int, retired: int, gap: int, u: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of the two parts of the pivot's entry, which is at the address `retired` unless it is in a row of R."""
    if pivot >= 0:
        return doubles(retired, 1), doubles(retired + 8 * gap, 1)
    return doubles(u + 8 * (-1 - pivot), 1), doubles(u + 8 * (rows - 1 - pivot), 1)


@bare_kernel
def _swap(local: int, gap: int, one: int, other: int) -> None:
    for part in range(2):
        a, b = doubles(local + 8 * (part * gap + one), 1), doubles(local + 8 * (part * gap + other), 1)
        a[0], b[0] = b[0], a[0]


@bare_kernel
def _dot(v: int, v_gap: int, a: int, a_gap: int, count: int) -> Pair:
    """v'a for the vectors at these addresses, whose low parts lie a gap behind their high parts."""
    high = low = 0.0
    if count >= LANES:
        high, low = lanes.dot((v, v + 8 * v_gap, a, a + 8 * a_gap), count // LANES)
    for c in range(count // LANES * LANES, count):
        vh, vl = doubles(v + 8 * c, 1)[0], doubles(v + 8 * (v_gap + c), 1)[0]
        product, error = multiply(vh, vl, doubles(a + 8 * c, 1)[0], doubles(a + 8 * (a_gap + c), 1)[0])
        high, carry = two_sum(high, product)
        low += carry + error
    return two_sum(high, low)


@bare_kernel
def _add_multiple(sh: float, sl: float, v: int, v_gap: int, a: int, a_gap: int, count: int) -> None:
    """a += s v, for vectors as in `_dot`."""
    lanes.update((sh, sl), (a, a + 8 * a_gap, v, v + 8 * v_gap), count // LANES)
    for c in range(count // LANES * LANES, count):
        high, low = doubles(a + 8 * c, 1), doubles(a + 8 * (a_gap + c), 1)
        product, error = multiply(sh, sl, doubles(v + 8 * c, 1)[0], doubles(v + 8 * (v_gap + c), 1)[0])
        high[0], low[0] = add(high[0], low[0], product, error)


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
