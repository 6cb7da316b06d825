"""Shorter LLVM code for the commonest statements.

numba copies an array's whole descriptor through the stack for each element that it reads, and leaves it to LLVM to undo
that. Writing, parsing and simplifying such code took longer than the optimisation proper.
"""

import operator
from collections import Counter
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering
from numba.np import arrayobj

_NUMBERS = (types.Integer, types.Float, types.Boolean)


class Lowering(lowering.Lower):
    context: Any

    def init(self) -> None:
        super().init()
        assignments = [statement for block in self.blocks.values() for statement in block.find_insts(ir.Assign)]
        counts = Counter(statement.target.name for statement in assignments)
        # An argument that is never assigned to needs no place on the stack, and the caller keeps it alive.
        self._borrowed = {
            statement.target.name: statement.value.index
            for statement in assignments
            if isinstance(statement.value, ir.Arg)
            and counts[statement.target.name] == 1
            and self.typeof(statement.target.name) == self.fndesc.argtypes[statement.value.index]
        }

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Del):
            if statement.value not in self._borrowed and self._is_counted(self.typeof(statement.value)):
                self.delvar(statement.value)
        elif not (isinstance(statement, ir.Assign) and statement.target.name in self._borrowed):
            super().lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        return self.fnargs[self._borrowed[name]] if name in self._borrowed else super().loadvar(name)

    def lower_binop(self, result_type: Any, expression: Any, function: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        # Only a power has special code for a constant operand, for which numba searches at every operator.
        if function is operator.pow or not all(isinstance(kind, _NUMBERS) for kind in signature.args):
            return super().lower_binop(result_type, expression, function)
        operands = list(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        result = self.context.get_function(function, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, result_type)

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not self._is_element(array, index):
            return super().lower_getitem(result_type, expression, array, index, signature)
        kind = self.typeof(array.name)
        element = arrayobj.load_item(self.context, self.builder, kind, self._address(array, index))
        return self.context.cast(self.builder, element, kind.dtype, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if not self._is_element(array, index):
            super().lower_setitem(array, index, value, signature)
            return
        kind = self.typeof(array.name)
        element = self._cast_var(value, kind.dtype)
        arrayobj.store_item(self.context, self.builder, kind, element, self._address(array, index))

    def lower_call(self, result_type: Any, call: Any) -> Any:
        method = self.typeof(call.func.name)
        if not (isinstance(method, types.BoundFunction) and _is_flat_view(method, result_type)):
            return super().lower_call(result_type, call)
        context, builder = self.context, self.builder
        source = context.make_array(method.this)(context, builder, self.loadvar(call.func.name))
        if method.typing_key == "array.reshape":
            self._check_length(call.args[0], source.nitems)
        view, step = context.make_array(result_type)(context, builder), source.itemsize
        data = builder.bitcast(source.data, view.data.type)
        arrayobj.populate_array(view, data, [source.nitems], [step], step, source.meminfo, source.parent)
        self.incref(result_type, view._getvalue())
        return view._getvalue()

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        """Unless an array is returned, none outlives the call, and the arguments need no counts of references."""
        if not self._is_counted(self.fndesc.restype):
            self.context = self.context.subtarget(enable_nrt=False)
        super().create_cpython_wrapper(release_gil)

    def _check_length(self, shape: Any, size: Any) -> None:
        builder = self.builder
        ((kind, given),) = self._integers(shape)
        length = self.context.cast(builder, given, kind, types.intp)
        is_stated = builder.icmp_signed(">=", length, length.type(0))
        with cgutils.if_unlikely(builder, builder.and_(is_stated, builder.icmp_signed("!=", length, size))):
            self.return_exception(ValueError, ("total size of new array must be unchanged",))

    def _is_counted(self, kind: Any) -> bool:
        return self.context.data_model_manager[kind].contains_nrt_meminfo()

    def _is_element(self, array: Any, index: Any) -> bool:
        kind, index_types = self.typeof(array.name), _members(self.typeof(index.name))
        return (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, _NUMBERS)
            and len(index_types) == kind.ndim
            and all(isinstance(index_type, types.Integer) for index_type in index_types)
            and not self.context.enable_boundscheck
        )

    def _address(self, array: Any, index: Any) -> Any:
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        model, descriptor = context.data_model_manager[kind], self.loadvar(array.name)

        def field(name: str, *axis: int) -> Any:
            return builder.extract_value(descriptor, [model.get_field_position(name), *axis])

        shape = [field("shape", axis) for axis in range(kind.ndim)]
        strides = [field("strides", axis) for axis in range(kind.ndim)] if kind.layout == "A" else None
        indices = [
            arrayobj.fix_integer_index(context, builder, index_type, value, length)
            for (index_type, value), length in zip(self._integers(index), shape, strict=True)
        ]
        return cgutils.get_item_pointer2(context, builder, field("data"), shape, strides, kind.layout, indices)

    def _integers(self, variable: Any) -> list[tuple[Any, Any]]:
        """The type and the value of an integer, or of each one in a tuple."""
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        values = cgutils.unpack_tuple(self.builder, value) if isinstance(kind, types.BaseTuple) else [value]
        return list(zip(_members(kind), values, strict=True))


def _is_flat_view(method: Any, result: Any) -> bool:
    """Whether it gives a contiguous array as a vector. numba would compile the general case for each type."""
    source = method.this
    return (
        method.typing_key in ("array.ravel", "array.reshape", "array.view")
        and source.layout == result.layout == "C"
        and result.ndim == 1
        and all(isinstance(kind.dtype, types.Integer | types.Float) for kind in (source, result))
        and source.dtype.bitwidth == result.dtype.bitwidth
    )


def _members(kind: Any) -> tuple:
    return tuple(kind) if isinstance(kind, types.BaseTuple) else (kind,)
