"""The errors of `solve_nonlinear`: a start that cannot be used, and an iteration that found no minimum."""

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError, InputError, SparseLsqError
from ..problem import validation
from ..support.messages import listing
from .linearisation import Linearisation
from .objective import Objective
from .probe import Mismatch

_WORST = 8  # residuals that an error lists
# The message blames a constraint that is missed by this share of its terms, about the error of forward differences.
# It decides only the wording: with less, rows that hold are blamed, and with more, the advice is to check fun instead.
_UNMET = 1e-8


class WrongJacobian(ConvergenceError, InputError):
    """The iteration has failed through bad input. `index` is the row and the column."""


def started(objective: Objective, x0: np.ndarray) -> Linearisation:
    """The linearisation at x0. Raises InputError where it is not finite."""
    for k, function in enumerate(objective.functions):
        rows = objective.used(k)
        if len(bad := rows[~np.isfinite(function.start[rows])]):
            row, remedy = int(bad[0]), "Choose another x0" + ", or ignore the row with sigma=inf" * (not k)
            value, row = function.start[row], int(function.numbers(row))
            raise InputError(f"row {row} of {function.name} is {value} at x0. {remedy}", function.name, row)
    here = Linearisation(objective, objective.point(x0, [function.start for function in objective.functions]))
    if here.is_finite and here.point.is_finite:
        return here
    for k, (function, J) in enumerate(zip(objective.functions, here.jacobians, strict=True)):
        if (entry := validation.first_not_finite(sparse.csr_array(J[objective.used(k)]))) is not None:
            row, column = int(objective.used(k)[entry[0]]), entry[1]
            value, row = J[row, column], int(function.numbers(row))
            message = f"the derivative of {function.name} in row {row}, column {column} is {value} at x0"
            raise InputError(f"{message}. Choose another x0", function.jacobian_name, (row, column))
    row = int(objective.functions[0].numbers(objective.soft[abs(here.r).argmax()]))
    raise InputError(f"the squares overflow at x0, most of all in row {row} of fun. Choose another x0", "x0", row)


def wrong(here: Linearisation, mismatch: Mismatch) -> SparseLsqError:
    function, error = mismatch.function, _at(here, WrongJacobian, f"{mismatch}. Correct it, or leave it out")
    assert isinstance(error, WrongJacobian)
    error.argument = function.jacobian_name if function.differences is None else function.pattern_name
    error.index = int(function.numbers(mismatch.row)), mismatch.column
    return error


def unfinished(here: Linearisation, stalled: bool, steps: int) -> SparseLsqError:
    what = f"stalled after {steps} steps" if stalled else f"did not converge in {steps} steps"
    point = here.point
    unmet = here.unmet(_UNMET)
    if len(unmet) and stalled:
        rows = _named(here.objective, unmet)
        remedy = (
            f"It misses {rows} by up to {point.violation:.3g}. Check that they can all hold, or start nearer to them"
        )
    elif stalled:
        remedy = "Check that fun is smooth there, and has a minimum; or start nearer to it"
    else:
        remedy = "Raise max_iterations, or start nearer to the minimum"
    message = f"the iteration {what}, at a cost of {point.cost:.6g}, with the worst residuals in rows"
    return _at(here, ConvergenceError, f"{message} {listing(_worst(here)) or 'none'}. {remedy}")


def _at(here: Linearisation, kind: type[ConvergenceError], message: str) -> ConvergenceError:
    return kind(message, here.objective.fun.shown(here.x), here.point.values[0], _worst(here))


def _named(objective: Objective, gaps: np.ndarray) -> str:
    """The caller's rows that have these places among the gaps. They are counted through each argument."""
    fun, *constraints = objective.functions
    names = ["fun (sigma = 0)"] * len(objective.exact)
    numbers = list(fun.numbers(objective.exact))
    for function in constraints:
        name = function.name.removesuffix(".fun")
        numbers += list(names.count(name) + function.numbers(np.arange(len(function.start))))
        names += [name] * len(function.start)
    rows = {name: [numbers[gap] for gap in gaps if names[gap] == name] for name in sorted(set(names))}
    return " and ".join(f"rows {listing(own)} of {name}" for name, own in rows.items() if own)


def _worst(here: Linearisation) -> np.ndarray:
    objective = here.objective
    worst = np.argsort(-abs(here.point.residuals / objective.sigma), kind="stable")[:_WORST]
    return np.array(list(dict.fromkeys(objective.functions[0].numbers(objective.soft[worst]))), int)
