"""The options for Helmert blocking, and the connection to a Dask cluster that takes the blocks."""

import argparse
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..errors import InputError
from .reporter import Reporter

_CONNECT_TIMEOUT = 10  # seconds to wait for a Dask scheduler


def add_blocks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--blocks", type=int, metavar="N", help="solve in N blocks, with their factors on disk")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the blocks on this Dask cluster instead")


def check_blocks(arguments: argparse.Namespace) -> None:
    if arguments.blocks is None and arguments.scheduler is not None:
        raise InputError("--scheduler needs --blocks N.", "blocks")
    if arguments.blocks is not None and arguments.blocks < 1:
        raise InputError("--blocks needs a number from 1 up.", "blocks")


def connected(address: str | None, reporter: Reporter) -> AbstractContextManager[Any]:
    """A client of the scheduler at this address, or None without one."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra 'dask'.", "scheduler") from None
    reporter.stage(f"connecting to {address}")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Start one there.", "scheduler") from None
    if not client.nthreads():
        reporter.warn(f"the cluster has no workers yet; start some with 'dask worker {address}'")
    return client
