"""Solvers side by side, each in a process of its own, as ratios to the fastest peer that gets the right answer.

A solver's name is a peer of `sparselsq bench`, one of our methods, or `refined-cholmod/ORDERING` or `METHOD/BACKEND`.
`~RTOL` after one of ours sets `rtol`, and `@N` at the end limits the threads.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness import error, heading, row, solver
from sparselsq import gallery
from sparselsq.cli.benchmark import peers
from sparselsq.cli.benchmark.isolation import measure

RIGHT = 1e-10  # the largest error of an answer that counts; refinement in doubles stays far below it where it works
SECONDS, BYTES = 600, 20e9
# Which of CHOLMOD's settings is fastest depends on the problem, so they all run.
CHOLMOD = ["refined-cholmod/amd", "refined-cholmod/metis"]
REFINED = ["refined-pardiso", *CHOLMOD]


@dataclass(frozen=True)
class Work:
    """A problem with its solution. A timed run solves it `loops` times."""

    title: str
    problem: gallery.Example
    exact: np.ndarray
    sigma: np.ndarray | None = None
    loops: int = 1


def prepare(name, problem, sigma, loops):
    name, _, threads = name.partition("@")
    name, _, rtol = name.partition("~")
    method, _, setting = name.partition("/")
    threads = int(threads) if threads else None
    warnings.simplefilter("ignore")

    def job(p, sigma=None):
        if method not in peers.PEERS:
            options = {"backend": setting or "auto", "threads": threads, "rtol": float(rtol) if rtol else None}
            return partial(_ours, solver(p, sigma=sigma, method=method, **options))
        if sigma is not None:
            p = gallery.Example(sparse.csr_array(sparse.diags_array(1 / sigma) @ p.A), p.b / sigma, p.B, p.d)
        return lambda: peers.PEERS[method](p, *[setting] * bool(setting))[0]

    job(gallery.distance_network(10))()  # loads the libraries, so that they do not count as memory
    threadpool_limits(threads)
    once = job(problem, sigma)
    return once if loops == 1 else lambda: [once() for _ in range(loops)][-1]


def _ours(solve):
    return solve().x


class Contest:
    """Runs each solver on one Work at most once, however many comparisons it is in."""

    def __init__(self, work, repeats):
        self.work, self._repeats, self._outcomes = work, repeats, {}

    def outcome(self, name):
        if name not in self._outcomes:
            job = partial(prepare, name, self.work.problem, self.work.sigma, self.work.loops)
            self._outcomes[name] = measure(job, SECONDS, BYTES, self._repeats + 1)
        return self._outcomes[name]

    def times(self, name):
        """The first run may compile kernels or load them, and is left out."""
        return np.array(self.outcome(name).times[1:]) / self.work.loops

    def error(self, name):
        outcome = self.outcome(name)
        return error(outcome.value, self.work.exact) if outcome.status == "ok" else np.inf

    def compare(self, title, ours, rivals, memory=False, tolerance=RIGHT):
        """Print a table. A ratio is that of the medians, with the least and the largest over all pairs of runs."""
        absent = set(peers.PEERS) - set(peers.installed())
        rivals = [name for name in rivals if name.partition("@")[0].partition("/")[0] not in absent]
        right = [name for name in rivals if self.error(name) < tolerance]
        best = min(right, key=lambda name: np.median(self.times(name)), default=None)
        print(f"\n{self.work.title}: {title}. " + (f"Ratios are to {best}." if best else "No peer is right.") + "\n")
        heading("Solver", "Time", "Ratio", "Error", *["Peak memory"] * memory)
        for name in (*ours, *rivals):
            if (outcome := self.outcome(name)).status != "ok":
                row(name, f"{outcome.status}: {outcome.message[:70]}", *[""] * (2 + memory))
                continue
            times, ratio, peak = self.times(name), "", f"{outcome.peak / 1e6:,.0f} MB"
            if best and name != best:
                theirs = self.times(best)
                ratio = f"{np.median(times) / np.median(theirs):.2f} "
                ratio += f"({times.min() / theirs.max():.2f} to {times.max() / theirs.min():.2f})"
                peak += f" ({outcome.peak / max(1, self.outcome(best).peak):.2f})"
            row(name, f"{np.median(times):.3g} s", ratio, f"{self.error(name):.0e}", *[peak] * memory)
