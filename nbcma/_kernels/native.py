"""Calls by address, and a clock.

The loop reaches the objective and the variant's kernels through their addresses. So it compiles
once for all of them and loads from the disk cache, and a run compiles only the parts it uses.
"""

import ctypes
import functools
import sys
import time
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from .jit import ENABLED, Floats, compiled, kernel
from .simd import primitive
from .state import STATE, State

_WORD = ir.IntType(64)
_INTERPRETED: dict[int, Callable[..., Any]] = {}  # stands in for addresses when the JIT is off


def address_of(overload: Any) -> int:
    """Where one compiled signature of a Numba function lives."""
    return _look_up(overload.library, overload.fndesc.llvm_func_name)


@functools.lru_cache(maxsize=64)
def _look_up(library: Any, name: str) -> int:
    return int(library.get_pointer_to_function(name))


@functools.cache
def direct(function: Callable[[State], None]) -> Callable[[State], None]:
    """Compile a kernel that takes only the state. Calling this skips Numba's costly dispatch."""
    entry: Any = compiled(function)
    return cast(Callable[[State], None], entry.compile((STATE,)) if ENABLED else entry)


@functools.cache
def hook(function: Callable[[State], None]) -> int:
    """Compile a kernel that takes only the state, and return its address."""
    entry: Any = compiled(function)
    if not ENABLED:
        _INTERPRETED[id(entry)] = entry
        return id(entry)
    direct(function)
    return address_of(entry.overloads[(STATE,)])


def _call(context: Any, builder: Any, address: Any, returns: Any, kinds: Any, values: Any) -> Any:
    """Call with Numba's own convention, which carries exceptions back."""
    convention = context.call_conv
    pointer = builder.inttoptr(address, convention.get_function_type(returns, kinds).as_pointer())
    status, result = convention.call_function(builder, pointer, returns, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _emit_invoke(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(context, builder, values[0], types.none, (STATE,), values[1:])


@primitive(types.none, _emit_invoke)
def invoke(address: int, s: State) -> None:
    """Run the kernel at an address from `hook`."""
    _INTERPRETED[address](s)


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


# CPython's own counter is portable and needs no GIL. It became public in 3.13.
_PUBLIC = sys.version_info >= (3, 13)
_COUNTER = ctypes.pythonapi["PyTime_PerfCounterRaw" if _PUBLIC else "_PyTime_GetPerfCounter"]
binding.add_symbol("nbcma_clock", ctypes.cast(_COUNTER, ctypes.c_void_p).value)


def _emit_clock(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()]) if _PUBLIC else None
    kind = kind or ir.FunctionType(_WORD, [])
    counter = cgutils.get_or_insert_function(builder.module, kind, "nbcma_clock")
    if not _PUBLIC:
        return builder.call(counter, [])
    now = cgutils.alloca_once(builder, _WORD)
    builder.call(counter, [now])
    return builder.load(now)


@primitive(types.int64, _emit_clock)
def clock() -> int:
    """Nanoseconds, as `time.perf_counter_ns` counts them."""
    return time.perf_counter_ns()


# The slots of `State.times`.
PHASES = ("objective", "sampling", "ranking", "update", "factorization", "other")
OBJECTIVE, SAMPLING, RANKING, UPDATE, FACTORIZATION, OTHER = range(len(PHASES))


@kernel
def lap(s: State, phase: int) -> None:
    """In a profiling run, charge the time since the last lap to a phase."""
    if s.profiling:
        now = clock()
        s.times[phase] += now - s.tick
        s.tick = now
