"""Box bounds, logarithms, rounding and fixed variables.

The search itself is unbounded. A point is reflected into a slightly larger box and then bent
onto the user's by a parabola at each end, so that an optimum on a bound has no kink.
"""

from math import exp, inf, log, sqrt

import numpy as np

from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, Table, saved, structure
from .batch import Batch, argsort
from .distribution import Distribution

# The rows of `Box.table`. A logarithmic variable is searched as ln(x / ORIGIN), and only the last
# three rows are in the user's units. ORIGIN is 0 for the other variables.
ROWS = 11
(
    LOW, HIGH, MIRROR_LOW, MIRROR_HIGH, STRAIGHT_LOW, STRAIGHT_HIGH, BEND, WIDEST,
    ORIGIN, FLOOR, CEILING,
) = range(ROWS)  # fmt: skip


@structure
class Box(Structure):
    table: Table  # a column for each free variable
    free: Ints  # where each of those stands in the user's x
    template: Floats = saved("template")  # an x with the fixed values and likeliest categories
    integers: Ints  # among the free variables
    logs: Ints
    shown: Table  # see `watching.describe`
    excess: Floats  # by row of the batch


@kernel
def _fold(table: Floats, j: int, t: float) -> float:
    """Map a coordinate that lies outside the straight part into the box."""
    left, right = table[MIRROR_LOW, j], table[MIRROR_HIGH, j]
    t = max(t, 2.0 * left - t)
    t = min(t, 2.0 * right - t)
    if t < left:  # more than one reflection away
        period = 2.0 * (right - left)
        t -= period * np.floor((t - left) / period)
        t = min(t, 2.0 * right - t)
    if t < table[STRAIGHT_LOW, j]:
        t = table[LOW, j] + (t - left) * ((t - left) * table[BEND, j])
    elif t > table[STRAIGHT_HIGH, j]:
        t = table[HIGH, j] - (t - right) * ((t - right) * table[BEND, j])
    return min(max(t, table[LOW, j]), table[HIGH, j])


@kernel
def unfold(table: Floats, j: int, x: float, near: float) -> float:
    """The coordinate of the search that maps to x, or to the bound beyond which x lies. Of its
    mirror images, the one closest to `near`."""
    left, right = table[MIRROR_LOW, j], table[MIRROR_HIGH, j]
    t = min(max(x, table[LOW, j]), table[HIGH, j])
    if t < table[STRAIGHT_LOW, j]:
        t = left + sqrt((t - table[LOW, j]) / table[BEND, j])
    elif t > table[STRAIGHT_HIGH, j]:
        t = right - sqrt((table[HIGH, j] - t) / table[BEND, j])
    if left <= near <= right:
        return t
    if right - left == inf:
        return float(2.0 * (left if near < left else right) - t)
    turns = np.floor((near - left) / (right - left))
    return float(left + turns * (right - left) + (right - t if turns % 2.0 else t - left))


@kernel
def scaled(table: Floats, j: int, x: float) -> float:
    """The user's coordinate in the units of the search."""
    return log(x) - log(table[ORIGIN, j]) if table[ORIGIN, j] else x


@kernel
def unscaled(table: Floats, j: int, t: float) -> float:
    if t <= table[LOW, j] or t >= table[HIGH, j]:  # a bound is met exactly
        return float(table[FLOOR if t <= table[LOW, j] else CEILING, j])
    x = table[ORIGIN, j] * exp(min(t, 709.0)) if table[ORIGIN, j] else t
    return float(min(max(x, table[FLOOR, j]), table[CEILING, j]))


@kernel
def nearest_integer(table: Floats, j: int, x: float) -> float:
    """The first and last value own everything beyond them."""
    return float(min(max(np.rint(x), table[FLOOR, j]), table[CEILING, j]))


@kernel
def decode(box: Box, X: Floats, count: int) -> None:
    """Turn the search points in X[:count, :n] into the user's points, in place."""
    table, free, template = box.table, box.free, box.template
    n, low, high = free.size, table[STRAIGHT_LOW], table[STRAIGHT_HIGH]
    for i in range(count):
        x = X[i]
        outside = 0
        for j in range(n):
            outside += (x[j] < low[j]) | (x[j] > high[j])
        if outside:
            for j in range(n):
                if x[j] < low[j] or x[j] > high[j]:
                    x[j] = _fold(table, j, x[j])
        for j in box.logs:
            x[j] = unscaled(table, j, x[j])
        for j in box.integers:
            x[j] = nearest_integer(table, j, x[j])
        if n < x.size:
            j = n - 1
            for column in range(x.size - 1, -1, -1):
                if j >= 0 and free[j] == column:
                    x[column] = x[j]
                    j -= 1
                else:
                    x[column] = template[column]


@kernel
def encode(box: Box, x: Floats, near: Floats, out: Floats) -> None:
    """The search point for the user's x that is closest to `near`, or to x where that is NaN."""
    for j in range(box.free.size):
        t = scaled(box.table, j, max(x[box.free[j]], box.table[FLOOR, j]))
        out[j] = unfold(box.table, j, t, near[j] if near[j] == near[j] else t)


@kernel
def cap_steps(box: Box, dist: Distribution) -> None:
    """Keep each deviation within the box's width."""
    widest, stds, D = box.table[WIDEST], dist.stds, dist.D
    for j in range(dist.n):
        if stds[j] > widest[j]:
            D[j] *= widest[j] / stds[j]
            stds[j] = widest[j]


@kernel
def demote_reflected(box: Box, dist: Distribution, batch: Batch) -> None:
    """Rank points lower by how far they went beyond a mirror, in deviations.

    Reflection halves a variable's spread, so on a wall samples look better than the mean is, and
    wide steps get caught there. Steps within the bend are left alone, to converge on the bound.
    """
    table, lam, keys, order, excess = box.table, batch.lam, batch.keys, batch.order, box.excess
    total = 0.0
    for j in range(dist.n):
        left, right = table[MIRROR_LOW, j], table[MIRROR_HIGH, j]
        t, std, period = dist.mean[j], dist.stds[j], right - left
        if t - 4.0 * std > left and t + 4.0 * std < right:
            continue
        if period < inf:
            left += period * np.floor((t - left) / period)
            right = left + period
        elif not left <= t <= right:
            left, right = (-inf, left) if t < left else (right, inf)
        unit, scale = dist.sigma * dist.D[j], 1.0 / max(std, 0.25 / table[BEND, j])
        for i in range(lam):
            point = t + unit * batch.Y[i, j]
            beyond = max(left - point, point - right, 0.0) * scale
            excess[i] += beyond * beyond
            total += beyond
    if total == 0.0:
        return
    weight, place, last = lam / sqrt(dist.n), 0, -inf
    for rank in range(lam):
        i = order[rank]
        place, last = place if keys[i] == last else rank, keys[i]
        key = place + weight * excess[i]
        keys[i], excess[i] = key if key < inf and batch.values[i] < inf else inf, 0.0
    argsort(keys, order, lam)
