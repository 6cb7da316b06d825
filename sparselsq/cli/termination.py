"""SIGTERM as an exception, so that a command removes its temporary files and closes its connections."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_REPEAT_SECONDS = 1.0


class Terminated(BaseException):
    """The process has received SIGTERM."""


@contextmanager
def raising_on_sigterm() -> Iterator[None]:
    """Raise Terminated on SIGTERM, unless the program around the command has made its own arrangement."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    timers: list[threading.Timer] = []

    def terminate(*_: object) -> None:
        # Python drops an exception in a destructor or in a callback from C, so the signal comes again until it acts.
        timers.append(threading.Timer(_REPEAT_SECONDS, signal.raise_signal, [signal.SIGTERM]))
        timers[-1].start()
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
