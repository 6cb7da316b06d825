"""Multifrontal Cholesky and QR factorizations, with LAPACK on the fronts. See `fronts` for the layout.

Fronts are visited children first, so the blocks that a front's children leave behind are the top of a stack.
"""

import numpy as np

from . import bare_kernel, kernel, lapack, summing_kernel
from .lapack import RIGHT, TRANSPOSED, at

_PANEL = 32  # columns reflected at once
_SMALL_FRONT = 2000  # entries; below this, plain loops beat the calls into LAPACK
_SMALL_WORK = 1500  # the same for a Cholesky front, in flops


@kernel
def cholesky(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, above: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shift: float, signs: np.ndarray, values: np.ndarray,
    stack: np.ndarray, block: np.ndarray,
) -> int:  # fmt: skip
    """Fill the zeroed `values` with R, where R' S R = N + shift I and S holds the sign of each front.

    Returns -1, or the column whose pivot has another sign.
    """
    scalars = lapack.workspace()
    place, slots = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    waiting, depth, top = np.empty(len(above), np.int64), 0, 0
    for s in range(len(above)):
        k, width, panel = first[s + 1] - first[s], offsets[s + 1] - offsets[s], values[starts[s] : starts[s + 1]]
        rest = width - k
        for t in range(width):
            place[columns[offsets[s] + t]] = t
        for i in range(k):
            j = first[s] + i
            panel[i * width + i] = shift
            for entry in range(indptr[j], indptr[j + 1]):
                if indices[entry] >= j:
                    panel[i * width + place[indices[entry]]] += data[entry]
        for i in range(rest):
            block[i * rest + i : (i + 1) * rest] = 0.0
        while depth and above[waiting[depth - 1]] == s:
            depth -= 1
            child = waiting[depth]
            passed = columns[offsets[child] + first[child + 1] - first[child] : offsets[child + 1]]
            size = len(passed)
            top -= size * (size + 1) // 2
            for t in range(size):
                slots[t] = place[passed[t]]
            source = top
            for i in range(size):
                target, base = (panel, slots[i] * width) if slots[i] < k else (block, (slots[i] - k) * rest - k)
                for t in range(i, size):
                    target[np.uint64(base + slots[np.uint64(t)])] += stack[np.uint64(source + t - i)]
                source += size - i
        for t in range(len(panel) if signs[s] < 0 else 0):
            panel[t] = -panel[t]
        if k * width * width <= _SMALL_WORK:
            failed = _eliminate(panel, k, width, signs[s], block)
        else:
            failed = lapack.cholesky(scalars, k, at(panel, 0), width)
            if rest and failed < 0:
                lapack.divide(scalars, RIGHT, TRANSPOSED, rest, k, at(panel, 0), width, at(panel, k), width)
                lapack.rank_update(scalars, rest, k, -signs[s], at(panel, k), width, at(block, 0), rest)
        if failed >= 0:
            return first[s] + failed
        if rest:
            for i in range(rest):
                _copy(block[i * rest + i : (i + 1) * rest], stack[top:])
                top += rest - i
            waiting[depth] = s
            depth += 1
    return -1 if scalars[0] else 0  # a last use, which keeps the workspace alive through the calls


@bare_kernel
def _eliminate(panel: np.ndarray, k: int, width: int, sign: float, block: np.ndarray) -> int:
    """The work of a small front in plain loops. Returns -1, or the pivot that is not positive."""
    rest = width - k
    for i in range(k):
        row = i * width
        if not panel[row + i] > 0:
            return i
        inverse = 1.0 / np.sqrt(panel[row + i])
        for t in range(i, width):
            panel[np.uint64(row + t)] *= inverse
        for j in range(i + 1, k):
            for t in range(j, width):
                panel[np.uint64(j * width + t)] -= panel[np.uint64(row + j)] * panel[np.uint64(row + t)]
        for j in range(rest):
            factor = sign * panel[row + k + j]
            for t in range(j, rest):
                block[np.uint64(j * rest + t)] -= factor * panel[np.uint64(row + k + t)]
    return -1


@kernel
def front_heights(first: np.ndarray, offsets: np.ndarray, above: np.ndarray, row_offsets: np.ndarray) -> tuple:
    """For a QR factorization: the rows of each front, and those of the block that it passes up."""
    heights, passed = np.zeros(len(above), np.int64), np.zeros(len(above), np.int64)
    for s in range(len(above)):
        k = first[s + 1] - first[s]
        heights[s] = max(k, heights[s] + row_offsets[first[s + 1]] - row_offsets[first[s]])
        passed[s] = min(heights[s], offsets[s + 1] - offsets[s]) - k
        if above[s] >= 0:
            heights[above[s]] += passed[s]
    return heights, passed


