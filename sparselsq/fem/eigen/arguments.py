"""The checks of the arguments of an eigenproblem."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from ...certificates import checks, verdicts
from ...errors import InputError
from ...linalg.conjugate_gradients import ConjugateGradients
from ...problem.options import Options
from ...problem.real_form import RealForm
from ...problem.scaling import Scaling
from ...problem.system import System
from ...solver.evidence import flat
from ...solver.methods.reduced_point import ReducedPoint
from ...solver.square import symmetrised
from ...support.messages import listing
from ...support.precision import EPS, as_csr, product, scale
from ..matrices import rows_of
from ..rows import Rows
from .pencil import Pencil

# With a unit diagonal, M may have eigenvalues this far below zero. A singular M that was stored with half the digits
# of a double has such, and they only make modes of an infinite frequency.
_ROUNDED_MASS = 2 * np.sqrt(EPS)
_REMOVED = 1e-7  # a normal random number starts below this once in twelve million times
_MOST_STEPS = 100  # enough for a condition number of 70; trilinear bricks have 27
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


def refuse_mechanism(K: sparse.csr_array, M: sparse.csr_array, B: sparse.csr_array, pencil: Pencil) -> None:
    """A motion with neither stiffness nor mass is a null vector of K + s M for every s."""
    whole = K + np.sqrt(pencil.least * pencil.largest) * pencil.unit * M
    form = RealForm.of(whole, B)
    H, symmetric = symmetrised(form.matrix(whole))
    if (sample := flat.sampled(form, H, symmetric, Options())) is None:
        return
    # Without its rounding errors at the masses, the sample often is the proof. Otherwise a slower search polishes it.
    motion = checks.balanced_motion([K], B, Scaling.of_square(whole, B), sample.v * (M.diagonal() == 0), sample.y)
    if (motion := motion or flat.free_motion(K, B, form, sample, symmetric, Options(), M)) is not None:
        message = f"a motion of dofs {listing(motion.support)} has neither stiffness nor mass. Constrain it"
        raise verdicts.unbounded(motion, message)


def _is_semidefinite(M: sparse.csr_array) -> bool:
    """With a unit diagonal, the mass matrix of a mesh is well-conditioned, and conjugate gradients spare its factor.

    As long as they meet no negative curvature, they cannot shrink the part of a residual that has a negative mass. So
    they remove a random one only if M is definite. Otherwise the pivots decide: the factor of a definite M is stable.
    """
    diagonal = M.diagonal()
    factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    M = scale(M, factors, factors)
    probe = np.random.default_rng(35).standard_normal(len(diagonal)) * (diagonal > 0)
    run = ConjugateGradients(partial(product, M), np.copy, probe[:, None])
    while run.size[0] > _REMOVED and run.steps < _MOST_STEPS and not run.broken[0]:
        run.step()
    if run.size[0] <= _REMOVED:
        return True
    M = as_csr(M + sparse.diags_array(1.0 * (diagonal == 0)))
    point = ReducedPoint(System.exact_only(sparse.csr_array((0, len(factors)))), Options(), M)
    return point.eigenvalues_below(-_ROUNDED_MASS) == 0
