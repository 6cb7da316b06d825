"""Child processes, for work that holds the GIL or takes over signals, and so must not run in the caller's.

A child ends with its parent at the latest. One of them serves every `call` in turn, until a call is interrupted.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import child_program, forking


class Child:
    def __init__(self, variables: dict[str, str]) -> None:
        # The child's standard error is a pipe in the wrong direction, whose closing tells it that the parent is gone.
        lifeline, held = os.pipe()
        self._held = os.fdopen(held, "wb", buffering=0)
        try:
            self.process: Any = subprocess.Popen(
                [sys.executable, "-P", child_program.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=lifeline,
                env=os.environ | variables | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,  # Ctrl-C in a terminal is for the parent to act on
            )
        except OSError:
            self._held.close()
            raise
        finally:
            os.close(lifeline)

    def ask(self, request: tuple) -> tuple[bool, Any]:
        try:
            pickle.dump(request, self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise ChildProcessError(f"its process ended with status {self.process.wait()}") from error

    def kill(self) -> None:
        """End a child that another thread is asking. That thread gets ChildProcessError, and must `stop` it."""
        self.process.kill()

    def stop(self) -> None:
        self.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout, self._held):
            with suppress(OSError):
                pipe.close()
        _living.discard(self)

    def disown(self) -> None:
        """Let go of the child in a forked copy of its parent, without sending it what a buffer may still hold."""
        self.process.returncode = 0
        for pipe in (self.process.stdin.raw, self.process.stdout.raw, self._held):
            pipe.close()


_lock = forking.RLock()
_living: set[Child] = set()
_children: list[Child] = []  # at most one, which serves `call`


def start(**variables: str) -> Child | None:
    """A new child with these environment variables, if one can be had. A program that embeds Python has none."""
    if Path(sys.executable or "").name.lower().startswith("python"):
        # A fork in the middle would keep copies of the pipes open, and Popen would wait for that process to end.
        with forking.postponed(), suppress(OSError):
            _living.add(started := Child(variables))
            return started
    return None


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a function that can be pickled. Raises ChildProcessError if the child dies of it.

    Where no child can be started, the caller makes the call itself.
    """
    with _lock:
        if _children and _children[0].process.poll() is not None:
            _stop()
        if not _children and (started := start()):
            _children.append(started)
        if not _children:
            return function(*arguments)
        try:
            succeeded, result = _children[0].ask((function, arguments))
        except BaseException:
            _stop()
            raise
    if not succeeded:
        raise result
    return result


@atexit.register
def _stop() -> None:
    while _children:
        _children.pop().stop()


def _forget() -> None:
    _children.clear()
    while _living:
        _living.pop().disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
