"""Multifrontal QR in double-double that takes the rows one layer of weights at a time.

The arguments are those of `kernels.multifrontal`.
R is kept unweighted: row j is to be multiplied by `scales[j]`, the weight of the layer that first reached column j,
or 0 while none has. Every row carries the variance of its rounding noise, in units in which a fresh row has its own
squared size. The reflections are recorded as `substitution` describes it.

A row of a front is its high parts, then its low parts, each `stride` long: the entries, and zeros.
The first two rows of the workspace are the pivot row and a sum.
"""

import numpy as np

from .. import bare_kernel, kernel
from ..doubledouble import add, multiply, reciprocal, square_root, two_sum
from ..lapack import at, doubles
from . import lanes
from .lanes import LANES
from .substitution import NUMBERS, RECORD_HEAD, reflection_length

# An entry below this share of its row's noise scale counts as zero. It is 20 eps^2, a few roundings in double-double.
# A lower value spends reflections on rounding errors, and a higher one drops digits that are real.
ROUNDING = 1e-30
# Rows whose squared weight is below this share of the pivot row's change that row by about the same share. Computed in
# doubles, the change is then off by 1e-18 eps = 2e-34 of the row, which is below the eps^2 = 5e-32 of double-double.
_FAINT = 1e-18
SPARE_ROWS = 2  # the pivot row and the sum
PASSED_HEAD = 3  # a row goes to the parent as its length, noise and name, and then its high and low parts


@kernel
def bound_heights(above: np.ndarray, rest: np.ndarray, heights: np.ndarray) -> None:
    """Add to each front's own rows the most that its children can pass on. That is if no row is used up as a pivot."""
    for s in range(len(above)):
        if above[s] >= 0:
            heights[above[s]] += min(heights[s], rest[s])


