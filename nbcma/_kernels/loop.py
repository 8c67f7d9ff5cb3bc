"""One generation, and the loop over generations for a compiled objective."""

from math import inf
from typing import Any

import numpy as np

from .jit import allocating, kernel
from .native import (
    OBJECTIVE,
    OTHER,
    RANKING,
    SAMPLING,
    UPDATE,
    clock,
    evaluate,
    invoke,
    lap,
    references,
)
from .ranking import argsort
from .state import State
from .stopping import (
    confirm,
    decide,
    keep_in_range,
    watch_progress,
    watch_rival,
    watch_steps,
    watch_values,
)

# Nanoseconds a generation, above which the clock is read at every point and not every fourth.
_SLOW = 1_000_000


@kernel
def ask(s: State) -> None:
    """Draw a batch into X."""
    lap(s, OTHER)
    for k in range(4):
        s.rng_asked[k] = s.rng[k]
    for i in range(s.lam):
        s.injected[i] = 0
    invoke(s.on_sample, s)
    invoke(s.on_place, s)
    s.asked, s.cursor = 1, 0
    lap(s, SAMPLING)


@kernel
def _rank(s: State) -> None:
    """Order the batch, and note its best point and the quantiles of its values."""
    values, keys = s.values, s.keys
    low, high = inf, -inf
    for i in range(s.lam):
        if not abs(values[i]) < inf:
            s.sinking |= values[i] == -inf
            values[i] = inf
        if s.raw:
            keys[i] = values[i]
        low, high = min(low, values[i]), max(high, values[i])
    argsort(keys, s.order, s.lam)
    best = s.order[0]
    if low < s.run_f:
        s.run_f, s.run_age = low, s.age
        anchor, mean, D, y = s.run_mean, s.mean, s.D, s.Y[best]
        for j in range(s.n):
            anchor[j] = mean[j] + s.sigma * D[j] * y[j]
    if s.raw and low < s.best_f:
        s.best_f = low
        best_x, x = s.best_x, s.X[best]
        for j in range(x.size):
            best_x[j] = x[j]
    s.low, s.high = low, high
    s.quartile, s.level = values[s.order[max(1, s.lam // 4)]], values[s.order[s.lam // 2]]


@kernel
def tell(s: State) -> None:
    """Learn from `values`, and apply the stop tests."""
    lap(s, OTHER)
    _rank(s)
    s.nit += 1
    s.nfev += s.lam
    s.asked = s.verdict = 0
    lap(s, RANKING)
    watch_values(s)
    watch_progress(s)
    if s.rival < inf and s.raw:
        watch_rival(s)
    lap(s, OTHER)
    if s.blank and s.run_f < inf:  # nothing finite: go back to where something was
        for j in range(s.n):
            s.mean[j] = s.run_mean[j]
        s.sigma *= 0.5
    elif s.blank or s.f_unit == 0.0:  # nothing to go by yet: look further
        s.sigma *= 1.5
    else:
        invoke(s.on_update, s)
        s.sigma *= s.boost
    lap(s, UPDATE)
    keep_in_range(s)
    if s.on_limit:
        invoke(s.on_limit, s)
    watch_steps(s)
    if s.verdict and s.raw:  # otherwise the caller has a say first
        confirm(s)
    decide(s)


@kernel
def advance(s: State) -> None:
    """Tell, then ask, so that a Python objective costs one crossing a generation."""
    invoke(s.on_tell, s)
    if not s.stop:
        invoke(s.on_ask, s)


@allocating
def run(s: State, address: int, like: Any, args: tuple[Any, ...], nanoseconds: int) -> None:
    """Go through generations until a stop or `pause`, or until the time is up.

    The time can be up in mid-generation; the next call goes on from there.
    """
    last = clock()
    deadline, slow = last + nanoseconds, True
    n = s.X.shape[1]
    x = np.empty(n)
    while not s.stop and s.nit < s.pause:
        if not s.asked:
            invoke(s.on_ask, s)
        while s.cursor < s.lam:
            i = s.cursor
            point = s.X[i]
            for j in range(n):  # the objective may edit its argument
                x[j] = point[j]
            owners = references(x)
            s.values[i] = evaluate(address, like, x, args)
            if references(x) > owners:  # or keep it
                x = np.empty(n)
            s.cursor = i + 1
            if (slow or i % 4 == 3) and clock() > deadline:
                lap(s, OBJECTIVE)
                return
        lap(s, OBJECTIVE)
        invoke(s.on_tell, s)
        now = clock()
        if now > deadline:
            return
        last, slow = now, now - last > _SLOW
