"""Start values for positions from horizontal observations, one point after another, the best connected first.

Points are complex numbers whose argument is the bearing. A bundle is a group of directions that share one orientation:
a set, the two sides of an angle, or all azimuths together. Where no further point can be located from the known ones, a
local coordinate frame is started from one observed line. It grows until it includes enough known points to be
transformed onto them.
"""

import cmath
import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from statistics import median

from . import loci, trilateration

NORTH = -1  # the bundle of the azimuths
_AGREEING = 0.05  # of the shortest sight
_TIE_POINTS = 3  # a local frame stops growing once it includes this many known points

Sight = tuple[int, int, complex]  # station, target, and the direction as a complex number of modulus 1


class Sights:
    """The horizontal directions and lengths, indexed by point."""

    def __init__(self) -> None:
        self.bundles: dict[int, list[Sight]] = defaultdict(list)
        self.at: dict[int, set[int]] = defaultdict(set)  # the bundles of a station
        self.seeing: dict[int, set[int]] = defaultdict(set)  # the bundles that aim at a point
        self.lengths: dict[int, dict[int, float]] = defaultdict(dict)
        self.neighbours: dict[int, set[int]] = defaultdict(set)

    def add_direction(self, bundle: int, station: int, target: int, direction: float) -> None:
        self.bundles[bundle].append((station, target, cmath.rect(1, direction)))
        if bundle != NORTH:
            self.at[station].add(bundle)
            self.seeing[target].add(bundle)
        self._link(station, target)

    def add_length(self, station: int, target: int, length: float) -> None:
        self.lengths[station][target] = self.lengths[target][station] = length
        self._link(station, target)

    def _link(self, station: int, target: int) -> None:
        self.neighbours[station].add(target)
        self.neighbours[target].add(station)


class Frame:
    """A coordinate system and the points that have been located in it.

    Lengths are used only if the frame has the true scale (`metric`), and azimuths only if it has the true orientation
    (`northed`).
    """

    def __init__(self, sights: Sights, metric: bool, northed: bool) -> None:
        self._sights, self.metric, self.northed = sights, metric, northed
        self.may_be_mirrored = False
        self.known: dict[int, complex] = {}
        self._headings: dict[int, dict[int, complex]] = defaultdict(dict)
        self._oriented: set[int] = set()
        self._links: dict[int, int] = defaultdict(int)
        self._queue: list[tuple[int, int, int]] = []
        if northed:
            self._turn(NORTH, 1)

    def place(self, points: dict[int, complex]) -> None:
        sights = self._sights
        self.known.update(points)
        for point in points:
            for neighbour in sights.neighbours[point]:
                self._links[neighbour] += 1
                self._offer(neighbour)
            self._orient(point)
            for bundle in sights.seeing[point] - self._oriented:
                self._orient(sights.bundles[bundle][0][0])

    def grow(self, goal: dict[int, complex] | None = None) -> None:
        """Locate points until no more can be found, or until the frame includes enough points of `goal`."""
        reached = sum(point in goal for point in self.known) if goal else 0
        ambiguous: dict[int, None] = {}
        while (self._queue or ambiguous) and reached < _TIE_POINTS:
            if self._queue:
                priority, _, point = heapq.heappop(self._queue)
                if point in self.known or -priority != self._links[point]:
                    continue
                if (z := self._locate(point)) is None and self.metric:
                    ambiguous[point] = None
            else:
                point = ambiguous.popitem()[0]
                z = None if point in self.known else trilateration.resolved(point, self.known, self._sights.lengths)
            if z is not None:
                self.place({point: z})
                reached += bool(goal and point in goal)

    def _offer(self, point: int) -> None:
        """Queue a point for locating. Those with the most known neighbours come first."""
        if point not in self.known and self._links[point]:
            heapq.heappush(self._queue, (-self._links[point], len(self.known), point))

    def _orient(self, station: int) -> None:
        """Orient the bundles at a station, as far as possible.

        Known headings are preferred to headings computed from coordinates, because errors in coordinates and in
        orientations would amplify each other.
        """
        known, headings = self.known, self._headings[station]
        while waiting := self._sights.at[station] - self._oriented:
            for bundle in waiting:
                rays = self._sights.bundles[bundle]
                turns = [headings[target] / ray for _, target, ray in rays if target in headings]
                if not turns and station in known:
                    lines = [(known[target] - known[station]) / ray for _, target, ray in rays if target in known]
                    longest = max(map(abs, lines), default=0.0)
                    turns = [line / abs(line) for line in lines if abs(line) > longest / 4]
                if turns:
                    self._turn(bundle, turns[0] * cmath.rect(1, median(cmath.phase(t / turns[0]) for t in turns)))
                    break
            else:
                return

    def _turn(self, bundle: int, turn: complex) -> None:
        """Give a bundle the orientation `turn`, and record the headings of its lines in both directions."""
        self._oriented.add(bundle)
        for station, target, ray in self._sights.bundles[bundle]:
            self._headings[station][target] = turn * ray
            self._headings[target].setdefault(station, -turn * ray)
            self._offer(target)

    def _locate(self, point: int) -> complex | None:
        """A point's position by the polar method, as a free station, or by intersection; None if all fail."""
        self._orient(point)
        known, lengths = self.known, self._sights.lengths[point] if self.metric else {}
        headings = {other: heading for other, heading in self._headings[point].items() if other in known}
        if polar := [
            known[other] - lengths[other] * heading for other, heading in headings.items() if other in lengths
        ]:
            middle = complex(median(z.real for z in polar), median(z.imag for z in polar))
            # Between two that disagree there is nothing. One is right, and other observations may show which.
            return (
                middle if len(polar) != 2 or abs(polar[0] - polar[1]) < _AGREEING * min(lengths.values()) else polar[0]
            )
        curves: list[loci.Locus] = [loci.Ray(known[other], -heading) for other, heading in headings.items()]
        for bundle in self._sights.at[point] - self._oriented:
            rays = {target: ray for _, target, ray in self._sights.bundles[bundle] if target in known}
            local = {target: lengths[target] * ray for target, ray in rays.items() if target in lengths}
            if fit := _fit(local, known, True):  # a free station: directions and lengths to known points
                return fit[1]
            targets = list(rays)
            curves += [
                loci.Arc(origin=known[a], end=known[b], angle=cmath.phase(rays[b] / rays[a]))
                for a, b in pairwise(targets)
                if known[a] != known[b]
            ]
        curves += [loci.Circle(known[other], length) for other, length in lengths.items() if other in known]
        return loci.best_intersection(curves)


