"""The Sturm sequence check: a count of the eigenvalues within a fence shows whether all of them have been found.

The fence normally stands a little beyond the last wanted eigenvalue. If it takes in a large cluster, a second one is
set just short of that eigenvalue. No eigenvalue that was missed can then be better than those found by more than the
width of that strip, which becomes their error.
"""

from dataclasses import dataclass

import numpy as np

from ...solver.assessment import MINOR_ERROR, TRUSTED_ERROR
from ...support.precision import EPS
from .pencil import Pencil
from .ritz import CLEARANCE, Pairs

# A fence keeps so many times its noise and its error from an eigenvalue. Refinement on the factor at the fence then
# gains a digit in each step, which its confirmation needs.
_MARGIN = 16.0
_WIDENINGS = (1.0, 30.0, 1e3, 3e4)  # of the margins, in turn, where an ill-conditioned factor confirms no count
# Up to so many further eigenvectors, or as many as were asked for, cost about as much as the counts at inner fences.
_AFFORDABLE = 32
# The work of finding further eigenvectors grows with the square of their number, and from this on it is not undertaken.
_TOO_MANY = 512


@dataclass(frozen=True, eq=False)
class Verdict:
    """So many eigenvalues are worth a further search.

    If none is, `errors` has those of all pairs, which are infinite in doubt. They are relative to the `sizes`.
    """

    missing: int
    errors: np.ndarray
    sizes: np.ndarray


class Sturm:
    """For the `count` eigenvalues that are nearest to the `target`, or else for the lowest.

    `base` is the number of negative pivots below all eigenvalues. A relative error up to `wished` is not worth
    more work.
    """

    def __init__(
        self, pencil: Pencil, count: int, target: float | None, base: int, wished: float, rtol: float | None
    ) -> None:
        self._pencil = pencil
        self._count = count
        self._target = target
        self._base = base
        self._wished = wished
        self._accepted = max(rtol or TRUSTED_ERROR, MINOR_ERROR)  # without a warning
        self._totals: dict[float, int | None] = {}
        self._last_search = np.nan, 0  # the fence that called for it, and the number of pairs before it

    def distances(self, pairs: Pairs) -> np.ndarray:
        """The numbers by which the eigenvalues are ranked, and by which a fence is placed."""
        return pairs.values if self._target is None else abs(pairs.values - self._target)

    def wanted(self, pairs: Pairs) -> np.ndarray:
        """Distances from a far target may round to the same number, and the values themselves then decide."""
        outwards = pairs.values * np.sign(pairs.values - (self._target or 0.0))
        return np.sort(np.lexsort((outwards, self.distances(pairs)))[: self._count])

    def verdict(self, pairs: Pairs) -> Verdict:
        distances, wanted = self.distances(pairs), self.wanted(pairs)
        margins = _MARGIN * (pairs.noise + pairs.errors(pairs.distances) + EPS * abs(self._target or 0.0))
        clearances = np.maximum(margins, CLEARANCE * pairs.distances)
        unknown = np.full(len(distances), np.inf)
        for widening in _WIDENINGS:
            fence = self._outer_fence(distances, margins * widening, wanted, clearances[wanted] * widening)
            is_stuck = self._last_search[0] == fence and self._last_search[1] < len(pairs)
            missing = self._missing(distances, fence)
            if missing is None:
                continue
            if not missing:
                return Verdict(0, pairs.errors(abs(fence - distances)), pairs.sizes)
            is_hopeless = missing > max(_TOO_MANY, self._count)
            is_costly = missing > max(_AFFORDABLE, self._count)
            if is_costly and (verdict := self._bracketed(pairs, margins, is_hopeless)) is not None:
                return verdict
            if is_hopeless and is_stuck:
                break
            self._last_search = fence, len(pairs)
            # Copies of the lowest eigenvalues may displace the last one, and draw the fence in. So they come first.
            return Verdict(self._count if is_costly and not is_stuck else missing, unknown, pairs.sizes)
        return Verdict(0, unknown, pairs.sizes)

    def _outer_fence(
        self, distances: np.ndarray, margins: np.ndarray, wanted: np.ndarray, clearances: np.ndarray
    ) -> float:
        """One that has been counted before, if that is still in place or holds nothing but what was found."""
        fence = _beyond(float((distances[wanted] + clearances).max()), distances, margins)
        last = distances[wanted].max()
        for earlier, total in self._totals.items():
            is_clear = (abs(distances - earlier) >= margins).all() and earlier - last >= (fence - last) / 8
            if not is_clear or total is None:
                continue
            missing = total - np.count_nonzero(distances < earlier)
            if missing == 0 or (missing > 0 and earlier - last <= 2 * (fence - last)):
                return earlier
        return fence

    def _bracketed(self, pairs: Pairs, margins: np.ndarray, is_hopeless: bool) -> Verdict | None:
        """That of an inner fence, as near to the last wanted eigenvalue as a count confirms."""
        distances, wanted = self.distances(pairs), self.wanted(pairs)
        last = wanted[distances[wanted].argmax()]
        # The zeros of very many free bodies are only shown to be zero to within the rounding of K.
        sizes = np.where(is_hopeless & pairs.are_zero, 8 * margins / self._accepted, pairs.sizes)
        narrowest = margins[last]
        if not narrowest < self._accepted * sizes[last] / 4:
            return None
        widest = (self._accepted if is_hopeless else self._wished) * sizes[last] / 4
        for width in np.geomspace(narrowest, widest, 3) if widest > narrowest else [narrowest]:
            fence = -_beyond(width - distances[last], -distances, margins)
            if self._missing(distances, fence) == 0:
                outside = distances - fence + margins
                if self._target is not None:  # only at the end of the spectrum is a Ritz value an upper bound
                    outside += np.sqrt(pairs.energies * pairs.distances)
                return Verdict(0, np.where(distances < fence, pairs.errors(abs(fence - distances)), outside), sizes)
        return None

    def _missing(self, distances: np.ndarray, fence: float) -> int | None:
        """None if the count is not confirmed, or is short of what was found."""
        if fence not in self._totals:
            self._totals[fence] = self._total(fence)
        total, found = self._totals[fence], int(np.count_nonzero(distances < fence))
        return None if total is None or total < found else total - found

    def _total(self, fence: float) -> int | None:
        if self._target is None:
            low, high = self._base, self._pencil.below(fence)
        elif fence <= 0:
            return 0
        elif (below := self._pencil.below(self._target - fence)) is None:
            return None
        else:
            low, high = below, self._pencil.below(self._target + fence)
        return None if high is None else high - low


def _beyond(fence: float, places: np.ndarray, margins: np.ndarray) -> float:
    """The least number from the fence on that keeps its margin from each place."""
    for k in np.argsort(places - margins):
        if places[k] - margins[k] < fence:
            fence = max(fence, float(places[k] + margins[k]))
    return fence
