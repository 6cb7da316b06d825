"""The choices that steer a solve, checked once."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import trace
from . import validation
from .operators import Operator
from .validation import check_choice

Method = Literal[
    "auto",
    "weighting",
    "cholesky",
    "layered",
    "cod",
    "augmented",
    "nullspace",
    "lagrange",
    "mgs",
    "svd",
    "iterative",
    "lcp",
    "interior",
]
Backend = Literal["auto", "suitesparse", "builtin"]
Ordering = Literal["auto", "colamd", "amd", "metis", "natural"]
RowOrder = Literal["auto", "constraints_first", "constraints_last", "weight", "leftmost", "given"]
OnConflict = Literal["raise", "lstsq"]
Callback = Callable[[np.ndarray], object]
Progress = Callable[[str], object]

SEARCHES = ("lcp", "interior")  # these find the active set of inequalities
METHODS: tuple[str, ...] = tuple(name for name in get_args(Method) if name not in SEARCHES)
BACKENDS: tuple[str, ...] = get_args(Backend)
ORDERINGS: tuple[str, ...] = get_args(Ordering)
ROW_ORDERS: tuple[str, ...] = get_args(RowOrder)

# What remains of a row after elimination, relative to its size, for it to count as dependent. Rounding in the data and
# in the elimination leaves a few epsilon times the condition of the heavier rows; this allows a condition of 1e3.
DEPENDENCE_TOL = 4096 * float(np.finfo(float).eps)
# With this, a row counts as dependent only if what remains is double-double rounding error. It allows a few EPS^2 times
# a condition of 5e8, and is still a million times below one rounding of the data.
STRICT_TOL = 1e-22

_log = logging.getLogger("sparselsq")
_planner_log = logging.getLogger("sparselsq.planner")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The validated options of a solve. See `sparselsq.solve` for the meaning of each field.

    Each public function checks `method` itself, against the table of the methods that it runs.
    """

    method: str = "auto"
    backend: str = "auto"
    ordering: str | ArrayLike = "auto"
    row_order: str = "auto"
    on_conflict: str = "raise"
    mu: float | None = None
    refine: bool = True
    max_iterations: int = 40
    rank_tol: float | None = None
    has_exact_constraints: bool = False  # if so, `rank_tol` does not make any of them redundant
    dependence_tol: float | None = None
    minimum_norm: bool = True
    rtol: float | None = None  # what the factor is made for; each solve has its own in a Goal
    preconditioner: Operator | None = None
    threads: int | None = None
    progress: Progress | None = None
    is_traced: bool = True  # False for the solves inside another, whose stages mean nothing to the caller

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)
        check_choice("row_order", self.row_order, ROW_ORDERS)
        check_choice("on_conflict", self.on_conflict, get_args(OnConflict))
        if isinstance(self.ordering, str):
            check_choice("ordering", self.ordering, ORDERINGS)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise InputError(f"max_iterations must be 1 or more, not {self.max_iterations!r}", "max_iterations")
        if self.mu is not None and not (isinstance(self.mu, Real) and 0 < self.mu < np.inf):
            raise InputError(f"mu must be a positive finite number, not {self.mu!r}", "mu")
        for name in ("rank_tol", "dependence_tol"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < 1):
                raise InputError(f"{name} must be a number from 0 to below 1, not {value!r}", name)
        validation.rtol(self.rtol)
        if self.progress is not None and not callable(self.progress):
            raise InputError("progress must be a function that takes one string", "progress")
        self._check_method_uses("mu", self.mu is not None, ("auto", "weighting", "cholesky", "augmented"))
        self._check_method_uses("dependence_tol", self.dependence_tol is not None, ("auto", "layered", "cod"))
        self._check_method_uses("preconditioner", self.preconditioner is not None, ("auto", "iterative"))
        if (self.method == "iterative" or self.preconditioner is not None) and (name := self.for_factorization):
            raise InputError(f"{name} is for a factorization; the iterative method does not use it", name)

    @property
    def for_factorization(self) -> str | None:
        """The name of an option that was given and that only a factorization can follow."""
        given = {
            "ordering": not isinstance(self.ordering, str) or self.ordering != "auto",
            "row_order": self.row_order != "auto",
            "refine": not self.refine,
        }
        given |= {name: getattr(self, name) is not None for name in ("mu", "rank_tol", "dependence_tol")}
        return next((name for name, is_given in given.items() if is_given), None)

    @property
    def leaves_the_route_open(self) -> bool:
        return self.method == "auto" and self.backend != "suitesparse" and not self.for_factorization

    def report(self, stage: str) -> None:
        """Tell the log and the caller which stage starts now."""
        _log.debug("%s", stage)
        if self.is_traced:
            trace.current().begin(stage)
        if self.progress is not None:
            self.progress(stage)

    def explain(self, choice: str) -> None:
        """Tell the log and the summary which route was chosen, and why."""
        _planner_log.info("%s", choice)
        if self.is_traced and choice not in trace.current().choices:
            trace.current().choices.append(choice)

    def inner(self) -> "Options":
        """The options for the solves inside one stage, which report no stages of their own."""
        return replace(self, progress=None, is_traced=False)

    def for_matrix(self) -> "Options":
        """The options for what needs a factorization, although the iterative method was asked for."""
        return replace(self, method="auto", preconditioner=None)

    def auxiliary(self) -> "Options":
        """The options for a problem that the solver poses to itself."""
        return Options(backend=self.backend, dependence_tol=STRICT_TOL, is_traced=False)

    def _check_method_uses(self, name: str, given: bool, methods: tuple[str, ...]) -> None:
        if given and self.method not in methods:
            raise InputError(f"method={self.method!r} does not use {name}; use {' or '.join(methods[1:])}", name)
