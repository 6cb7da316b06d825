"""What a sample of the rows says of the iterative method, before any product with all of them."""

import numpy as np

from ...problem.system import System
from ...support.precision import ratio
from . import budget, multigrid
from .products import iteration_cost

_SAMPLED_ROWS = 256  # the energies are needed only to their order of magnitude, and a fixed number keeps this cheap
# The energy of a vector over that of a random one. So little implies a condition number of 1e3 or more, and conjugate
# gradients need sqrt(condition) ln(10) / 2, here some 36, iterations for each digit.
_SMOOTH = 1e-3
# The fewest iterations that are expected for the probe and one solve, which gain about 25 digits together: about one
# for each digit at best, and on a mesh about half of the 36 above. Higher values would rule out trials that succeed.
_FEWEST_STEPS = 30
_MESH_STEPS = 400


class Outlook:
    """`is_mesh` says that the rows hardly see a ramp along the numbers of the unknowns.

    They then link neighbours alone, and a diagonal preconditioner would be slow. A mesh that is numbered at random is
    not recognised here, and shows itself in the probe. `multigrid` has its predicted costs, if it suits the rows.
    """

    def __init__(self, system: System, rtol: float | None = None) -> None:
        self._system = system
        self.rtol = rtol
        self._step_cost = iteration_cost(system.F)
        constant, ramp = _energies(system) if system.soft and system.operator is None else (1.0, 1.0)
        self.is_mesh = ramp < _SMOOTH
        self.multigrid = multigrid.costs(system, constant)

    def least_cost(self, count: int) -> float:
        """The least that `count` right-hand sides can be expected to cost."""
        steps = (
            (_MESH_STEPS if self.is_mesh else _FEWEST_STEPS) * self._digits(count, self.rtol) / self._digits(1, None)
        )
        return min(steps * self._step_cost, self.multigrid_cost(count))

    def multigrid_cost(self, count: int) -> float:
        if self.multigrid is None:
            return np.inf
        setup, cycle = self.multigrid
        return setup + self._digits(count, self.rtol) * multigrid.ITERATIONS_PER_DIGIT * (cycle + self._step_cost)

    def _digits(self, count: int, rtol: float | None) -> float:
        return budget.probing_digits(self._system.n) + budget.solving_digits(count, rtol)


def _energies(system: System) -> tuple[float, float]:
    """The energies x'N x of a constant and of a ramp in the caller's variables, over that of a random vector."""
    rows = np.random.default_rng(30).integers(system.soft, size=_SAMPLED_ROWS)
    sample = system.F[rows]
    weights = system.root_weights[0, rows]
    owners = np.repeat(np.arange(len(rows)), np.diff(sample.indptr))
    # The floor on the units keeps the sums of squares in range.
    entries = sample.data * (weights / weights.max())[owners] / np.maximum(system.units[sample.indices], 1e-100)
    ramp = np.sqrt(12) * (sample.indices / max(system.n, 1) - 0.5)  # its mean square is 1
    constant, sloping = (np.square(np.bincount(owners, entries * vector)).sum() for vector in (1.0, ramp))
    return ratio(constant, entries @ entries), ratio(sloping, entries @ entries)
