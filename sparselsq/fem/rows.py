"""The rows of all groups of constraints as one matrix, and the way back to their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import verdicts
from ..certificates.checks import Certificate
from ..errors import InfeasibleError, InputError
from ..problem import validation
from ..support.messages import listing


@dataclass(frozen=True, eq=False)
class Group:
    """lower <= rows u <= upper. These are `scale` times the values that the caller gave."""

    rows: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    scale: float = 1.0


class Rows:
    """lower <= matrix u <= upper. The rows that are `held` are equalities. A `single` row is a 1 at one of `dofs`."""

    def __init__(self, size: int, groups: Mapping[str, Group]) -> None:
        self.size = size
        self.groups = dict(groups)
        parts = [Group(rows=sparse.csr_array((0, size)), lower=np.empty(0), upper=np.empty(0)), *groups.values()]
        self.matrix = matrix = sparse.vstack([part.rows for part in parts], format="csr")
        self.lower = np.concatenate([part.lower for part in parts])
        self.upper = np.concatenate([part.upper for part in parts])
        self.held = self.lower == self.upper
        self._ends = np.cumsum([len(part.lower) for part in parts])
        self.dofs = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        self.single = (np.diff(matrix.indptr) == 1) & (matrix.sum(axis=1) == 1)

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.groups, np.split(values, self._ends)[1:-1], strict=True))

    def limits(self) -> str:
        """The names of the groups that have inequalities, for a message."""
        return listing([repr(name) for name, held in self.by_name(self.held).items() if not held.all()])

    def sides(self, values: Any, cases: int) -> np.ndarray:
        """The lower limits as a column for each load case, with the equalities' `values` replaced by name."""
        if values is None:
            values = {}
        if not isinstance(values, Mapping):
            raise InputError("values must be a dict from the names of constraints to their new values", "values")
        parts = self.by_name(np.broadcast_to(self.lower[:, None], (len(self.lower), cases)))
        for name, new in values.items():
            check_name(name, self.groups, "values")
            if (self.groups[name].lower != self.groups[name].upper).any():
                raise InputError(f"{name!r} is a limit, and only the values of equalities can be replaced", "values")
            parts[name] = self.groups[name].scale * row_values(name, new, len(parts[name]), cases)
        return np.concatenate([np.empty((0, cases)), *parts.values()])

    def conflict(self, certificate: Certificate) -> InfeasibleError:
        """The error for a Farkas vector of all rows."""
        names = self._describe(certificate.support)
        message = f"these constraints cannot all hold: {names}. Correct the values of one, or remove it"
        return verdicts.infeasible(certificate, message, certificate.support)

    def _describe(self, rows: np.ndarray) -> str:
        return ", ".join(
            f"{name!r} (dofs {listing(np.unique(self.groups[name].rows[marks].indices)) or 'that cancel'})"
            for name, marks in self.by_name(np.isin(np.arange(len(self.held)), rows)).items()
            if marks.any()
        )


def check_name(name: str, groups: Mapping[str, Group], argument: str) -> None:
    if name not in groups:
        raise InputError(f"there is no constraint {name!r}, only {listing(list(map(repr, groups)))}", argument)


def row_values(name: str, values: ArrayLike, rows: int, cases: int = 1) -> np.ndarray:
    """Finite values of shape (rows, cases), from one number, from one for each row, or from all."""
    label = f"the values of {name!r}"
    array = validation.numbers(values, label)
    if array.shape not in ((), (rows,), (rows, 1), (rows, cases)):
        more = f", or shape ({rows}, {cases})" if cases > 1 else ""
        raise InputError(
            f"{label} have shape {array.shape}; give one number, or one for each of {rows} rows{more}", label
        )
    array = np.broadcast_to(array[:, None] if array.ndim == 1 else array, (rows, cases))
    validation.refuse_where(~np.isfinite(array), array, label, "every entry must be finite")
    return array
