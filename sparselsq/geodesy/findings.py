"""What an adjustment has found to be wrong with its input."""

from dataclasses import dataclass

_SPOILING = (
    "axes",
    "angle_sense",
    "angle_unit",
    "length_unit",
    "scale",
    "constant",
    "curvature",
    "control",
    "too_many",
    "inseparable",
)


@dataclass(frozen=True)
class Finding:
    """A likely mistake, with its remedy. It is never corrected in silence.

    Attributes:
        kind: "axes", "angle_sense", "angle_unit", "length_unit", "scale", "constant", "curvature" or "control" for a
            common cause; "too_many" or "inseparable" for blunders that were not left out; "point_number", "twins",
            "undetermined" or "exact".
        points: The names of the points concerned.
        observations: The numbers of the observations concerned, in the order of input.
    """

    kind: str
    message: str
    points: tuple[str, ...] = ()
    observations: tuple[int, ...] = ()

    @property
    def spoils_the_result(self) -> bool:
        """Whether the coordinates are wrong until it is mended."""
        return self.kind in _SPOILING
