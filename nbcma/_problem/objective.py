"""Calling the objective, and checking what it returns."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Iterable
from math import inf
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

from .. import _checks
from .._native import interpreter, overloads
from .._native.jit import Floats
from .failures import FAILED, Failures, add_note
from .streams import Noisy

Pair = tuple[float, NDArray[Any] | None]  # a value and its outputs
Outcome = float | Pair
_PAIR = "with an OutputConstraint, fun must return"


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
    hint = ". Outputs need an OutputConstraint" * (type(value) is tuple and len(value) == 2)
    raise error(
        f"the objective must return one real number, got {reprlib.repr(value)} ({kind}){hint}"
    )


def as_numbers(name: str, given: Any) -> NDArray[Any]:
    """A flat copy, in which True and False stay what they are."""
    if given is None:
        raise TypeError(f"{name} must hold real numbers, got None")
    numbers = _checks.floats(name, given).reshape(-1)
    answers = 0.0 in (values := numbers.tolist()) or 1.0 in values
    return np.array(given, object).reshape(-1) if answers else numbers


def as_outputs(given: Any) -> NDArray[Any] | None:
    """None stands for any number of NaN, and so does a single one."""
    outputs = None if given is None else as_numbers("the outputs", given)
    return None if outputs is None or (outputs.size == 1 and outputs[0] != outputs[0]) else outputs


def as_pair(returned: Any) -> Pair:
    """Of an objective with outputs. One that has failed may return NaN or inf alone."""
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return as_value(returned[0]), as_outputs(returned[1])
    if isinstance(returned, float) and not returned < inf:
        return returned, None
    raise TypeError(f"{_PAIR} (value, outputs), got {reprlib.repr(returned)}")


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
        self.spread: Callable[[Floats], list[Outcome]] | None = None  # the workers, if any
        self.outputs = False  # whether it returns them

    def __call__(self, X: Floats, then: Callable[[Floats, Outcome], Any] | None = None) -> Any:
        """The outcome of each row of X, or what `then` makes of it. In a serial run that follows
        each evaluation at once. The objective gets a copy, which is its to edit or keep."""
        if self.vectorized or self.spread:
            outcomes = self.spread(X) if self.spread else self._batch(X)
            return [then(*pair) for pair in zip(X, outcomes, strict=True)] if then else outcomes
        pairs = zip(X.copy(), X, strict=True)
        return [then(x, self._one(own, x)) if then else self._one(own, x) for own, x in pairs]

    def _one(self, x: Floats, original: Floats) -> Outcome:
        try:
            value = self.fun(x, *self.args)
        except Exception as error:
            return self.failures.value(error, original)
        try:  # a value that is no number is a bug, not a failed evaluation
            if self.outputs:
                return as_pair(value)
            return value if isinstance(value, float) else as_value(value)
        except Exception:
            self.failures.culprit = original.copy()
            raise

    def _batch(self, X: Floats) -> Iterable[Outcome]:
        rows = self.vectorized == "rows"
        points = X.copy() if rows else X.T.copy()
        try:
            returned = self.fun(points, *self.args)
        except self.failures.kinds as error:  # it cannot say which point failed
            return [self.failures.absorb(error) for _ in X]
        except Exception as error:
            # A far probe may be to blame. Calls for fewer points would go uncounted.
            if any(self.failures.excuses(error, x) for x in X):
                return [FAILED] * len(X)
            if isinstance(error, IndexError | ValueError):
                add_note(error, self._layout(X))
            raise
        if not self.outputs:
            return self._values(X, returned)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(f"{_PAIR} (values, outputs), got {reprlib.repr(returned)}")
        table = np.array(returned[1], object)
        if table.shape[:1] != (len(X),) if rows else table.shape[-1:] != (len(X),):
            layout = "(S, m)" if rows else "(m, S)"
            raise ValueError(f"{self._layout(X)} Its outputs need {layout}, got {table.shape}.")
        outputs = map(as_outputs, table if rows else table.T)
        return zip(self._values(X, returned[0]), outputs, strict=True)

    def _values(self, X: Floats, returned: Any) -> list[float] | Floats:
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
        plain = not (self.vectorized or self.spread or self.outputs)
        return overloads.find(self.fun, self.args) if plain else None

    def interpreted(self, size: int) -> overloads.Target | None:
        """The same for a call through the interpreter, if nothing else is to be done around it."""
        if self.vectorized or self.spread or self.outputs or self.failures.kinds:
            return None
        fun, args = self.fun, self.args
        return interpreter.interpreted((lambda x: fun(x, *args)) if args else fun, size, as_value)
