"""The step from a linearisation: damped, within the bounds, and with the curvature if that is needed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConflictError, ConvergenceError, RankWarning
from ..inequalities import bounded
from ..problem.limits import Limits
from ..problem.options import Options
from ..support.caching import cached_property
from ..support.messages import withheld
from ..support.precision import norm, ratio
from .algebra.matrices import product
from .algebra.reweighting import ATTEMPTS, Duals, best_share, outcome
from .algebra.rough import Rough
from .curvature import Curvature, newton
from .linear import Refined, Solver, Solvers, problem_of, sides
from .linearisation import Linearisation
from .losses import Bends
from .objective import Point
from .scaling import MarquardtScaling

# Exchanges of the unknowns that are held at their bounds, the last of them by the search of `solve`. Each costs a
# factorization, and they may cycle. With fewer, the dearer search runs where another exchange would have done.
_EXCHANGES = 4
# Where the curvature outweighs the normal matrix by the factor _DOMINANT, that matrix is too near to singular to
# precondition Newton's equations. A damping of the share _KEPT_DAMPING of the curvature then stays on, so that the
# ratio along the step is at most 1000. More damping shortens Newton's step; less costs steps of conjugate gradients.
_DOMINANT = 100
_KEPT_DAMPING = 1e-3
_TINY = 1e-280  # a smaller sum of squares may have lost terms to underflow


@dataclass(eq=False)
class Step:
    """A step p, from the point at which its `solver` was built.

    Attributes:
        y: The multipliers of the exact rows.
        side: -1 or 1 for each unknown that the step leaves at its lower or upper bound.
        forces: The multipliers of these bounds.
        plain: If this is a Newton step, the Gauss-Newton step from which it was found.
        bend: p'S p for a Newton step.
        bends: The part of the loss's curvature that the solver includes.
        change: A p.
        pulls: The change that the solver expects in the gradient of the cost with respect to r.
        gaps: What the step leaves of them, to first order.
        effect: The length of the change, as the solver weighs it.
        gain: The decrease of the cost in the Gauss-Newton model. With `bends`, that model has the loss itself, so
            that the quality of the step judges only the functions.
        overshot: None, unless the loss takes away most of the gain that the `bends` predict. Then the blocks to blame.
    """

    solver: Solver
    scaling: MarquardtScaling
    damping: float
    p: np.ndarray
    y: np.ndarray
    side: np.ndarray
    forces: np.ndarray
    plain: "Step | None" = None
    bend: float = 0.0

    def __post_init__(self) -> None:
        here = self.here = self.solver.here
        self.change = product(here.A, self.p)
        self.gaps = here.point.gaps + product(here.B, self.p) if len(here.point.gaps) else here.point.gaps
        self.bends = self.solver.bends if isinstance(self.solver, Rough) else None
        self.pulls = self.change if self.bends is None else self.change + self.bends @ self.change
        energy = float(self.change.dot(self.pulls))
        self.effect = (
            math.sqrt(max(energy, 0.0)) if self.bends is not None or _TINY < energy < math.inf else norm(self.change)
        )
        self.gain = -float(self.change.dot(here.r) + energy / 2)
        self.overshot: np.ndarray | None = None
        if self.bends is not None and self.plain is None:
            self.gain, self.overshot = outcome(here, self.p, self.change, self.pulls, self.restraint)

    @property
    def scales(self) -> np.ndarray:
        return self.scaling.scales

    @cached_property
    def restraint(self) -> float:
        """The root of the damping term."""
        return norm(self.solver.diagonal * self.p)

    @property
    def knows_rank(self) -> bool:
        """Whether the solver can be trusted in all directions, so that the iteration may end with this step."""
        return isinstance(self.solver, Refined) or self.solver.proves_full_rank

    @property
    def may_be_singular(self) -> bool:
        """Whether the refined solver has found a null space, or a damping could hide one."""
        return isinstance(self.solver, Refined) and (self.damping > 0 or self.solver.model.nullity != 0)

    @property
    def is_held_back(self) -> bool:
        """Whether the damping, and not the model, decides its length."""
        return self.restraint > math.hypot(self.effect, math.sqrt(abs(self.bend)))

    def taken(self, correction: np.ndarray | None = None) -> Point:
        p = self.p if correction is None else self.p + correction
        return self.here.objective.at(_held(self.here, self.here.x + p, self.side))

    def towards(self, other: "Step") -> "Step":
        """The best step between this one and another on the same face, if the functions are linear."""
        t = best_share(self.here, self.p, other.p - self.p, self.solver.diagonal)
        p, y, forces = ((1 - t) * getattr(self, name) + t * getattr(other, name) for name in ("p", "y", "forces"))
        between = replace(self, p=p, y=y, forces=forces)
        between.gain = outcome(self.here, p, between.change, between.pulls, between.restraint)[0]
        return between if between.gain > self.gain else self

    def response(self, changes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The move that takes back these changes of the residuals and the gaps."""
        return self.solver.solve(_felt(self.solver, changes), gaps)[0]

    def correction(self, reached: Point, last: np.ndarray) -> np.ndarray:
        """The second-order correction. It takes back what the linearisation has missed, `last` having been applied."""
        here, p = self.here, self.p + last
        missed = reached.residuals - here.point.residuals - product(here.rows, p)
        return self.response(missed, reached.gaps - here.point.gaps - product(here.B, p))


