"""The iterative route. Its cost shows only as it runs, so it goes first, and is given up once it looks the dearer."""

from functools import partial

import numpy as np

from ...errors import ConvergenceError, MethodError
from ...problem.system import System
from ...support import memory
from ..driver import Failure
from ..krylov.budget import most_steps
from ..krylov.products import iteration_cost
from ..krylov.solver import KrylovSolver
from ..rank.presolve import UNKNOWN_BYTES, Presolved
from . import costs
from .planner import Planner, duration

# The next three are conventions. Higher ones waste more on iterations that fail, which `benchmarks.solver.planning`
# shows. Lower ones factor problems on which iterating is quicker, which `benchmarks.solver.cliffs` shows.
_TRIAL_SHARE = 0.02  # of the cost of the alternative, which the iteration may spend whatever its forecast
_LIGHT_CONSTRAINTS = 0.3  # the iteration factors B B' twice, so that must cost at most this share of the rest
_ANALYSIS_MARGIN = 2.0  # a cost that is not firm is low, so the iteration may exceed a high one by this factor
_LEAST_STEPS = 3  # two ratios of successive residuals make the first forecast
# These caps keep a hopeless iteration from running for hours. With no alternative, it is given up if it would need
# more seconds and more steps than the first two.
_LONGEST, _MOST_STEPS = 300.0, 5000


def applies(planner: Planner) -> bool:
    """Whether it is asked for, or there is room for it under the predicted cost of a factorization."""
    system = planner.system
    if planner.must_iterate:
        return True
    if planner.known is not None or not planner.options.leaves_the_route_open:
        return False
    if system.beyond_cholesky or not system.soft:
        return False
    least = max(costs.NEGLIGIBLE, planner.outlook.least_cost(planner.count))
    if system.exact:
        least += costs.floor(np.bincount(system.exact_rows.indices), system.exact).setup / _LIGHT_CONSTRAINTS
    return planner.cheapest(least).total(planner.count) > least


def prepare(planner: Planner) -> Presolved[KrylovSolver]:
    system, options, count = planner.system, planner.options, planner.count
    memory.require_unknowns(system.n, UNKNOWN_BYTES)
    redundancy = planner.redundancy()
    reduced = system if redundancy is None else system.with_kept_rows(redundancy.kept)
    solver = KrylovSolver.of(
        reduced, planner.outlook, options, partial(is_affordable, planner), count, planner.least_cost
    )
    if solver.nullity != 0 and not options.minimum_norm:
        if planner.must_iterate:
            raise MethodError("the iterative method gives only the solution of minimum norm; drop minimum_norm")
        raise Failure("it gives only the solution of minimum norm")
    if system.operator is not None:
        why = "an operator cannot be factored"
    elif planner.must_iterate:
        why = "as asked"
    else:
        why = f"about {duration(solver.findings.cost(count, options.rtol))}{planner.rivals()}"
    options.explain(f"conjugate gradients with {solver.findings.space.preconditioner.name}: {why}")
    return Presolved(system, options, solver, redundancy)


def stalled(failure: Failure, system: System) -> ConvergenceError:
    """The error for an iteration that was asked for, and so has no other route to give way to."""
    remedy = "pass A as a matrix" if system.operator else "leave method and preconditioner at their defaults"
    return ConvergenceError(
        f"the iterative method has stalled: {failure}. The problem is too ill-conditioned for it. "
        f"Regularise it with damp, pass a better preconditioner, or {remedy}, so that it can be factored"
    )


def is_affordable(planner: Planner, spent: float, left: float) -> bool:
    """Whether to go on, given the cost that the iteration has `spent`, and its forecast of what is `left`."""
    step = iteration_cost(planner.system.F)
    if spent <= _LEAST_STEPS * step:
        return True
    if spent > most_steps(planner.system.n) * step:
        return False
    # One forecast is weighed against the other, so the analysis goes no further than it must.
    needed = min(max(left, spent / 2), spent / _TRIAL_SHARE)
    enough = max(min(needed, planner.cheap), needed / _ANALYSIS_MARGIN)
    rival = None if planner.must_iterate else planner.cheapest(enough)
    if rival is None or rival.refusal is not None:
        return needed <= max(_LONGEST, _MOST_STEPS * step)
    return not rival.firm or needed <= rival.total(planner.count)
