"""The problem of full rank that stands behind a solution, with the method that has factored it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...problem.system import System
from ..krylov.solver import KrylovSolver
from ..methods import Method
from ..methods.layered import Layered
from ..quadratic.equality_qp import EqualityQP
from ..rank.deflation import DeflatedSolver
from ..rank.presolve import Presolved
from ..rank.redundancy import Redundancy
from ..routes.dual import Dual


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """`system` is the result of `System.reduced` for the `free` columns and the `kept` exact rows.

    Attributes:
        method: What has solved the system, if that can solve for a linear term.
        layered: Gives the layered method of a least-squares problem, which it may have to factor.
        is_definite: Whether the Hessian is known to be positive definite, as multiprecision needs it.
        shared: Shares the multipliers among dependent rows. Without it the dropped rows keep theirs, as inequalities
            must, to keep their signs.
    """

    system: System
    kept: np.ndarray
    free: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    method: Method | None = None
    layered: Callable[[], Layered] | None = None
    is_definite: bool = False
    shared: Callable[[np.ndarray], np.ndarray] | None = None


def of_route(route: Presolved) -> Basis:
    inner = route.inner
    basis = Basis(system=inner.system, kept=route.kept, shared=_sharing(route.redundancy))
    if isinstance(inner, DeflatedSolver):
        solver, free = inner.basic(), inner.rank.free_columns
        basis = replace(basis, system=solver.plan.system, free=free)
        return replace(basis, method=solver.present, layered=solver.layered, is_definite=True)
    if isinstance(inner, Dual):
        return replace(basis, method=inner, layered=partial(Layered, inner.plan), is_definite=True)
    # The other routes are taken because the normal matrix is too dear to factor.
    if isinstance(inner, KrylovSolver):
        return replace(basis, method=inner)
    return basis


def of_quadratic(quadratic: EqualityQP) -> Basis:
    return Basis(
        system=quadratic.reduced,
        kept=quadratic.kept,
        method=quadratic.present,
        is_definite=quadratic.task.may_be_definite,
        shared=_sharing(quadratic.redundancy),
    )


def _sharing(redundancy: Redundancy | None) -> Callable[[np.ndarray], np.ndarray] | None:
    return None if redundancy is None else redundancy.shared
