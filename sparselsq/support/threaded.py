"""The argument `threads`, which every public function takes."""

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import ParamSpec, TypeVar

from ..errors import InputError
from ..kernels.compiler import cache
from .compiling import side_by_side
from .parallel import cores
from .trace import Trace

P = ParamSpec("P")
T = TypeVar("T")

cache.on_miss.append(side_by_side.prepare)  # compiling is work for the team's cores, too


def thread_count(threads: object) -> int | None:
    if threads is None:
        return None
    if isinstance(threads, bool) or not isinstance(threads, Integral) or int(threads) < 1:
        raise InputError(f"threads must be an integer of 1 or more, or None for all cores, not {threads!r}", "threads")
    return int(threads)


def threaded(function: Callable[P, T]) -> Callable[P, T]:
    """Check the keyword-only argument `threads`, run all its work on one team of that size, and trace it."""

    @wraps(function)
    def opened(*args: P.args, **kwargs: P.kwargs) -> T:
        with cores(thread_count(kwargs.get("threads"))), Trace():
            return function(*args, **kwargs)

    return opened
