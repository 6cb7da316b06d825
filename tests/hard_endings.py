"""Nonlinear fits that end in an awkward way, with known minima, and a judge of what `solve_nonlinear` says of them.

Each kind is a few residuals in z[0] and z[1], beside ordinary ones in further unknowns. The fit sees them through a
random rotation, units and offsets. Half of the fits have no Jacobian, and half have a loose `rtol`.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from regressions import complex_step

import sparselsq as sq

ROUNDING = 8 * np.finfo(float).eps  # of the known minimum, which is computed in doubles


class Core(NamedTuple):
    """`minima` is empty if the cost falls for ever. `digits` of z must be right unless the goal is loose."""

    fun: Callable
    start: list
    minima: list
    digits: int = 9
    lower: float = -np.inf  # of z[0]
    may_rotate: bool = True
    roughness: float = 0.0


def _abs(z):
    return z * np.sign(z.real)


def saddle(rng):
    a = rng.uniform(0.1, 1.2)
    z = np.sqrt(1 - a**2 / 2)
    return Core(lambda u, v: [u**2 - 1, a * u, np.sinh(v - 2)], [0, rng.choice([0, 2])], [[z, 2], [-z, 2]])


def zero_jacobian(rng):
    k = int(rng.integers(2, 4))
    minima = [[s, t] for s in (1, -1) for t in (1, -1) if t**k == 1]
    return Core(lambda u, v: [u**2 - 1, v**k - 1], [0, 0], minima, may_rotate=k == 2)


def product_at_zero(rng):
    c = rng.choice([-1, 1])
    return Core(lambda u, v: [u * v - c, u**2 - v**2], [0, 0], [[1, c], [-1, -c]])


def kink(rng):
    a, c = rng.uniform(0.1, 1), rng.uniform(-0.5, 0.5)
    return Core(lambda u, v: [_abs(u) + 1, a * (u - c), a * np.sinh(v - 1)], rng.normal(0, 1, 2), [[0, 1]], digits=4)


def curved_kink(rng):
    target = np.array([0.6, 0.8]) * rng.uniform(0.7, 1.4)
    start = target + rng.normal(0, 0.3, 2)
    return Core(lambda u, v: [_abs(u**2 + v**2 - 1) + 1, u - target[0], v - target[1]], start, [[0.6, 0.8]], digits=3)


def flat(rng):
    return Core(lambda u, v: [u, u**2 / 2 - 1, v - 1], rng.normal(0, 1, 2), [[0, 1]], digits=2)


def multiple_root(rng):
    k = int(rng.integers(2, 4))
    return Core(lambda u, v: [(u - 1) ** k, v - 1], rng.normal(0, 1, 2), [[1, 1]], digits=2)


def singular_jacobian(rng):
    return Core(lambda u, v: [(u - 1) ** 2 + 1, v - 1], rng.normal(0, 1, 2), [[1, 1]], digits=5)


def root_on_a_bound(rng):
    start = [rng.uniform(0.5, 3), 0]
    return Core(lambda u, v: [np.sqrt(u) + 1, np.sinh(v - 2)], start, [[0, 2]], lower=0, may_rotate=False)


def cancellation(rng):
    y = np.cos(10 ** rng.uniform(-5, -2))
    angle = 2 * np.arcsin(np.sqrt((1 - y) / 2))
    return Core(lambda u, v: [np.cos(angle * u) - y, angle**2 * (v - 1)], [2, 0], [[1, 1], [-1, 1]], digits=2)


def rough_jacobian(rng):
    """The residuals at the minimum are orthogonal to the true Jacobian."""
    t = np.linspace(0, 3, 40)
    J = np.c_[np.exp(-t), -2 * t * np.exp(-t)]
    noise = rng.normal(0, 10 ** rng.uniform(-4, -1.5), 40)
    y = 2 * np.exp(-t) + noise - J @ np.linalg.lstsq(J, noise)[0]
    roughness = rng.choice([0.1, 0.3])
    return Core(lambda u, v: u * np.exp(-v * t) - y, [1.5, 1.3], [[2, 1]], digits=0, roughness=roughness)


def no_minimum(rng):
    t = np.arange(1.0, 13)
    functions = [
        lambda u, v: [np.exp(-u), v - 1],
        lambda u, v: [1 + 1 / u, v - 1],
        lambda u, v: [np.arctan(u) - 2, v - 1],
        lambda u, v: 10 * u * t / (10 * v + t) - 2 * t - 0.02 * t**2,
    ]
    return Core(functions[rng.integers(4)], rng.uniform(1, 3, 2), [], may_rotate=False)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(saddle, zero_jacobian, product_at_zero, kink, curved_kink, flat, multiple_root, singular_jacobian),
        *(root_on_a_bound, cancellation, rough_jacobian, no_minimum),
    )
}
VERDICTS = ("right", "warned", "vague", "refused", "wrong")


class Ending:
    """One fit, in x = offsets + units * (Q z)."""

    def __init__(self, kind, seed):
        rng = np.random.default_rng([seed, *kind.encode()])
        self.core = core = KINDS[kind](rng)
        n = 2 + rng.choice([0, 0, 1, 4])
        rotates = core.may_rotate and rng.random() < 0.5
        self.Q = np.linalg.qr(rng.standard_normal((n, n)))[0] if rotates else np.eye(n)
        self.units = 2.0 ** rng.integers(-12, 13, n) if rng.random() < 0.5 else np.ones(n)
        self.offsets = self.units * rng.choice([0, 0, 10, 1000])
        self.x0 = self.x_of(np.append(core.start, np.zeros(n - 2)))
        self.minima = [self.x_of(np.append(z, np.ones(n - 2))) for z in core.minima]
        self.options = {"rtol": rng.choice([None, None, 1e-3, 1e-6])}
        if core.lower > -np.inf:
            self.options["bounds"] = self.x_of(np.zeros(n)) + np.append(core.lower, np.full(n - 1, -np.inf)), np.inf
        if core.roughness:
            factors = 1 + core.roughness * rng.uniform(-1, 1, (len(self.fun(self.x0)), 1 if rotates else n))
            self.options |= {"jac": lambda x: factors * self.jac(x), "check_jac": False}
        elif rng.random() < 0.5:
            self.options["jac"] = self.jac
        self.details = f"n={n}, rotated={rotates}, offsets={self.offsets[0] / self.units[0]:g}, {self.options['rtol']}"
        self.details += "" if "jac" in self.options else ", by differences"

    def x_of(self, z):
        return self.offsets + self.units * (self.Q @ z)

    def of_z(self, z):
        return np.append(self.core.fun(*z[:2]), np.exp(z[2:] / 2) - np.exp(0.5))

    def fun(self, x):
        return self.of_z(((x - self.offsets) / self.units) @ self.Q)

    def jac(self, x):
        z = ((x - self.offsets) / self.units) @ self.Q
        J = complex_step(self.of_z)(z)
        J[np.abs(J) < 1e-50] = 0  # the complex step's own second order
        if z[0] == self.core.lower:
            J[0, 0] = np.inf
            return J / self.units
        return J @ self.Q.T / self.units


def examine(kind, seed):
    """The verdict and the details. A fit is vague if it is honest, but lacks digits that its kind should have."""
    ending = Ending(kind, seed)
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="ignore"):
        try:
            fit, said = sq.solve_nonlinear(ending.fun, ending.x0, threads=1, **ending.options), ""
        except sq.ConvergenceError as error:
            fit, said = None, str(error)
    said += " ".join(str(warning.message) for warning in caught)
    details = f"{ending.details}: {said[:90]}"
    if not ending.minima and "has no minimum" in said:
        return "right", details
    if fit is None or not ending.minima:
        return "refused" if fit is None else "vague" if fit.error_estimate > 0.1 else "wrong", details
    exact = min(ending.minima, key=lambda x: np.linalg.norm((fit.x - x) / ending.units))
    errors, of_z = abs(fit.x - exact), np.linalg.norm((fit.x - exact) / ending.units)
    error = np.linalg.norm(errors) / np.linalg.norm(exact)
    details += f" error {error:.0e}, estimate {fit.error_estimate:.0e}, {len(fit.history)} steps"
    rounding = ROUNDING * (abs(ending.offsets) + 3 * ending.units)
    if error > fit.error_estimate + ROUNDING or (errors > fit.x_errors + rounding).any():
        return "vague" if "the rank is" in said else "wrong", details  # that warning promises no digit
    if of_z > max(10.0**-ending.core.digits, 100 * (ending.options["rtol"] or 0)):
        return "vague", details
    return "warned" if caught else "right", details
