"""Fits that end on saddles, kinks, flat minima and bounds, or nowhere, against their known minima.

    python -m benchmarks.nonlinear.endings [--count 100] [--start 0] [--kinds kink flat ...]

It prints each fit that is vague, refused or wrong. `hard_endings.Ending(kind, seed)` builds one again.
"""

import argparse
from collections import Counter

from hard_endings import KINDS, VERDICTS, examine

from benchmarks.harness import heading, row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="fits of each kind")
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    options = parser.parse_args()
    counts = {kind: Counter() for kind in options.kinds}
    for kind, count in counts.items():
        for seed in range(options.start, options.start + options.count):
            verdict, details = examine(kind, seed)
            count[verdict] += 1
            if verdict not in ("right", "warned"):
                print(verdict, kind, seed, details, flush=True)
    heading("Kind", *map(str.capitalize, VERDICTS))
    for kind, count in (counts | {"All": sum(counts.values(), Counter())}).items():
        row(kind.replace("_", " "), *(count[verdict] for verdict in VERDICTS))


if __name__ == "__main__":
    main()
