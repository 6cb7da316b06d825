"""The main public functions: `solve`, `factorize` and `solve_indefinite`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, MethodError
from ..factor.state import State
from ..problem import operators, validation
from ..problem.complex_to_real import with_given_rows
from ..problem.goal import Goal
from ..problem.limits import Limits
from ..problem.options import SEARCHES, Backend, Callback, Method, OnConflict, Options, Ordering, Progress, RowOrder
from ..problem.problem import Problem, right_hand_sides, validated, validated_with_operator
from ..problem.validation import Matrix, check_choice, pair
from ..solution import Solution
from ..solver import full_rank, least_squares
from ..solver.fit import Request
from ..solver.model import Model
from ..support.messages import warn
from ..support.threaded import threaded
from .factor import Factor


@threaded
def solve(
    A: Matrix,
    b: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cov: Matrix | None = None,
    equality: tuple[Matrix, ArrayLike] | None = None,
    inequality: Any = None,
    bounds: Any = None,
    damp: float = 0.0,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    method: Method = "auto",
    preconditioner: Any = None,
    backend: Backend = "auto",
    ordering: Ordering | ArrayLike = "auto",
    row_order: RowOrder = "auto",
    on_conflict: OnConflict = "raise",
    minimum_norm: bool = True,
    rank_tol: float | None = None,
    dependence_tol: float | None = None,
    noise: float | None = None,
    mu: float | None = None,
    refine: bool = True,
    max_iterations: int = 40,
    warm_start: Solution | None = None,
    verify: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Minimise |A x - b|^2, weighted, plus damp^2 |x|^2, subject to B x = d, inequalities and bounds.

    Args:
        A: An m x n matrix: sparse (SciPy, pandas, pydata) or array-like, real or complex. Or a LinearOperator of
            SciPy or PyLops, for the iterative method. No argument is modified.
        b: Shape (m,), or (m, k) for k right-hand sides. In an ignored row it may be NaN or infinite.
        sigma: Standard deviations of b. 0 makes a row exact, and infinity ignores it.
        weights: 1 / sigma**2.
        cov: The covariance matrix of b. Give at most one of sigma, weights and cov.
        equality: (B, d). A vector B is one row. Redundant rows are welcome so long as they agree.
        inequality: (G, lower, upper) for lower <= G x <= upper, or a scipy.optimize.LinearConstraint.
        bounds: (lower, upper) on x, or scipy.optimize.Bounds. A limit is an array, one number, or None.
        damp: Tikhonov regularisation, as in scipy's lsqr.
        rtol: The relative error of x, in the 2-norm, that suffices. None means every digit.
        x0: A guess at x. It can save steps, but does not change which solution is found.
        callback: Called with a copy of x after each step. It may raise StopIteration to take x as it is.
        method: "auto" takes the cheapest method whose error estimate meets `rtol`.
        preconditioner: For the iterative method: an operator or matrix near the inverse of A'W A + damp^2 I.
        backend: "builtin", which needs no compiled library, or "suitesparse". "auto" takes the faster: "builtin".
        ordering: The fill-reducing order of the columns, by name or as a permutation.
        row_order: The order in which a QR factorization is given the rows.
        on_conflict: With "lstsq", conflicting constraints are first met as closely as they can be.
        minimum_norm: If False, a rank-deficient problem gets a basic solution, with n - rank zeros.
        rank_tol: Singular values of the equilibrated, unweighted rows below this share of the largest count as zero.
        dependence_tol: For "cod" and "layered": a row of which only this share remains depends on heavier rows.
        noise: For "svd": the weighted A is known only to within this Frobenius norm, and gets the least such rank.
        mu: The weight of the rows of B as they are given, for the methods that weight them.
        refine: If False, the result is that of the weighted problem, x(mu), without correction.
        max_iterations: The cap on the steps of refinement.
        warm_start: An earlier solution. Its x serves as x0, and its active set is tried first. G may have gained rows.
        verify: Whether to prove a bound on the error of x, as `verify` does. It becomes the `error_bound`.
        threads: How many threads to use. None means the cores that this process may use.
        progress: Called with the name of each stage as it starts.

    Raises:
        InputError: An argument is not valid.
        ConflictError: Exact rows contradict each other.
        InfeasibleError: No x meets the inequalities.
        ConvergenceError: The iterative method stalled, or the search for the active set reached its cap.
        MemoryLimitError: The factorization would not fit.
        MethodError: The chosen method or backend cannot solve this problem.

    Warns:
        AccuracyWarning: The error may exceed `rtol`; without one, fewer than 8 digits can be trusted.
        RankWarning: The data do not determine all unknowns.
    """
    _check_method(method)
    options = Options(
        method=method,
        backend=backend,
        ordering=ordering,
        row_order=row_order,
        on_conflict=on_conflict,
        mu=mu,
        refine=refine,
        max_iterations=max_iterations,
        rank_tol=rank_tol,
        dependence_tol=dependence_tol,
        minimum_norm=minimum_norm,
        rtol=rtol,
        threads=threads,
        progress=progress,
    )
    B, d = (None, None) if equality is None else pair(equality, "equality", "(B, d)")
    problem = validated_with_operator(A, B, sigma, weights, cov, damp)
    options = _for_problem(options, problem, preconditioner)
    b, d, single = right_hand_sides(problem, b, d)
    has_limits = inequality is not None or bounds is not None
    if noise is not None and (method != "svd" or has_limits):
        raise InputError("noise needs method='svd', and no inequalities or bounds", "noise")
    if method in SEARCHES and not has_limits:
        options.explain(f"no search by method={method!r}: there are no inequalities or bounds")
        options = replace(options, method="auto")
    shape = problem.A.shape[1], b.shape[1]
    guess = _guess(warm_start, shape) if x0 is None else None
    if warm_start is not None and guess is None and not has_limits:
        reason = f"it is no solution with {shape[0]:,} unknowns; give an array as x0" if x0 is None else "x0 is given"
        warn(UserWarning(f"warm_start has no effect, because {reason}"))
    goal = Goal.asked(rtol, x0 if guess is None else guess, callback, shape, single)
    request, limits = Request(problem, options, b, d, goal), None

    solution: Solution
    if noise is not None:
        from ..solver import truncation

        solution = truncation.solve(request, noise).solution(single, goal=goal)
    elif has_limits:
        from ..inequalities import bounded

        limits = Limits.of(inequality, bounds, problem.A.shape[1])
        solution = bounded.solve(request, single, limits, warm_start)
    else:
        if callback is None and not verify:  # a callback might change A, and a proof must not depend on that
            validation.share_entries(problem.A, A)
        solution = least_squares.solve(request).solution(single, goal=goal)

    solution = with_given_rows(solution, problem)
    if not verify:
        return solution
    from .verify import with_proof

    return with_proof(solution, request, limits)


