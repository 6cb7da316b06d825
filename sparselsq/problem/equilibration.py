"""The choice of row and column scales, as powers of two, that make the entries of a matrix as even as they can be.

Many scalings give every row and column a largest entry near 1, and they are not equally good: scaling columns first
lets one heavy row push its neighbours' entries towards zero, and scaling rows first does the same for a large column.
So candidates are compared by the geometric mean of the scaled entries. That mean says nothing of a small patch in a
large matrix, so a patch that is left uneven is scaled again, on its own.

A square matrix has its rows scaled like its columns, so that it stays symmetric if it is.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels import scaling
from ..linalg import dense_rows
from ..linalg.conjugate_gradients import ConjugateGradients
from ..linalg.ordering.graph import independent_parts
from ..support import parallel
from ..support.precision import as_csr, magnitudes, norm, scale, with_data

# The product of two powers of two within this range is a normal double, whose exponents reach 1022.
_SAFE_EXPONENT = 500
# If the scaled entries have at least this mean exponent, no further candidate is tried. None can exceed 0, so at most
# 3 bits are given away. A higher value would spend the fit on well-scaled matrices.
_GOOD_MEAN_EXPONENT = -3.0
# A later candidate must gain so much in that mean. Rounding to powers of two alone moves an exponent by up to 1.
_MIN_GAIN = 1.0
# A column is uneven if its entries below 2^_TINY_EXPONENT alone bring its mean exponent under _UNEVEN_EXPONENT.
# Both are conventions. Higher limits would spend the fit on random entries, and milder entries cost at most 4 digits.
_TINY_EXPONENT = -12
_UNEVEN_EXPONENT = -6.0
_PATCH_LAYERS = 3  # of neighbours around the uneven columns, which may move with them; more would only take longer

# The fit of Curtis and Reid is rounded to whole exponents, so it need not be accurate. It ends when its residual, in
# bits, has fallen to this size or by this factor.
_FIT_RESIDUAL = 0.1
_FIT_DROP = 1e-5
# It converges slowly on long chains and large meshes, so these cap its cost. Stopping early leaves a scaling that is
# exact all the same, but less even. After reading `_FIT_WORK` entries, it may end once each column is within
# `_FIT_MISS` bits of what its rows ask for, which is half of what rounding can change.
_FIT_STEPS = 300
_FIT_WORK = 1e7
_FIT_MISS = 0.25
# r + t and c - t fit alike for any t. This relative damping of c settles t, and is far above the rounding errors.
_FIT_DAMPING = 1e-9

# A definite matrix has |K[i, j]| <= sqrt(K[i, i] K[j, j]), so with a unit diagonal it has no entry above 1. Only rows
# with an entry above this are scaled further, since their exponent would then change by at least sqrt(4) = 2^1.
_LARGE_ENTRY = 4.0
# A sweep of Ruiz's iteration about halves an excess exponent, which is under 2^12 in doubles. So this is only a cap.
_SWEEPS = 20


class _Candidate(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    mean_exponent: float  # of the scaled entries


class _Totals(NamedTuple):
    """For each row, or for each column: the number of its entries, and the sum of their binary logarithms."""

    counts: np.ndarray
    logs: np.ndarray


def equilibrate(A: sparse.csr_array, columns: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Exponents r and c such that A[i, j] / 2**(r[i] + c[j]) is at most 1, and near 1 in each row and column.

    If c is given as `columns`, only r is chosen.
    """
    if columns is not None:
        return _scale_rows(A, columns)[0], columns
    best = _candidate(A, np.zeros(A.shape[1], np.int32))
    for start in (_column_maxima, _fitted_columns):
        if best.mean_exponent >= _GOOD_MEAN_EXPONENT:
            break
        candidate = _candidate(A, start(A))
        if candidate.mean_exponent > best.mean_exponent + _MIN_GAIN:
            best = candidate
    if (columns := _with_even_patches(A, best)) is None:
        return best.rows, best.columns
    return _candidate(A, columns)[:2]


