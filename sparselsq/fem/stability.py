"""`buckling`: the load factors at which a prestressed model loses its stability, and their shapes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..certificates import verdicts
from ..errors import InputError
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.validation import Matrix
from ..solver.assessment import warn_of_doubt
from ..solver.driver import Failure
from ..support.messages import listing
from ..support.precision import as_csr
from ..support.threaded import threaded
from .constraints import Constraints
from .eigen import start
from .eigen.arguments import checked_count, equalities
from .eigen.pencil import Pencil
from .eigen.search import TooFew, eigenpairs
from .linear import Linear
from .matrices import square
from .rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Buckling:
    """Solutions of (K + factor Kg) u = reactions.

    Attributes:
        factors: The least positive multiples of the reference load at which the model buckles, ascending.
        shapes: One column for each factor. They are orthogonal in K, and the largest entry of each is 1.
        residuals: For each shape, the norm of the force that is out of balance, over that of the sizes of its terms.
        factor_errors: The estimated absolute error of each factor. They are infinite, after a warning, if the count
            could not confirm that no lower factor was missed.
    """

    factors: np.ndarray
    shapes: np.ndarray
    residuals: np.ndarray
    factor_errors: np.ndarray

    def __repr__(self) -> str:
        n, count = self.shapes.shape
        low, high = self.factors[[0, -1]]
        return f"<Buckling of {n:,} dofs: {count} factors from {low:.6g} to {high:.6g}>"


@threaded
def buckling(
    K: Matrix,
    Kg: Matrix,
    constraints: Constraints,
    count: int,
    *,
    rtol: float | None = None,
    threads: int | None = None,
) -> Buckling:
    """The `count` least positive factors for which (K + factor Kg) u = 0 has a solution.

    Kg is the geometric stiffness under a reference load: negative in compression, and positive in tension. It may be
    indefinite and singular. Both matrices are symmetric or Hermitian, and K is positive definite on the motions that
    the constraints allow, with all their values set to zero. A count of the eigenvalues confirms that no lower factor
    was missed, or there is a warning. `rtol` is the relative error of the factors that suffices.

    Raises:
        InputError: The model has limits, or fewer positive factors than `count`, or is unstable without any load.
        UnboundedError: A part of the body is not held.
        ConvergenceError: The factors were not found, and no proof that there are none.
    """
    rows = equalities(constraints, K, "buckling")
    K, Kg = square(K, "K", rows.size), square(Kg, "Kg", rows.size)
    count = checked_count(count)
    goal = Goal.asked(rtol, None, None, (rows.size, count), False)
    pencil = Pencil(K, -Kg, rows.matrix, has_mass=False)
    inverse = pencil.inverse(0.0)
    if inverse is None or inverse.is_soft():
        Linear(K, rows, Options())  # it tells a body that is not held from a slender one, and raises the error
    try:
        if inverse is None:
            raise Failure("K has no regular factor")
        if inverse.negative:
            raise _unstable(K, rows)
        pairs = eigenpairs(pencil, inverse, count, goal)
    except TooFew as few:
        raise _too_few(count, few.found) from None
    except Failure:
        remedy = "Use fewer elements, or remove constraints that nearly repeat others"
        raise verdicts.unsolved("K + factor Kg is too ill-conditioned", remedy) from None
    if pairs.are_zero.any():
        warn_of_doubt(
            "K is nearly singular, so the rounding of its entries could change the factors entirely. "
            "Check that the body is held, or use fewer elements"
        )
    pairs.assessment.reported("the factors", "", goal=goal)
    pairs.X[rows.dofs[rows.single]] = 0
    shapes = pairs.X / abs(pairs.X).max(axis=0)
    return Buckling(factors=pairs.values, shapes=shapes, residuals=pairs.residuals, factor_errors=pairs.errors)


def _too_few(count: int, found: int) -> InputError:
    if found:
        return InputError(f"count is {count}, but the model has only {found} positive buckling factors", "count")
    return InputError(
        "no positive multiple of this load makes the model buckle, as Kg weakens no motion that the constraints "
        "allow. Kg must be negative in compression. For the reversed load, pass -Kg",
        "Kg",
    )


def _unstable(K: sparse.csr_array, rows: Rows) -> InputError:
    """The error for a K that is not definite. It names the dofs that move most in its lowest mode."""
    sizes = abs(K.diagonal())
    sizes[sizes == 0] = sizes.max() or 1.0
    pencil = Pencil(K, as_csr(sparse.diags_array(sizes)), rows.matrix, has_mass=True)
    if (inverse := start.regular(pencil, None)) is None:
        raise Failure("no shift gives a regular matrix")
    motion = abs(eigenpairs(pencil, start.lowest(pencil, inverse), 1, EVERY_DIGIT).X[:, 0]) * np.sqrt(sizes)
    dofs = np.flatnonzero(motion >= motion.max() / 2)
    return InputError(
        f"K must be positive definite, but a motion mainly of dofs {listing(dofs)} has a negative stiffness, so the "
        "model is unstable without any load. Check its supports and the signs of K, or move some prestress into Kg",
        "K",
        int(motion.argmax()),
    )
