"""MATLAB files: the struct `Problem` of the SuiteSparse collection, variables A and b, or a single array."""

import io

import numpy as np
import scipy.io
from scipy import sparse

from ..errors import MemoryLimitError
from ..files.source import CUT_SHORT, Source
from . import mat5
from .assemble import Contents, Stored, check_compressed


def recognises(source: Source) -> bool:
    if source.data.startswith(b"MATLAB") and b"MAT-file" in source.data[:20]:
        return True
    return source.path.lower().endswith(".mat") and b"\0\0" in source.data[:4]  # version 4 has no signature


def read(source: Source) -> Contents:
    variables = _variables(source)
    if isinstance(variables.get("Problem"), dict):
        variables = variables["Problem"]
    if "A" in variables:
        return _array(source, variables, "A"), _array(source, variables, "b") if "b" in variables else None
    if len(variables) != 1:
        raise source.error(
            f"the file holds {', '.join(variables) or 'no variables'}. Save one array, or name the matrix A and the "
            "right-hand side b."
        )
    return _array(source, variables, next(iter(variables))), None


def costs(source: Source) -> Stored | None:
    """`Problem.aux.c`, where the collection keeps the objective of a linear program."""
    found: Stored = _variables(source)
    for name in ("Problem", "aux", "c"):
        found = found.get(name) if isinstance(found, dict) else None
    return found if isinstance(found, np.ndarray) else None


def _variables(source: Source) -> dict[str, Stored]:
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("MATLAB's version 7.3 format is not read. Save the file again with the option -v7.")
    try:
        if source.data.startswith(b"MATLAB"):
            return mat5.variables(source)
        return scipy.io.loadmat(io.BytesIO(source.data), spmatrix=False)
    except MemoryLimitError:
        raise
    except Exception as error:  # damage surfaces as almost any type of exception
        raise source.error(f"the MATLAB data cannot be read ({error}). {CUT_SHORT}") from error


def _array(source: Source, variables: dict[str, Stored], name: str) -> Stored:
    value = variables[name]
    if sparse.issparse(value):
        check_compressed(source, value)
    elif not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise source.error(f"{name} is not a numeric array. Save it as a sparse or full matrix.")
    return value
