"""Polishing on a layered factor, whose refinement has the forces as unknowns. It goes on where that of x has ended."""

from dataclasses import replace

import numpy as np

from ...kernels.doubledouble import widen
from ...support.words import Words
from ..driver import Failure
from ..methods.layered import Layered
from ..methods.layered_refinement import AugmentedSystem, Iterate
from .estimates import Forces
from .task import Polished, Steps, Task


def polish(task: Task, method: Layered) -> Polished:
    system, equations = task.conditions.system, method.augmented()
    if not equations.is_complete:
        raise Failure("a column or a constraint has no pivot")
    iterate, offset = _start(task, equations)
    forces = task.until_done(_steps(task, iterate))
    x_errors = abs(iterate.x.plus(-offset).rounded[0]) + iterate.x_error
    if task.wanted.any():
        x_errors += equations.rounding_errors(iterate.y)
    if system.correlation is not None:
        r = task.conditions.residual(iterate.x.plus(task.answer.x).plus(-offset))
        forces = replace(forces, residual=r.rounded[0, : system.soft, None])
    return task.outcome(replace(forces, x_errors=x_errors[:, None]))


def _steps(task: Task, iterate: Iterate) -> Steps:
    while np.isfinite(iterate.x_error + iterate.y_error):
        yield _forces(task, iterate), iterate.x_error
        if iterate.has_stalled:
            return
        iterate.improve()
    raise Failure("the corrections break down")


def _start(task: Task, equations: AugmentedSystem) -> tuple[Iterate, np.ndarray]:
    """The first Iterate, and the answer's x in its terms. A new one solves for the distance from that x."""
    conditions, answer, system = task.conditions, task.answer, task.conditions.system
    held, known = task.held_multipliers(), answer.iterate
    is_as_posed = conditions.linear_term is None and not held.any() and not answer.x[:, task.basis.free].any()
    if is_as_posed and isinstance(known, Iterate) and known.solves(equations, task.reduced_side(conditions.g)):
        return known, answer.x
    x = Words.of(answer.x, task.words)
    forces = Words.of(widen(np.append(np.zeros(system.soft), held)), task.words)
    imbalance = conditions.imbalance(x, forces)
    imbalance.parts[:, task.basis.free] = 0
    g = Words(task.reduced_side(conditions.residual(x).parts))
    iterate = Iterate(equations, g, imbalance)
    iterate.improve()
    return iterate, np.zeros_like(answer.x)


def _forces(task: Task, iterate: Iterate) -> Forces:
    """Those of the caller's rows. The errors of x are still to be found."""
    system, y = task.conditions.system, iterate.y
    w = system.root_weights[0]
    whitened = y[: system.soft] / w
    multipliers = task.held_multipliers()
    multipliers[task.basis.kept] = y[task.basis.system.soft :]
    return Forces(
        x_errors=np.empty((0, 1)),
        residual=(whitened / w)[:, None],
        residual_errors=iterate.residual_errors()[: system.soft, None],
        whitened=whitened[:, None],
        multipliers=multipliers[:, None],
        multiplier_errors=np.full((1, 1), iterate.y_error),
    )
