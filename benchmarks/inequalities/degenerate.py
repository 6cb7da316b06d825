"""Non-negative least squares on exact mixtures, beside SciPy's nnls, in seconds of the processor.

python -m benchmarks.inequalities.degenerate [--repeats 3]

The errors are those against the mixture from which b was computed. nnls gets a dense copy of a sparse matrix.
"""

import time
from functools import partial

from mixtures import mixture
from scipy import optimize, sparse

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row

# The kind of matrix, its rows and columns, and the columns in the mixture.
PROBLEMS = (
    ("spectra", 20, 100, 5),
    ("spectra", 96, 500, 5),
    ("counts", 96, 1000, 5),
    ("counts", 500, 2000, 40),
    ("spectra", 2000, 1000, 50),
    ("peaks", 400, 600, 12),
    ("band", 1500, 3000, 75),
)

if __name__ == "__main__":
    options = arguments(__doc__, repeats=3)
    heading("Matrix", "Size", "Time", "Error", "Estimate", "nnls", "Its error", "Ratio")
    for kind, m, n, parts in PROBLEMS:
        A, b, x = mixture(kind, m, n, parts)
        ours = partial(sq.solve, A, b, bounds=(0, None), threads=1)
        peer = partial(optimize.nnls, A.toarray() if sparse.issparse(A) else A, b)
        times, (solution, (peer_x, _)) = race(ours, peer, repeats=options.repeats, clock=time.process_time)
        row(
            kind,
            f"{m:,} × {n:,}",
            f"{1e3 * times[0]:,.0f} ms",
            f"{error(solution.x, x):.0e}",
            f"{solution.error_estimate:.0e}",
            f"{1e3 * times[1]:,.1f} ms",
            f"{error(peer_x, x):.0e}",
            f"{times[0] / times[1]:.2g}",
        )
