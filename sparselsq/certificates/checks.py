"""The checks of a vector against the caller's data. Each returns a Certificate, or None if the vector shows nothing.

What a check accepts holds exactly for data whose entries are within `terms.TOLERANCE` of the caller's. Only
`small_image`, a stated `rank_tol`, `balanced_motion` and `null_vector_of_sum` measure in a norm, as their questions or
data require.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import fsum

import numpy as np
from scipy import sparse

from ..kernels.doubledouble import widen
from ..problem.complex_to_real import unpaired
from ..problem.scaling import Scaling
from ..support.precision import EPS, as_csr, cancelling_product, norm, residual
from ..support.rounding import ROUNDING
from .terms import TOLERANCE, Terms, normalised, times_power

# Each pass clears the rounding errors of one order of magnitude from a vector. A vector that has been refined in
# double-double has two such orders, and the passes beyond these are a margin.
_CLEARING_PASSES = 5


@dataclass(frozen=True, eq=False)
class Certificate:
    """A vector that has passed a check, in the caller's numbering and units."""

    vector: np.ndarray

    @property
    def support(self) -> np.ndarray:
        return np.flatnonzero(self.vector)

    def spread(self, columns: np.ndarray, n: int) -> "Certificate":
        """For a matrix with n columns, from these `columns` of it."""
        vector = np.zeros(n, self.vector.dtype)
        vector[columns] = self.vector
        return Certificate(vector)

    def unpaired(self, of_rows: bool = False) -> "Certificate":
        """For the complex problem, from its real form. Weights `of_rows` are conjugated, so that y @ B is zero."""
        vector = unpaired(self.vector)
        return Certificate(vector.conj() if of_rows else vector)


def null_vector(M: sparse.csr_array, v: np.ndarray, rank_tol: float | None = None) -> Certificate | None:
    """M v = 0 in every row. Entries of v that are only its rounding errors are cleared.

    With `rank_tol`, it is enough that v shows a singular value of the equilibrated M below that share of the largest.
    """
    cleared = _cleared(M, v)
    if cleared.any():
        return Certificate(normalised(cleared))
    if rank_tol is None or not _is_usable(v):
        return None
    sizes = as_csr(abs(M))
    scaling = Scaling.of_rows(sizes)
    sizes = scaling.matrix(sizes)
    largest = np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())  # at least the largest singular value
    terms = Terms(M, v)
    image = np.ldexp(abs(terms.sums), terms.exponents - scaling.rows[terms.rows])
    is_null = norm(image) <= rank_tol * largest * norm(np.ldexp(abs(v), scaling.columns))
    return Certificate(normalised(v)) if is_null else None


def small_image(
    M: sparse.csr_array | Callable[[np.ndarray], np.ndarray], v: np.ndarray, level: float
) -> Certificate | None:
    """|M v| <= level |v|, so M has a singular value of at most `level`. An operator is given as its product."""
    if not _is_usable(v):
        return None
    v = normalised(v)
    if callable(M):
        image = abs(M(v))
    else:
        terms = Terms(M, v)
        image = np.ldexp((abs(terms.sums) - TOLERANCE * terms.sizes).clip(0), terms.exponents)
    return Certificate(v) if norm(image) <= level * norm(abs(v)) else None


def farkas_vector(
    K: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, y: np.ndarray, rank_tol: float | None = None
) -> Certificate | None:
    """No x has lower <= K x <= upper, since y'K = 0 while the limits make y'K x positive.

    A positive entry of y takes its row's lower limit, and a negative one the upper. If y holds several conflicts that
    share no unknown, the one with the fewest rows is kept. `rank_tol` is that of `null_vector`.
    """
    transposed = as_csr(K.T)
    dependence = null_vector(transposed, np.where(np.isfinite(np.where(y > 0, lower, upper)), y, 0), rank_tol)
    if dependence is None:
        return None
    y = dependence.vector
    terms = Terms(transposed, y)
    limits = np.where(y > 0, lower, upper)
    labels = terms.groups()[1]
    demands = sparse.csr_array((limits[terms.columns], (labels, terms.columns)), (labels.max() + 1, len(y)))
    gaps = Terms(demands, y)
    # Limits that agree to rounding count as met everywhere in the package, so they are no conflict.
    conflicts = gaps.rows[gaps.sums > ROUNDING * gaps.sizes]
    if not len(conflicts):
        return None
    least = conflicts[np.bincount(labels)[conflicts].argmin()]
    alone = y.copy()
    alone[terms.columns[labels != least]] = 0
    if Terms(transposed, alone).cancelled.all():
        return Certificate(normalised(alone))
    whole = Terms(sparse.csr_array(np.where(y != 0, limits, 0)[None]), y)
    return Certificate(normalised(y)) if (whole.sums > ROUNDING * whole.sizes).any() else None