def diagonal_exponents(diagonal: np.ndarray) -> np.ndarray:
    """Exponents c that bring diagonal[i] / 4**c[i] near 1. An entry that is not positive gets the median of them."""
    exponents = np.frexp(diagonal)[1] // 2
    positive = diagonal > 0
    if not positive.all():
        exponents[~positive] = np.median(exponents[positive]) if positive.any() else 0
    return exponents


def program_exponents(diagonal: np.ndarray, c: np.ndarray, B: sparse.csr_array) -> np.ndarray:
    """`diagonal_exponents` for a quadratic with the linear term c, under the rows B.

    The diagonal says nothing of the units of an unknown that enters only linearly. It keeps the caller's, unless they
    leave tiny entries in its rows, or set its slope far apart from the others.
    """
    exponents = diagonal_exponents(diagonal)
    is_linear = diagonal <= 0
    if not is_linear.any():
        return exponents
    M = with_unit_rows(B, exponents)[0]
    sizes = np.frexp(M.data)[1]
    is_uneven = with_data(M, sizes < _TINY_EXPONENT) @ np.ones(len(c), bool)
    free = is_linear & (is_uneven @ with_data(M, np.ones(M.nnz, bool)))
    if free.any():  # along a chain of rows the fit would grow without limit
        exponents[free] += _fitted_columns(M, free).clip(sizes.min(), -sizes.min()).astype(np.int32)
    return exponents + _shifts_by_slopes(np.where(c != 0, np.frexp(c)[1] - exponents, -np.inf), is_linear, B)


def _shifts_by_slopes(slopes: np.ndarray, is_linear: np.ndarray, B: sparse.csr_array) -> np.ndarray:
    """Move each part of B that has only linear unknowns, so that the largest of its `slopes` is like the others'."""
    parts = independent_parts(B)[1]
    largest = np.full(parts.max() + 1, -np.inf)
    np.maximum.at(largest, parts, slopes)
    is_loose = np.isfinite(largest)
    is_loose[parts[~is_linear]] = False
    if not is_loose.any():
        return np.zeros(len(parts), np.int32)
    others = largest[~is_loose & np.isfinite(largest)]
    shifts = largest - (others.max() if len(others) else np.median(largest[is_loose]))
    return np.where(is_loose & (abs(shifts) > -_TINY_EXPONENT), shifts, 0).astype(np.int32)[parts]


def symmetric_exponents(K: sparse.csr_array) -> np.ndarray:
    """Exponents c that bring the diagonal of K[i, j] / 2**(c[i] + c[j]) near 1, and leave no entry much larger.

    K is any square matrix, real or complex.
    """
    entries = magnitudes(as_csr(K)) if K.dtype.kind == "c" else as_csr(K)  # real ones keep their signs, to save a copy
    sizes = _sizes_by_diagonal(entries, K.diagonal())
    unknown = sizes == 0
    if unknown.all():
        sizes[:] = np.sqrt(abs(entries.data).max(initial=0.0) or 1.0)
    elif unknown.any():
        sizes[unknown] = np.median(sizes[~unknown])
    if unknown.any():
        sizes[unknown] *= np.exp2(_fitted_symmetrically(scale(magnitudes(entries), 1 / sizes, 1 / sizes), unknown))
    for _ in range(_SWEEPS):  # Ruiz's iteration, on the rows that need it
        factors = 1 / sizes
        largest = factors * _row_maxima(entries, factors)
        large = largest > _LARGE_ENTRY
        if not large.any():
            break
        sizes[large] *= np.sqrt(largest[large])
    nearest = np.frexp(sizes * np.sqrt(0.5))[1]
    return np.clip(nearest, -_SAFE_EXPONENT, _SAFE_EXPONENT).astype(np.int32)


def scaled(A: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """A[i, j] / 2**(rows[i] + columns[j]), which involves no rounding."""
    if A.dtype == float and max(abs(rows).max(initial=0), abs(columns).max(initial=0)) <= _SAFE_EXPONENT:
        return scale(A, np.ldexp(1.0, -rows), np.ldexp(1.0, -columns))
    data = np.ldexp(A.data, -(np.repeat(rows, np.diff(A.indptr)) + columns[A.indices]))
    return sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)


