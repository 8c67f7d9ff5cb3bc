"""Finding the machine code that Python would run for `fun(x, *args)`, unless there is a doubt."""

import contextlib
import ctypes
import functools
import inspect
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted

POINT = types.Array(types.float64, 1, "C")
_NUMBER = types.Float | types.Integer | types.Boolean
_c_function = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCFunction_GetFunction", ctypes.pythonapi)
)


class Target(NamedTuple):
    """What `calls.evaluate` needs."""

    address: int
    like: Any  # a value of the type that the function returns; None for a Python function
    args: tuple[Any, ...]
    kind: Any  # Numba's type of these three
    owned: Any = None  # what the addresses point to


@functools.cache
def _kind(returns: Any, *kinds: Any) -> Any:
    return types.Tuple([types.int64, returns, types.Tuple(kinds)])


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype.kind in "biufc"
    return type(value) in (int, float, complex, bool) or isinstance(value, np.number | np.bool_)


def _accepts(declared: Any, given: Any) -> bool:
    """Whether a value of one Numba type is passed exactly as the declared type would be."""
    if isinstance(declared, types.Array) and isinstance(given, types.Array):
        same = (declared.dtype, declared.ndim) == (given.dtype, given.ndim)
        return same and declared.layout in ("A", given.layout) and given.mutable >= declared.mutable
    return bool(declared == given)


@functools.lru_cache(maxsize=64)
def positional_defaults(fun: Any) -> dict[str, Any] | None:
    """The default of each parameter of a Numba function, or None unless all are positional."""
    code, defaults = fun.py_func.__code__, fun.py_func.__defaults__ or ()
    if code.co_kwonlyargcount or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        return None
    names = code.co_varnames[: code.co_argcount]
    missing = (inspect.Parameter.empty,) * (len(names) - len(defaults))
    return dict(zip(names, missing + defaults, strict=True))


def _overload(fun: Any, kinds: tuple[Any, ...]) -> Any:
    defaults = positional_defaults(fun)
    if defaults is None:
        return None
    given = (POINT, *kinds)
    omitted = map(types.Omitted, list(defaults.values())[len(given) :])
    if overload := fun.overloads.get((*given, *omitted)):
        return overload
    # Declared signatures may be more general. Among several, Numba's choice is not ours to guess.
    if len(fun.overloads) == 1 and not fun._can_compile:
        ((declared, overload),) = fun.overloads.items()
        if len(declared) == len(given) and all(map(_accepts, declared, given)):
            return overload
    return None


@functools.lru_cache(maxsize=64)
def _address(library: Any, description: Any, entry_point: Any) -> int:
    """Code is found by name, and functions loaded from Numba's cache can share one. So the name of
    the Python wrapper must still lead to the wrapper that Python calls."""
    wrapper = library.get_pointer_to_function(description.llvm_cpython_wrapper_name)
    if wrapper != _c_function(entry_point):
        return 0
    return int(library.get_pointer_to_function(description.llvm_func_name))


def needs_workqueue(fun: Any, args: tuple[Any, ...]) -> bool:
    """Whether `fun` has or calls parallel code on the threading layer that aborts the process when
    two threads use it. This compiles `fun`."""
    if not is_jitted(fun):
        return False
    with contextlib.suppress(Exception):  # the first call reports it
        fun.get_call_template((POINT, *map(numba.typeof, args)), {})
    # Code that must start the threading layer when it is loaded is parallel, or calls such code.
    parallel = any(overload.reload_init for overload in fun.overloads.values())
    with contextlib.suppress(ValueError):  # no layer has started
        return parallel and numba.threading_layer() == "workqueue"
    return False


@functools.cache
def _example(returns: Any, several: bool) -> Any:
    if isinstance(returns, _NUMBER):
        return np.dtype(returns.name).type(0)
    if several and isinstance(returns, types.BaseAnonymousTuple):
        parts = tuple(_example(types.unliteral(part), False) for part in returns)
        return None if None in parts else parts
    return np.zeros(0) if several and returns == POINT else None


_WITHOUT_ARGS: WeakKeyDictionary[Any, tuple[Any, Target | None]] = WeakKeyDictionary()


def find(
    fun: Any, args: tuple[Any, ...], several: bool = False, build: bool = False
) -> Target | None:
    """The target, if Numba has compiled `fun` for these args or may `build` it now, and it returns
    a number, or if `several` also a tuple or array of them."""
    if not is_jitted(fun) or not _is_plain(args):
        return None
    if not args and (known := _WITHOUT_ARGS.get(fun)) and known[0] is fun.overloads.get((POINT,)):
        return known[1]
    kinds = tuple(map(numba.typeof, args))
    if build and not _overload(fun, kinds):
        with contextlib.suppress(Exception):  # the first call reports it
            fun.get_call_template((POINT, *kinds), {})
    if not (overload := _overload(fun, kinds)):
        return None
    returns = types.unliteral(overload.signature.return_type)
    if overload.objectmode or (like := _example(returns, several)) is None:
        return None
    if fun.py_func.__closure__ and fun.stats.cache_path:  # its siblings have the same name
        return None
    address = _address(overload.library, overload.fndesc, overload.entry_point)
    target = Target(address, like, args, _kind(returns, *kinds)) if address else None
    if not (args or several):
        _WITHOUT_ARGS[fun] = overload, target
    return target
