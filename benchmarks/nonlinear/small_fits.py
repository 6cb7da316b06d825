"""Small dense fits, over the time of SciPy's `least_squares` with its default settings.

python -m benchmarks.nonlinear.small_fits [--data FOLDER] [--only WORD]
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from regressions import MODELS, Regression
from scipy import integrate, linalg, optimize

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row


@dataclass
class Fit:
    """`options` are for both solvers. SciPy gets residuals to which `whiten` has applied the `weighting`."""

    name: str
    fun: Callable
    jac: Callable | None
    x0: np.ndarray
    options: dict = field(default_factory=dict)
    weighting: dict = field(default_factory=dict)
    whiten: Callable | None = None

    def ours(self, jac, rtol):
        return sq.solve_nonlinear(self.fun, self.x0, jac, rtol=rtol, **self.options, **self.weighting).x

    def scipy(self, jac):
        fun = self.fun
        if self.whiten:
            whiten = self.whiten()
            fun, jac = (lambda x: whiten(self.fun(x))), jac and (lambda x: whiten(self.jac(x)))
        return optimize.least_squares(fun, self.x0, jac or "2-point", **self.options).x


def noise(m, size):
    return size * np.random.default_rng(m).standard_normal(m)


def decay(m):
    t = np.linspace(0, 4, m)
    y = 2.5 * np.exp(-1.3 * t) + noise(m, 0.01)

    def jac(x):
        e = np.exp(-x[1] * t)
        return np.column_stack([e, -x[0] * t * e])

    return Fit("decay", lambda x: x[0] * np.exp(-x[1] * t) - y, jac, np.ones(2))


def peaks(count, m, outliers=0.0):
    """Gaussian peaks on a sloping background."""
    t = np.linspace(0, count, m)[:, None]

    def model(x):
        heights, centres, widths = x[2:].reshape(3, -1)
        return np.exp(-(((t - centres) / widths) ** 2)) @ heights + x[0] + x[1] * t[:, 0]

    def jac(x):
        heights, centres, widths = x[2:].reshape(3, -1)
        u = (t - centres) / widths
        e = np.exp(-(u**2))
        slope = 2 * heights / widths * u * e
        return np.hstack([np.ones_like(t), t, e, slope, slope * u])

    k = np.arange(count)
    y = model(np.r_[0.3, 0.1, 2 + np.sin(k), k + 0.5, np.full(count, 0.15)]) + noise(m, 0.05)
    y[::13] += outliers
    x0 = np.r_[0.2, 0.12, np.full(count, 1.7), k + 0.54, np.full(count, 0.18)]
    return Fit("peaks", lambda x: model(x) - y, jac, x0)


def with_sigma(fit):
    sigma = np.linspace(0.03, 0.1, len(fit.fun(fit.x0)))
    fit.name, fit.weighting, fit.whiten = f"{fit.name}, sigma", {"sigma": sigma}, lambda: lambda v: (v.T / sigma).T
    return fit


def with_options(fit, name, **options):
    fit.name, fit.options = f"{fit.name}, {name}", options
    return fit


def correlated(m, n):
    rng, i = np.random.default_rng(0), np.arange(m)
    A, cov = rng.standard_normal((m, n)) / np.sqrt(n), 0.01 * 0.95 ** abs(i[:, None] - i)
    y = np.tanh(A @ rng.standard_normal(n)) + linalg.cholesky(cov, lower=True) @ rng.standard_normal(m)
    return Fit(
        "tanh, dense cov",
        lambda x: np.tanh(A @ x) - y,
        lambda x: A / np.cosh(A @ x)[:, None] ** 2,
        np.zeros(n),
        weighting={"cov": cov},
        whiten=lambda: partial(linalg.solve_triangular, linalg.cholesky(cov, lower=True), lower=True),
    )


def predators():
    """A dear function: each evaluation integrates the equations of Lotka and Volterra."""
    t, truth = np.linspace(0, 10, 40), np.array([1, 0.5, 0.3, 0.8])

    def model(x):
        def rates(z, _):
            return x[0] * z[0] - x[1] * z[0] * z[1], x[2] * z[0] * z[1] - x[3] * z[1]

        return integrate.odeint(rates, [2, 1], t, rtol=1e-12, atol=1e-12).ravel()

    y = model(truth) + noise(80, 0.05)
    return Fit("differential equation", lambda x: model(x) - y, None, 1.1 * truth)


def spread():
    yield from (decay(20), decay(1000), decay(100_000))
    yield from (peaks(1, 50), peaks(2, 200), peaks(6, 1000), peaks(16, 2000), peaks(1, 100_000))
    yield with_sigma(peaks(2, 200))
    yield with_options(peaks(2, 200), "idle bounds", bounds=(0, 10))
    yield with_options(peaks(2, 200), "a bound holds", bounds=(0, [1, 1, 1.9, 9, 9, 9, 9, 9]))
    yield with_options(peaks(2, 200, outliers=2.0), "soft_l1", loss="soft_l1", f_scale=0.1)
    yield with_options(peaks(2, 200, outliers=2.0), "huber", loss="huber", f_scale=0.1)
    yield from (correlated(500, 30), predators())


def ratios(fit, seconds=0.05):
    """Our times over SciPy's, without jac and with it, each for every digit and at rtol=1e-6; and SciPy's error."""
    found = []
    for jac in (None, fit.jac) if fit.jac else (None,):
        jobs = partial(fit.scipy, jac), partial(fit.ours, jac, None), partial(fit.ours, jac, 1e-6)
        times, (theirs, exact, _) = race(*jobs, repeats=1)
        if sum(times) < 1:
            repeats = 2 + int(seconds / sum(times))
            times = np.minimum(times, race(*jobs, repeats=repeats)[0])
        found += [times[1] / times[0], times[2] / times[0]]
    return found, error(theirs, exact)


def main():
    given = arguments(__doc__, data="", only="")
    ratios(decay(20), 0.0)  # the first calls load code
    heading("Fit", "Size", "Every digit", "rtol=1e-6", "With jac: every digit", "rtol=1e-6", "SciPy's error")
    for fit in spread():
        size = f"{len(fit.fun(fit.x0)):,} × {len(fit.x0)}"
        if given.only in f"{fit.name} {size}":
            found, missed = ratios(fit)
            row(fit.name, size, *(f"{ratio:.2f}" for ratio in found), *[""] * (4 - len(found)), f"{missed:.0e}")
    if given.data:
        problems = [Regression.read(given.data, name) for name in MODELS]
        found, missed = zip(*(ratios(Fit(p.name, p.fun, p.jac, p.starts[1]), 0.01) for p in problems), strict=True)
        for name, summary in (("median", np.median), ("worst", np.max)):
            cells = (f"{ratio:.2f}" for ratio in summary(found, axis=0))
            row(f"NIST's {len(problems)}, {name}", "", *cells, f"{summary(missed):.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
