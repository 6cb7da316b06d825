"""The steps of refinement under bounds, each a Descent on a face that the iterative method has probed."""

import math
from itertools import count

import numpy as np

from ...kernels.doubledouble import plus, widen
from ...problem.goal import Goal
from ...solver.assessment import TRUSTED_ERROR
from ...solver.forces.estimates import CONSISTENT, FORCE_TOL
from ...solver.krylov import noise
from ...solver.krylov.preconditioners import Diagonal
from ...solver.krylov.probe import Findings, step_limit
from ...solver.krylov.products import Products
from ...support.precision import EPS, ZERO, norm, ratio
from . import Box, embedded
from .descent import Descent

# The fall of the force in one Descent. Its recurrence drifts from the true one by EPS times a factor that grows with
# the condition, and this allows 4,500. A smaller value iterates on that drift, and a larger one takes more steps.
_DROP = 1e-12
# For a gain that is a power estimate, and for the norms of an operator's columns, whose squares may be 8 times too low.
_MARGIN = 4.0
# An operator's rounding errors are taken at their worst while that leaves an estimate below this, far from a warning.
# Beyond it, further steps sample their effect, each to the given share of itself.
_HARMLESS_NOISE, _SAMPLE_ERROR = TRUSTED_ERROR / 1e3, 0.1
# A relative change of x that changes the rounding of every product, also in single precision.
_SAMPLE_DISTANCE = 1e-3


class Balance:
    """The force at a double-double x, and the weighted norms of the residual (`misfit`) and of its `terms`."""

    def __init__(self, products: Products, g: np.ndarray, box: Box, x: np.ndarray) -> None:
        system = products.system
        r = products.residual(x[:, :, None], g[:, :, None])
        self.x = x
        self.room = box.around(x)
        self.force = products.gradient(products.forces(r, np.empty((2, 0, 1))), None)[:, 0]
        self.misfit = norm(system.root_weights[0] * r[0, :, 0])
        self.length = norm(np.sqrt(products.diagonal) * x[0])
        self.terms = self.length + norm(system.root_weights[0] * g[0])

    def fits_exactly(self, energy: float = 0.0) -> bool:
        """Whether the rounding of the data, and an error of this energy, explain the misfit."""
        return self.misfit <= CONSISTENT * self.terms + energy


class Conditioning:
    """What the probe has found out about a face, whose columns have the squared norms `diagonal`.

    Attributes:
        root: The energy of the error is at most this times the `size` of the force.
        gain: The norm of the error, in the caller's variables, is at most this times its energy.
        scale: The typical size of a force that has the norm 1 for columns of the norm 1.
    """

    def __init__(self, findings: Findings | None, diagonal: np.ndarray) -> None:
        """A face without unknowns has no findings."""
        self.findings = findings
        self.root = self.gain = self.scale = 0.0
        if findings is not None:
            preconditioner = findings.space.preconditioner
            self.root = math.sqrt(2 * findings.reach)
            self.gain = self.root * findings.space.gains[1] * (1.0 if isinstance(preconditioner, Diagonal) else _MARGIN)
            sample = np.sqrt(diagonal) * np.random.default_rng(31).choice([-1.0, 1.0], len(diagonal))
            self.scale = self.size(sample) / math.sqrt(len(diagonal))

    @property
    def is_singular(self) -> bool:
        return self.findings is not None and self.findings.deficient

    def size(self, force: np.ndarray) -> float:
        """Its norm in the metric of the preconditioner."""
        if self.findings is None:
            return 0.0
        return math.sqrt(abs(force @ self.findings.space.preconditioner(force[:, None])[:, 0]))


