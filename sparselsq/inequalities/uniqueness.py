"""Whether a minimum under limits is the only one.

All minima have the same image under the rows of the objective. So there is a second one exactly if some direction d has
no image, keeps the equalities, and runs into none of the limits that x touches. A limit with a multiplier stays active
along it. The others are weakly active, and may be left. These directions form a cone.

The cone holds a line if the face of all touched limits is singular. Otherwise each of its directions leaves some weakly
active limit, so that w'd > 0 for the sum w of their inward normals. It is then found by least squares on the cone:

    minimise |F d|^2 + (w'd - 1)^2.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..certificates import checks, verdicts
from ..certificates.checks import Certificate
from ..kernels.doubledouble import widen
from ..problem.options import Options
from ..problem.system import System
from ..solver.assessment import TRUSTED_ERROR
from ..solver.driver import Failure
from ..solver.evidence.polishing import certified
from ..solver.plan import Plan
from ..solver.rank.deflation import DeflatedSolver
from ..solver.rank.detection import RankTest
from ..support.caching import cached_property
from ..support.messages import listing, warn
from ..support.precision import EPS, as_csr, norm, ratio, scale, unit_rows
from ..support.probing import ROUGH_VECTOR, support
from ..support.rounding import ROUNDING
from .exact_faces import null_vector
from .program import FREE, LOWER, UPPER, Point, Program
from .search import Optimum, Search
from .squares import Squares

NEARBY_MINIMA = "other minima that rounding leaves possible"
ADVICE = "The limits and the data hardly determine x; add damp, or further constraints."
# Positive weights of all normals show that the cone is empty. Asking for this share of their weight at the optimum
# costs up to a factor of 4 in the error estimate. A larger one would need more pivots.
_WEIGHT_KEPT = 0.5


def warn_not_unique(certificate: Certificate) -> None:
    message = f"the solution is not unique: the data do not determine columns {listing(certificate.support)}"
    warn(verdicts.not_unique(certificate, message))


class Assessed(Squares):
    """Least squares whose optimum is assessed on its cone too."""

    def assessed(self, search: Search, point: Point) -> Optimum:
        return self._on_cone(super().assessed(search, point))

    def in_multiprecision(self, guess: Point, is_precaution: bool) -> Optimum:
        return self._on_cone(super().in_multiprecision(guess, is_precaution))

    def _on_cone(self, optimum: Optimum) -> Optimum:
        point, face = optimum.point, optimum.point.result
        has_rounded_signs = face.residual.any() and face.answer.method != "multiprecision"
        is_open = point.tolerated or (has_rounded_signs and self.program.has_open_signs(point))
        weak = self.program.weak(point, face.answer.error) if is_open else self.exact.weak(point)
        cone = Cone.at(self.program, point, weak, self.system, self.exact.options)
        if is_open:
            cone = replace(cone, pull=self._pull(point))
        ambiguity = cone.ambiguity(not face.unique, face.null_vector() if face.nullity else None)
        if ambiguity.certificate is not None and cone.pull is not None:
            # The direction says nothing of how near x is to the minima. The pull shows how far its image may move.
            shortfall = ratio(min(cone.pull.force, cone.pull.misfit), norm(cone.x))
            ambiguity = Ambiguity(ambiguity.certificate if shortfall <= TRUSTED_ERROR else None, shortfall)
        # Otherwise the signs of the multipliers are known, and show that x is the optimum of the data as they are.
        if is_open or not face.unique or not face.residual.any():
            optimum = optimum.plus(NEARBY_MINIMA, ambiguity.distance, ADVICE)
        final = optimum.final or ambiguity.certificate is not None
        return replace(optimum, certificate=ambiguity.certificate, final=final)

    def _pull(self, point: Point) -> "Pull":
        program, system = self.program, self.system
        error = point.result.answer.error if point.tolerated else max(point.result.answer.error, EPS)
        doubtful = point.side * point.z + program.sign_noise(point, error)
        force = np.ldexp(doubtful, program.z_exponents)[program.limited & (point.side != FREE)].max(initial=0.0)
        # |W F d| is at least this times |F d|, since no eigenvalue of a correlation matrix exceeds its largest row sum.
        least = system.root_weights[0].min()
        if system.correlation is not None:
            least /= np.sqrt(abs(system.correlation.K).sum(axis=1).max())
        return Pull(force / least**2, np.sqrt(system.squares(point.result.residual[:, None])[0]) / least)


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """The `certificate` of a direction towards other minima, or else their largest relative `distance` from x."""

    certificate: Certificate | None = None
    distance: float = 0.0


@dataclass(frozen=True)
class Pull:
    """How far the objective may still fall from x, along a feasible d whose weakly active slacks sum to t.

    At the minimum, |F d|^2 <= force * t, and |F d| <= misfit.
    """

    force: float
    misfit: float


@dataclass(frozen=True, eq=False)
class Cone:
    """The directions from a minimum x along which the objective may stay the same.

    The System's soft rows are those of the objective, and its weights do not matter. The other arrays are for its exact
    rows followed by its unknowns: the `side` at which each touches a limit, whether it does so `weakly`, and by how
    much it `clears` that limit. A direction counts as null up to the rank tolerance where a solver has dropped it, or
    where a Hessian has been rounded. Elsewhere the check is `strict`: the direction must cancel in every row.
    """

    system: System
    x: np.ndarray
    side: np.ndarray
    weakly: np.ndarray
    clears: np.ndarray
    options: Options
    strict: bool
    pull: Pull | None = None

    @classmethod
    def at(cls, program: Program, point: Point, weak: np.ndarray, system: System, options: Options) -> "Cone":
        """The cone at an optimal point whose `weak` rows may have no multiplier.

        The System has the program's first rows and unknowns: as it was given them if it is a sum of squares, and
        otherwise as it has scaled them.
        """
        rows = np.append(np.arange(system.exact), program.p + np.arange(system.n))
        side = np.where(point.side == FREE, program.nearly_touched(point.x), point.side)
        weakly = program.limited & (side != FREE) & (weak | (point.side == FREE))
        below, above = program.slacks(point)
        x, clears = point.x, np.where(weakly, np.where(side == LOWER, below, above), 0.0).clip(0)
        if program.squares:
            x, clears = np.ldexp(x, program.x_exponents), np.ldexp(clears, program.row_exponents)
        strict = program.squares and point.result.unique
        return cls(system, x[: system.n], side[rows], weakly[rows], clears[rows], options, strict)

    def ambiguity(self, face_is_singular: bool, hint: np.ndarray | None = None) -> Ambiguity:
        """The `hint` is a null vector of the face that was solved, which mostly saves a factorization."""
        touching = self.side != FREE
        if face_is_singular:
            if hint is not None and (certificate := self._checked(hint) or self._checked(-hint)):
                return Ambiguity(certificate)
            if (line := self._null_vector(touching)) is not None:
                return self._shown(line, touching)
        if not self.weakly.any() or (self.pull is None and self._is_determined_by(touching & ~self.weakly)):
            return Ambiguity()
        try:
            return self._by_least_squares()
        except Failure:
            return Ambiguity(distance=np.inf)

    @cached_property
    def _K(self) -> sparse.csr_array:
        system = self.system
        return as_csr(sparse.vstack([system.exact_rows, unit_rows(np.arange(system.n), system.n)], format="csr"))

    def _face(self, active: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows that must cancel if the `active` limits stay so, and the unknowns that may then move."""
        system = self.system
        return system.F[np.append(np.ones(system.soft, bool), active[: system.exact])], ~active[system.exact :]

    def _is_determined_by(self, active: np.ndarray) -> bool:
        rows, free = self._face(active)
        return free.sum() <= rows.shape[0] and not self._solver(rows, free).nullity

    def _null_vector(self, active: np.ndarray) -> np.ndarray | None:
        rows, free = self._face(active)
        if not (solver := self._solver(rows, free)).nullity:
            return None
        d = np.zeros(len(free))
        d[free] = null_vector(solver)
        return d

    def _solver(self, rows: sparse.csr_array, free: np.ndarray) -> DeflatedSolver:
        return DeflatedSolver(Plan.of(System.plain(rows[:, free], units=self.system.units[free]), self._options))

    @cached_property
    def _options(self) -> Options:
        return replace(self.options.auxiliary(), rank_tol=self.options.rank_tol)

    def _by_least_squares(self) -> Ambiguity:
        system, side, weakly = self.system, self.side, self.weakly
        w = (-side * weakly).astype(float) @ self._K
        if not w.any():  # the normals cancel, so none of the limits can be left without missing another
            return Ambiguity()
        length = float(np.ldexp(1.0, np.frexp(abs(w).max())[1]))
        touching = np.flatnonzero(side[: system.exact])
        rows = np.append(touching, system.exact + np.arange(system.n))
        F = sparse.vstack([system.F[: system.soft], sparse.csr_array(w[None] / length), self._K[touching]], "csr")
        on_cone = System(
            F=as_csr(F),
            root_weights=widen(np.ones(system.soft + 1)),
            units=np.ones(system.n),
            exact_scales=np.ones(len(touching)),
        )
        g = widen(np.eye(1, F.shape[0], system.soft)[0])
        lower = np.where((side == FREE) | (weakly & (side == UPPER)), -np.inf, 0.0)[rows]
        upper = np.where((side == FREE) | (weakly & (side == LOWER)), np.inf, 0.0)[rows]
        directions = replace(_Directions.of(on_cone, g, lower, upper, self._options), length=length)
        point = Search(directions.program, self._options, directions, None).run().point

        d = point.result.answer.x[0]
        active = side != FREE
        active[rows] = point.side[directions.exact.rows] != FREE
        if directions.has_no_image(point) and (found := self._shown(d, active)).certificate:
            return found
        if not self.clears[weakly].any() and self.pull is None:
            return Ambiguity()
        # Stationarity says that F'F d is a combination of the inward normals, with these weights. That sum of the
        # slacks is the same at all minima, so none has a much larger one than x.
        image, gap = norm(point.result.residual[:-1]), point.result.residual[-1]
        z = np.zeros(len(side))
        z[rows] = np.ldexp(point.z, directions.program.z_exponents)[directions.exact.rows]
        weights = (gap / length - side * z)[weakly]
        least = max(weights.min(), 0.0)
        slacks = self.clears[weakly].sum() + ratio(abs(weights) @ self.clears[weakly], least)
        if self.pull is not None:
            # For each e in the cone, |F d| |F e| is at least that sum of its slacks.
            growth = ratio(least, image)
            slacks += min(ratio(self.pull.force, growth**2), ratio(self.pull.misfit, growth))
        # x moves furthest for its slacks along d, the direction in which the objective grows least.
        reach = max(ratio(norm(system.units * d), w @ d), system.units[w != 0].max())
        return Ambiguity(distance=ratio(slacks * reach, norm(system.units * self.x)))

    def _shown(self, d: np.ndarray, active: np.ndarray) -> Ambiguity:
        """The certificate of a direction that keeps the `active` limits. Without one, nothing is known."""
        rows, free = self._face(active)
        units = self.system.units
        certificate = certified(
            lambda v: self._checked(v / units),
            scale(rows, columns=1 / units),
            units * d * free,
            self.options,
            support(d * free, ROUGH_VECTOR),
        )
        return Ambiguity(certificate, 0.0 if certificate else np.inf)

    def _checked(self, d: np.ndarray) -> Certificate | None:
        """The direction is tried without its small entries first, so that rounding errors name no innocent unknown."""
        large = np.where(abs(d) > np.sqrt(EPS) * abs(d).max(), d, 0.0)
        return self._checked_as_given(large) or self._checked_as_given(d)

    def _checked_as_given(self, d: np.ndarray) -> Certificate | None:
        """The rows are the caller's but for powers of two. The check and its vector are in the caller's units."""
        system, K, units = self.system, self._K, self.system.units
        d = np.where((self.side[system.exact :] * d > 0) & (abs(d) <= ROUNDING * abs(d).max()), 0.0, d)
        leaves = self.weakly & (-self.side * (K @ d) > ROUNDING * (abs(K) @ abs(d)))
        rows, free = self._face((self.side != FREE) & ~leaves)
        if d[~free].any():
            return None
        tolerance = self.options.rank_tol
        if not self.strict:
            tolerance = RankTest(as_csr(rows[:, free]), tolerance).tolerance
        certificate = checks.null_vector(scale(rows, columns=1 / units), units * d, tolerance)
        if certificate is None or (self.side * (K @ (certificate.vector / units)))[leaves].max(initial=0.0) > 0:
            return None
        return certificate


