"""Adjust a survey network: tables in CSV or Excel, Leica GSI field books, or the input of GNU Gama."""

import argparse
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..files.json_files import STANDARD_OUTPUT
from .arguments import add_threads
from .outputs import check_outputs, print_table
from .reporter import Reporter

if TYPE_CHECKING:
    from ..geodesy import Adjustment

SUMMARY = "adjust a survey network"

_WIDTH = 100  # of the verdict
_SHOWN = 5  # lines of each list
_SHOWN_POINTS = 20  # points whose coordinates are printed when they are not saved


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="CSV, .xlsx and GSI files, or one gama-local file")
    parser.add_argument("--snooping", action="store_true", help="leave out blunders, the worst first")
    parser.add_argument("--robust", action="store_true", help="leave out what a robust fit rejects")
    parser.add_argument("--design", action="store_true", help="give the precisions of a planned network")
    parser.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="a setting, such as axes=en or sigma_distance=2mm+2ppm"
    )
    parser.add_argument("--variance-components", action="store_true", help="rescale the sigmas of each group")
    parser.add_argument("--alpha", type=float, help="significance of the test of one observation")
    add_threads(parser)
    parser.add_argument("--encoding", help="the code page of the input, such as cp1250, if it does not say")
    parser.add_argument("--json", metavar="FILE", help="write all results as JSON; - is standard output")
    parser.add_argument("--html", metavar="FILE", help="write a report with a map")
    parser.add_argument("--csv", metavar="FOLDER", help="write points.csv, observations.csv and left_out.csv")


def run(arguments: argparse.Namespace, reporter: Reporter) -> None:
    from ..geodesy import NetworkWarning, adjust, read
    from ..geodesy.report.export import CSV_FILES

    warnings.simplefilter("always", NetworkWarning)
    start, outputs = time.perf_counter(), [arguments.json, arguments.html]
    if arguments.csv is not None:  # a folder that is not there yet must be as writable as a file
        folder = Path(arguments.csv)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--csv needs a folder, and {folder} is a file. Choose another name.", "csv")
        outputs += [str(folder / name) for name in CSV_FILES] if folder.exists() else [str(folder)]
    check_outputs(outputs, arguments.files)
    reporter.stage(f"reading {', '.join(arguments.files)}")
    settings = dict(_setting(text) for text in arguments.set or ())
    network = read(*arguments.files, encoding=arguments.encoding, settings=settings, design=arguments.design)
    with reporter.computing():
        names = "snooping", "robust", "variance_components", "design", "alpha", "threads"
        options = {name: getattr(arguments, name) for name in names}
        result = adjust(network, progress=reporter.stage, **options)
    for path, write in ((arguments.html, result.write_html), (arguments.csv, result.write_csv)):
        if path is not None:
            reporter.stage(f"writing {path}")
            write(path)
    reporter.finish()
    if arguments.json is not None:
        result.write_json(arguments.json)
    table = _summary(result) | {"time": f"{time.perf_counter() - start:.2f} s"}
    if not any(outputs):
        table["coordinates"] = _coordinates(result)
    table["verdict"] = textwrap.fill(result.verdict, _WIDTH, break_long_words=False, break_on_hyphens=False)
    print_table(table, sys.stderr if arguments.json == STANDARD_OUTPUT else None)


def _setting(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise InputError(f"--set needs NAME=VALUE, such as axes=en, not {text!r}.", "set")
    return name, value


def _summary(result: "Adjustment") -> dict[str, str]:
    from ..geodesy.report.wording import axes_in_words

    points, table, test = result.points, result.observations, result.global_test
    adjusted = (~points.fixed & ~np.isnan(points.coordinates)).any(axis=1)
    rows = {
        "points": f"{adjusted.sum():,} adjusted, {(~adjusted).sum():,} fixed",
        "axes": axes_in_words(result),
        "datum": result._context.datum,
        "observations": f"{table.used.sum():,} used of {len(table.used):,}",
        "degrees of freedom": f"{result.dof:,}, with a defect of {result.defect}",
        "variance factor": "none in a design" if result.dof else "none, as no observation is spare",
    }
    if test is not None:
        side = "inside" if test.passed else "below" if result.variance_factor < test.lower else "above"
        rows["variance factor"] = f"{result.variance_factor:.5g}, {side} the range {test.lower:.3f} to {test.upper:.3f}"
        components = ((name, group.variance_component) for name, group in result.groups.items())
        rows["by group"] = ", ".join(f"{name} {value:.3g}" for name, value in components if value == value) or "none"
    rows |= {
        name.replace("_", " "): f"{value:.7g}, with a sigma of {sigma:.2g}"
        for name, (value, sigma) in result.parameters.items()
    }
    if (points.sigma > 0).any():
        point, axis = divmod(int(np.nanargmax(points.sigma)), 3)
        scale = "a priori" if result.a_priori else "a posteriori"
        place = f"{result._context.labels[axis]} of {points.ids[point]}"
        rows["largest sigma"] = f"{1e3 * points.sigma[point, axis]:.1f} mm in {place} ({scale})"
    flagged = np.flatnonzero(table.flagged)
    worst = [
        " ".join(filter(None, (table.kind[i].replace("_", " "), table.station[i], table.backsight[i], table.target[i])))
        + f" (line {table.line[i]}): standardized residual {table.standardized[i]:.1f}"
        for i in flagged[np.argsort(-abs(table.standardized[flagged]))][:_SHOWN]
    ]
    rows["flagged"] = _listed(worst, len(flagged))
    rows["left out"] = _listed(
        [f"{item.what}: {item.reason}" for item in result.left_out[:_SHOWN]], len(result.left_out)
    )
    return rows


def _listed(lines: list[str], count: int) -> str:
    more = [f"and {count - len(lines):,} more; --csv, --json and --html list all"] * (count > len(lines))
    return "\n".join(lines + more) or "none"


def _coordinates(result: "Adjustment") -> str:
    points = result.points
    names = points.ids[:_SHOWN_POINTS]
    lines = [
        name.ljust(max(map(len, names)))
        + "".join(f"{value:14.4f}" if value == value else " " * 14 for value in xyz).rstrip()
        for name, xyz in zip(names, points.coordinates, strict=False)
    ]
    return _listed(lines, len(points.ids))
