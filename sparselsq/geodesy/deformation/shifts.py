"""The numbers of a comparison, from which its reports are written."""

from dataclasses import dataclass

import numpy as np

from ..adjustment import Adjustment
from ..results import Ellipses


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Shifts:
    """`Comparison` documents the fields."""

    congruent: bool
    statistic: float
    critical_value: float
    dof: int
    defect: int
    confidence: float
    variance_factor: float
    ellipse_scale: float
    verdict: str
    notes: tuple[str, ...]
    ids: list[str]
    shift: np.ndarray
    sigma: np.ndarray
    covariance: np.ndarray
    fixed: np.ndarray
    ellipses: Ellipses
    p_value: np.ndarray
    significant: np.ndarray
    stable: np.ndarray
    epochs: tuple[Adjustment, Adjustment]
