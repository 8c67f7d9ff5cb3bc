"""The one gateway to the objective."""

import functools
import inspect
import reprlib
from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np
from numba.extending import is_jitted

from .._native import interpreter, overloads
from .._native.jit import Floats
from .failures import Failures
from .streams import Noisy


def as_value(value: Any) -> float:
    """One real number, from whatever holds exactly one."""
    inner = value
    if isinstance(inner, np.ma.MaskedArray):
        inner = np.ma.filled(inner.astype(float), np.nan)
    if isinstance(inner, list | tuple) and len(inner) == 1:
        return as_value(inner[0])
    try:
        if hasattr(inner, "item"):  # arrays, series and tensors
            inner = inner.item()
        if not isinstance(inner, str | bytes | complex | np.complexfloating):
            return float(inner)
    except OverflowError:
        return inf
    except (TypeError, ValueError, RuntimeError):
        pass
    shape = tuple(getattr(value, "shape", ()))
    kind = type(value).__name__ + (f" of shape {shape}" if shape else "")
    error = ValueError if isinstance(value, list | tuple) or shape else TypeError
    raise error(f"the objective must return one real number, got {reprlib.repr(value)} ({kind})")


def as_values(values: Any, count: int) -> list[float] | Floats:
    """`count` real numbers."""
    if type(values) is np.ndarray and values.dtype.kind == "f" and values.shape == (count,):
        return values
    if isinstance(values, str | bytes | dict | set) or not np.iterable(values):
        raise TypeError(f"values must be a sequence of {count} numbers, got {reprlib.repr(values)}")
    numbers = [value if isinstance(value, float) else as_value(value) for value in values]
    if len(numbers) != count:
        raise ValueError(f"values must hold one number per point ({count}), got {len(numbers)}")
    return numbers


def unwrap(fun: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Turn the keywords of a partial Numba function into args, so that it can stay compiled."""
    if type(fun) not in (functools.partial, Noisy) or fun.args or not is_jitted(fun.func):
        return fun, args
    defaults = overloads.positional_defaults(fun.func) or {}
    rest = dict(list(defaults.items())[1 + len(args) :])
    given = rest | fun.keywords
    if len(given) > len(rest) or any(value is inspect.Parameter.empty for value in given.values()):
        return fun, args
    return fun.func, (*args, *given.values())


class Objective:
    """Evaluates rows of points, one by one, in one vectorized call or through workers."""

    def __init__(self, fun: Any, args: Any, vectorized: Any, catch: Any = ()) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {reprlib.repr(fun)}")
        if not isinstance(vectorized, int | np.bool_ | str) or vectorized not in (0, 1, "rows"):
            raise ValueError(f"vectorized must be False, True or 'rows', got {vectorized!r}")
        self.given = fun, args if isinstance(args, tuple) else (args,)
        self.fun, self.args = unwrap(*self.given)
        self.vectorized, self.failures = vectorized, Failures(catch)
        self.spread: Callable[[Floats], list[float]] | None = None  # set while workers are up

    def __call__(self, X: Floats) -> list[float] | Floats:
        """The values of the rows of X. The objective gets a copy, which is its to edit or keep."""
        fun, args = self.fun, self.args
        if self.vectorized:
            return self._batch(X)
        if self.spread:
            return self.spread(X)
        values: list[float] = []
        for x in X.copy():
            try:
                value = fun(x, *args)
            except Exception as error:
                value = self.failures.value(error, X[len(values)])
            try:  # a value that is no number is a bug, not a failed evaluation
                values.append(value if isinstance(value, float) else as_value(value))
            except Exception:
                self.failures.culprit = X[len(values)].copy()
                raise
        return values

    def _batch(self, X: Floats) -> list[float] | Floats:
        rows = self.vectorized == "rows"
        points = X.copy() if rows else X.T.copy()
        try:
            returned = self.fun(points, *self.args)
        except self.failures.kinds as error:  # it cannot say which point failed
            return [self.failures.absorb(error) for _ in X]
        except Exception as error:
            # A far probe may be to blame. Calls for fewer points would go uncounted.
            if any(self.failures.excuses(error, x) for x in X):
                return [nan] * len(X)
            if isinstance(error, IndexError | ValueError) and hasattr(error, "add_note"):
                error.add_note(self._layout(X))
            raise
        if hasattr(returned, "detach"):  # a tensor, which may have a gradient or live on a GPU
            returned = returned.detach().tolist()
        elif isinstance(returned, list | tuple):
            returned = [v.detach().tolist() if hasattr(v, "detach") else v for v in returned]
        values = np.asanyarray(returned)
        if values.size != len(X) or max(values.shape, default=1) != len(X):
            raise ValueError(f"{self._layout(X)} It returned shape {values.shape}.")
        return as_values(values.reshape(-1).copy(), len(X))

    def _layout(self, X: Floats) -> str:
        given, other = (
            ("(S, n)", "True for (n, S)")
            if self.vectorized == "rows"
            else ("(n, S)", "'rows' for (S, n)")
        )
        return (
            f"With vectorized={self.vectorized!r}, fun gets the layout {given}, here with"
            f" n = {X.shape[1]} and S = {len(X)}, and must return S values. Use vectorized={other}."
        )

    def native(self) -> overloads.Target | None:
        """What the compiled loop needs to call `fun`, if it is sure to call what Python would."""
        return None if self.vectorized or self.spread else overloads.find(self.fun, self.args)

    def interpreted(self, size: int) -> overloads.Target | None:
        """The same for a call through the interpreter, if nothing else is to be done around it."""
        if self.vectorized or self.spread or self.failures.kinds:
            return None
        fun, args = self.fun, self.args
        return interpreter.interpreted((lambda x: fun(x, *args)) if args else fun, size, as_value)
