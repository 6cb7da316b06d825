"""Large sparse least squares with constraints and extreme weights, to full precision."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    AccuracyWarning,
    ConflictError,
    ConvergenceError,
    FileFormatError,
    InfeasibleError,
    InputError,
    MemoryLimitError,
    MethodError,
    RankWarning,
    SparseLsqError,
    UnboundedError,
)
from .support import forking as _forking  # noqa: F401 - its hooks must be in place before the first lazy import

if TYPE_CHECKING:
    from . import dense, fem, gallery, geodesy, graph, io
    from .api.factor import Factor
    from .api.nonlinear import solve_nonlinear
    from .api.norm_constrained import solve_norm_constrained
    from .api.qp import solve_qp
    from .api.solve import factorize, solve, solve_indefinite
    from .api.stepwise import stepwise
    from .api.streamed import solve_streamed
    from .api.total import solve_total
    from .api.verify import verify
    from .blocked import Block, solve_blocked
    from .proof.result import Proof
    from .selection import Selection
    from .solution import (
        Attempt,
        BlockedSolution,
        Iteration,
        NonlinearSolution,
        Optimality,
        QuadraticSolution,
        Solution,
        Step,
    )

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Attempt",
    "Block",
    "BlockedSolution",
    "ConflictError",
    "ConvergenceError",
    "Factor",
    "FileFormatError",
    "InfeasibleError",
    "InputError",
    "Iteration",
    "MemoryLimitError",
    "MethodError",
    "NonlinearSolution",
    "Optimality",
    "Proof",
    "QuadraticSolution",
    "RankWarning",
    "Selection",
    "Solution",
    "SparseLsqError",
    "Step",
    "UnboundedError",
    "dense",
    "factorize",
    "fem",
    "gallery",
    "geodesy",
    "graph",
    "io",
    "solve",
    "solve_blocked",
    "solve_indefinite",
    "solve_nonlinear",
    "solve_norm_constrained",
    "solve_qp",
    "solve_streamed",
    "solve_total",
    "stepwise",
    "verify",
]

# Loaded on first use, so that importing the package does not wait for numba and SciPy. Other names are modules.
_HOMES = {
    "api.factor": ("Factor",),
    "api.nonlinear": ("solve_nonlinear",),
    "api.norm_constrained": ("solve_norm_constrained",),
    "api.qp": ("solve_qp",),
    "api.solve": ("factorize", "solve", "solve_indefinite"),
    "api.stepwise": ("stepwise",),
    "api.streamed": ("solve_streamed",),
    "api.total": ("solve_total",),
    "api.verify": ("verify",),
    "blocked": ("Block", "solve_blocked"),
    "proof.result": ("Proof",),
    "selection": ("Selection",),
    "solution": (
        "Attempt",
        "BlockedSolution",
        "Iteration",
        "NonlinearSolution",
        "Optimality",
        "QuadraticSolution",
        "Solution",
        "Step",
    ),
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), name)
    module = import_module(f".{home}", __name__)
    globals()[name] = value = module if home == name else getattr(module, name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
