"""The conductivity of a plate from some of its temperatures, with a Jacobian that is an operator, beside SciPy.

    python -m benchmarks.nonlinear.operators [--side 30]

Each product is a solve with the factored equation of the plate. Errors are against a fit with the Jacobian's entries.
"""

from collections import Counter
from functools import partial

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, splu

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row

PRIOR = 0.03  # the weight that draws each logarithm of a conductivity to 0


class Plate:
    def __init__(self, side, sensors=200):
        line, same = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side), sparse.eye_array(side)
        self.gradient = sparse.vstack([sparse.kron(line, same), sparse.kron(same, line)], format="csr")
        self.mean, self.n, self.calls = abs(self.gradient) / 2, side**2, Counter()
        self.sensors = np.random.default_rng(0).choice(self.n, sensors, replace=False)
        self.data = self._solved(0.3 * np.sin(np.arange(self.n) / 50))[1][self.sensors]

    def fun(self, k):
        return np.append(self._solved(k)[1][self.sensors] - self.data, PRIOR * k)

    def jac(self, k):
        (factor, u), G, count = self._solved(k), self.gradient, len(self.sensors)
        sources = -G.T @ sparse.diags_array(np.exp(self.mean @ k) * (G @ u)) @ self.mean

        def matvec(v):
            self.calls["products"] += 1
            return np.append(factor.solve(sources @ v.ravel())[self.sensors], PRIOR * v)

        def rmatvec(y):
            self.calls["products"] += 1
            y = y.ravel()
            return factor.solve(np.bincount(self.sensors, y[:count], self.n)) @ sources + PRIOR * y[count:]

        return LinearOperator((count + self.n, self.n), matvec, rmatvec, dtype=float)

    def entries(self, k):
        J, count = self.jac(k), len(self.sensors)
        return np.vstack([*map(J.rmatvec, np.eye(count, J.shape[0])), PRIOR * np.eye(self.n)])

    def _solved(self, k):
        K = self.gradient.T @ sparse.diags_array(np.exp(self.mean @ k)) @ self.gradient + 0.01 * sparse.eye_array(
            self.n
        )
        factor = splu(K.tocsc())
        return factor, factor.solve(np.sin(np.arange(self.n)))


if __name__ == "__main__":
    options = arguments(__doc__, side=30, repeats=1)
    plate = Plate(options.side)
    x0 = np.zeros(plate.n)
    exact = sq.solve_nonlinear(plate.fun, x0, plate.entries, rtol=1e-12).x
    ours, peer = (partial(solve, plate.fun, x0, plate.jac) for solve in (sq.solve_nonlinear, optimize.least_squares))
    heading("Solver", "Time", "Products", "Error", "Its estimate")
    jobs = {"Every digit": ours, "`rtol=1e-6`": partial(ours, rtol=1e-6), "SciPy's `least_squares`": peer}
    for name, job in jobs.items():
        plate.calls.clear()
        (time,), (fit,) = race(job, repeats=options.repeats)
        products, estimate = plate.calls["products"] // options.repeats, getattr(fit, "error_estimate", np.nan)
        row(name, f"{time:.3g} s", f"{products:,}", f"{error(fit.x, exact):.0e}", f"{estimate:.0e}")
