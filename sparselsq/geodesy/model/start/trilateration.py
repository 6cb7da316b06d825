"""The choice between the two intersections of two circles, by the distances of the points that would follow."""

from collections import ChainMap
from collections.abc import Mapping

from . import loci

Lengths = Mapping[int, Mapping[int, float]]

_DEPTH = 7  # points that are placed on trial
_CLEAR, _DISTINCT = 10, 1e-3  # the worse choice must miss by so many times more, and by this share of the two's gap


def candidates(point: int, known: Mapping[int, complex], lengths: Lengths) -> list[tuple[float, complex]]:
    """The places that two distances give the point, each with what it misses of all its distances."""
    circles = [loci.Circle(known[other], length) for other, length in lengths[point].items() if other in known]
    pairs = ((a, b) for a in circles[:1] for b in sorted(circles[1:], key=lambda b: -abs(b.origin - a.origin))[:1])
    return [(sum(circle.miss(z) for circle in circles), z) for a, b in pairs for z in loci.crossings(a, b)]


def resolved(point: int, known: dict[int, complex], lengths: Lengths) -> complex | None:
    """The better place, or None if the distances nearby cannot tell."""
    options = [
        (miss + _least_miss(ChainMap({point: z}, known), lengths, _DEPTH), z)
        for miss, z in candidates(point, known, lengths)
    ]
    if len(options) < 2:
        return None
    (least, best), (most, other) = sorted(options, key=lambda option: option[0])
    return best if most > _CLEAR * least + _DISTINCT * abs(best - other) or best == other else None


def _least_miss(known: ChainMap[int, complex], lengths: Lengths, depth: int) -> float:
    """The least that the next points must miss. They are neighbours of those on trial, the best tied first."""
    trial = known.maps[0]
    ties = {
        point: sum(other in known for other in lengths[point])
        for near in trial
        for point in lengths[near]
        if point not in known
    }
    if not depth or max(ties.values(), default=0) < 2:
        return 0.0
    point, least = max(ties, key=ties.__getitem__), float("inf")
    for miss, z in sorted(candidates(point, known, lengths), key=lambda option: option[0]):
        if miss < least:
            least = min(least, miss + _least_miss(ChainMap({**trial, point: z}, known.maps[1]), lengths, depth - 1))
    return 0.0 if least == float("inf") else least
