"""Solve a generated network of measured distances, some of them held exactly."""

import argparse
import time

from .arguments import add_threads
from .outputs import print_table, summary
from .reporter import Reporter

SUMMARY = "solve a generated survey network"

_SIDE = 100  # points along each side of the square


def configure(parser: argparse.ArgumentParser) -> None:
    add_threads(parser)


def run(arguments: argparse.Namespace, reporter: Reporter) -> None:
    from .. import gallery, solve

    reporter.stage("generating the network")
    network = gallery.distance_network(_SIDE)
    with reporter.computing():
        start = time.perf_counter()
        solution = solve(
            network.A, network.b, equality=(network.B, network.d), threads=arguments.threads, progress=reporter.stage
        )
        seconds = time.perf_counter() - start
    reporter.finish()
    problem = {"problem": f"distances between the points of a {_SIDE} x {_SIDE} network"}
    print_table(problem | summary(network.A, len(network.d), solution, seconds, reporter))
