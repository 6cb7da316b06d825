"""Products and sums for conjugate gradients, on blocks of shape (n, k), and the aggregation of multigrid."""

import numpy as np

from . import kernel, summing_kernel

_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))  # an unsigned index plus a plain integer would not be unsigned
# Entries from which a row is summed in four parts. In a short row, the second loop and the sum of the parts cost more
# than they save. In a long one, a single sum waits for each addition.
_LONG_ROW = np.uint64(16)


@kernel
def product(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    X: np.ndarray,
    factors: np.ndarray,
    addend: np.ndarray,
    out: np.ndarray,
) -> None:
    """A range of the rows of addend + diag(factors) A X. Empty arrays stand for zeros and for ones."""
    count, scaled, added = X.shape[1], len(factors) > 0, len(addend) > 0
    x, sums = X.reshape(X.size), np.empty(count)
    for i in range(start, stop if count == 1 else start):
        first, end, total = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), 0.0
        if end - first >= _LONG_ROW:  # four sums need not wait for each other
            a = b = c = 0.0
            while first + _FOUR <= end:
                total += data[first] * x[np.uint64(indices[first])]
                a += data[first + _ONE] * x[np.uint64(indices[first + _ONE])]
                b += data[first + _TWO] * x[np.uint64(indices[first + _TWO])]
                c += data[first + _THREE] * x[np.uint64(indices[first + _THREE])]
                first += _FOUR
            total = (total + a) + (b + c)
        for at in range(first, end):
            total += data[at] * x[np.uint64(indices[at])]
        total = total * factors[i] if scaled else total
        out[i, 0] = total + addend[i, 0] if added else total
    for i in range(start, stop if count > 1 else start):
        sums[:] = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            entry, base = data[at], np.int64(indices[at]) * count
            for k in range(count):
                sums[k] += entry * x[np.uint64(base + k)]
        factor = factors[i] if scaled else 1.0
        for k in range(count):
            out[i, k] = factor * sums[k] + addend[i, k] if added else factor * sums[k]


@summing_kernel
def dots(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The product of each column of X with the same column of Y."""
    n, count = X.shape
    out, x, y, total = np.zeros(count), X.reshape(X.size), Y.reshape(Y.size), 0.0
    for i in range(n if count == 1 else 0):
        total += x[i] * y[i]
    out[0] = total
    for i in range(n if count > 1 else 0):
        for c in range(count):
            out[c] += X[i, c] * Y[i, c]
    return out


@kernel
def combine(keep: np.ndarray, X: np.ndarray, take: np.ndarray, Y: np.ndarray) -> None:
    """X = keep X + take Y, with two numbers for each column."""
    n, count = X.shape
    x, y, a, b = X.reshape(X.size), Y.reshape(Y.size), keep[0], take[0]
    for i in range(n if count == 1 else 0):
        x[i] = a * x[i] + b * y[i]
    for i in range(n if count > 1 else 0):
        for c in range(count):
            X[i, c] = keep[c] * X[i, c] + take[c] * Y[i, c]


@kernel
def shifted_column(factor: float, z: np.ndarray, shifts: np.ndarray, X: np.ndarray, c: int, out: np.ndarray) -> bool:
    """Column c of `out` becomes factor z + diag(shifts) X. Returns whether all of that is finite."""
    is_finite = True
    for i in range(len(z)):
        out[i, c] = value = factor * z[i] + shifts[i] * X[i, c]
        is_finite &= abs(value) < np.inf
    return is_finite


@kernel
def advance(
    P: np.ndarray,
    Q: np.ndarray,
    X: np.ndarray,
    R: np.ndarray,
    squares: np.ndarray,
    active: np.ndarray,
    broken: np.ndarray,
) -> np.ndarray:
    """The first half of a step of conjugate gradients, along P with Q = N P. Returns its length alpha."""
    curvatures = dots(P, Q)
    count = len(squares)
    ones, alpha, back = np.ones(count), np.zeros(count), np.zeros(count)
    for c in range(count):
        if active[c] and not curvatures[c] > 0:
            broken[c] = True
        if active[c] and not broken[c]:
            alpha[c] = squares[c] / curvatures[c]
            back[c] = -alpha[c]
    combine(ones, X, alpha, P)
    combine(ones, R, back, Q)
    return alpha


@kernel
def turn(
    P: np.ndarray, R: np.ndarray, Z: np.ndarray, squares: np.ndarray, active: np.ndarray, broken: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The second half: P = beta P + Z, and squares = R'Z with Z = inverse(M) R. Returns beta and their roots."""
    products = dots(R, Z)
    count = len(squares)
    beta, sizes = np.zeros(count), np.empty(count)
    for c in range(count):
        if active[c] and not broken[c]:
            beta[c] = products[c] / squares[c]
        if not products[c] > 0:
            broken[c] = True
        squares[c] = products[c]
        sizes[c] = np.sqrt(abs(products[c]))
    combine(beta, P, np.ones(count), Z)
    return beta, sizes


@kernel
def follow(
    alpha: np.ndarray, beta: np.ndarray, floors: np.ndarray, reach: np.ndarray, slopes: np.ndarray, shares: np.ndarray
) -> None:
    """After a step, update the `reach` of each column, and the `shares` of the Gauss-Radau rule with nodes at `floors`.

    A share is the floor times the step length that would put a Ritz value there. If the true step is longer, a Ritz
    value has passed below the floor, which is then set to zero.
    """
    for c in range(len(alpha)):
        if alpha[c] > 0:
            reach[c] += alpha[c] * slopes[c]
            slopes[c] = 1 + beta[c] * slopes[c]
            room = shares[c] - floors[c] * alpha[c]
            if room > 0:
                shares[c] = room / (room + abs(beta[c]))
            else:
                floors[c], shares[c] = 0.0, 1.0


@kernel
def aggregate(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, share: float) -> np.ndarray:
    """The aggregate of each unknown of a symmetric matrix, or -1 for one that has no neighbour.

    A link is strong if it has this `share` of the largest in its row. An unknown whose strong neighbours are all
    free starts an aggregate with them. Each of the others then joins its strongest neighbour that has one.
    """
    n, count = len(indptr) - 1, 0
    first = np.full(n, -1, np.int32)
    for i in range(n):
        if first[i] >= 0:
            continue
        largest, free = 0.0, True
        for at in range(indptr[i], indptr[i + 1]):
            largest = max(largest, abs(data[at]) * (indices[at] != i))
        for at in range(indptr[i], indptr[i + 1]):
            free &= first[indices[at]] < 0 or abs(data[at]) < share * largest
        if free and largest > 0:
            for at in range(indptr[i], indptr[i + 1]):
                if abs(data[at]) >= share * largest:
                    first[indices[at]] = count
            first[i], count = count, count + 1
    labels = first.copy()
    for i in range(n):
        largest = 0.0
        for at in range(indptr[i], indptr[i + 1] if first[i] < 0 else indptr[i]):
            if first[indices[at]] >= 0 and abs(data[at]) > largest:
                labels[i], largest = first[indices[at]], abs(data[at])
    return labels
