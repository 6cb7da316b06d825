"""From a vector that is nearly null in a norm to one that is null in every row, relative to that row's own terms."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ...certificates.checks import Certificate
from ...certificates.terms import Terms, normalised, times_power
from ...errors import MemoryLimitError
from ...kernels.doubledouble import plus, widen
from ...problem.complex_to_real import pairs, real_matrix, unpaired
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS, as_csr
from ..plan import Plan
from ..rank.deflation import DeflatedSolver

Check = Callable[[np.ndarray], Certificate | None]

# The first projection removes the entries that should be zero, and the second balances the others among themselves.
# The third is for entries that the first has found to be far smaller than they were given.
_PROJECTIONS = 3
# An entry that a projection shrinks to this share is what its rounding has left of a zero.
_CANCELLED = 2**10 * EPS
# A row that a rough vector cancels to this share of its terms is taken to be one that it should cancel. It is ten times
# the tolerance of HiGHS. A wrong guess only loses a certificate, since the check comes afterwards.
_NEARLY = 1e-6


def certified(
    check: Check, M: sparse.csr_array, v: np.ndarray, options: Options, likely: np.ndarray | None = None
) -> Certificate | None:
    """The first certificate that `check` makes of v, as that is brought nearer to the null space of M.

    The entries `likely` to belong to it are tried alone first, so that rounding errors put no others into a message.
    """
    starts = [v]
    if likely is not None and len(likely) < np.count_nonzero(v):
        starts.insert(0, np.zeros_like(v))
        starts[0][likely] = v[likely]
    candidates = (candidate for start in starts for candidate in _projections(M, start, options))
    try:
        return next(filter(None, map(check, candidates)), None)
    except MemoryLimitError:  # the caller's error is about the problem, and not about this search
        return None


def nearly_cancelled(M: sparse.csr_array, v: np.ndarray) -> np.ndarray:
    """The rows of M that have terms, and that a rough v is probably meant to cancel."""
    terms = Terms(M, v)
    return terms.rows[abs(terms.sums) <= _NEARLY * terms.sizes]


def _projections(M: sparse.csr_array, v: np.ndarray, options: Options) -> Iterator[np.ndarray]:
    if not np.isfinite(v).all():
        return
    yield v
    for _ in range(_PROJECTIONS):
        terms = Terms(M, v)
        if terms.cancelled.all():
            return
        v = _projected(terms, len(v), options)
        yield v


def _projected(terms: Terms, n: int, options: Options) -> np.ndarray:
    """The null vector that the least relative change of the entries reaches. It is zero if there is none."""
    is_complex = np.iscomplexobj(terms.sums)
    M, v, sums = terms.matrix, terms.mantissas, terms.sums
    if is_complex:
        M, v, sums = as_csr(real_matrix(M)), pairs(v), pairs(sums)
    solver = DeflatedSolver(Plan.of(System.plain(M), options.auxiliary()))
    moved = np.zeros(len(v))
    if solver.nullity:
        moved = plus(widen(v), np.ascontiguousarray(solver.solve(widen(-sums), minimum_norm=True).x))[0]
        moved[~(abs(moved) > _CANCELLED)] = 0
    whole = np.zeros(n, complex if is_complex else float)
    whole[terms.columns] = times_power(unpaired(moved) if is_complex else moved, terms.column_exponents)
    return normalised(whole)
