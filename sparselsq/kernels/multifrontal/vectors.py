"""Loops over the rows of a front, written out as vector instructions.

Most fronts have a few dozen columns. There a call of the BLAS costs more than its arithmetic, and a loop that the
compiler vectorises spends its time on the scalar remainder. These loops end with a masked vector instead, and touch
nothing beyond their rows. Rows are given by address, and distances between them are counted in doubles.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .. import bare_kernel
from ..interpreter import stand_in, view_at

ROWS = 4  # that are worked on together, so that each vector that is loaded serves so many products
# The rows of B that a product takes at a time. Only speed depends on it: more do not stay in the cache, and with fewer
# C is read and written more often.
_DEPTH = 64
_CACHE_LINE = 8  # doubles

_INDEX, _SMALL = ir.IntType(64), ir.IntType(32)
_ADDRESS, _COUNT, _NUMBER = types.intp, types.intp, types.float64


class Code:
    """Emits instructions on vectors that suit the processor. A `mask` of None stands for all lanes."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        # A tile of ROWS x `tile` sums, one row of factors and a multiple must fit in the registers: 32 with AVX-512,
        # and 16 with AVX2. ARM's 32 registers hold as much as the latter.
        self.lanes, self.tile = (8, 4) if "+avx512f" in context.codegen().magic_tuple()[2] else (4, 3)
        self._vector = ir.VectorType(ir.DoubleType(), self.lanes)
        self._numbers = ir.Constant(ir.VectorType(_INDEX, self.lanes), list(range(self.lanes)))
        self.zero = ir.Constant(self._vector, None)

    def at(self, address: Any, count: Any, distance: Any = 1) -> Any:
        """The address that is `count` times `distance` doubles further on."""
        count, distance = (_INDEX(value) if isinstance(value, int) else value for value in (count, distance))
        return self.builder.add(address, self.builder.mul(self.builder.mul(count, distance), _INDEX(8)))

    def rows(self, address: Any, distance: Any, height: Any) -> list[Any]:
        """The addresses of ROWS rows. The first stands in for those beyond `height`."""
        is_there = [self.builder.icmp_signed("<", _INDEX(i), height) for i in range(ROWS)]
        return [self.builder.select(is_there[i], self.at(address, i, distance), address) for i in range(ROWS)]

    def spread(self, value: Any) -> Any:
        kind = ir.VectorType(value.type, self.lanes)
        single = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, _SMALL(0))
        return self.builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_SMALL, self.lanes), None))

    def lanes_where(self, comparison: str, limit: Any) -> Any:
        return self.builder.icmp_signed(comparison, self._numbers, self.spread(limit))

    def number(self, address: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(address, ir.DoubleType().as_pointer()))

    def load(self, address: Any, mask: Any) -> Any:
        place = self.builder.inttoptr(address, self._vector.as_pointer())
        if mask is None:
            return self.builder.load(place, align=8)
        return self._call(f"masked.load.v{self.lanes}f64.p0", self._vector, place, _SMALL(8), mask, self.zero)

    def store(self, value: Any, address: Any, mask: Any) -> None:
        place = self.builder.inttoptr(address, self._vector.as_pointer())
        if mask is None:
            self.builder.store(value, place, align=8)
        else:
            self._call(f"masked.store.v{self.lanes}f64.p0", ir.VoidType(), value, place, _SMALL(8), mask)

    def prefetch(self, address: Any) -> None:
        place = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        self._call("prefetch.p0", ir.VoidType(), place, _SMALL(0), _SMALL(3), _SMALL(1))

    def product_plus(self, a: Any, b: Any, c: Any) -> Any:
        return self._call(f"fmuladd.v{self.lanes}f64", self._vector, a, b, c)

    def new_sum(self) -> Any:
        return cgutils.alloca_once_value(self.builder, self.zero)

    def accumulate(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.product_plus(a, b, self.builder.load(total)), total)

    def sum_of_lanes(self, vector: Any) -> Any:
        size = self.lanes
        while size := size // 2:
            halves = [ir.Constant(ir.VectorType(_SMALL, size), list(range(k, k + size))) for k in (0, size)]
            vector = self.builder.fadd(*(self.builder.shuffle_vector(vector, vector, half) for half in halves))
        return self.builder.extract_element(vector, _SMALL(0))

    @contextmanager
    def loop(self, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, _INDEX(0), stop, _INDEX(step)) as (index, _):
            yield index

    def along(self, length: Any, body: Callable[[Any, Any], None]) -> None:
        """Emit body(place, mask) for the whole vectors of a row, and for what is left."""
        whole = self.builder.and_(length, _INDEX(-self.lanes))
        with self.loop(whole, self.lanes) as t:
            body(t, None)
        body(whole, self.lanes_where("<", self.builder.sub(length, whole)))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.builder.call(function, arguments)


