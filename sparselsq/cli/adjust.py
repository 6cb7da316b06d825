"""Adjust a survey network: an input file of GNU Gama's gama-local, or CSV tables of points and observations."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..files.json_files import STANDARD_OUTPUT
from ..files.source import as_text, load
from .arguments import add_threads
from .outputs import check_outputs, print_table
from .reporter import Reporter

if TYPE_CHECKING:
    from ..geodesy import Adjustment, Network

SUMMARY = "adjust a survey network"

_SHOWN = 5  # lines of each list
_SHOWN_POINTS = 20  # points whose coordinates are printed when they are not saved


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="one gama-local file, or CSV files")
    parser.add_argument("--snooping", action="store_true", help="leave out blunders, the worst first")
    parser.add_argument("--variance-components", action="store_true", help="rescale the sigmas of each group")
    parser.add_argument("--alpha", type=float, help="significance of the test of one observation")
    add_threads(parser)
    parser.add_argument("--encoding", help="the code page of the input, such as cp1250, if it does not say")
    parser.add_argument("--json", metavar="FILE", help="write all results as JSON; - is standard output")
    parser.add_argument("--html", metavar="FILE", help="write a report with a map")
    parser.add_argument("--csv", metavar="FOLDER", help="write points.csv, observations.csv and left_out.csv")


def run(arguments: argparse.Namespace, reporter: Reporter) -> None:
    from ..geodesy import NetworkWarning, adjust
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
    network = _read(arguments.files, arguments.encoding)
    with reporter.computing():
        options = {name: getattr(arguments, name) for name in ("snooping", "variance_components", "alpha", "threads")}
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
    print_table(table, sys.stderr if arguments.json == STANDARD_OUTPUT else None)


def _read(files: list[str], encoding: str | None) -> "Network":
    from ..geodesy import read_csv, read_gama

    xml = [path for path in files if as_text(load(path)).data[:4096].lstrip().startswith(b"<")]
    if xml and len(files) > 1:
        raise InputError(f"{xml[0]} is a whole network. Give it alone.", "files")
    return read_gama(files[0], encoding=encoding) if xml else read_csv(*files, encoding=encoding)


def _summary(result: "Adjustment") -> dict[str, str]:
    points, table, test = result.points, result.observations, result.global_test
    adjusted = (~points.fixed & ~np.isnan(points.coordinates)).any(axis=1)
    rows = {
        "points": f"{adjusted.sum():,} adjusted, {(~adjusted).sum():,} fixed",
        "observations": f"{table.used.sum():,} used of {len(table.used):,}",
        "degrees of freedom": f"{result.dof:,}, with a defect of {result.defect}",
        "variance factor": "none, as no observation is spare",
    }
    if test is not None:
        verdict = f"{'passes' if test.passed else 'fails'} the global test ({test.lower:.3f} to {test.upper:.3f})"
        rows["variance factor"] = f"{result.variance_factor:.5g}, which {verdict}"
        components = ((name, group.variance_component) for name, group in result.groups.items())
        rows["by group"] = ", ".join(f"{name} {value:.3g}" for name, value in components if value == value) or "none"
    if adjusted.any():
        point, axis = divmod(int(np.nanargmax(points.sigma)), 3)
        scale = "a priori" if result.a_priori else "a posteriori"
        rows["largest sigma"] = (
            f"{1e3 * points.sigma[point, axis]:.1f} mm in {'xyz'[axis]} of {points.ids[point]} ({scale})"
        )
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
