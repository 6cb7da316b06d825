"""The curves on which an observation puts a point, and where they meet. Points are complex numbers."""

import cmath
import math
from dataclasses import dataclass
from itertools import combinations

_CROSSED = 7  # curves that are intersected in pairs; the others only judge the results
_GRAZING = 1e-4  # sine of an angle of intersection
_STRAIGHT = 1e-3  # sine of an angle whose arc is taken for a line
_DISTINCT = 0.02  # of the distance to the nearest known point: a farther candidate is another solution


@dataclass(frozen=True)
class Ray:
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
    """From where `end` appears turned by `angle` against `origin`."""

    origin: complex
    end: complex
    angle: float

    def miss(self, z: complex) -> float:
        a, b = self.origin - z, self.end - z
        return abs(cmath.phase(b * a.conjugate() * cmath.rect(1, -self.angle))) * min(abs(a), abs(b))

    def curve(self) -> Ray | Circle:
        chord = self.end - self.origin
        if abs(math.sin(self.angle)) < _STRAIGHT:
            return Ray(self.origin, chord / abs(chord))
        centre = self.origin + chord / 2 * (1 + 1j / math.tan(self.angle))
        return Circle(centre, abs(centre - self.origin))


Locus = Ray | Circle | Arc


def meeting(loci: list[Locus]) -> complex | None:
    """The point that suits all best, unless another place suits them as well."""
    curves = [locus.curve() if isinstance(locus, Arc) else locus for locus in loci[:_CROSSED]]
    known = [locus.origin for locus in loci] + [locus.end for locus in loci if isinstance(locus, Arc)]
    candidates = []
    for first, second in combinations(curves, 2):
        for z in _crossings(first, second):
            distances = [abs(z - point) for point in known]
            if min(distances) > _GRAZING * max(distances):
                candidates.append((sum(locus.miss(z) for locus in loci), min(distances), z))
    if not candidates:
        return None
    least, reach, best = min(candidates, key=lambda candidate: candidate[0])
    for miss, _, z in candidates:
        if abs(z - best) > max(_DISTINCT * reach, 10 * least) and miss < 3 * least + _STRAIGHT * abs(z - best):
            return None
    return best if least < reach or len(loci) > 2 else None


def _crossings(a: Ray | Circle, b: Ray | Circle) -> list[complex]:
    """Rays count as whole lines."""
    if isinstance(a, Circle) and isinstance(b, Ray):
        a, b = b, a
    gap = b.origin - a.origin
    if isinstance(a, Ray) and isinstance(b, Ray):
        sine = (b.heading / a.heading).imag
        return [a.origin - a.heading * (gap / b.heading).imag / sine] if abs(sine) > _GRAZING else []
    assert isinstance(b, Circle)
    if isinstance(a, Ray):
        local = gap / a.heading
        half = math.sqrt(max(b.radius**2 - local.imag**2, 0.0))
        return [a.origin + a.heading * (local.real + sign * half) for sign in (1, -1)]
    if abs(gap) <= _GRAZING * max(a.radius, b.radius):
        return []
    along = (abs(gap) ** 2 + a.radius**2 - b.radius**2) / (2 * abs(gap))
    half = math.sqrt(max(a.radius**2 - along**2, 0.0))
    return [a.origin + gap / abs(gap) * complex(along, sign * half) for sign in (1, -1)]
