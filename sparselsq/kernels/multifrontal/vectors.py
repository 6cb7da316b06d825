"""Loops over the rows of a front, written out as vector instructions.

Most fronts have a few dozen columns. There a call of the BLAS costs more than its arithmetic, and a loop that the
compiler vectorises spends its time on the scalar remainder. These loops end with a masked vector instead, and touch
nothing beyond their rows. Rows are given by address, and distances between them are counted in entries.

The entries are complex if the number among a loop's arguments is. Then a b = Re(a) b + Im(a) (i b), so a complex loop
is the real one with two products in the place of each.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from .. import bare_kernel
from .instructions import NUMBER, ROWS, Code, primitive
from .numbers import Number, bytes_of, entries_at

# The rows of B that a product takes at a time. Only speed depends on it: more do not stay in the cache, and with fewer
# C is read and written more often.
_DEPTH = 64
_CACHE_LINE = 8  # doubles

_INDEX = cgutils.intp_t
_ADDRESS = _COUNT = types.intp


def _matrix(one: Number, address: int, height: int, length: int, down: int, across: int = 1) -> np.ndarray:
    entries = entries_at(address, 1, one)
    return np.lib.stride_tricks.as_strided(entries, (height, length), entries.itemsize * np.array([down, across]))


def _emit_prefetch(code: Code, address: Any, length: Any) -> None:
    with code.loop(length, _CACHE_LINE) as t:
        code.prefetch(code.at(address, t))


@primitive(types.void(_ADDRESS, _COUNT), _emit_prefetch)
def prefetch(address: int, length: int) -> None:
    """Start to fetch so many doubles into the cache. The address need not be valid."""


def _emit_add_multiple(code: Code, y: Any, alpha: Any, x: Any, length: Any) -> None:
    def body(t: Any, mask: Any) -> None:
        factors = code.factors(code.load(code.at(x, t), mask))
        code.store(code.products_plus(code.parts(alpha), factors, code.load(code.at(y, t), mask)), code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, NUMBER, _ADDRESS, _COUNT), _emit_add_multiple)
def add_multiple(y: int, alpha: Number, x: int, length: int) -> None:
    """y += alpha x."""
    entries_at(y, length, alpha)[:] += alpha * entries_at(x, length, alpha)


def _emit_set_multiple(code: Code, y: Any, alpha: Any, x: Any, length: Any) -> None:
    def body(t: Any, mask: Any) -> None:
        multiples, factors = code.parts(alpha), code.factors(code.load(code.at(x, t), mask))
        total = code.products_plus(multiples[1:], factors[1:], code.builder.fmul(multiples[0], factors[0]))
        code.store(total, code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, NUMBER, _ADDRESS, _COUNT), _emit_set_multiple)
def set_multiple(y: int, alpha: Number, x: int, length: int) -> None:
    """y = alpha x."""
    entries_at(y, length, alpha)[:] = alpha * entries_at(x, length, alpha)


def _emit_subtract_rows(
    code: Code, y: Any, x: Any, R: Any, ld: Any, height: Any, length: Any, ahead: Any, _: Any
) -> None:
    builder, rows, multiples = code.builder, code.rows(R, ld, height), []
    for i, place in enumerate(code.rows(x, 1, height)):
        is_there = builder.icmp_signed("<", _INDEX(i), height)
        multiples.append([builder.select(is_there, builder.fneg(part), code.zero) for part in code.multiples(place)])

    def body(t: Any, mask: Any) -> None:
        total = code.load(code.at(y, t), mask)
        for row, multiple in zip(rows, multiples, strict=True):
            code.prefetch(code.at(code.at(row, t), ahead))
            total = code.products_plus(multiple, code.factors(code.load(code.at(row, t), mask)), total)
        code.store(total, code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, _ADDRESS, _ADDRESS, *[_COUNT] * 4, NUMBER), _emit_subtract_rows)
def subtract_rows(y: int, x: int, R: int, ld: int, height: int, length: int, ahead: int, one: Number) -> None:
    """y -= R'x, for up to ROWS rows. The entries that lie `ahead` of them are fetched into the cache meanwhile."""
    entries_at(y, length, one)[:] -= entries_at(x, height, one) @ _matrix(one, R, height, length, ld)