@kernel
def absorb(
    members: np.ndarray,
    tree: tuple,
    rows: tuple,
    scale: float,
    tolerance: float,
    factor: tuple,
    counts: np.ndarray,
    addresses: np.ndarray,
    space: tuple,
) -> int:
    """Reflect the `rows` of one layer into the `factor`, which is (R, scales, noises, sources, margins).

    A row becomes a new row of R, and is noted in `sources`, where there is more than noise in a column without a
    pivot. margins[0, j] is then the square of the most that a row had there, relative to its noise scale, and
    margins[1, j] is the largest such square that was dropped. What is left of the rows in a front is triangularised
    among itself, and counts[s] rows go to the parent.

    The record of front s begins at places[s] of the `records`. Returns the length of all records.
    """
    first, offsets, _, starts, _, _, _ = tree
    R, scales, noises, sources, margins = factor
    front, tallest, local, records, places = space
    leads, names, noise = np.empty(tallest, np.int64), np.empty(tallest, np.int64), np.empty(tallest)
    live, active, end = np.empty(tallest, np.int64), np.empty(tallest, np.int64), 0
    for s in members:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        stride, counts[s] = (width + LANES - 1) // LANES * LANES, 0
        height = alive = waiting = _assemble(
            s, tree, rows, counts, addresses, front, stride, local, leads, names, noise
        )
        if not height:
            continue
        _sort_by_lead(leads, height, width, local, live)
        places[s], address, end = end, addresses[s], end + RECORD_HEAD + 2 * height
        for i in range(height):
            records[places[s] + RECORD_HEAD + i] = names[live[i]]
        for t in range(leads[live[height - 1]], width):
            if not alive:
                break
            while waiting and leads[live[waiting - 1]] <= t:
                waiting -= 1
            count, best, margin = _select(front, stride, t, live, waiting, alive, noise, active)
            if count == 0:
                continue
            j = first[s] + t
            held = t < k and scales[j] > 0
            if t < k and not held and margin <= tolerance**2:  # dropping single small entries would add to the noise
                margins[1, j] = max(margins[1, j], margin)
                continue
            length, home, pivot, weight = width - t, starts[s] + t * width + t, 0, 1.0
            if held:
                _clear(front, t // LANES * LANES, stride - t // LANES * LANES)
                _clear(front, stride + t // LANES * LANES, stride - t // LANES * LANES)
                _move(R, home, len(R) // 2, front, t, stride, length)
                noise[0], weight, records[end + 1] = noises[j], (scale / scales[j]) ** 2, -1 - sources[j]
            else:
                pivot, records[end + 1] = live[best], best
                count = _retire(live, alive, best, active, count)
                alive -= 1
            span = _record_vector(front, stride, t, live, alive, active, count, records, end)
            if count:
                _reflect(
                    front, stride, t, pivot, weight, live, active, count, noise, doubles(at(records, end + 2), NUMBERS)
                )
            end += reflection_length(span)
            base = 2 * stride * pivot
            if t < k:
                _move(front, base + t, stride, R, home, len(R) // 2, length)
                noises[j] = noise[pivot]
                if not held:
                    scales[j], sources[j], margins[0, j] = scale, names[pivot], margin
            else:
                passed = doubles(address, 2 * length + PASSED_HEAD)
                passed[0], passed[1], passed[2] = length, noise[pivot], names[pivot]
                _move(front, base + t, stride, passed, PASSED_HEAD, length, length)
                address += 8 * len(passed)
                counts[s] += 1
        records[places[s]], records[places[s] + 1], records[places[s] + 2] = height, alive, end - places[s]
        for i in range(height):
            records[places[s] + RECORD_HEAD + height + i] = names[live[i]]
    return end


@bare_kernel
def _assemble(
    s: int,
    tree: tuple,
    rows: tuple,
    counts: np.ndarray,
    addresses: np.ndarray,
    front: np.ndarray,
    stride: int,
    local: np.ndarray,
    leads: np.ndarray,
    names: np.ndarray,
    noise: np.ndarray,
) -> int:
    """Lay out the front's own rows and those of its children, below the spare ones. Returns their number."""
    first, offsets, columns, _, family, children, slots = tree
    indptr, indices, entries, place, groups, numbers = rows
    width, height = offsets[s + 1] - offsets[s], SPARE_ROWS
    for t in range(width if groups[first[s]] < groups[first[s + 1]] else 0):
        local[columns[offsets[s] + t]] = t
    for own in range(groups[first[s]], groups[first[s + 1]]):
        row, base = numbers[own], 2 * stride * height
        _clear(front, base, 2 * stride)
        leads[height], names[height], noise[height] = width, row, 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            t = local[place[indices[entry]]]
            front[base + t], front[base + stride + t] = entries[0, entry], entries[1, entry]
            leads[height] = min(leads[height], t)
            noise[height] += entries[0, entry] ** 2
        height += 1
    for sibling in range(family[s], family[s + 1]):
        child = children[sibling]
        address, end = addresses[child], offsets[child + 1]
        for _ in range(counts[child]):
            length, base = int(doubles(address, 1)[0]), 2 * stride * height
            given = doubles(address, 2 * length + PASSED_HEAD)
            leads[height], noise[height], names[height] = slots[end - length], given[1], int(given[2])
            _clear(front, base, 2 * stride)
            for t in range(length):
                where = base + slots[np.uint64(end - length + t)]
                front[np.uint64(where)] = given[np.uint64(PASSED_HEAD + t)]
                front[np.uint64(where + stride)] = given[np.uint64(PASSED_HEAD + length + t)]
            address += 8 * len(given)
            height += 1
    return height - SPARE_ROWS


@bare_kernel
def _sort_by_lead(leads: np.ndarray, height: int, width: int, tally: np.ndarray, live: np.ndarray) -> None:
    """List the rows by their first column, the leftmost last. Those that a column can reach are then at the end."""
    for t in range(width + 1):
        tally[np.uint64(t)] = 0
    for i in range(SPARE_ROWS, SPARE_ROWS + height):
        tally[np.uint64(leads[i] + 1)] += 1
    for t in range(width):
        tally[np.uint64(t + 1)] += tally[np.uint64(t)]
    for i in range(SPARE_ROWS, SPARE_ROWS + height):
        tally[leads[i]] += 1
        live[height - tally[leads[i]]] = i


@bare_kernel
def _select(
    front: np.ndarray,
    stride: int,
    t: int,
    live: np.ndarray,
    waiting: int,
    alive: int,
    noise: np.ndarray,
    active: np.ndarray,
) -> tuple[int, int, float]:
    """List the places in `live` of the rows with an entry in column t.

    Returns their number, the place of the largest, and the largest square of an entry over its row's noise.
    """
    count, largest, best, margin = 0, 0.0, 0, 0.0
    for position in range(waiting, alive):
        i = np.uint64(live[np.uint64(position)])
        square = front[np.uint64(2 * stride) * i + np.uint64(t)] ** 2
        if square > ROUNDING**2 * noise[i]:
            if square > margin * noise[i]:
                margin = square / noise[i]
            if square > largest:
                largest, best = square, position
            active[np.uint64(count)] = position
            count += 1
    return count, best, margin


@bare_kernel
def _retire(live: np.ndarray, alive: int, best: int, active: np.ndarray, count: int) -> int:
    """Let the row at the place `best` change places with the last, and take it off the ascending list `active`."""
    live[best], live[alive - 1] = live[alive - 1], live[best]
    if active[count - 1] != alive - 1:  # otherwise an active row has taken its place
        for i in range(count - 1):
            if active[i] >= best:
                active[i] = active[i + 1]
    return count - 1


@bare_kernel
def _record_vector(
    front: np.ndarray,
    stride: int,
    t: int,
    live: np.ndarray,
    alive: int,
    active: np.ndarray,
    count: int,
    records: np.ndarray,
    start: int,
) -> int:
    """Write column t of the active rows into the reflection at `start`. Returns its length, with the zeros between."""
    span, vector = alive - active[0] if count else 0, start + 2 + NUMBERS
    if span > count:
        _clear(records, vector, 2 * span)
    for i in range(np.uint64(count)):
        source, target = 2 * stride * live[np.uint64(active[i])] + t, vector + active[i] - active[0]
        records[np.uint64(target)] = front[np.uint64(source)]
        records[np.uint64(target + span)] = front[np.uint64(source + stride)]
    records[start] = records[start + reflection_length(span) - 1] = span
    return span


@bare_kernel
def _reflect(
    front: np.ndarray,
    stride: int,
    t: int,
    pivot: int,
    weight: float,
    live: np.ndarray,
    active: np.ndarray,
    count: int,
    noise: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """Eliminate column t of the active rows a with the pivot row p.

    The rows' squared weight is `weight` times that of p. With their column v, alpha = p[t] and beta = +-norm of both,

        p' = (alpha p + weight v'a) / beta,    a' = a - v (p + p') / (alpha + beta).

    Each row's error is then small against that row, as with Givens rotations. A weight of 0 is Gaussian elimination.
    `numbers` gets c = alpha / beta, i = 1 / beta and k = weight i / (alpha + beta) in double-double, and the weight.
    """
    begin = (t + 1) // LANES * LANES
    groups, low, origin = (stride - begin) // LANES, 8 * stride, at(front, begin)
    p, total = 2 * stride * pivot, origin + 2 * low
    ah, al = front[p + t], front[p + stride + t]
    _clear(front, 2 * stride + begin, stride - begin)
    _clear(front, 3 * stride + begin, stride - begin)
    qh, ql, mixed = 0.0, 0.0, 0.0
    for position in range(count):
        i = live[np.uint64(active[np.uint64(position)])]
        vh, vl = front[2 * stride * i + t], front[2 * stride * i + stride + t]
        high, rest = multiply(vh, vl, vh, vl)
        qh, carry = two_sum(qh, high)
        ql += carry + rest
        mixed += high * noise[i]
    faint = weight * max(qh, ah * ah) < _FAINT * ah * ah
    for position in range(count if weight > 0 else 0):
        i = live[np.uint64(active[np.uint64(position)])]
        vh, vl, row = front[2 * stride * i + t], front[2 * stride * i + stride + t], origin + 2 * low * i
        if faint:
            lanes.gather_roughly((vh,), (total, row), groups)
        else:
            lanes.gather((vh, vl), (total, total + low, row, row + low), groups)
    qh, ql = multiply(qh, ql, weight, 0.0)
    high, rest = multiply(ah, al, ah, al)
    high, rest = add(high, rest, qh, ql)
    bh, bl = square_root(high, rest)
    if ah < 0:
        bh, bl = -bh, -bl
    ih, il = reciprocal(bh, bl)
    high, rest = add(ah, al, bh, bl)
    jh, jl = reciprocal(high, rest)
    ch, cl = multiply(ah, al, ih, il)
    wh, wl = multiply(ih, il, weight, 0.0)
    numbers[0], numbers[1], numbers[2], numbers[3], numbers[6] = ch, cl, ih, il, weight
    numbers[4], numbers[5] = multiply(wh, wl, jh, jl)
    row = origin + 2 * low * pivot
    lanes.mirror((ch, cl, wh, wl, jh, jl), (row, row + low, total, total + low), groups)
    front[p + t], front[p + stride + t] = bh, bl
    for c in range(begin, t + 1):  # these lanes hold columns that are done with
        front[2 * stride + c] = front[3 * stride + c] = 0.0

    # The variances follow from the reflector I - tau u u', with u = (alpha + beta, sqrt(weight) v).
    tau = ih * jh
    shared = noise[pivot] * ih * ih + (weight * tau) ** 2 * mixed
    noise[pivot] = noise[pivot] * ch * ch + wh * wh * mixed
    for position in range(count - 1, -1, -1):  # the last rows are still in the cache
        i = live[np.uint64(active[np.uint64(position)])]
        vh, vl, row = front[2 * stride * i + t], front[2 * stride * i + stride + t], origin + 2 * low * i
        noise[i] = max(noise[i] * (1 - 2 * tau * weight * vh * vh) + vh * vh * shared, 0.01 * noise[i])
        lanes.update((-vh, -vl), (row, row + low, total, total + low), groups)


@bare_kernel
def _clear(array: np.ndarray, start: int, count: int) -> None:
    for c in range(count):
        array[np.uint64(start + c)] = 0.0


@bare_kernel
def _move(source: np.ndarray, start: int, gap: int, target: np.ndarray, place: int, new_gap: int, count: int) -> None:
    """Copy double-double numbers whose low parts lie a gap behind their high parts."""
    for c in range(count):
        target[np.uint64(place + c)] = source[np.uint64(start + c)]
    for c in range(count):
        target[np.uint64(place + new_gap + c)] = source[np.uint64(start + gap + c)]
