"""The first minute: the import, small problems on an empty cache, and the compilation.

python -m benchmarks.api.startup
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import heading, race, row

ROOT = Path(__file__).parents[2]
LARGE = """
import numpy as np, sparselsq as sq
p = sq.gallery.distance_network(300)
sq.solve(p.A, p.b, sigma=np.linspace(1, 2, len(p.b)), equality=(p.B, p.d))
"""
COMPILING = {
    "`sparselsq demo`": ("-m", "sparselsq", "demo"),
    "A script that solves for 180,000 unknowns": ("-c", LARGE),
    "`sparselsq compile`": ("-m", "sparselsq", "compile"),
}


def python(*words, **environment):
    command, environment = [sys.executable, *words], os.environ | environment
    return lambda: subprocess.run(command, env=environment, cwd=ROOT, check=True, capture_output=True)


def main(folder):
    example = (ROOT / "README.md").read_text().partition("```python\n")[2].partition("```")[0]
    runs = {
        "`import scipy.sparse, numba`": ("-c", "import scipy.sparse, numba"),
        "`import sparselsq`": ("-c", "import sparselsq"),
        "`sparselsq --help`": ("-m", "sparselsq", "--help"),
        "The README's first example": ("-c", example),
        "`sparselsq adjust data/valley.csv`": ("-m", "sparselsq", "adjust", "data/valley.csv"),
    }
    # Python's own bytecode is kept, as after an installation by pip.
    settings = {"NUMBA_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": f"{folder}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}
    times = race(*(python(*words, **settings) for words in runs.values()), repeats=6)[0]
    heading("With no compiled code", "Time", "Ratio")
    for name, seconds in zip(runs, times, strict=True):
        row(name, f"{seconds:.2f} s", f"{seconds / times[0]:.1f}")
    for name, words in COMPILING.items():
        # The import is timed again beside each, since the machine's speed drifts over a minute.
        baseline = python(*runs["`import scipy.sparse, numba`"], **settings)
        before = race(baseline, repeats=3)[0][0]
        seconds = race(python(*words, **settings | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}), repeats=1)[0][0]
        after = race(baseline, repeats=3)[0][0]
        row(name, f"{seconds:.1f} s", f"{2 * seconds / (before + after):.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
