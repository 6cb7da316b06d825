"""Models made of blocks: arrays of variables, and vectorised residual functions of a few of them at a time.

`variables` and `residuals` hold what the caller states. A `layout` numbers the unknowns, and a `group` evaluates one
function. The `model` joins them into one function of one vector, which `solving` hands to `solve_nonlinear`.
"""

from .fit import Fit
from .residuals import Residuals
from .solving import solve
from .variables import Variables

__all__ = ["Fit", "Residuals", "Variables", "solve"]
