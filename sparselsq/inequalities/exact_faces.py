"""A face of a least-squares problem, solved on the original rows by the equality solver.

The program's H is the normal matrix in doubles, which serves to find the face. These solves then give every digit,
and the multipliers that confirm or correct the face.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.system import Answer, System
from ..inputs.options import Options
from ..kernels.doubledouble import plus, widen
from ..rank.solver import Solver
from ..support.precision import EPS, as_csr, cancelling_product, residual, unit_rows
from .program import FREE, Point, Program

MILD_SPREAD = 13  # log2 of the spread of the root weights up to which multipliers can be computed from the residuals

# Residuals of conflicting rows are divided by this, which gives them multipliers larger than all others.
_CONFLICT_SLACK = 1e-24
# With stiff weights, a multiplier below this share of the largest multiplier or gradient term may have the wrong sign.
_SIGN_TOL = 1e-12
_MAX_RELEASES = 200  # the most rows that are released one by one to test the signs of their multipliers
_ADVICE = "The weights are too stiff to confirm which inequalities are active; make the heaviest rows exact."


@dataclass(frozen=True, eq=False)
class Solved:
    """The result of solving a face.

    `answer` has all unknowns, in the System's scaling. `solver` had only the unknowns `columns`; the others were fixed
    at their bounds.
    """

    answer: Answer
    solver: Solver
    columns: np.ndarray


class ExactFaces:
    """Solves the faces of a least-squares program on the System's rows instead of the normal equations.

    The System's exact rows are the program's first rows, and its unknowns the program's first unknowns.
    """

    def __init__(self, system: System, g: np.ndarray, program: Program, options: Options) -> None:
        self._system, self._g, self._program = system, g, program
        self._options = replace(options, on_conflict="lstsq")
        self._rows = np.append(np.arange(system.exact), program.p + np.arange(system.n))

    def strengthen(self) -> bool:
        return False

    def solve(self, guess: Point) -> Point:
        point = self._solve(guess)
        program = self._program
        if (
            self._system.spread <= MILD_SPREAD
            or program.wrong_signs(point).any()
            or program.violated(point.x)[self._rows].any()
        ):
            return point
        # The rounding errors of heavy rows can hide a multiplier's sign. The only test then is to release its row,
        # and see whether x violates it.
        sizes = np.ldexp(abs(point.z), program.z_exponents)
        noise = _SIGN_TOL * max(sizes.max(), np.ldexp(point.forces, program.z_exponents[program.p :]).max())
        unsure = np.flatnonzero(program.limited & (point.side != FREE) & (sizes <= noise))
        if len(unsure) > _MAX_RELEASES:
            answer = replace(point.result.answer, error=np.inf, advice=_ADVICE)
            return replace(point, result=replace(point.result, answer=answer))
        for row in unsure:
            freed = self._solve(program.point(point.x, point.z, point.side * (np.arange(len(sizes)) != row)))
            if not program.violated(freed.x)[row]:
                return freed
        return point

    def _solve(self, guess: Point) -> Point:
        system, program, soft = self._system, self._program, self._system.soft
        n, exact, side = system.n, system.exact, guess.side[self._rows]
        exponents, limits = program.x_exponents[:n], program.limits(guess.side)[self._rows]
        limits = np.ldexp(limits, program.row_exponents[self._rows])
        # A bound is met by leaving its unknown out, unless its multiplier must come from the solver.
        fixed = (side[exact:] != FREE) & (system.spread <= MILD_SPREAD)
        rows = np.flatnonzero((side != FREE) & ~np.append(np.zeros(exact, bool), fixed))
        C = sparse.vstack([system.exact_rows, unit_rows(np.arange(n), n)], format="csr")[rows]
        whole = as_csr(sparse.vstack([system.F[:soft], C], format="csr"))
        F = as_csr(whole[:, ~fixed]) if fixed.any() else whole
        face = replace(system, F=F, units=system.units[~fixed], exact_scales=np.ones(len(rows)), given_order=None)
        solver, g = Solver(face, self._options), np.hstack([self._g[:, :soft], widen(limits[rows])])

        def solved_from(start: np.ndarray) -> tuple[Answer, np.ndarray]:
            x = widen(np.where(fixed, limits[exact:], start))
            answer = solver.solve(residual(whole, x, g))
            x[:, ~fixed] = plus(np.ascontiguousarray(x[:, ~fixed]), answer.x)
            return replace(answer, x=x), np.append(np.ldexp(x[0], -exponents), guess.x[n:])

        answer, x = solved_from(np.zeros(n))
        if solver.rank < face.n and program.violated(x)[self._rows].any():  # take the solution nearest to the guess
            answer, x = solved_from(np.ldexp(guess.x[:n], exponents))
        assert answer.multipliers is not None
        y, r = answer.multipliers, residual(whole, answer.x, g)
        if solver.redundancy is not None:
            y = y + solver.redundancy.redundant_part(np.ldexp(guess.z, program.z_exponents)[self._rows[rows]])
        conflicts = program.violated(x)[self._rows[rows]].any() and answer.error < np.sqrt(EPS)
        y = y + conflicts * r[0, soft:] / _CONFLICT_SLACK
        forces, transposed = np.hstack([system.weighted_residual(r), widen(y)]), as_csr(whole.T)
        gradient, z = cancelling_product(transposed, forces), np.zeros(len(guess.z))
        z[self._rows[rows]], z[program.p : program.p + n][fixed] = y, -gradient[fixed]
        scale = -program.z_exponents[program.p :]
        terms = np.ldexp(np.pad(abs(transposed) @ abs(forces[0]), (0, len(x) - n)), scale)
        imbalance = np.ldexp(np.pad(gradient * ~fixed, (0, len(x) - n)), scale)
        solved = Solved(answer=answer, solver=solver, columns=np.flatnonzero(~fixed))
        return Point(
            x=x,
            z=np.ldexp(z, -program.z_exponents),
            side=guess.side,
            settled=not conflicts,
            result=solved,
            forces=terms,
            imbalance=imbalance,
        )
