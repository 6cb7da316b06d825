"""Substitution with R' and with R, in place, for one right-hand side or for a block of them side by side.

Going up, a front passes its changes of the later unknowns to its parent, through `handed` at its entry of `places`.
Going down, a front only reads them. So fronts in different subtrees never write to the same place.

R is real or complex, and R' is not conjugated. With `partners`, each front multiplies its unknowns by the E of
`exchanges` before it goes up, or by E' after it has come down.
"""

import numpy as np

from .. import bare_kernel
from ..lapack import at
from . import exchanges
from .instructions import ROWS
from .numbers import bytes_of, clear, one_of
from .vectors import add_multiple, add_product, prefetch, row_products, set_multiple, subtract_rows

# A substitution waits for memory, and rows are too short for the processor to see what comes next. So it is told to
# fetch the entries that lie so many doubles beyond the next rows. With fewer they come late, and with more they may be
# evicted before their use.
_AHEAD = 1024


@bare_kernel
def forward(
    members: np.ndarray,
    tree: tuple,
    values: np.ndarray,
    partners: np.ndarray | None,
    x: np.ndarray,
    places: np.ndarray,
    handed: np.ndarray,
    local: np.ndarray,
) -> None:
    first, offsets, _, starts, family, children, slots = tree
    one = one_of(values)
    size = bytes_of(one)
    lead = 8 * _AHEAD // size
    for s in members:
        k, width, j = first[s + 1] - first[s], offsets[s + 1] - offsets[s], first[s]
        clear(at(local, k), size * (width - k))
        set_multiple(at(local, 0), one, at(x, j), k)
        for c in range(family[s], family[s + 1]):
            child = children[c]
            begin = offsets[child] + first[child + 1] - first[child]
            for t in range(offsets[child + 1] - begin):
                local[np.uint64(slots[np.uint64(begin + t)])] += handed[np.uint64(places[child] + t)]
        if partners is not None:
            exchanges.apply(partners, j, k, at(local, 0), size, size // 8, False)
        for i in range(0, k, ROWS):
            stop = min(i + ROWS, k)
            for a in range(i, stop):
                total = local[np.uint64(a)]
                for b in range(i, a):
                    total -= values[np.uint64(starts[s] + b * width + a)] * x[np.uint64(j + b)]
                x[np.uint64(j + a)] = total / values[np.uint64(starts[s] + a * width + a)]
            rows, ahead = at(values, starts[s] + i * width + stop), ROWS * width + lead
            subtract_rows(at(local, stop), at(x, j + i), rows, width, stop - i, width - stop, ahead, one)
        set_multiple(at(handed, places[s]), one, at(local, k), width - k)


@bare_kernel
def backward(
    members: np.ndarray, tree: tuple, values: np.ndarray, partners: np.ndarray | None, x: np.ndarray, local: np.ndarray
) -> None:
    first, offsets, columns, starts = tree[:4]
    one = one_of(values)
    size = bytes_of(one)
    lead = 8 * _AHEAD // size
    for s in members[::-1]:
        k, width, j = first[s + 1] - first[s], offsets[s + 1] - offsets[s], first[s]
        prefetch(at(columns, offsets[s] - _AHEAD), min(width, _AHEAD))
        for t in range(k, width):
            local[np.uint64(t)] = x[np.uint64(columns[np.uint64(offsets[s] + t)])]
        for stop in range(k, 0, -ROWS):
            i = max(stop - ROWS, 0)
            rows, ahead = at(values, starts[s] + i * width + stop), -ROWS * width - lead
            sums = row_products(at(local, stop), rows, width, stop - i, width - stop, ahead, one)
            for a in range(stop - 1, i - 1, -1):
                home, total = starts[s] + a * width, x[np.uint64(j + a)] - sums[a - i]
                for t in range(stop - 1, a, -1):
                    total -= values[np.uint64(home + t)] * local[np.uint64(t)]
                x[np.uint64(j + a)] = local[np.uint64(a)] = total / values[np.uint64(home + a)]
        if partners is not None:
            exchanges.apply(partners, j, k, at(x, j), size, size // 8, True)


@bare_kernel
def forward_block(
    members: np.ndarray,
    tree: tuple,
    values: np.ndarray,
    partners: np.ndarray | None,
    X: np.ndarray,
    places: np.ndarray,
    handed: np.ndarray,
) -> None:
    """`places` must leave a front's block clear of its children's."""
    first, offsets, _, starts, family, children, slots = tree
    one = one_of(values)
    size = bytes_of(one)
    count, unit, whole = X.shape[1], np.int64(1), np.bool_(False)  # literals would compile `add_product` once more
    for s in members:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        head, tail, R = at(X, first[s] * count), at(handed, places[s] * count), at(values, starts[s])
        prefetch(at(values, starts[s + 1]), min(k * width, _AHEAD))
        clear(tail, size * (width - k) * count)
        for c in range(family[s], family[s + 1]):
            child = children[c]
            begin = offsets[child] + first[child + 1] - first[child]
            for t in range(offsets[child + 1] - begin):
                i = slots[np.uint64(begin + t)]
                target = head + size * i * count if i < k else tail + size * (i - k) * count
                add_multiple(target, one, at(handed, (places[child] + t) * count), count)
        if partners is not None:
            exchanges.apply(partners, first[s], k, head, size * count, size // 8 * count, False)
        for i in range(k):
            row, done = head + size * i * count, i - i % ROWS
            if i == done:
                add_product(
                    (row, count), -one, (R + size * i, unit, width), (head, count), (min(ROWS, k - i), count, i), whole
                )
            for j in range(done, i):
                add_multiple(row, -values[starts[s] + j * width + i], head + size * j * count, count)
            set_multiple(row, one / values[starts[s] + i * width + i], row, count)
        add_product((tail, count), -one, (R + size * k, unit, width), (head, count), (width - k, count, k), whole)


@bare_kernel
def backward_block(
    members: np.ndarray, tree: tuple, values: np.ndarray, partners: np.ndarray | None, X: np.ndarray, local: np.ndarray
) -> None:
    first, offsets, columns, starts = tree[:4]
    one = one_of(values)
    size = bytes_of(one)
    count, unit, whole = X.shape[1], np.int64(1), np.bool_(False)  # literals would compile `add_product` once more
    for s in members[::-1]:
        k, width = first[s + 1] - first[s], offsets[s + 1] - offsets[s]
        head, R = at(X, first[s] * count), at(values, starts[s])
        prefetch(R - size * min(k * width, _AHEAD), min(k * width, _AHEAD))
        for t in range(width - k):
            set_multiple(at(local, t * count), one, at(X, columns[offsets[s] + k + t] * count), count)
        add_product(
            (head, count), -one, (R + size * k, width, unit), (at(local, 0), count), (k, count, width - k), whole
        )
        for stop in range(k, 0, -ROWS):
            top = max(stop - ROWS, 0)
            rows, known = (R + size * (top * width + stop), width, unit), (head + size * stop * count, count)
            add_product((head + size * top * count, count), -one, rows, known, (stop - top, count, k - stop), whole)
            for i in range(stop - 1, top - 1, -1):
                row, home = head + size * i * count, starts[s] + i * width
                for t in range(i + 1, stop):
                    add_multiple(row, -values[home + t], head + size * t * count, count)
                set_multiple(row, one / values[home + i], row, count)
        if partners is not None:
            exchanges.apply(partners, first[s], k, head, size * count, size // 8 * count, True)
