"""Multifrontal QR in double-double that takes the rows one layer of weights at a time. See `fronts` for the layout.

R is kept unweighted: row j is to be multiplied by `scales[j]`, the weight of the layer that first reached column j,
or 0 while none has. Its right-hand side is `sides[:, j]`. Every row carries the variance of its rounding noise, in
units in which a fresh row has its own squared size.
"""

import numpy as np

from . import kernel
from .doubledouble import add, fma, multiply, reciprocal, square_root, two_product, two_sum

_ROUNDING = 1e-29  # of a row's size: what double-double elimination can leave where the exact result is zero


@kernel
def absorb(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, above: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, entries: np.ndarray, row_offsets: np.ndarray, rows: np.ndarray,
    scale: float, tolerance: float, R: np.ndarray, sides: np.ndarray, scales: np.ndarray, noises: np.ndarray,
    sources: np.ndarray, front: np.ndarray, stack: np.ndarray, tallest: int,
) -> None:  # fmt: skip
    """Reflect the rows of one layer, grouped by leftmost column, into R.

    A row becomes a new row of R, and is noted in `sources`, where it has more than noise in a column without a pivot.
    What is left of the rows in a front is triangularised among itself, and passed up the tree.
    """
    n = first[-1]
    place, slots = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    leads, names, noise = np.empty(tallest, np.int64), np.empty(tallest, np.int64), np.empty(tallest)
    live, active = np.empty(tallest, np.int64), np.empty(tallest, np.int64)
    pivot, work = np.empty((2, n + 1)), np.empty((2, n + 1))
    waiting, counts, depth, top = np.empty(len(above), np.int64), np.empty(len(above), np.int64), 0, 0
    for s in range(len(above)):
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        own = rows[row_offsets[first[s]] : row_offsets[first[s + 1]]]
        if len(own) == 0 and not (depth and above[waiting[depth - 1]] == s):
            continue
        stride, height = width + 1, 0
        for t in range(width):
            place[columns[offsets[s] + t]] = t
        place[n] = width
        for row in own:
            front[:, height * stride : (height + 1) * stride] = 0.0
            leads[height], names[height], noise[height] = width, row, 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                t = place[indices[entry]]
                front[0, height * stride + t], front[1, height * stride + t] = entries[0, entry], entries[1, entry]
                if t < width:
                    leads[height] = min(leads[height], t)
                    noise[height] += entries[0, entry] ** 2
            height += 1
        while depth and above[waiting[depth - 1]] == s:
            depth -= 1
            child = waiting[depth]
            given = columns[offsets[child] + first[child + 1] - first[child] : offsets[child + 1]]
            for t in range(len(given)):
                slots[t] = place[given[t]]
            slots[len(given)] = width
            for _ in range(counts[child]):  # a stacked row ends with its noise and name, then its length
                length = int(stack[0, top - 1])
                top -= length + 2
                front[:, height * stride : (height + 1) * stride] = 0.0
                where = slots[len(given) + 1 - length : len(given) + 1]
                for t in range(length):
                    front[0, height * stride + where[t]] = stack[0, top + t]
                    front[1, height * stride + where[t]] = stack[1, top + t]
                leads[height], noise[height] = where[0], stack[0, top + length]
                names[height] = int(stack[1, top + length])
                height += 1

        for i in range(height):
            live[i] = i
        counts[s] = 0
        for t in range(width):
            j = first[s] + t
            held = t < k and scales[j] > 0
            limit = (tolerance if t < k and not held else min(tolerance, _ROUNDING)) ** 2
            count, largest, best = 0, 0.0, 0
            for at in range(height):
                i = live[at]
                size = abs(front[0, i * stride + t]) if leads[i] <= t else 0.0
                if size * size > limit * noise[i]:
                    if size > largest:
                        largest, best = size, at
                    active[count] = i
                    count += 1
            if count == 0:
                continue
            length, home = stride - t, starts[s] + t * width + t
            if held:
                _move(R, home, pivot, 0, length - 1)
                _move(sides, j, pivot, length - 1, 1)
                noises[j] = _reflect(pivot, noises[j], (scale / scales[j]) ** 2, front, stride, t, active[:count], noise, work)
            else:
                chosen = live[best]
                height -= 1
                live[best] = live[height]
                for at in range(count):
                    if active[at] == chosen:
                        active[at] = active[count - 1]
                _move(front, chosen * stride + t, pivot, 0, length)
                if count > 1:
                    noise[chosen] = _reflect(pivot, noise[chosen], 1.0, front, stride, t, active[: count - 1], noise, work)
                if t < k:
                    scales[j], noises[j], sources[j] = scale, noise[chosen], names[chosen]
                else:
                    _move(pivot, 0, stack, top, length)
                    top += length + 2
                    stack[0, top - 2], stack[1, top - 2], stack[0, top - 1] = noise[chosen], names[chosen], length
                    counts[s] += 1
            if t < k:
                _move(pivot, 0, R, home, length - 1)
                _move(pivot, length - 1, sides, j, 1)
        if counts[s]:
            waiting[depth] = s
            depth += 1


