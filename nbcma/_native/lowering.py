"""Short cuts in Numba's translation to LLVM, for the statements that kernels mostly consist of.

An index into an array is not wrapped around here, so a kernel must never use a negative one.
"""

import operator
from typing import Any

from numba import types
from numba.core import lowering, typed_passes
from numba.core.compiler_machinery import register_pass

_NUMBER = types.Number | types.Boolean


class _Lower(lowering.Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature, context = self.fndesc.calltypes[expr], self.context
        simple = all(isinstance(kind, _NUMBER) for kind in signature.args)
        if not simple or op is operator.pow:
            return super().lower_binop(resty, expr, op)
        pairs = zip((expr.lhs, expr.rhs), signature.args, strict=True)
        operands = [self._cast_var(operand, kind) for operand, kind in pairs]
        emit = context.get_function(op, signature)
        return context.cast(
            self.builder, emit(self.builder, operands), signature.return_type, resty
        )

    def _element(self, array: Any, index: Any) -> Any:
        """The address of array[i] or array[i, j], or None if it is anything else."""
        kind, by, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        parts = list(by) if isinstance(by, types.BaseTuple) else [by]
        plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim == len(parts) < 3
        if not (plain and all(isinstance(part, types.Integer) for part in parts)):
            return None
        if kind.dtype == types.boolean or any(part.bitwidth != 64 for part in parts):
            return None
        fields, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        offset = self.loadvar(index.name)
        if kind.ndim == 2:
            row, column = (builder.extract_value(offset, k) for k in range(2))
            width = builder.extract_value(value, [fields.get_field_position("shape"), 1])
            offset = builder.add(builder.mul(row, width), column)
        data = builder.extract_value(value, fields.get_field_position("data"))
        return builder.gep(data, [offset], inbounds=True)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        dtype = self.typeof(value.name).dtype
        return self.context.cast(self.builder, self.builder.load(address), dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        return self.builder.store(self._cast_var(value, self.typeof(target.name).dtype), address)


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(typed_passes.NativeLowering):
    _name = "nbcma_lowering"
    lowering_class = _Lower
