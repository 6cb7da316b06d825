"""The multifrontal QR factorization, with Q discarded. `rows` is as in `cholesky`.

A front has its rows sorted by leftmost column into a staircase. It is stored as slabs of LANES columns, each with room
for `depth` rows: see `reflections`. It passes an upper trapezoid to its parent, packed by rows.

`space` is (front, T, stair, targets, local). Column j of the front is zero from row stair[j] down. The rows that come
into it go to the rows `targets`, and column j of the whole matrix to local[j].
"""

import numpy as np

from .. import bare_kernel
from ..lapack import at, doubles
from .reflections import LANES, combine, project, reflect

# Slabs to which the earlier reflections are applied in one pass. Only speed depends on it: with fewer, a large front is
# read from memory more often, and more do not stay in the cache.
STRIP = 8
TRIANGLE = LANES * (LANES + 2)  # the doubles in T for each slab: its block reflector, and two rows of workspace
_SHIFT = LANES.bit_length() - 1  # finds the slab of a column
_NOTHING = 1e-290  # a sum of squares that needs no reflection, since the columns have norms near 1


@bare_kernel
def count_rows(
    first: np.ndarray,
    offsets: np.ndarray,
    above: np.ndarray,
    groups: np.ndarray,
    heights: np.ndarray,
    passed: np.ndarray,
) -> None:
    """Count the rows of each front in the zeroed `heights`, and those of the block that it passes up."""
    for s in range(len(above)):
        k = first[s + 1] - first[s]
        heights[s] = max(k, heights[s] + groups[first[s + 1]] - groups[first[s]])
        passed[s] = min(heights[s], offsets[s + 1] - offsets[s]) - k
        if above[s] >= 0:
            heights[above[s]] += passed[s]


@bare_kernel
def factor(
    members: np.ndarray,
    tree: tuple,
    rows: tuple,
    depths: np.ndarray,
    passed: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    space: tuple,
) -> None:
    """Fill in the zeroed panels of these fronts."""
    for s in members:
        whole = np.int64(0), (tree[1][s + 1] - tree[1][s] + LANES - 1) // LANES
        sort_rows(np.int64(s), tree, rows, passed, space)
        advance(np.int64(s), whole, whole, tree, rows, depths[s], passed, values, addresses, space)


@bare_kernel
def sort_rows(s: int, tree: tuple, rows: tuple, passed: np.ndarray, space: tuple) -> None:
    """Fill in `stair`, `targets` and `local`. The front's own rows come before those of its children."""
    first, offsets, columns, _, family, children, slots = tree
    groups, stair, targets, local = rows[4], space[2], space[3], space[4]
    k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
    for t in range(width):
        local[columns[offsets[s] + t]] = t
    count = 0
    for i in range(k):
        for _ in range(groups[first[s] + i], groups[first[s] + i + 1]):
            targets[count] = i
            count += 1
    for place in range(family[s + 1] - 1, family[s] - 1, -1):
        child = children[place]
        for i in range(passed[child]):
            targets[count] = slots[offsets[child] + first[child + 1] - first[child] + i]
            count += 1
    for t in range(width + LANES):
        stair[t] = 0
    for row in range(count):
        stair[targets[row] + 1] += 1
    for t in range(1, width + LANES):
        stair[t] += stair[t - 1]
    for row in range(count):
        leftmost = targets[row]
        targets[row] = stair[leftmost]
        stair[leftmost] += 1


