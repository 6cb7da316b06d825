"""Adjustment of survey networks in local Cartesian coordinates."""

from .adjustment import Adjustment, adjust
from .findings import Finding
from .formats.gama import read_gama
from .formats.reading import read, read_csv
from .network import Network
from .results import Ellipses, GlobalTest, Group, LeftOut, Loop, Observations, Orientations, Points
from .survey import NetworkError, NetworkWarning

__all__ = [
    "Adjustment",
    "Ellipses",
    "Finding",
    "GlobalTest",
    "Group",
    "LeftOut",
    "Loop",
    "Network",
    "NetworkError",
    "NetworkWarning",
    "Observations",
    "Orientations",
    "Points",
    "adjust",
    "read",
    "read_csv",
    "read_gama",
]
