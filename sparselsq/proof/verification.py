"""From the caller's problem to real rows and equalities, and from their enclosures back to a Proof."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..certificates.checks import crossed_limits
from ..errors import MemoryLimitError
from ..problem import complex_to_real
from ..problem.limits import Limits
from ..problem.problem import Problem
from ..support.precision import EPS, as_csr
from . import Unproved
from .balls import require_standard_arithmetic
from .enclosure import Enclosure, Goal
from .equalities import Equalities
from .inequalities import Inequalities, named
from .result import Proof
from .scaled import OUT_OF_RANGE, Observations


@dataclass(frozen=True, eq=False)
class Claim:
    """That x solves the problem. The arrays have a column for each right-hand side.

    The fields after `limits` are hints. They can save time, and no bound depends on their being right.

    Attributes:
        multipliers: Those of B.
        sides: For each row of G and each unknown: -1 at its lower limit, 1 at its upper, and otherwise 0.
    """

    problem: Problem
    b: np.ndarray
    d: np.ndarray
    x: np.ndarray
    limits: Limits | None = None
    multipliers: np.ndarray | None = None
    sides: np.ndarray | None = None

    @property
    def is_complex(self) -> bool:
        return self.problem.is_complex or any(map(np.iscomplexobj, (self.b, self.d, self.x)))


def prove(claim: Claim, single: bool, to_the_last_bit: bool) -> Proof:
    """Without `to_the_last_bit`, it saves steps: the enclosures may be wider, and a bound near EPS is not sharpened.

    The result has no axis for the right-hand sides if they were given as a `single` vector.
    """
    real = _in_real_numbers(claim) if claim.is_complex else claim
    lower, upper = np.full(real.x.shape, -np.inf), np.full(real.x.shape, np.inf)
    errors = []
    reason: str | None = None
    try:
        with np.errstate(all="ignore"):  # an overflow makes a bound infinite, and an underflow is allowed for
            for k, enclosure in enumerate(enclosures(real, to_the_last_bit)):
                lower[:, k], upper[:, k] = enclosure.ball.interval()
                errors.append(enclosure.relative_error(real.x[:, k]))
        if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            raise Unproved(OUT_OF_RANGE)
    except (Unproved, MemoryLimitError) as failure:
        lower[:], upper[:] = -np.inf, np.inf
        least, bound, reason = 0.0, None, str(failure)
    else:
        least, bound = np.max(errors, axis=0).tolist()
        if claim.limits is not None:  # the exact solution is known to meet its bounds
            n = len(lower)
            lower = np.maximum(lower, claim.limits.lower[-n:, None])
            upper = np.minimum(upper, claim.limits.upper[-n:, None])

    if claim.is_complex:
        lower, upper = (np.ascontiguousarray(ends.T).view(complex).T for ends in (lower, upper))
    columns = 0 if single else slice(None)
    return Proof(error_bound=bound, reason=reason, lower=lower[:, columns], upper=upper[:, columns], _least_error=least)


def _require_provable(problem: Problem, limits: Limits | None) -> None:
    require_standard_arithmetic()
    if not problem.A.shape[1]:
        raise Unproved("there are no unknowns")
    if limits is not None and (crossed := crossed_limits(limits.lower, limits.upper)) is not None:
        places = named(np.flatnonzero(crossed.vector), limits.G.shape[0])
        raise Unproved(f"no number lies within {places}, so there is no solution. Correct these limits")
    if problem.operator is not None:
        raise Unproved("a proof needs the entries of A, which an operator does not give. Pass A as a matrix")
    if problem.cov is not None:
        raise Unproved("proofs do not cover cov. If the observations are uncorrelated, give sigma or weights")


def enclosures(claim: Claim, to_the_last_bit: bool) -> list[Enclosure]:
    """One for each right-hand side of a real problem. Raises Unproved."""
    _require_provable(claim.problem, claim.limits)
    try:
        return list(_enclosures(claim, Observations.of(claim.problem), to_the_last_bit))
    except Unproved:
        if (softened := Observations.of(claim.problem, softened=True)).relief is None:
            raise
    return list(_enclosures(claim, softened, to_the_last_bit))


def _enclosures(claim: Claim, observations: Observations, to_the_last_bit: bool) -> Iterator[Enclosure]:
    problem = claim.problem
    exact_rows = np.flatnonzero(problem.deviations() == 0)
    B = as_csr(sparse.vstack([problem.B, problem.A[exact_rows]], format="csr"))
    d = np.vstack([claim.d, claim.b[exact_rows]])
    if to_the_last_bit:  # an unknown of average size then lies between neighbouring doubles
        goals = [Goal(x, widest=EPS / 16 / np.sqrt(len(x)), narrowest=EPS**2 / 4) for x in claim.x.T]
    else:
        goals = [Goal(x, widest=1.0, narrowest=3 * EPS) for x in claim.x.T]

    if claim.limits is not None and claim.limits.any_finite:
        for k, goal in enumerate(goals):
            sides = None if claim.sides is None else claim.sides[:, k]
            inequalities = Inequalities(observations, B, d[:, k], claim.limits)
            yield inequalities.enclosure(claim.b[:, k], goal, sides)
        return

    equalities = Equalities(observations, B, d, len(d))
    for k, goal in enumerate(goals):
        y = None if claim.multipliers is None else np.pad(claim.multipliers[:, k], (0, len(exact_rows)))
        yield goal.first_to_meet(equalities.enclosures(claim.b[:, k], k, goal.x, y))


def _in_real_numbers(claim: Claim) -> Claim:
    """Each complex number becomes a pair. Nothing is rounded."""
    return replace(
        claim,
        problem=complex_to_real.real_problem(claim.problem),
        b=complex_to_real.pairs(claim.b),
        d=complex_to_real.pairs(claim.d),
        x=complex_to_real.pairs(claim.x),
        multipliers=None if claim.multipliers is None else complex_to_real.pairs(claim.multipliers),
    )
