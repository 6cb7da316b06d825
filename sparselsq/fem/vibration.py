"""`modes`: the natural frequencies and shapes of a model under named constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..certificates import verdicts
from ..errors import InputError
from ..problem import validation
from ..problem.goal import Goal
from ..problem.validation import Matrix
from ..solver.driver import Failure
from ..support.threaded import threaded
from .constraints import Constraints
from .eigen import start
from .eigen.arguments import checked_count, equalities, refuse_mechanism, refuse_negative_mass
from .eigen.pencil import Pencil
from .eigen.search import TooFew, eigenpairs
from .matrices import square


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """Solutions of K u = eigenvalue M u + reactions.

    Attributes:
        eigenvalues: The squares of the angular frequencies, ascending.
        frequencies: In Hz, if time is in seconds. An eigenvalue below zero has the frequency 0.
        shapes: One column for each mode. They are orthonormal in M, and the largest entry of each is positive.
        residuals: For each mode, the norm of the force that is out of balance, over that of the sizes of its terms.
        eigenvalue_errors: The estimated absolute error of each eigenvalue. They are infinite, after a warning, if the
            count could not confirm the modes.
    """

    eigenvalues: np.ndarray
    frequencies: np.ndarray
    shapes: np.ndarray
    residuals: np.ndarray
    eigenvalue_errors: np.ndarray

    def __repr__(self) -> str:
        n, count = self.shapes.shape
        low, high = self.frequencies[[0, -1]]
        return f"<{count} Modes of {n:,} dofs: {low:.6g} to {high:.6g} Hz, residuals {self.residuals.max():.0e}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of 0.2.0 have no estimate."""
        vars(self).update({"eigenvalue_errors": np.full(len(state["eigenvalues"]), np.inf)} | state)


@threaded
def modes(
    K: Matrix,
    M: Matrix,
    constraints: Constraints,
    count: int,
    *,
    shift: float | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Modes:
    """The `count` lowest modes, or those whose eigenvalues are nearest to `shift`, which is (2 pi frequency)^2.

    K and M are symmetric or Hermitian, and M is positive semidefinite. The body may be free. The modes meet the
    constraints with all their values set to zero. A count of the eigenvalues confirms that none was missed, or there is
    a warning. `rtol` is the relative error of the eigenvalues that suffices. The shapes then have half as many digits.

    Raises:
        InputError: The model has limits, or fewer modes than `count`, or M is not positive semidefinite.
        UnboundedError: Some motion has neither stiffness nor mass.
        ConvergenceError: The modes were not found, and no proof that there are none.
    """
    rows = equalities(constraints, K, "modes")
    K, M = square(K, "K", rows.size), square(M, "M", rows.size)
    count = checked_count(count)
    shift = None if shift is None else validation.number(shift, "shift", -np.inf, strict=True)
    goal = Goal.asked(rtol, None, None, (rows.size, count), False)
    pencil = Pencil(K, M, rows.matrix, has_mass=True)
    refuse_negative_mass(M, pencil)
    target = None if shift is None else shift / pencil.unit
    inverse = start.regular(pencil, target)
    if inverse is None or inverse.is_soft():
        refuse_mechanism(K, M, rows.matrix, pencil)
    try:
        if inverse is None:
            raise Failure("no shift gives a regular matrix")
        pairs = eigenpairs(pencil, start.lowest(pencil, inverse) if target is None else inverse, count, goal, target)
    except TooFew as few:
        message = f"count is {count}, but the model has only {few.found} modes: one for each free dof with mass"
        raise InputError(message, "count") from None
    except Failure:
        remedy = "Try another shift, or remove constraints that nearly repeat others"
        raise verdicts.unsolved("K - shift M is too ill-conditioned", remedy) from None
    pairs.assessment.reported("the eigenvalues", "", goal=goal)
    pairs.X[rows.dofs[rows.single]] = 0
    return Modes(
        eigenvalues=pairs.values,
        frequencies=np.sqrt(np.maximum(pairs.values, 0)) / (2 * np.pi),
        shapes=pairs.X,
        residuals=pairs.residuals,
        eigenvalue_errors=pairs.errors,
    )