def crossed_limits(lower: np.ndarray, upper: np.ndarray) -> Certificate | None:
    """Some rows have limits between which no number lies. The vector marks them with 1."""
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return Certificate(crossed.astype(float)) if crossed.any() else None


def ray(
    P: sparse.csr_array, q: np.ndarray, K: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, v: np.ndarray
) -> Certificate | None:
    """x'P x / 2 + q'x falls without limit along v: P v = 0 and q'v < 0, and K v runs towards no finite limit."""
    walls = sparse.vstack([P, K], format="csr")
    may_fall, may_rise = (np.append(np.zeros(len(v), bool), np.isinf(limits)) for limits in (lower, upper))
    v = _cleared(walls, v, may_fall, may_rise)
    slope = Terms(sparse.csr_array(q[None]), v)
    return Certificate(normalised(v)) if (slope.sums < -ROUNDING * slope.sizes).any() else None


def no_curvature(P: sparse.csr_array, B: sparse.csr_array, v: np.ndarray) -> Certificate | None:
    """P is not positive definite where B leaves x free, since B v = 0 and v'P v <= 0.

    Parts of v that have curvature, and are only too small to show in the sum, are cleared.
    """
    v = _cleared(B, v)
    if not v.any() or _curvature(P, v) > TOLERANCE:
        return None
    flat = _cleared(B, _flat_parts(P, B, v))
    return Certificate(normalised(flat if flat.any() and _curvature(P, flat) <= TOLERANCE else v))


def negative_curvature(P: sparse.csr_array, v: np.ndarray) -> Certificate | None:
    """v'P v < 0, also for every matrix within a rounding of P."""
    return Certificate(normalised(v)) if _is_usable(v) and _curvature(P, v) < -2 * EPS else None


def bordered(K: sparse.csr_array, B: sparse.csr_array, M: sparse.csr_array | None = None) -> sparse.csr_array:
    """The matrix whose product with a motion v and its reactions y is K v - B*y, then B v, and then M v."""
    rows = [[K, -B.conj().T], [B, None]]
    return as_csr(sparse.block_array(rows if M is None else [*rows, [M, None]], format="csr"))


def free_motion(K: sparse.csr_array, whole: sparse.csr_array, state: np.ndarray) -> Certificate | None:
    """A motion that takes no force. `state` holds it and its reactions, as a null vector of the `bordered` matrix.

    The motion must also do no work. Otherwise huge reactions of nearly dependent rows could hide the forces of K.
    """
    v = _cleared(whole, state)[: K.shape[0]]
    return Certificate(normalised(v)) if v.any() and abs(_curvature(K, v)) <= TOLERANCE else None


def balanced_motion(
    parts: Sequence[sparse.csr_array], B: sparse.csr_array, scaling: Scaling, v: np.ndarray, y: np.ndarray
) -> Certificate | None:
    """A motion v that B allows, and in which the forces of the `parts` of a matrix and the reactions y cancel.

    A mode has nodal lines, where no row cancels to the rounding of its own terms. So this is measured in the norm of
    the `scaling`.
    """
    if not _is_usable(v):
        return None
    forces = sparse.hstack([*parts, -B.conj().T], format="csr")
    gaps = sparse.hstack([B, sparse.csr_array((B.shape[0], forces.shape[1] - len(v)))], format="csr")
    terms = Terms(sparse.vstack([forces, gaps], format="csr"), np.concatenate([*[v] * len(parts), y]))
    exponents = terms.exponents - np.append(scaling.columns, scaling.rows)[terms.rows]
    left, sizes = (norm(np.ldexp(part, exponents)) for part in (abs(terms.sums), terms.sizes))
    return Certificate(normalised(v)) if left <= TOLERANCE * sizes else None


