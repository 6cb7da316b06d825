"""`harmonic`: the steady response to a load that oscillates, at many frequencies on one analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import AccuracyWarning, InputError
from ..problem import validation
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.validation import Matrix
from ..solver.assessment import warn_of_doubt
from ..support import memory
from ..support.messages import listing, warn, withheld
from ..support.threaded import threaded
from .constraints import Constraints
from .dynamic_stiffness import AtFrequency, DynamicStiffness
from .equilibrium import Equilibrium
from .matrices import rows_of, square


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyResponse(Equilibrium):
    """The complex amplitudes of a model. The motion at the angular frequency w is the real part of u exp(i w t).

    Attributes:
        u: The degrees of freedom, with a column for each frequency.
        reactions: By name, the force that each row of a constraint exerts, with a column for each frequency.
        error_estimate: Estimated relative 2-norm error of u, at the worst frequency.
        frequencies: In Hz, in the order in which they were given.
    """

    frequencies: np.ndarray

    def __repr__(self) -> str:
        count, names = len(self.frequencies), listing(list(map(repr, self.reactions))) or "none"
        band = f"{self.frequencies[0]:g} Hz" if count == 1 else f"{count:,} frequencies"
        if count > 1:
            band += f" from {self.frequencies.min():g} to {self.frequencies.max():g} Hz"
        return (
            f"<FrequencyResponse of {len(self.u):,} dofs at {band}: constraints {names}, "
            f"error estimate {self.error_estimate:.0e}>"
        )


@threaded
def harmonic(
    K: Matrix,
    M: Matrix,
    f: ArrayLike,
    constraints: Constraints,
    frequencies: ArrayLike,
    *,
    damping: Matrix | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> FrequencyResponse:
    """Solve (K + i w C - w² M) u = f + reactions, where w is 2π times each of the `frequencies`, and C is `damping`.

    The matrices may be complex or unsymmetric. f has shape (n,), or a column for each frequency. The values of the
    constraints are amplitudes, as f is. `rtol` is that of `fem.solve`, and holds at each frequency.

    Raises:
        InfeasibleError: Constraints contradict each other. The message names them.
        UnboundedError: A frequency is that of an undamped mode, or too low for the inertia to hold a free body.
        ConvergenceError: No solution was found, and no proof that there is none.
    """
    rows = rows_of(constraints, K)
    n = rows.size
    if not rows.held.all():
        message = f"a harmonic response is linear, so it cannot have the limits {rows.limits()}"
        raise InputError(f"{message}. Prescribe the dofs that are in contact, and leave the others free", "constraints")
    stiffness = DynamicStiffness(square(K, "K", n), _damping(damping, n), square(M, "M", n))
    frequencies = _frequencies(frequencies, stiffness.highest_frequency)
    count = len(frequencies)
    F = _loads(f, n, count)
    goal = Goal.asked(rtol, None, None, (n, 1), single=True)
    sides = rows.sides(None, 1)
    needed = np.dtype(complex).itemsize * (n + len(sides)) * count
    memory.require(needed, f"The response at {count:,} frequencies", "Split them among several calls.")

    U, Z = (np.empty((size, count), complex, order="F") for size in (n, len(sides)))
    options, model, errors = Options(threads=threads), None, np.zeros(count)
    doubts = {}
    for k in np.argsort(frequencies, kind="stable"):  # neighbours are scaled alike, and so can share the most
        model = AtFrequency(stiffness, frequencies, int(k), rows, options, like=model)
        U[:, [k]], Z[:, [k]], outcome = model.solve(F[:, [k]], sides, goal)
        with withheld(AccuracyWarning) as warnings:
            errors[k] = model.reported(outcome, goal)
        if warnings:
            doubts[int(k)] = warnings
        model.system.release()
    if doubts:
        _warn_of_the_worst(doubts, errors, frequencies)
    exact = rows.single  # a prescribed 0 would otherwise come out as 1e-32
    U[rows.dofs[exact]] = sides[exact]
    return FrequencyResponse(U, rows.by_name(Z), float(errors.max(initial=0.0)), rows.groups, frequencies)


def _warn_of_the_worst(doubts: dict[int, list[AccuracyWarning]], errors: np.ndarray, frequencies: np.ndarray) -> None:
    """A slender body has the same warning at hundreds of frequencies, so the others are only listed."""
    worst = max(doubts, key=lambda k: errors[k])
    for warning in doubts[worst]:
        warn(warning)
    if others := [f"{frequencies[k]:.10g} Hz" for k in doubts if k != worst]:
        warn_of_doubt(f"The accuracy is also in doubt at {listing(others)}. Solve at one of them alone to see why.")


def _damping(value: Any, size: int) -> sparse.csr_array:
    if value is None:
        return sparse.csr_array((size, size))
    if np.isscalar(value):
        raise InputError(
            f"damping must be a matrix, not {value!r}. Rayleigh's is alpha * M + beta * K. For a loss factor eta, "
            "give K * (1 + 1j * eta) as K",
            "damping",
        )
    return square(value, "damping", size)


def _frequencies(value: ArrayLike, highest: float) -> np.ndarray:
    name = "frequencies"
    array = np.atleast_1d(validation.numbers(value, name))
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}; give one number, or a list of them", name)
    validation.refuse_complex("fem.harmonic", frequencies=array)
    validation.refuse_where(~np.isfinite(array) | (array < 0), array, name, "each must be finite and at least 0")
    validation.refuse_where(array > highest, array, name, "the terms of the matrix would overflow")
    return array


def _loads(value: ArrayLike, size: int, count: int) -> np.ndarray:
    F = validation.right_hand_side(value, "f", size, "K")
    if F.ndim == 2 and F.shape[1] not in (1, count):
        message = f"f has {F.shape[1]} columns, but there are {count} frequencies"
        raise InputError(f"{message}: give shape ({size},), or a column for each frequency", "f")
    return np.broadcast_to(F if F.ndim == 2 else F[:, None], (size, count))
