"""From the dependence that the solver has found among conflicting equalities to the caller's error."""

import numpy as np
from scipy import sparse

from ...certificates import checks, verdicts
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...errors import ConvergenceError, SparseLsqError
from ...problem.assembly import Assembly, rows_of_A
from ...problem.options import Options
from ...problem.problem import Problem
from ...problem.row_names import ConstraintNames
from ...support.precision import as_csr
from ..rank.redundancy import Conflict
from . import flat
from .polishing import certified


def certificate(
    conflict: Conflict, exponents: np.ndarray, B: sparse.csr_array, D: np.ndarray, options: Options
) -> Certificate | None:
    """A Farkas vector for B x = d, where d is a column of D. The solver's rows are those of B over 2^exponents."""

    def check(y: np.ndarray) -> Certificate | None:
        tries = (checks.farkas_vector(B, d, d, sign * y, options.rank_tol) for d in D.T for sign in (1, -1))
        return next(filter(None, tries), None)

    return certified(check, as_csr(B.T), normalised(conflict.vector, -exponents), options, conflict.rows)


def error(
    conflict: Conflict,
    exponents: np.ndarray,
    B: sparse.csr_array,
    D: np.ndarray,
    names: ConstraintNames,
    options: Options,
) -> SparseLsqError:
    """The same as the error of a least-squares problem, whose exact rows B have these `names`."""
    found = certificate(conflict, exponents, B, D, options)
    if found is None:
        return unproved()
    of_A, of_B = names.split(found.support)
    fault = "contradict each other" if len(of_A) + len(of_B) > 1 else "cannot hold: it has no entries"
    message = (
        f"the constraints conflict: {names.describe(found.support)} {fault}. Correct or remove one, "
        "or pass on_conflict='lstsq' to solve, which then meets them as closely as possible"
    )
    return verdicts.conflict(found.unpaired(of_rows=True) if names.width == 2 else found, message, of_B, of_A)


def of_problem(
    conflict: Conflict,
    problem: Problem,
    assembly: Assembly,
    b: np.ndarray,
    d: np.ndarray,
    names: ConstraintNames,
    options: Options,
) -> SparseLsqError:
    """The `error` for a real problem and the columns of b and d."""
    held = assembly.exact_rows
    exponents = assembly.row_exponents[assembly.system.soft :]
    return error(conflict, exponents, _exact_rows(problem, held), np.vstack([b[held], d]), names, options)


def dependence(rows: np.ndarray, problem: Problem, names: ConstraintNames, options: Options) -> SparseLsqError:
    """The error for an indefinite problem whose exact `rows` seem to be combinations of the others."""
    found = flat.null_vector(as_csr(_exact_rows(problem, names.held).T), options)
    if found is None or not found.vector[rows].any():
        return unproved()
    message = (
        "B does not have full row rank: other constraints already imply or contradict "
        f"{names.describe(np.intersect1d(rows, found.support))}. "
        "An indefinite problem needs independent constraints; remove these"
    )
    return verdicts.dependent(found.unpaired(of_rows=True) if names.width == 2 else found, message, "B")


def _exact_rows(problem: Problem, held: np.ndarray) -> sparse.csr_array:
    return sparse.vstack([rows_of_A(problem, held), problem.B], format="csr") if len(held) else problem.B


def unproved() -> ConvergenceError:
    return verdicts.unsolved(
        "the equalities are too nearly dependent to be met together",
        "If one is meant to repeat the others, correct its right-hand side or remove it. "
        "Round entries such as cos(pi / 2) to zero",
    )
