"""Van Loan's method of weighting, on a sparse QR factorization: the choice of the weight mu.

It serves while the condition of [A; mu B], with scaled columns, stays under about 1e13. That condition grows
with mu, and so does the speed of convergence, so the first choice is raised if the multiplier iteration contracts
slowly, and lowered if the factor is too inaccurate.
"""

from ..driver import Failure
from ..plan import DENSE_LIMIT, Plan
from . import Task
from .deferred_correction import DeferredCorrection
from .deferred_steps import USABLE_RATE

# The first mu. If the generalised singular values of (A, B) are near 1, a step gains 12 digits and the factor loses 6.
FIRST = 2.0**20
# Each larger weight gains 4 more digits a step. The last leaves 10 of the 43 bits that a trusted factor can lose to A.
_LARGER_MU = (2.0**27, 2.0**33)
_SMALLER_MU = (2.0**10, 2.0**4, 1.0)  # each gives the factor back a part of the 20 bits that the first has cost


def first(plan: Plan) -> DeferredCorrection:
    return DeferredCorrection(plan, "qr", FIRST)


def applies(task: Task) -> bool:
    is_in_reach = task.first is not None or task.cholesky_was_usable or not task.system.beyond_qr
    return task.plan.whitened and is_in_reach


def factor(task: Task) -> DeferredCorrection:
    plan = task.plan
    factored = tuned(task.take_first() or first(plan))
    if task.by_name:
        return factored
    if factored.inverse.rate > USABLE_RATE and plan.dense.any() and plan.system.n <= DENSE_LIMIT:
        # The correction for dense rows squares the condition of the others, so they now go into the factor.
        factored = tuned(first(Plan.of(plan.system, plan.options, split=False)))
    if factored.inverse.rate > USABLE_RATE:
        raise Failure("the weighted matrix is too ill-conditioned for QR")
    if not factored.least_contraction > 0:
        raise Failure("the multipliers of the constraints do not converge at any weight")
    return factored


def tuned(factored: DeferredCorrection) -> DeferredCorrection:
    """The given factorization if it is trusted, or else the best that another weight gives."""
    if factored.trusted or not factored.system.exact or factored.options.mu is not None:
        return factored
    if factored.inverse.trusted:
        for mu in _LARGER_MU:
            heavier = factored.reweighted(mu)
            if not heavier.inverse.trusted:
                break
            factored = heavier
            if factored.contracts_quickly:
                break
        return factored
    for mu in _SMALLER_MU:
        lighter = factored.reweighted(mu)
        if lighter.inverse.trusted:
            return lighter
    return min(factored, lighter, key=lambda candidate: candidate.inverse.rate)