@kernel
def _reflect(
    p: np.ndarray, p_noise: float, weight: float, front: np.ndarray, stride: int, t: int, active: np.ndarray,
    noise: np.ndarray, work: np.ndarray,
) -> float:  # fmt: skip
    """Eliminate column t of the active rows a with the pivot row p, and return the new noise of p.

    The rows' squared weight is `weight` times that of p. With their column v, alpha = p[0] and beta = +-norm of both,

        p' = (alpha p + weight v'a) / beta,    a' = a - v (p + p') / (alpha + beta).

    Each row's error is then small against that row, as with Givens rotations. A weight of 0 is Gaussian elimination.
    """
    length = stride - t
    sh, sl = work[0, 1:length], work[1, 1:length]
    sh[:] = 0.0
    sl[:] = 0.0
    qh, ql, mixed = 0.0, 0.0, 0.0
    if weight > 0:
        for i in active:
            at = i * stride + t
            vh, vl = front[0, at], front[1, at]
            high, low = multiply(vh, vl, vh, vl)
            qh, ql = add(qh, ql, high, low)
            mixed += vh * vh * noise[i]
            _gather(vh, vl, front[0, at + 1 : at + length], front[1, at + 1 : at + length], sh, sl)
    ah, al = p[0, 0], p[1, 0]
    qh, ql = multiply(qh, ql, weight, 0.0)
    high, low = multiply(ah, al, ah, al)
    high, low = add(high, low, qh, ql)
    bh, bl = square_root(high, low)
    if ah < 0:
        bh, bl = -bh, -bl
    ih, il = reciprocal(bh, bl)
    high, low = add(ah, al, bh, bl)
    jh, jl = reciprocal(high, low)
    ch, cl = multiply(ah, al, ih, il)
    wh, wl = multiply(ih, il, weight, 0.0)
    ph, pl = p[0, 1:length], p[1, 1:length]
    for c in range(length - 1):
        xh, xl = multiply(ch, cl, ph[c], pl[c])
        yh, yl = multiply(wh, wl, sh[c], sl[c])
        xh, xl = add(xh, xl, yh, yl)
        yh, yl = add(xh, xl, ph[c], pl[c])
        sh[c], sl[c] = multiply(yh, yl, jh, jl)
        ph[c], pl[c] = xh, xl
    p[0, 0], p[1, 0] = bh, bl

    # The variances follow from the reflector I - tau u u', with u = (alpha + beta, sqrt(weight) v).
    tau = ih * jh
    shared = p_noise * ih * ih + (weight * tau) ** 2 * mixed
    for i in active:
        at = i * stride + t
        vh, vl = front[0, at], front[1, at]
        noise[i] = max(noise[i] * (1 - 2 * tau * weight * vh * vh) + vh * vh * shared, 0.01 * noise[i])
        _scatter(-vh, -vl, sh, sl, front[0, at + 1 : at + length], front[1, at + 1 : at + length])
    return p_noise * ch * ch + wh * wh * mixed


@kernel
def _gather(vh: float, vl: float, ah: np.ndarray, al: np.ndarray, sh: np.ndarray, sl: np.ndarray) -> None:
    """s += v a, leaving s unnormalised."""
    for c in range(len(ah)):
        product, error = two_product(vh, ah[c])
        sh[c], carry = two_sum(sh[c], product)
        sl[c] += carry + fma(vh, al[c], fma(vl, ah[c], error))


@kernel
def _scatter(vh: float, vl: float, sh: np.ndarray, sl: np.ndarray, ah: np.ndarray, al: np.ndarray) -> None:
    """a += v s."""
    for c in range(len(ah)):
        product, error = two_product(vh, sh[c])
        high, carry = two_sum(ah[c], product)
        low = carry + fma(vh, sl[c], fma(vl, sh[c], error + al[c]))
        ah[c] = total = high + low
        al[c] = low - (total - high)


@kernel
def _move(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    for part in range(2):
        given, taken = source[part, start : start + count], target[part, place : place + count]
        for c in range(count):
            taken[c] = given[c]


@kernel
def back_substitute(
    first: np.ndarray, offsets: np.ndarray, columns: np.ndarray, starts: np.ndarray, R: np.ndarray, x: np.ndarray
) -> None:
    """Turn the right-hand sides x into the solution."""
    for s in range(len(first) - 2, -1, -1):
        where = columns[offsets[s] : offsets[s + 1]]
        for i in range(first[s + 1] - first[s] - 1, -1, -1):
            row, j = starts[s] + i * len(where), first[s] + i
            high, low = x[0, j], x[1, j]
            for t in range(i + 1, len(where)):
                product, error = multiply(R[0, row + t], R[1, row + t], x[0, where[t]], x[1, where[t]])
                high, carry = two_sum(high, -product)
                low += carry - error
            high, low = two_sum(high, low)
            ih, il = reciprocal(R[0, row + i], R[1, row + i])
            x[0, j], x[1, j] = multiply(high, low, ih, il)
