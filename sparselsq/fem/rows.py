"""The rows of all groups of constraints as one matrix, and the way back to their names."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import checks, verdicts
from ..certificates.checks import Certificate
from ..errors import InfeasibleError, InputError
from ..problem import validation
from ..support.messages import listing

# The share of its reach by which a rigid motion may miss a row, and still be free. Both are conventions. A support has
# to lie on the axis to the six digits of a short input file. Glue across the gap of a faceted surface misses by about
# that gap, which is 1% of the radius for 24 facets. A row that does hold a motion misses it by a share near 1.
_MISSES_SUPPORT = 1e-5
_MISSES_RELATION = 1e-2


@dataclass(frozen=True, eq=False)
class FreeMotions:
    """The rigid motions that inertia relief takes to be free, by name. They move the `dofs` by about `reach`."""

    dofs: np.ndarray
    motions: dict[str, np.ndarray]
    reach: np.ndarray


@dataclass(frozen=True, eq=False)
class Group:
    """lower <= rows u <= upper. These are `scale` times the values that the caller gave."""

    rows: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    scale: float = 1.0
    free: FreeMotions | None = None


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
        for name, group in groups.items():
            if group.free is not None:
                self._check_free(name, group.free)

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

    def checked_conflict(self, y: np.ndarray, lower: np.ndarray) -> InfeasibleError | None:
        """The same if y proves to be one, under the `lower` limits of a load case."""
        found = checks.farkas_vector(self.matrix, lower, np.where(self.held, lower, self.upper), y)
        return None if found is None else self.conflict(found)

    def _check_free(self, name: str, free: FreeMotions) -> None:
        """Refuse inertia relief of a motion that an equality holds, as the two would strain the body between them.

        A row with a dof outside the body is passed over, since that dof may move along.
        """
        others = self.held.copy()
        self.by_name(others)[name][:] = False
        rows = self.matrix[:, free.dofs]
        lengths = np.diff(self.matrix.indptr)
        others &= np.diff(rows.indptr) == lengths
        allowed = np.where(lengths == 1, _MISSES_SUPPORT, _MISSES_RELATION) * (abs(rows) @ free.reach)
        holds = {component: others & (abs(rows @ motion) > allowed) for component, motion in free.motions.items()}
        if held := [component for component, marks in holds.items() if marks.any()]:
            holders = self._describe(np.flatnonzero(np.any(list(holds.values()), axis=0)))
            raise InputError(
                f"{name!r} relieves the motions {held}, but they are held by {holders}. Choose only free motions as "
                "its components, and for a body that is pinned, give that point as about",
                "constraints",
            )

    def _describe(self, rows: np.ndarray) -> str:
        return ", ".join(
            f"{name!r} (dofs {listing(np.unique(self.groups[name].rows[marks].indices)) or 'that cancel'})"
            for name, marks in self.by_name(np.isin(np.arange(len(self.held)), rows)).items()
            if marks.any()
        )


def check_name(name: str, groups: Mapping[str, Group], argument: str) -> None:
    if not isinstance(name, Hashable) or name not in groups:
        raise InputError(f"there is no constraint {name!r}, only {listing(list(map(repr, groups)))}", argument)


def row_weights(name: str, weights: Any, rows: int) -> np.ndarray:
    """A finite real weight for each row, from one number or from all."""
    label = f"the weights of {name!r}"
    if sparse.issparse(weights) and weights.ndim == 2 and min(weights.shape) > 1:
        raise InputError(f"{label} are a matrix; give a vector, such as its row sums", "weights")
    array = validation.per_row(weights, label, rows)
    validation.refuse_where(np.isinf(array), array, label, "every entry must be finite")
    return array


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
