"""The caller's inequalities and bounds, validated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..solution import Minimum
from ..support.precision import without_entries
from . import validation


@dataclass(frozen=True, eq=False)
class Limits:
    """lower <= K x <= upper, where K is G followed by the identity."""

    G: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, inequality: Any, bounds: Any, n: int) -> "Limits":
        G = without_entries(0, n)
        rows = (None, None)
        if inequality is not None:
            G, *rows = _parts(inequality, "inequality", "(G, lower, upper) or a LinearConstraint", ("A", "lb", "ub"))
            G = validation.matrix(G, "G", n)
            if G.dtype.kind == "c":
                raise InputError("G must be real: complex numbers have no order", "inequality")
        if _is_pairs(bounds, n):
            message = "bounds must be (lower, upper), not a pair for each unknown; write lower and upper as lists"
            raise InputError(message, "bounds")
        columns = (None, None) if bounds is None else _parts(bounds, "bounds", "(lower, upper) or Bounds", ("lb", "ub"))
        p = G.shape[0]
        lower = one_side(rows[0], -np.inf, "inequality's lower", p), one_side(columns[0], -np.inf, "bounds' lower", n)
        upper = one_side(rows[1], np.inf, "inequality's upper", p), one_side(columns[1], np.inf, "bounds' upper", n)
        return cls(G=G, lower=np.concatenate(lower), upper=np.concatenate(upper))

    @property
    def any_finite(self) -> bool:
        """Whether any limit is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def warm(self, start: Any, equalities: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """An earlier solution's x, and its multipliers and active sides for B, G and the bounds."""
        if start is None:
            return None
        p, n = self.G.shape
        if not isinstance(start, Minimum) or (start.x.shape, start.multipliers.shape) != ((n,), (equalities,)):
            raise InputError("warm_start must be a solution for the same unknowns and equalities", "warm_start")
        if len(start.active_inequalities) > p:
            raise InputError(f"warm_start has more rows of G than the {p} that are given", "warm_start")

        def padded(of_rows: np.ndarray, of_bounds: np.ndarray) -> np.ndarray:
            return np.append(np.pad(of_rows, (0, p - len(of_rows))), np.pad(of_bounds, (0, n - len(of_bounds))))

        multipliers = padded(start.inequality_multipliers, start.bound_multipliers)
        sides = padded(start.active_inequalities, start.active_bounds)
        return start.x, np.append(start.multipliers, multipliers), np.pad(sides, (equalities, 0))


def _is_pairs(bounds: Any, n: int) -> bool:
    """Whether the bounds are a pair for each unknown, as in scipy's linprog.

    With two unknowns, that form could be mistaken for (lower, upper).
    """
    if not isinstance(bounds, tuple | list) or len(bounds) != n:
        return False
    pairs = all(isinstance(pair, tuple) and len(pair) == 2 for pair in bounds)
    return pairs and (n != 2 or isinstance(bounds, list) or any(side is None for pair in bounds for side in pair))


def _parts(value: Any, name: str, form: str, attributes: tuple[str, ...]) -> Any:
    if all(hasattr(value, attribute) for attribute in attributes):
        return [getattr(value, attribute) for attribute in attributes]
    if not isinstance(value, tuple | list) or len(value) != len(attributes):
        raise InputError(f"{name} must be {form}", name)
    return value


def one_side(value: Any, default: float, name: str, count: int) -> np.ndarray:
    """The lower or the upper limits of so many rows. None stands for the `default`."""
    if value is None:
        return np.full(count, default)
    if isinstance(value, tuple | list):
        value = [default if entry is None else entry for entry in value]
    values = validation.numbers(value, name)
    return validation.per_row(values.reshape(()) if values.size == 1 else values, name, count)
