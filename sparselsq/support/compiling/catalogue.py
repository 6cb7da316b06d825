"""The kernels that each kind of work calls, with the types of their arguments, in the order of the calls.

`scripts/record_kernels.py` writes the list. It is only a forecast: a line that is missing or outdated costs time.
"""

from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from ... import kernels

PATH = Path(__file__).with_name("catalogue.txt")


class Job(NamedTuple):
    """One kernel for one signature, as text."""

    name: str
    signature: str

    @classmethod
    def of(cls, kernel: Any, signature: tuple) -> "Job":
        module = kernel.__module__.removeprefix(f"{kernels.__name__}.")
        return cls(f"{module}.{kernel.__name__}", _listed(signature))

    def is_needed(self) -> bool:
        """Whether the kernel exists, and its code is neither in this process nor on disk."""
        try:
            kernel, signature = self._parsed()
        except (ImportError, AttributeError, NameError):
            return False
        return signature not in kernel.overloads and not kernel._cache.has(signature, kernel)

    def compile(self) -> bool:
        """Returns False if the kernel no longer takes these types."""
        with suppress(Exception):
            kernel, signature = self._parsed()
            kernel.compile(signature)
            return True
        return False

    def _parsed(self) -> tuple[Any, tuple]:
        module, _, name = self.name.rpartition(".")
        kernel = getattr(import_module(f"{kernels.__name__}.{module}"), name)
        return kernel, eval(self.signature, kernel.py_func.__globals__ | vars(types))


@cache
def sections() -> list[list[Job]]:
    """Each lists what one kind of work adds to those before it. The first is what nearly every large problem needs."""
    try:
        paragraphs = PATH.read_text().split("\n\n")
    except OSError:
        return []
    return [
        [Job(*line.split(" ", 1)) for line in paragraph.splitlines() if not line.startswith("#")]
        for paragraph in paragraphs
    ]


def following(job: Job) -> list[Job]:
    """The jobs that usually come after this one."""
    return next((section[section.index(job) + 1 :] for section in sections() if job in section), [])


def _listed(kinds: Any) -> str:
    return "(" + " ".join(f"{_spelled(kind)}," for kind in kinds) + ")"


def _spelled(kind: Any) -> str:
    """A type in numba's notation for signatures."""
    if isinstance(kind, types.BaseAnonymousTuple):
        return f"Tuple({_listed(kind)})"
    if isinstance(kind, types.BaseNamedTuple):
        return f"BaseTuple.from_types({_listed(kind)}, {kind.instance_class.__name__})"
    if isinstance(kind, types.Array) and kind.ndim and kind == types.Array(kind.dtype, kind.ndim, "C"):
        return f"{_spelled(kind.dtype)}[{':, ' * (kind.ndim - 1)}::1]"
    return "boolean" if kind == types.boolean else repr(kind)
