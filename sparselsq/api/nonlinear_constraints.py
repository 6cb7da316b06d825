"""The arguments `equality` and `inequality` of `solve_nonlinear`, as checked functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..nonlinear.differences import Bounds
from ..nonlinear.functions import Function, Linear
from ..problem import validation
from ..problem.limits import one_side


@dataclass(frozen=True, eq=False)
class Inequality:
    """lower <= function(x) <= upper."""

    function: Function | Linear
    lower: np.ndarray
    upper: np.ndarray


def constraints(equality: Any, x0: np.ndarray, bounds: Bounds) -> list[Function | Linear]:
    """The functions that `equality` holds at zero. It is (B, d), one of SciPy's constraints, or a list of these."""
    if equality is None:
        return []
    if _is_list(equality):
        return [function for one in equality for function in constraints(one, x0, bounds)]
    if not hasattr(equality, "lb"):
        B, d = validation.pair(equality, "equality", "(B, d), or a scipy.optimize.NonlinearConstraint")
        B = validation.matrix(B, "B", len(x0))
        return [Linear(B, validation.vector(d, "d", B.shape[0], "B"), x0)]
    if hasattr(equality, "A"):
        B = validation.matrix(equality.A, "B", len(x0))
        return [Linear(B, _target(equality, B.shape[0]), x0)]
    function = _function_of(equality, "equality", x0, bounds)
    function.target = _target(equality, function.shape[0])
    function.start = function.start - function.target
    return [function]


def inequalities(inequality: Any, x0: np.ndarray, bounds: Bounds) -> list[Inequality]:
    """It is (G, lower, upper) with a matrix or a function G, one of SciPy's constraints, or a list of these."""
    if inequality is None:
        return []
    if _is_list(inequality) or (isinstance(inequality, list) and all(map(_is_triple, inequality))):
        return [found for one in inequality for found in inequalities(one, x0, bounds)]
    if hasattr(inequality, "lb"):
        G, limits = getattr(inequality, "A", None), (inequality.lb, inequality.ub)
    elif isinstance(inequality, tuple | list) and len(inequality) == 3:
        G, limits = inequality[0], (inequality[1], inequality[2])
    else:
        forms = "(G, lower, upper) with a matrix or a function G, a scipy.optimize.NonlinearConstraint, or a list"
        raise InputError(f"inequality must be {forms} of these", "inequality")
    function: Function | Linear
    if G is None:
        function = _function_of(inequality, "inequality", x0, bounds)
    elif callable(G) and not validation.is_operator(G):
        function = Function(G, None, None, x0, bounds, _names("inequality"))
    else:
        G = validation.matrix(G, "G", len(x0))
        function = Linear(G, np.zeros(G.shape[0]), x0, "inequality")
    rows = len(function.start)
    lower = one_side(limits[0], -np.inf, "inequality's lower", rows)
    upper = one_side(limits[1], np.inf, "inequality's upper", rows)
    if len(crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))):
        row = int(crossed[0])
        message = f"row {row} of inequality has the limits {lower[row]} and {upper[row]}, with no number between them"
        raise InputError(f"{message}. Give the lower one first", "inequality", row)
    return [Inequality(function, lower, upper)] if rows else []


def _is_list(constraint: Any) -> bool:
    return isinstance(constraint, list | tuple) and (not constraint or any(hasattr(one, "lb") for one in constraint))


def _is_triple(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 3 and not np.isscalar(item[0]) and item[0] is not None


def _names(argument: str) -> tuple[str, str, str]:
    return f"{argument}.fun", f"{argument}.jac", f"{argument}.finite_diff_jac_sparsity"


def _function_of(constraint: Any, argument: str, x0: np.ndarray, bounds: Bounds) -> Function:
    if not hasattr(constraint, "fun"):
        raise InputError(f"{argument} has limits but no function; give limits on x itself as bounds", argument)
    pattern = getattr(constraint, "finite_diff_jac_sparsity", None)
    return Function(constraint.fun, constraint.jac, pattern, x0, bounds, _names(argument))


def _target(constraint: Any, rows: int) -> np.ndarray:
    lower, upper = (validation.per_row(np.squeeze(side), "equality", rows) for side in (constraint.lb, constraint.ub))
    if len(apart := np.flatnonzero((lower != upper) | np.isinf(lower))):
        raise InputError(
            f"row {apart[0]} of equality has the limits {lower[apart[0]]} and {upper[apart[0]]}; they must be one "
            "finite number. Give other limits as inequality",
            "equality",
            int(apart[0]),
        )
    return lower
