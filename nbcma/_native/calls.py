"""Calls by address.

The loop reaches the objective, the constraints and the variant's kernels through their addresses.
So it compiles once for all of them and loads from the disk cache, and a run compiles only the parts
it uses.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from . import interpreter
from .jit import ENABLED, Floats, compiled
from .overloads import POINT, Target
from .simd import primitive
from .structure import Structure, numba_type

K = TypeVar("K", bound=Callable[..., None])
_WORD = ir.IntType(64)
_NOTHING = types.Tuple(())
_INTERPRETED: dict[int, Callable[..., Any]] = {}  # stands in for addresses when the JIT is off


def _signature(function: Callable[..., None]) -> tuple[Any, ...]:
    return tuple(numba_type(hint) for hint in function.__annotations__.values() if hint)


@functools.cache
def direct(function: K) -> K:
    """Compile a kernel that takes only structures. Calling this skips Numba's costly dispatch."""
    entry: Any = compiled(function)
    return cast(K, entry.compile(_signature(function)) if ENABLED else entry)


@functools.cache
def hook(function: Callable[..., None]) -> int:
    """Compile a kernel that takes only structures, and return its address."""
    entry: Any = compiled(function)
    if not ENABLED:
        _INTERPRETED[id(entry)] = entry
        return id(entry)
    direct(function)
    overload = entry.overloads[_signature(function)]
    return int(overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name))


def _call(context: Any, builder: Any, address: Any, returns: Any, kinds: Any, values: Any) -> Any:
    """Call with Numba's own convention, which carries exceptions back."""
    convention = context.call_conv
    pointer = builder.inttoptr(address, convention.get_function_type(returns, kinds).as_pointer())
    status, result = convention.call_function(builder, pointer, returns, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _emit_invoke(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(context, builder, values[0], types.none, signature.args[1:], values[1:])


@primitive(types.none, _emit_invoke)
def invoke(address: int, state: Structure) -> None:
    """Run the kernel at an address from `hook`."""
    _INTERPRETED[address](state)


@primitive(types.none, _emit_invoke)
def invoke_on(address: int, state: Structure, other: Structure) -> None:
    """The same for a kernel that takes two structures."""
    _INTERPRETED[address](state, other)


def _call_target(context: Any, builder: Any, kind: Any, target: Any, point: Any) -> Any:
    address, _, args = cgutils.unpack_tuple(builder, target, len(kind))[:3]
    arguments = [point, *cgutils.unpack_tuple(builder, args, len(kind[2]))]
    return _call(context, builder, address, kind[1], (POINT, *kind[2]), arguments)


def _copy(context: Any, builder: Any, source: Any, out: Any) -> None:
    source, out = (context.make_array(POINT)(context, builder, array) for array in (source, out))
    cgutils.raw_memcpy(builder, out.data, source.data, source.nitems, 8)


def _emit_evaluate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    if kind[1] is types.none:
        return interpreter.emit_call(context, builder, *values)
    return context.cast(builder, _call_target(context, builder, kind, *values), kind[1], types.f8)


@primitive(types.float64, _emit_evaluate)
def evaluate(target: tuple[Any, ...], x: Floats) -> float:
    """fun(x, *args), for the fields of an `overloads.Target`."""
    raise TypeError("only compiled code can call a function by its address")


def _emit_evaluate_all(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds, (targets, point, x, row) = signature.args[0], values
    out = context.make_array(POINT)(context, builder, row).data
    fits = cgutils.true_bit
    for kind, target in zip(kinds, cgutils.unpack_tuple(builder, targets, len(kinds)), strict=True):
        _copy(context, builder, point, x)
        got, size = (
            _call_target(context, builder, kind, target, x),
            builder.extract_value(target, 3),
        )
        if isinstance(returns := kind[1], types.Array):
            array = context.make_array(returns)(context, builder, got)
            fits = builder.and_(fits, builder.icmp_signed("==", array.nitems, size))
            with builder.if_then(fits):
                cgutils.raw_memcpy(builder, out, array.data, size, 8)
            context.nrt.decref(builder, returns, got)
        else:
            several = isinstance(returns, types.BaseTuple)
            for k, one in enumerate(returns if several else [returns]):
                number = builder.extract_value(got, k) if several else got
                builder.store(
                    context.cast(builder, number, one, types.f8), builder.gep(out, [_WORD(k)])
                )
        out = builder.gep(out, [size])
    return fits


@primitive(types.boolean, _emit_evaluate_all)
def evaluate_all(targets: tuple[Any, ...], point: Floats, x: Floats, out: Floats) -> bool:
    """Fill `out` with what each target returns for a copy x of the point. A target's last field
    is how many numbers that must be. Returns whether it is so."""
    raise TypeError("only compiled code can call a function by its address")


@functools.cache
def _entry(function: Callable[..., bool], gil: bool, *kinds: Any) -> Any:
    entry: Any = compiled(function, gil)
    states = (numba_type(function.__annotations__[name]) for name in ("course", "run"))
    return entry.compile((*kinds, *states, types.int64))


def bind(
    function: Callable[..., bool], objective: Target, constraints: tuple[tuple[Any, ...], ...]
) -> Callable[[Any, Any, int], bool]:
    """`function(objective, constraints, course, run, number)`, compiled, with the first two set."""
    others = numba.typeof(constraints) if constraints else _NOTHING
    entry = _entry(function, objective.like is None, objective.kind, others)
    return functools.partial(entry, objective[:3], constraints)


def _emit_fresh(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    meminfo = context.nrt.meminfo_alloc_aligned(builder, builder.mul(values[0], _WORD(8)), 32)
    array = context.make_array(POINT)(context, builder)
    data = builder.bitcast(context.nrt.meminfo_data(builder, meminfo), array.data.type)
    populate_array(array, data, values, [_WORD(8)], _WORD(8), meminfo)
    return array._getvalue()


@primitive(POINT, _emit_fresh)
def fresh(size: int) -> Floats:
    """`np.empty`, which takes Numba longer to compile than the loop around it."""
    return np.empty(size)


def _emit_references(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (meminfo,) = (info for _, info in context.nrt.get_meminfos(builder, *signature.args, *values))
    return builder.load_atomic(builder.bitcast(meminfo, _WORD.as_pointer()), "monotonic", 8)


@primitive(types.int64, _emit_references)
def references(array: Floats) -> int:
    """How many owners the memory of an array has."""
    return sys.getrefcount(array)
