"""The covariances and error ellipses of the adjusted points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import Factor, InputError
from .. import records as r
from ..earth.chart import Marks
from ..results import Ellipses, Orientations, Points
from ..survey import Survey
from .blocks import BlockedFactor
from .datum import Motions
from .equations import Equations
from .quality import RTOL


@dataclass(frozen=True, eq=False)
class Precision:
    """Computes the covariances and error ellipses of points from the factorization of an adjustment.

    `scale` is the variance factor, which turns cofactors into covariances, and `radians` is the size of the output's
    unit of angle. The coordinates that are marked as `unfixed` have no finite variance. `motions` are the datum defect.
    """

    survey: Survey
    factor: Factor | BlockedFactor
    equations: Equations
    scale: float
    radians: float
    unfixed: np.ndarray
    motions: list[Motions]

    @cached_property
    def listed(self) -> np.ndarray:
        """The points of the results."""
        return np.flatnonzero((self.survey.roles >= r.FIXED).any(axis=1))

    @cached_property
    def lacking(self) -> np.ndarray:
        """For all points, the coordinates that are neither fixed nor determined."""
        return (self.survey.roles[:, [0, 0, 1]] < r.FIXED) | np.isnan(self.survey.xyz) | self.unfixed

    def points(self) -> Points:
        survey, listed = self.survey, self.listed
        roles, lacking = survey.roles[listed][:, [0, 0, 1]], self.lacking[listed]
        C = self.joint(listed[:, None])
        C[lacking[:, :, None] | lacking[:, None]] = np.nan
        xyz = survey.xyz[listed]
        fields = {
            "coordinates": np.where(roles < r.FIXED, np.nan, xyz),
            "covariance": C,
            "shift": np.where(roles > r.FIXED, xyz - survey.given[listed], np.nan),
        }
        fields |= {} if survey.chart is None else self._on_the_ellipsoid(C, (roles > r.FIXED))
        return Points(
            ids=survey.ids[listed].tolist(),
            sigma=sigmas(fields["covariance"]),
            fixed=(roles == r.FIXED) | survey.held[listed],
            ellipses=ellipses(C, survey.sense, self.radians),
            **fields,
        )

    def joint(self, points: np.ndarray, axes: int = 3, scale: float | None = None) -> np.ndarray:
        """The covariance matrix of the first `axes` of each row of points. On the ellipsoid: north, east and up."""
        count, size = points.shape
        C = self._blocks(self.equations.columns[points, :axes].reshape(count, size * axes), scale)
        return C if self.survey.chart is None else turned(C, self.marks.steps[points, :axes, :axes])

    def covariance(self, ids: Sequence[str]) -> np.ndarray:
        """In the axes of the coordinates."""
        points = self.numbers(ids)[None]
        C, lacking = self.joint(points), self.lacking[points[0]]
        if self.survey.chart is not None:
            C, lacking = turned(C, self.marks.horizon[points].mT), np.repeat(lacking.any(axis=1), 3)
        C[0, lacking.ravel()] = C[0, :, lacking.ravel()] = np.nan
        return C[0]

    def numbers(self, ids: Sequence[str]) -> np.ndarray:
        known = dict(zip(self.survey.ids[self.listed], self.listed.tolist(), strict=True))
        for k, name in enumerate(ids := [ids] if isinstance(ids, str) else list(ids)):
            if str(name) not in known:
                raise InputError(f"{name!r} is no point of the adjustment; check its name", "ids", k)
        return np.array([known[str(name)] for name in ids], int)

    @cached_property
    def marks(self) -> Marks:
        return self.survey.marks()

    def orientations(self) -> Orientations:
        survey, equations = self.survey, self.equations
        rows = equations.rows[equations.kind == r.DIRECTION]
        first = survey.table[rows[np.unique(survey.table["set"][rows], return_index=True)[1]]]
        sigma = sigmas(self._blocks(len(equations.point) + np.arange(len(first))[:, None]))[:, 0]
        values = survey.orientations[equations.oriented] % (2 * np.pi)
        return Orientations(
            survey.ids[first["station"]], first["line"].copy(), values / self.radians, sigma / self.radians
        )

    def parameters(self) -> dict[str, tuple[float, float]]:
        names, equations = self.equations.parameters, self.equations
        deviations = sigmas(self._blocks(np.arange(equations.size - len(names), equations.size)[:, None]))[:, 0]
        values = (
            (float(getattr(self.survey, name)), float(sigma)) for name, sigma in zip(names, deviations, strict=True)
        )
        return dict(zip((name.replace("scale", "scale_factor") for name in names), values, strict=True))

    def relative(self, pairs: Sequence[Sequence[str]]) -> Ellipses:
        """The error ellipse of the difference in position of each pair of points."""
        placed = np.flatnonzero(self.survey.roles[:, r.PLANE] >= r.FIXED)
        numbers = dict(zip(self.survey.ids[placed], placed, strict=True))
        for k, pair in enumerate(pairs):
            if isinstance(pair, str) or len(pair) != 2 or any(str(name) not in numbers for name in pair):
                raise InputError(
                    f"pairs[{k}] is {pair!r}; name two points with positions in the adjustment", "pairs", k
                )
        ends = np.array([[numbers[str(name)] for name in pair] for pair in pairs], int).reshape(-1, 2)
        C = self.joint(ends, axes := 2 if self.survey.chart is None else 3)
        difference = np.tile(np.hstack([-np.eye(2, axes), np.eye(2, axes)]), (len(ends), 1, 1))
        if self.survey.chart is not None:  # both moves are taken in the horizon of the first point
            difference[:, :, 3:] = self.marks.horizon[ends[:, 0], :2] @ self.marks.horizon[ends[:, 1]].mT
        return ellipses(difference @ C @ difference.mT, self.survey.sense, self.radians)

    def _on_the_ellipsoid(self, C: np.ndarray, adjusted: np.ndarray) -> dict[str, np.ndarray]:
        """A part of a point that is not in use keeps its given value here, and has no variance."""
        survey, listed, marks = self.survey, self.listed, self.marks
        (latitude, longitude, height), axes = survey.geodetic()[listed].T, marks.horizon[listed]
        whole = 0 * survey.xyz[listed].sum(axis=1, keepdims=True)  # NaN where a coordinate is missing
        given = survey.marks(np.where(np.isnan(survey.given), survey.xyz, survey.given)).geocentric[listed]
        shift = marks.geocentric[listed] - given
        known, source = adjusted & ~np.isnan(survey.given[listed]), survey.geoid_source
        covered = survey.has_geoid[listed] | (source.model is None and not source.listed)
        is_orthometric = source.orthometric[listed] | np.isnan(survey.xyz[listed, 0])
        grid = (
            np.full((len(listed), 2), np.nan)
            if survey.frame.grid is None
            else survey.frame.to_grid(latitude, longitude)
        )
        return {
            "coordinates": marks.geocentric[listed] + whole,
            "covariance": axes.mT @ C @ axes,
            "shift": np.where(
                (known | ~adjusted).all(axis=1, keepdims=True) & known.any(axis=1, keepdims=True), shift + whole, np.nan
            ),
            "latitude": np.degrees(latitude),
            "longitude": np.degrees(r.wrapped(longitude)),
            "height": np.where(covered | ~is_orthometric, height, np.nan),
            "orthometric_height": np.where(
                survey.has_geoid[listed] | (is_orthometric & ~covered), height - survey.geoid[listed, 0], np.nan
            ),
            "easting": grid[:, 0],
            "northing": grid[:, 1],
            "local_sigma": sigmas(C),
            "local_shift": np.where(known, np.einsum("kij,kj->ki", axes, shift), np.nan),
        }

    def _blocks(self, groups: np.ndarray, scale: float | None = None) -> np.ndarray:
        """The covariance matrix of the unknowns in each row of `groups`. An index of -1 gets zero variance."""
        C, present = np.zeros((*groups.shape, groups.shape[1])), groups >= 0
        # Groups with the same pattern of -1 are computed in one call.
        codes = np.packbits(present, axis=1)
        kinds = (
            np.unique(codes.view(f"V{codes.shape[1]}"), return_inverse=True)[1].ravel() if C.size else np.empty(0, int)
        )
        for rows in (np.flatnonzero(kinds == kind) for kind in range(kinds.max(initial=-1) + 1)):
            if len(places := np.flatnonzero(present[rows[0]])):
                C[np.ix_(rows, places, places)] = self.factor.covariance_blocks(groups[np.ix_(rows, places)], rtol=RTOL)
        C *= self.scale if scale is None else scale
        return C


def turned(C: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Covariance matrices of several points each, after the coordinates of each point are multiplied by its matrix."""
    count, size, axes, _ = matrices.shape
    for _ in range(2):
        C = (matrices @ C.reshape(count, size, axes, size * axes)).reshape(C.shape).mT
    return C


def ellipses(C: np.ndarray, sense: int, radians: float) -> Ellipses:
    mean, half, cross = (C[:, 0, 0] + C[:, 1, 1]) / 2, (C[:, 0, 0] - C[:, 1, 1]) / 2, C[:, 0, 1]
    spread, bearing = np.hypot(half, cross), np.arctan2(sense * cross, half) / 2 % np.pi
    major, minor = (np.sqrt(np.maximum(mean + sign * spread, 0)) for sign in (1, -1))
    return Ellipses(major=major, minor=minor, bearing=bearing / radians)


def sigmas(C: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("kii->ki", C), 0))
