"""Points and observations as CSV tables. docs/geodesy.md describes the form."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...files.source import FilePath, Source, load
from .. import covariance
from .. import records as r
from ..network import ALL_AXES, Network, point_roles
from .text import Fault, decoded, number, sexagesimal

_POINT = ("id", "x", "y", "z", "fixed", "datum", "note")
_OBSERVATION = (
    "kind", "station", "target", "backsight", "value", "unit", "sigma", "ppm", "instrument_height", "target_height",
    "set", "group", "correlations", "note",
)  # fmt: skip
_ALIASES = {"from": "station", "to": "target", "type": "kind", "stdev": "sigma", "name": "id"}
_ALIASES |= dict.fromkeys(("notes", "comment", "comments", "remark", "remarks"), "note")
_UNITS = {"gon": (r.RADIANS["gon"], r.CC), "deg": (r.RADIANS["deg"], r.ARCSECOND)}
_SEPARATORS = ",;\t"
_SETTINGS = {"axes": ALL_AXES, "angles": ("clockwise", "counterclockwise"), "scale": ("aposteriori", "apriori")}


def read_csv(*paths: FilePath, encoding: str | None = None) -> Network:
    """Read a table of points and a table of observations, from one file or from several.

    Raises:
        FileFormatError: With the line and the cause.
    """
    if not paths:
        raise InputError("name the file or files with the points and observations", "paths")
    reader = _Reader()
    for path in paths:
        source = load(path)
        reader.read(source, decoded(source, encoding, reader.network._records.notes))
    if not reader.network._records.count or not reader.declared:
        what = "observations, under a header with kind and value" if reader.declared else "points, under id and x or z"
        raise source.error(f"there is no table of {what}. Add it, or name its file too.")
    return reader.network


class _Reader:
    def __init__(self) -> None:
        self.network, self.declared = Network(), set[str]()
        self._records = self.network._records
        self._marks: dict[str, int] = {}  # the first line of the file with each decimal mark
        self._sets: dict[tuple, int] = {}
        self._run, self._station, self._line = 0, "", 0

    def read(self, source: Source, text: str) -> None:
        separator, start = _first_header(source, text)
        self._marks, header, first = {}, list[str](), self._records.count
        known = len(self._records.correlations)
        try:
            for cells in self._lines(text, separator, start):
                names = [_word(cell) for cell in cells]
                if _is_header(names):
                    header = _checked(names)
                elif header[:1] != ["id"] and (setting := _setting(names)):
                    self._set(*setting)
                elif header and sum(map(bool, cells)) == 1 and names[0] in ("points", "observations"):
                    continue
                elif header:
                    row = _by_column(header, cells, separator)
                    (self._point if "id" in header else self._observation)(row)
        except (Fault, InputError, csv.Error) as fault:
            raise source.error(f"{str(fault).rstrip('.')}.", self._line) from None
        if self._records.correlations[known:]:
            i, j, values = map(np.concatenate, zip(*self._records.correlations, strict=True))
            upper = sparse.csr_array((values, (i, j)), (self._records.count,) * 2)
            bad = covariance.first_indefinite(upper + upper.T + sparse.eye_array(upper.shape[0]))
            table = self._records.observations()
            if bad is not None or not table["sigma"][np.append(i, j)].all():
                message = "the correlations from here on are not positive definite, or tie an exact observation."
                raise source.error(message, int(table["line"][max(first, i[0] if bad is None else bad)]))

    def _lines(self, text: str, separator: str, start: int) -> Iterator[list[str]]:
        """The cells of each line.

        Lines above the first header are split without regard to quotes, so that a stray quote in a title cannot swallow
        the table.
        """
        stream = io.StringIO(text, newline=None)
        for self._line in range(1, start):
            yield [cell.strip(' "\n') for cell in re.split("[,;\t=:]", stream.readline())]
        rows = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
        self._line = start
        for cells in rows:
            cells = [cell.strip() for cell in cells]
            if any(cells) and not (cells[0].startswith("#") and (cells[0][1:2] in " " or not any(cells[1:]))):
                yield cells
            self._line = start + rows.line_num

    def _set(self, name: str, value: str) -> None:
        if value not in _SETTINGS[name]:
            raise Fault(f"{name} is {value!r}. Write one of: {', '.join(_SETTINGS[name])}")
        if name == "axes":
            self.network.axes = value
        elif name == "angles":
            self.network.clockwise = value == "clockwise"
        else:
            self.network.a_priori = value == "apriori"

    def _plain(self, text: str) -> str:
        """A number rewritten with a decimal point. A file with both marks is refused, as one may group digits."""
        for mark in ".,":
            if mark in text:
                self._marks.setdefault(mark, self._line)
        if len(self._marks) > 1:
            lines = f"line {self._marks['.']} has a point in a number, and line {self._marks[',']} a comma"
            raise Fault(f"{lines}. Use one decimal mark, and no thousands separators")
        return text.replace(",", ".").replace("\N{MINUS SIGN}", "-")

    def _number(self, row: dict[str, str], name: str, default: float | None = None) -> float:
        return default if default is not None and not row.get(name) else number(self._plain(row.get(name, "")), name)

    def _point(self, row: dict[str, str]) -> None:
        name, xyz = " ".join(row["id"].split()), [self._number(row, axis, np.nan) for axis in "xyz"]
        if not name or name in self.declared:
            raise Fault(f"point {name!r} is declared twice. Remove or rename one" if name else "the id is empty")
        roles = point_roles(name, xyz, row.get("fixed", "").lower(), row.get("datum", "").lower())
        self.declared.add(name)
        point = self._records.point(name)
        self._records.coordinates[point], self._records.roles[point] = xyz, roles

    def _observation(self, row: dict[str, str]) -> None:
        records, word = self._records, _word(row["kind"])
        if word not in r.KINDS:
            raise Fault(f"the kind is {row['kind']!r}. Write one of: {', '.join(r.KINDS)}")
        kind = r.KINDS.index(word)
        columns = ["station", "target", "backsight"][: 3 if kind == r.ANGLE else 2 if kind < r.X else 1]
        names = [" ".join(row.get(column, "").split()) for column in columns]
        if not all(names) or len(set(names)) < len(names):
            raise Fault(f"this {word} needs different points under {', '.join(columns)}")
        value, small = self._value(row, kind)
        sigma, ppm = self._number(row, "sigma"), self._number(row, "ppm", 0.0)
        if sigma < 0 or ppm < 0 or (ppm and kind not in (r.DISTANCE, r.SLOPE)):
            raise Fault("sigma and ppm cannot be negative, and only distances have ppm")
        lift = self._number(row, "target_height", 0.0) - self._number(row, "instrument_height", 0.0)
        if names[0] != self._station:  # without labels, a return to a station is a new set
            self._run, self._station = self._run + 1, names[0]
        if kind == r.DIRECTION:
            key = (names[0], row.get("set") or self._run)
            self._sets.setdefault(key, len(self._sets))
            records.sets = len(self._sets)
        values = [number(self._plain(word), "a correlation") for word in row.get("correlations", "").split()]
        if len(values) > records.count:
            raise Fault("there are more correlations than rows above")
        if values:
            above = np.arange(records.count - len(values), records.count)
            records.correlations.append((above, np.full(len(values), records.count), np.array(values)))
        ends = [records.point(names[min(k, len(names) - 1)]) for k in range(3)]
        group = records.group(row.get("group") or r.GROUPS[kind])
        numbers = value, sigma * small + 1e-6 * ppm * value, lift if kind in (r.SLOPE, r.ZENITH) else 0.0
        records.append([(kind, *ends, self._sets[key] if kind == r.DIRECTION else 0, group, self._line, *numbers)])

    def _value(self, row: dict[str, str], kind: int) -> tuple[float, float]:
        """The observed value in metres or radians, and the size of its sigma's unit in the same measure."""
        unit = row.get("unit", "").lower()
        if kind > r.ZENITH:
            value = self._number(row, "value")
            if unit not in ("", "m") or (value <= 0 and kind in (r.DISTANCE, r.SLOPE)):
                raise Fault("a length needs the unit m or none, and a distance must be positive")
            return value, r.MM
        angle = sexagesimal(self._plain(row["value"]), "value")
        if unit not in (_UNITS if angle is None else ("", "deg", "dms")):
            raise Fault("an angle is a number with the unit gon or deg, or is written like 12-34-56.7")
        unit = unit if angle is None else "deg"
        self.network.angle_unit = self.network.angle_unit or ("gon" if unit == "gon" else "deg")
        return self._number(row, "value") * _UNITS[unit][0] if angle is None else angle, _UNITS[unit][1]


