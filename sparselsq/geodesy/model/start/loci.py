"""The curves on which an observation puts a point, and where they meet.

Points are complex numbers. The method `miss(z)` of each curve is roughly the distance of z from it.
"""

import cmath
import math
from dataclasses import dataclass
from itertools import combinations

_MAX_CURVES = 7  # this many curves are intersected in pairs; the others only help to choose among the intersections
# Below this sine of their angle, lines count as parallel. Below this ratio of distances, points count as coincident.
_DEGENERACY_TOLERANCE = 1e-4
_STRAIGHT_SINE = 1e-3  # an arc whose angle has a smaller sine is treated as a straight line
# Two intersections are different solutions if they are farther apart than this fraction of the distance from the best
# one to the nearest known point.
_DISTINCT_RATIO = 0.02


@dataclass(frozen=True)
class Ray:
    """The half-line from `origin` along the unit vector `heading`."""

    origin: complex
    heading: complex

    def miss(self, z: complex) -> float:
        return abs(z - self.origin - abs(z - self.origin) * self.heading)


@dataclass(frozen=True)
class Circle:
    origin: complex
    radius: float

    def miss(self, z: complex) -> float:
        return abs(abs(z - self.origin) - self.radius)


@dataclass(frozen=True)
class Arc:
    """The points from which the direction to `end` is that to `origin` plus `angle`, as in a resection."""

    origin: complex
    end: complex
    angle: float

    def miss(self, z: complex) -> float:
        a, b = self.origin - z, self.end - z
        return abs(cmath.phase(b * a.conjugate() * cmath.rect(1, -self.angle))) * min(abs(a), abs(b))

    def curve(self) -> Ray | Circle:
        """The circle on which the arc lies, or a line if it is nearly straight."""
        chord = self.end - self.origin
        if abs(math.sin(self.angle)) < _STRAIGHT_SINE:
            return Ray(self.origin, chord / abs(chord))
        centre = self.origin + chord / 2 * (1 + 1j / math.tan(self.angle))
        return Circle(centre, abs(centre - self.origin))


Locus = Ray | Circle | Arc


def best_intersection(loci: list[Locus]) -> complex | None:
    """The intersection that lies closest to all the loci; None if there is none, or another fits about as well."""
    curves = [locus.curve() if isinstance(locus, Arc) else locus for locus in loci[:_MAX_CURVES]]
    known = [locus.origin for locus in loci] + [locus.end for locus in loci if isinstance(locus, Arc)]
    candidates = []
    for first, second in combinations(curves, 2):
        for z in crossings(first, second):
            distances = [abs(z - point) for point in known]
            if min(distances) > _DEGENERACY_TOLERANCE * max(distances):
                candidates.append((sum(locus.miss(z) for locus in loci), min(distances), z))
    if not candidates:
        return None
    least, reach, best = min(candidates, key=lambda candidate: candidate[0])
    for miss, _, z in candidates:
        if abs(z - best) > max(_DISTINCT_RATIO * reach, 10 * least) and miss < 3 * least + _STRAIGHT_SINE * abs(
            z - best
        ):
            return None
    return best if least < reach or len(loci) > 2 else None


def crossings(a: Ray | Circle, b: Ray | Circle) -> list[complex]:
    """The intersections of two curves, or a point near both if a circle is missed. Rays count as whole lines."""
    if isinstance(a, Circle) and isinstance(b, Ray):
        a, b = b, a
    gap = b.origin - a.origin
    if isinstance(a, Ray) and isinstance(b, Ray):
        sine = (b.heading / a.heading).imag
        return [a.origin - a.heading * (gap / b.heading).imag / sine] if abs(sine) > _DEGENERACY_TOLERANCE else []
    assert isinstance(b, Circle)
    if isinstance(a, Ray):
        local = gap / a.heading
        half = math.sqrt(max(b.radius**2 - local.imag**2, 0.0))
        return [a.origin + a.heading * (local.real + sign * half) for sign in (1, -1)]
    if abs(gap) <= _DEGENERACY_TOLERANCE * max(a.radius, b.radius):
        return []
    along = (abs(gap) ** 2 + a.radius**2 - b.radius**2) / (2 * abs(gap))
    half = math.sqrt(max(a.radius**2 - along**2, 0.0))
    return [a.origin + gap / abs(gap) * complex(along, sign * half) for sign in (1, -1)]
