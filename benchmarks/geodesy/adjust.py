"""The whole command `sparselsq adjust --json`, warm, on grids and on the railway survey of the public data."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networks

from benchmarks import harness


def command(arguments, folder):
    """Seconds and peak megabytes. A process between us and the command keeps our own size out of its peak."""
    words = [sys.executable, "-m", "sparselsq", "adjust", *map(str, arguments), "--json", f"{folder}/result.json"]
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", code, *words]))
    return time.perf_counter() - start, peak * 1024e-6


def cells(path, folder):
    seconds, peak = command([path], folder)
    return f"{seconds:.1f}", f"{peak:,.0f}"


if __name__ == "__main__":
    sides = harness.arguments(__doc__, sides=[70, 200]).sides
    harness.heading("Network", "Seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for k, side in enumerate([40, *sides]):
            (path := Path(folder) / "grid.gkf").write_text(networks.gama(networks.grid(side)))
            figures = cells(path, folder)
            if k:  # the first run warms the cache
                harness.row(f"{side * side:,} points", *figures)
        for path in sorted(Path(os.environ.get("SPARSELSQ_TEST_DATA", folder)).glob("gama/**/*railway*.gkf")):
            cells(path, folder)
            harness.row(path.stem, *cells(path, folder))
