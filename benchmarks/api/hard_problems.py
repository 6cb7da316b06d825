"""The error estimate against exact arithmetic, on hard random problems for every public function.

    python -m benchmarks.api.hard_problems [--count 100000] [--start 0] [--doors solve bounds ...] [--show warned]
                                           [--no-multiprecision] [--record FILE] [--against FILE] [--coupled N]
                                           [--beyond-x] [--loose]

It prints each fault, and the problems whose verdict is in --show. `trials.trial(door, seed)` builds one again.

--no-multiprecision treats every problem as too large for that. --record writes the verdict, error and estimate of each
problem to a CSV file. --against runs the problems of such a file again, as they were run then, and prints each whose
verdict has become worse. The exit status is then 1 if there is any. --doors narrows that too. Compare only on one
machine, since the last bits of a random problem depend on the processor.

--coupled N takes the problems that are right alone as cores, and couples each to a grid of N unknowns, as
`coupling.draw(door, seed, N)` does. A core is lost unless it is then right, in its own unknowns too, and not slow. It
prints each lost core, and their share.

--loose gives each linear problem a random `rtol` from 1e-13 to 0.1, and half of them a start.

--beyond-x judges `x_errors`, the weighted residuals and the multipliers instead of x. See `tests/beyond_x.py`.
"""

import argparse
import csv
import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import beyond_x
import coupling
import fits_and_modes
import trials

from benchmarks.harness import heading, row

VERDICTS = ("right", "warned", "declined", "unsolvable", *trials.FAULTS)
SHARES = {name: door.share for name, door in trials.DOORS.items()} | fits_and_modes.SHARES
# A coupled problem is slow if it takes more processor time than this, or than this for each 5,000 unknowns.
SLOW_SECONDS = 5.0


class Job(NamedTuple):
    door: str
    seed: int
    multiprecision: bool
    loose: bool = False


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--doors", nargs="+", choices=list(SHARES | coupling.DOORS), metavar="DOOR")
    parser.add_argument("--show", nargs="*", choices=VERDICTS, default=[])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--no-multiprecision", dest="multiprecision", action="store_false")
    parser.add_argument("--record", type=Path, metavar="FILE")
    parser.add_argument("--against", type=Path, metavar="FILE")
    parser.add_argument("--coupled", type=int, metavar="N")
    parser.add_argument("--beyond-x", action="store_true")
    parser.add_argument("--loose", action="store_true")
    options = parser.parse_args()
    if options.loose and (options.record or options.against or options.coupled or options.beyond_x):
        parser.error("--loose does not go with --record, --against, --coupled or --beyond-x")
    doors = coupling.DOORS | fits_and_modes.SHARES if options.coupled else SHARES
    if options.loose:
        doors = trials.DOORS
    if options.beyond_x:
        doors = beyond_x.DOORS
    options.doors = options.doors or list(doors)
    if not set(options.doors) <= set(doors):
        parser.error(f"the doors are: {', '.join(doors)}")
    if options.coupled and (options.record or options.against or not options.multiprecision):
        parser.error("--coupled does not go with --record, --against or --no-multiprecision")
    return options


