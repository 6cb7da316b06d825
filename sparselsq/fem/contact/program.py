"""A model with limits and a symmetric K, as a quadratic program."""

from typing import NoReturn

import numpy as np
from scipy import sparse

from ...api import qp
from ...certificates import checks, verdicts
from ...errors import InfeasibleError, InputError, RankWarning, SparseLsqError, UnboundedError
from ...problem import validation
from ...problem.limits import Limits
from ...problem.options import Options
from ...solution import QuadraticSolution
from ...support.messages import listing, warn, withheld
from ...support.precision import as_csr
from ..matrices import not_held
from ..rows import Rows
from .case import Case, Found

_TRACE = 2.0**-110  # so much of the transpose makes the pattern symmetric, and is lost even in double-double
_OTHER_KINDS = "one that is held without them and resists every force at them"


class Program:
    """Minimises the energy for any K. Each search for the limits that touch starts from the last one's."""

    def __init__(self, rows: Rows, options: Options) -> None:
        self._rows = rows
        self._options = options
        # A limit on a single dof is a bound, which costs no row, unless the dof has another one.
        bound = ~rows.held & rows.single
        self._bound = bound & (np.bincount(rows.dofs[bound], minlength=rows.size)[rows.dofs] == 1)
        self._general = ~rows.held & ~self._bound
        self._last: QuadraticSolution | None = None

    def solve(self, K: sparse.csr_array, case: Case, is_convex: bool, as_given: bool) -> Found:
        """Raises InputError unless K is symmetric and positive semidefinite. That is not checked if it `is_convex`.

        K is made exactly symmetric, unless it is to be taken `as_given`. The factors then read one triangle of it, and
        refinement all, which converges if K is well conditioned.
        """
        rows = self._rows
        try:
            with withheld(RankWarning) as doubts:
                P = as_csr(K + _TRACE * K.T) if as_given else validation.symmetric(K, "P")
                self._last = found = self._minimum(P, case, is_convex)
        except InfeasibleError as error:
            self._refuse_conflict(error.certificate, case.lower)
        except UnboundedError as error:
            raise self._not_held(K, error.certificate) from None
        except InputError as error:
            if error.argument == "P":
                need = f"the limits {rows.limits()} need a symmetric, positive semidefinite K, or else {_OTHER_KINDS}"
                error.args = (f"{need}. But {str(error).replace('P', 'K')}",)
                error.argument = "K"
            raise error from None
        for doubt in doubts:
            doubt.args = (f"u is not unique, since dofs {listing(doubt.columns)} can move without any force",)
            warn(doubt)
        reactions = self._of_rows(found.multipliers, found.inequality_multipliers, found.bound_multipliers)
        return Found(found.x, reactions, found.error_estimate, has_read_one_triangle=found.method == "multiprecision")

    def _minimum(self, P: sparse.csr_array, case: Case, is_convex: bool) -> QuadraticSolution:
        rows, bound, general = self._rows, self._bound, self._general
        bounds = np.full((2, rows.size), [[-np.inf], [np.inf]])
        bounds[:, rows.dofs[bound]] = case.lower[bound], rows.upper[bound]
        limits = Limits.of((rows.matrix[general], case.lower[general], rows.upper[general]), tuple(bounds), rows.size)
        data = P, -case.f, rows.matrix[rows.held], case.lower[rows.held]
        warm_start = self._last if case.goal.start is None else None
        return qp.minimum(data, limits, case.goal, self._options, warm_start, is_convex)

    def _not_held(self, K: sparse.csr_array, ray: np.ndarray) -> SparseLsqError:
        rows = self._rows
        motion = checks.no_curvature(K, rows.matrix[rows.held], ray)
        if motion is None:
            return not_held(None)
        is_finite = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        if not (rows.matrix[~rows.held & is_finite] @ motion.vector).any():
            return not_held(motion)
        return verdicts.unbounded(
            motion,
            f"the load moves dofs {listing(motion.support)} so that none of the limits {rows.limits()} stops them, and "
            "nothing else holds them. Check the signs of the load and of the limits, or constrain that part",
        )

    def _refuse_conflict(self, certificate: np.ndarray, lower: np.ndarray) -> NoReturn:
        rows = self._rows
        y = self._of_rows(*np.split(certificate, np.cumsum([rows.held.sum(), self._general.sum()])))
        raise rows.checked_conflict(y, lower) or not_held(None) from None

    def _of_rows(self, of_equalities: np.ndarray, of_general: np.ndarray, of_dofs: np.ndarray) -> np.ndarray:
        """The multipliers of the program, in the order of the model's rows."""
        rows = self._rows
        y = np.empty(len(rows.held))
        y[rows.held], y[self._general] = of_equalities, of_general
        y[self._bound] = of_dofs[rows.dofs[self._bound]]
        return y
