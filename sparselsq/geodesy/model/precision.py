"""The covariances and error ellipses of the adjusted points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import Factor, InputError
from .. import records as r
from ..results import Ellipses, Orientations, Points
from ..survey import Survey
from .equations import Equations
from .quality import RTOL


@dataclass(frozen=True, eq=False)
class Precision:
    """Computes the covariances and error ellipses of points from the factorization of an adjustment.

    `scale` is the variance factor, which turns cofactors into covariances, and `radians` is the size of the output's
    unit of angle. The coordinates that are marked as `unfixed` have no finite variance.
    """

    survey: Survey
    factor: Factor
    equations: Equations
    scale: float
    radians: float
    unfixed: np.ndarray

    def points(self) -> Points:
        roles = self.survey.roles[:, [0, 0, 1]]
        listed = np.flatnonzero((roles >= r.FIXED).any(axis=1))
        absent = (roles[listed] < r.FIXED) | np.isnan(self.survey.xyz[listed])
        C = self._blocks(self.equations.columns[listed])
        unknown = absent | self.unfixed[listed]
        C[unknown[:, :, None] | unknown[:, None]] = np.nan
        coordinates, sigma = np.where(absent, np.nan, self.survey.xyz[listed]), np.sqrt(np.einsum("kii->ki", C))
        return Points(
            ids=self.survey.ids[listed].tolist(),
            coordinates=coordinates,
            sigma=sigma,
            covariance=C,
            fixed=roles[listed] == r.FIXED,
            ellipses=self._ellipses(C),
            shift=np.where(roles[listed] > r.FIXED, coordinates - self.survey.given[listed], np.nan),
        )

    def orientations(self) -> Orientations:
        survey, equations = self.survey, self.equations
        rows = equations.rows[equations.kind == r.DIRECTION]
        first = survey.table[rows[np.unique(survey.table["set"][rows], return_index=True)[1]]]
        sigma = self._sigmas(len(equations.point) + np.arange(len(first)))
        values = survey.orientations[equations.oriented] % (2 * np.pi)
        return Orientations(
            survey.ids[first["station"]], first["line"].copy(), values / self.radians, sigma / self.radians
        )

    def parameters(self) -> dict[str, tuple[float, float]]:
        names, equations = self.equations.parameters, self.equations
        sigmas = self._sigmas(np.arange(equations.size - len(names), equations.size))
        values = ((float(getattr(self.survey, name)), float(sigma)) for name, sigma in zip(names, sigmas, strict=True))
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
        C = self._blocks(self.equations.columns[ends, :2].reshape(-1, 4))
        return self._ellipses(C[:, :2, :2] + C[:, 2:, 2:] - C[:, :2, 2:] - C[:, 2:, :2])

    def _sigmas(self, columns: np.ndarray) -> np.ndarray:
        return np.sqrt(self._blocks(columns[:, None])[:, 0, 0])

    def _blocks(self, groups: np.ndarray) -> np.ndarray:
        """The covariance matrix of the unknowns in each row of `groups`. An index of -1 gets zero variance."""
        C, present = np.zeros((*groups.shape, groups.shape[1])), groups >= 0
        # Groups with the same pattern of -1 get the same bit code, and are computed in one call.
        codes = present @ (1 << np.arange(groups.shape[1]))
        for code in np.unique(codes[codes > 0]):
            rows = np.flatnonzero(codes == code)
            places = np.flatnonzero(present[rows[0]])
            C[np.ix_(rows, places, places)] = self.factor.covariance_blocks(groups[np.ix_(rows, places)], rtol=RTOL)
        return self.scale * C

    def _ellipses(self, C: np.ndarray) -> Ellipses:
        mean, half, cross = (C[:, 0, 0] + C[:, 1, 1]) / 2, (C[:, 0, 0] - C[:, 1, 1]) / 2, C[:, 0, 1]
        spread, bearing = np.hypot(half, cross), np.arctan2(self.survey.sense * cross, half) / 2 % np.pi
        major, minor = (np.sqrt(np.maximum(mean + sign * spread, 0)) for sign in (1, -1))
        return Ellipses(major=major, minor=minor, bearing=bearing / self.radians)