def drawn_jobs(options):
    total = sum(SHARES[door] for door in options.doors)
    for door in options.doors:
        for k in range(options.count * SHARES[door] // total):
            yield Job(door, options.start + k, options.multiprecision, options.loose)


def run(job):
    with nullcontext() if job.multiprecision else trials.without_multiprecision():
        if job.door in fits_and_modes.SHARES:
            return fits_and_modes.examine(job.door, job.seed)[0]
        problem = trials.draw(job.door, job.seed)
        return trials.examine_loosely(problem, job.seed) if job.loose else trials.examine(problem)


def run_coupled(size, job):
    """The outcome and the seconds of a coupled problem, or None if its core is not right alone."""
    is_linear = job.door in coupling.DOORS
    alone = trials.examine(coupling.draw_core(job.door, job.seed)) if is_linear else run(job)
    if alone.verdict != "right":
        return None
    if is_linear:
        outcome, seconds = coupling.examine(coupling.draw(job.door, job.seed, size))
    else:
        outcome, seconds = fits_and_modes.examine(job.door, job.seed, size)
    if outcome.verdict == "right" and seconds > SLOW_SECONDS * max(1, size / 5000):
        outcome = outcome._replace(verdict="slow")
    return None if outcome.verdict == "unsolvable" else (outcome, seconds)


def report_coupled(options):
    """Each function gets the same number of cores."""
    seeds = range(options.start, options.start + options.count // len(options.doors))
    jobs = [Job(door, seed, True) for door in options.doors for seed in seeds]
    results = defaultdict(list)
    with ProcessPoolExecutor(options.workers) as pool:
        for job, result in zip(jobs, pool.map(partial(run_coupled, options.coupled), jobs), strict=True):
            if result is None:
                continue
            outcome, seconds = result
            results[job.door].append((outcome.verdict, seconds))
            if outcome.verdict != "right" or "right" in options.show:
                print(outcome.verdict, job.door, job.seed, outcome.details, f"{seconds:.1f} s", flush=True)
    if not results:
        sys.exit("no core is right alone")
    results["All"] = [result for of_door in results.values() for result in of_door]
    verdicts = ("right", "slow", "warned", *trials.FAULTS)
    heading("Function", "Right alone", *map(str.capitalize, verdicts), "Lost", "Median time", "Longest")
    for door, of_door in results.items():
        count, times = Counter(verdict for verdict, _ in of_door), [seconds for _, seconds in of_door]
        numbers = (f"{number:,}" for number in (count.total(), *(count[verdict] for verdict in verdicts)))
        row(
            door, *numbers, f"{1 - count['right'] / count.total():.1%}", f"{median(times):.2f} s", f"{max(times):.1f} s"
        )


def run_beyond_x(job):
    with nullcontext() if job.multiprecision else trials.without_multiprecision():
        return beyond_x.examine(trials.draw(job.door, job.seed))


def report_beyond_x(options):
    jobs = list(drawn_jobs(options))
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(options.workers) as pool:
        for job, outcome in zip(jobs, pool.map(run_beyond_x, jobs, chunksize=20), strict=True):
            counts[job.door].update([outcome.x_errors, outcome.forces])
            counts[job.door].update(small=outcome.small, recognised=outcome.recognised, problems=1)
            if outcome.x_errors == "hopeful" or outcome.forces in ("wrong", *options.show):
                print(outcome.x_errors, outcome.forces, job.door, job.seed, outcome.details, flush=True)
    counts["All"] = sum(counts.values(), Counter())
    columns = "problems", "honest", "hopeful", "small", "recognised", "right", "fair", "warned", "wrong"
    heading("Function", *map(str.capitalize, columns))
    for door, count in counts.items():
        row(door, *(f"{count[column]:,}" for column in columns))


def write_record(path, outcomes):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["door", "seed", "multiprecision", "verdict", "error", "estimate"])
        for job, outcome in outcomes.items():
            writer.writerow([*job[:3], outcome.verdict, outcome.error, outcome.estimate])


def read_verdicts(path):
    with path.open(newline="") as file:
        return {
            Job(line["door"], int(line["seed"]), line["multiprecision"] == "True"): line["verdict"]
            for line in csv.DictReader(file)
        }


def print_table(outcomes):
    counts = defaultdict(Counter)
    for job, outcome in outcomes.items():
        counts[job.door][outcome.verdict] += 1
    counts["All"] = Counter(outcome.verdict for outcome in outcomes.values())
    heading("Function", "Problems", *map(str.capitalize, VERDICTS))
    for door, count in counts.items():
        row(door, f"{count.total():,}", *(f"{count[verdict]:,}" for verdict in VERDICTS))


def compare(outcomes, recorded):
    """Print the problems that have become worse, and return their number."""
    better = worse = 0
    for job, outcome in outcomes.items():
        if trials.is_worse(outcome.verdict, recorded[job]):
            worse += 1
            print(f"worse: {recorded[job]} -> {outcome.verdict}", job.door, job.seed, outcome.details)
        elif trials.is_worse(recorded[job], outcome.verdict):
            better += 1
    print(f"Of {len(outcomes):,} problems, {better:,} are better than recorded and {worse:,} are worse.")
    return worse


def main():
    options = parse_arguments()
    if options.beyond_x:
        report_beyond_x(options)
        return
    if options.coupled:
        report_coupled(options)
        return
    if options.against:
        recorded = read_verdicts(options.against)
        jobs = [job for job in recorded if job.door in options.doors]
        if not options.multiprecision and any(job.multiprecision for job in jobs):
            sys.exit(f"{options.against} was recorded with multiprecision")
    else:
        jobs = list(drawn_jobs(options))
    if not jobs:
        sys.exit("there is no problem to run")

    outcomes = {}
    with ProcessPoolExecutor(options.workers) as pool:
        for job, outcome in zip(jobs, pool.map(run, jobs, chunksize=20), strict=True):
            outcomes[job] = outcome
            if outcome.verdict in (*trials.FAULTS, *options.show):
                print(outcome.verdict, job.door, job.seed, outcome.details, flush=True)
    print_table(outcomes)
    if options.record:
        write_record(options.record, outcomes)
    if options.against and compare(outcomes, recorded):
        sys.exit(1)


if __name__ == "__main__":
    main()
