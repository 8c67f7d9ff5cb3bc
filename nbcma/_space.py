"""The search space: start, step sizes, bounds and integers, and the map to the user's x."""

from dataclasses import dataclass
from math import inf, log
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from . import _checks
from ._kernels import bounds as box_rows
from ._kernels.bounds import decode, limit, place_in_box
from ._kernels.jit import Floats, Ints, compiled
from ._kernels.native import hook
from ._kernels.sampling import place
from ._kernels.state import State

_LARGEST = 1e200  # of a step size: leaves room to grow without overflow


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


def _limits(bounds: Any, n: int) -> tuple[Floats, Floats]:
    if bounds is None:
        return np.full(n, -inf), np.full(n, inf)
    if isinstance(bounds, Bounds):
        sides = [np.array(bounds.lb, object), np.array(bounds.ub, object)]
    else:
        try:
            sides = [np.array(side, object) for side in zip(*bounds, strict=True)]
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
    if not 1 / _LARGEST <= array.min() <= array.max() <= _LARGEST:
        raise ValueError(f"sigma0 must be positive and finite (1e-200 to 1e200), got {array}")
    return array.repeat(n // array.size)


@dataclass(frozen=True)
class Space:
    """The checked description of a problem's variables. The search runs over the free ones."""

    x0: Floats
    sigma0: Floats
    low: Floats
    high: Floats
    integer: NDArray[np.bool_]
    free: Ints
    box: Floats | None  # the table that the kernels read; None if there is nothing to map

    @classmethod
    def parse(cls, x0: Any, sigma0: Any, bounds: Any, integrality: Any) -> "Space":
        x = _start_point(x0)
        n = x.size
        steps = 0.3 * np.clip(abs(x), 1.0, _LARGEST) if sigma0 is None else _step_sizes(sigma0, n)
        low, high = _limits(bounds, n)
        integer = _mask(integrality, n)
        if bounds is None and integrality is None:
            return cls(x, steps, low, high, integer, np.arange(n), None)

        if (outside := np.flatnonzero((x < low) | (x > high))).size:
            message = f"x0 is outside the bounds, first at x0[{outside[0]}], and was clipped"
            _checks.warn(message)
        low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
        if (low > high).any():
            raise ValueError(f"bounds of x[{np.argmax(low > high)}] hold no integer")
        x = np.clip(np.where(integer, np.rint(x), x), low, high)
        free = np.flatnonzero(low < high)
        with np.errstate(over="ignore"):
            width = high - low + integer
        if sigma0 is None:
            steps = np.where((width > 0) & (width < 1e100), (width - integer) / 4, steps)
        steps = np.where(low < high, np.clip(width / 3, 1 / _LARGEST, steps), steps)
        plain = not integer.any() and np.isinf(low).all() and np.isinf(high).all()
        box = None if plain else _table(low, high, width, steps, integer)[:, free]
        return cls(x, steps, low, high, integer, free, box)

    @property
    def n(self) -> int:
        return self.free.size

    def default_popsize(self) -> int:
        integers = 0 if self.box is None else np.count_nonzero(self.integer[self.free])
        return int(6 + 3 * log(self.n * integers)) if integers else 4 + int(3 * log(self.n or 1))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        if self.box is None:
            return {}
        integers = np.count_nonzero(self.integer[self.free])
        return {
            "box": self.box.shape, "free": (self.n,), "template": self.x0.shape,
            "integers": (int(integers),),
        }  # fmt: skip

    def install(self, s: State, start: Floats) -> None:
        """Put the space into a new state, with the mean at the user's point `start`."""
        n = self.n
        steps = self.sigma0[self.free]
        s.mean[:n] = self.to_search(start)
        s.run_mean[:] = s.mean
        s.D[:n] = s.sigma0[:n] = steps
        # A sigma0 of 1e12, or a box of ±1e20, says nothing about the accuracy that is wanted.
        s.x_unit[:n] = np.minimum(steps, 1e3 * min(_LARGEST, max(1.0, abs(self.x0).max())))
        if self.box is None:
            s.on_place = hook(place)
            return
        s.on_place, s.on_limit = hook(place_in_box), hook(limit)
        s.box[:], s.free[:], s.template[:] = self.box, self.free, self.x0
        if s.integers.size:
            s.integers[:] = np.flatnonzero(self.integer[self.free])
            chance = 1 / (4 * (2 + n + s.integers.size))  # of a step up, per sample and variable
            s.std_floor = -0.5 / NormalDist().inv_cdf(chance)
            s.patience = int(12 / (chance * s.lam))
            s.D[s.integers] = np.maximum(s.D[s.integers], s.std_floor / s.sigma)

    def to_user(self, s: State, T: Floats) -> Floats:
        """The user's points for rows of search coordinates."""
        X = np.empty((len(T), self.x0.size))
        X[:, : self.n] = T[:, : self.n]
        if self.box is not None:
            compiled(decode)(s, X, len(X))
        return X

    def to_search(self, x: Floats, near: Floats | None = None) -> Floats:
        """Search coordinates for a user's point: the mirror image that is closest to `near`."""
        if self.box is None:
            return x
        low, high, left, right, inner_low, inner_high, bend, _ = self.box
        x = x[self.free]
        with np.errstate(all="ignore"):
            t = np.where(x < inner_low, left + np.sqrt((x - low) / bend), x)
            t = np.where(x > inner_high, right - np.sqrt((high - x) / bend), t)
            if near is None:
                return t
            images = np.array([t, 2 * left - t, 2 * right - t])
            period = 2 * (right - left)
            images += np.where(period < inf, period * np.rint((near - images) / period), 0.0)
            return np.asarray(images[abs(images - near).argmin(axis=0), np.arange(self.n)])

    def slopes(self, s: State) -> Floats:
        """How far each free variable of the user's moves per unit of search, around the mean."""
        if self.box is None:
            return np.ones(self.n)
        mean, stds = s.mean[: self.n], s.stds[: self.n]
        below, centre, above = self.to_user(s, np.array([mean - stds, mean, mean + stds]))[
            :, self.free
        ]
        down, up = centre - below, above - centre
        with np.errstate(all="ignore"):
            slopes = np.where(abs(down) > abs(up), down, up) / stds
        straight = (mean - stds >= self.box[box_rows.STRAIGHT_LOW]) & (
            mean + stds <= self.box[box_rows.STRAIGHT_HIGH]
        )
        return np.where(straight | self.integer[self.free] | (stds == 0), 1.0, slopes)


def _table(
    low: Floats, high: Floats, width: Floats, steps: Floats, integer: NDArray[np.bool_]
) -> Floats:
    """The rows that `_kernels.bounds` names. Margins follow sigma0, so units do not matter.

    An integer is mirrored at the half beyond its bound and not bent, which keeps its lattice.
    """
    margin = np.minimum(width / 2, steps / 8)
    outer, inner = np.where(integer, 0.5, margin), np.where(integer, -0.5, margin)
    widest = np.maximum(width / 3, 1 / _LARGEST)
    bend = 0.25 / np.maximum(margin, 1 / _LARGEST)
    return np.array([low, high, low - outer, high + outer, low + inner, high - inner, bend, widest])
