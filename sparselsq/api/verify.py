"""`verify`: a proved bound on the error of an x from any solver."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import validation
from ..problem.limits import Limits
from ..problem.problem import right_hand_sides, validated_with_operator
from ..problem.validation import Matrix, pair
from ..proof.result import Proof
from ..proof.verification import Claim, prove
from ..solution import Solution, counted_rank
from ..solver import assessment
from ..solver.fit import Request
from ..support.threaded import threaded


@threaded
def verify(
    A: Matrix,
    b: ArrayLike,
    x: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    damp: float = 0.0,
    equality: tuple[Matrix, ArrayLike] | None = None,
    inequality: Any = None,
    bounds: Any = None,
    threads: int | None = None,
) -> Proof:
    """Prove how far x is from the exact solution of the problem that `solve` would solve with these arguments.

    The proof accounts for all rounding errors, and shares no logic with `solve`. It also shows that the solution is
    unique. If it fails, the result's `error_bound` is None, and its `reason` says why.

    Args:
        x: From any solver, with a column for each right-hand side. It need not meet the constraints.

    Raises:
        InputError: An argument is not valid.

    Example:
        >>> verify([[1, 0], [0, 1], [1, 1]], [1, 2, 4], [1.333, 2.333])
        <Proof that the relative error is at most 1.8e-04>
    """
    B, d = (None, None) if equality is None else pair(equality, "equality", "(B, d)")
    problem = validated_with_operator(A, B, sigma, weights, None, damp)
    b, d, single = right_hand_sides(problem, b, d)
    n, count = problem.A.shape[1], b.shape[1]
    x = validation.numbers(x, "x")
    shape = (n,) if single else (n, count)
    if x.shape != shape and not (count == 1 and x.shape in ((n,), (n, 1))):
        raise InputError(f"x has shape {x.shape}, but the solution of this problem has shape {shape}", "x")
    validation.refuse_where(~np.isfinite(x), x, "x", "every entry must be finite")

    limits = None if inequality is None and bounds is None else Limits.of(inequality, bounds, n)
    claim = Claim(problem, b, d, x.reshape(n, count), limits)
    if claim.is_complex and limits is not None:
        raise InputError("inequalities and bounds need real data; write real and imaginary parts apart", "bounds")
    return prove(claim, single=x.ndim == 1, to_the_last_bit=True)


def with_proof(solution: Solution, request: Request, limits: Limits | None) -> Solution:
    """The solution of `solve`, with its `error_bound`."""

    def as_columns(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), request.b.shape[1])

    if counted_rank(solution) != len(solution.x) and (limits is None or not limits.any_finite):
        reason = "the rank is deficient, and proofs cover only unique solutions. Add observations, equalities or damp"
        return assessment.audited(solution, 0.0, None, reason)
    request.options.report("proving the error bound")
    sides = as_columns(np.concatenate([solution.active_inequalities, solution.active_bounds]))
    claim = Claim(
        request.problem,
        request.b,
        request.d,
        as_columns(solution.x),
        limits,
        multipliers=as_columns(solution.multipliers),
        sides=sides if len(sides) else None,
    )
    proof = prove(claim, single=False, to_the_last_bit=False)
    return assessment.audited(solution, proof._least_error, proof.error_bound, proof.reason)
