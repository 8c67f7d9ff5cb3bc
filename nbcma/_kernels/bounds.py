"""Box bounds, integers and fixed variables.

The search itself is unbounded. A point is reflected into a slightly larger box and then bent
onto the user's by a parabola at each end, so that an optimum on a bound has no kink.
"""

from math import inf, sqrt

import numpy as np

from .jit import Floats, kernel
from .sampling import place
from .state import State

# The rows of `State.box`.
LOW, HIGH, MIRROR_LOW, MIRROR_HIGH, STRAIGHT_LOW, STRAIGHT_HIGH, BEND, WIDEST = range(8)


@kernel
def _fold(box: Floats, j: int, t: float) -> float:
    """Map a coordinate that lies outside the straight part into the box."""
    left, right = box[MIRROR_LOW, j], box[MIRROR_HIGH, j]
    t = max(t, 2.0 * left - t)
    t = min(t, 2.0 * right - t)
    if t < left:  # more than one reflection away
        period = 2.0 * (right - left)
        t -= period * np.floor((t - left) / period)
        t = min(t, 2.0 * right - t)
    if t < box[STRAIGHT_LOW, j]:
        t = box[LOW, j] + (t - left) * ((t - left) * box[BEND, j])
    elif t > box[STRAIGHT_HIGH, j]:
        t = box[HIGH, j] - (t - right) * ((t - right) * box[BEND, j])
    return min(max(t, box[LOW, j]), box[HIGH, j])


@kernel
def decode(s: State, X: Floats, count: int) -> None:
    """Turn the search points in X[:count, :n] into the user's points, in place."""
    box, n, free, template = s.box, s.n, s.free, s.template
    low, high = box[STRAIGHT_LOW], box[STRAIGHT_HIGH]
    for i in range(count):
        x = X[i]
        outside = 0
        for j in range(n):
            outside += (x[j] < low[j]) | (x[j] > high[j])
        if outside:
            for j in range(n):
                if x[j] < low[j] or x[j] > high[j]:
                    x[j] = _fold(box, j, x[j])
        for j in s.integers:
            x[j] = min(max(np.rint(x[j]), box[LOW, j]), box[HIGH, j])
        if n < x.size:
            j = n - 1
            for column in range(x.size - 1, -1, -1):
                if j >= 0 and free[j] == column:
                    x[column] = x[j]
                    j -= 1
                else:
                    x[column] = template[column]


@kernel
def place_in_box(s: State) -> None:
    place(s)
    decode(s, s.X, s.lam)


@kernel
def _hold_integer(s: State, j: int) -> None:
    """Keep a settled integer's trial steps rare, and independent of the other variables'.

    Selection cannot see inside a cell, so there the mean and the correlations only drift.
    """
    s.mean[j] += 0.1 * s.pace * (np.rint(s.mean[j]) - s.mean[j])
    if s.triangular and s.U.size and s.stale == 0:
        U, keep = s.U, max(0.5, 1.0 - s.pace * s.gap * (s.c_1 + s.c_mu))
        lost = 0.0
        for i in range(j):
            lost += (1.0 - keep * keep) * U[i, j] ** 2
            U[i, j] *= keep
        U[j, j] = sqrt(U[j, j] ** 2 + lost)


@kernel
def limit(s: State) -> None:
    """Keep each deviation within the box's width, and an integer's wide enough to move."""
    box, stds, D = s.box, s.stds, s.D
    for j in range(s.n):
        if stds[j] > box[WIDEST, j]:
            D[j] *= box[WIDEST, j] / stds[j]
            stds[j] = box[WIDEST, j]
    for j in s.integers:
        if stds[j] < s.std_floor and D[j] * s.std_floor / stds[j] < inf:
            D[j] *= s.std_floor / stds[j]
            stds[j] = s.std_floor
        if stds[j] < 1.5 * s.std_floor:
            _hold_integer(s, j)
        # An end cell and its mirror image form one cell of double width, too wide to leave.
        s.mean[j] = min(max(s.mean[j], box[LOW, j]), box[HIGH, j])
