"""Geodetic and geocentric coordinates on an ellipsoid of revolution. Angles are in radians."""

from dataclasses import dataclass

import numpy as np

_STEPS = 8  # each gains the two digits of the squared eccentricity, from a start that is exact on the surface


@dataclass(frozen=True)
class Ellipsoid:
    """`a` is the semi-major axis, and `e2` the squared eccentricity."""

    a: float
    e2: float

    def radii(self, sine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The radii of curvature of the meridian and of the prime vertical, for the sine of the latitude."""
        w2 = 1 - self.e2 * sine**2
        nu = self.a / np.sqrt(w2)
        return nu * (1 - self.e2) / w2, nu

    def above(self, normals: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        """The geocentric points with these unit normals and ellipsoidal heights."""
        nu = self.radii(normals[..., 2])[1]
        points = normals * (nu + height)[..., None]
        points[..., 2] -= self.e2 * nu * normals[..., 2]
        return points

    def geocentric(self, geodetic: np.ndarray) -> np.ndarray:
        """From rows of latitude, longitude and height."""
        return self.above(normals(geodetic[..., 0], geodetic[..., 1]), geodetic[..., 2])

    def geodetic(self, points: np.ndarray) -> np.ndarray:
        """Rows of latitude, longitude and height."""
        x, y, z = np.moveaxis(points, -1, 0)
        p = np.hypot(x, y)
        latitude = np.arctan2(z, p * (1 - self.e2))
        for _ in range(_STEPS):
            latitude = np.arctan2(z + self.e2 * self.radii(sine := np.sin(latitude))[1] * sine, p)
        height = p * np.cos(latitude) + z * (sine := np.sin(latitude)) - self.a * np.sqrt(1 - self.e2 * sine**2)
        return np.stack([latitude, np.arctan2(y, x), height], axis=-1)


def normals(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    cosine = np.cos(latitude)
    return np.stack([cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)], axis=-1)


def angles(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude of normals of any length."""
    x, y, z = np.moveaxis(normals, -1, 0)
    return np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)


def horizon(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """For each place, the matrix whose rows are the geocentric directions of north, east and up."""
    (sp, cp), (sl, cl) = ((np.sin(angle), np.cos(angle)) for angle in (latitude, longitude))
    entries = -sp * cl, -sp * sl, cp, -sl, cl, 0 * sl, cp * cl, cp * sl, sp
    return np.stack(entries, axis=-1).reshape(*np.shape(latitude), 3, 3)


def centre(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude of the mean normal. Places that are NaN do not count."""
    return angles(np.nansum(normals(latitude, longitude) * (latitude == latitude)[:, None], axis=0))
