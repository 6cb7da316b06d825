"""Adjustment of survey networks in local Cartesian coordinates."""

from .adjustment import adjust
from .gama import read_gama
from .network import Network
from .results import Adjustment, Ellipses, GlobalTest, Group, LeftOut, Observations, Points
from .spreadsheet import read_csv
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
