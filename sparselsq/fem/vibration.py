"""`modes`: the natural frequencies and shapes of a model under named constraints."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np

from ..certificates import verdicts
from ..errors import InputError
from ..problem import validation
from ..problem.validation import Matrix
from ..solver.assessment import TRUSTED_ERROR, warn_of_doubt
from ..solver.driver import Driver, Failure, Strategy
from ..support.messages import listing
from ..support.threaded import threaded
from . import eigenpairs
from .constraints import Constraints
from .matrices import rows_of, square
from .pencil import NEAR_ZERO, Inverse, Pencil

# The shift is lowered by these multiples of the least step until the shifted matrix is regular. The last moves it by
# 1e-6 of the eigenvalues' size. A longer move could change which modes are the nearest.
_NUDGES = (1.0, 1e3, 1e6)


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """Solutions of K u = eigenvalue M u + reactions.

    Attributes:
        eigenvalues: The squares of the angular frequencies, ascending.
        frequencies: In Hz, if time is in seconds. An eigenvalue below zero has the frequency 0.
        shapes: One column for each mode. They are orthonormal in M, and the largest entry of each is positive.
        residuals: For each mode, the norm of the force that is out of balance, over that of the sizes of its terms.
    """

    eigenvalues: np.ndarray
    frequencies: np.ndarray
    shapes: np.ndarray
    residuals: np.ndarray

    def __repr__(self) -> str:
        n, count = self.shapes.shape
        low, high = self.frequencies[[0, -1]]
        return f"<{count} Modes of {n:,} dofs: {low:.6g} to {high:.6g} Hz, residuals {self.residuals.max():.0e}>"


@threaded
def modes(
    K: Matrix,
    M: Matrix,
    constraints: Constraints,
    count: int,
    *,
    shift: float | None = None,
    threads: int | None = None,
) -> Modes:
    """The `count` lowest modes, or those whose eigenvalues are nearest to `shift`, which is (2 pi frequency)^2.

    K and M are symmetric or Hermitian, and M is positive semidefinite. The body may be free. The modes meet the
    constraints with all their values set to zero. A count of the eigenvalues checks that none was missed.

    Raises:
        InputError: The model has limits, or fewer modes than `count`.
        UnboundedError: Some motion has neither stiffness nor mass.
        ConvergenceError: The modes were not found, and no proof that there are none.
    """
    rows = rows_of(constraints, K)
    K, M = square(K, "K", rows.size), square(M, "M", rows.size)
    if not rows.held.all():
        message = f"modes cannot have the limits {rows.limits()}. Prescribe the dofs that are in contact instead"
        raise InputError(message, "constraints")
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be the number of modes, 1 or more, not {count!r}", "count")
    shift = None if shift is None else validation.number(shift, "shift", -np.inf, strict=True)
    masses = M.diagonal().real
    validation.refuse_where(masses < 0, masses, "M.diagonal()", "M must be positive semidefinite")
    if not masses.any():
        raise InputError("M has only zeros on its diagonal, so the model has no modes. Give it mass", "M")
    pencil = Pencil(K, M, rows.matrix, shift or 0.0)
    try:
        inverse = _lowest(pencil) if shift is None else _regular(pencil, shift)
        pairs = eigenpairs.nearest(pencil, inverse, int(count))
    except Failure:
        if (motion := pencil.free_motion(rows.matrix)) is None:
            remedy = "Try another shift, or remove constraints that nearly repeat others"
            raise verdicts.unsolved("K - shift M is too ill-conditioned", remedy) from None
        message = f"a motion of dofs {listing(motion.support)} has neither stiffness nor mass. Constrain it"
        raise verdicts.unbounded(motion, message) from None
    values, X = pairs.values, pairs.X
    terms = np.linalg.norm(abs(K) @ abs(X) + abs(M) @ abs(X) * (abs(values) + NEAR_ZERO * pencil.typical), axis=0)
    residuals = np.linalg.norm(pairs.imbalance, axis=0) / terms
    peaks = X[abs(X).argmax(axis=0), np.arange(count)]
    poor = np.flatnonzero(~(residuals <= TRUSTED_ERROR))
    if len(poor):
        warn_of_doubt(f"modes {listing(poor)} have residuals up to {residuals.max():.0e}. Try a nearer shift")
    X[rows.dofs[rows.single]] = 0
    frequencies = np.sqrt(np.maximum(values, 0)) / (2 * np.pi)
    return Modes(eigenvalues=values, frequencies=frequencies, shapes=X * abs(peaks) / peaks, residuals=residuals)


def _regular(pencil: Pencil, shift: float) -> Inverse:
    """The inverse a little below the shift, which may itself be an eigenvalue."""
    step = NEAR_ZERO * (pencil.typical + abs(shift))
    table = [Strategy("saddle", partial(Pencil.inverse, shift=shift - nudge * step)) for nudge in _NUDGES]
    return Driver(table, pencil).factor()


def _lowest(pencil: Pencil) -> Inverse:
    """The inverse at a shift below all eigenvalues. Some are negative if the body is loaded beyond buckling."""
    inverse = _regular(pencil, 0.0)
    if not inverse.below:
        return inverse
    shift = inverse.shift
    far = -1e6 * pencil.largest
    # Unknowns without mass, such as pressures, add the same number to every count.
    base = pencil.below(far)
    below: int | None = inverse.below
    while below != base and shift > far:
        shift *= 16
        below = pencil.below(shift)
    return inverse if shift == inverse.shift else _regular(pencil, shift)
