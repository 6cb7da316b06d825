"""Minimise |Ax - b|, subject to Bx = d if that is given.

Matrices are MatrixMarket, Harwell-Boeing, Rutherford-Boeing, .mat, .npz or .npy files. Vectors may also be plain
text or CSV. Any of them may be compressed.
"""

import argparse
import dataclasses
import sys
import time
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, MemoryLimitError
from ..io.files import json_files
from ..io.files.json_files import STANDARD_OUTPUT
from ..problem.options import BACKENDS, METHODS, ORDERINGS
from ..solution import Solution, account
from .arguments import add_threads
from .cluster import add_blocks, check_blocks, connected
from .outputs import check_outputs, print_table, residual_norm, summary
from .reporter import Reporter

SUMMARY = "solve a least-squares problem from files"

FORMAT_VERSION = 1
_SHOWN = 6  # entries of x that are printed when it is not saved


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help="the matrix")
    parser.add_argument("b", nargs="?", help="the right-hand sides (default: those in the file of A)")
    parser.add_argument("--equality", nargs=2, metavar=("B", "d"), help="constraints Bx = d")
    parser.add_argument("--sigma", metavar="FILE", help="standard deviations of b; 0 holds a row, inf ignores it")
    parser.add_argument("--rtol", type=float, help="the relative error of x that suffices (default: every digit)")
    parser.add_argument("--x0", metavar="FILE", help="a guess at x, which can save steps")
    parser.add_argument("--method", choices=METHODS, default="auto", help="algorithm (default: auto)")
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="factorization code (default: auto)")
    parser.add_argument("--ordering", choices=ORDERINGS, default="auto", help="order of the columns (default: auto)")
    parser.add_argument(
        "--on-conflict",
        choices=("raise", "lstsq"),
        default="raise",
        help="if the constraints contradict each other, fail (the default), or first minimise |Bx - d|",
    )
    parser.add_argument("--verify", action="store_true", help="prove a bound on the error of x")
    add_threads(parser)
    add_blocks(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write x as MatrixMarket, compressed if FILE ends in .gz"
    )
    parser.add_argument("--json", metavar="FILE", help="write x and the report as JSON; - is standard output")


def run(arguments: argparse.Namespace, reporter: Reporter) -> None:
    from .. import solve, solve_blocked
    from ..io import read_vector, write_matrix

    files = {"A": arguments.A, "b": arguments.A if arguments.b is None else arguments.b, "sigma": arguments.sigma}
    files["x0"] = arguments.x0
    files |= dict(zip("Bd", arguments.equality or (), strict=False))
    if arguments.output == STANDARD_OUTPUT:
        raise InputError("-o needs the name of a file. For x on standard output, use --json -.", "output")
    check_outputs([arguments.output, arguments.json], files.values())
    choices = {name: getattr(arguments, name) for name in ("method", "backend", "ordering")}
    check_blocks(arguments)
    if arguments.blocks is not None and set(choices.values()) != {"auto"}:
        raise InputError("--blocks takes no --method, --backend or --ordering.", "blocks")
    if arguments.blocks is not None and arguments.verify:
        raise InputError("--verify needs the whole factor in memory. Drop it or --blocks.", "verify")
    A, b, equality, sigma = _read(arguments, reporter)
    x0 = None if arguments.x0 is None else read_vector(arguments.x0)
    with connected(arguments.scheduler, reporter) as client, reporter.computing(immediate=arguments.blocks is None):
        function: Any = partial(solve, verify=arguments.verify, **choices)
        if arguments.blocks is not None:
            function = partial(solve_blocked, blocks=arguments.blocks, client=client)
        start = time.perf_counter()
        try:
            solution = function(
                A,
                b,
                sigma=sigma,
                equality=equality,
                rtol=arguments.rtol,
                x0=x0,
                on_conflict=arguments.on_conflict,
                threads=arguments.threads,
                progress=reporter.stage,
            )
        except InputError as error:
            if path := files.get(error.argument):
                counting = "" if error.index is None else " (indices count from 0)"
                raise InputError(f"{path}: {error}{counting}", error.argument, error.index) from error
            raise
        seconds = time.perf_counter() - start
    if arguments.verify and solution.error_bound is None:
        reporter.warn(f"no error bound was proved, because {solution._unproved}")
    constraints = equality[0].shape[0] if equality else 0
    if arguments.output is not None:
        reporter.stage(f"writing {arguments.output}")
        write_matrix(arguments.output, solution.x)
    rank = None if arguments.json is None else _rank(solution, reporter)
    reporter.finish()
    table = summary(A, constraints, solution, seconds, reporter)
    if arguments.json is not None:
        report = _report(A, constraints, solution, rank, seconds, reporter)
        json_files.write(arguments.json, FORMAT_VERSION, json_files.plain(report))
    elif arguments.output is None:
        table["x"] = _preview(solution.x)
    print_table(table, sys.stderr if arguments.json == STANDARD_OUTPUT else None)