class BoundedIteration:
    """Refines the unknowns `near`, whose `face` has been probed. The others stay on their bounds."""

    mu: float | None = None
    accelerated = False

    def __init__(
        self,
        products: Products,
        g: np.ndarray,
        box: Box,
        start: Balance,
        near: np.ndarray,
        face: Conditioning,
        goal: Goal,
    ) -> None:
        self._products = products
        self._g = g
        self._box = box
        self._near = near
        assert face.findings is not None
        self._findings = face.findings
        self._face = face
        self._goal = goal
        self.balance = start
        self._left = math.inf  # the size of the force that the last step has left, by its recurrence

    @property
    def x(self) -> np.ndarray:
        return self.balance.x[:, :, None]

    def step(self) -> np.ndarray:
        balance, descent, units = self.balance, self._descent(), self._products.system.units[self._near]
        aim = self._aim(descent.size)
        share = 0.0
        if not self._products.are_exact and descent.size > _MARGIN * self._left:  # the force is the operator's noise
            aim = max(aim, self._harmless_length / (self._face.gain * self._face.root) / 2)
            share = _SAMPLE_ERROR / (self._face.gain * self._face.root)
        if descent.size > 2 * aim:
            steps, limit = count(), 2 * step_limit(self._findings)
            descent.run(lambda step: max(aim, share and share * norm(units * step)), lambda *_: next(steps) < limit)
        self._left = descent.size
        dx = embedded(descent.step, self._near)
        if dx.any():
            self.balance = Balance(self._products, self._g, self._box, self._box.moved(balance.x, dx))
        return dx[:, None]

    def accelerate(self) -> bool:
        return False

    def keep(self, columns: np.ndarray) -> None:
        """There is only one."""

    def multipliers(self) -> np.ndarray:
        return np.empty((0, 1))

    def unseen_errors(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        size = self._descent().size if self._products.are_exact else self._left
        length = self._face.gain * (self._face.root * size + EPS**2 * self.balance.terms)
        is_zero = max(self._norm_of_x, length) <= ZERO * self._products.system.units.min()
        lengths = {"remainder of the iteration": length, noise.ROUNDING: self._operators_rounding()}
        return {name: np.array([0.0 if is_zero else ratio(part, self._norm_of_x)]) for name, part in lengths.items()}

    def energy(self) -> float:
        """The bound on that of the error, which is also one on the error of the weighted residual."""
        rounding = EPS**2 if self._products.are_exact else EPS
        return self._face.root * self._descent().size + rounding * self.balance.terms

    def _operators_rounding(self) -> float:
        """How far an operator's rounding errors may have moved x, although the last force does not show them.

        Near one x they are much the same in each force, so they are sampled at another. Where they could do harm, the
        steps have sampled their effect. That leaves a mismatch of the two products, which every force repeats.
        """
        balance, products, face = self.balance, self._products, self._face
        if products.system.operator is None:
            return 0.0
        shares = _SAMPLE_DISTANCE * np.random.default_rng(32).standard_normal(len(self._near))
        move = shares * balance.x[0] * self._near
        other = Balance(products, self._g, self._box, plus(balance.x, widen(move)))
        drift = other.force + products.normal(move[:, None])[:, 0] - balance.force
        gain = face.gain * face.root
        # A sample with few entries is small by chance more often.
        margin = max(noise.MARGIN, noise.UNSAMPLED_MARGIN / self._near.sum() ** 2)
        sampled = min(margin * gain * face.size(drift[self._near]), self._harmless_length / 2)
        return sampled + noise.MARGIN * gain * face.scale * products.system.operator.operator.mismatch * balance.misfit

    @property
    def _harmless_length(self) -> float:
        return (_HARMLESS_NOISE if self._goal.rtol is None else self._goal.tolerance) * self._norm_of_x

    def _aim(self, size: float) -> float:
        """The size of the force that leaves x, the signs of the multipliers and the residuals accurate enough."""
        balance, products = self.balance, self._products
        energy = min(
            self._goal.tolerance * self._norm_of_x / self._face.gain,
            clearances(products, balance)[~self._near].min(initial=math.inf),
        )
        if not self._goal.is_loose and not balance.fits_exactly():
            energy = min(energy, FORCE_TOL * balance.misfit / 2.0**products.system.spread)
        rounding = (EPS**2 if products.are_exact else EPS / 4) * balance.length
        return float(max(energy / self._face.root / 4, _DROP * size, rounding * self._face.scale))

    def _descent(self) -> Descent:
        space, near, balance = self._findings.space, self._near, self.balance
        diagonal = self._products.diagonal[near]
        return Descent(
            space.products.normal, space.preconditioner, diagonal, balance.room.part(near), balance.force[near]
        )

    @property
    def _norm_of_x(self) -> float:
        return norm(self._products.system.units * self.balance.x[0])


def clearances(products: Products, balance: Balance) -> np.ndarray:
    """For each unknown, the energy of an error that cannot take it off its bound. It is zero for one that is free."""
    lengths = np.sqrt(np.where(products.diagonal > 0, products.diagonal, 1.0))
    return balance.room.pressure(balance.force) / (margin_of_lengths(products) * lengths)


def margin_of_lengths(products: Products) -> float:
    """By how much a weighted column may be longer than a `diagonal` says that is sampled or has no correlations."""
    return (1.0 if products.are_exact else _MARGIN) * math.sqrt(products.system.amplification)
