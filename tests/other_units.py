"""Fits of one problem in other units and from other origins, and what differs between them."""

import warnings
from dataclasses import dataclass

import numpy as np
from regressions import complex_step

import sparselsq as sq


@dataclass
class Units:
    """The unknown that the solver sees is scale * (x + shift).

    The function takes the shift off first, as with a time less its epoch, unless it `rounds` the shifted unknown again.
    """

    scale: np.ndarray
    shift: np.ndarray
    rounds: bool = False

    def original(self, z):
        return z / self.scale - self.shift if self.rounds else (z - self.scale * self.shift) / self.scale

    @classmethod
    def drawn(cls, x0, seed):
        """Scales from 1e-30 to 1e30. Half of the unknowns are shifted far, and a sixth so that they start at 0.

        The shifts reach 1e7 of their size. With every third seed the function rounds them, and they reach 1e4.
        """
        rng, x0 = np.random.default_rng(seed), np.asarray(x0, float)
        rounds = seed % 3 == 2
        far = (
            rng.choice([-1, 1], len(x0)) * 10 ** rng.uniform(0, 4 if rounds else 7, len(x0)) * np.where(x0, abs(x0), 1)
        )
        shift = np.choose(rng.choice(3, len(x0), p=[1 / 3, 1 / 2, 1 / 6]), [0 * x0, far, -x0])
        return cls(10 ** rng.uniform(-30, 30, len(x0)), shift, rounds)


@dataclass
class Outcome:
    """In the original units. `complaints` are the classes of the warnings, or that of the error."""

    complaints: set
    x: np.ndarray | None = None
    cost: float = np.nan
    deviations: np.ndarray | None = None
    evaluations: int = 0


def fitted(fun, x0, analytic, units=None):
    x0, calls = np.asarray(x0, float), []
    units = units or Units(1.0, 0.0)
    scale, shift = units.scale, units.shift

    def seen(z):
        calls.append(1)
        return fun(units.original(z))

    jac = (lambda z: complex_step(fun)(units.original(z)) / scale) if analytic else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = sq.solve_nonlinear(seen, scale * (x0 + shift), jac)
        except sq.SparseLsqError as error:
            return Outcome({type(error).__name__})
        complaints = {one.category.__name__ for one in caught}
        deviations = None if complaints else np.sqrt(fit.factor.variances()) / scale
    return Outcome(complaints, units.original(fit.x), fit.cost, deviations, len(calls))


def difference(fun, plain, other, units):
    """What is not the same, beyond what the spacing of doubles at the shifted unknowns explains; or None."""
    if new := other.complaints - plain.complaints:
        return ", ".join(sorted(new))
    if plain.x is None:
        return None
    spacing = 4 * np.spacing(abs(plain.x) + abs(units.shift))
    blur = np.linalg.norm(abs(complex_step(fun)(plain.x)) @ spacing)
    if abs(np.sqrt(2 * other.cost) - np.sqrt(2 * plain.cost)) > 1e-7 * np.sqrt(plain.cost) + 10 * blur + 1e-13:
        return f"the cost is {other.cost:.6g}, not {plain.cost:.6g}"
    if plain.deviations is None:
        return None
    if (plain.deviations > 1e6 * np.maximum(abs(plain.x), 1)).any():  # the Jacobian is singular at the minimum
        return None
    # A millionth of a standard error, or else the move that the rounding of the unknowns calls for.
    allowed = plain.deviations * (1e-6 * np.sqrt(plain.cost) + 10 * blur + 1e-13) + spacing
    if (excess := (abs(other.x - plain.x) / allowed).max()) > 1:
        return f"x is off by {excess:.2g} times what is allowed"
    if (share := abs(other.deviations / plain.deviations - 1).max()) > 1e-3:
        return f"a standard error is off by {share:.2g} of itself"
    return None
