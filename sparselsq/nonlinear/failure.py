"""The errors of `solve_nonlinear`: a start that cannot be used, and an iteration that found no minimum."""

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError, InputError, SparseLsqError
from ..problem import validation
from ..support.messages import listing
from .linearisation import Linearisation
from .objective import Objective, Point
from .probe import Mismatch
from .run import Exhausted

Visit = tuple[Objective, Point]  # a point, and the objective that has evaluated it

_WORST = 8  # residuals that an error lists
# The message blames a constraint that is missed by this share of its terms, about the error of forward differences.
# It decides only the wording: with less, rows that hold are blamed, and with more, the advice is to check fun instead.
_UNMET = 1e-8
_MORE_EVALUATIONS = "Raise max_evaluations, give jac or a looser rtol, or start nearer to the minimum"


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


def wrong(best: Visit, mismatch: Mismatch) -> SparseLsqError:
    function = mismatch.function
    otherwise = "" if function.differences else ". If it is rough on purpose, give check_jac=False"
    error = _at(best, WrongJacobian, f"{mismatch}. Correct it, or leave it out{otherwise}")
    assert isinstance(error, WrongJacobian)
    error.argument = function.jacobian_name if function.differences is None else function.pattern_name
    error.index = int(function.numbers(mismatch.row)), mismatch.column
    return error


def stalled(best: Visit, here: Linearisation, steps: int) -> SparseLsqError:
    """The iteration has stalled `here`."""
    remedy = "Check that fun is smooth there, and has a minimum; or start nearer to it"
    if len(unmet := here.unmet(_UNMET)):
        missed = f"It misses {_named(here.objective, unmet)} by up to {here.point.violation:.3g}"
        remedy = f"{missed}. Check that they can all hold, or start nearer to them"
    return _unfinished(best, f"stalled after {steps} steps", remedy)


def out_of_steps(best: Visit, steps: int) -> SparseLsqError:
    remedy = "Raise max_iterations, or start nearer to the minimum"
    return _unfinished(best, f"did not converge in {steps} steps", remedy)


def out_of_evaluations(best: Visit, stop: Exhausted) -> SparseLsqError:
    return _unfinished(best, f"did not converge in {stop} evaluations of fun", _MORE_EVALUATIONS)


def out_of_evaluations_at(x: np.ndarray, residual: np.ndarray, stop: Exhausted) -> ConvergenceError:
    """The same between two minimisations."""
    return ConvergenceError(
        f"the iteration did not converge in {stop} evaluations of fun. {_MORE_EVALUATIONS}", x, residual
    )


def no_minimum(best: Visit, escaped: tuple[int, ...]) -> SparseLsqError:
    message = (
        f"the cost has no minimum along the path from x0: it has fallen to {best[1].cost:.6g}, while unknowns "
        f"{listing(escaped)} run off to infinity. Give them bounds, choose a simpler model, or start elsewhere"
    )
    return _at(best, ConvergenceError, message)


def _unfinished(best: Visit, what: str, remedy: str) -> SparseLsqError:
    message = f"the iteration {what}, at a cost of {best[1].cost:.6g}"
    if len(worst := _worst(best)):
        message += f", with the worst residuals in rows {listing(worst)}"
    return _at(best, ConvergenceError, f"{message}. {remedy}")


def _at(best: Visit, kind: type[ConvergenceError], message: str) -> ConvergenceError:
    objective, point = best
    return kind(message, objective.fun.shown(point.x), point.values[0], _worst(best))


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


def _worst(best: Visit) -> np.ndarray:
    objective, point = best
    worst = np.argsort(-abs(point.residuals / objective.sigma), kind="stable")[:_WORST]
    return np.array(list(dict.fromkeys(objective.functions[0].numbers(objective.soft[worst]))), int)
