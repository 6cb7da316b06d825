"""A model with limits, as a quadratic program."""

import numpy as np
from scipy import sparse

from .. import InfeasibleError, InputError, QuadraticSolution, UnboundedError, solve_qp
from ..certificates import checks
from ..problem.goal import Goal
from .matrices import not_held
from .rows import Rows


class Contact:
    """Solves one load case after another. Each search for the limits that hold starts from the last one's."""

    def __init__(self, K: sparse.csr_array, rows: Rows) -> None:
        self._K = K
        self._rows = rows
        self._refuse_complex(K=K, constraints=rows.matrix)
        # A limit on a single dof is a bound, which costs no row, unless the dof has another one.
        bound = ~rows.held & rows.single
        self._bound = bound & (np.bincount(rows.dofs[bound], minlength=rows.size)[rows.dofs] == 1)
        self._general = ~rows.held & ~self._bound
        self._last: QuadraticSolution | None = None

    def solve(
        self, F: np.ndarray, sides: np.ndarray, goal: Goal, threads: int | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """u and the reactions of all rows for each column, and the largest error. `sides` are the lower limits."""
        self._refuse_complex(f=F, values=sides)
        rows = self._rows
        U, Z = np.zeros(F.shape), np.empty(sides.shape)
        error = 0.0
        for k in range(F.shape[1]):
            self._last = found = self._minimum(F[:, k], sides[:, k], goal.of_columns(slice(k, k + 1), U), threads)
            U[:, k] = found.x
            error = max(error, found.error_estimate)
            Z[rows.held, k], Z[self._general, k] = found.multipliers, found.inequality_multipliers
            Z[self._bound, k] = found.bound_multipliers[rows.dofs[self._bound]]
        return U, Z, error

    def _minimum(self, f: np.ndarray, lower: np.ndarray, goal: Goal, threads: int | None) -> QuadraticSolution:
        rows, bound, general = self._rows, self._bound, self._general
        bounds = np.full((2, rows.size), [[-np.inf], [np.inf]])
        bounds[:, rows.dofs[bound]] = lower[bound], rows.upper[bound]

        def show(u: np.ndarray) -> None:
            goal.show(u[:, None])
            if goal.is_stopped:
                raise StopIteration

        try:
            return solve_qp(
                self._K,
                -f,
                equality=(rows.matrix[rows.held], lower[rows.held]),
                inequality=(rows.matrix[general], lower[general], rows.upper[general]),
                bounds=tuple(bounds),
                rtol=goal.rtol,
                x0=None if goal.start is None else goal.start.real,
                callback=show if goal.is_watched else None,
                warm_start=self._last if goal.start is None else None,
                threads=threads,
            )
        except InfeasibleError as error:
            of_held, of_general, of_bounds = np.split(error.certificate, np.cumsum([rows.held.sum(), general.sum()]))
            y = np.empty(len(lower))
            y[rows.held], y[general], y[bound] = of_held, of_general, of_bounds[rows.dofs[bound]]
            found = checks.farkas_vector(rows.matrix, lower, np.where(rows.held, lower, rows.upper), y)
            raise not_held(None) if found is None else rows.conflict(found) from None
        except UnboundedError as error:
            raise not_held(checks.no_curvature(self._K, rows.matrix[rows.held], error.certificate)) from None
        except InputError as error:
            if error.argument != "P":
                raise
            error.args = (f"{self._needs()}, but {str(error).replace('P', 'K')}",)
            error.argument = "K"
            raise error from None

    def _refuse_complex(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                raise InputError(f"{self._needs()}, and real data, but {name} is complex. Remove the limits", name)

    def _needs(self) -> str:
        return f"the limits {self._rows.limits()} need a symmetric, positive semidefinite K"
