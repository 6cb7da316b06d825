"""Adjustment of survey networks in local Cartesian coordinates."""

from .adjustment import Adjustment, adjust
from .formats.gama import read_gama
from .formats.spreadsheet import read_csv
from .network import Network
from .results import Ellipses, GlobalTest, Group, LeftOut, Observations, Points
from .survey import NetworkError, NetworkWarning

__all__ = [
    "Adjustment",
    "Ellipses",
    "GlobalTest",
    "Group",
    "LeftOut",
    "Network",
    "NetworkError",
    "NetworkWarning",
    "Observations",
    "Points",
    "adjust",
    "read_csv",
    "read_gama",
]
