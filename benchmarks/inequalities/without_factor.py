"""Non-negative tomography, as a matrix and as an operator, beside SciPy's L-BFGS-B with ftol=1e-14.

python -m benchmarks.inequalities.without_factor [--sides 80 128] [--repeats 2]

There are three rays for every four pixels. The errors are those against the matrix's solution with every digit.
"""

from functools import partial

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits
from tomography import scan

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row


def by_lbfgsb(A, transposed, b):
    def value_and_gradient(x):
        r = A @ x - b
        return r @ r / 2, transposed @ r

    start, bounds = np.zeros(A.shape[1]), optimize.Bounds(0, np.inf)
    with threadpool_limits(1):  # its small products are several times slower on two threads
        return optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-14}
        )


if __name__ == "__main__":
    options = arguments(__doc__, sides=[80, 128], repeats=2)
    heading("Pixels", "Solver", "Time", "Ratio", "Error", "Estimate")
    for side in options.sides:
        A, b = scan(side, 3 * side**2 // 4)
        transposed = A.T.tocsr()
        operator = LinearOperator(A.shape, A.dot, transposed.dot, dtype=float)
        solve = partial(sq.solve, b=b, bounds=(0, None))
        jobs = {
            "A matrix": partial(solve, A),
            "A matrix, `rtol=1e-4`": partial(solve, A, rtol=1e-4),
            "An operator": partial(solve, operator),
            "An operator, `rtol=1e-4`": partial(solve, operator, rtol=1e-4),
            "L-BFGS-B": partial(by_lbfgsb, A, transposed, b),
        }
        times, results = race(*jobs.values(), repeats=options.repeats)
        for name, time, result in zip(jobs, times, results, strict=True):
            estimate = f"{result.error_estimate:.0e}" if isinstance(result, sq.Solution) else ""
            missed = "" if result is results[0] else f"{error(result.x, results[0].x):.0e}"
            row(f"{side**2:,}", name, f"{time:.2f} s", f"{time / times[-1]:.2f}", missed, estimate)
