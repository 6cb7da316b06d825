"""NIST's nonlinear regressions from both starts, a fit with gross outliers, and points held on spheres.

python -m benchmarks.nonlinear.accuracy --data FOLDER
"""

import warnings

import numpy as np
from regressions import MODELS, Regression, digits
from scenes import Spheres
from scipy import optimize

import sparselsq as sq
from benchmarks.harness import arguments, heading, race, row

SOLVED = 4  # digits


def ours(p, start, jac):
    """The correct digits of the parameters and of their standard deviations."""
    try:
        fit = sq.solve_nonlinear(p.fun, start, jac)
    except sq.ConvergenceError:
        return 0, 0
    return digits(fit.x, p.certified), digits(np.sqrt(fit.variance_factor * fit.factor.variances()), p.deviations)


def scipy(p, start, jac):
    fit = optimize.least_squares(p.fun, start, jac, method="lm", ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000)
    variances = np.diag(np.linalg.pinv(fit.jac) @ np.linalg.pinv(fit.jac).T) * 2 * fit.cost / (len(p.y) - len(start))
    return digits(fit.x, p.certified), digits(np.sqrt(variances), p.deviations)


def nist(data):
    cases = [(p, k) for p in (Regression.read(data, name) for name in MODELS) for k in (0, 1)]
    heading("Solver", "Solved", "Mean digits", "Deviations to 6 digits", "Not solved")
    for name, solver, analytic in (("sparselsq", ours, True), ("without jac", ours, False), ("MINPACK", scipy, True)):
        x, deviations = np.transpose([solver(p, p.starts[k], p.jac if analytic else None) for p, k in cases])
        failed = ", ".join(f"{p.name} from start {k + 1}" for (p, k), d in zip(cases, x, strict=True) if d < SOLVED)
        row(name, f"{(x >= SOLVED).sum()} of {len(x)}", f"{x.mean():.2f}", (deviations >= 6).sum(), failed)


def outliers(count=100):
    t, truth, errors = np.linspace(0, 5, 500), np.array([3, 0.8, 0.5]), []
    for rng in map(np.random.default_rng, range(count)):
        y = (
            3 * np.exp(-0.8 * t)
            + 0.5
            + rng.normal(0, 0.01, 500)
            + (rng.permutation(500) < 100) * rng.uniform(0.5, 5, 500)
        )
        fit = sq.solve_nonlinear(
            lambda x, y: x[0] * np.exp(-x[1] * t) + x[2] - y,
            [1, 1, 0],
            args=(y,),
            sigma=0.01,
            loss="tukey",
            f_scale=4.685,
        )
        errors.append((fit.x - truth) / np.sqrt(fit.factor.variances()))
    heading("Fits with 20% gross outliers", "Root mean square of error over sigma", "Largest")
    row(count, f"{np.sqrt(np.mean(np.square(errors))):.2f}", f"{np.abs(errors).max():.1f}")


def spheres():
    heading("5,000 points on spheres, targets off by", "Time", "Steps", "Largest error")
    for spread in (0.05, 1.0):
        p = Spheres(5000, spread)
        (time,), (fit,) = race(lambda p=p: sq.solve_nonlinear(p.fun, p.targets.ravel(), p.jac, equality=p.equality))
        row(f"{spread:.0%} of the radius", f"{time:.2f} s", len(fit.history), f"{abs(fit.x - p.nearest).max():.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    nist(arguments(__doc__, data="").data)
    outliers()
    spheres()
