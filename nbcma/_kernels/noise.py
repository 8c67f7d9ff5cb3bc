"""Uncertainty handling (Hansen, Niederberger, Guzzella and Koumoutsakos 2009)."""

from math import inf

from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby
from .._native.structure import Structure, Vector, saved, structure
from .batch import Batch, argsort

_NUDGE = 1e-7  # of a re-evaluated point, in steps: it exposes noise that is a function of x
_SMOOTHING = 0.3


@structure
class Noise(Structure):
    measure: float = saved("noise.measure")  # above 0, noise rather than x decides the ranking
    level: float = saved("noise.level")  # a running estimate of the value around the mean
    average: Vector = saved("noise.average")  # of the mean, since the run stopped making progress
    count: int = saved("noise.count")  # generations in it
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
    total = 0.0
    for i in range(lam):
        batch.keys[i] = shared[2 * i] + shared[2 * i + 1]
        if i < k:
            a, b = rank[2 * i], rank[2 * i + 1]
            luck = _chance_level(lam, a - (a > b)) + _chance_level(lam, b - (b > a))
            total += 2 * (abs(a - b) - 1) - luck
    if k:
        noise.measure += _SMOOTHING * (total / k - noise.measure)


@kernel
def observe(noise: Noise, batch: Batch) -> float:
    """Return the median of the generation's values, and let `level` follow it."""
    argsort(batch.values, noise.order, batch.lam)
    median: float = batch.values[noise.order[batch.lam // 2]]
    if median < inf:
        noise.level = median if noise.level == inf else noise.level + 0.1 * (median - noise.level)
    return median


@kernel
def follow_mean(noise: Noise, mean: Floats, stalled: int) -> None:
    """Where noise holds a run back, its mean wanders around the minimum, and the average of many
    means is far closer. Weights that grow linearly forget the way there."""
    noise.count = noise.count + 1 if stalled else 0
    rate = 2.0 / (noise.count + 1) if stalled else 1.0
    axpby(rate, mean, 1.0 - rate, noise.average)
