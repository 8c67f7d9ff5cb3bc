"""Checks on single arguments. Each error names the argument."""

import difflib
import inspect
import math
import numbers
import os
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ._native.jit import Floats

UNLIMITED = 2**62


def real(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]"
) -> float:
    """A number in an interval; `ends` holds the interval's two brackets."""
    if type(value) in (float, int) and low < value < high:
        return float(value)
    if type(value) not in (float, int):
        value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, got {reprlib.repr(value)}")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}")
    return number


def whole(name: str, value: Any, low: int) -> int:
    """A whole number from `low` up. A float such as 1e5 will do."""
    if type(value) is int and low <= value <= UNLIMITED:
        return value
    number = real(name, value)
    if number < low or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}")
    return min(int(value), UNLIMITED)


def budget(name: str, value: Any, low: int) -> int:
    """A whole number, where None and inf mean no limit."""
    return (
        UNLIMITED
        if value is None or (type(value) is not int and real(name, value) == math.inf)
        else whole(name, value, low)
    )


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (int, np.bool_, np.integer)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {reprlib.repr(value)}")
    return bool(value)


def floats(name: str, value: Any) -> Floats:
    """A new array of real numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiubO":
            return np.array(array, np.float64, order="C")
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers, got {reprlib.repr(value)}")


def warn(message: str) -> None:
    """Warn at the first line up the stack that is not this package's."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known word, if one is close."""
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""


def generator_seed(rng: Any, seed: Any) -> int:
    """The seed of a search's generator. A `Generator` is advanced, like any use of it."""
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are synonyms: give only one")
    name, source = ("rng", rng) if seed is None else ("seed", seed)
    if source is None:
        return int.from_bytes(os.urandom(8), "little") >> 2
    if type(source) is not int and isinstance(source, np.integer):
        source = int(source)
    return (
        source if type(source) is int and 0 <= source <= UNLIMITED else _from_source(name, source)
    )


def _from_source(name: str, source: Any) -> int:
    try:
        legacy = isinstance(source, np.random.RandomState)
        generator = np.random.default_rng(source.randint(2**31, size=4) if legacy else source)
    except (TypeError, ValueError) as error:
        kinds = "a non-negative int, a SeedSequence or a Generator"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be {kinds}, got {reprlib.repr(source)}") from None
    # As in SciPy, a new generator made from an int gives the run of that int.
    entropy = getattr(getattr(generator.bit_generator, "seed_seq", None), "entropy", None)
    drawn = int(generator.integers(UNLIMITED))
    if isinstance(entropy, int) and entropy <= UNLIMITED:
        return entropy if drawn == np.random.default_rng(entropy).integers(UNLIMITED) else drawn
    return drawn
