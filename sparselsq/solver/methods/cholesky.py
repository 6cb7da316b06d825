"""Deferred correction on a Cholesky factor of the weighted normal equations.

This is the cheapest method. It serves while the condition of [A; mu B], with scaled columns, stays under about
2e6. Refinement then makes it as accurate as any other.
"""

from ..driver import Failure
from ..plan import Plan
from . import Task
from .deferred_correction import DeferredCorrection
from .deferred_steps import USABLE_RATE

# The weight of the exact rows. The normal equations square it, so a step gains about 5 digits and the factor loses 5.
MU = 2.0**9


def first(plan: Plan) -> DeferredCorrection:
    return DeferredCorrection(plan, "cholesky", MU)


def applies(task: Task) -> bool:
    return task.plan.whitened and task.system.weights_can_be_squared and not task.system.beyond_cholesky


def factor(task: Task) -> DeferredCorrection:
    if task.first is not None and task.first.method == "weighting":
        raise Failure("the normal matrix is too ill-conditioned to show the rank")
    factored = task.take_first() or first(task.plan)
    if task.by_name or factored.trusted:
        return factored
    task.cholesky_was_usable = factored.inverse.rate <= USABLE_RATE
    if factored.inverse.trusted:
        raise Failure("the multipliers of the constraints converge too slowly")
    raise Failure("the normal matrix is too ill-conditioned")
