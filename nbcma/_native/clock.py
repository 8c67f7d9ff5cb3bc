"""A clock that compiled code can read."""

import ctypes
import sys
import time
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from .simd import primitive

_WORD = ir.IntType(64)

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
