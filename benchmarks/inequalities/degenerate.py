"""Non-negative least squares on exact and on noisy mixtures, beside SciPy's nnls, in seconds of the processor.

python -m benchmarks.inequalities.degenerate [--repeats 3]

The errors are those against the mixture from which b was computed, and with noise only the difference from nnls.
That gets a dense copy of a sparse matrix.
"""

import time
from functools import partial

import numpy as np
from mixtures import mixture
from scipy import optimize, sparse

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row

# The kind of matrix, its rows and columns, the columns in the mixture, and the noise beside the mean of b.
PROBLEMS = (
    ("spectra", 20, 100, 5, 0),
    ("spectra", 96, 500, 5, 0),
    ("counts", 96, 1000, 5, 0),
    ("counts", 500, 2000, 40, 0),
    ("spectra", 2000, 1000, 50, 0),
    ("peaks", 400, 600, 12, 0),
    ("band", 1500, 3000, 75, 0),
    ("spectra", 100, 50, 15, 0.01),
    ("spectra", 500, 200, 60, 0.01),
    ("peaks", 400, 600, 12, 0.01),
    ("counts", 2000, 500, 150, 0.01),
)

if __name__ == "__main__":
    options = arguments(__doc__, repeats=3)
    heading("Matrix", "Size", "Noise", "Time", "Error", "Estimate", "nnls", "Its error", "Ratio")
    for kind, m, n, parts, noise in PROBLEMS:
        A, b, x = mixture(kind, m, n, parts)
        b = np.random.default_rng(1).normal(b, noise * b.mean())
        ours = partial(sq.solve, A, b, bounds=(0, None), threads=1)
        peer = partial(optimize.nnls, A.toarray() if sparse.issparse(A) else A, b)
        times, (solution, (peer_x, _)) = race(ours, peer, repeats=options.repeats, clock=time.process_time)
        x = solution.x if noise else x
        row(
            kind,
            f"{m:,} × {n:,}",
            f"{noise:.0%}",
            f"{1e3 * times[0]:,.1f} ms",
            "" if noise else f"{error(solution.x, x):.0e}",
            f"{solution.error_estimate:.0e}",
            f"{1e3 * times[1]:,.1f} ms",
            f"{error(peer_x, x):.0e}",
            f"{times[0] / times[1]:.2g}",
        )
