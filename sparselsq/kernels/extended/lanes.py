"""Double-double loops over rows, written out as vector instructions.

The rows of a front are short, and a loop that the compiler vectorises spends most of its time on the scalar remainder.
These loops take whole groups of LANES numbers and have none, so their rows must be padded. A row is given by the
addresses of its high and low parts. LLVM splits the vectors to suit the processor.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..doubledouble import exact_fma
from ..interpreter import stand_in, view_at

LANES = 8  # the doubles in a register of AVX-512; more would only add padding, and fewer would leave part of it idle

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes:
    """A vector in the code that is being generated."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: "_Lanes") -> "_Lanes":
        return _Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __sub__(self, other: "_Lanes") -> "_Lanes":
        return _Lanes(self.builder, self.builder.fsub(self.value, other.value))

    def __mul__(self, other: "_Lanes") -> "_Lanes":
        return _Lanes(self.builder, self.builder.fmul(self.value, other.value))

    def __neg__(self) -> "_Lanes":
        return _Lanes(self.builder, self.builder.fneg(self.value))

    def fma(self, factor: "_Lanes", term: "_Lanes") -> "_Lanes":
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.fma.v{LANES}f64")
        return _Lanes(self.builder, self.builder.call(function, [self.value, factor.value, term.value]))

    def turned(self, shift: int) -> "_Lanes":
        order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [(lane + shift) % LANES for lane in range(LANES)])
        return _Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, order))


class _Row(np.ndarray):
    """A whole row, for the interpreter."""

    def fma(self, factor: "_Row", term: "_Row") -> "_Row":
        return np.array(list(map(exact_fma, self.tolist(), factor.tolist(), term.tolist()))).view(_Row)

    def turned(self, shift: int) -> "_Row":
        return np.roll(self, -shift).view(_Row)


def _loop(formula: Callable[..., tuple[_Lanes, ...]]) -> Any:
    """A kernel of (numbers, addresses, groups). The formula's results replace the first rows among its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
        numbers = []
        for number in cgutils.unpack_tuple(builder, arguments[0]):
            single = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, ir.IntType(32)(0))
            numbers.append(_Lanes(builder, builder.shuffle_vector(single, single, first_lane)))
        rows = [builder.inttoptr(row, _VECTOR.as_pointer()) for row in cgutils.unpack_tuple(builder, arguments[1])]
        with cgutils.for_range(builder, arguments[2]) as loop:
            places = [builder.gep(row, [loop.index]) for row in rows]
            results = formula(*numbers, *(_Lanes(builder, builder.load(place, align=8)) for place in places))
            for result, place in zip(results, places, strict=False):
                builder.store(result.value, place, align=8)
        return context.get_dummy_value()

    def typed(context: Any, numbers: Any, addresses: Any, groups: Any) -> Any:
        first = types.UniTuple(types.float64, len(numbers)) if len(numbers) else numbers
        return types.void(first, types.UniTuple(types.intp, len(addresses)), types.intp), generate

    def in_python(numbers: tuple[float, ...], addresses: tuple[int, ...], groups: int) -> None:
        rows = [view_at(address, LANES * groups) for address in addresses]
        given = [np.full(LANES * groups, number) for number in numbers] + [row.copy() for row in rows]
        for result, row in zip(formula(*(values.view(_Row) for values in given)), rows, strict=False):
            row[:] = result

    typed.__name__, typed.__doc__ = formula.__name__, formula.__doc__
    return stand_in(intrinsic(typed), in_python)


def _sum(a: _Lanes, b: _Lanes) -> tuple[_Lanes, _Lanes]:
    """The rounded sum and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _product_added(sh: _Lanes, sl: _Lanes, vh: _Lanes, vl: _Lanes, ah: _Lanes, al: _Lanes) -> tuple[_Lanes, _Lanes]:
    product = vh * ah
    high = sh + product
    part = high - sh
    # The fused operation takes the product's rounding error and its share of the sum's at once.
    carry = (sh - (high - part)) + vh.fma(ah, -part)
    return high, vh.fma(al, vl.fma(ah, carry + sl))


def _normalised(high: _Lanes, low: _Lanes) -> tuple[_Lanes, _Lanes]:
    total = high + low
    return total, low - (total - high)


