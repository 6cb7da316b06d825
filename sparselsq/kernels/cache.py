"""Compiled kernels on disk.

A kernel's machine code includes the kernels that it calls, but numba's own cache watches only the kernel's file, and
lets a failed read or write stop the program. This one is keyed on all sources, and at worst costs a compilation.
"""

import hashlib
import logging
import os
import pickle
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import user_cache_dir

_SOURCES = Path(__file__).resolve().parent
_DIGEST_LENGTH = 32  # hexadecimal digits; more would bring paths near the limit of Windows
_PREFIX = f"compiled-{sys.implementation.cache_tag}-"  # two Pythons may share the sources, and each keeps its folder

_log = logging.getLogger("sparselsq")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


def _folders() -> list[Path]:
    """The folders for the present sources and compiler, best first. There are none if the sources are not at hand."""
    sources = [(path.name, path.read_bytes()) for path in sorted(_SOURCES.rglob("[!.]*.py"))]
    name = _PREFIX + _digest(repr((sources, numba.__version__, llvmlite.__version__)).encode())
    installation = f"sparselsq-{_digest(bytes(_SOURCES))}"
    if numba.config.CACHE_DIR:
        homes = [Path(numba.config.CACHE_DIR, installation)]
    else:
        homes = [_SOURCES / "__pycache__", Path(user_cache_dir("numba", False), installation)]
    # Without a home folder the user's cache is a relative path that starts with "~".
    return [home.absolute() / name for home in homes if sources and home.parts[0] != "~"]


_FOLDERS = _folders()


def folder_in_use() -> Path | None:
    return next((folder for folder in _FOLDERS if folder.is_dir()), None)


class KernelCache(caching.NullCache):
    """One file for each signature and processor. A checksum takes the place of an index, of locks and of renaming."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def has(self, signature: Any, kernel: Any) -> bool:
        return any(map(os.path.exists, self._paths(signature, kernel.targetctx.codegen())))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            try:
                content = path.read_bytes()
                checksum, code = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
                if checksum == _digest(code).encode():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
            except Exception as error:
                _log.debug("%s is not loaded from the cache: %s", self._name, error)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # such code holds addresses that are valid in this process only
            return
        for path in self._paths(signature, result.codegen):
            try:
                code = serialize.dumps(result._reduce())
                _make(path.parent)
                path.write_bytes(_digest(code).encode() + code)
                return
            except Exception as error:
                _log.debug("%s is not saved in the cache: %s", self._name, error)
                with suppress(OSError):
                    path.unlink()

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        name = _digest(repr((self._name, signature, codegen.magic_tuple())).encode())
        return [folder / name for folder in _FOLDERS]


def _make(folder: Path) -> None:
    """Create the folder, in place of those for other sources and of the files of numba's own cache."""
    if folder.is_dir():
        return
    for other in folder.parent.glob(f"{_PREFIX}*"):
        if other != folder:
            shutil.rmtree(other, ignore_errors=True)
    for file in folder.parent.glob("*.nb[ic]"):
        with suppress(OSError):
            file.unlink()
    folder.mkdir(parents=True, exist_ok=True)
