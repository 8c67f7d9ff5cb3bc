"""Calling a Python objective from the compiled loop, which then holds the GIL.

Making an array takes a sixth as long as a small NumPy expression. So the objective gets the same
one again, unless it has kept that or changed more than its values.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import ENABLED
from .overloads import POINT, Target

_WORD = ir.IntType(64)
# An array starts with its reference count, its type and the public fields of NumPy's C interface.
_WORDS, _DATA, _SHAPE, _STRIDES = 10, 2, 4, 5
_KIND = types.Tuple([types.int64, types.none, types.UniTuple(types.int64, 4)])
_POSSIBLE = ENABLED and object.__basicsize__ == 16 and ctypes.sizeof(ctypes.c_void_p) == 8


class _Point:
    """`known` holds the array's first words as they should be, and then its address."""

    def __init__(self, size: int) -> None:
        self._size, self.known = size, (ctypes.c_int64 * (_WORDS + 1))()
        self.renew()

    def renew(self) -> None:
        self._x = np.empty(self._size)
        self.known[_WORDS] = address = id(self._x)
        ctypes.memmove(self.known, address, 8 * _WORDS)


def interpreted(
    fun: Callable[[Any], Any], size: int, convert: Callable[[Any], float]
) -> Target | None:
    """The target for any callable. `convert` gets each value that is not a float."""
    if not _POSSIBLE:
        return None
    point = _Point(size)
    owned = fun, point.renew, convert, float
    return Target(id(fun), None, (ctypes.addressof(point.known), *map(id, owned[1:])), _KIND, owned)


def emit_call(context: Any, builder: Any, target: Any, point: Any) -> Any:
    api, x = context.get_python_api(builder), context.make_array(POINT)(context, builder, point)
    address, _, args = cgutils.unpack_tuple(builder, target, 3)
    known, *others = cgutils.unpack_tuple(builder, args, 4)
    fun, renew, convert, real = (builder.inttoptr(word, api.pyobj) for word in (address, *others))

    def word(address: Any, index: int) -> Any:
        return builder.load(
            builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [_WORD(index)])
        )

    def call(function: Any, *args: Any, release: bool = False) -> Any:
        returned = api.call_function_objargs(function, args)
        if release:
            api.decref(*args)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
            context.call_conv.return_exc(builder)
        return returned

    array, changed = word(known, _WORDS), _WORD(0)
    for k in range(_WORDS):
        changed = builder.or_(changed, builder.xor(word(array, k), word(known, k)))
    stale = cgutils.alloca_once_value(builder, changed)
    with cgutils.if_likely(builder, cgutils.is_null(builder, changed)):
        size, stride = (word(word(array, field), 0) for field in (_SHAPE, _STRIDES))
        builder.store(
            builder.or_(builder.xor(size, x.nitems), builder.xor(stride, _WORD(8))), stale
        )
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.load(stale))):
        api.decref(call(renew))
    cgutils.raw_memcpy(
        builder, builder.inttoptr(word(known, _DATA), x.data.type), x.data, x.nitems, 8
    )

    returned = call(fun, builder.inttoptr(word(known, _WORDS), api.pyobj))
    slot, kind = (
        cgutils.alloca_once_value(builder, returned),
        ir.FunctionType(ir.IntType(32), [api.pyobj] * 2),
    )
    subtype = cgutils.get_or_insert_function(builder.module, kind, "PyType_IsSubtype")
    is_real = builder.call(subtype, [api.get_type(returned), real])
    with builder.if_then(cgutils.is_null(builder, is_real)):
        builder.store(call(convert, returned, release=True), slot)
    value = api.float_as_double(builder.load(slot))
    api.decref(builder.load(slot))
    return value
