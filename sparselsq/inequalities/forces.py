"""The forces at an optimum, and the error of each unknown: those of its face, with the active rows as equalities."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kernels.doubledouble import widen
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.system import System
from ..solver.answer import Answer
from ..solver.forces import basis, polishing
from ..solver.forces.conditions import Conditions
from ..solver.forces.estimates import CONSISTENT, Forces
from ..solver.quadratic.equality_qp import EqualityQP
from ..solver.quadratic.strategies import HESSIAN_NOISE, Quadratic
from ..solver.rank import presolve
from ..support.precision import EPS, as_csr
from .exact_faces import ExactFaces
from .program import FREE, Program
from .search import Optimum


def options_for(goal: Goal, options: Options, is_stiff: bool = False) -> Options:
    """Under a loose goal the forces are taken as x gives them, unless stiff weights would magnify its error."""
    return replace(options, refine=False) if goal.is_loose and not is_stiff else options


def of_squares(
    program: Program, faces: ExactFaces, optimum: Optimum, is_unique: bool, options: Options
) -> tuple[Optimum, Forces, float]:
    """For least squares, in the System's scaling. The optimum comes back with the multipliers of the Forces."""
    face, g, rows = faces.stacked_face(optimum.point)

    def factored() -> basis.Basis:
        inner = replace(options.inner(), method="auto", on_conflict="lstsq")
        return basis.of_route(presolve.general(face, inner))

    answer = optimum.point.result.answer
    exponents = program.z_exponents[rows]
    return _on_face(program, optimum, rows, exponents, Conditions(face, g), answer, factored, is_unique, options)


def of_quadratic(
    program: Program, optimum: Optimum, options: Options, solved: tuple[EqualityQP, Answer] | None = None
) -> Optimum:
    """For a program whose H is the caller's own. `solved` has the solver of a program with equalities alone."""
    point = optimum.point
    rows = np.flatnonzero(point.side != FREE)
    face = System.exact_only(as_csr(program.K[rows]), program.units)
    conditions = Conditions(face, widen(program.limits(point.side)[rows]), [program.H], widen(program.c))

    def factored() -> basis.Basis:
        if solved is not None:
            return basis.of_quadratic(solved[0])
        task = Quadratic(face, options.inner(), [program.H], HESSIAN_NOISE, semidefinite=True)
        return basis.of_quadratic(EqualityQP(task))

    remainder = None
    if solved is not None:
        remainder = solved[1].remainder
    elif point.result is not None:
        remainder = point.result.answer.remainder
    answer = Answer(x=widen(point.x), multipliers=None, remainder=remainder)
    is_unique = optimum.certificate is None
    optimum, forces, error = _on_face(program, optimum, rows, 0, conditions, answer, factored, is_unique, options)
    each = np.ldexp(forces.x_errors[:, 0], program.x_exponents)
    return replace(optimum, assessment=optimum.assessment.itemised(each, error))


def _on_face(
    program: Program,
    optimum: Optimum,
    rows: np.ndarray,
    exponents: np.ndarray | int,
    conditions: Conditions,
    answer: Answer,
    factored: Callable[[], basis.Basis],
    is_unique: bool,
    options: Options,
) -> tuple[Optimum, Forces, float]:
    """The exact rows of the conditions are these `rows` of K, whose multipliers are larger by the `exponents`."""
    point = optimum.point
    given = np.ldexp(point.z[rows], exponents)
    remainder = answer.remainder
    if remainder is not None and (rows >= program.p).any():  # a bound takes what the rounded others leave
        rounding = EPS * abs(given[rows < program.p]).max(initial=0.0)
        remainder = remainder._replace(multipliers=remainder.multipliers + rounding)
    answer = replace(answer, multipliers=given, remainder=remainder, **optimum.record())
    undetermined = None if is_unique else lambda: np.arange(conditions.system.n)

    def keeping_signs() -> basis.Basis:
        found = factored()
        return replace(found, shared=None) if program.limited[rows].any() else found

    forces, error = polishing.found(conditions, answer, options, keeping_signs, undetermined=undetermined)
    polished = forces.multipliers[:, 0]
    if np.array_equal(polished, given):
        return optimum, forces, error
    # A multiplier of the wrong sign will be given as zero, and that much of the balance is then missing.
    is_wrong = program.limited[rows] & (point.side[rows] * polished > 0)
    if point.tolerated:  # its weak multipliers are zero to the rounding of the data, and have no digits to lose
        is_wrong &= ~program.weak(point)[rows]
    missing = abs(polished[is_wrong]).max(initial=0.0)
    if missing > (CONSISTENT * conditions.size(answer.x[0])).max():
        error = max(error, missing / abs(polished).max())
    z = point.z.copy()
    z[rows] = np.ldexp(polished, -exponents)
    return replace(optimum, point=replace(point, z=z)), forces, error
