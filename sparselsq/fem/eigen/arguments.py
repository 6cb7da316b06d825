"""The checks of the arguments of an eigenproblem."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem.options import Options
from ...problem.system import System
from ...solver.methods.reduced_point import ReducedPoint
from ...support.precision import EPS, as_csr, magnitudes, scale
from ..matrices import rows_of
from ..rows import Rows
from .pencil import Pencil

# With a unit diagonal, M may have eigenvalues this far below zero. A singular M that was stored with half the digits
# of a double has such, and they only make modes of an infinite frequency.
_ROUNDED_MASS = 2 * np.sqrt(EPS)
_FOR_BUCKLING = "For a geometric stiffness, use fem.buckling"


def equalities(constraints: Any, K: Any, subject: str) -> Rows:
    rows = rows_of(constraints, K)
    if not rows.held.all():
        message = f"{subject} cannot have the limits {rows.limits()}. Prescribe the dofs that are in contact instead"
        raise InputError(message, "constraints")
    return rows


def checked_count(count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be the number of modes, 1 or more, not {count!r}", "count")
    return int(count)


def refuse_negative_mass(M: sparse.csr_array, pencil: Pencil) -> None:
    """M is the caller's matrix, and the pencil has its real form."""
    masses = M.diagonal().real
    has_entries = abs(M) @ np.ones(len(masses)) > 0
    if not has_entries.any():
        raise InputError("M has only zeros, so the model has no modes. Give it mass", "M")
    if len(wrong := np.flatnonzero(has_entries & (masses <= 0))):
        i = int(wrong[0])
        message = f"M must be positive semidefinite, but M[{i}, {i}] is {masses[i]:g} in a row that has entries"
        raise InputError(f"{message}. {_FOR_BUCKLING}", "M", (i, i))
    if not _is_semidefinite(pencil.M):
        raise InputError(f"M must be positive semidefinite, but some motion has a negative mass. {_FOR_BUCKLING}", "M")


def _is_semidefinite(M: sparse.csr_array) -> bool:
    """By Gershgorin's discs, or else by the signs of the pivots. The factor of a definite matrix is stable."""
    diagonal = M.diagonal()
    factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    M = scale(M, factors, factors)
    if (magnitudes(M) @ np.ones(len(factors))).max() <= 2 + _ROUNDED_MASS:
        return True
    if not diagonal.all():
        M = as_csr(M + sparse.diags_array(1.0 * (diagonal == 0)))
    point = ReducedPoint(System.exact_only(sparse.csr_array((0, len(factors)))), Options(), M)
    return point.eigenvalues_below(-_ROUNDED_MASS) == 0