def positions(sights: Sights, given: dict[int, complex], free: bool) -> dict[int, complex]:
    """The positions of all points that can be located, starting from the `given` ones.

    If the network is `free` to rotate, the largest local frame that cannot be fitted keeps its arbitrary orientation.
    """
    main = Frame(sights, metric=True, northed=True)
    main.place(given)
    while True:
        main.grow()
        largest, covered = None, set(main.known)
        for frame in _local_frames(sights, covered):
            frame.grow(main.known)
            covered |= frame.known.keys()
            common = [point for point in frame.known if point in main.known]
            fit = _fit(frame.known, main.known, frame.metric)
            if frame.may_be_mirrored and fit is not None:
                fit = _fit_either_hand(frame, main.known)
            if fit is None and common and frame.metric and frame.northed:
                fit = 1, main.known[common[0]] - frame.known[common[0]]
            if fit is not None:
                break
            if free and (common or not main.known) and len(frame.known) > (len(largest[0].known) if largest else 1):
                largest = frame, (1, main.known[common[0]] - frame.known[common[0]] if common else 0)
        else:
            if largest is None:
                return main.known
            (frame, fit), free = largest, False
        assert fit is not None
        main.place({point: fit[0] * z + fit[1] for point, z in frame.known.items() if point not in main.known})


def _local_frames(sights: Sights, covered: set[int]) -> Iterator[Frame]:
    """New frames, each started from a line with an end that is not yet `covered`.

    Lines with a measured length come first, and among them those with an azimuth. Triangles of distances come last.
    """
    for metric in (True, False):
        for bundle in sorted(sights.bundles):
            for station, target, ray in sights.bundles[bundle]:
                if not (station in covered and target in covered) and (target in sights.lengths[station]) == metric:
                    frame = Frame(sights, metric, bundle == NORTH)
                    frame.place({station: 0j, target: sights.lengths[station].get(target, 1e3) * ray})
                    yield frame
    lengths, bare = sights.lengths, Sights()
    bare.lengths, bare.neighbours = lengths, sights.neighbours
    for a in [point for point in lengths if point not in covered]:
        triangles = ((b, c) for b in lengths[a] for c in lengths[a] if c in lengths[b])
        if a not in covered and (ends := max(triangles, key=lambda ends: _height(lengths, a, *ends), default=None)):
            frame, base = Frame(bare, True, False), {a: 0j, ends[0]: complex(lengths[a][ends[0]])}
            frame.may_be_mirrored = True
            frame.place(base | {ends[1]: trilateration.candidates(ends[1], base, lengths)[0][1]})
            yield frame


def _height(lengths: trilateration.Lengths, a: int, b: int, c: int) -> float:
    """That of the triangle's corner c, relative to its longest side."""
    corner = loci.crossings(loci.Circle(0j, lengths[a][c]), loci.Circle(complex(lengths[a][b]), lengths[b][c]))
    return abs(corner[0].imag) / max(lengths[a][b], lengths[a][c], lengths[b][c]) if corner else 0.0


def _fit_either_hand(frame: Frame, known: dict[int, complex]) -> tuple[complex, complex] | None:
    """The `_fit` of a frame from distances alone, which is mirrored if that fits better. None if both fit alike."""
    options = []
    for points in (frame.known, {point: z.conjugate() for point, z in frame.known.items()}):
        if (fit := _fit(points, known, True)) is not None:
            options.append(
                (sum(abs(fit[0] * z + fit[1] - known[p]) for p, z in points.items() if p in known), fit, points)
            )
    options.sort(key=lambda option: option[0])
    if len(options) < 2 or options[1][0] < 3 * options[0][0] + 1e-3:
        return None
    _, fit, frame.known = options[0]
    return fit


def _fit(local: dict[int, complex], known: dict[int, complex], rigid: bool) -> tuple[complex, complex] | None:
    """The complex factor a and shift b for which a z + b best maps the local points z onto the known ones.

    This is a Helmert transformation, with |a| = 1 if `rigid`. The result is None if the common points do not fix it.
    """
    pairs = [(z, known[point]) for point, z in local.items() if point in known]
    if len(pairs) < 2:
        return None
    source, target = (sum(side) / len(pairs) for side in zip(*pairs, strict=True))
    product = sum((u - source).conjugate() * (z - target) for u, z in pairs)
    if not product:
        return None
    factor = product / (abs(product) if rigid else sum(abs(u - source) ** 2 for u, _ in pairs))
    return factor, target - factor * source
