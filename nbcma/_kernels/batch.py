"""One generation's points: from values to ranks, and from ranks to each point's weight."""

from .._native.jit import Floats, Ints, Words, kernel
from .._native.structure import Matrix, Structure, Table, Vector, saved, structure

_COUNTING_LIMIT = 48


@structure
class Batch(Structure):
    lam: int = saved("popsize")
    rng_before: Words  # the generator as it was before these points were drawn
    Z: Matrix
    Y: Matrix
    X: Table  # what the objective sees
    injected: Ints

    # The rows of X from `start` to `end` wait for their values. That may be more than lam rows,
    # or only some of them at a time.
    start: int
    end: int
    cursor: int  # the next row for the compiled loop
    counted: int  # whether they came one by one, and are in the tally already
    workers: int  # how many points are evaluated at once
    values: Floats
    known: Ints  # with discrete variables alone: which rows need no evaluation
    names: Floats  # and their hashes

    keys: Floats  # what is ranked
    order: Ints
    low: float = saved("stop.best")
    quartile: float = saved("stop.quartile")
    median: float = saved("stop.median")
    high: float = saved("stop.worst")

    w: Floats  # by row: weights for the mean
    w_cov: Floats  # and for the covariance
    mu_w: float  # 1 / Σ w², which ties raise above mu_eff
    z_w: Vector
    y_w: Vector


@kernel
def argsort(keys: Floats, order: Ints, count: int) -> None:
    """The stable ascending order of keys[:count], which must hold no NaN."""
    if count <= _COUNTING_LIMIT:  # quadratic, but with no branch to mispredict
        for i in range(count):
            key, rank = keys[i], 0
            for j in range(count):
                rank += (keys[j] < key) | ((keys[j] == key) & (j < i))
            order[rank] = i
        return
    for i in range(count):
        order[i] = i
    gap = count
    while gap > 1:  # Shell sort
        gap = gap * 4 // 9 | 1
        for i in range(gap, count):
            index, j = order[i], i
            key = keys[index]
            while j >= gap:
                other = order[j - gap]
                if keys[other] < key or (keys[other] == key and other < index):
                    break
                order[j] = other
                j -= gap
            order[j] = index


@kernel
def distribute(batch: Batch, by_rank: Floats, by_row: Floats) -> float:
    """Hand each point the weight of its rank, and return their sum.

    Tied points share their weights. An injected point gets no negative one (Hansen 2011).
    """
    keys, order = batch.keys, batch.order
    first, total = 0, 0.0
    while first < batch.lam:
        end, weight = first + 1, by_rank[first]
        while end < batch.lam and keys[order[end]] == keys[order[first]]:
            weight += by_rank[end]
            end += 1
        if end > first + 1:
            weight /= end - first
        while first < end:
            row = order[first]
            by_row[row] = 0.0 if weight < 0.0 and batch.injected[row] else weight
            total += by_row[row]
            first += 1
    return total


@kernel
def rank(batch: Batch) -> None:
    """Order the points by their keys, and note the quantiles of their values."""
    values, order, lam = batch.values, batch.order, batch.lam
    argsort(batch.keys, order, lam)
    low = high = values[0]
    for i in range(lam):
        low, high = min(low, values[i]), max(high, values[i])
    batch.low, batch.high = low, high
    batch.quartile, batch.median = values[order[max(1, lam // 4)]], values[order[lam // 2]]
