"""The bytes of a file, unpacked and decoded, and the errors that point into it."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from dataclasses import dataclass

from ..errors import FileFormatError, InputError
from ..support import memory
from .spelling import line_feeds

FilePath = str | os.PathLike[str]

CUT_SHORT = "The file may be cut short or damaged: copy or export it again."

_BLOCK = 32 << 20  # bytes unpacked between two looks at the free memory
_QUOTED = 60  # characters of a file shown in a message
_BYTE_ORDER_MARKS = (  # UTF-32 first, because its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    """The content of the file at `path`."""

    path: str
    data: bytes

    def error(self, message: str, line: int | None = None) -> FileFormatError:
        place = self.path if line is None else f"{self.path}, line {line}"
        return FileFormatError(f"{place}: {message}", self.path, line)

    def require(self, needed: float, what: str) -> None:
        """Refuse to go on if `what` needs more bytes than are free."""
        memory.require(needed, f"{self.path}: {what}", "Check the sizes in the file, or use a larger machine.")


def quote(text: bytes) -> str:
    """A piece of a file, short and printable enough for a message."""
    shown = text.strip()[: 4 * _QUOTED].decode(errors="replace")
    return repr(shown if len(shown) <= _QUOTED else shown[:_QUOTED] + "...")


def load(path: FilePath) -> Source:
    """Read a whole file, and unpack it if it is compressed."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of one file, not a {type(path).__name__}", "path")
    source = Source(os.fspath(path), b"")
    try:
        with open(path, "rb") as file:
            source.require(os.fstat(file.fileno()).st_size, "reading the file")
            source = Source(source.path, file.read())
    except OSError as error:
        raise source.error(f"{error.strerror or error}. Check the name and the permissions.") from error
    return unpacked(source)


def as_text(source: Source) -> Source:
    """The same file with ASCII as single bytes and lines that end in LF or CRLF.

    Numbers are ASCII in every code page, so the code page of titles and comments need not be known.
    """
    data = source.data
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise source.error(f"the {encoding.upper()} text is not valid. {CUT_SHORT}") from error
    if marks := re.match(b"(?:%b)++" % codecs.BOM_UTF8, data):
        data = data[marks.end() :]
    if b"\0" in data[:1024]:
        raise source.error(
            "it has NUL bytes, but no binary format that is read here. Export it as text, such as MatrixMarket or CSV."
        )
    if (first := data.find(b"\r")) >= 0 and data[first : first + 2] != b"\r\n":
        data = line_feeds(data)
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if not data or data.isspace():
        raise source.error("the file is empty. Copy or export it again.")
    return Source(source.path, data)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", data) else None


def unpacked(source: Source) -> Source:
    packed = io.BytesIO(source.data)
    stream: io.BufferedIOBase
    if source.data.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=packed)
    elif re.match(rb"BZh[1-9]", source.data):
        stream = bz2.BZ2File(packed)
    elif source.data.startswith(b"\xfd7zXZ\0"):
        stream = lzma.LZMAFile(packed)  # noqa: SIM115
    else:
        return source
    blocks: list[bytes] = []
    try:
        with stream:
            while block := stream.read(_BLOCK):
                blocks.append(block)
                source.require(len(blocks) * _BLOCK, "unpacking the file")  # joining the blocks takes as much again
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise source.error(f"the compressed data cannot be unpacked ({error}). {CUT_SHORT}") from error
    return Source(source.path, b"".join(blocks))
