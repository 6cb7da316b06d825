"""Conjugate gradients on a face of a box, with projections that change many bounds at once.

This is the method of Moré and Toraldo (SIAM J. Optim. 1, 1991), with Dostál's rule for leaving a face (SIAM J. Optim.
7, 1997): conjugate gradients go on while their residual is larger than what is wrong with the face itself.
"""

from collections.abc import Callable

import numpy as np

from ...linalg.conjugate_gradients import ConjugateGradients, Product
from . import Box

# Armijo's rule, with the constant of Moré and Toraldo: a step must gain this share of what its slope promises.
_SUFFICIENT = 0.01
_HALVINGS = 30  # a cap; a step of 1e-9 that still gains nothing is lost in rounding


class Descent:
    """Seeks the `step` within the box that minimises step'N step / 2 - force'step.

    `normal` multiplies a column by N, whose `diagonal` need only be rough, and `preconditioner` by inverse(M).

    Attributes:
        step: The best so far, which is within the box.
        force: That at the step, by its recurrence.
        size: The norm of its projected part, in the metric of inverse(M).
    """

    def __init__(
        self, normal: Product, preconditioner: Product, diagonal: np.ndarray, box: Box, force: np.ndarray
    ) -> None:
        self._normal = normal
        self._preconditioner = preconditioner
        self._diagonal = np.where(diagonal > 0, diagonal, 1.0)
        self._box = box
        self._arrive(np.zeros(len(force)), force)

    def run(self, aim: Callable[[np.ndarray], float], goes_on: Callable[[np.ndarray, float], bool]) -> None:
        """Descend until the size is at most the `aim` for the step, or no step gains any more.

        `goes_on` is told of each iterate and its size, and may end the run. Such an iterate may be outside the box.
        """
        may_go_on = True
        while may_go_on and self.size > aim(self.step):
            direction, force, may_go_on = self._on_face(aim, goes_on)
            target = self.step + direction
            if direction.any() and np.array_equal(self._box.clipped(target), target):
                self._arrive(target, force)
            elif (length := self._search_along(direction)) < 1:
                # An unknown very near its bound can block that direction. It cannot block the gradient's.
                may_go_on &= self._search_along(self._steepest()) > 0 or length > 0

    def _on_face(
        self, aim: Callable[[np.ndarray], float], goes_on: Callable[[np.ndarray, float], bool]
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """A direction for the unknowns that no bound holds, the force at its end, and the last word of `goes_on`."""
        box, start, diagonal = self._box, self.step, self._diagonal
        is_free = ((box.lower < start) & (start < box.upper)) | (box.projected(self.force, start) != 0)
        mask = is_free[:, None].astype(float)
        run = ConjugateGradients(self._normal, lambda R: mask * self._preconditioner(mask * R), self.force[:, None] + 0)
        while True:
            run.step()
            target, force = start + run.X[:, 0], run.R[:, 0]
            excess = target - box.clipped(target)
            on_face = force * mask[:, 0]
            on_bounds = box.projected(force - on_face, start)
            wrong = excess @ (diagonal * excess) + on_bounds @ (on_bounds / diagonal)
            may_go_on = goes_on(target, run.size[0])
            if not may_go_on or run.broken[0] or run.size[0] <= aim(target) / 2:
                return run.X[:, 0], force, may_go_on
            if wrong > on_face @ (on_face / diagonal):
                return run.X[:, 0], force, True

    def _steepest(self) -> np.ndarray:
        """The step along the scaled projected force that would be best without the bounds."""
        direction = self._box.projected(self.force, self.step) / self._diagonal
        curvature = direction @ self._normal(direction[:, None])[:, 0]
        return direction * (self.force @ direction / curvature if curvature > 0 else 0.0)

    def _search_along(self, direction: np.ndarray) -> float:
        """Move along the projection of a direction onto the box. Returns the share of it that was taken."""
        for length in 0.5 ** np.arange(_HALVINGS):
            target = self._box.clipped(self.step + length * direction)
            change = target - self.step
            if (slope := self.force @ change) > 0:
                image = self._normal(change[:, None])[:, 0]
                if slope - change @ image / 2 >= _SUFFICIENT * slope:
                    self._arrive(target, self.force - image)
                    return float(length)
        return 0.0

    def _arrive(self, step: np.ndarray, force: np.ndarray) -> None:
        self.step = step
        self.force = force
        projected = self._box.projected(force, step)
        self.size = float(np.sqrt(abs(projected @ self._preconditioner(projected[:, None])[:, 0])))
