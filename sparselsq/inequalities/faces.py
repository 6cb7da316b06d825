"""The equality problem of a face, solved by refinement from the last point on a slightly regularised factor.

So a face need not be well posed. Where x or the multipliers are not unique, they stay near the last point's. Where
the face's rows conflict, the multipliers grow along the dependence, and their signs show which row must leave.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..backends.signed import WrongSign
from ..core.system import Answer, NotDefinite, System
from ..inputs.options import Options
from ..kernels.doubledouble import widen
from ..methods.saddle_point import SaddleOptions, SaddlePoint
from ..quadratic.equality_qp import EqualityQP
from ..rank.redundancy import Conflict
from ..support.precision import EPS, as_csr, cancelling_product, residual
from .program import FREE, Point, Program
from .verification import equality_error

HESSIAN_NOISE = 16 * EPS  # eigenvalues below this are rounding errors in a Hessian whose diagonal is near 1

# Tried in turn: doubles, double-double, and double-double with a larger shift.
_SETTINGS = (
    SaddleOptions(shift=1e-13, constraint_shift=1e-12),
    SaddleOptions(precise=True, shift=HESSIAN_NOISE, constraint_shift=1e-24),
    SaddleOptions(precise=True, mu=1, shift=1e-10, constraint_shift=1e-24),
)
_CHEAP_FLOPS = 2e8  # flops up to which double-double takes no longer than setting a face up
_SETTLED = 8 * EPS  # relative error at which a face counts as solved
_STEPS = 12  # the most steps of refinement on one face
_LARGE_MULTIPLIER_RATIO = 1e3  # multipliers this many times larger than x indicate ill-conditioned rows


@dataclass(frozen=True, eq=False)
class Face:
    """A solved face, with its factor on the `free` unknowns and the active `rows` of C."""

    factor: SaddlePoint
    free: np.ndarray
    rows: np.ndarray
    sides: tuple[np.ndarray, np.ndarray]  # the right-hand sides of the rows, and the linear term
    answer: Answer

    @property
    def unique(self) -> bool:
        """Whether the face has a single solution."""
        return self.strictly_convex or self.factor.refinement.determines_x

    @property
    def strictly_convex(self) -> bool:
        """Whether Gershgorin's discs alone show that the solution is unique."""
        H = self.factor.refinement.curvature[0]
        return bool((abs(H).sum(axis=1) < (2 - np.sqrt(EPS)) * H.diagonal()).all())


class Faces:
    """Solves the faces of a program on its H. Once one has needed double-double, all later ones use it."""

    def __init__(self, program: Program, options: Options) -> None:
        self._program, self._options, self._level = program, replace(options, max_iterations=_STEPS), 0
        self._given, self._first = options, True

    def solve(self, guess: Point) -> Point:
        """Solve the face of `guess`, starting from its x and z. Raises NotDefinite if H is indefinite on it."""
        if (
            self._first
            and abs(guess.z).max() > _LARGE_MULTIPLIER_RATIO * abs(guess.x).max()
            and _is_narrow(self._program)
        ):
            self._level = 1
        self._first = False
        while True:
            try:
                point = self._solve(guess, _SETTINGS[self._level])
            except WrongSign as wrong:
                if self._level == len(_SETTINGS) - 1:
                    free = np.flatnonzero(guess.side[self._program.p :] == FREE)
                    raise NotDefinite(free[wrong.column :][:1], False) from None
                self._level += 1
                continue
            if point.settled or self._level or point.result.factor.known[1].flops > _CHEAP_FLOPS:
                return point
            self._level = 1

    def dependence_error(self, point: Point) -> float:
        """The error of a solved face whose rows are dependent, or nearly so, which the shifted factor hides.

        The equality solver, which decides which rows are redundant, solves the face again.
        """
        program, face = self._program, point.result
        if not face.free.any() or face.factor.refinement.meets_exact_rows:
            return 0.0
        system = replace(face.factor.refinement.system, units=program.units[face.free])
        try:
            quadratic = EqualityQP(system, self._given, face.factor.refinement.curvature, HESSIAN_NOISE, True)
            answer = quadratic.solve(*face.sides)
        except (NotDefinite, Conflict):
            return np.inf
        x = widen(point.x)
        x[:, face.free] = answer.x
        error = program.distance(point.x, x[0]) + answer.error
        return error + (len(quadratic.kept) < system.exact and equality_error(program, x, program.p, self._given))

    def strengthen(self) -> bool:
        weak, self._level = not self._level, max(self._level, 1)
        return weak

    def _solve(self, guess: Point, setting: SaddleOptions) -> Point:
        program, p = self._program, self._program.p
        limits, rows, free = program.limits(guess.side), np.flatnonzero(guess.side[:p]), guess.side[p:] == FREE
        x, z = widen(np.where(free, 0.0, limits[p:])), np.zeros(len(limits))
        H, C = program.H, program.C[rows]
        g, linear_term = widen(limits[rows]), widen(program.c)
        if not free.all():
            g, linear_term = residual(C, x, g), np.ascontiguousarray(residual(H, x, linear_term)[:, free])
            H, C = as_csr(H[free][:, free]), as_csr(C[:, free])
        if not free.any():  # a dummy unknown saves the later steps from handling an empty matrix
            H, C, linear_term = as_csr(np.ones((1, 1))), as_csr(np.zeros((len(rows), 1))), np.zeros((2, 1))
        system = System(
            F=as_csr(C), root_weights=np.empty((2, 0)), units=np.ones(H.shape[0]), exact_scales=np.ones(len(rows))
        )
        factor = SaddlePoint(system, self._options, [H], setting)
        answer = factor.refinement.iterate(
            g, linear_term, (guess.x[free] if free.any() else np.zeros(1), guess.z[rows])
        )
        x[:, free], z[rows] = answer.x[:, : free.sum()], answer.multipliers
        if not free.all():
            fixed = np.flatnonzero(~free)
            forces = residual(program.H[fixed], x, widen(program.c[fixed]))
            z[p + fixed] = -cancelling_product(as_csr(program.C.T)[fixed], widen(z[:p]), forces)
        settled = answer.error <= _SETTLED and not program.violated(x[0])[rows].any()
        return Point(
            x=x[0],
            z=z,
            side=guess.side,
            settled=settled,
            result=Face(factor=factor, free=free, rows=rows, sides=(g, linear_term), answer=answer),
        )


def _is_narrow(program: Program) -> bool:
    """Whether the program is banded so narrowly that double-double is cheap."""
    H, C = program.H, program.C
    if not H.has_sorted_indices or not C.has_sorted_indices:
        return False
    spans = [
        M.indices[M.indptr[1:][np.diff(M.indptr) > 0] - 1] - M.indices[M.indptr[:-1][np.diff(M.indptr) > 0]]
        for M in (H, C)
    ]
    return float(np.concatenate(spans).max(initial=0)) ** 2 * sum(C.shape) <= _CHEAP_FLOPS