@dataclass(frozen=True, eq=False)
class _Directions(Squares):
    """Least squares on the cone, where the last row is w / length. No error is estimated.

    The search need not reach the optimum. It ends at any feasible direction without an image, and at any solved face
    whose multipliers show that there is none.
    """

    length: float = 1.0

    def has_no_image(self, point: Point) -> bool:
        """Whether the residual is small enough for the direction to be worth a check."""
        return bool(norm(point.result.residual) <= np.sqrt(EPS) * norm(point.result.answer.x[0]))

    def confirmed(self, search: Search, guess: Point) -> Point | None:
        point = self.exact.solve_as_given(guess)
        is_null = norm(point.result.residual) <= ROUNDING * norm(point.result.answer.x[0])
        if point.settled and is_null and not self.program.violated(point.x)[self.exact.rows].any():
            return point
        if point.settled and not self.has_no_image(point) and self._keeps_weights(point):
            return point
        return super().confirmed(search, point)

    def _keeps_weights(self, point: Point) -> bool:
        """Whether no multiplier takes much from the weight that the last row of the objective gives each normal."""
        program = self.program
        wrong = np.ldexp(point.side * point.z, program.z_exponents)[program.limited].max(initial=0.0)
        return bool(wrong <= (1 - _WEIGHT_KEPT) * point.result.residual[-1] / self.length)

    def assessed(self, search: Search, point: Point) -> Optimum:
        return Optimum(point=self.finished(search, point), final=True)
