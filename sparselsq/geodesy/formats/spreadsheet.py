"""Tables of points and of observations. docs/survey-files.md describes the form."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ...errors import InputError
from .. import covariance
from .. import records as r
from ..records import ANGLES, LENGTHS
from .columns import Header, is_header, kind_of
from .job import Job
from .numbers import SMALL_ANGLES, Numbers, unit_of
from .settings import Sigma, setting_in
from .sheets import DATE, Sheet
from .text import Fault, number

Cells = dict[str, str]

_CAPTIONS = ("points", "observations")
_ALL, _NONE = ("yes", "true", "1", "fixed", "fix", "control"), ("", "no", "false", "0", "free", "new")
_PARTS = {"xy": "xy yx ne en 2d", "z": "z h height 1d", "xyz": "xyz yxz nez enz neh enh 3d"}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_ENDS = ["station", "target", "backsight"]


class Tables:
    """Those of one sheet. Its settings are found first, so that they hold for all rows of the job."""

    def __init__(self, sheet: Sheet, job: Job) -> None:
        self._sheet, self._job, self._numbers = sheet, job, Numbers(cell for _, cells in sheet.rows for cell in cells)
        self._rows: list[tuple[int, Header, list[str]]] = []
        self._line, self._run, self._station = 0, object(), ""

    def find_settings(self, overridden: set[str]) -> None:
        header, is_first = None, False
        with self._naming_the_line():
            for line, cells in self._sheet.rows:
                self._line = line
                if header and header.has_a_kind(cells):
                    self._rows.append((line, header, cells))
                elif is_header(cells):
                    header, is_first = Header.of(cells), True
                    continue
                elif header and is_first and header.takes_units(cells):
                    pass
                elif not (header and header.may_be_a_point(cells)) and (setting := setting_in(cells)):
                    self._job.settings.set(*setting, unless=overridden)
                elif header and not (sum(map(bool, cells)) == 1 and cells[0].lower() in _CAPTIONS):
                    self._rows.append((self._line, header, cells))
                is_first = False

    def read(self) -> None:
        records = self._job.records
        first, known = records.count, len(records.correlations)
        with self._naming_the_line():
            for line, header, cells in self._rows:
                self._line = self._numbers.line = line
                (self._point if header.is_points else self._observation)(
                    header, header.row(cells, self._sheet.by_commas)
                )
        if records.correlations[known:]:
            i, j, values = map(np.concatenate, zip(*records.correlations, strict=True))
            upper = sparse.csr_array((values, (i, j)), (records.count,) * 2)
            bad = covariance.first_indefinite(upper + upper.T + sparse.eye_array(upper.shape[0]))
            table = records.observations()
            if bad is not None or not table["sigma"][np.append(i, j)].all():
                message = "the correlations from here on are not positive definite, or tie an exact observation."
                raise self._sheet.source.error(message, int(table["line"][max(first, i[0] if bad is None else bad)]))

    @contextmanager
    def _naming_the_line(self) -> Iterator[None]:
        try:
            yield
        except (Fault, InputError) as fault:
            raise self._sheet.source.error(f"{str(fault).rstrip('.')}.", self._line) from None

    def _point(self, header: Header, row: Cells) -> None:
        job, name = self._job, _name(row["id"])
        if "north" in row:
            job.name_axes(header.words["north"], header.words["east"])
        if row.get("axes"):
            job.settings.set("axes", row["axes"])
        if "z" in row:
            job.records.labels[2] = header.words["z"]
        xyz = [
            self._length(header, row, axis, np.nan) for axis in (("north", "east", "z") if "north" in row else "xyz")
        ]
        if (is_control := job.has_field_book and "fixed" not in row and "datum" not in row) and not np.isnan(xyz).all():
            job.note(f"{self._sheet.source.path} has no column fixed, so its points are held as control")
        fixed, datum = "yes" if is_control else row.get("fixed", ""), row.get("datum", "")
        if "result" in row:  # our own file, in which an apostrophe guards some names
            name = name.removeprefix("'")
        job.point(name, xyz, _parts(fixed, "fixed", xyz, is_control), _parts(datum, "datum", [0.0] * 3))

    def _observation(self, header: Header, row: Cells) -> None:
        job, records = self._job, self._job.records
        if (kind := kind_of(row["kind"])) is None:
            raise Fault(f"the kind is {row['kind']!r}. Write one of: {', '.join(r.KINDS)}")
        columns = _ENDS[: 3 if kind == r.ANGLE else 2 if kind < r.X else 1]
        names = [_name(row.get(column, "")) for column in columns]
        if not all(names) or len(set(names)) < len(names):
            raise Fault(f"this {r.KINDS[kind]} needs different points under {', '.join(columns)}")
        if names[0] != self._station:  # without labels, a return to a station is a new set
            self._run, self._station = object(), names[0]
        if words := row.get("correlations", "").split():
            if len(words) > records.count:
                raise Fault("there are more correlations than rows above")
            values = np.array([number(self._numbers.plain(word), "a correlation") for word in words])
            above = np.arange(records.count - len(values), records.count)
            records.correlations.append((above, np.full(len(values), records.count), values))
        lift = self._length(header, row, "target_height", 0.0) - self._length(header, row, "instrument_height", 0.0)
        centring = self._length(header, row, "centring", 0.0, "mm") if row.get("centring") else None
        if centring is not None and centring < 0:
            raise Fault("centring cannot be negative")
        job.observation(
            kind, names, *self._value(header, row, kind), self._sigma(header, row, kind), self._line,
            lift=lift, label=row.get("set") or self._run, group=row.get("group", ""), centring=centring,
        )  # fmt: skip

    def _value(self, header: Header, row: Cells, kind: int) -> tuple[float, str]:
        """In metres or radians, and the notation in which it was written."""
        job, word, units = self._job, row.get("unit", ""), ANGLES if kind <= r.ZENITH else LENGTHS
        unit = unit_of(word) if word else header.units.get("value")
        if unit not in units and (word or unit):
            raise Fault(f"the unit of a {r.KINDS[kind]} cannot be {word or unit!r}. Write one of: {', '.join(units)}")
        text = row["value"] or ("0" if job.design else "")
        if kind > r.ZENITH:
            unit = unit or job.settings.length_unit
            return self._numbers.number(text, "value") * job.length(unit), unit
        value, notation = self._numbers.angle(text, unit, job.settings.angle_unit)
        if notation == "quadrant" and kind != r.AZIMUTH:
            raise Fault("a quadrant bearing is an azimuth. Give it that kind")
        return -value if notation == "quadrant" and not job.network.clockwise else value, notation

    def _sigma(self, header: Header, row: Cells, kind: int) -> Sigma:
        if row.get("sigma"):
            unit, units = header.units.get("sigma"), SMALL_ANGLES if kind <= r.ZENITH else LENGTHS
            if unit and unit not in units:
                raise Fault(f"the sigma of a {r.KINDS[kind]} cannot be in {unit}. Remove the unit from the header")
            sigma = Sigma(self._numbers.number(row["sigma"], "sigma"), units.get(unit or ""))
        elif (default := self._job.settings.sigma(kind)) is not None:
            sigma = default
        else:
            name, example = f"sigma_{r.GROUPS[kind]}", 5 if kind <= r.ZENITH else 2
            raise Fault(
                f"this {r.KINDS[kind]} has no sigma. Add the column sigma, or give a default for each kind, in mm, cc "
                f"or arcseconds: by a line such as {name},{example} above the tables, or by --set {name}={example}"
            )
        ppm = self._numbers.number(row["ppm"], "ppm") if row.get("ppm") else sigma.ppm
        if sigma.value < 0 or ppm < 0 or (ppm and kind not in (r.DISTANCE, r.SLOPE)):
            raise Fault("sigma and ppm cannot be negative, and only distances have ppm")
        if kind == r.HEIGHT and "length" in row:
            if not (km := self._length(header, row, "length", 0.0, "km") / 1e3) > 0:
                raise Fault("a levelled line needs a positive length, since its sigma is in mm per root km")
            return Sigma(sigma.value * km**0.5, sigma.unit)
        return Sigma(sigma.value, sigma.unit, ppm)

    def _length(self, header: Header, row: Cells, name: str, default: float, unit: str | None = None) -> float:
        if not row.get(name):
            return default
        return self._numbers.number(row[name], header.words[name]) * self._job.length(header.units.get(name, unit))


def _name(cell: str) -> str:
    if cell.startswith(DATE):
        raise Fault(f"a name is {cell}. Format the column as text, and type it again")
    return " ".join(cell.split())


def _parts(cell: str, column: str, xyz: list[float], may_be_none: bool = False) -> str:
    """The coordinates that a cell of the column `fixed` or `datum` names. A plain yes stands for all that are given."""
    word = cell.lower().replace(" ", "")
    if word in _ALL and (may_be_none or not np.isnan(xyz).all()):
        return "xy" * (xyz[0] == xyz[0]) + "z" * (xyz[2] == xyz[2])
    if word not in _NONE and word not in _PART_OF:
        raise Fault(f"{column} is {cell!r}. Write xy, z or xyz for a point with these coordinates, or leave it empty")
    return _PART_OF.get(word, "")
