"""The vector instructions from which the loops on a front are made, for real or complex entries."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..interpreter import stand_in

ROWS = 4  # that are worked on together, so that each vector that is loaded serves so many products
NUMBER = types.float64  # in the signature of a primitive; it is complex if the caller passes a complex number

_INDEX, _SMALL = ir.IntType(64), ir.IntType(32)


class Code:
    """Emits instructions on vectors that suit the processor. A `mask` of None stands for all lanes."""

    def __init__(self, context: Any, builder: Any, is_complex: bool = False) -> None:
        self.builder, self.is_complex = builder, is_complex
        # A tile of ROWS x `tile` sums, one row of factors and a multiple must fit in the registers: 32 with AVX-512,
        # and 16 with AVX2. ARM's 32 registers hold as much as the latter. Complex factors take two rows.
        is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
        self._doubles, self.tile = (8, 4) if is_wide else (4, 2 if is_complex else 3)
        self._parts = 2 if is_complex else 1
        self.lanes = self._doubles // self._parts  # the entries in a vector
        self._vector = ir.VectorType(ir.DoubleType(), self._doubles)
        numbers = [k // self._parts for k in range(self._doubles)]
        self._numbers = ir.Constant(ir.VectorType(_INDEX, self._doubles), numbers)
        self.zero = ir.Constant(self._vector, None)

    def at(self, address: Any, count: Any, distance: Any = 1) -> Any:
        """The address that is `count` times `distance` entries further on."""
        count, distance = (_INDEX(value) if isinstance(value, int) else value for value in (count, distance))
        return self.builder.add(address, self.builder.mul(self.builder.mul(count, distance), _INDEX(8 * self._parts)))

    def rows(self, address: Any, distance: Any, height: Any) -> list[Any]:
        """The addresses of ROWS rows. The first stands in for those beyond `height`."""
        is_there = [self.builder.icmp_signed("<", _INDEX(i), height) for i in range(ROWS)]
        return [self.builder.select(is_there[i], self.at(address, i, distance), address) for i in range(ROWS)]

    def spread(self, value: Any) -> Any:
        kind = ir.VectorType(value.type, self._doubles)
        single = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, _SMALL(0))
        return self.builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_SMALL, self._doubles), None))

    def lanes_where(self, comparison: str, limit: Any) -> Any:
        return self.builder.icmp_signed(comparison, self._numbers, self.spread(limit))

    def number(self, address: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(address, ir.DoubleType().as_pointer()))

    def multiples(self, address: Any) -> list[Any]:
        """The entry at this address: a vector for each of its parts."""
        return [self.spread(self.number(self.builder.add(address, _INDEX(8 * k)))) for k in range(self._parts)]

    def parts(self, number: Any) -> list[Any]:
        """The same for a number that was passed as an argument."""
        return list(map(self.spread, cgutils.unpack_tuple(self.builder, number, 2) if self.is_complex else [number]))

    def factors(self, b: Any) -> list[Any]:
        """The vectors by which the parts of a number are multiplied for its product with b: b itself, and i b."""
        return [b, self.swapped(self.conjugate(b))] if self.is_complex else [b]

    def conjugate(self, b: Any) -> Any:
        return self._shuffled(b, self.builder.fneg(b), [k + k % 2 * self._doubles for k in range(self._doubles)])

    def swapped(self, b: Any) -> Any:
        """The real and the imaginary parts change places."""
        return self._shuffled(b, b, [k ^ 1 for k in range(self._doubles)])

    def products_plus(self, multiples: list[Any], factors: list[Any], total: Any) -> Any:
        for multiple, factor in zip(multiples, factors, strict=True):
            total = self.product_plus(multiple, factor, total)
        return total

    def load(self, address: Any, mask: Any) -> Any:
        place = self.builder.inttoptr(address, self._vector.as_pointer())
        if mask is None:
            return self.builder.load(place, align=8)
        return self._call(f"masked.load.v{self._doubles}f64.p0", self._vector, place, _SMALL(8), mask, self.zero)

    def store(self, value: Any, address: Any, mask: Any) -> None:
        place = self.builder.inttoptr(address, self._vector.as_pointer())
        if mask is None:
            self.builder.store(value, place, align=8)
        else:
            self._call(f"masked.store.v{self._doubles}f64.p0", ir.VoidType(), value, place, _SMALL(8), mask)

    def prefetch(self, address: Any) -> None:
        place = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        self._call("prefetch.p0", ir.VoidType(), place, _SMALL(0), _SMALL(3), _SMALL(1))

    def product_plus(self, a: Any, b: Any, c: Any) -> Any:
        return self._call(f"fmuladd.v{self._doubles}f64", self._vector, a, b, c)

    def new_sum(self) -> Any:
        return cgutils.alloca_once_value(self.builder, self.zero)

    def accumulate(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.product_plus(a, b, self.builder.load(total)), total)

    def sum_of_lanes(self, vector: Any) -> Any:
        size = self._doubles
        while size := size // 2:
            vector = self.builder.fadd(*(self._shuffled(vector, vector, list(range(k, k + size))) for k in (0, size)))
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

    def _shuffled(self, a: Any, b: Any, places: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_SMALL, len(places)), places))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.builder.call(function, arguments)


def primitive(signature: Any, emit: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Compiled code gets the instructions from `emit`. The decorated function says what they do, and is interpreted."""

    def generate(context: Any, builder: Any, called: Any, arguments: Any) -> Any:
        code = Code(context, builder, types.complex128 in called.args[0])
        result = emit(code, *cgutils.unpack_tuple(builder, arguments[0]))
        return context.get_dummy_value() if result is None else cgutils.pack_array(builder, result)

    def decorate(function: Callable[..., Any]) -> Any:
        def typed(context: Any, *arguments: Any) -> Any:
            number = types.complex128 if types.complex128 in arguments else NUMBER
            kinds = [number if kind == NUMBER else kind for kind in signature.args]
            result = signature.return_type
            if isinstance(result, types.UniTuple):
                result = types.UniTuple(number, result.count)
            return result(types.StarArgTuple.from_types(kinds)), generate

        typed.__name__, typed.__doc__ = function.__name__, function.__doc__
        return stand_in(intrinsic(typed), function)

    return decorate