def _product(vh: _Lanes, vl: _Lanes, ah: _Lanes, al: _Lanes) -> tuple[_Lanes, _Lanes]:
    high = vh * ah
    return high, vh.fma(al, vl.fma(ah, vh.fma(ah, -high)))


@_loop
def gather(vh: _Lanes, vl: _Lanes, sh: _Lanes, sl: _Lanes, ah: _Lanes, al: _Lanes) -> tuple[_Lanes, ...]:
    """s += v a, leaving s unnormalised."""
    return _product_added(sh, sl, vh, vl, ah, al)


@_loop
def gather_roughly(v: _Lanes, s: _Lanes, a: _Lanes) -> tuple[_Lanes, ...]:
    """s += v a, in plain doubles."""
    return (v.fma(a, s),)


@_loop
def update(vh: _Lanes, vl: _Lanes, ah: _Lanes, al: _Lanes, sh: _Lanes, sl: _Lanes) -> tuple[_Lanes, ...]:
    """a += v s."""
    return _normalised(*_product_added(ah, al, vh, vl, sh, sl))


@_loop
def mirror(
    ch: _Lanes,
    cl: _Lanes,
    wh: _Lanes,
    wl: _Lanes,
    jh: _Lanes,
    jl: _Lanes,
    ph: _Lanes,
    pl: _Lanes,
    sh: _Lanes,
    sl: _Lanes,
) -> tuple[_Lanes, ...]:
    """p' = c p + w s, and s' = j (p + p')."""
    qh, ql = _normalised(*_product_added(*_product(ch, cl, ph, pl), wh, wl, sh, sl))
    return qh, ql, *_normalised(*_product_added(*_product(jh, jl, ph, pl), jh, jl, qh, ql))


@_loop
def split_product(x: _Lanes, _: _Lanes, a: _Lanes) -> tuple[_Lanes, ...]:
    """The first two rows become the rounded product a x and its rounding error."""
    high = a * x
    return high, a.fma(x, -high)


@_loop
def split_sum(a: _Lanes, b: _Lanes) -> tuple[_Lanes, ...]:
    """a and b become their rounded sum and its rounding error."""
    return _sum(a, b)


@_loop
def split_sums(a: _Lanes, b: _Lanes, c: _Lanes) -> tuple[_Lanes, ...]:
    """a, b and c become their rounded sum and its two rounding errors."""
    a, b = _sum(a, b)
    a, c = _sum(a, c)
    return a, b, c


def _across(high: Any, low: Any) -> tuple[Any, Any]:
    """The sum of all lanes, unnormalised, in each of them."""
    shift = LANES // 2
    while shift:
        high, carry = _sum(high, high.turned(shift))
        low = carry + (low + low.turned(shift))
        shift //= 2
    return high, low


@intrinsic
def _dot(context: Any, addresses: Any, groups: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.inttoptr(row, _VECTOR.as_pointer()) for row in cgutils.unpack_tuple(builder, arguments[0])]
        sums = [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES)) for _ in range(2)]
        with cgutils.for_range(builder, arguments[1]) as loop:
            places = sums + [builder.gep(row, [loop.index]) for row in rows]
            results = _product_added(*(_Lanes(builder, builder.load(place, align=8)) for place in places))
            for result, place in zip(results, sums, strict=True):
                builder.store(result.value, place)
        totals = _across(*(_Lanes(builder, builder.load(place)) for place in sums))
        parts = [builder.extract_element(total.value, ir.IntType(32)(0)) for total in totals]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.UniTuple(types.intp, 4), types.intp), generate


def _dot_in_python(addresses: tuple[int, ...], groups: int) -> tuple[float, float]:
    sums: Any = np.zeros((2, LANES)).view(_Row)
    for group in range(groups):
        rows: list[Any] = [view_at(address + 8 * LANES * group, LANES).view(_Row) for address in addresses]
        sums = _product_added(sums[0], sums[1], *rows)
    high, low = _across(*sums)
    return high[0], low[0]


dot = stand_in(_dot, _dot_in_python)  # v'a, unnormalised, from the addresses of the high and low parts of both