def primitive(signature: Any, emit: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Compiled code gets the instructions from `emit`. The decorated function says what they do, and is interpreted."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = emit(Code(context, builder), *cgutils.unpack_tuple(builder, arguments[0]))
        return context.get_dummy_value() if result is None else cgutils.pack_array(builder, result)

    def decorate(function: Callable[..., Any]) -> Any:
        def typed(context: Any, *arguments: Any) -> Any:
            return signature.return_type(types.StarArgTuple.from_types(signature.args)), generate

        typed.__name__, typed.__doc__ = function.__name__, function.__doc__
        return stand_in(intrinsic(typed), function)

    return decorate


def _matrix(address: int, height: int, length: int, down: int, across: int = 1) -> np.ndarray:
    entries = view_at(address, max(0, (height - 1) * down + (length - 1) * across + 1))
    return np.lib.stride_tricks.as_strided(entries, (height, length), (8 * down, 8 * across))


def _emit_prefetch(code: Code, address: Any, length: Any) -> None:
    with code.loop(length, _CACHE_LINE) as t:
        code.prefetch(code.at(address, t))


@primitive(types.void(_ADDRESS, _COUNT), _emit_prefetch)
def prefetch(address: int, length: int) -> None:
    """Start to fetch so many doubles into the cache. The address need not be valid."""


def _emit_add_multiple(code: Code, y: Any, alpha: Any, x: Any, length: Any) -> None:
    def body(t: Any, mask: Any) -> None:
        total = code.product_plus(code.spread(alpha), code.load(code.at(x, t), mask), code.load(code.at(y, t), mask))
        code.store(total, code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, _NUMBER, _ADDRESS, _COUNT), _emit_add_multiple)
def add_multiple(y: int, alpha: float, x: int, length: int) -> None:
    """y += alpha x."""
    view_at(y, length)[:] += alpha * view_at(x, length)


def _emit_set_multiple(code: Code, y: Any, alpha: Any, x: Any, length: Any) -> None:
    def body(t: Any, mask: Any) -> None:
        code.store(code.builder.fmul(code.spread(alpha), code.load(code.at(x, t), mask)), code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, _NUMBER, _ADDRESS, _COUNT), _emit_set_multiple)
def set_multiple(y: int, alpha: float, x: int, length: int) -> None:
    """y = alpha x."""
    view_at(y, length)[:] = alpha * view_at(x, length)


def _emit_subtract_rows(code: Code, y: Any, x: Any, R: Any, ld: Any, height: Any, length: Any, ahead: Any) -> None:
    builder, rows, multiples = code.builder, code.rows(R, ld, height), []
    for i, place in enumerate(code.rows(x, 1, height)):
        is_there = builder.icmp_signed("<", _INDEX(i), height)
        multiples.append(builder.select(is_there, code.spread(builder.fneg(code.number(place))), code.zero))

    def body(t: Any, mask: Any) -> None:
        total = code.load(code.at(y, t), mask)
        for row, multiple in zip(rows, multiples, strict=True):
            code.prefetch(code.at(code.at(row, t), ahead))
            total = code.product_plus(multiple, code.load(code.at(row, t), mask), total)
        code.store(total, code.at(y, t), mask)

    code.along(length, body)


@primitive(types.void(_ADDRESS, _ADDRESS, _ADDRESS, _COUNT, _COUNT, _COUNT, _COUNT), _emit_subtract_rows)
def subtract_rows(y: int, x: int, R: int, ld: int, height: int, length: int, ahead: int) -> None:
    """y -= R'x, for up to ROWS rows. The entries that lie `ahead` of them are fetched into the cache meanwhile."""
    view_at(y, length)[:] -= view_at(x, height) @ _matrix(R, height, length, ld)


