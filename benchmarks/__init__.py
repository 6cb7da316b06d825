"""Measurements of speed and memory. Run each from the root of the checkout: `python -m benchmarks.api.networks`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the test problems and the exact answers
