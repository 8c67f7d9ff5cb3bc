"""Calls by address.

The loop reaches the objective and the variant's kernels through their addresses. So it compiles
once for all of them and loads from the disk cache, and a run compiles only the parts it uses.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import ENABLED, Floats, compiled
from .simd import primitive
from .structure import Structure, numba_type

S = TypeVar("S", bound=Structure)
_WORD = ir.IntType(64)
_INTERPRETED: dict[int, Callable[..., Any]] = {}  # stands in for addresses when the JIT is off


def _signature(function: Callable[..., None]) -> tuple[Any, ...]:
    return (numba_type(next(iter(function.__annotations__.values()))),)


@functools.cache
def direct(function: Callable[[S], None]) -> Callable[[S], None]:
    """Compile a kernel that takes one structure. Calling this skips Numba's costly dispatch."""
    entry: Any = compiled(function)
    return cast(Callable[[S], None], entry.compile(_signature(function)) if ENABLED else entry)


@functools.cache
def hook(function: Callable[[S], None]) -> int:
    """Compile a kernel that takes one structure, and return its address."""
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


def _emit_evaluate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _, returns, point, extras = signature.args
    arguments = [values[2], *cgutils.unpack_tuple(builder, values[3], len(extras))]
    result = _call(context, builder, values[0], returns, (point, *extras), arguments)
    return context.cast(builder, result, returns, types.float64)


@primitive(types.float64, _emit_evaluate)
def evaluate(address: int, like: Any, x: Floats, args: tuple[Any, ...]) -> float:
    """fun(x, *args) for the Numba function at `address`, which returns the type of `like`."""
    raise TypeError("only compiled code can call an objective by its address")


def _emit_references(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (meminfo,) = (info for _, info in context.nrt.get_meminfos(builder, *signature.args, *values))
    return builder.load_atomic(builder.bitcast(meminfo, _WORD.as_pointer()), "monotonic", 8)


@primitive(types.int64, _emit_references)
def references(array: Floats) -> int:
    """How many owners the memory of an array has."""
    return sys.getrefcount(array)
