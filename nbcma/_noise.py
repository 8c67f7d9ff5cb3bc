"""Uncertainty handling (Hansen, Niederberger, Guzzella and Koumoutsakos 2009)."""

from dataclasses import dataclass
from math import inf

import numpy as np

from ._kernels.jit import Floats, allocating, compiled
from ._kernels.ranking import argsort
from ._kernels.state import State

_NUDGE = 1e-7  # of a re-evaluated point, in steps: it exposes noise that is a function of x
_SMOOTHING = 0.3


def reevaluations(lam: int) -> int:
    return min(lam, 2 + lam // 20)


@allocating
def _chance_level(lam: int, rank: int) -> int:
    """The lower quartile of |j - rank| over j = 1 … 2 lam - 1: a rank change that luck explains."""
    needed = (2 * lam + 2) // 4
    distance = 0
    while min(rank + distance, 2 * lam - 1) - max(rank - distance, 1) + 1 < needed:
        distance += 1
    return distance


@allocating
def rank_twice(first: Floats, again: Floats, keys: Floats) -> float:
    """Write each point's rank sum over both evaluations to `keys`, and return the noise measure."""
    lam, k = first.size, again.size
    both = np.empty(2 * lam)
    for i in range(lam):  # interleaved, so that equal values of one point get adjacent ranks
        both[2 * i], both[2 * i + 1] = first[i], again[i] if i < k else first[i]
    order, rank = np.empty(2 * lam, np.int64), np.empty(2 * lam, np.int64)
    argsort(both, order, 2 * lam)
    shared = np.empty(2 * lam)
    for place in range(2 * lam):
        i = order[place]
        rank[i] = place + 1
        tied = place > 0 and both[i] == both[order[place - 1]]
        shared[i] = shared[order[place - 1]] if tied else place
    total = 0.0
    for i in range(lam):
        keys[i] = shared[2 * i] + shared[2 * i + 1]
        if i < k:
            a, b = rank[2 * i], rank[2 * i + 1]
            total += (
                2 * (abs(a - b) - 1)
                - _chance_level(lam, a - (a > b))
                - _chance_level(lam, b - (b > a))
            )
    return total / k


@dataclass
class Noise:
    """The smoothed noise measure, and a running estimate of the value around the mean."""

    measure: float = 0.0
    level: float = inf

    @staticmethod
    def nudged(s: State) -> Floats:
        """The first points of the batch, each moved a little along its neighbour's step."""
        rows = np.arange(reevaluations(s.lam))
        return np.asarray(s.mean + s.sigma * s.D * (s.Y[rows] + _NUDGE * s.Y[(rows + 1) % s.lam]))

    def rank(self, s: State, first: Floats, again: Floats) -> None:
        """Set the ranking, and raise the step size while noise rather than x decides it."""
        self.measure += _SMOOTHING * (compiled(rank_twice)(first, again, s.keys) - self.measure)
        s.boost = 1 + 2 / (s.n + 10) if self.measure > 0 else 1.0

    def observe(self, median: float) -> None:
        if median < inf:
            self.level = median if self.level == inf else self.level + 0.1 * (median - self.level)
