"""Versioned, strict JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .atomic import replacing
from .source import FilePath

STANDARD_OUTPUT = "-"


def write(path: FilePath, version: int, fields: Mapping[str, Any]) -> None:
    """Write the fields and the format version as one JSON object. The fields must have passed through `plain`."""
    text = json.dumps({"format_version": version, **fields}, allow_nan=False)
    if path == STANDARD_OUTPUT:
        print(text)
    else:
        with replacing(path) as stream:
            stream.write(f"{text}\n".encode())


def plain(value: Any) -> Any:
    """The value in JSON's types: arrays become lists, and numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
