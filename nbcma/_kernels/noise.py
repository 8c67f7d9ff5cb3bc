"""Uncertainty handling (Hansen, Niederberger, Guzzella and Koumoutsakos 2009)."""

from math import inf

from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby
from .._native.structure import Structure, Vector, saved, structure
from .batch import Batch, argsort

_NUDGE = 1e-7  # of a re-evaluated point, in steps: it exposes noise that is a function of x
_SMOOTHING = 0.3
_MEMORY = 40  # points, over which `height` is smoothed
_PRICE = 0.5  # of the noise's interquartile range: how much worse longer steps may make the values
_WIDEST = 1e4  # first steps: where even these change nothing, there is only noise
AUDIBLE = 0.02  # the least `share` that counts as noise


@structure
class Noise(Structure):
    measure: float = saved("noise.measure")  # above 0, noise rather than x decides the ranking
    level: float = saved("noise.level")  # a running estimate of the value around the mean
    same: float = saved("noise.same")  # the usual distance in rank between two values of a point,
    other: float = saved("noise.other")  # and between two points
    centre: float = saved("noise.centre")  # the trimean of the last generation's ranked values
    improved: int  # whether it has fallen
    height: float = saved("noise.height")  # the same, smoothed
    lowest: float = saved("noise.lowest")  # the least height so far
    room: int  # whether the height is still near that
    mark: float = saved("noise.mark")  # the height at the last clear progress
    average: Vector = saved("noise.average")  # of the mean
    count: int = saved("noise.count")  # points behind it
    both: Floats  # scratch, with two entries a point
    shared: Floats
    order: Ints
    rank: Ints


@kernel
def reevaluations(lam: int) -> int:
    return min(lam, 2 + lam // 20)


@kernel
def repeat_points(batch: Batch) -> None:
    """Add the first points again, each moved a little along its neighbour's step."""
    Y, lam = batch.Y, batch.lam
    batch.end = lam + reevaluations(lam)
    for i in range(batch.end - lam):
        axpby(1.0, Y[i], 0.0, Y[lam + i])
        axpby(_NUDGE, Y[(i + 1) % lam], 1.0, Y[lam + i])


@kernel
def _chance_level(lam: int, rank: int) -> int:
    """The lower quartile of |j - rank| over j = 1 … 2 lam - 1: a rank change that luck explains."""
    needed = (2 * lam + 2) // 4
    distance = 0
    while min(rank + distance, 2 * lam - 1) - max(rank - distance, 1) + 1 < needed:
        distance += 1
    return distance


@kernel
def rank_twice(noise: Noise, batch: Batch) -> None:
    """Make each point's rank sum over both evaluations its key, and update the noise measure."""
    lam, k, values = batch.lam, batch.end - batch.lam, batch.values
    both, order, rank, shared = noise.both, noise.order, noise.rank, noise.shared
    for i in range(lam):  # interleaved, so that equal values of one point get adjacent ranks
        both[2 * i], both[2 * i + 1] = values[i], values[lam + i if i < k else i]
    argsort(both, order, 2 * lam)
    for place in range(2 * lam):
        i = order[place]
        rank[i] = place + 1
        tied = place > 0 and both[i] == both[order[place - 1]]
        shared[i] = shared[order[place - 1]] if tied else place
    total = same = other = 0.0
    for i in range(lam):
        batch.keys[i] = shared[2 * i] + shared[2 * i + 1]
        same += max(0.0, abs(shared[2 * i] - shared[2 * i + 1]) - 1.0)
        other += abs(shared[2 * i] - shared[2 * ((i + 1) % lam)])
        if i < k:
            a, b = rank[2 * i], rank[2 * i + 1]
            luck = _chance_level(lam, a - (a > b)) + _chance_level(lam, b - (b > a))
            total += 2 * (abs(a - b) - 1) - luck
    if k:
        noise.measure += _SMOOTHING * (total / k - noise.measure)
        noise.same += 0.2 * (same / (k * lam) - noise.same)
        noise.other += 0.2 * (other / (lam * lam) - noise.other)


@kernel
def share(noise: Noise) -> float:
    """How much of the ranking is noise, from 0 to about 1. Ties count for neither side."""
    return noise.same / (noise.other + 1e-9)


@kernel
def observe(noise: Noise, batch: Batch) -> float:
    """Return the median of the generation's values, and let `level` follow it."""
    argsort(batch.values, noise.order, batch.lam)
    median: float = batch.values[noise.order[batch.lam // 2]]
    if median < inf:
        noise.level = median if noise.level == inf else noise.level + 0.1 * (median - noise.level)
    return median


@kernel
def follow_values(noise: Noise, lam: int) -> None:
    """Follow the values that `rank_twice` has sorted, by quartiles, which outliers do not move."""
    both, order = noise.both, noise.order
    low, high = both[order[lam // 2]], both[order[2 * lam - 1 - lam // 2]]
    noise.room = noise.improved = 0
    if high == inf:
        return
    centre = 0.25 * low + 0.5 * both[order[lam]] + 0.25 * high
    if noise.height == inf:  # from above, so that one lucky generation does not set `lowest`
        noise.height = noise.mark = noise.centre = high
    noise.improved, noise.centre = int(centre < noise.centre), centre
    noise.height += lam / (lam + _MEMORY) * (centre - noise.height)
    noise.lowest = min(noise.lowest, noise.height)
    noise.room = int(noise.height - noise.lowest < _PRICE * min(1.0, share(noise)) * (high - low))
    if noise.height < noise.mark - (high - low):  # progress, so older means count for less
        noise.mark, noise.count = noise.height, noise.count // 2


@kernel
def follow_mean(noise: Noise, mean: Floats, lam: int) -> None:
    """Where noise holds a run back, its mean wanders around the minimum, and the average of many
    means is far closer. Weights that grow linearly forget the way there."""
    noise.count = noise.count + lam if share(noise) > AUDIBLE else 0
    rate = 2.0 * lam / max(noise.count, 2 * lam)
    axpby(rate, mean, 1.0 - rate, noise.average)


@kernel
def needs_longer_steps(noise: Noise, widest: float) -> bool:
    """Whether noise decides the ranking, and longer steps may change that. Once they have made the
    values worse by a part of the noise, they reach whatever shape there is: longer ones would only
    leave it, for a plateau or a wall."""
    return noise.measure > 0.0 and noise.room != 0 and widest < _WIDEST