def _read(arguments: argparse.Namespace, reporter: Reporter) -> tuple[Any, np.ndarray, Any, np.ndarray | None]:
    from ..io import read_matrix, read_problem, read_vector

    def announced(path: str) -> str:
        reporter.stage(f"reading {path}")
        return path

    def sides(path: str, matrix: Any, owner: str) -> np.ndarray:
        values, rows = read_vector(announced(path)), matrix.shape[0]
        if rows == 1 and values.ndim == 1 and len(values) > 1:  # one row of several right-hand sides
            return values.reshape(1, -1)
        if len(values) != rows:
            raise InputError(f"{path} has {len(values):,} rows, but {owner} has {rows:,}. They must have as many.")
        return values

    if arguments.b is None:
        A, b = read_problem(announced(arguments.A))
        if b is None:
            raise InputError(f"{arguments.A} holds no right-hand side. Name a file with b after it.", "b")
    else:
        A = read_matrix(announced(arguments.A))
        b = sides(arguments.b, A, arguments.A)
    equality = None
    if arguments.equality:
        B = read_matrix(announced(arguments.equality[0]))
        if B.shape == (A.shape[1], 1):  # a stored vector is read as a column
            B = B.T
        equality = B, sides(arguments.equality[1], B, arguments.equality[0])
    return A, b, equality, None if arguments.sigma is None else sides(arguments.sigma, A, arguments.A)


def _rank(solution: Solution, reporter: Reporter) -> int | None:
    try:
        return solution.rank
    except MemoryLimitError as error:
        reporter.warn(f"the rank was not counted: {error}")
        return None


def _report(
    A: Any, constraints: int, solution: Solution, rank: int | None, seconds: float, reporter: Reporter
) -> dict[str, Any]:
    report = {
        "rows": A.shape[0],
        "unknowns": A.shape[1],
        "constraints": constraints,
        "method": solution.method,
        "backend": solution.backend,
        "route": account(solution)["route"],
        "attempts": [dataclasses.asdict(attempt) for attempt in solution.attempts],
        "seconds": seconds,
        "rank": rank,
        "residual_norm": residual_norm(solution),
        "constraint_violation": solution.constraint_violation,
        "error_estimate": solution.error_estimate,
        "error_bound": solution.error_bound,
        "warnings": reporter.warnings,
        "history": [dataclasses.asdict(step) for step in solution.history],
    }
    for name, values in (("x", solution.x), ("multipliers", solution.multipliers)):
        report[name] = values.real
        if np.iscomplexobj(values):
            report[f"{name}_imag"] = values.imag
    return report


def _preview(x: np.ndarray) -> str:
    text = " ".join(map(str, x.ravel(order="F")[:_SHOWN].tolist()))
    return text if x.size <= _SHOWN else f"{text} ... (save all with -o FILE)"