def with_unit_rows(A: sparse.csr_array, columns: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """A `scaled` by these columns, and by the row exponents that bring its largest entries to about 1; and those."""
    rows = _scale_rows(as_csr(A), columns)[0]
    return scaled(A, rows, columns), rows


def _scale_rows(A: sparse.csr_array, columns: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, int]]]:
    """The row exponents that go with these columns, and what `equilibrate_rows` returns for each range of rows."""
    rows = np.empty(A.shape[0], np.int32)
    arguments = A.indptr, A.indices, np.ascontiguousarray(A.data), columns.astype(np.int32, copy=False), rows
    parts = parallel.chunks(lambda start, stop: scaling.equilibrate_rows(start, stop, *arguments), len(rows), A.nnz)
    return rows, parts


def _candidate(A: sparse.csr_array, start: np.ndarray) -> _Candidate:
    """From the column exponents `start`, bring the largest entry of each row, then of each column, to about 1."""
    rows, parts = _scale_rows(A, start)
    columns = reduce(np.maximum, (largest for largest, _ in parts))
    columns[columns == scaling.NONE] = 0
    removed = parallel.chunks(
        lambda first, stop: scaling.total_of_columns(first, stop, A.indices, columns), A.nnz, A.nnz
    )
    remaining = sum(total for _, total in parts) - sum(removed)
    return _Candidate(rows, columns, remaining / max(1, A.nnz))


def _with_even_patches(A: sparse.csr_array, present: _Candidate) -> np.ndarray | None:
    """The column exponents, with those of each uneven patch fitted anew if that is a gain. None if nothing changes."""
    if not A.nnz:
        return None
    data, sums = np.ascontiguousarray(A.data), np.zeros((A.shape[1], 2), np.int64)
    exponents = present.rows, present.columns
    scaling.add_tiny_exponents(A.indptr, A.indices, data, data.view(np.int64), *exponents, _TINY_EXPONENT, sums)
    counts, tiny = sums.T
    is_uneven = tiny < _UNEVEN_EXPONENT * counts
    if not is_uneven.any():
        return None
    M = scaled(A, *exponents)
    pattern = with_data(M, np.ones(M.nnz, bool))
    is_short = np.diff(M.indptr) <= dense_rows.limit(M.shape[1])
    free = is_uneven
    for _ in range(_PATCH_LAYERS):
        wider = free | (is_short & (pattern @ free)) @ pattern
        if 2 * counts[wider].sum() > M.nnz:  # the mean over all entries has spoken for so large a patch
            break
        free = wider
    if free is is_uneven:
        return None

    rows = as_csr(M[is_short & (pattern @ free)])
    row_parts, column_parts = independent_parts(rows)
    count = int(column_parts.max()) + 1
    entry_parts = np.repeat(row_parts, np.diff(rows.indptr))

    def totals(columns: np.ndarray) -> np.ndarray:
        """The sum of the exponents in each patch, once its rows and its free columns have a largest entry near 1."""
        candidate = _candidate(rows, columns)
        exponents = np.frexp(scaled(rows, candidate.rows, np.where(free, candidate.columns, 0)).data)[1]
        return np.bincount(entry_parts, exponents, count)

    change = np.zeros(M.shape[1], np.int32)
    before = totals(change)
    change[free] = _fitted_columns(rows, free)
    is_gain = totals(change) - before > _MIN_GAIN * np.bincount(column_parts, counts * is_uneven, count)
    return present.columns + change * is_gain[column_parts] if is_gain.any() else None


def _column_maxima(A: sparse.csr_array) -> np.ndarray:
    exponents = np.frexp(A.data)[1]
    largest = np.full(A.shape[1], exponents.min())
    np.maximum.at(largest, A.indices, exponents)
    return largest


