"""Van Loan's method of weighting, on a sparse QR factorization: the choice of the weight mu.

It serves while the condition of the weighted stack, columns scaled, stays under about 1e13. That condition grows
with mu, and so does the speed of convergence, so the first choice is moved up or down when a probe objects.
"""

from ..backends.seminormal import TRUSTED
from ..core.plan import Plan
from .deferred_correction import DeferredCorrection

FIRST = 2.0**20  # with mu_p near 1, a step gains 12 digits, and the factor loses 6
_HEAVIER = (2.0**27, 2.0**33)
_LIGHTER = (2.0**10, 2.0**4, 1.0)


def first(plan: Plan) -> DeferredCorrection:
    return DeferredCorrection(plan, "qr", FIRST)


def tuned(factored: DeferredCorrection) -> DeferredCorrection:
    """The given factorization if it is trusted, or else the best that another weight gives."""
    if factored.trusted or not factored.system.exact or factored.options.mu is not None:
        return factored
    if factored.inverse.rate <= TRUSTED:
        for mu in _HEAVIER:
            heavier = factored.reweighted(mu)
            if heavier.inverse.rate > TRUSTED:
                break
            factored = heavier
            if factored.contracts_quickly:
                break
        return factored
    for mu in _LIGHTER:
        lighter = factored.reweighted(mu)
        if lighter.inverse.rate <= TRUSTED:
            return lighter
    return min(factored, lighter, key=lambda candidate: candidate.inverse.rate)
