"""Checks of a model's matrices, and the wording of what can be wrong with them."""

from typing import Any

import numpy as np
from scipy import sparse

from ..certificates import verdicts
from ..certificates.checks import Certificate
from ..errors import InputError, SparseLsqError
from ..problem import validation
from ..support.messages import listing
from ..support.precision import as_csr
from .constraints import Constraints
from .glue import settled
from .rows import Rows

_FIRST_ROWS = 1000  # they usually show both triangles, and save a pass over the others in every Newton step


def rows_of(constraints: Any, K: Any) -> Rows:
    """Their rows. Those of `glue` depend on the other constraints, and on the elements that the caller's K shows."""
    if not isinstance(constraints, Constraints):
        raise InputError("constraints must be one fem.Constraints(size), which may be empty", "constraints")
    size = constraints.size
    return Rows(size, settled(size, constraints._groups, lambda: square(K, "K", size)))


def square(value: Any, name: str, size: int) -> sparse.csr_array:
    """A checked copy. A triangle is refused, since that is how many programs store a symmetric matrix."""
    matrix = as_csr(validation.matrix(value, name))
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} must have shape ({size}, {size}), as the constraints are on {size} dofs, not {matrix.shape}. "
            f"For dofs without elements, such as a reference node, enlarge it with {name}.resize",
            name,
        )
    for count in (_FIRST_ROWS, size):
        rows = np.flatnonzero(np.diff(matrix.indptr[: count + 1]))
        first, last = matrix.indices[matrix.indptr[rows]], matrix.indices[matrix.indptr[rows + 1] - 1]
        has_upper = (last > rows).any()
        has_lower = (first < rows).any()
        if has_upper and has_lower:
            return matrix
    if has_upper != has_lower:
        columns = last if has_upper else first
        i, j = int(rows[columns != rows][0]), int(columns[columns != rows][0])
        raise InputError(
            f"{name}[{i}, {j}] does not mirror {name}[{j}, {i}]: {name} has only one triangle. Give the full matrix, "
            f"{name} + {name}.T less its diagonal. A triangular system is for sparselsq.solve",
            name,
            (i, j),
        )
    return matrix


def not_held(motion: Certificate | None, dofs: np.ndarray | None = None) -> SparseLsqError:
    """The error for a K that could not be factored, and for the free `motion` of some `dofs`, if one has been found."""
    if motion is None:
        return verdicts.unsolved(
            "K and the constraints together are too ill-conditioned",
            "Check that the body is held, remove constraints that nearly repeat others, or use fewer elements",
        )
    dofs = motion.support if dofs is None else dofs
    return verdicts.unbounded(
        motion,
        f"K is singular to working precision along dofs {listing(dofs)}. Constrain that part of the body. "
        "A field that is known only up to a constant, such as a pressure, needs a mean or one prescribed value",
        dofs,
    )
