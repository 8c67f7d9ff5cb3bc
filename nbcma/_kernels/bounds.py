"""Box bounds, rounding and fixed variables.

The search itself is unbounded. A point is reflected into a slightly larger box and then bent
onto the user's by a parabola at each end, so that an optimum on a bound has no kink.
"""

from math import inf, sqrt

import numpy as np

from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, Table, structure
from .distribution import Distribution

# The rows of `Box.table`.
LOW, HIGH, MIRROR_LOW, MIRROR_HIGH, STRAIGHT_LOW, STRAIGHT_HIGH, BEND, WIDEST = range(8)


@structure
class Box(Structure):
    table: Table  # a column for each free variable
    free: Ints  # where each of those stands in the user's x
    template: Floats  # the user's x with the fixed variables filled in
    integers: Ints  # among the free variables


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
    left, right, t = (
        table[MIRROR_LOW, j],
        table[MIRROR_HIGH, j],
        min(max(x, table[LOW, j]), table[HIGH, j]),
    )
    if t < table[STRAIGHT_LOW, j]:
        t = left + sqrt((t - table[LOW, j]) / table[BEND, j])
    elif t > table[STRAIGHT_HIGH, j]:
        t = right - sqrt((table[HIGH, j] - t) / table[BEND, j])
    if left <= near <= right:
        return t
    if right - left == inf:
        return 2.0 * (left if near < left else right) - t
    turns = np.floor((near - left) / (right - left))
    return float(left + turns * (right - left) + (right - t if turns % 2.0 else t - left))


@kernel
def nearest_integer(table: Floats, j: int, t: float) -> float:
    """The first and last value own everything beyond them."""
    return min(max(np.rint(t), table[LOW, j]), table[HIGH, j])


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
    """The search point for the user's x."""
    for j in range(box.free.size):
        out[j] = unfold(box.table, j, x[box.free[j]], near[j])


@kernel
def cap_steps(box: Box, dist: Distribution) -> None:
    """Keep each deviation within the box's width."""
    widest, stds, D = box.table[WIDEST], dist.stds, dist.D
    for j in range(dist.n):
        if stds[j] > widest[j]:
            D[j] *= widest[j] / stds[j]
            stds[j] = widest[j]