def _row_maxima(entries: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """The largest size in each row, with the columns multiplied by these factors."""
    out = np.empty(entries.shape[0])
    arguments = entries.indptr, entries.indices, entries.data, columns, out
    parallel.chunks(lambda start, stop: scaling.largest_entries(start, stop, *arguments), len(out), entries.nnz)
    return out


def _sizes_by_diagonal(entries: sparse.csr_array, diagonal: np.ndarray) -> np.ndarray:
    """The root of each diagonal entry, or 0 for an unknown whose size the diagonal does not show.

    The main unknowns are those whose diagonal entries have the more common sign. Any other, such as a pressure, is at
    least as large as its coupling to the main ones.
    """
    sizes = np.sqrt(abs(diagonal))
    positive, negative = diagonal.real > 0, diagonal.real < 0
    main = positive if positive.sum() >= negative.sum() else negative
    if main.all():
        return sizes
    factors = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=main)
    coupling = _row_maxima(entries, factors)
    return np.where(main, sizes, np.maximum(sizes, coupling))


def _fitted_columns(A: sparse.csr_array, free: np.ndarray | None = None) -> np.ndarray:
    """The column exponents of the fit to all entries of A. Columns that are not `free` are held at 0."""
    pattern = with_data(A, np.ones(A.nnz))
    logs = with_data(A, np.frexp(A.data)[1].astype(float))
    rows = _Totals(np.diff(A.indptr), logs.sum(axis=1))
    if free is not None:
        pattern, logs = pattern[:, free], logs[:, free]
    columns = _Totals(np.bincount(pattern.indices, minlength=pattern.shape[1]), logs.sum(axis=0))
    return np.rint(_curtis_reid(pattern, rows, columns)[1])


def _fitted_symmetrically(entries: sparse.csr_array, free: np.ndarray) -> np.ndarray:
    """The `free` part of the fit log2 entries[i, j] = s[i] + s[j]. The rest of s is held at zero.

    Each entry is counted at (j, i) as well. Then (c, r) fits as well as (r, c), and so does their mean, which is s.
    """
    present = entries.data > 0
    pattern = with_data(entries, present.astype(float))
    logs = with_data(entries, np.log2(entries.data, out=np.zeros(entries.nnz), where=present))
    counts, sums = ((M.sum(axis=0) + M.sum(axis=1))[free] for M in (pattern, logs))
    among_free = pattern[free][:, free]
    r, c = _curtis_reid(as_csr(among_free + among_free.T), _Totals(counts, sums), _Totals(counts, sums))
    return (r + c) / 2


def _curtis_reid(pattern: sparse.csr_array, rows: _Totals, columns: _Totals) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares fit log2 |A[i, j]| = r[i] + c[j] over the entries of A (Curtis and Reid, 1972).

    `pattern` counts the entries at each place. The normal equations are

        rows.counts * r + pattern @ c = rows.logs,    pattern' @ r + columns.counts * c = columns.logs.

    Conjugate gradients solve them with r eliminated. An entry that is in the totals of its row but not in the pattern
    belongs to a column whose exponent is held at zero, and the other way round.
    """
    transposed = pattern.T
    in_row = np.maximum(rows.counts, 1)
    diagonal = np.maximum(columns.counts, 1) * (1 + _FIT_DAMPING)

    def schur_complement(C: np.ndarray) -> np.ndarray:
        c = C[:, 0]
        return (diagonal * c - transposed @ (pattern @ c / in_row)).reshape(-1, 1)

    side = columns.logs - transposed @ (rows.logs / in_row)
    tolerance = max(_FIT_RESIDUAL, _FIT_DROP * norm(side))
    run = ConjugateGradients(schur_complement, lambda R: R / diagonal[:, None], side.reshape(-1, 1))
    residual = run.R[:, 0]
    while run.steps < _FIT_STEPS and norm(residual) >= tolerance:
        if run.steps * pattern.nnz > _FIT_WORK and abs(residual / diagonal).max() < _FIT_MISS:
            break
        run.step()
    c = run.X[:, 0]
    return (rows.logs - pattern @ c) / in_row, c
