"""Deferred correction on a Cholesky factor of the weighted normal equations.

This is the cheapest method. It serves while the condition of the weighted stack, columns scaled, stays under about
3e6. Refinement then makes it as accurate as any other.
"""

from ..core.plan import Plan
from .deferred_correction import DeferredCorrection

_MU = 2.0**9  # the normal equations square the weight: this leaves about as many digits to a step as to the factor


def factor(plan: Plan) -> DeferredCorrection:
    return DeferredCorrection(plan, "cholesky", _MU)
