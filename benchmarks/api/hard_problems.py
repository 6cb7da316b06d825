"""The error estimate against exact arithmetic, on hard random problems for every front door.

    python -m benchmarks.api.hard_problems [--count 100000] [--start 0] [--doors solve bounds ...] [--show warned]

It prints each fault, and the problems whose verdict is in --show. `trials.trial(door, seed)` builds one again.
"""

import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import trials

from benchmarks.harness import arguments, heading, row

VERDICTS = ("right", "warned", "declined", "unsolvable", *trials.FAULTS)


def main():
    options = arguments(__doc__, count=100_000, start=0, doors=list(trials.DOORS), show=[""], workers=os.cpu_count())
    total = sum(trials.DOORS[door][1] for door in options.doors)
    counts = {door: Counter() for door in options.doors}
    jobs = [(door, options.start + k) for door in counts for k in range(options.count * trials.DOORS[door][1] // total)]
    with ProcessPoolExecutor(options.workers) as pool:
        results = pool.map(trials.judge, *zip(*jobs, strict=True), chunksize=20)
        for (door, _), (verdict, details) in zip(jobs, results, strict=True):
            counts[door][verdict] += 1
            if verdict in (*trials.FAULTS, *options.show):
                print(verdict, details, flush=True)
    heading("Front door", "Problems", *map(str.capitalize, VERDICTS))
    for door, count in (counts | {"All": sum(counts.values(), Counter())}).items():
        row(door, f"{count.total():,}", *(f"{count[verdict]:,}" for verdict in VERDICTS))


if __name__ == "__main__":
    main()
