"""What a RankWarning claims of a problem whose exact rank is full, checked without the package.

The equilibrated rows must then have singular values below 10 eps sqrt(m + n) of the largest, and x is
the solution that has no part along their singular vectors.
"""

import numpy as np
from oracle import flint  # with its precision set

# The documentation does not say which equilibration is meant, and good ones differ in their condition. A margin of 1
# rejects true warnings, such as that of stepwise 739, and each factor of 10 lets a solver drop one more real digit.
MARGIN = 100
_MOST_DIRECTIONS = 8  # a cap on the time; a right answer that drops more would be judged by these alone


def tolerance(M):
    return 10 * np.finfo(float).eps * np.sqrt(sum(M.shape))


def equilibrations(M):
    """Scales for the rows and the columns: from the rows first, from the columns first, and by Curtis and Reid."""
    m, n = M.shape
    i, j = np.nonzero(M)
    incidence = np.hstack([np.eye(m)[i], np.eye(n)[j]])
    fitted = np.linalg.lstsq(incidence, np.log2(abs(M[i, j])))[0][m:]
    for start in (np.ones(n), reciprocal(abs(M).max(axis=0)), reciprocal(2**fitted)):
        rows = reciprocal(abs(M * start).max(axis=1))
        yield rows, reciprocal(np.linalg.norm(M * rows[:, None], axis=0))


def reciprocal(sizes):
    """Powers of two near 1 / sizes, so that scaling by them is exact."""
    return np.ldexp(1.0, -np.frexp(sizes)[1])


def null_spaces(M, scales):
    """The null spaces that M can be said to have: its weakest direction, its two weakest, and so on.

    Each comes as a list of bases, with a row for each direction of x. The first has the singular vectors. The others
    are turned at random, as far as a change of M by the rank tolerance could turn them, and so are as true as it is.

    Of several `scales`, those count under which M is best conditioned: bad scaling can make any matrix seem singular.
    """
    candidates = []
    for rows, columns in scales:
        scaled = M * rows[:, None] * columns
        values, vectors = least_singular_pairs(scaled, min(_MOST_DIRECTIONS + 1, len(columns)))
        candidates.append((values / np.linalg.norm(scaled, 2), vectors, columns))
    values, vectors, columns = max(candidates, key=lambda candidate: candidate[0][0])
    rng = np.random.default_rng(0)
    for count in range(1, len(values)):
        if values[count - 1] <= MARGIN * tolerance(M):
            angle = tolerance(M) / values[count]  # Wedin's bound
            turns = angle * rng.standard_normal((3, count, len(columns)))
            yield [(vectors[:count] + turn) * columns for turn in (0, *turns)]


def least_singular_pairs(M, count):
    """The least singular values of M, which has full rank, and a row for each with its right singular vector.

    They are the dominant pairs of the inverse of M'M. Squaring that 20 times leaves only the first, which is then
    projected out.
    """
    n = M.shape[1]
    M = flint.arb_mat(M.tolist())
    identity = flint.arb_mat(np.eye(n).tolist())
    inverse, vectors = (M.transpose() * M).solve(identity, algorithm="approx"), []
    for _ in range(count):
        power = inverse
        for _ in range(20):
            power = (power * power / power.trace().mid() ** 2).mid()
        column = max(range(n), key=lambda j: power[j, j].mid())
        v = flint.arb_mat(n, 1, power.tolist()[column])
        v = (v / (v.transpose() * v)[0, 0].sqrt()).mid()
        projector = identity - v * v.transpose()
        inverse = (projector * inverse * projector).mid()
        vectors.append(v)
    return np.array([np.linalg.norm(_floats(M * v)) for v in vectors]), np.array([_floats(v) for v in vectors])


def _floats(vector):
    return np.array([float(value) for value in vector.entries()])
