"""What polishing is asked to do, and when it has done enough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS, complement
from ..answer import Answer
from ..assessment import Assessment, Outcome
from ..methods.layered_refinement import words_for
from .basis import Basis
from .conditions import Conditions
from .estimates import CONSISTENT, FORCE_TOL, Forces

# The least error of an unknown that is sought, beside data of size 1. One of EPS^3 then has all its digits.
_DEEPEST = EPS**4

Steps = Iterator[tuple[Forces, float]]  # after each correction: the forces, and the largest error of the polished x


@dataclass(frozen=True, eq=False, kw_only=True)
class Polished(Outcome):
    """Its assessment is that of the forces."""

    forces: Forces


@dataclass(frozen=True, eq=False)
class Task:
    """`wanted` marks the unknowns whose errors are to be measured. The forces may keep the relative `tolerance`."""

    conditions: Conditions
    answer: Answer
    size: np.ndarray
    options: Options
    wanted: np.ndarray
    tolerance: float
    basis: Basis

    @property
    def is_thorough(self) -> bool:
        """Whether each force is to get its own digits. Otherwise one more solve does for an ordinary problem."""
        return self.tolerance <= FORCE_TOL and (self.conditions.system.stiff or bool(self.wanted.any()))

    @property
    def words(self) -> int:
        return words_for(self.conditions.system)

    def outcome(self, forces: Forces) -> Polished:
        """Forces that are far below their errors become zero, and dependent rows share their multipliers."""
        system, shared = self.conditions.system, self.basis.shared
        forces = replace(forces.without_noise(system), is_polished=True)
        if shared is not None:
            forces = replace(forces, multipliers=shared(forces.multipliers[:, 0])[:, None])
        error = forces.error(system, CONSISTENT * self.size)[0]
        return Polished(forces=forces, assessment=Assessment().plus("error of the forces", error, measured=True))

    def until_done(self, steps: Steps) -> Forces:
        """The first forces that are good enough, or else the last."""
        for forces, x_error in steps:
            if self._is_done(forces, x_error):
                break
        return forces

    def first_multipliers(self) -> np.ndarray:
        """Those of the dropped rows stay as they are here."""
        assert self.answer.multipliers is not None
        y = np.nan_to_num(self.answer.multipliers, posinf=0.0, neginf=0.0)
        if self.basis.shared is not None:
            y[complement(self.basis.kept, len(y))] = 0
        return y

    def held_multipliers(self) -> np.ndarray:
        """Those of the dropped rows, with zeros for the others."""
        held = self.first_multipliers()
        held[self.basis.kept] = 0
        return held

    def reduced_side(self, g: np.ndarray) -> np.ndarray:
        return self.conditions.system.spliced(g, len(self.basis.free), self.basis.kept)

    def _is_done(self, forces: Forces, x_error: float) -> bool:
        system = self.conditions.system
        if not self.is_thorough:
            return bool(forces.error(system, CONSISTENT * self.size)[0] <= self.tolerance)
        sizes = abs(self.answer.x[0])
        if self.wanted.any() and x_error > max(EPS * sizes[self.wanted].min(), _DEEPEST * sizes.max()):
            return False
        # A light row between two heavy ones has a force that is smaller than the others by the ratio of the weights.
        # So a residual counts as zero only far down.
        least = EPS * CONSISTENT * max(4.0**-system.spread, EPS**2) * self.size
        if system.stiff:
            forces = _with_zeros_settled(forces, system, least, CONSISTENT * self.size * system.weight_range[0] ** 2)
        return bool(forces.error(system, least, each_alone=True)[0] <= EPS)


def _with_zeros_settled(forces: Forces, system: System, residual: np.ndarray, force: np.ndarray) -> Forces:
    """With no error for the forces that cannot be told from zero, if they surely count as zero.

    For that they must be below the `residual` and the `force`. A heavy row may pass on the tiny force of a light one,
    so they must also be below the last digit of every other force.
    """
    w, of_rows, of_multipliers = system.root_weights[0, :, None], forces.residual_errors, forces.multiplier_errors
    errors = system.whitened_bound(of_rows)
    sizes = abs(forces.whitened)
    force = np.minimum(force, EPS * (w * sizes)[sizes > errors].min(initial=np.inf))
    is_zero = (sizes <= errors) & (errors <= np.minimum(w * residual, force / w))
    is_zero_multiplier = (abs(forces.multipliers) <= of_multipliers) & (of_multipliers <= force)
    return replace(
        forces,
        residual_errors=np.where(is_zero, 0.0, of_rows),
        multiplier_errors=np.where(is_zero_multiplier, 0.0, of_multipliers),
    )
