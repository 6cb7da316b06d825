"""METIS, through pymetis, which has no wheel for some platforms and so may be absent.

It runs in a child process: it holds the GIL, and it replaces the handlers of SIGTERM and SIGABRT with a jump that loses
the signal, or crashes if another thread receives it.
"""

import logging
from array import array
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import MemoryLimitError
from ..support import child


@cache
def installed() -> bool:
    """Whether pymetis can be used. The reason why not is logged once."""
    try:
        from pymetis import CSRAdjacency, zero_copy_dtype  # noqa: F401
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "pymetis"
        fault = "is not installed" if absent else f"does not work ({error}; version 2025.2.1 or later is needed)"
        logging.getLogger("sparselsq").log(
            logging.INFO if absent else logging.WARNING, "pymetis %s; minimum degree takes the place of METIS", fault
        )
        return False
    return True


def nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    import pymetis

    if (adjacency := _adjacency(graph)) is None:
        return np.arange(graph.shape[0])
    return np.asarray(_call(partial(pymetis.nested_dissection, adjacency))[0])


def partition(graph: sparse.csr_array, count: int) -> np.ndarray:
    import pymetis

    n = graph.shape[0]
    if (adjacency := _adjacency(graph)) is None:
        return np.arange(n) * count // n
    return np.asarray(_call(partial(pymetis.part_graph, count, adjacency, recursive=True))[1])


def _call(function: partial) -> Any:
    try:
        return child.call(function)
    except (ChildProcessError, MemoryError, RuntimeError) as error:
        message = f"METIS failed ({error}), most likely for lack of memory. Free some, or try ordering='amd'"
        raise MemoryLimitError(message) from error


def _adjacency(graph: sparse.csr_array) -> Any:
    """The graph in the form that METIS takes, or None if it has no edges. Plain arrays spare the child NumPy."""
    import pymetis

    n = graph.shape[0]
    rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.indptr))
    edges = rows != graph.indices
    if not edges.any():
        return None
    index = pymetis.zero_copy_dtype()
    offsets = np.concatenate([[0], np.cumsum(np.bincount(rows[edges], minlength=n))])
    parts = offsets, graph.indices[edges]
    return pymetis.CSRAdjacency(*(array(index.char, part.astype(index).tobytes()) for part in parts))
