"""The state of a run in the user's coordinates, for results, callbacks and the history."""

from math import log

from .._native.calls import invoke
from .._native.jit import Floats, kernel
from .bounds import ORIGIN, STRAIGHT_HIGH, STRAIGHT_LOW, decode
from .run import Run

# The rows of `Box.shown`. SLOPES has a column for each free variable: how far the user's moves per
# unit of search, around the mean.
MEAN, STDS, SLOPES = range(3)
SHOWN = 6
TRACED = "nit", "nfev", "popsize", "fun", "best", "median", "worst", "sigma"
SCALARS = len(TRACED)


@kernel
def describe(run: Run) -> None:
    """Fill in `Box.shown`. Under noise the mean is its average over time, once it only wanders."""
    box, dist, shown = run.box, run.dist, run.box.shown
    table, mean, stds = box.table, dist.mean, dist.stds
    centre = run.noise.average if run.noise.count else mean
    low, high, bent = table[STRAIGHT_LOW], table[STRAIGHT_HIGH], box.logs.size
    for j in range(dist.n):
        shown[MEAN, j] = centre[j]
        bent += (mean[j] - stds[j] < low[j]) | (mean[j] + stds[j] > high[j])
    decode(box, shown, 1)
    around = shown[SLOPES + 1 :]
    for k in range(3 if bent else 0):
        for j in range(dist.n):
            around[k, j] = mean[j] + (k - 1) * stds[j]
    decode(box, around, 3 if bent else 0)
    for j in range(dist.n):
        at, slope, std = box.free[j], 1.0, stds[j]
        if bent:
            below, x, above = around[0, at], around[1, at], around[2, at]
            down, up = x - below, above - x
            if table[ORIGIN, j]:
                down, up, slope = log(x / below), log(above / x), x
            if std > 0.0 and (mean[j] - std < low[j] or mean[j] + std > high[j]):
                slope *= (down if abs(down) > abs(up) else up) / std
        shown[SLOPES, j], shown[STDS, at] = slope, abs(slope) * std


@kernel
def locate(run: Run, mean: Floats, stds: Floats) -> None:
    """Write the mean and the deviation of each of the user's variables."""
    centre, spread = run.noise.average if run.noise.count else run.dist.mean, run.dist.stds
    if run.on_describe:
        invoke(run.on_describe, run)
        centre, spread = run.box.shown[MEAN], run.box.shown[STDS]
    for j in range(mean.size):
        mean[j], stds[j] = centre[j], spread[j]


@kernel
def column(run: Run, i: int) -> int:
    """Where a coordinate of the search stands in the user's x."""
    return int(run.box.free[i]) if run.on_limit else i


@kernel
def logarithmic(run: Run, i: int) -> bool:
    """Whether a coordinate of the search is a logarithm."""
    return bool(run.on_limit and run.box.table[ORIGIN, i])


@kernel
def trace(run: Run) -> None:
    """Append the latest generation to `Run.traced`: the columns TRACED, the mean and the stds."""
    dist, batch, tally, row = run.dist, run.batch, run.tally, run.traced[run.trace_size]
    run.trace_size += 1
    row[0], row[1], row[2], row[3] = tally.nit, tally.nfev, batch.lam, tally.best_f
    row[4], row[5], row[6], row[7] = batch.low, batch.median, batch.high, dist.sigma * dist.unit
    size = run.tally.best_x.size
    locate(run, row[SCALARS : SCALARS + size], row[SCALARS + size :])
