"""`solve` and `factorize`: K u = f under named constraints, for one load case or many."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import SparseLsqError
from ..problem import validation
from ..problem.complex_to_real import real_matrix
from ..problem.goal import Goal
from ..problem.options import Callback, Options
from ..problem.real_form import RealForm
from ..problem.validation import Matrix
from ..solver.assessment import TRUSTED_ERROR, warn_of_doubt
from ..solver.driver import Failure
from ..solver.evidence import conflicts, flat
from ..solver.rank.redundancy import Conflict
from ..solver.square import SquareSystem, symmetrised
from ..support.messages import listing
from ..support.parallel import cores
from ..support.threaded import threaded
from .constraints import Constraints
from .contact import Contact
from .equilibrium import Equilibrium
from .matrices import not_held, rows_of, square
from .rows import Rows

_ADVICE = "Use fewer elements, or sparselsq.solve on the strains."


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
    it must be real, symmetric and positive semidefinite. `rtol`, `x0` and `callback` are those of `sparselsq.solve`,
    and speak of u.

    Raises:
        InfeasibleError: Constraints contradict each other. The message names them.
        UnboundedError: A part of the body is not held.
        ConvergenceError: No solution was found, and no proof that there is none.
    """
    rows = rows_of(constraints)
    K = square(K, "K", rows.size)
    f = validation.right_hand_side(f, "f", rows.size, "K")
    goal = _goal(f, rtol, x0, callback)
    return Factorization(K, rows, threads)._solve(f, None, goal)


@threaded
def factorize(K: Matrix, constraints: Constraints, *, threads: int | None = None) -> "Factorization":
    """Factor a model once, for loads and prescribed values that come later, as in time stepping."""
    rows = rows_of(constraints)
    return Factorization(square(K, "K", rows.size), rows, threads)


class Factorization:
    """A factored model, from `fem.factorize`. Later changes to its K and its constraints do not affect it."""

    def __init__(self, K: sparse.csr_array, rows: Rows, threads: int | None) -> None:
        self._K = K
        self._rows = rows
        self._threads = threads
        self._contact = None if rows.held.all() else Contact(K, rows)
        if self._contact is None:
            self._form = RealForm.of(K, rows.matrix)
            try:
                self._system = SquareSystem(K, self._form, Options(threads=threads))
            except Failure:
                scaled = symmetrised(self._form.matrix(K))
                raise not_held(flat.free_motion(K, rows.matrix, self._form, scaled, Options())) from None

    def __repr__(self) -> str:
        names = listing(list(map(repr, self._rows.groups))) or "none"
        return f"<Factorization of {self._rows.size:,} dofs: constraints {names}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is factored anew, so that a pickle holds only the model."""
        constraints = Constraints(self._rows.size)
        constraints._groups = self._rows.groups
        return _restored, (self._K, constraints, self._threads)

    def solve(
        self,
        f: ArrayLike,
        values: Mapping[str, ArrayLike] | None = None,
        *,
        rtol: float | None = None,
        x0: ArrayLike | None = None,
        callback: Callback | None = None,
    ) -> Equilibrium:
        """The equilibrium under the load f, of shape (n,) or (n, k).

        `values` replaces, for this call, the values or offsets of equality constraints, by name. Each is one number,
        one for each row, or an array of shape (rows, k). The other arguments are those of `fem.solve`.
        """
        f = validation.right_hand_side(f, "f", self._rows.size, "K")
        return self._solve(f, values, _goal(f, rtol, x0, callback))

    def _solve(self, f: np.ndarray, values: Mapping[str, ArrayLike] | None, goal: Goal) -> Equilibrium:
        rows = self._rows
        F = f.reshape(rows.size, -1)
        sides = rows.sides(values, F.shape[1])
        with cores(self._threads):
            if self._contact is None:
                U, Z, error = self._linear(F, sides, goal)
            else:
                U, Z, error = self._contact.solve(F, sides, goal, self._threads)
        exact = rows.held & rows.single  # a prescribed 0 would otherwise come out as 1e-32
        U[rows.dofs[exact]] = sides[exact]
        goal.show(U)
        reactions = rows.by_name(Z.reshape(len(Z), *f.shape[1:]))
        return Equilibrium(u=U.reshape(f.shape), reactions=reactions, error_estimate=error, _groups=rows.groups)

    def _linear(self, F: np.ndarray, sides: np.ndarray, goal: Goal) -> tuple[np.ndarray, np.ndarray, float]:
        try:
            U, Z, outcome = self._system.solve(F, sides, goal)
        except Conflict as conflict:
            raise self._conflict_error(conflict, sides) from None
        if (soft := self._system.soft) is not None and soft.margin * (goal.rtol or TRUSTED_ERROR) < 1:
            effect = f"by up to {100 / soft.margin:.2g}%" if soft.margin > 1 else "entirely"
            dofs = listing(self._form.numbers(soft.columns))
            message = f"K is nearly singular along dofs {dofs}, so the rounding of its entries could change u {effect}."
            warn_of_doubt(f"{message} Check that the body is held. {_ADVICE}")
        advice = f"K is too ill-conditioned. {_ADVICE}"
        return U, Z, outcome.assessment.reported("u", advice, forces="reactions", goal=goal).error

    def _conflict_error(self, conflict: Conflict, sides: np.ndarray) -> SparseLsqError:
        form, rows = self._form, self._rows
        B = real_matrix(rows.matrix) if form.paired else rows.matrix
        found = conflicts.certificate(conflict, form.scaling.rows, B, form.split(sides), Options())
        if found is None:
            return conflicts.unproved()
        return rows.conflict(found.unpaired(of_rows=True) if form.paired else found)


def _goal(f: np.ndarray, rtol: float | None, x0: Any, callback: Callback | None) -> Goal:
    return Goal.asked(rtol, x0, callback, (len(f), 1 if f.ndim == 1 else f.shape[1]), f.ndim == 1)


def _restored(K: sparse.csr_array, constraints: Constraints, threads: int | None) -> Factorization:
    return factorize(K, constraints, threads=threads)