def _emit_row_products(code: Code, x: Any, R: Any, ld: Any, height: Any, length: Any, ahead: Any) -> list[Any]:
    rows, sums = code.rows(R, ld, height), [code.new_sum() for _ in range(ROWS)]

    def body(t: Any, mask: Any) -> None:
        known = code.load(code.at(x, t), mask)
        for row, total in zip(rows, sums, strict=True):
            code.prefetch(code.at(code.at(row, t), ahead))
            code.accumulate(total, known, code.load(code.at(row, t), mask))

    code.along(length, body)
    return [code.sum_of_lanes(code.builder.load(total)) for total in sums]


@primitive(types.UniTuple(_NUMBER, ROWS)(_ADDRESS, _ADDRESS, _COUNT, _COUNT, _COUNT, _COUNT), _emit_row_products)
def row_products(x: int, R: int, ld: int, height: int, length: int, ahead: int) -> tuple[float, ...]:
    """R x, for up to ROWS rows. `ahead` is as in `subtract_rows`."""
    return tuple(_matrix(R, height, length, ld) @ view_at(x, length))


def _emit_add_product(code: Code, *arguments: Any) -> None:
    C, ldc, alpha, A, down, across, B, ldb, height, length, depth, is_upper = arguments
    builder, multiples = code.builder, code.rows(A, down, height)

    def tile(start: Any, left: Any, count: int) -> None:
        """The sums of `count` vectors in each row stay in registers."""
        masks = [None] * (count - 1) + [code.lanes_where("<", builder.sub(left, _INDEX((count - 1) * code.lanes)))]
        sums = [[code.new_sum() for _ in masks] for _ in range(ROWS)]
        with code.loop(depth) as p:
            row = code.at(code.at(B, start), p, ldb)
            factors = [code.load(code.at(row, v * code.lanes), mask) for v, mask in enumerate(masks)]
            for i in range(ROWS):
                multiple = code.spread(code.number(code.at(multiples[i], p, across)))
                for total, factor in zip(sums[i], factors, strict=True):
                    code.accumulate(total, multiple, factor)
        for i in range(ROWS):
            above = code.lanes_where(">=", builder.select(is_upper, builder.sub(_INDEX(i), start), _INDEX(0)))
            with builder.if_then(builder.icmp_signed("<", _INDEX(i), height), likely=True):
                for v, mask in enumerate(masks):
                    if i and not v:
                        mask = above if mask is None else builder.and_(mask, above)
                    place = code.at(code.at(code.at(C, start), i, ldc), v * code.lanes)
                    total = code.product_plus(code.spread(alpha), builder.load(sums[i][v]), code.load(place, mask))
                    code.store(total, place, mask)

    with code.loop(length, code.tile * code.lanes) as start:
        left = builder.sub(length, start)
        needed = builder.udiv(builder.add(left, _INDEX(code.lanes - 1)), _INDEX(code.lanes))
        for count in range(1, code.tile + 1):
            with builder.if_then(builder.icmp_signed(">=" if count == code.tile else "==", needed, _INDEX(count))):
                tile(start, left, count)


@primitive(
    types.void(_ADDRESS, _COUNT, _NUMBER, _ADDRESS, _COUNT, _COUNT, _ADDRESS, *[_COUNT] * 4, types.boolean),
    _emit_add_product,
)
def _add_product(C: int, ldc: int, alpha: float, A: int, down: int, across: int, B: int, ldb: int, *shape: int) -> None:
    height, length, depth, is_upper = shape
    product = alpha * _matrix(A, height, depth, down, across) @ _matrix(B, depth, length, ldb)
    _matrix(C, height, length, ldc)[:] += np.triu(product) if is_upper else product


@bare_kernel
def add_product(C: tuple, alpha: float, A: tuple, B: tuple, shape: tuple, is_upper: bool) -> None:
    """C += alpha A B, or only from its diagonal on if it `is_upper`. `shape` is (height, length, depth).

    C and B are each an address and the distance between rows. A also has the distance between its columns.
    """
    height, length, depth = shape
    for p in range(0, depth, _DEPTH):
        size = min(_DEPTH, depth - p)
        for i in range(0, height, ROWS):
            t, count = i if is_upper else 0, min(ROWS, height - i)
            target, left, right = C[0] + 8 * (i * C[1] + t), A[0] + 8 * (i * A[1] + p * A[2]), B[0] + 8 * (p * B[1] + t)
            _add_product(target, C[1], alpha, left, A[1], A[2], right, B[1], count, length - t, size, is_upper)
