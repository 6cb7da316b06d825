"""Survey files of any format, recognised by their content."""

from collections.abc import Mapping

from ...errors import InputError
from ...files.source import FilePath, Source, as_text, load
from ..network import Network
from . import gsi
from .gama import network_of
from .job import Job
from .settings import Settings
from .sheets import sheets
from .spreadsheet import Tables
from .text import Fault, decoded, require_size

_HEAD = 4096  # bytes from which a format is told


def read(
    *paths: FilePath, encoding: str | None = None, settings: Mapping[str, object] | None = None, design: bool = False
) -> Network:
    """Read a job from CSV files, Excel workbooks and Leica GSI files in any mix, or from one input of gama-local.

    Args:
        encoding: The code page of text files that do not say theirs.
        settings: Names and values as on the lines above a table, such as {"sigma_distance": "2mm+2ppm"}. They take the
            place of those in the files.
        design: The network is only planned, so its observations need no values. Pass it to `adjust` as a design too.

    Raises:
        FileFormatError: With the line and the cause.
    """
    if not paths:
        raise InputError("name the file or files with the points and observations", "paths")
    sources = [load(path) for path in paths]
    for source in sources:
        require_size(source, len(source.data))
    texts = [b"" if source.data[:2] in (b"PK", b"\xd0\xcf") else as_text(source).data for source in sources]
    if xml := [source for source, text in zip(sources, texts, strict=True) if text[:_HEAD].lstrip().startswith(b"<")]:
        if len(sources) > 1:
            raise InputError(f"{xml[0].path} is a whole network. Give it alone.", "paths")
        network = network_of(xml[0], encoding)
        network._records.settings = _applied(Settings(network), settings).given
        return network
    books = [gsi.is_field_book(text) if gsi.is_gsi(text) else None for text in texts]
    return _job(sources, books, encoding, settings, design)


def read_csv(*paths: FilePath, encoding: str | None = None) -> Network:
    """Read a table of points and a table of observations, from one file or from several. `read` can do more.

    Raises:
        FileFormatError: With the line and the cause.
    """
    return read(*paths, encoding=encoding)


def _job(
    sources: list[Source], books: list[bool | None], encoding: str | None, settings: Mapping[str, object] | None,
    design: bool,
) -> Network:  # fmt: skip
    """`books` is True for a field book, False for GSI coordinates, and None for tables."""
    job = Job(design, any(books))
    overridden, notes = set(_applied(job.settings, settings).given), job.records.notes
    job.records.files, job.records.conventions.raw_faces = [source.path for source in sources], any(books)
    plain = (source for source, book in zip(sources, books, strict=True) if book is None)
    tables = [Tables(sheet, job) for source in plain for sheet in sheets(source, encoding, notes)]
    for table in tables:
        table.find_settings(overridden)
    for table in tables:
        table.read()
    for wanted in (False, True):  # control goes before the start values of a field book
        for source in (source for source, book in zip(sources, books, strict=True) if book is wanted):
            gsi.FieldBook(source, decoded(source, encoding, notes), job, not wanted).read()
    if not job.records.count:
        raise sources[-1].error(
            "there is no table of observations, under a header with kind and value. Add it, or name its file too."
        )
    return job.finished()


def _applied(settings: Settings, given: Mapping[str, object] | None) -> Settings:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("settings must be a dict, such as {'axes': 'en'}", "settings")
    try:
        for name, value in given.items():
            settings.set(str(name), str(value))
    except Fault as fault:
        raise InputError(str(fault).removesuffix(". Start a remark with #"), "settings") from None
    return settings