def _emit_row_products(code: Code, x: Any, R: Any, ld: Any, height: Any, length: Any, ahead: Any, _: Any) -> list[Any]:
    builder, rows = code.builder, code.rows(R, ld, height)
    sums = [[code.new_sum() for _ in range(1 + code.is_complex)] for _ in rows]

    def body(t: Any, mask: Any) -> None:
        known = code.load(code.at(x, t), mask)
        factors = [code.conjugate(known), code.swapped(known)] if code.is_complex else [known]
        for row, parts in zip(rows, sums, strict=True):
            code.prefetch(code.at(code.at(row, t), ahead))
            for total, factor in zip(parts, factors, strict=True):
                code.accumulate(total, factor, code.load(code.at(row, t), mask))

    code.along(length, body)
    totals = [[code.sum_of_lanes(builder.load(total)) for total in parts] for parts in sums]
    return [cgutils.pack_struct(builder, parts) if code.is_complex else parts[0] for parts in totals]


@primitive(types.UniTuple(NUMBER, ROWS)(_ADDRESS, _ADDRESS, *[_COUNT] * 4, NUMBER), _emit_row_products)
def row_products(x: int, R: int, ld: int, height: int, length: int, ahead: int, one: Number) -> tuple[Number, ...]:
    """R x, for up to ROWS rows. `ahead` is as in `subtract_rows`."""
    return tuple(_matrix(one, R, height, length, ld) @ entries_at(x, length, one))


def _emit_add_product(code: Code, *arguments: Any) -> None:
    C, ldc, alpha, A, down, across, B, ldb, height, length, depth, is_upper = arguments
    builder, multiples = code.builder, code.rows(A, down, height)

    def tile(start: Any, left: Any, count: int) -> None:
        """The sums of `count` vectors in each row stay in registers."""
        masks = [None] * (count - 1) + [code.lanes_where("<", builder.sub(left, _INDEX((count - 1) * code.lanes)))]
        sums = [[code.new_sum() for _ in masks] for _ in range(ROWS)]
        with code.loop(depth) as p:
            row = code.at(code.at(B, start), p, ldb)
            factors = [code.factors(code.load(code.at(row, v * code.lanes), mask)) for v, mask in enumerate(masks)]
            for i in range(ROWS):
                multiple = code.multiples(code.at(multiples[i], p, across))
                for total, factor in zip(sums[i], factors, strict=True):
                    builder.store(code.products_plus(multiple, factor, builder.load(total)), total)
        for i in range(ROWS):
            diagonal = builder.select(is_upper, builder.sub(_INDEX(i), start), _INDEX(0))
            with builder.if_then(builder.icmp_signed("<", _INDEX(i), height), likely=True):
                for v, mask in enumerate(masks):
                    if i > v * code.lanes:
                        above = code.lanes_where(">=", builder.sub(diagonal, _INDEX(v * code.lanes)))
                        mask = above if mask is None else builder.and_(mask, above)
                    place = code.at(code.at(code.at(C, start), i, ldc), v * code.lanes)
                    total = code.factors(builder.load(sums[i][v]))
                    code.store(code.products_plus(code.parts(alpha), total, code.load(place, mask)), place, mask)

    with code.loop(length, code.tile * code.lanes) as start:
        left = builder.sub(length, start)
        needed = builder.udiv(builder.add(left, _INDEX(code.lanes - 1)), _INDEX(code.lanes))
        for count in range(1, code.tile + 1):
            with builder.if_then(builder.icmp_signed(">=" if count == code.tile else "==", needed, _INDEX(count))):
                tile(start, left, count)


@primitive(
    types.void(_ADDRESS, _COUNT, NUMBER, _ADDRESS, _COUNT, _COUNT, _ADDRESS, *[_COUNT] * 4, types.boolean),
    _emit_add_product,
)
def _add_product(
    C: int, ldc: int, alpha: Number, A: int, down: int, across: int, B: int, ldb: int, *shape: int
) -> None:
    height, length, depth, is_upper = shape
    product = alpha * _matrix(alpha, A, height, depth, down, across) @ _matrix(alpha, B, depth, length, ldb)
    _matrix(alpha, C, height, length, ldc)[:] += np.triu(product) if is_upper else product


@bare_kernel
def add_product(C: tuple, alpha: Number, A: tuple, B: tuple, shape: tuple, is_upper: bool) -> None:
    """C += alpha A B, or only from its diagonal on if it `is_upper`. `shape` is (height, length, depth).

    C and B are each an address and the distance between rows. A also has the distance between its columns.
    """
    height, length, depth = shape
    size = bytes_of(alpha)
    for p in range(0, depth, _DEPTH):
        terms = min(_DEPTH, depth - p)
        for i in range(0, height, ROWS):
            t, count = i if is_upper else 0, min(ROWS, height - i)
            target, left = C[0] + size * (i * C[1] + t), A[0] + size * (i * A[1] + p * A[2])
            right = B[0] + size * (p * B[1] + t)
            _add_product(target, C[1], alpha, left, A[1], A[2], right, B[1], count, length - t, terms, is_upper)