@bare_kernel
def advance(
    s: int,
    sources: tuple[int, int],
    slabs: tuple[int, int],
    tree: tuple,
    rows: tuple,
    depth: int,
    passed: np.ndarray,
    values: np.ndarray,
    addresses: np.ndarray,
    space: tuple,
) -> None:
    """Apply the reflections of one range of slabs to another, which is the same or lies further right.

    The slabs are assembled before their first reflections, and stored after their own. An entry meets the same
    operations in the same order, however the ranges are cut.
    """
    front, T, stair = space[:3]
    left, right = slabs[0] * LANES, min(slabs[1] * LANES, tree[1][s + 1] - tree[1][s])
    if sources[0] == 0:
        for c in range(slabs[0], slabs[1]):
            doubles(at(front, c * depth * LANES), _bottom(c, depth, stair) * LANES)[:] = 0.0
        _assemble(s, left, right, tree, rows, depth, passed, addresses, space)
    for start in range(slabs[0], slabs[1], STRIP):
        stop = min(start + STRIP, slabs[1])
        for p in range(sources[0], min(sources[1], stop, depth // LANES)):
            top = p * LANES
            V, triangle, height = at(front, (p * depth + top) * LANES), at(T, p * TRIANGLE), _bottom(p, depth, stair)
            if p >= start:
                _reduce(V, triangle, top, stair)
            c = max(start, p + 1)
            reflect(V, triangle, at(front, (c * depth + top) * LANES), height - top, stop - c, depth * LANES)
    if sources[1] == slabs[1]:
        _store(s, left, right, tree, depth, passed[s], front, values, addresses[s])


@bare_kernel
def _bottom(slab: int, depth: int, stair: np.ndarray) -> int:
    """The rows of a slab that are in use."""
    return min(depth, max(stair[slab * LANES + LANES - 1], slab * LANES + LANES))


@bare_kernel
def _assemble(
    s: int,
    left: int,
    right: int,
    tree: tuple,
    rows: tuple,
    depth: int,
    passed: np.ndarray,
    addresses: np.ndarray,
    space: tuple,
) -> None:
    first, offsets, _, _, family, children, slots = tree
    indptr, indices, data, place, groups, numbers = rows
    front, targets, local = space[0], space[3], space[4]
    count, gap = 0, (depth - 1) * LANES
    for number in numbers[groups[first[s]] : groups[first[s + 1]]]:
        for entry in range(indptr[number], indptr[number + 1]):
            t = local[np.uint64(place[np.uint64(indices[entry])])]
            if left <= t < right:
                front[np.uint64(targets[count] * LANES + (t >> _SHIFT) * gap + t)] = data[entry]
        count += 1
    for position in range(family[s + 1] - 1, family[s] - 1, -1):
        child = children[position]
        where = slots[offsets[child] + first[child + 1] - first[child] : offsets[child + 1]]
        start = stop = 0
        for t in where:
            start, stop = start + (t < left), stop + (t < right)
        address = addresses[child]
        for i in range(min(passed[child], stop)):
            source, row = doubles(address, len(where)), targets[count + i] * LANES
            for b in range(max(i, start), stop):
                t = where[np.uint64(b)]
                front[np.uint64(row + (t >> _SHIFT) * gap + t)] = source[np.uint64(b)]
            address += 8 * (len(where) - i - 1)
        count += passed[child]


@bare_kernel
def _reduce(V: int, triangle: int, top: int, stair: np.ndarray) -> None:
    """Householder QR of a slab from row `top` down. Then Q' = I + V T V', with V below the diagonal."""
    T, work = doubles(triangle, LANES * LANES), triangle + 8 * LANES * LANES
    own, other = doubles(work, LANES), doubles(work + 8 * LANES, LANES)
    for j in range(LANES):
        row, height = doubles(V + 8 * j * LANES, LANES), max(stair[top + j] - top, j + 1)
        for t in range(j + 1):
            T[j * LANES + t] = 0.0
        project(V, height, j, work)
        alpha, squares = row[j], own[j]
        if squares < _NOTHING:
            continue
        beta = -np.copysign(np.sqrt(alpha * alpha + squares), alpha)
        factor, scale = (alpha - beta) / beta, 1.0 / (alpha - beta)
        for t in range(LANES):
            change = factor * (row[t] + scale * own[t])
            own[t], other[t] = 1.0, 0.0
            if t < j:  # the product with an earlier vector
                for earlier in range(t + 1):
                    T[j * LANES + earlier] += change * T[t * LANES + earlier]
            elif t > j:
                row[t] += change
                other[t] = scale * change
        row[j], own[j], other[j], T[j * LANES + j] = beta, 0.0, scale, factor
        combine(V, height, j, work)


@bare_kernel
def _store(
    s: int,
    left: int,
    right: int,
    tree: tuple,
    depth: int,
    count: int,
    front: np.ndarray,
    values: np.ndarray,
    block: int,
) -> None:
    """Copy some columns of a reduced front to its panel, and those of `count` more rows to the block."""
    first, offsets, _, starts = tree[:4]
    k, width, gap = first[s + 1] - first[s], offsets[s + 1] - offsets[s], (depth - 1) * LANES
    address = at(values, starts[s])
    for i in range(min(k + count, right)):
        if i == k:
            address = block - 8 * k
        row = doubles(address, width)
        for t in range(max(i, left), right):
            row[np.uint64(t)] = front[np.uint64(i * LANES + (t >> _SHIFT) * gap + t)]
        address += 8 * (width if i < k else width - i - 1)