def _word(cell: str) -> str:
    word = cell.strip().lower().replace(" ", "_").replace("-", "_")
    return _ALIASES.get(word, word)


def _setting(names: list[str]) -> tuple[str, str] | None:
    """The name and value of the setting on this line, or None.

    Loose spellings are accepted, because ignoring a setting as if it were a title could mirror the network.
    """
    words = [word for word in names if word]
    if len(words) == 2 and words[0] in _SETTINGS:
        return words[0], words[1]
    if len(words) > 2:
        return None
    name, _, value = "_".join(words).partition("_")
    name, value = {"axis": "axes", "angle": "angles"}.get(name, name), value.replace("_", "")
    return (name, value) if value in _SETTINGS.get(name, ()) else None


def _is_header(names: list[str]) -> bool:
    return ("kind" in names and "value" in names) or ("id" in names and ("x" in names or "z" in names))


def _first_header(source: Source, text: str) -> tuple[str, int]:
    """The separator and the line number of the first header."""
    for line, content in enumerate(io.StringIO(text, newline=None), 1):
        for separator in _SEPARATORS:
            if _is_header([_word(cell.strip(' "\n')) for cell in content.split(separator)]):
                return separator, line
    raise source.error(
        "no line is a header. Points need id with x and y or z; observations kind, station and value.", 1
    )


def _checked(names: list[str]) -> list[str]:
    allowed = _POINT if "id" in names else _OBSERVATION
    for name in filter(None, names):
        if name not in allowed or names.count(name) > 1:
            raise Fault(f"the column {name!r} is unknown or repeated. The columns are: {', '.join(allowed)}")
    return names


def _by_column(header: list[str], cells: list[str], separator: str) -> dict[str, str]:
    """The cells of a row by column name.

    If commas are the separator, even an empty extra cell is refused: a decimal comma may have shifted the others.
    """
    extra = len(cells) > len(header) and (separator == "," or any(cells[len(header) :]))
    if extra or any(header[len(cells) :]) or any(cell for name, cell in zip(header, cells, strict=False) if not name):
        raise Fault(
            f"the row has {len(cells)} cells, but the header names {sum(map(bool, header))}. Give each column one"
        )
    return dict(zip(header, cells, strict=False))