class Stepper:
    """Keeps what one step hands to the next: the analysis, the scaling, and the bounds that hold.

    Attributes:
        refined: Whether all steps need the refined solver.
        curved: Whether they are Newton's.
        softening: Factors that make stiff weights fit for a rough factor.
    """

    def __init__(self, options: Options, n: int) -> None:
        self.solvers, self._side = Solvers(options), np.zeros(n, np.int8)
        self.restart(None)

    def restart(self, softening: np.ndarray | None) -> None:
        """Begin on an objective with other weights."""
        self.softening, self.refined, self.curved = softening, softening is not None, False
        self._scaling: MarquardtScaling | None = None
        self._last: Step | None = None
        self._least_damping = 0.0
        self._duals = Duals()

    def back_at(self, step: Step) -> Linearisation:
        """Forget the points after the start of this step, which has failed."""
        self._scaling = step.scaling.cautioned(step.p)
        return step.here

    def step(
        self, here: Linearisation, damping: float, share: float, tolerance: float, refined: bool = False
    ) -> Step | None:
        """The step that closes this `share` of the gaps, or None if the bounds forbid that.

        Newton's equations are solved to the relative `tolerance`.
        """
        last, refined = self._last, refined or self.refined
        if (
            last
            and last.here is here
            and last.solver.is_undamped
            and not (damping or refined or self.curved or len(last.y))
        ):
            return last
        self._scaling = MarquardtScaling.of(here, self._scaling, self.softening)
        self._least_damping *= self.curved
        damping, gaps = max(damping, self._least_damping), here.point.gaps if share == 1 else share * here.point.gaps
        if not here.objective.is_bounded:
            self._last = step = self._on_face(self._scaling, damping, gaps, self._side, refined)
            return self._newton(step, gaps, tolerance) if self.curved else step
        lower, upper = here.objective.bounds[0] - here.x, here.objective.bounds[1] - here.x
        kept = self._side
        if np.count_nonzero(kept):
            kept = kept * np.where(kept < 0, lower == 0, upper == 0)
        side: np.ndarray | None = np.where(lower == upper, np.int8(-1), kept)
        for exchange in range(_EXCHANGES + 1):
            if side is None:
                return None
            step = self._on_face(self._scaling, damping, gaps, side, refined)
            if not (np.count_nonzero(side) or np.count_nonzero((step.p > upper) | (step.p < lower))):
                break
            leaving = (side * step.forces > 0) & (lower < upper)
            entering = ((step.p > upper).astype(np.int8) - (step.p < lower)) * (side == 0)
            if exchange == _EXCHANGES or not (np.count_nonzero(leaving) or np.count_nonzero(entering)):
                break
            side = side * ~leaving + entering if exchange < _EXCHANGES - 1 else self._searched(step, gaps, lower, upper)
        self._side, self._last = step.side, step
        if self.curved and not step.p[step.side != 0].any():
            bent = self._newton(step, gaps, tolerance)
            return bent if ((lower <= bent.p) & (bent.p <= upper)).all() else step
        return step

    def _on_face(
        self, scaling: MarquardtScaling, damping: float, gaps: np.ndarray, side: np.ndarray, refined: bool
    ) -> Step:
        """The last attempt has the plain weights, under which no concave loss falls short of its model."""
        here, bolder = scaling.here, None
        if here.bends is None:
            return self._solved(scaling, damping, gaps, side, refined, None)
        for attempt in range(ATTEMPTS + 1):
            bends = self._duals.bends(here) if attempt < ATTEMPTS else None
            step = self._solved(scaling, damping, gaps, side, refined, bends)
            if step.overshot is None:
                break
            self._duals.forget(here, step.overshot)
            bolder = step
        if bolder is not None and not self.curved:
            step = step.towards(bolder)
        if isinstance(step.solver, Rough):
            self._duals.follow(here, step.pulls)
        return step

    def _solved(
        self,
        scaling: MarquardtScaling,
        damping: float,
        gaps: np.ndarray,
        side: np.ndarray,
        refined: bool,
        bends: Bends | None,
    ) -> Step:
        here, residuals, left = scaling.here, scaling.here.point.residuals, gaps
        diagonal = math.sqrt(damping) * scaling.scales if damping else np.zeros(len(side))
        solver = self.solvers.at(here, diagonal, side.astype(bool), scaling.units, refined, bends)
        moves = _held(here, here.x, side) - here.x if np.count_nonzero(side) else None
        if moves is not None and np.count_nonzero(moves):
            residuals, left = residuals + _felt(solver, product(here.rows, moves)), gaps + product(here.B, moves)
        p, y = solver.solve(residuals, left)
        if isinstance(solver, Rough) and not solver.closes(left, p):
            return self._solved(scaling, damping, gaps, side, True, None)
        if moves is not None:
            p = p + moves
        return Step(solver, scaling, damping, p, y, side, solver.forces(p, y))

    def _searched(self, step: Step, gaps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """The sides of the bounds that hold, by the search of `solve`."""
        problem = problem_of(step.here, step.solver.diagonal, np.zeros(len(lower), bool))
        b, d = sides(problem, step.here.point.residuals, gaps)
        try:
            with withheld(RankWarning):
                found = bounded.solve_one(
                    problem, b, d, Limits(problem.B[:0], lower, upper), self.solvers.options, None
                )
        except (ConflictError, ConvergenceError):
            return None
        return found.active["active_bounds"]

    def _newton(self, step: Step, gaps: np.ndarray, tolerance: float) -> Step:
        """Newton's step on the same face, or the given one if the curvature is negative."""
        solver, here, change, y = step.solver, step.here, step.pulls, step.y
        if self.softening is not None:  # stiff rows act as constraints, and their forces show only under softer weights
            here = here.under(here.objective.reweighted(self.softening))
            solver = self.solvers.at(here, solver.diagonal, solver.held, step.scaling.units, False)
            p, y = solver.solve(here.point.residuals, gaps)
            change = product(here.A, p)
        # The residuals after the step are nearer to those at the minimum, unless the step claims to remove them all.
        r = here.r + change if self.softening is not None or 2 * norm(change) < norm(here.r) else here.r
        normal = solver.solve(np.zeros(len(r)), gaps)[0] if gaps.any() else np.zeros(len(step.p))
        if (found := newton(solver, Curvature(here, r, y, step.bends), step.p, normal, tolerance)) is None:
            self._least_damping /= _DOMINANT
            return step
        bent = replace(step, p=found[0], bend=found[1], plain=step)
        damping = _KEPT_DAMPING * ratio(bent.bend, np.square(norm(step.scales * bent.p)))
        is_dominant = bent.bend > _DOMINANT * bent.effect * bent.effect and damping < math.inf
        self._least_damping = float(damping) if is_dominant else self._least_damping / _DOMINANT
        return bent


def _felt(solver: Solver, changes: np.ndarray) -> np.ndarray:
    """Changes of the residuals, less what the curvature of the loss in the solver's matrix makes of no account."""
    if not isinstance(solver, Rough) or solver.bends is None:
        return changes
    sigma = solver.here.objective.sigma
    return changes + sigma * (solver.bends @ (changes / sigma))


def _held(here: Linearisation, x: np.ndarray, side: np.ndarray) -> np.ndarray:
    lower, upper = here.objective.bounds
    return np.where(side < 0, lower, np.where(side > 0, upper, x)) if np.count_nonzero(side) else x
