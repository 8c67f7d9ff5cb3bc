"""The variables as the user states them: start, first steps, bounds and integers."""

from dataclasses import dataclass
from math import inf, log
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from .. import _checks
from .._native.jit import Floats, Ints

LARGEST = 1e200  # of a step size: leaves room to grow without overflow


def _start_point(x0: Any) -> Floats:
    x = _checks.floats("x0", x0)
    if x.ndim > 1 or x.size == 0:
        raise ValueError(f"x0 must be a number or a non-empty 1-D array, got shape {x.shape}")
    x = x.reshape(-1)
    if not np.isfinite(x).all():
        j = int(np.argmin(np.isfinite(x)))
        raise ValueError(f"x0 must be finite, but x0[{j}] is {x[j]}")
    return x


def _per_variable(name: str, array: NDArray[Any], n: int) -> NDArray[Any]:
    if array.ndim > 1 or array.size not in (1, n):
        raise ValueError(
            f"{name} needs one entry or one per variable ({n}), got shape {array.shape}"
        )
    return array.repeat(n // array.size)


def _only(limit: Any) -> Any:
    """SciPy takes an array of one element for a number."""
    return limit.item() if isinstance(limit, np.ndarray) and limit.size == 1 else limit


def _limits(bounds: Any, n: int) -> tuple[Floats, Floats]:
    if isinstance(bounds, Bounds):
        sides = [np.array(bounds.lb, object), np.array(bounds.ub, object)]
    else:
        try:
            sides = [np.array(list(map(_only, side)), object) for side in zip(*bounds, strict=True)]
        except (TypeError, ValueError):
            sides = []
        if len(sides) != 2:
            raise ValueError(
                "bounds must be scipy.optimize.Bounds or a list of (low, high) pairs;"
                " [(low, high)] applies one pair to all variables"
            )
    for side, open_end in zip(sides, (-inf, inf), strict=True):
        side[np.equal(side, np.array(None))] = open_end
    low, high = (_per_variable("bounds", _checks.floats("bounds", side), n) for side in sides)
    valid = (low <= high) & (low < inf) & (high > -inf)
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(f"bounds of x[{j}] hold no number: low is {low[j]} and high is {high[j]}")
    return low, high


def _mask(integrality: Any, n: int) -> NDArray[np.bool_]:
    if integrality is None:
        return np.zeros(n, bool)
    mask = _per_variable("integrality", _checks.floats("integrality", integrality), n)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("integrality must be a mask of True and False, not a list of indices")
    return mask.astype(bool)


def _step_sizes(sigma0: Any, n: int) -> Floats:
    array = _checks.floats("sigma0", sigma0)
    if array.ndim > 1 or (array.ndim == 1 and array.size != n):
        raise ValueError(
            f"sigma0 must be a number or one per variable ({n}), got shape {array.shape}"
        )
    if not 1 / LARGEST <= array.min() <= array.max() <= LARGEST:
        raise ValueError(f"sigma0 must be positive and finite (1e-200 to 1e200), got {array}")
    return array.repeat(n // array.size)


@dataclass(frozen=True)
class Space:
    """The checked description of a problem's variables. The search runs over the free ones."""

    x0: Floats
    sigma0: Floats | None  # if it was given
    low: Floats
    high: Floats
    integer: NDArray[np.bool_]
    free: Ints
    integers: int  # how many of the free variables are
    mapped: bool  # whether the user's points differ from the search's

    @classmethod
    def parse(cls, x0: Any, sigma0: Any, bounds: Any, integrality: Any) -> "Space":
        x = _start_point(x0)
        n = x.size
        steps = None if sigma0 is None else _step_sizes(sigma0, n)
        low, high = (np.full(n, -inf), np.full(n, inf)) if bounds is None else _limits(bounds, n)
        integer = _mask(integrality, n)
        if bounds is None and integrality is None:
            return cls(x, steps, low, high, integer, np.arange(n), 0, False)

        if (outside := np.flatnonzero((x < low) | (x > high))).size:
            _checks.warn(f"x0 is outside the bounds, first at x0[{outside[0]}], and was clipped")
        low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
        if (low > high).any():
            raise ValueError(f"bounds of x[{np.argmax(low > high)}] hold no integer")
        x = np.clip(np.where(integer, np.rint(x), x), low, high)
        free = np.flatnonzero(low < high)
        mapped = bool(integer.any() or np.isfinite(low).any() or np.isfinite(high).any())
        if steps is not None:
            steps = capped(steps, low, high, integer)
        return cls(x, steps, low, high, integer, free, int(integer[free].sum()), mapped)

    @property
    def n(self) -> int:
        return self.free.size

    @property
    def width(self) -> Floats:
        """Of the box. An integer's includes the outer halves of its first and last cell."""
        with np.errstate(over="ignore"):
            return np.asarray(self.high - self.low + self.integer)

    def default_popsize(self) -> int:
        if self.integers:
            return int(6 + 3 * log(self.n * self.integers))
        return 4 + int(3 * log(self.n or 1))


def capped(steps: Floats, low: Floats, high: Floats, integer: NDArray[np.bool_]) -> Floats:
    """Steps of at most a third of the box."""
    with np.errstate(over="ignore"):
        third = (high - low + integer) / 3
    return np.where(low < high, np.clip(third, 1 / LARGEST, steps), steps)
