"""Geocentric positions and vectors from one frame and epoch to another, by the operations that PROJ knows."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError
from .frames import Frame, frame_of, geocentric_crs, offline, proj

_HUB = "ITRF2014"  # most frames have a published transformation to this one
# Frames that turn with a plate. The way into one at one epoch, and out of it at another, is the motion of that plate.
_PLATES = ("GDA2020", "ETRF2014", "NAD83(2011)", "NAD83(PA11)", "NAD83(MA11)")
# Earlier ITRFs are tied to a national frame through its predecessor, for which their parameters were published.
_PREDECESSORS = {"GDA2020": "GDA94"}
_SAME_EPOCH = 0.01  # years, in which a plate moves by less than a millimetre
_COARSE = 0.5  # metres; a less accurate transformation deserves a warning


@dataclass
class Transformation:
    """Brings geocentric coordinates into the `target` frame at its `epoch`, which is NaN if it is not known.

    `place` is a geocentric point of the network, or None. Each use adds to the `steps` that a report should list, and
    to the `doubts` that deserve a warning.
    """

    target: Frame
    epoch: float
    place: np.ndarray | None
    steps: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def vectors(self, vectors: np.ndarray, source: Frame, epochs: np.ndarray) -> np.ndarray:
        start = np.broadcast_to([self.target.ellipsoid.a, 0, 0] if self.place is None else self.place, vectors.shape)
        ends = np.vstack([start, start + vectors])
        moves = self.positions(ends, source, np.tile(epochs, 2)) - ends
        return vectors + (moves[len(vectors) :] - moves[: len(vectors)])

    def positions(self, points: np.ndarray, source: Frame, epochs: np.ndarray) -> np.ndarray:
        """`epochs` has one for each point, or NaN."""
        target, wanted = self.target, np.full(len(points), self.epoch)
        if source.crs is None or target.crs is None:
            if source.ellipsoid != target.ellipsoid or source.crs is not None:
                raise self._unknown(source, target)
            return points
        known = np.where(np.isnan(epochs), wanted, epochs)
        with offline():
            if source.is_dynamic and target.is_dynamic and (abs(known - wanted) > _SAME_EPOCH).any():
                if plate := self._plate():
                    return self._between(self._between(points, source, plate, known), plate, target, wanted)
                self.doubts.append(
                    f"no motion of the plate is known here, so data in {source.name} were not carried from their "
                    f"epochs to {self.epoch:.2f}. Give all at one epoch, or name a frame that is fixed to the plate"
                )
            at = wanted if target.is_dynamic and not source.is_dynamic else epochs if source.is_dynamic else known
            return self._between(points, source, target, known if target.is_dynamic and source.is_dynamic else at)

    def _between(self, points: np.ndarray, source: Frame, target: Frame, epochs: np.ndarray) -> np.ndarray:
        if source.crs.datum == target.crs.datum:
            return points
        if (operation := self._operation(source, target, points[0])) is None:
            if _HUB in (source.name, target.name):
                raise self._unknown(source, target)
            with suppress(_NoOperation):
                return self._between(self._between(points, source, hub := frame_of(_HUB), epochs), hub, target, epochs)
            raise self._unknown(source, target)
        if len(_parts(operation)) > 1 and (earlier := self._predecessor(source, target, points[0])):
            return self._between(self._between(points, source, earlier, epochs), earlier, target, epochs)
        early, late = (operation.transform(*points[0], year)[:3] for year in (2000.0, 2020.0))
        if early != late and np.isnan(epochs).any():
            raise InputError(
                f"the way from {source.name} to {target.name} depends on the epoch, and there is none. Give the data "
                "theirs, and the network one by --epoch",
                "epoch",
            )
        moved = np.column_stack(operation.transform(*points.T, np.nan_to_num(epochs, nan=2000.0))[:3])
        if not np.isfinite(moved).all():
            raise self._unknown(source, target)
        self._describe(operation)
        return moved

    def _operation(self, source: Frame, target: Frame, trial: np.ndarray) -> Any:
        """The best one for the network's place. None if PROJ has only a guess."""
        pyproj, place = proj(), self._degrees()
        area = None if place is None else pyproj.aoi.AreaOfInterest(*place, *place)
        with suppress(pyproj.exceptions.ProjError):
            ends = geocentric_crs(source), geocentric_crs(target)
            operation = pyproj.Transformer.from_crs(*ends, area_of_interest=area, allow_ballpark=False)
            if operation.name == "unknown":  # it chooses among several when it is used
                operation.transform(*trial, 2020.0)
                return operation.get_last_used_operation()
            return operation
        return None

    def _predecessor(self, source: Frame, target: Frame, trial: np.ndarray) -> Frame | None:
        """That of one frame, if a single published operation joins it to the other."""
        for national, other in ((source, target), (target, source)):
            if (name := _PREDECESSORS.get(national.name)) and other.is_dynamic:
                operation = self._operation(other, frame_of(name), trial)
                if operation is not None and len(_parts(operation)) == 1:
                    return frame_of(name)
        return None

    def _describe(self, operation: Any) -> None:
        if (step := " + ".join(_parts(operation))) not in self.steps:
            self.steps.append(step)
            if not 0 <= operation.accuracy <= _COARSE:
                accuracy = (
                    "has no stated accuracy" if operation.accuracy < 0 else f"is good to {operation.accuracy:g} m"
                )
                self.doubts.append(f"the transformation '{step}' {accuracy}. Name the frames more exactly if you can")

    def _plate(self) -> Frame | None:
        if (place := self._degrees()) is None:
            return None
        for frame in map(frame_of, _PLATES):
            west, south, east, north = frame.crs.area_of_use.bounds
            if south <= place[1] <= north and (place[0] - west) % 360 <= (east - west) % 360:
                return frame
        return None

    def _degrees(self) -> list[float] | None:
        """The longitude and latitude of the place."""
        return None if self.place is None else np.degrees(self.target.ellipsoid.geodetic(self.place)[1::-1]).tolist()

    def _unknown(self, source: Frame, target: Frame) -> InputError:
        return _NoOperation(
            f"no transformation from {source.name} to {target.name} is known for this place, without a download. "
            "Check both frames, or transform the data first",
            "frame",
        )


def _parts(operation: Any) -> list[str]:
    return [part for part in operation.description.split(" + ") if not part.startswith("Conversion from")]


class _NoOperation(InputError):
    pass
