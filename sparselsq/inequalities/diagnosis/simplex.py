"""Linear programs by the simplex method of HiGHS, which no signal can interrupt."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...support import child
from ...support.interruptible import POLL_SECONDS

_SECONDS = 120.0  # a linear program that takes longer gives no certificate
# HiGHS reads a matrix of this many entries in about POLL_SECONDS, before it first looks at its time limit.
_QUICK_ENTRIES = 50_000
_TIME_LIMIT = 1  # the status with which linprog reports that


def vertex(costs: np.ndarray, **constraints: Any) -> np.ndarray | None:
    """An optimal vertex for the arguments of SciPy's linprog, or None if none was found.

    A program that is not solved in a moment moves to a child process, which Ctrl-C can end.
    """
    from scipy.optimize import linprog

    solve = partial(linprog, costs, method="highs-ds", **constraints)
    entries = len(costs) + sum(part.nnz for part in constraints.values() if sparse.issparse(part))
    result = solve(options={"time_limit": 2 * POLL_SECONDS}) if entries <= _QUICK_ENTRIES else None
    if result is None or result.status == _TIME_LIMIT:
        try:
            result = child.call(partial(solve, options={"time_limit": _SECONDS}))
        except ChildProcessError:
            return None
    return result.x if result.status == 0 else None
