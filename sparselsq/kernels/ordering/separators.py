"""Vertex separators. `side` is 0 or 1 for a vertex in one of the two parts, and SEPARATOR for one between them.

The refinement is that of Fiduccia and Mattheyses, for vertices as in Ashcraft and Liu, "A partition improvement
algorithm for generalized nested dissection" (1994). No part should have more than the share `most` of both.
"""

import numpy as np

from .. import bare_kernel, kernel
from .graphs import scramble

SEPARATOR = 2  # a label, beside the sides 0 and 1
# A separator costs at least this if it leaves too much on one side. It only has to exceed the cost of any useful one,
# which is near its weight, and weights are below 2^32 = 4e9.
LOPSIDED = 1e12
# A refinement ends after so many passes, or after two in a row that leave more than the share _PROGRESS of the cost.
# Both only trade the time of the ordering against the fill of the factor.
_MOST_PASSES = 12
_PROGRESS = 0.999
# An entry of the heap is gain * _TICKETS + its serial number, so the latest of equals comes first. Each has 32 bits.
_TICKETS = 1 << 32


@bare_kernel
def _cost(one: int, other: int, between: int, most: float) -> float:
    """The separator's weight, raised by the imbalance of the parts."""
    both = float(one + other + between)
    excess = max(one, other) - most * (one + other)
    if excess > 0 or min(one, other) == 0:
        return LOPSIDED * (1 + excess / both)
    return (between + 0.5) * both * both / (4.0 * one * other)


@kernel
def search(ptr: np.ndarray, adj: np.ndarray, seeds: np.ndarray) -> tuple:
    """All vertices breadth first from the seeds, and how many had been reached when each one was finished."""
    n, end, unseen = len(ptr) - 1, len(seeds), 0
    queue, reached, seen = np.empty(n + 1, np.uint32), np.empty(n, np.uint32), np.zeros(n, np.uint8)
    for k in range(end):
        queue[k], seen[seeds[k]] = seeds[k], 1
    for k in range(n):
        if k == end:
            while seen[unseen]:
                unseen += 1
            queue[end], seen[unseen] = unseen, 1
            end += 1
        v = queue[k]
        for at in range(ptr[v], ptr[v + 1]):
            u = adj[at]
            queue[np.uint64(end)] = u
            end += seen[u] == 0
            seen[u] = 1
        reached[k] = end
    return queue[:n], reached


@kernel
def best_front(queue: np.ndarray, reached: np.ndarray, weight: np.ndarray, most: float) -> np.ndarray:
    """The sides at that moment of a search at which the waiting vertices were the best separator."""
    n = len(queue)
    sums, side = np.zeros(n + 1, np.uint32), np.empty(n, np.uint8)
    for k in range(n):
        sums[k + 1] = sums[k] + weight[queue[k]]
    best, lowest = 0, np.inf
    for k in range(n):
        done, met = np.int64(sums[k + 1]), np.int64(sums[reached[k]])
        cost = _cost(done, sums[n] - met, met - done, most)
        if cost < lowest:
            best, lowest = k, cost
    for k in range(n):
        side[queue[k]] = 0 if k <= best else SEPARATOR if k < reached[best] else 1
    return side


@bare_kernel
def _push(heap: np.ndarray, size: int, entry: int) -> None:
    while size and heap[np.uint64((size - 1) >> 1)] < entry:
        heap[np.uint64(size)] = heap[np.uint64((size - 1) >> 1)]
        size = (size - 1) >> 1
    heap[np.uint64(size)] = entry


@bare_kernel
def _pop(heap: np.ndarray, size: int) -> int:
    """Remove the largest entry, which leaves `size`."""
    top, entry, hole = heap[0], heap[size], 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += heap[np.uint64(child + 1)] > heap[np.uint64(child)]
        if heap[np.uint64(child)] <= entry:
            break
        heap[np.uint64(hole)], hole = heap[np.uint64(child)], child
    heap[hole] = entry
    return top


