"""The wording of lists in messages, and warnings that point at the caller's line."""

import inspect
import warnings
from collections.abc import Collection
from itertools import islice
from typing import TypeVar

import numpy as np

from ..errors import AccuracyWarning
from ..solution import Minimum

TRUSTED_ERROR = 1e-8  # a larger error estimate comes with AccuracyWarning
_MAX_LISTED = 8  # indices spelled out in a message; the error or warning has them all in an attribute

_Result = TypeVar("_Result", bound=Minimum)


def listing(indices: Collection[object]) -> str:
    """Spell the first few indices for a message."""
    text = ", ".join(str(index) for index in islice(indices, _MAX_LISTED))
    return text if len(indices) <= _MAX_LISTED else f"{text} and {len(indices) - _MAX_LISTED:,} more"


def warn(warning: Warning) -> None:
    """Issue a warning at the caller's line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sparselsq."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def warn_if_inaccurate(solution: _Result, advice: str) -> _Result:
    """The solution, after a warning if it is inaccurate."""
    warn_of_error(
        solution.error_estimate, "x", advice or "The problem is too ill-conditioned; regularise it with damp."
    )
    return solution


def warn_of_error(error: float, name: str, advice: str) -> None:
    if not error <= TRUSTED_ERROR:
        digits = int(max(0.0, -np.log10(error)))
        trust = f"only about {digits} digits" if digits else "no digit"
        warn(AccuracyWarning(f"{trust} of {name} can be trusted. {advice}"))
