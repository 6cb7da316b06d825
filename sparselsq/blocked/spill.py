"""Results on disk, in one temporary file without a name, which the system removes however the process ends."""

import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np

_PAGE = 1 << 16  # bytes; a mapping must begin at a multiple of this on Windows
_ALIGNMENT = 64  # bytes; each array begins on a cache line


class Spill:
    """The pages of an open file. Several threads may use it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._is_free = bytearray()  # a flag for each page
        self._released: list[range] = []

    @property
    def size(self) -> int:
        """The bytes of the file."""
        return len(self._is_free) * _PAGE

    def write(self, parts: Iterable[tuple[int, memoryview]], size: int) -> range:
        """Store each part at its offset within `size` bytes, in the first gap that holds them. Returns their pages."""
        with self._lock:
            pages = self._reserve(-(-size // _PAGE))
            for offset, rest in parts:
                self._file.seek(pages.start * _PAGE + offset)
                while rest:
                    rest = rest[self._file.write(rest) :]
        return pages

    def mapped(self, pages: range, size: int) -> "_Mapping":
        """These bytes where the system keeps them. Changes to them do not reach the file."""
        return _Mapping(self._file.fileno(), size, access=mmap.ACCESS_COPY, offset=pages.start * _PAGE)

    def release(self, pages: range) -> None:
        self._released.append(pages)  # it takes no lock, since the garbage collector may call it at any time

    def _reserve(self, count: int) -> range:
        while self._released:
            pages = self._released.pop()
            self._is_free[pages.start : pages.stop] = b"\1" * len(pages)
        start = (self._is_free + b"\1" * count).find(b"\1" * count)
        self._is_free[start : start + count] = bytes(count)
        return range(start, start + count)


class _Mapping(mmap.mmap):
    owner: "Spilled"  # which keeps the pages from being reused


class Spilled:
    """A result on disk, for as long as this handle lives."""

    def __init__(self, spill: Spill, value: Any) -> None:
        large: list[memoryview] = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            """Large arrays are written from where they are, and not copied into the pickle."""
            if buffer.raw().nbytes < _PAGE:
                return True
            large.append(buffer.raw())
            return False

        parts = [memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_inside)), *large]
        offsets = accumulate((-(-len(part) // _ALIGNMENT) * _ALIGNMENT for part in parts), initial=0)
        placed = list(zip(offsets, parts, strict=False))
        self._spill = spill
        self._spans = [slice(offset, offset + len(part)) for offset, part in placed]
        try:
            self._pages = spill.write(placed, self._spans[-1].stop)
        except OSError as error:
            message = f"{error.strerror}; set TMPDIR to a folder with room"
            raise OSError(error.errno, message, tempfile.gettempdir()) from error
        weakref.finalize(self, spill.release, self._pages)

    def read(self, copy: bool = True) -> Any:
        """The result. Without a `copy` its arrays are mapped from the file, and hold a descriptor while they live."""
        mapping = self._spill.mapped(self._pages, self._spans[-1].stop)
        mapping.owner = self
        head, *large = (np.frombuffer(mapping, np.uint8)[span] for span in self._spans)
        return pickle.loads(head.data, buffers=[(part.copy() if copy else part).data for part in large])
