"""An adjustment as JSON and as CSV."""

import csv
import dataclasses
import io
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...files import json_files
from ...files.atomic import replacing
from ...files.source import FilePath
from ..results import Results

FORMAT_VERSION = 1
CSV_FILES = ("points.csv", "observations.csv", "left_out.csv")

# What a spreadsheet leaves as it is: a short integer, or a word that is neither a truth value nor a date.
_LITERAL = re.compile(
    r"0|[1-9]\d{0,10}|(?!(?:true|false)$|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ .]?\d)[^\W\d].*|",
    re.IGNORECASE | re.DOTALL,
)
_TABLES = ("points", "observations", "orientations")
_DECIMALS = {"redundancy": 6, "external": 3, "standardized": 4, "bearing": 4}
_PLACES = 10  # of the other numbers: far below any precision, and short enough to write quickly


def summary(result: Results) -> dict[str, Any]:
    """All but the tables."""
    fields = {name: value for name, value in vars(result).items() if name not in _TABLES and name[0] != "_"}
    fields["global_test"] = result.global_test and dataclasses.asdict(result.global_test)
    fields["groups"] = {name: vars(group) for name, group in result.groups.items()}
    fields["parameters"] = {
        name: {"value": value, "sigma": sigma} for name, (value, sigma) in result.parameters.items()
    }
    return fields | {name: [vars(item) for item in fields[name]] for name in ("left_out", "findings", "loops")}


def point_columns(result: Results) -> dict[str, np.ndarray]:
    points = result.points
    columns = dict(zip(("x", "y", "z", "sx", "sy", "sz"), np.hstack([points.coordinates, points.sigma]).T, strict=True))
    fixed = np.array(["", "xy", "z", "xyz"], object)[points.fixed[:, 0] + 2 * points.fixed[:, 2]]
    return (
        columns
        | vars(points.ellipses)
        | {"fixed": fixed}
        | dict(zip(("shift_x", "shift_y", "shift_z"), points.shift.T, strict=True))
    )


def write_json(result: Results, path: FilePath) -> None:
    columns = {name: column.tolist() for name, column in point_columns(result).items()}
    points = {
        name: {key: value for key, value in zip(columns, row, strict=True) if value == value and value != ""}
        for name, row in zip(result.points.ids, zip(*columns.values(), strict=True), strict=True)
    }
    tables = {
        key: {name: _cells(name, column) for name, column in vars(getattr(result, key)).items()} for key in _TABLES[1:]
    }
    fields = json_files.plain(summary(result)) | {"points": points} | tables
    json_files.write(path, FORMAT_VERSION, fields)


def write_csv(result: Results, folder: FilePath) -> None:
    """No file is replaced before all are written."""
    left_out = {key: np.array([getattr(item, key) for item in result.left_out], object) for key in ("what", "reason")}
    ids = np.array(result.points.ids, object)
    points = {"id": ids} | point_columns(result) | {"axes": np.full(len(ids), result.axes, object)}
    tables = points, vars(result.observations), left_out
    Path(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as files:
        for name, table in zip(CSV_FILES, tables, strict=True):
            text = io.TextIOWrapper(files.enter_context(replacing(Path(folder) / name)), "utf-8-sig", newline="")
            columns = [
                _as_text(column) if column.dtype == object else _cells(key, column) for key, column in table.items()
            ]
            writer = csv.writer(text)
            writer.writerow(table)
            writer.writerows(zip(*columns, strict=True))
            text.detach()


def _cells(name: str, column: np.ndarray) -> list:
    if column.dtype != float:
        return column.tolist()
    cells = column.round(_DECIMALS.get(name, _PLACES)).astype(object)
    cells[~np.isfinite(column)] = None
    return cells.tolist()


def _as_text(names: Iterable[str]) -> list[str]:
    """An apostrophe keeps a spreadsheet from taking a name for a formula, a number or a date."""
    guarded = {name: name if _LITERAL.fullmatch(name) else f"'{name}" for name in set(names)}
    return [guarded[name] for name in names]
