"""Non-negative least squares on dense rows, with bounds on both sides: the steps, and the forces in double-double."""

import numpy as np

from .. import kernel, summing_kernel
from ..doubledouble import multiply, two_product, two_sum

DONE, NEEDS_A_ROW, OUT_OF_STEPS = range(3)
# The fields of `counts`, which lasts from one call to the next.
FREE_COUNT, STEPS_LEFT = range(2)

_EPS = float(np.finfo(float).eps)
# A force below this share of the terms that the step has added to it is their rounding error.
_NOISE = 64 * _EPS
# A column whose squared sine to the free ones is smaller may depend on them: the pivot errs by some EPS for each.
_LEAST_PIVOT = 1e-13
# The pull of an unknown counts by this share while its row is not formed. A smaller one forms fewer rows, and takes
# more steps. `benchmarks.inequalities.degenerate` shows the effect.
_WITHOUT_ROW = 0.5


@summing_kernel
def descend(
    gram: tuple,
    extra: np.ndarray,
    share: float,
    load: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    face: tuple,
    step: np.ndarray,
    pulls: np.ndarray,
) -> int:
    """Lawson and Hanson's method for the step within its bounds that minimises step'H step / 2 - load'step.

    H is N + extra extra'. `gram` has the rows of N that are known, the place of each unknown's row among them or -1,
    and the norms of the columns. `face` has the free unknowns, the Cholesky factor of H on them, and the counts. An
    unknown stays where it is if its force is below the `share` of what `extra` adds to it.

    Before NEEDS_A_ROW, the `pulls` of the unknowns that would move are filled in. The next call goes on from there.
    """
    rows, places, norms = gram
    free, L, counts = face
    n = len(step)
    force, move = np.empty(n), np.empty(len(free))
    is_barred = np.zeros(n, np.bool_)
    entered = -1
    _find_forces(rows, places, extra, load, step, force)
    while counts[STEPS_LEFT] > 0:
        counts[STEPS_LEFT] -= 1
        k = counts[FREE_COUNT]
        for i in range(k):
            move[i] = force[free[i]]
        _forward(L, k, move)
        for i in range(k - 1, -1, -1):
            move[i] = known = move[i] / L[i, i]
            for t in range(i):
                move[np.uint64(t)] -= L[i, np.uint64(t)] * known

        length, blocked = 1.0, -1
        for i in range(k):
            room = (upper[free[i]] if move[i] > 0 else lower[free[i]]) - step[free[i]]
            if abs(room) < length * abs(move[i]):
                length, blocked = room / move[i], i
        for i in range(k):
            j = free[i]
            step[j] = min(max(step[j] + length * move[i], lower[j]), upper[j])
            force[j] *= 1 - length
        if blocked >= 0:
            j = free[blocked]
            step[j] = upper[j] if move[blocked] > 0 else lower[j]
            is_barred[j] = j == entered and length == 0  # only rounding errors have pulled it in
            _remove(free, L, k, blocked)
            counts[FREE_COUNT] -= 1
            continue

        _find_forces(rows, places, extra, load, step, force)
        noise, gap = 0.0, 1.0
        for j in range(n):
            noise += _NOISE * norms[j] * abs(step[j])
            gap -= extra[j] * step[j]
        for j in range(n):
            can_move = step[j] < upper[j] if force[j] > 0 else step[j] > lower[j]
            pull = (abs(force[j]) - share * abs(gap * extra[j])) / norms[j]
            pulls[j] = pull if can_move and pull > noise and not is_barred[j] else 0.0
            if places[j] < 0:
                pulls[j] *= _WITHOUT_ROW
        for i in range(k):
            pulls[free[i]] = 0.0
        while True:
            entered = 0
            for j in range(n):
                if pulls[j] > pulls[entered]:
                    entered = j
            if pulls[entered] == 0 or k == len(free):
                return DONE
            if places[entered] < 0:
                return NEEDS_A_ROW
            if _append(rows[places[entered]], extra, free, L, k, entered):
                counts[FREE_COUNT] += 1
                break
            pulls[entered] = 0.0
    return OUT_OF_STEPS


@summing_kernel
def _find_forces(
    rows: np.ndarray, places: np.ndarray, extra: np.ndarray, load: np.ndarray, step: np.ndarray, force: np.ndarray
) -> None:
    """force = load - H step."""
    along = 0.0
    for j in range(len(step)):
        along += extra[j] * step[j]
    for j in range(len(step)):
        force[j] = load[j] - along * extra[j]
    for i in range(len(step)):
        if step[i] != 0:
            row, size = rows[places[i]], step[i]
            for j in range(len(step)):
                force[j] -= size * row[j]


@summing_kernel
def _forward(L: np.ndarray, k: int, v: np.ndarray) -> None:
    for i in range(k):
        total = 0.0
        for t in range(i):
            total += L[i, np.uint64(t)] * v[np.uint64(t)]
        v[i] = (v[i] - total) / L[i, i]


@summing_kernel
def _append(row: np.ndarray, extra: np.ndarray, free: np.ndarray, L: np.ndarray, k: int, j: int) -> bool:
    """Give the factor of k unknowns a row for unknown j, unless its column depends on theirs."""
    for i in range(k):
        L[k, i] = row[free[i]] + extra[j] * extra[free[i]]
    _forward(L, k, L[k])
    pivot = diagonal = row[j] + extra[j] * extra[j]
    for i in range(k):
        pivot -= L[k, i] * L[k, i]
    if not pivot > _LEAST_PIVOT * diagonal:
        return False
    L[k, k] = np.sqrt(pivot)
    free[k] = j
    return True


@summing_kernel
def _remove(free: np.ndarray, L: np.ndarray, k: int, place: int) -> None:
    """Take a row out of the factor of k unknowns, and make it triangular again by Givens rotations of its columns."""
    for i in range(place, k - 1):
        free[i] = free[i + 1]
        for t in range(i + 2):
            L[i, t] = L[i + 1, t]
    for c in range(place, k - 1):
        length = np.sqrt(L[c, c] * L[c, c] + L[c, c + 1] * L[c, c + 1])
        cosine, sine = L[c, c] / length, L[c, c + 1] / length
        for i in range(c, k - 1):
            L[i, c], L[i, c + 1] = cosine * L[i, c] + sine * L[i, c + 1], cosine * L[i, c + 1] - sine * L[i, c]
        L[c, c + 1] = 0.0
    for t in range(k):
        L[k - 1, t] = 0.0


@kernel
def balance(
    A: np.ndarray, b: np.ndarray, weights: np.ndarray, x: np.ndarray, used: np.ndarray, r: np.ndarray, force: np.ndarray
) -> None:
    """r = b - A x, and force += A'W r. x is zero but for the unknowns `used`. All but A and b are double-double."""
    highs, lows = force[0], force[1]
    for i in range(len(b)):
        row = A[i]
        high, low = b[i], 0.0
        for j in used:
            product, error = two_product(-row[j], x[0, j])
            high, carry = two_sum(high, product)
            low += carry + (error - row[j] * x[1, j])
        r[0, i], r[1, i] = high, low = two_sum(high, low)
        high, low = multiply(high, low, weights[0, i], weights[1, i])
        for t in range(len(row)):
            product, error = two_product(row[t], high)
            highs[t], carry = two_sum(highs[t], product)
            lows[t] += carry + (error + row[t] * low)