@threaded
def factorize(
    A: Matrix,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cov: Matrix | None = None,
    equality: Matrix | None = None,
    damp: float = 0.0,
    rtol: float | None = None,
    method: Method = "auto",
    preconditioner: Any = None,
    backend: Backend = "auto",
    ordering: Ordering | ArrayLike = "auto",
    row_order: RowOrder = "auto",
    on_conflict: OnConflict = "raise",
    minimum_norm: bool = True,
    rank_tol: float | None = None,
    dependence_tol: float | None = None,
    mu: float | None = None,
    refine: bool = True,
    max_iterations: int = 40,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Factor:
    """Factor a problem once, for many right-hand sides, statistics and updates.

    The arguments are those of `solve`, except that `equality` is the matrix B alone. The factor keeps `threads`,
    and its solves have this `rtol` unless they give their own.
    """
    _check_method(method)
    options = Options(
        method=method,
        backend=backend,
        ordering=ordering,
        row_order=row_order,
        on_conflict=on_conflict,
        mu=mu,
        refine=refine,
        max_iterations=max_iterations,
        rank_tol=rank_tol,
        dependence_tol=dependence_tol,
        minimum_norm=minimum_norm,
        rtol=rtol,
        threads=threads,
        progress=progress,
    )
    if method in SEARCHES:
        raise MethodError(f"method={method!r} is for inequalities, which only solve takes; use method='auto'")
    if isinstance(equality, tuple) and len(equality) == 2 and _is_with_side(*equality):
        raise InputError("factorize takes equality=B alone; pass d to the factor's solve(b, d)", "equality")
    problem = validated_with_operator(A, equality, sigma, weights, cov, damp)
    return Factor(State(problem, _for_problem(options, problem, preconditioner)))


def _guess(warm_start: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The x of an earlier solution, if it can serve as x0."""
    x = np.asarray(getattr(warm_start, "x", np.nan))
    return x if x.shape in ((shape[0],), shape) and np.isfinite(x).all() else None


def _check_method(method: str) -> None:
    check_choice("method", method, ("auto", *full_rank.names(), "iterative", *SEARCHES))


def _for_problem(options: Options, problem: Problem, preconditioner: Any) -> Options:
    """The options with the checked preconditioner. An operator cannot follow those that ask for a factorization."""
    if options.method not in ("auto", "iterative", *SEARCHES):
        problem.require_entries(f"method={options.method!r}")
    if name := options.for_factorization:
        problem.require_entries(name)
    if preconditioner is None:
        return options
    return replace(
        options, preconditioner=operators.preconditioner(preconditioner, problem.A.shape[1], problem.is_complex)
    )


def _is_with_side(first: Any, second: Any) -> bool:
    """Whether a pair is (B, d), and cannot be the two rows of B."""
    ndim = getattr(first, "ndim", 0)
    return ndim == 2 or (ndim == 1 and first.shape != validation.numbers(second, "equality").shape)


@threaded
def solve_indefinite(
    A: Matrix,
    b: ArrayLike,
    signs: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    equality: tuple[Matrix, ArrayLike] | None = None,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    method: Literal["auto", "antitriangular"] = "auto",
    backend: Backend = "auto",
    refine: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Minimise the sum of signs * (b - A x)**2, weighted, subject to B x = d. Each sign is 1 or -1.

    "antitriangular" is dense. "auto" takes it for dense matrices, and otherwise a sparse factorization of the
    optimality conditions. Only the first can run with `refine=False`. The other arguments are those of `solve`.

    Raises:
        InputError: An argument is not valid, or B does not have full row rank.
        UnboundedError: A' diag(signs) A is not positive definite on the null space of B, so there is no minimum.
    """
    check_choice("method", method, ("auto", "antitriangular"))
    options = Options(method=method, backend=backend, refine=refine, threads=threads, progress=progress)
    B, d = (None, None) if equality is None else pair(equality, "equality", "(B, d)")
    problem = validated(A, B, sigma, weights, None, 0.0)
    signs = validation.per_row(signs, "signs", problem.A.shape[0])
    validation.refuse_where(abs(signs) != 1, signs, "signs", "a sign is 1 or -1; put sizes in weights")
    b, d, single = right_hand_sides(problem, b, d)
    goal = Goal.asked(rtol, x0, callback, (problem.A.shape[1], b.shape[1]), single)
    model = Model(replace(problem, signs=signs), options if refine else replace(options, method="antitriangular"))
    return model.solve(b, d, goal).solution(single, goal=goal)
