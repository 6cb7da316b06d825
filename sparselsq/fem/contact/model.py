"""A model with limits, and the table of the ways to find those that touch."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...certificates import verdicts
from ...errors import ConvergenceError, InfeasibleError, InputError, SparseLsqError, UnboundedError
from ...inequalities.program import LOWER
from ...inequalities.program import sides as sides_of
from ...problem.goal import Goal
from ...problem.options import Options
from ...solver.driver import Driver, Failure, Strategy
from ...solver.quadratic.inertia import Count
from ...solver.square import inertia_of, is_semidefinite
from ...support.caching import once
from ...support.precision import as_csr
from ..rows import Rows
from . import exchange, uniqueness
from .case import Case, Found
from .faces import Face, Trial, untouched
from .program import Program


class Contact:
    """`free` is the factored model without its limits, unless they are needed to hold it. `like` has the same rows."""

    def __init__(self, K: sparse.csr_array, rows: Rows, options: Options, like: "Contact | None" = None) -> None:
        _refuse_complex(rows, K=K, constraints=rows.matrix)
        self.K = K
        self.rows = rows
        self.options = options
        self.program: Program = like.program if like else Program(rows, options)
        self.free: Face | None = None
        with suppress(UnboundedError, ConvergenceError):
            self.free = Face(K, rows, untouched(rows), options, like.free if like else None)

    def inertia(self) -> Count:
        """That of K under the equalities alone."""
        if self.free is not None:
            return self.free.linear.system.inertia()
        return inertia_of(self.K, self.rows.matrix[self.rows.held], self.options)

    @once
    def transposed(self) -> "Contact":
        return self if self.is_exactly_symmetric() else Contact(as_csr(self.K.T), self.rows, self.options)

    @once
    def is_exactly_symmetric(self) -> bool:
        return not (self.K != self.K.T).nnz

    def solve(self, F: np.ndarray, sides: np.ndarray, goal: Goal) -> tuple[np.ndarray, np.ndarray, float]:
        """u and the reactions of all rows for each column, and the largest error. `sides` are the lower limits."""
        _refuse_complex(self.rows, f=F, values=sides)
        U, Z = np.zeros(F.shape), np.empty(sides.shape)
        error = 0.0
        for k in range(F.shape[1]):
            found = _Search(self, Case(F[:, k], sides[:, k], goal.of_columns(slice(k, k + 1), U))).run()
            U[:, k], Z[:, k] = found.u, found.reactions
            error = max(error, found.error)
        return U, Z, error

    @once
    def is_definite(self) -> bool:
        return self.free is not None and uniqueness.is_definite(self.free, self.options)

    @once
    def is_convex(self) -> bool:
        """Whether the energy is, on the dofs that are not prescribed. On all, a compressed body could tip over.

        Other equalities do not count for a body that is not held, since the program could not factor its faces.
        """
        prescribed = self.rows.matrix[self.rows.held & self.rows.single]
        return self.is_definite() or is_semidefinite(self.K, prescribed, self.options)

    @once
    def has_one_equilibrium(self) -> bool:
        """Whether the model without its limits shows that."""
        if self.free is None:
            return False
        return self.is_definite() or uniqueness.resists_every_force(self.K, self.free, self.options)


@dataclass(eq=False)
class _Search:
    """The task of the table. `error` is that of the quadratic program, which stands if no other row succeeds."""

    model: Contact
    case: Case
    error: SparseLsqError | None = None

    def run(self) -> Found:
        try:
            return Driver(SEARCHES, self).factor()
        except Failure:
            remedy = "Remove the limits that cannot touch, and prescribe the dofs that surely do"
            raise self.error or verdicts.unsolved("the limits that touch were not found", remedy) from None


def _has_one_equilibrium(search: _Search) -> bool:
    return search.model.has_one_equilibrium()


def _without_limits(search: _Search) -> Found:
    """A rough u must clear the limits by its own error. The callback sees only the answer, as this may not be it."""
    assert search.model.free is not None
    goal = search.case.goal
    try:
        trial = search.model.free.solve(search.case, goal.unwatched())
    except (InfeasibleError, UnboundedError, ConvergenceError) as error:  # a later row takes the limits into account
        raise Failure(str(error)) from None
    if trial.violations(trial.row_errors() if goal.is_loose else 0.0)[0].any():
        raise Failure("a limit touches")
    return trial.reported()


def _is_clearly_definite(search: _Search) -> bool:
    """The program adds a small shift to K, and turns to multiprecision if that outweighs the softest motion."""
    model = search.model
    return model.free is not None and model.is_definite() and model.free.linear.system.is_well_conditioned


def _as_program(search: _Search) -> Found:
    model, as_given = search.model, _is_clearly_definite(search)
    try:
        found = model.program.solve(model.K, search.case, model.is_convex(), as_given)
    except (InputError, UnboundedError, ConvergenceError) as error:
        search.error = error
        raise Failure(str(error)) from None
    if (as_given and not found.has_read_one_triangle) or model.is_exactly_symmetric() or search.case.goal.is_stopped:
        return found
    # The program has solved for the symmetric part of K. Its contact is nearly always that of K itself.
    side = np.where(model.rows.held, LOWER, sides_of(at_lower=found.reactions > 0, at_upper=found.reactions < 0))
    with suppress(Failure):  # the limits that press may not hold the body, or hold it only by rounding errors
        trial = _exchanged(search, side.astype(np.int8))
        if trial.face.linear.system.soft is None:
            return trial.reported()
    return found


def _by_exchange(search: _Search) -> Found:
    return _exchanged(search, untouched(search.model.rows)).reported()


def _exchanged(search: _Search, side: np.ndarray) -> Trial:
    """The equilibrium by principal pivoting, from the face with these sides."""
    model = search.model
    face_with = partial(Face, model.K, model.rows, options=model.options)
    try:
        first = model.free if model.free is not None and np.array_equal(side, model.free.side) else face_with(side)
        return exchange.equilibrium(model.K, first, face_with, search.case)
    except (UnboundedError, ConvergenceError):
        raise Failure("the model cannot be solved on one of the faces") from None


def _may_be_a_program(search: _Search) -> bool:
    """If it is none, its error says why."""
    return search.error is None and (search.model.is_definite() or not _has_one_equilibrium(search))


# Each row searches as it factors, so its solver is the equilibrium itself.
SEARCHES: tuple[Strategy[_Search, Found], ...] = (
    Strategy("saddle", _without_limits, _has_one_equilibrium),
    Strategy("pivoting", _as_program, _is_clearly_definite),
    Strategy("pivoting", _by_exchange, _has_one_equilibrium, variant="on linear models"),
    Strategy("pivoting", _as_program, _may_be_a_program),
)


def _refuse_complex(rows: Rows, **arrays: np.ndarray) -> None:
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            message = f"the limits {rows.limits()} need real data, but {name} is complex. Remove the limits"
            raise InputError(message, name)
