"""Small costs: the import, the first compilation, and a solve of 1,000 unknowns beside sparseqr.

python -m benchmarks.api.startup
"""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import heading, race, row, solver
from sparselsq import gallery
from sparselsq.bench import peers


def python(*words, **environment):
    return lambda: subprocess.run(
        [sys.executable, *words], env=os.environ | environment, check=True, capture_output=True
    )


def main():
    heading("What", "Time", "Beside")
    (ours, scipy), _ = race(python("-c", "import sparselsq"), python("-c", "import scipy.sparse"))
    row("`import sparselsq`", f"{ours:.2f} s", f"`import scipy.sparse`: {scipy:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        demo = python("-m", "sparselsq", "demo", NUMBA_CACHE_DIR=cache)
        (cold, warm), _ = race(demo, demo, repeats=1)
    row("`sparselsq demo`, first run", f"{cold:.1f} s", f"second run: {warm:.1f} s")
    problem = gallery.distance_network(23)
    (ours, theirs), _ = race(solver(problem), lambda: peers.sparseqr(problem), repeats=20)
    row("A solve of 1,058 unknowns", f"{1e3 * ours:.1f} ms", f"sparseqr: {1e3 * theirs:.1f} ms")


if __name__ == "__main__":
    main()
