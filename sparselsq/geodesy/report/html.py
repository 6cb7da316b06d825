"""The HTML report: the verdict, the facts of the job, the data that its script draws as a map, and the tables."""

import json
import re
from datetime import datetime
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...files import json_files
from ...files.atomic import replacing
from ...files.source import FilePath
from .. import records as r
from ..results import Results
from . import sheets, tables
from .wording import axes_in_words

_COMPASS = {"n": 1j, "e": 1, "s": -1j, "w": -1}


def write_html(result: Results, relative: tables.Relative, path: FilePath) -> None:
    table, numbers = result.observations, {name: k for k, name in enumerate(result.points.ids)}
    station, target, back = (
        np.array([numbers.get(name, -1) for name in names], np.int64)
        for names in (table.station, table.target, table.backsight)
    )

    def lines(chosen: np.ndarray) -> np.ndarray:
        ends = np.sort([np.tile(station[chosen], 2), np.append(target[chosen], back[chosen])], axis=0)
        keys = np.unique((ends[0] << 32 | ends[1])[ends[0] >= 0])
        return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])

    joined = {"used": lines(table.used), "flagged": lines(table.flagged), "left_out": lines(~table.used)}
    test = result.global_test
    spoilt = any(finding.spoils_the_result for finding in result.findings) or (
        test and result.variance_factor > test.upper
    )
    doubtful = result.findings or result.left_out or table.flagged.any() or test is None
    parts = {
        "DESCRIPTION": escape(result.description),
        "STATE": "spoilt" if spoilt else "doubtful" if doubtful else "sound",
        "VERDICT": escape(result.verdict),
        "FACTS": "".join(f"<dt>{name}<dd>{escape(text)}" for name, text in _facts(result).items() if text),
        "TABLES": "\n".join(tables.sections(result, relative, joined["used"])),
        # Inside a script element, only "<" could end the data early.
        "DATA": json.dumps(json_files.plain(_map(result, joined)), separators=(",", ":")).replace("<", "\\u003c"),
    }
    page = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    with replacing(path) as stream:
        stream.write(re.sub(r"@([A-Z]+)@", lambda match: parts[match[1]], page).encode())


def _facts(result: Results) -> dict[str, str]:
    context, table, test = result._context, result.observations, result.global_test
    angles = f"; angles in {result.angle_unit}, and observations as they were written"
    interval = f", where {test.lower:.3f} to {test.upper:.3f} is expected with {test.confidence:.0%}" if test else ""
    return {
        "Input": ", ".join(Path(name).name for name in context.files),
        "Date": f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        "Program": f"sparselsq, version {__version__}",
        "Axes": axes_in_words(result),
        "Units": "coordinates and lengths in metres"
        + angles * bool(np.isin(r.KINDS[: r.ZENITH + 1], list({*table.kind})).any()),
        "Datum": context.datum,
        "Settings": "; ".join(context.settings),
        "Size": f"{len(result.points.ids):,} points; {table.used.sum():,} of {len(table.used):,} observations used; "
        f"{result.dof:,} degrees of freedom",
        "Variance factor": f"{result.variance_factor:.4g}{interval}" if test else "",
        "Estimated": "; ".join(
            f"{name} {value:.7g} ± {sigma:.2g}" for name, (value, sigma) in result.parameters.items()
        ),
        "Notes": "\n".join(result.notes),
    }


def _map(result: Results, lines: dict[str, np.ndarray]) -> dict[str, Any]:
    """Places are east and north, and the direction of an ellipse is counterclockwise from east."""
    points, (first, second) = result.points, (_COMPASS[axis] for axis in result.axes)
    places = points.coordinates[:, 0] * first + points.coordinates[:, 1] * second + 0j
    lengths = abs(np.subtract(*places[lines["used"].T]))
    sight = float(np.median(lengths[lengths > 0])) if (lengths > 0).any() else 1.0
    turns = np.angle(first) + (-1 if result.clockwise else 1) * points.ellipses.bearing * r.RADIANS[result.angle_unit]
    return {
        "ids": np.array(points.ids, object),
        "east": places.real.round(3),
        "north": places.imag.round(3),
        "fixed": points.fixed[:, 0].astype(int),
        "major": (result.ellipse_scale_95 * points.ellipses.major).round(6),
        "minor": (result.ellipse_scale_95 * points.ellipses.minor).round(6),
        "turn": turns.round(3),
        "lines": {name: ends.ravel() for name, ends in lines.items()},
        "sight": sight,
        "sheets": sheets.strips(places[~np.isnan(places)], sight),
    }
