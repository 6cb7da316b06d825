"""Large sparse least squares with constraints and extreme weights, to full precision."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    AccuracyWarning,
    ConflictError,
    FileFormatError,
    InputError,
    MemoryLimitError,
    MethodError,
    RankWarning,
    SparseLsqError,
)

if TYPE_CHECKING:
    from . import gallery, io
    from .api import factorize, solve
    from .factor import Factor
    from .solution import Solution, Step

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConflictError",
    "Factor",
    "FileFormatError",
    "InputError",
    "MemoryLimitError",
    "MethodError",
    "RankWarning",
    "Solution",
    "SparseLsqError",
    "Step",
    "factorize",
    "gallery",
    "io",
    "solve",
]

# Loaded on first use, so that importing the package does not wait for numba and SciPy.
_HOMES = {"Factor": "factor", "Solution": "solution", "Step": "solution", "factorize": "api", "solve": "api"}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = (
        getattr(import_module(f".{_HOMES[name]}", __name__), name)
        if name in _HOMES
        else import_module(f".{name}", __name__)
    )
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
