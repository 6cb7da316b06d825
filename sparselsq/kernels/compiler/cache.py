"""Compiled kernels on disk.

A kernel's machine code includes the kernels that it calls, but numba's own cache watches only the kernel's file, and
lets a failed read or write stop the program. This one is keyed on all sources, and at worst costs a compilation.

A wheel may ship such a folder, for a whole family of processors. It is read if there is no code for this very one.
"""

import hashlib
import logging
import os
import pickle
import shutil
import sys
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import caching, compiler, registry, serialize
from numba.misc.appdirs import user_cache_dir

_SOURCES = Path(__file__).resolve().parents[1]
_DIGEST_LENGTH = 32  # hexadecimal digits; more would bring paths near the limit of Windows
_PREFIX = f"compiled-{sys.implementation.cache_tag}-"  # two Pythons may share the sources, and each keeps its folder

# For each architecture, LLVM's name of the processor for which code is shipped, and the features that it assumes.
_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
FAMILIES = {"x86_64": ("x86-64-v3", _X86_64_V3), "aarch64": ("generic", ""), "arm64": ("generic", "")}

_log = logging.getLogger("sparselsq")
on_miss: list[Callable[[Any, tuple], None]] = []  # each is told of a kernel and a signature that must be compiled


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


def _folder_name() -> str | None:
    """A name for the present sources, Python and compiler. There is none if the sources are not at hand."""
    sources = [(path.name, path.read_bytes()) for path in sorted(_SOURCES.rglob("[!.]*.py"))]
    versions = (
        numba.__version__,
        llvmlite.__version__,
        binding.llvm_version_info,
        sysconfig.get_config_var("EXT_SUFFIX"),
    )
    return _PREFIX + _digest(repr((sources, versions)).encode()) if sources else None


def _homes() -> list[Path]:
    """Where code may be written, best first."""
    installation = f"sparselsq-{_digest(bytes(_SOURCES))}"
    if numba.config.CACHE_DIR:
        homes = [Path(numba.config.CACHE_DIR, installation)]
    else:
        homes = [_SOURCES / "__pycache__", Path(user_cache_dir("numba", False), installation)]
    # Without a home folder the user's cache is a relative path that starts with "~".
    return [home.absolute() for home in homes if home.parts[0] != "~"]


_NAME = _folder_name()
_FOLDERS = [home / _NAME for home in _homes()] if _NAME else []
_SHIPPED = [_SOURCES / "shipped" / _NAME] if _NAME else []


def identity() -> tuple:
    """Processes in which this is equal find each other's code."""
    return _FOLDERS, registry.cpu_target.target_context.codegen().magic_tuple()


def ignore_shipped() -> None:
    """From now on, compile for this very processor."""
    _SHIPPED.clear()


def is_writable() -> bool:
    for folder in _FOLDERS:
        with suppress(OSError):
            _make(folder)
            if os.access(folder, os.W_OK):
                return True
    return False


def folder_in_use() -> Path | None:
    return next((folder for folder in _FOLDERS if folder.is_dir()), None)


class KernelCache(caching.NullCache):
    """One file for each signature and processor. A checksum takes the place of an index, of locks and of renaming."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def has(self, signature: Any, kernel: Any) -> bool:
        return any(map(os.path.exists, self._candidates(signature, kernel.targetctx.codegen())))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._candidates(signature, context.codegen()):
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

    def _candidates(self, signature: Any, codegen: Any) -> list[Path]:
        """The files that could hold code which runs here, best first."""
        family = _family_of(*codegen.magic_tuple())
        shipped = [folder / self._file_name(signature, family) for folder in _SHIPPED] if family else []
        return self._paths(signature, codegen) + shipped

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        return [folder / self._file_name(signature, codegen.magic_tuple()) for folder in _FOLDERS]

    def _file_name(self, signature: Any, processor: tuple) -> str:
        return _digest(repr((self._name, signature, processor)).encode())


def _family_of(triple: str, name: str, features: str) -> tuple[str, str, str] | None:
    """The description of the family's processor, in the same form, if this processor can run its code."""
    if (architecture := triple.partition("-")[0]) not in FAMILIES:
        return None
    family, needed = FAMILIES[architecture]
    if (name, features) == (family, "") or {f"+{feature}" for feature in needed.split()} <= set(features.split(",")):
        return triple, family, ""
    return None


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
