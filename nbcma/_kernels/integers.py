"""Keeping integer variables in motion: centring and the margin (Hamano et al. 2025).

Selection cannot see inside the cell that rounds to one value, so there the step would shrink or
drift. The margin holds the chance that a sample leaves the mean's cell at `alpha` or more, and lets
it rise only after a selected point has left. The paper's stretch of the steps is kept in D.
"""

from math import erfc, exp, inf, log, pi, sqrt

from .._native.jit import Floats, Ints, kernel
from .._native.structure import Structure, saved, structure
from .batch import Batch
from .bounds import HIGH, LOW, Box, nearest_integer
from .distribution import Distribution

_EDGE = 1e-8  # chances are kept this far from 0 and from one half


@structure
class Margin(Structure):
    alpha: float
    chance: Floats = saved("integers.chance")  # of leaving the cell, after the last generation
    cell: Floats = saved("integers.cell")  # the mean's value when this generation was drawn


@kernel
def _tail(z: float) -> float:
    """The chance that a standard normal exceeds z."""
    return 0.5 * erfc(z / sqrt(2.0))


@kernel
def quantile(p: float) -> float:
    """The inverse of `_tail` for p up to one half, by two steps of Halley's method."""
    p = min(max(p, _EDGE), 0.5 - _EDGE)
    t = sqrt(-2.0 * log(p))
    z = t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t))  # Hastings 1955
    for _ in range(2):
        step = (_tail(z) - p) * sqrt(2.0 * pi) * exp(0.5 * z * z)
        z += step / (1.0 - 0.5 * z * step)
    return z


@kernel
def _stretch(dist: Distribution, j: int, std: float) -> None:
    if 0.0 < dist.D[j] * (std / dist.stds[j]) < inf:
        dist.D[j] *= std / dist.stds[j]
        dist.stds[j] = std


@kernel
def _at_an_end(
    dist: Distribution, j: int, edge: float, out: float, alpha: float, most: float
) -> float:
    """The mean's cell has one edge, and `out` is the direction away from it. Returns the chance."""
    p = min(max(alpha, _tail(out * (dist.mean[j] - edge) / dist.stds[j])), max(alpha, most))
    _stretch(dist, j, max(dist.stds[j], 0.5 / quantile(alpha)))
    dist.mean[j] = edge + out * dist.stds[j] * quantile(p)
    return p


@kernel
def _between(dist: Distribution, j: int, cell: float, alpha: float, most: float) -> float:
    """The mean's cell has two edges. Returns the chance of leaving it."""
    offset, std, floor = dist.mean[j] - cell, dist.stds[j], 0.5 * alpha
    down, up = _tail((0.5 + offset) / std), _tail((0.5 - offset) / std)
    if min(down, up) >= floor and down + up <= most:
        return down + up
    stay = 1.0 - max(most, alpha)
    more_down, more_up = max(down - floor, 0.0), max(up - floor, 0.0)
    spare = more_down + more_up + max(1.0 - down - up - stay, 0.0)
    share = (1.0 - alpha - stay) / spare if spare > 0.0 else 0.0
    down, up = floor + share * more_down, floor + share * more_up
    below = quantile(down)
    _stretch(dist, j, 1.0 / (below + quantile(up)))
    dist.mean[j] = cell - 0.5 + dist.stds[j] * below
    return down + up


@kernel
def keep_margin(margin: Margin, box: Box, dist: Distribution, batch: Batch, pace: float) -> None:
    """Centre the selected points that left the mean's cell, and restore the margin."""
    table = box.table
    for k in range(box.integers.size):
        j = box.integers[k]
        success, column = False, box.free[j]
        for rank in range(max(1, batch.lam // 2)):
            i = batch.order[rank]
            success |= batch.w[i] > 0.0 and batch.X[i, column] != margin.cell[k]
        most = 1.0 if success else margin.chance[k]
        cell = margin.cell[k] = nearest_integer(table, j, dist.mean[j])
        if cell == table[LOW, j] or cell == table[HIGH, j]:
            out = 1.0 if cell == table[HIGH, j] else -1.0
            margin.chance[k] = _at_an_end(dist, j, cell - 0.5 * out, out, margin.alpha, most)
        else:
            margin.chance[k] = _between(dist, j, cell, margin.alpha, most)


@kernel
def mark_unchanged(margin: Margin, box: Box, batch: Batch, marks: Ints) -> None:
    """Mark the points that have the mean's integers, or all if those are under a third."""
    count = 0
    for i in range(batch.lam):
        marks[i] = 1
        for k in range(box.integers.size):
            marks[i] &= batch.X[i, box.free[box.integers[k]]] == margin.cell[k]
        count += marks[i]
    for i in range(batch.lam if 3 * count < batch.lam or count < 2 else 0):
        marks[i] = 1
