"""Householder reflections on slabs of LANES columns, written out as vector instructions.

A slab lies row after row, so that a row is one cache line. Most fronts of a sparse QR factorization have only a few
dozen rows below the diagonal. There LAPACK spends its time on calls, copies and triangles, and these loops are several
times faster. Slabs are given by address.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import types
from numba.core.cgutils import alloca_once_value, for_range_slice, intp_t

from ..interpreter import view_at
from .instructions import ROWS, Code, primitive

LANES = 8  # the doubles in a cache line; so many sums also keep the multipliers of a processor busy
# Rows are summed in runs, which lengthen with the height. The rounding errors of a tall front grow with the length and
# with the number of the runs, and so stay near those of the BLAS. Shorter runs take more additions.
_LEAST_RUN, _MOST_RUNS = 64, 512


def _slab(address: int, height: int) -> np.ndarray:
    return view_at(address, height * LANES).reshape(height, LANES)


def _entry(code: Code, slab: Any, row: Any, column: Any) -> Any:
    """One entry in all lanes."""
    return code.spread(code.number(code.at(code.at(slab, row, LANES), column)))


def _row(code: Code, slab: Any, row: Any) -> Any:
    return code.load(code.at(slab, row, LANES), None)


def _parts(code: Code, slab: Any) -> list[Any]:
    """The addresses of the columns at which the processor's vectors begin."""
    return [code.at(slab, left) for left in range(0, LANES, code.lanes)]


@contextmanager
def _rows(code: Code, start: Any, stop: Any) -> Iterator[Any]:
    with for_range_slice(code.builder, start, stop, intp_t(1)) as (row, _):
        yield row


def _sums(code: Code, first: list, start: Any, stop: Any, factors: Callable[[Any], list[tuple[Any, Any]]]) -> list:
    """The vectors `first`, each plus the products of its pair in factors(row) over these rows."""
    builder = code.builder
    totals = [alloca_once_value(builder, value) for value in first]
    run = builder.add(intp_t(_LEAST_RUN), builder.udiv(stop, intp_t(_MOST_RUNS)))
    with for_range_slice(builder, start, stop, run) as (top, _):
        parts, end = [code.new_sum() for _ in first], builder.add(top, run)
        with _rows(code, top, builder.select(builder.icmp_signed("<", end, stop), end, stop)) as row:
            for part, pair in zip(parts, factors(row), strict=True):
                code.accumulate(part, *pair)
        for total, part in zip(totals, parts, strict=True):
            builder.store(builder.fadd(builder.load(total), builder.load(part)), total)
    return [builder.load(total) for total in totals]


def _emit_project(code: Code, P: Any, height: Any, j: Any, out: Any) -> None:
    def factors(i: Any) -> list[tuple[Any, Any]]:
        return [(_entry(code, P, i, j), _row(code, part, i)) for part in _parts(code, P)]

    totals = _sums(code, [code.zero] * (LANES // code.lanes), code.builder.add(j, intp_t(1)), height, factors)
    for total, part in zip(totals, _parts(code, out), strict=True):
        code.store(total, part, None)


@primitive(types.void(*[types.intp] * 4), _emit_project)
def project(P: int, height: int, j: int, out: int) -> None:
    """The products of column j with all columns, below row j."""
    below = _slab(P, height)[j + 1 :]
    _slab(out, 1)[0] = below[:, j] @ below


def _emit_combine(code: Code, P: Any, height: Any, j: Any, factors: Any) -> None:
    pairs = [(_row(code, part, 0), _row(code, part, 1)) for part in _parts(code, factors)]
    with _rows(code, code.builder.add(j, intp_t(1)), height) as i:
        entry = _entry(code, P, i, j)
        for part, (own, other) in zip(_parts(code, P), pairs, strict=True):
            total = code.product_plus(entry, other, code.builder.fmul(_row(code, part, i), own))
            code.store(total, code.at(part, i, LANES), None)


@primitive(types.void(*[types.intp] * 4), _emit_combine)
def combine(P: int, height: int, j: int, factors: int) -> None:
    """Below row j, each column becomes itself times its first factor, plus column j times its second."""
    below, (own, other) = _slab(P, height)[j + 1 :], _slab(factors, 2)
    below[:] = below * own + np.outer(below[:, j], other)


def _emit_reflect(code: Code, V: Any, T: Any, C: Any, height: Any, count: Any, distance: Any) -> None:
    """V'C stays in registers. With AVX-512 they hold it for two slabs, and otherwise for half of one."""
    builder = code.builder
    if ROWS * code.tile < 2 * LANES:
        with code.loop(count) as c, code.loop(intp_t(LANES), code.lanes) as left:
            _reflect_parts(code, V, T, [code.at(code.at(C, c, distance), left)], height)
        return
    paired = builder.and_(count, intp_t(-2))
    with code.loop(paired, 2) as c:
        slab = code.at(C, c, distance)
        _reflect_parts(code, V, T, [slab, code.at(slab, distance)], height)
    with builder.if_then(builder.icmp_signed("<", paired, count)):
        _reflect_parts(code, V, T, [code.at(C, paired, distance)], height)


def _reflect_parts(code: Code, V: Any, T: Any, parts: list, height: Any) -> None:
    """W[j][p] is row j of V'C in the columns of parts[p]. The triangle at the top of V is written out."""

    def row_of_C(i: Any) -> list:
        return [_row(code, part, i) for part in parts]

    def plus(totals: list, slab: Any, i: Any, j: int, vectors: list) -> list:
        entry = _entry(code, slab, i, j)
        return [code.product_plus(entry, vector, total) for vector, total in zip(vectors, totals, strict=True)]

    def combined(totals: list, slab: Any, i: Any, rows: list) -> list:
        for j, vectors in enumerate(rows):
            totals = plus(totals, slab, i, j, vectors)
        return totals

    def factors(i: Any) -> list[tuple[Any, Any]]:
        row = row_of_C(i)
        return [(_entry(code, V, i, j), vector) for j in range(LANES) for vector in row]

    def store(i: Any, row: list) -> None:
        for part, vector in zip(parts, row, strict=True):
            code.store(vector, code.at(part, i, LANES), None)

    W: list[list] = []
    for i in range(LANES):
        row = row_of_C(i)
        W = [*(plus(totals, V, i, j, row) for j, totals in enumerate(W)), row]
    sums = _sums(code, [vector for row in W for vector in row], intp_t(LANES), height, factors)
    W = [sums[start : start + len(parts)] for start in range(0, len(sums), len(parts))]
    W = [combined([code.zero] * len(parts), T, i, W[: i + 1]) for i in range(LANES)]
    for i in range(LANES):
        store(i, combined(list(map(code.builder.fadd, row_of_C(i), W[i])), V, i, W[:i]))
    with _rows(code, intp_t(LANES), height) as below:
        store(below, combined(row_of_C(below), V, below, W))


@primitive(types.void(*[types.intp] * 6), _emit_reflect)
def reflect(V: int, T: int, C: int, height: int, count: int, distance: int) -> None:
    """C += V T V' C for `count` slabs that lie `distance` doubles apart, and a lower triangular T.

    V has ones on its diagonal and zeros above, which are not stored.
    """
    vectors = np.tril(_slab(V, height), -1) + np.eye(height, LANES)
    for c in range(count):
        slab = _slab(C + 8 * c * distance, height)
        slab += vectors @ (np.tril(_slab(T, LANES)) @ (vectors.T @ slab))