def no_curvature_of_squares(
    A: sparse.csr_array, roots: np.ndarray, B: sparse.csr_array, v: np.ndarray
) -> Certificate | None:
    """`no_curvature` for P = A' diag(roots |roots|) A: the rows with negative `roots` outweigh the others along v.

    A row may be changed so that it is zero along v, but otherwise only its weight may. Else the rounding of a row that
    nearly cancels could tip the balance.
    """
    v = _cleared(B, v)
    if not v.any():
        return None
    terms = Terms(A, v)
    roots = roots[terms.rows] * ~terms.cancelled
    weighted = normalised(roots * abs(terms.sums), terms.exponents)
    return Certificate(normalised(v)) if fsum((np.sign(weighted) - TOLERANCE) * weighted**2) <= 0 else None


def null_vector_of_sum(
    parts: Sequence[sparse.csr_array], rounding: float, B: sparse.csr_array, v: np.ndarray
) -> Certificate | None:
    """B v = 0 and A v = 0, where all that is left of A is the sum of the `parts` of A'A, with errors of `rounding`.

    A v is then zero to the rounding of A's columns, and not of each row.
    """
    v = _cleared(B, v)
    if not v.any():
        return None
    v = normalised(v)
    image = np.zeros((2, len(v)))
    for part in parts:
        image = residual(part, widen(-v), image)
    square = cancelling_product(as_csr(v[None]), image)[0]
    return Certificate(v) if square <= (TOLERANCE**2 + rounding) * (abs(v) @ (abs(parts[0]) @ abs(v))) else None


def _curvature(P: sparse.csr_array, v: np.ndarray) -> float:
    """v'P v as a share of the sum of its terms' magnitudes, or 0 if it has none."""
    inner = Terms(P, v)
    factors = v[inner.rows].conj()
    if not factors.any():
        return 0.0
    factors = normalised(factors, inner.exponents)
    return fsum((factors * inner.sums).real) / (abs(factors) @ inner.sizes)


def _flat_parts(P: sparse.csr_array, B: sparse.csr_array, v: np.ndarray) -> np.ndarray:
    """v without those of its independent parts that have positive curvature, each on its own scale."""
    terms = Terms(sparse.vstack([P, B], format="csr"), v)
    labels = np.zeros(len(v), int)
    labels[terms.columns] = terms.groups()[1]
    own = np.isin(terms.rows, terms.columns)  # the rows of P at the unknowns that move
    rows = terms.rows[own]
    parts, exponents = labels[rows], terms.exponents[own]
    powers = exponents + np.frexp(abs(v[rows]))[1]
    largest = np.full(labels.max() + 1, powers.min(initial=0))
    np.maximum.at(largest, parts, powers)
    factors = times_power(v[rows].conj(), exponents - largest[parts])
    work = np.bincount(parts, (factors * terms.sums[own]).real, len(largest))
    sizes = np.bincount(parts, abs(factors) * terms.sizes[own], len(largest))
    return np.where((work > TOLERANCE * sizes)[labels], 0, v)


def _is_usable(v: np.ndarray) -> bool:
    return bool(v.any() and np.isfinite(v).all())


def _cleared(
    M: sparse.csr_array, v: np.ndarray, may_fall: np.ndarray | None = None, may_rise: np.ndarray | None = None
) -> np.ndarray:
    """The part of v for which M v = 0 in every row, which may be none. The masks allow rows a sign instead.

    A computed vector has rounding errors where it should be zero, and a row that has only such terms does not cancel.
    The entries that make up such a row are set to zero, with all that depend on them.
    """
    v = v.copy()
    for _ in range(_CLEARING_PASSES):
        if not _is_usable(v):
            break
        terms = Terms(M, v)
        holds = terms.cancelled
        if may_fall is not None and may_rise is not None:
            holds |= np.where(terms.sums < 0, may_fall[terms.rows], may_rise[terms.rows])
        if holds.all():
            return v
        of_rows, of_columns = terms.groups()
        v[terms.columns[np.isin(of_columns, of_rows[~holds])]] = 0
    return np.zeros_like(v)
