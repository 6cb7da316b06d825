"""Results: the checks on output files, JSON, and the printed summary."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

import numpy as np

from ..errors import InputError
from ..io.atomic import check_writable, replacing
from ..solution import Solution

STANDARD_OUTPUT = "-"
FORMAT_VERSION = 1


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would replace another file in use."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for path in outputs:
        if path is None or path == STANDARD_OUTPUT:
            continue
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"{path} is also {role}, and would be overwritten. Choose another name.", "output")
        try:
            check_writable(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.", "output") from error
        taken.append((path, "another output"))


def write_json(path: str, fields: Mapping[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    text = json.dumps(_plain({"format_version": FORMAT_VERSION, **fields}), allow_nan=False)
    if path == STANDARD_OUTPUT:
        print(text)
    else:
        with replacing(path) as stream:
            stream.write(f"{text}\n".encode())


def summary(A: Any, constraints: int, solution: Solution, seconds: float, compiled: bool) -> dict[str, str]:
    m, n = A.shape
    return {
        "size": f"{m:,} rows, {n:,} unknowns, {A.nnz:,} entries, {constraints:,} constraints",
        "method": f"{solution.method} ({solution.backend})",
        "time": f"{seconds:.3f} s" + (", with compilation" if compiled else ""),
        "rank": f"{solution.rank:,}",
        "residual norm": f"{residual_norm(solution):.10g}",
        "constraint violation": f"{solution.constraint_violation:.1e}",
        "error estimate": f"{solution.error_estimate:.1e}",
    }


def residual_norm(solution: Solution) -> float:
    """The unweighted norm, over all right-hand sides. Its squares might overflow; hypot does not form them."""
    return float(np.hypot.reduce(np.abs(solution.residual).ravel(), initial=0.0))


def print_table(rows: Mapping[str, str], file: TextIO | None = None) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        print(f"{name:<{width}}  {value}", file=file)


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
