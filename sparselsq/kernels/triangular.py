"""Solves with an upper triangular R in compressed columns, each with its diagonal entry last."""

import numpy as np

from . import summing_kernel


@summing_kernel
def forward(spans: np.ndarray, colptr: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Substitution with R', in place, for the columns in each (start, stop) of `spans`."""
    for span in range(len(spans)):
        for j in range(spans[span, 0], spans[span, 1]):
            last = colptr[j + 1] - 1
            where, column = rows[colptr[j] : last], values[colptr[j] : last]
            total = 0.0
            for at in range(len(column)):
                total += column[at] * x[np.uint64(where[at])]
            x[j] = (x[j] - total) / values[last]


@summing_kernel
def backward(spans: np.ndarray, colptr: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Substitution with R, in place, for the columns in each (start, stop) of `spans`, last first."""
    for span in range(len(spans) - 1, -1, -1):
        for j in range(spans[span, 1] - 1, spans[span, 0] - 1, -1):
            last = colptr[j + 1] - 1
            where, column = rows[colptr[j] : last], values[colptr[j] : last]
            x[j] = known = x[j] / values[last]
            for at in range(len(column)):
                x[np.uint64(where[at])] -= column[at] * known
