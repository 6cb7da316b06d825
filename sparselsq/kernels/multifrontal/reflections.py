"""Householder reflections on slabs of LANES columns, written out as vector instructions.

A slab lies row after row, so that a row is one vector. Most fronts of a sparse QR factorization have only a few dozen
rows below the diagonal. There LAPACK spends its time on calls, copies and triangles, and these loops are several times
faster. Slabs and vectors are given by address.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..interpreter import stand_in, view_at

LANES = 8  # the doubles in a cache line; so many sums also keep the multipliers of a processor busy
# Rows are summed in runs, which lengthen with the height. The rounding errors of a tall front grow with
# the length and with the number of the runs, and so stay near those of the BLAS. Shorter runs take more additions.
_LEAST_RUN, _MOST_RUNS = 64, 512


class _Code:
    """Generates operations on vectors of `lanes` doubles. Places are counted in rows and columns of a slab."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self._vector = ir.VectorType(ir.DoubleType(), lanes)

    def load(self, slab: Any, row: Any, column: int = 0) -> Any:
        return self.builder.load(self._place(slab, row, column, self._vector), align=8)

    def store(self, value: Any, slab: Any, row: Any, column: int = 0) -> None:
        self.builder.store(value, self._place(slab, row, column, self._vector), align=8)

    def spread(self, slab: Any, row: Any, column: Any) -> Any:
        """One entry in all lanes."""
        number = self.builder.load(self._place(slab, row, column, ir.DoubleType()))
        single = self.builder.insert_element(self._vector(ir.Undefined), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), self.lanes)(None))

    def plus(self, total: Any, a: Any, b: Any) -> Any:
        """total + a b, where a total of None is zero."""
        if total is None:
            return self.builder.fmul(a, b)
        signature = ir.FunctionType(self._vector, [self._vector] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.fmuladd.v{self.lanes}f64")
        return self.builder.call(function, [a, b, total])

    def rows(self, start: Any, stop: Any, step: Any = 1) -> Any:
        return cgutils.for_range_slice(self.builder, _index(start), stop, _index(step))

    def sums(self, first: list, start: Any, stop: Any, factors: Callable[[Any], list[tuple[Any, Any]]]) -> list:
        """The vectors `first`, each plus the products of its pair in factors(row) over these rows."""
        builder = self.builder
        totals = [cgutils.alloca_once_value(builder, value) for value in first]
        run = builder.add(_index(_LEAST_RUN), builder.udiv(stop, _index(_MOST_RUNS)))
        with self.rows(start, stop, run) as (top, _):
            parts = [cgutils.alloca_once_value(builder, self._vector(None)) for _ in first]
            end = builder.add(top, run)
            with self.rows(top, builder.select(builder.icmp_signed("<", end, stop), end, stop)) as (row, _):
                for part, pair in zip(parts, factors(row), strict=True):
                    builder.store(self.plus(builder.load(part), *pair), part)
            for total, part in zip(totals, parts, strict=True):
                builder.store(builder.fadd(builder.load(total), builder.load(part)), total)
        return [builder.load(total) for total in totals]

    def _place(self, slab: Any, row: Any, column: Any, kind: Any) -> Any:
        builder = self.builder
        offset = builder.add(builder.mul(_index(row), _index(LANES)), _index(column))
        entry = builder.gep(builder.inttoptr(slab, ir.DoubleType().as_pointer()), [offset])
        return builder.bitcast(entry, kind.as_pointer())


def _index(value: Any) -> Any:
    return cgutils.intp_t(value) if isinstance(value, int) else value


def _slab(address: int, height: int) -> np.ndarray:
    return view_at(address, height * LANES).reshape(height, LANES)


def _primitive(in_python: Callable[..., None]) -> Callable[[Callable[..., None]], Any]:
    """Makes a kernel of four integers from a function that writes its code. `in_python` is its definition."""

    def made(write: Callable[..., None]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            write(builder, "+avx512f" in context.codegen().magic_tuple()[2], *arguments)
            return context.get_dummy_value()

        def typed(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
            return types.void(*[types.intp] * 4), generate

        typed.__name__ = write.__name__
        return stand_in(intrinsic(typed), in_python)

    return made


def _project(P: int, height: int, j: int, out: int) -> None:
    """The products of column j with all columns, below row j."""
    below = _slab(P, height)[j + 1 :]
    _slab(out, 1)[0] = below[:, j] @ below


@_primitive(_project)
def project(builder: Any, is_wide: bool, P: Any, height: Any, j: Any, out: Any) -> None:
    code = _Code(builder, LANES)
    zero = ir.VectorType(ir.DoubleType(), LANES)(None)
    [total] = code.sums([zero], builder.add(j, _index(1)), height, lambda i: [(code.spread(P, i, j), code.load(P, i))])
    code.store(total, out, 0)


def _combine(P: int, height: int, j: int, factors: int) -> None:
    """Below row j, each column becomes itself times its first factor, plus column j times its second."""
    below, (own, other) = _slab(P, height)[j + 1 :], _slab(factors, 2)
    below[:] = below * own + np.outer(below[:, j], other)


@_primitive(_combine)
def combine(builder: Any, is_wide: bool, P: Any, height: Any, j: Any, factors: Any) -> None:
    code = _Code(builder, LANES)
    own, other = code.load(factors, 0), code.load(factors, 1)
    with code.rows(builder.add(j, _index(1)), height) as (i, _):
        code.store(code.plus(builder.fmul(code.load(P, i), own), code.spread(P, i, j), other), P, i)


def _reflect(V: int, T: int, C: int, height: int) -> None:
    """C += V T V' C, for a lower triangular T. V has ones on its diagonal, and neither these nor zeros are stored."""
    vectors, slab = np.tril(_slab(V, height), -1) + np.eye(height, LANES), _slab(C, height)
    slab += vectors @ (np.tril(_slab(T, LANES)) @ (vectors.T @ slab))


@_primitive(_reflect)
def reflect(builder: Any, is_wide: bool, V: Any, T: Any, C: Any, height: Any) -> None:
    # W = V'C stays in registers. Without AVX-512 these hold only half of its columns.
    code = _Code(builder, LANES if is_wide else LANES // 2)
    for left in range(0, LANES, code.lanes):
        _reflect_columns(code, V, T, C, height, left)


def _reflect_columns(code: _Code, V: Any, T: Any, C: Any, height: Any, left: int) -> None:
    def added(total: Any, slab: Any, row: Any, vectors: list) -> Any:
        for j, vector in enumerate(vectors):
            total = code.plus(total, code.spread(slab, row, j), vector)
        return total

    W: list = []
    for i in range(LANES):
        row = code.load(C, i, left)
        W = [*(code.plus(total, code.spread(V, i, j), row) for j, total in enumerate(W)), row]
    W = code.sums(W, LANES, height, lambda i: [(code.spread(V, i, j), code.load(C, i, left)) for j in range(LANES)])
    W = [added(None, T, i, W[: i + 1]) for i in range(LANES)]
    for i in range(LANES):
        code.store(added(code.builder.fadd(code.load(C, i, left), W[i]), V, i, W[:i]), C, i, left)
    with code.rows(LANES, height) as (i, _):
        code.store(added(code.load(C, i, left), V, i, W), C, i, left)
