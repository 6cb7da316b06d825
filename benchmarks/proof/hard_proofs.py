"""`verify` against exact arithmetic, on hard random problems and an x that is slightly wrong.

    python -m benchmarks.proof.hard_proofs [--count 100000] [--start 0] [--show loose unproved] [--no-decimals]

It prints each false bound, and the problems whose verdict is in --show. `proving.examine(door, seed)` runs one again.
--no-decimals treats every problem as too large for more digits than double-double. The exit status is 1
if any bound or enclosure is false.
"""

import argparse
import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

import proving

from benchmarks.harness import heading, row
from sparselsq.proof import definite

NAMES = {"solve": "Weights, damping and equalities", "sigma=0": "Exact rows", "bounds": "Inequalities and bounds"}
STIFF = {"stiff", "layers"}


def forbid_decimals():
    definite._MAX_DECIMAL_WORK = 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--show", nargs="*", choices=proving.VERDICTS, default=[])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--no-decimals", action="store_true")
    options = parser.parse_args()

    cycle = [door for door, share in zip(proving.DOORS, proving.SHARES, strict=True) for _ in range(share)]
    seeds = range(options.start, options.start + options.count)
    doors = [cycle[seed % len(cycle)] for seed in seeds]
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(options.workers, initializer=forbid_decimals if options.no_decimals else None) as pool:
        for door, seed, outcome in zip(
            doors, seeds, pool.map(proving.examine, doors, seeds, chunksize=50), strict=True
        ):
            groups = [NAMES[door], "All"]
            if STIFF & set(outcome.tags):
                groups.append("Of all, with stiff weights")
            for group in groups:
                counts[group][outcome.verdict] += 1
            if outcome.verdict in ("false", *options.show):
                print(outcome.verdict, door, seed, outcome.details, flush=True)

    heading("Kind", "Problems", *map(str.capitalize, proving.VERDICTS))
    for group in (*NAMES.values(), "All", "Of all, with stiff weights"):
        count = counts[group]
        row(group, f"{count.total():,}", *(f"{count[verdict]:,}" for verdict in proving.VERDICTS))
    sys.exit(1 if counts["All"]["false"] else 0)


if __name__ == "__main__":
    main()
