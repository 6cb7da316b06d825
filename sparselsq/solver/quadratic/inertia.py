"""The signs of the eigenvalues of a symmetric matrix, on the motions that exact rows allow."""

from typing import NamedTuple

from ..methods.soft_motion import SOFT
from .stationary import Stationary
from .strategies import HESSIAN_NOISE


class Inertia(NamedTuple):
    """The numbers of eigenvalues of each sign. Their sum is the number of dofs that the constraints leave free."""

    positive: int
    negative: int
    zero: int


class Count(NamedTuple):
    """`inertia` is None for a matrix that is not symmetric."""

    inertia: Inertia | None
    is_confirmed: bool


def counted(task: Stationary, paired: bool) -> Count:
    """If the count is not confirmed, the eigenvalues that are too small to show their signs are listed as zero.

    In a `paired` real form, each eigenvalue of the complex matrix appears twice.
    """
    if not task.symmetric:
        return Count(None, True)
    point = task.point()
    negative = not_positive = confirmed = point.negative_eigenvalues(HESSIAN_NOISE)
    if confirmed is None:
        negative, not_positive = point.eigenvalues_below(-SOFT), point.eigenvalues_below(SOFT)
    free = task.reduced().n - task.reduced().exact
    limits = (0 if negative is None else negative, free if not_positive is None else not_positive, free)
    below, up_to, free = sorted(min(max(limit, 0), free) // (1 + paired) for limit in limits)
    return Count(Inertia(positive=free - up_to, negative=below, zero=up_to - below), confirmed is not None)