@kernel
def stack_size(above: np.ndarray, sizes: np.ndarray) -> int:
    """The greatest total size of the blocks that wait for their parents at one time."""
    owed = np.zeros(len(above), np.int64)
    top = peak = 0
    for s in range(len(above)):
        top += sizes[s] - owed[s]
        peak = max(peak, top)
        if above[s] >= 0:
            owed[above[s]] += sizes[s]
    return peak


@kernel
def qr(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, above: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, row_offsets: np.ndarray, rows: np.ndarray,
    heights: np.ndarray, passed: np.ndarray, values: np.ndarray, stack: np.ndarray, front: np.ndarray,
    slots: np.ndarray,
) -> None:  # fmt: skip
    """Fill the zeroed `values` with R. A front's rows are sorted by leftmost column, into a staircase."""
    scalars = lapack.workspace()
    n = first[-1]
    place, stair, work = np.empty(n, np.int64), np.empty(n + 1, np.int64), reflector_space(n)
    waiting, depth, top = np.empty(len(above), np.int64), 0, 0
    for s in range(len(above)):
        k, width, height = first[s + 1] - first[s], offsets[s + 1] - offsets[s], heights[s]
        stair[: width + 1] = 0
        for t in range(width):
            place[columns[offsets[s] + t]] = t
        for i in range(k):
            stair[i + 1] = row_offsets[first[s] + i + 1] - row_offsets[first[s] + i]
        eldest = depth
        while eldest and above[waiting[eldest - 1]] == s:
            eldest -= 1
            child = waiting[eldest]
            for i in range(passed[child]):
                stair[place[columns[offsets[child] + first[child + 1] - first[child] + i]] + 1] += 1
        for t in range(width):
            stair[t + 1] += stair[t]

        front[: height * width] = 0.0
        for i in range(k):
            for row in rows[row_offsets[first[s] + i] : row_offsets[first[s] + i + 1]]:
                for entry in range(indptr[row], indptr[row + 1]):
                    front[place[indices[entry]] * height + stair[i]] = data[entry]
                stair[i] += 1
        while depth > eldest:
            depth -= 1
            child = waiting[depth]
            given, count = columns[offsets[child] + first[child + 1] - first[child] : offsets[child + 1]], passed[child]
            for i in range(count):
                slots[i] = stair[place[given[i]]]
                stair[place[given[i]]] += 1
            for t in range(len(given) - 1, -1, -1):
                length = min(t + 1, count)
                top -= length
                source, target = stack[top : top + length], front[place[given[t]] * height :]
                for i in range(length):
                    target[np.uint64(slots[i])] = source[i]

        triangularise(front, height, width, stair, scalars, work)
        for t in range(width):
            for i in range(min(t + 1, k)):
                values[np.uint64(starts[s] + i * width + t)] = front[np.uint64(t * height + i)]
        for t in range(width - k):
            length = min(t + 1, passed[s])
            _copy(front[(k + t) * height + k : (k + t) * height + k + length], stack[top:])
            top += length
        if above[s] >= 0:
            waiting[depth] = s
            depth += 1


@kernel
def reflector_space(width: int) -> np.ndarray:
    return np.empty(_PANEL * (2 * _PANEL + width))


@summing_kernel
def triangularise(
    front: np.ndarray, height: int, width: int, stair: np.ndarray, scalars: np.ndarray, work: np.ndarray
) -> None:
    """Householder QR of a column-major front whose column j is zero from row stair[j] down."""
    steps = min(height, width)
    if height * width > _SMALL_FRONT:
        for j in range(0, steps, _PANEL):
            k = min(_PANEL, steps - j)
            m = max(stair[j + k - 1] - j, k)
            lapack.reflect_panel(scalars, m, k, width - j - k, at(front, j * height + j), height, at(work, 0))
        return
    for j in range(steps):
        v = front[j * height + j : j * height + max(stair[j], j)]
        squares = 0.0
        for i in range(1, len(v)):
            squares += v[i] * v[i]
        if squares < 1e-290:  # the columns have norms near 1, so this is nothing
            continue
        beta = -np.copysign(np.sqrt(v[0] * v[0] + squares), v[0])
        v[0] -= beta
        scale = 1.0 / (beta * v[0])
        for t in range(j + 1, width):
            column = front[t * height + j :]
            product = 0.0
            for i in range(len(v)):
                product += v[i] * column[i]
            product *= scale
            for i in range(len(v)):
                column[i] += product * v[i]
        v[0] = beta


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
