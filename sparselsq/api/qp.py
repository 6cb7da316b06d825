"""`solve_qp`: convex quadratic programs with equalities, inequalities and bounds."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import checks, verdicts
from ..certificates.terms import normalised
from ..errors import InputError, SparseLsqError
from ..inequalities import quadratic
from ..inequalities.diagnosis import convexity
from ..inequalities.diagnosis.examiner import NoMinimum
from ..inequalities.diagnosis.rays import Rays
from ..inequalities.outcome import RowLayout, refuse_crossed
from ..inequalities.program import Program
from ..inequalities.search import Optimum
from ..inequalities.watching import UNFINISHED, Stopped, Witness, whatever_the_start
from ..kernels.doubledouble import widen
from ..problem import validation
from ..problem.goal import Goal
from ..problem.limits import Limits
from ..problem.options import SEARCHES, Backend, Callback, Options, Progress
from ..problem.validation import Matrix, check_choice, pair
from ..solution import QuadraticSolution
from ..solver.assessment import warn_of_doubt
from ..solver.driver import Failure
from ..solver.evidence import conflicts
from ..solver.methods.saddle_point import NotDefinite
from ..solver.rank.redundancy import Conflict
from ..support.messages import listing
from ..support.precision import cancelling_product, residual
from ..support.threaded import threaded

Data = tuple[sparse.csr_array, np.ndarray, sparse.csr_array, np.ndarray]  # P, q, B and d

_ADVICE = "The problem is too ill-conditioned; scale the unknowns, or add to the diagonal of P."
# The wording also serves `fem.solve`, whose matrix is called K.
_BARELY_DEFINITE = (
    "the matrix is nearly singular. The solution is that for its entries as they stand, but their rounding could "
    "change its first digit. Check that every unknown is held, or add to the diagonal."
)


@threaded
def solve_qp(
    P: Matrix,
    q: ArrayLike,
    *,
    equality: tuple[Matrix, ArrayLike] | None = None,
    inequality: Any = None,
    bounds: Any = None,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    method: Literal["auto", "lcp", "interior"] = "auto",
    backend: Backend = "auto",
    warm_start: QuadraticSolution | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> QuadraticSolution:
    """Minimise x'P x / 2 + q'x subject to B x = d, lower <= G x <= upper, and bounds on x.

    P is the full symmetric matrix. It must be positive definite, or semidefinite and definite where the constraints
    leave x free. The other arguments are those of `solve`.

    Raises:
        InputError: An argument is not valid, or P is not symmetric or not convex.
        InfeasibleError: No x meets the constraints.
        UnboundedError: The objective has no lower limit, or under equalities alone no single minimum.
        ConvergenceError: No solution was found, and no proof that there is none.
    """
    check_choice("method", method, ("auto", *SEARCHES))
    options = Options(method=method, backend=backend, rtol=rtol, threads=threads, progress=progress)
    P, q, B, d = _validated(P, q, equality)
    limits = Limits.of(inequality, bounds, len(q))
    goal = Goal.asked(rtol, x0, callback, (len(q), 1), single=True)
    return minimum((P, q, B, d), limits, goal, options, warm_start)


def minimum(
    data: Data,
    limits: Limits,
    goal: Goal,
    options: Options,
    warm_start: QuadraticSolution | None,
    is_convex: bool = False,
) -> QuadraticSolution:
    """`solve_qp` on checked arguments. Whoever knows that the program `is_convex` saves a factorization."""
    P, q, B, d = data
    n = len(q)
    refuse_crossed(limits, len(d))
    if (P.diagonal() < 0).any() and (error := convexity.error(P, options)) is not None:
        raise error
    p = limits.G.shape[0]
    warm = limits.warm(warm_start, len(d))
    rows = RowLayout(exact=np.empty(0, int), equalities=len(d), inequalities=p, bounds=len(d) + p)
    C = sparse.vstack([B, limits.G], format="csr")
    lower, upper = np.append(d, limits.lower), np.append(d, limits.upper)
    program = Program.of(P, -q, C, lower, upper)
    if warm is not None and goal.start is None:
        goal = goal.starting_at(warm[0][:, None])
    witness = Witness(goal, limits.lower[p:], limits.upper[p:])
    try:
        if limits.any_finite:
            if not (is_convex or convexity.is_convex(program.H, options)):
                raise NotDefinite
            search = partial(_searched, program, (P, -q, C, lower, upper), warm, options)
            program, optimum = whatever_the_start(search, witness.goal, warm is not None)
        else:
            optimum = quadratic.with_equalities(program, len(d), options, program.scaled_goal(witness.goal, n))
    except Stopped:
        point = replace(program.origin(), x=np.ldexp(witness.x, -program.x_exponents))
        optimum = Optimum(point=point, assessment=UNFINISHED, method="pivoting", backend="builtin")
    except (Conflict, Failure) as failure:
        raise _diagnosed(failure, data, limits, program, rows, options) from None
    if optimum.is_barely_definite:
        warn_of_doubt(_BARELY_DEFINITE)
    point = program.clipped(optimum.point)
    x, values = np.ldexp(point.x, program.x_exponents), np.ldexp(program.values(point.x), program.row_exponents)
    gaps = np.maximum(lower - values, values - upper)
    slope = -residual(P, widen(x / 2), widen(-q))
    return optimum.result(
        QuadraticSolution,
        _ADVICE,
        goal=goal,
        x=x,
        objective=float(cancelling_product(sparse.csr_array(x[None]), slope)[0]),
        constraint_violation=float(gaps.max(initial=0.0)),
        optimality=program.optimality(point, program.p),
        **rows.fields(np.ldexp(point.z, program.z_exponents), point.side, n),
    )


def _validated(P: Any, q: Any, equality: Any) -> Data:
    P = validation.matrix(P, "P")
    n = P.shape[1]
    if P.shape[0] != n or not n:
        raise InputError(f"P must be square and not empty, but has shape {P.shape}", "P")
    B, d = (sparse.csr_array((0, n)), ()) if equality is None else pair(equality, "equality", "(B, d)")
    B = validation.matrix(B, "B", n)
    q, d = validation.vector(q, "q", n, "P"), validation.vector(d, "d", B.shape[0], "B")
    validation.refuse_complex("solve_qp", P=P, q=q, B=B, d=d)
    return validation.symmetric(P, "P"), q, B, d


def _searched(
    program: Program, data: tuple[Any, ...], warm: tuple[np.ndarray, ...] | None, options: Options, goal: Goal
) -> tuple[Program, Optimum]:
    """The optimum, and the program in whose scaling it was found. `data` are the arguments of `Program.of`.

    An unknown that P leaves out has no scale but the caller's. Tiny entries in its rows may mean that this is a poor
    one, or only that they are negligible. So other units are tried if the search ends with no optimum and no evidence.
    """
    n = len(program.c)
    guess = None
    if warm is not None:
        x0, z0, sides = warm
        guess = program.point(np.ldexp(x0, -program.x_exponents), np.ldexp(z0, -program.z_exponents), sides)
    try:
        return program, quadratic.with_inequalities(program, options, guess, program.scaled_goal(goal, n))
    except NoMinimum as failure:
        if failure.conflict is None and failure.ray is None:
            other = Program.in_fitted_units(*data)
            if not np.array_equal(other.scaling.columns, program.scaling.columns):
                with suppress(Failure):
                    return other, quadratic.with_inequalities(other, options, None, other.scaled_goal(goal, n))
        raise


def _diagnosed(
    failure: Conflict | Failure, data: Data, limits: Limits, program: Program, rows: RowLayout, options: Options
) -> SparseLsqError:
    """The error for a failure. Whatever the program suggests is checked on the caller's `data`."""
    P, q, B, d = data
    if isinstance(failure, Conflict):
        found = conflicts.certificate(failure, program.row_exponents[: len(d)], B, d[:, None], options)
        if found is None:
            return conflicts.unproved()
        return rows.error(np.pad(found.vector, (0, len(limits.lower))), B, d, limits)
    if isinstance(failure, NoMinimum) and failure.conflict is not None:
        return rows.error(normalised(failure.conflict.vector, program.z_exponents), B, d, limits)
    rays = Rays(program, options)
    seems_singular = isinstance(failure, NotDefinite) and failure.singular
    if not (seems_singular or convexity.is_convex(program.H, options)) and (error := convexity.error(P, options)):
        return error
    ray = failure.ray if isinstance(failure, NoMinimum) else rays.descent()
    if ray is not None:
        K = sparse.vstack([B, limits.G, sparse.eye_array(len(q))], format="csr")
        v = normalised(ray, program.x_exponents)
        if (found := checks.ray(P, q, K, np.append(d, limits.lower), np.append(d, limits.upper), v)) is not None:
            message = (
                f"to working precision, the objective falls without limit as unknowns {listing(found.support)} move"
            )
            return verdicts.unbounded(found, f"{message}. Bound them, or correct P")
    level = None if limits.any_finite else rays.level()
    if level is not None and (found := checks.no_curvature(P, B, normalised(level, program.x_exponents))):
        message = (
            "P is singular to working precision where the constraints leave x free: nothing holds unknowns "
            f"{listing(found.support)}. Add constraints that fix them"
        )
        return verdicts.unbounded(found, message)
    if (error := convexity.error(P, options)) is not None:  # by so little that it has passed for rounding so far
        return error
    if limits.any_finite:
        return rows.error(None, B, d, limits)
    return verdicts.unsolved(
        "P and B together are too ill-conditioned",
        "Scale the unknowns to similar sizes, remove equalities that nearly repeat others, or add to the diagonal of P",
    )
