"""The numerical rank, found as a set of free columns: the n - rank unknowns that a basic solution sets to zero.

Small pivots only suggest free columns. A set is accepted if it passes two tests: the remaining (basic) columns have no
singular value under the tolerance, and each free column yields a null vector. Until then, near-null directions add
free columns, and free columns that yield no null vector are made basic again.

A positive `rank_tol` is such a tolerance. The default one is only what a factor in doubles can resolve, and grows with
the size of the problem. So it merely nominates columns, and `confirmation` decides which of them stay free.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...linalg.seminormal import SPARE_VECTORS, TRUSTED_RATE, Seminormal
from ...support import rounding
from ...support.caching import cached_property
from ...support.precision import EPS, column_norms, complement, norm, product, ratio, scale, unit_scale
from .confirmation import Confirmation
from .samples import MAX_VECTORS, NullVectorSamples, weak_in_many_parts

_FIRST_SAMPLE_SIZE = 2  # null vectors that are sampled at first; the sample grows when it finds a fault
# Caps on the factorizations of a search, and on those of them that exchange free columns for better conditioned ones. A
# search that reaches the first reports an unclear rank. The second only leaves a worse condition.
_MAX_ROUNDS = 40
_MAX_EXCHANGES = 6
# The rank is clear if the smallest singular value that is kept is this many times the rounding that makes a direction
# null. Such errors then turn the null space by at most its reciprocal (Wedin's theorem). A larger gap would warn of
# more problems, and a smaller one would pass off a choice of the rank as a fact.
_CLEAR_GAP = 1e3
# A Cholesky factor looks singular if the matrix has a singular value below this share of its resolution, so that the
# eigenvalue is 1,000 times below the factor's shift and rounding. It decides only which factorization comes next.
_LOOKS_SINGULAR = 0.03

_log = logging.getLogger("sparselsq")

Factoring = Callable[[np.ndarray], tuple[Seminormal, sparse.csr_array]]


@dataclass(frozen=True)
class Rank:
    """The outcome of a rank decision: the free columns, and how well the basic columns are conditioned.

    Attributes:
        weakest: An estimate of the smallest singular value of the basic columns, scaled to norms near 1. It is 0 if no
            set of free columns passed both tests, as when a singular value lies at `rank_tol`.
        confirmed: Whether the free columns are known to depend on the others, to within `rank_tol` or to rounding.
        null_vector: One that the search has found on the way.
    """

    free_columns: np.ndarray
    weakest: float = 1.0
    confirmed: bool = True
    null_vector: np.ndarray | None = None

    @property
    def clear(self) -> bool:
        return self.confirmed and self.weakest >= _CLEAR_GAP * rounding.NULL

    @property
    def stands_out(self) -> bool:
        """Whether the gap down to rounding is wider than the range of the singular values that are kept.

        Those of the powers of a date fall by equal steps, so the step that reaches rounding is only one more of them.
        """
        return self.weakest**2 > rounding.NULL


def resolution(shape: tuple[int, int]) -> float:
    """The share of the largest singular value below which a factor in doubles may show only its own rounding errors."""
    # These add up like a random walk over the rows and columns. The factor 10 is a margin.
    return 10 * EPS * float(np.sqrt(sum(shape)))


class RankTest:
    """Decides the rank of F, without its weights and with its columns scaled to norms near 1.

    With a `rank_tol` of 0 the entries are taken as exact, and by default as rounded. A test that `is_fine` nominates
    only what is near that rounding, and so may ask more of a factor than it can resolve.
    """

    def __init__(self, F: sparse.csr_array, rank_tol: float | None, is_fine: bool = False) -> None:
        norms = column_norms(F)
        self._unscaled = F
        self.is_given = bool(rank_tol)
        self._share = rounding.NULL if rank_tol is None else rounding.EXACT_DEPENDENCE
        self.scales = unit_scale(norms)
        self.empty = np.empty(0, int) if norms.all() else complement(F.indices, F.shape[1])
        self._relative = max(rank_tol or self._share, EPS) if rank_tol or is_fine else resolution(F.shape)

    @cached_property
    def F(self) -> sparse.csr_array:
        return scale(self._unscaled, columns=self.scales)

    @cached_property
    def tolerance(self) -> float:
        """The singular value at and below which the search takes a direction for null."""
        v = np.random.default_rng(7).uniform(0, 1, self.F.shape[1])
        size = 1.0
        for _ in range(2):
            v = (self.F @ v) @ self.F
            size = norm(v)
            v /= size or 1.0
        # The power method underestimates the norm, which is at least 0.5, that of the shortest scaled column.
        return self._relative * max(float(np.sqrt(norm((self.F @ v) @ self.F))), 0.5)

    def passes(self, inverse: Seminormal, free: np.ndarray) -> bool:
        """Whether a factor of the rows, weighted or not, shows that the basic columns are independent."""
        if not inverse.trusted:
            return False
        # The Frobenius norm bounds the largest singular value, and mostly saves estimating that.
        strength = self.strength(inverse, free)
        return strength > self._relative * np.sqrt(len(self.scales)) or strength > self.tolerance

    def strength(self, inverse: Seminormal, free: np.ndarray) -> float:
        """An estimate of the smallest singular value: |F v| / |v|, for the factor's own smallest singular vector v."""
        v = inverse.weakest.vector * inverse.scales / self.scales
        moved = v * self.scales
        moved[free] = 0
        return ratio(np.hypot(norm(product(self._unscaled, moved)), norm(v[free])), norm(v))

    def search(self, factor: Factoring, free: np.ndarray, final: bool) -> Rank:
        """Find the free columns, starting from the guess `free`.

        `factor` takes free columns. It returns the factor with those unknowns fixed at zero, and the weighted rows with
        all their columns. Unless `final`, it is a Cholesky factor, and the search gives up if that cannot
        resolve the rank.
        """
        spare, size = SPARE_VECTORS, _FIRST_SAMPLE_SIZE
        released, exchanges, failed_releases, outcome = False, 0, 0, None
        # Released columns that turn out dependent show a singular value near the limit. QR has no successor to ask.
        allowed_failures = 2 if final else 0
        for _ in range(_MAX_ROUNDS):
            inverse, M = factor(free)
            _log.debug(
                "with %d free columns, the smallest singular value is about %.1e", len(free), inverse.weakest.of_matrix
            )
            if final:
                is_independent = min(self.strength(inverse, free), inverse.weakest.of_factor) > self.tolerance
            else:
                is_independent = self.passes(inverse, free)
            if not is_independent:
                if released:
                    failed_releases += 1
                if failed_releases > allowed_failures or not (final or looks_singular(inverse)):
                    break
                limit = self.tolerance if final else inverse.resolution / np.sqrt(TRUSTED_RATE)
                released = False
                has_missed_some = spare > SPARE_VECTORS
                if has_missed_some and len(weak := np.setdiff1d(weak_in_many_parts(inverse, limit), free)):
                    free = np.union1d(free, weak)
                    continue
                weak = np.setdiff1d(inverse.weak_columns(limit, spare), free)
                free = np.union1d(free, weak)
                # Many tiny pivots say little about how many null directions were missed, so growth is capped.
                spare = max(spare, min(2 * len(weak), 8 * spare, MAX_VECTORS))
                continue
            outcome = Rank(free_columns=free, weakest=self.strength(inverse, free))
            samples = NullVectorSamples(self, inverse, M, free)
            if len(wrong := samples.wrong(size)):
                free = np.setdiff1d(free, wrong)
                released = True
                size = max(size, 4 * len(wrong))
            elif exchanges < _MAX_EXCHANGES and (exchanged := samples.exchanged_in_many_parts(size)) is not None:
                free = exchanged
                released = False
                exchanges = exchanges + 1
            elif exchanges < _MAX_EXCHANGES and len(better := samples.better(size)):
                free = np.union1d(free, better)
                released = False
                size = 2 * len(better) + 2
                exchanges = exchanges + 1
            else:
                return self._confirmed_if_plain(replace(outcome, null_vector=samples.any_one(size)), inverse, M)
        return Rank(free_columns=free if outcome is None else outcome.free_columns, weakest=0.0, confirmed=False)

    def reviewed(self, rank: Rank, inverse: Seminormal) -> Rank:
        """The rank without the free columns that are independent. `inverse` is an unweighted factor for that rank."""
        free = rank.free_columns
        weakest = self.strength(inverse, free)
        if not min(weakest, inverse.weakest.of_factor) > self.tolerance:
            return rank
        confirmation = Confirmation(
            self._unscaled, self._unscaled, inverse, np.setdiff1d(free, self.empty), self._share
        )
        if not confirmation.review(self.scales):
            return rank
        _log.debug("%d of %d free columns are independent after all", len(confirmation.released), len(free))
        return Rank(
            free_columns=np.setdiff1d(free, confirmation.released),
            weakest=min(weakest, confirmation.weakest),
            null_vector=confirmation.null_vector,
        )

    def is_resolved(self, rank: Rank, inverse: Seminormal) -> bool:
        """Whether the weakest singular values of an unweighted factor for that rank are more than its own errors."""
        return Confirmation(self._unscaled, self._unscaled, inverse, rank.free_columns, self._share).removes_any_error()

    def _confirmed_if_plain(self, rank: Rank, inverse: Seminormal, M: sparse.csr_array) -> Rank:
        nonempty = np.setdiff1d(rank.free_columns, self.empty)
        if self.is_given or not len(nonempty):
            return rank
        confirmation = Confirmation(self._unscaled, M, inverse, nonempty, self._share)
        if not confirmation.is_plain():
            return replace(rank, confirmed=False)
        return replace(rank, null_vector=confirmation.null_vector)


def looks_singular(inverse: Seminormal) -> bool:
    """Whether the smallest singular value is far below what the factor can resolve, and not just near that limit."""
    return inverse.weakest.of_matrix <= _LOOKS_SINGULAR * inverse.resolution
