"""The solution of K u = f under named constraints."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import InfeasibleError, InputError, UnboundedError, solve_qp
from ..inputs import validation
from ..inputs.validation import Matrix
from ..support.messages import listing
from ..support.threaded import threaded
from .constraints import Constraints, Group


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A solved model.

    Attributes:
        u: The degrees of freedom.
        reactions: By name, the force that each row of a constraint exerts. Rows that repeat each other share it.
        error_estimate: Estimated relative 2-norm error of u.
    """

    u: np.ndarray
    reactions: dict[str, np.ndarray]
    error_estimate: float
    _groups: dict[str, Group]

    def __repr__(self) -> str:
        names = listing(list(map(repr, self.reactions))) or "none"
        return f"<Equilibrium of {len(self.u):,} dofs: constraints {names}, error estimate {self.error_estimate:.0e}>"

    def forces(self, name: str) -> np.ndarray:
        """A constraint's reactions as a force on every degree of freedom. Over all names, they sum to K u - f."""
        if name not in self._groups:
            raise InputError(f"there is no constraint {name!r}, only {listing(list(map(repr, self._groups)))}", "name")
        return self.reactions[name] @ self._groups[name].rows


@threaded
def solve(K: Matrix, f: ArrayLike, constraints: Constraints, *, threads: int | None = None) -> Equilibrium:
    """Minimise u'K u / 2 - f'u. K is symmetric, and may be singular so long as the constraints hold the body.

    Raises:
        InfeasibleError: Constraints contradict each other. The message names them.
        UnboundedError: A part of the body is not held.
    """
    if not isinstance(constraints, Constraints):
        raise InputError("constraints must be one fem.Constraints(size), which may be empty", "constraints")
    size, groups = constraints.size, dict(constraints._groups)
    if np.shape(K) != (size, size):
        raise InputError(f"K must have shape ({size}, {size}), as the constraints are on {size} dofs", "K")
    f = validation.vector(f, "f", size, "K")
    validation.refuse_complex("fem.solve", f=f)
    parts = [Group(rows=sparse.csr_array((0, size)), lower=np.empty(0), upper=np.empty(0)), *groups.values()]
    rows = sparse.vstack([part.rows for part in parts], format="csr")
    lower, upper = np.concatenate([part.lower for part in parts]), np.concatenate([part.upper for part in parts])
    ends, held = np.cumsum([len(part.lower) for part in parts]), lower == upper
    # A limit on a single dof is a bound, which costs no row, unless the dof has another one.
    dofs = np.append(rows.indices, 0)[rows.indptr[:-1]]
    single = (np.diff(rows.indptr) == 1) & (rows.sum(axis=1) == 1)
    bound = ~held & single
    bound &= np.bincount(dofs[bound], minlength=size)[dofs] == 1
    general, bounds = ~held & ~bound, np.full((2, size), [[-np.inf], [np.inf]])
    bounds[:, dofs[bound]] = lower[bound], upper[bound]
    try:
        solution = solve_qp(
            K,
            -f,
            equality=(rows[held], lower[held]),
            inequality=(rows[general], lower[general], upper[general]),
            bounds=tuple(bounds),
            threads=threads,
        )
    except InfeasibleError as error:
        guilty = bound & np.isin(dofs, error.bounds)
        guilty[np.flatnonzero(held)[error.rows]] = guilty[np.flatnonzero(general)[error.inequality_rows]] = True
        names = [
            f"{name!r} (dofs {listing(np.unique(group.rows[marks].indices)) or 'that cancel'})"
            for (name, group), marks in zip(groups.items(), np.split(guilty, ends)[1:-1], strict=True)
            if marks.any()
        ]
        message = f"these constraints cannot all hold: {', '.join(names)}. Correct the values of one, or remove it"
        raise InfeasibleError(message, np.flatnonzero(guilty)) from None
    except UnboundedError as error:
        raise UnboundedError(
            f"K is singular to working precision along dofs {listing(error.columns)}. Constrain that part of the body. "
            "If it is held, the condition of K is beyond 1e14: use fewer elements, or sparselsq.solve on the strains",
            error.columns,
        ) from None
    except InputError as error:
        if error.argument != "P":
            raise
        raise InputError(str(error).replace("P", "K").replace("solve_qp", "fem.solve"), "K", error.index) from None
    solution.x[dofs[held & single]] = lower[held & single]  # a prescribed 0 would otherwise come out as 1e-32
    z = np.empty(len(lower))
    z[held], z[general] = solution.multipliers, solution.inequality_multipliers
    z[bound] = solution.bound_multipliers[dofs[bound]]
    return Equilibrium(
        u=solution.x,
        reactions=dict(zip(groups, np.split(z, ends)[1:-1], strict=True)),
        error_estimate=solution.error_estimate,
        _groups=groups,
    )
