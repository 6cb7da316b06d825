"""A matching of rows to columns with the least total cost, by shortest augmenting paths.

This is the sparse Hungarian method of Duff and Koster (SIAM J. Matrix Anal. Appl. 22, 2001). Each column has a price,
and a matched row always holds the column for which cost less price is least. A free row takes the cheapest chain of
exchanges that ends at a free column. Dijkstra's search finds it, and the prices then change so that this stays true.
"""

from heapq import heappop, heappush

import numpy as np

from .. import kernel

FREE = -1


@kernel
def match(indptr: np.ndarray, indices: np.ndarray, costs: np.ndarray, prices: np.ndarray, entries: np.ndarray) -> None:
    """Fill in the matched entry of each row of a square CSR matrix, or FREE. An infinite cost forbids an entry.

    `prices` are any to start with, and are changed.
    """
    n = len(prices)
    holder = np.empty(n, np.int64)  # the row that holds each column
    through, entry = np.empty(n, np.int64), np.empty(n, np.int64)  # the row and the entry by which it was reached
    distance, is_settled, reached = np.empty(n), np.zeros(n, np.bool_), np.empty(n, np.int64)
    for j in range(n):
        holder[j], entries[j], distance[j] = FREE, FREE, np.inf

    # Rows whose cheapest column is free go first, so that the searches of the others are short.
    for i in range(n):
        least = np.inf
        for at in range(indptr[i], indptr[i + 1]):
            least = min(least, costs[at] - prices[indices[at]])
        for at in range(indptr[i], indptr[i + 1]):
            if costs[at] - prices[indices[at]] == least < np.inf and holder[indices[at]] == FREE:
                holder[indices[at]], entries[i] = i, at
                break

    for root in range(n):
        if entries[root] != FREE:
            continue
        paths = through, entry, distance, is_settled, reached
        end, count = _search(root, (indptr, indices, costs), prices, entries, holder, paths)
        if end == FREE:  # no later search can end in these columns either, so they stay settled
            continue
        shortest = distance[end]
        for j in reached[:count]:
            if is_settled[j]:
                prices[j] += distance[j] - shortest
            distance[j], is_settled[j] = np.inf, False
        while end != FREE:
            i = through[end]
            given_up = FREE if i == root else indices[entries[i]]
            holder[end], entries[i] = i, entry[end]
            end = given_up


@kernel
def _search(
    row: int, matrix: tuple, prices: np.ndarray, entries: np.ndarray, holder: np.ndarray, paths: tuple
) -> tuple:
    """The free column that is nearest to a free row, or FREE, and the number of columns that have been reached."""
    indptr, indices, costs = matrix
    through, entry, distance, is_settled, reached = paths
    heap = [(np.inf, np.int64(FREE))]
    offset, count = 0.0, 0
    end, shortest = np.int64(FREE), np.inf
    while True:
        for at in range(indptr[row], indptr[row + 1]):
            j = np.int64(indices[at])
            length = offset + costs[at] - prices[j]
            if length < min(distance[j], shortest) and not is_settled[j]:
                if distance[j] == np.inf:
                    reached[count] = j
                    count += 1
                distance[j], through[j], entry[j] = length, row, at
                if holder[j] == FREE:
                    end, shortest = j, length
                else:
                    heappush(heap, (length, j))
        length, j = heappop(heap)
        while length < shortest and is_settled[j]:
            length, j = heappop(heap)
        if length >= shortest:
            return end, count
        is_settled[j] = True
        row = holder[j]
        offset = length - (costs[entries[row]] - prices[j])


@kernel
def pair_neighbours(successors: np.ndarray, partners: np.ndarray) -> None:
    """Cut the cycles of a permutation into pairs. `partners` is FREE at first. A node left over gets itself."""
    for start in range(len(successors)):
        i = start
        while partners[i] == FREE:
            j = successors[i] if partners[successors[i]] == FREE else i
            partners[i], partners[j] = j, i
            i = successors[j]
