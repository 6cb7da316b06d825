"""The HTML report: a fixed page, and the data that its script draws and lists."""

import json
from importlib import resources

import numpy as np

from ...files import json_files
from ...files.atomic import replacing
from ...files.source import FilePath
from .. import records as r
from ..results import Results
from . import export

_LISTED = 20_000  # observations; of a larger network the report keeps those with the largest standardized residuals


def write_html(result: Results, path: FilePath) -> None:
    table, numbers = result.observations, {name: k for k, name in enumerate(result.points.ids)}
    station, target, back = (
        np.array([numbers.get(name, -1) for name in names], np.int64)
        for names in (table.station, table.target, table.backsight)
    )

    def lines(chosen: np.ndarray) -> np.ndarray:
        ends = np.sort([np.tile(station[chosen], 2), np.append(target[chosen], back[chosen])], axis=0)
        keys = np.unique((ends[0] << 32 | ends[1])[ends[0] >= 0])
        return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).ravel()

    shown = np.argsort(-np.nan_to_num(abs(table.standardized), nan=-1), kind="stable")[
        : max(_LISTED, table.flagged.sum())
    ]
    columns = {name: column[shown] for name, column in vars(table).items()}
    data = export.summary(result) | {
        "ids": np.array(result.points.ids, object),
        "points": _rounded(export.point_columns(result)),
        "observations": _rounded(columns) | {"angular": np.isin(columns["kind"], r.KINDS[: r.ZENITH + 1])},
        "count": len(table.used),
        "used": int(table.used.sum()),
        "flagged": int(table.flagged.sum()),
        "lines": {"used": lines(table.used), "flagged": lines(table.flagged), "left_out": lines(~table.used)},
    }
    # Inside a script element, only "<" could end the data early.
    text = json.dumps(json_files.plain(data), separators=(",", ":")).replace("<", "\\u003c")
    page = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    with replacing(path) as stream:
        stream.write(page.replace("@DATA@", text).encode())


def _rounded(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: column.round(7) if column.dtype == float else column for name, column in columns.items()}
