"""Dense and tall least squares with every digit, beside NumPy's `lstsq`.

python -m benchmarks.solver.dense [--shapes 20000x200 ...]
"""

import numpy as np

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row


def measure(m, n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    b = A.sum(axis=1) + rng.standard_normal(m)
    # In turns, the threads of the peer's BLAS would still be spinning during our solve.
    (ours,), (solution,) = race(lambda: sq.solve(A, b))
    (theirs,), (x,) = race(lambda: np.linalg.lstsq(A, b)[0])
    times = f"{1000 * ours:.3g} ms", f"{1000 * theirs:.3g} ms", f"{ours / theirs:.2f}"
    row(f"{m:,} × {n:,}", *times, f"{solution.error_estimate:.0e}", f"{error(x, solution.x):.0e}")


def main():
    shapes = arguments(__doc__, shapes=["2000x50", "1000000x4", "100000x20", "20000x200", "5000x1000"]).shapes
    heading("Shape", "Time", "`lstsq`", "Ratio", "Our estimate", "Error of `lstsq`")
    for shape in shapes:
        measure(*map(int, shape.split("x")))


if __name__ == "__main__":
    main()
