"""Unknowns whose best value is infinite, such as the depth of a point that all cameras see along parallel rays.

They leave the problem without a minimum. Their columns fade as they go, and the cost falls towards a limit. `Drift`
sees that during the descent if they are few, and `check_ending` tests it wherever the steps have ended in doubt.
"""

from collections import deque

import numpy as np

from ...support.precision import norm
from ..steps import Step

# These values are conventions. If one is laxer, a slow approach to a distant minimum is taken for an escape. If it is
# stricter, a real escape runs on to the cap on the steps.

# The cost has settled if so many steps lower it by less than this share.
_WINDOW = 10
_SETTLED = 1e-5
_FADED = 0.02  # the most that a column may keep of the largest size that it has had
_FADING = 0.99  # the most that it may keep of its size at the window's start
_FEW = 0.1  # the largest share of the unknowns that may end the descent by their escape
_MET = 1e-10  # the share of its terms to which each constraint must hold
_FURTHER = (1, 30)  # the multiples of their way so far by which the unknowns are moved on, as a test
_LEVEL = 1e-7  # the share of their cost by which the rows that this changes may rise
_DETERMINED = 1e-7  # an unknown whose error is below this share of its way has arrived


class Escaped(Exception):
    """The unknowns `columns` are on their way to infinity at the start of this step."""

    def __init__(self, step: Step, columns: np.ndarray) -> None:
        super().__init__()
        self.step, self.columns = step, columns


class Drift:
    def __init__(self) -> None:
        self._window: deque[tuple[float, np.ndarray, np.ndarray]] = deque(maxlen=_WINDOW + 1)

    def check(self, step: Step, travel: np.ndarray) -> None:
        """Note the point from which a step starts, and raise Escaped if the iteration should end there."""
        here = step.here
        self._window.append((here.point.cost, here.column_norms, travel))
        cost, norms, before = self._window[0]
        if len(self._window) <= _WINDOW or not 0 <= cost - here.point.cost < _SETTLED * cost:
            return
        fading = _faded(step, travel, _FADED) & (here.column_norms < _FADING * norms) & (abs(travel) > abs(before))
        if 0 < np.count_nonzero(fading) <= _FEW * len(travel) and not len(here.unmet(_MET)):
            raise Escaped(step, np.flatnonzero(fading))


def check_ending(step: Step, travel: np.ndarray, errors: np.ndarray | float = np.inf) -> None:
    """Raise Escaped if unknowns have lost their effect on their way, and going much further does not raise the cost.

    Other columns may have faded too, as that of a rate does with its amplitude. So ever fewer of them are tried.
    """
    has_mattered, tried = step.scaling.largest * abs(travel) > _SETTLED * norm(step.here.r), 0
    for share in (_FADED, _FADED**2, _FADED**4):
        suspects = _faded(step, travel, share) & (errors > _DETERMINED * abs(travel)) & has_mattered
        if not (count := int(np.count_nonzero(suspects))) or len(step.here.unmet(_MET)):
            return
        if count != tried and all(_still_falls(step, k * travel * suspects) for k in _FURTHER):
            raise Escaped(step, np.flatnonzero(suspects))
        tried = count


def _faded(step: Step, travel: np.ndarray, share: float) -> np.ndarray:
    """The unknowns whose columns have shrunk to this share, and which no bound will stop."""
    faded = step.here.column_norms < share * step.scaling.largest
    if not np.count_nonzero(faded):
        return faded
    lower, upper = step.here.objective.bounds
    return faded & (travel != 0) & np.isinf(np.where(travel > 0, upper, lower))


def _still_falls(step: Step, move: np.ndarray) -> bool:
    """Whether the far end is the lowest point on the line between the residuals before and after this move."""
    here = step.here
    far = here.objective.at(here.x + move)
    r = here.weighted(far.residuals)
    is_as_feasible = (abs(far.gaps) <= abs(here.point.gaps) + here.rounding(abs(far.x))[1]).all()
    return bool(far.is_finite and is_as_feasible and (r - here.r) @ r <= _LEVEL * np.square(r[r != here.r]).sum())