@bare_kernel
def _shift(
    ptr: np.ndarray,
    adj: np.ndarray,
    weight: np.ndarray,
    side: np.ndarray,
    totals: np.ndarray,
    to: int,
    most: float,
    patience: int,
    gain: np.ndarray,
    heap: np.ndarray,
    tickets: np.ndarray,
    log: np.ndarray,
    count: int,
) -> int:
    """Move the separator, log[:count], into the part opposite `to`, best gain first. Keep the best state on the way.

    A vertex that leaves pulls its neighbours in that part into the separator. So gains only rise, and an outdated
    entry of the heap comes up after its vertex has gone. Returns the size of the new separator, again at log's start.
    """
    away, size, issued, fresh, logged, kept, idle = 1 - to, 0, 0, 0, count, count, 0
    grown, shrunk, between = totals[to], totals[away], totals[SEPARATOR]
    lowest = _cost(grown, shrunk, between, most)
    while idle < patience:
        for k in range(fresh, logged):
            v, rest = log[k], 0
            for at in range(ptr[v], ptr[v + 1]):
                u = adj[at]
                rest += weight[u] * (side[u] == away)
                if k >= count and side[u] == SEPARATOR and gain[u] <= weight[u]:
                    gain[u] += weight[v]
                    tickets[issued] = u
                    _push(heap, size, gain[u] * _TICKETS + issued)
                    size, issued = size + 1, issued + 1
            heap[len(heap) - 1 - k + fresh] = weight[v] - rest  # parked, until all the newcomers are rated
        for k in range(fresh, logged):
            v = log[k]
            tickets[issued] = v
            gain[v] = heap[len(heap) - 1 - k + fresh]
            _push(heap, size, gain[v] * _TICKETS + issued)
            size, issued = size + 1, issued + 1
        while size and side[tickets[heap[0] & (_TICKETS - 1)]] != SEPARATOR:
            size -= 1
            _pop(heap, size)
        if not size or grown > most * (grown + shrunk):
            break
        v = tickets[heap[0] & (_TICKETS - 1)]
        log[logged] = v
        side[v], grown, between = to, grown + weight[v], between - weight[v]
        fresh = logged = logged + 1
        for at in range(ptr[v], ptr[v + 1]):
            u = adj[at]
            if side[u] == away:
                side[u], shrunk, between = SEPARATOR, shrunk - weight[u], between + weight[u]
                log[logged], gain[u] = u, weight[u] + 1  # an impossible gain: it has not been rated yet
                logged += 1
        idle += 1
        cost = _cost(grown, shrunk, between, most)
        if cost < lowest:
            lowest, kept, idle = cost, logged, 0
            totals[to], totals[away], totals[SEPARATOR] = grown, shrunk, between
    for k in range(logged - 1, kept - 1, -1):
        side[log[k]] = SEPARATOR if side[log[k]] == to else away
    count = 0
    for k in range(kept):
        log[count] = log[k]
        count += side[log[k]] == SEPARATOR
    return count


@kernel
def refine(ptr: np.ndarray, adj: np.ndarray, weight: np.ndarray, side: np.ndarray, most: float, patience: int) -> float:
    """Improve the separator in place, and return its cost. A pass ends after `patience` moves without a gain."""
    n, count = len(weight), 0
    gain, log, totals = np.empty(n, np.int32), np.empty(2 * n + 1, np.uint32), np.zeros(3, np.int64)
    heap, tickets = np.empty(2 * n + len(adj), np.int64), np.empty(n + len(adj), np.uint32)
    whole = second = 0
    for v in range(n):
        whole, second = whole + weight[v], second + weight[v] * (side[v] == 1)
        if side[v] == SEPARATOR:
            log[count] = v
            totals[SEPARATOR] += weight[v]
            count += 1
    totals[0], totals[1] = whole - second - totals[SEPARATOR], second
    to, failures, lowest = np.int64(totals[1] < totals[0]), 0, _cost(totals[0], totals[1], totals[2], most)
    for _ in range(_MOST_PASSES):
        moves = min(patience, 3 * count)
        count = _shift(ptr, adj, weight, side, totals, to, most, moves, gain, heap, tickets, log, count)
        cost = _cost(totals[0], totals[1], totals[2], most)
        to, failures, lowest = 1 - to, 0 if cost < _PROGRESS * lowest else failures + 1, cost
        if failures == 2:
            break
    return lowest


def grow(
    ptr: np.ndarray, adj: np.ndarray, weight: np.ndarray, most: float, patience: int, tries: int, seed: int
) -> tuple:
    """The cost and sides of the best of some refined separators, each grown from a random vertex.

    It is no kernel, because it would compile the three that it calls a second time.
    """
    best, lowest, seeds = np.empty(0, np.uint8), np.inf, np.empty(1, np.uint32)
    for k in range(tries):
        seeds[0] = scramble(seed * tries + k) % len(weight)
        queue, reached = search(ptr, adj, seeds)
        side = best_front(queue, reached, weight, most)
        cost = refine(ptr, adj, weight, side, most, patience)
        if cost < lowest:
            best, lowest = side, cost
    return lowest, best
