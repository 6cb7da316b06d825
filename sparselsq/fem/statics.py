"""`solve` and `factorize`: K u = f under named constraints, for one load case or many."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from ..problem import validation
from ..problem.goal import Goal
from ..problem.options import Callback, Options
from ..problem.validation import Matrix
from ..solver.assessment import warn_of_doubt
from ..solver.quadratic.inertia import Inertia
from ..support.messages import listing
from ..support.parallel import cores
from ..support.threaded import threaded
from ..support.trace import Trace
from .constraints import Constraints
from .contact import Contact
from .equilibrium import Equilibrium
from .linear import Linear
from .matrices import rows_of, square
from .rows import Rows


@threaded
def solve(
    K: Matrix,
    f: ArrayLike,
    constraints: Constraints,
    *,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    threads: int | None = None,
) -> Equilibrium:
    """Solve K u = f + reactions, where f has shape (n,), or (n, k) for k load cases.

    K is any square matrix, real or complex, and may be singular so long as the constraints hold the body. With limits,
    it must be real and leave a single equilibrium, as a symmetric, positive semidefinite K does. `rtol`, `x0` and
    `callback` are those of `sparselsq.solve`, and speak of u.

    Raises:
        InfeasibleError: Constraints contradict each other. The message names them.
        UnboundedError: A part of the body is not held.
        ConvergenceError: No solution was found, and no proof that there is none.
    """
    rows = rows_of(constraints, K)
    K = square(K, "K", rows.size)
    f = validation.right_hand_side(f, "f", rows.size, "K")
    goal = _goal(f, rtol, x0, callback)
    return Factorization(K, rows, threads)._solve(f, None, goal)


@threaded
def factorize(K: Matrix, constraints: Constraints, *, threads: int | None = None) -> "Factorization":
    """Factor a model once, for loads and prescribed values that come later, as in time stepping."""
    rows = rows_of(constraints, K)
    return Factorization(square(K, "K", rows.size), rows, threads)


class Factorization:
    """A factored model, from `fem.factorize`. Later changes to its K and its constraints do not affect it."""

    def __init__(self, K: sparse.csr_array, rows: Rows, threads: int | None) -> None:
        self._K = K
        self._rows = rows
        self._threads = threads
        self._options = Options(threads=threads)
        self._model = Linear(K, rows, self._options) if rows.held.all() else Contact(K, rows, self._options)

    def __repr__(self) -> str:
        names = listing(list(map(repr, self._rows.groups))) or "none"
        return f"<Factorization of {self._rows.size:,} dofs: constraints {names}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is factored anew, so that a pickle holds only the model."""
        constraints = Constraints(self._rows.size)
        constraints._groups = self._rows.groups
        return _restored, (self._K, constraints, self._threads)

    def refactor(self, K: Matrix) -> Self:
        """Replace K, in place, and return the model. If that raises an error, the model keeps its earlier K.

        K is any matrix that `factorize` takes. The elimination of the constraints and the analysis of the pattern are
        kept as far as they fit, and a model with limits keeps its last contact as the start of the next search.
        """
        with cores(self._threads), Trace():
            K = square(K, "K", self._rows.size)
            if isinstance(self._model, Linear):
                self._model = Linear(K, self._rows, self._options, like=self._model)
            else:
                self._model = Contact(K, self._rows, self._options, like=self._model)
        self._K = K
        return self

    @property
    def inertia(self) -> Inertia | None:
        """The numbers of positive, negative and zero eigenvalues of K, on the motions that the equalities allow.

        It is None unless K is symmetric or Hermitian. If the count cannot be confirmed, there is a warning.
        """
        with cores(self._threads), Trace():
            model = self._model
            inertia, is_confirmed = model.system.inertia() if isinstance(model, Linear) else model.inertia()
            if not is_confirmed:
                warn_of_doubt(
                    "The inertia of K could not be confirmed. Eigenvalues that are too small to show their signs are "
                    "counted as zero. Check that the equalities hold the body, or move off the critical point."
                )
        return inertia

    def solve(
        self,
        f: ArrayLike,
        values: Mapping[str, ArrayLike] | None = None,
        *,
        transpose: bool = False,
        rtol: float | None = None,
        x0: ArrayLike | None = None,
        callback: Callback | None = None,
    ) -> Equilibrium:
        """The equilibrium under the load f, of shape (n,) or (n, k).

        `values` replaces, for this call, the values or offsets of equality constraints, by name. Each is one number,
        one for each row, or an array of shape (rows, k).

        `transpose` solves the transposed system on the same factor, as an adjoint problem needs it. Nothing is
        conjugated. The other arguments are those of `fem.solve`.
        """
        if not isinstance(transpose, bool | np.bool_):
            raise InputError(f"transpose must be True or False, not {transpose!r}", "transpose")
        f = validation.right_hand_side(f, "f", self._rows.size, "K")
        return self._solve(f, values, _goal(f, rtol, x0, callback), bool(transpose))

    def _solve(
        self, f: np.ndarray, values: Mapping[str, ArrayLike] | None, goal: Goal, transpose: bool = False
    ) -> Equilibrium:
        rows, model = self._rows, self._model
        F = f.reshape(rows.size, -1)
        sides = rows.sides(values, F.shape[1])
        with cores(self._threads):
            if isinstance(model, Linear):
                U, Z, outcome = model.solve(F, sides, goal, transpose)
                error = model.reported(outcome, goal)
            else:
                U, Z, error = (model.transposed() if transpose else model).solve(F, sides, goal)
        exact = rows.held & rows.single  # a prescribed 0 would otherwise come out as 1e-32
        U[rows.dofs[exact]] = sides[exact]
        goal.show(U)
        reactions = rows.by_name(Z.reshape(len(Z), *f.shape[1:]))
        groups = rows.groups
        if transpose and rows.matrix.dtype.kind == "c":  # these are the rows of the transposed system
            groups = {name: replace(group, rows=group.rows.conj()) for name, group in groups.items()}
        return Equilibrium(u=U.reshape(f.shape), reactions=reactions, error_estimate=error, _groups=groups)


def _goal(f: np.ndarray, rtol: float | None, x0: Any, callback: Callback | None) -> Goal:
    return Goal.asked(rtol, x0, callback, (len(f), 1 if f.ndim == 1 else f.shape[1]), f.ndim == 1)


def _restored(K: sparse.csr_array, constraints: Constraints, threads: int | None) -> Factorization:
    return factorize(K, constraints, threads=threads)
