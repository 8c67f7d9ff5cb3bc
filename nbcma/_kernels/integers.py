"""Keeping integer variables in motion: centring and the margin (Hamano et al. 2025).

Selection cannot see inside the cell that rounds to one value, so there the step would shrink or
drift. The margin holds the chance that a sample leaves the mean's cell at `alpha` or more, and lets
it rise only after a selected point has left. The paper's stretch of the steps is kept in D.
"""

from math import erfc, exp, inf, log, pi, sqrt

from .._native.jit import Floats, Ints, kernel
from .._native.simd import axpby
from .._native.structure import Structure, saved, structure
from .batch import Batch
from .bounds import CEILING, FLOOR, Box, nearest_integer, scaled, unscaled
from .distribution import Distribution
from .linalg import solve_transposed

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
    dist: Distribution, j: int, edge: float, at: float, alpha: float, most: float
) -> float:
    """The mean's cell has one edge, and its value lies `at`. Returns the chance of leaving it."""
    out = 1.0 if at > edge else -1.0
    p = min(max(alpha, _tail(out * (dist.mean[j] - edge) / dist.stds[j])), max(alpha, most))
    _stretch(dist, j, max(dist.stds[j], abs(at - edge) / quantile(alpha)))
    dist.mean[j] = edge + out * dist.stds[j] * quantile(p)
    return p


@kernel
def _between(
    dist: Distribution, j: int, low: float, high: float, alpha: float, most: float
) -> float:
    """The mean's cell has two edges. Returns the chance of leaving it."""
    mean, std, floor = dist.mean[j], dist.stds[j], 0.5 * alpha
    down, up = _tail((mean - low) / std), _tail((high - mean) / std)
    if min(down, up) >= floor and down + up <= most:
        return down + up
    stay = 1.0 - max(most, alpha)
    more_down, more_up = max(down - floor, 0.0), max(up - floor, 0.0)
    spare = more_down + more_up + max(1.0 - down - up - stay, 0.0)
    share = (1.0 - alpha - stay) / spare if spare > 0.0 else 0.0
    down, up = floor + share * more_down, floor + share * more_up
    below = quantile(down)
    _stretch(dist, j, (high - low) / (below + quantile(up)))
    dist.mean[j] = low + dist.stds[j] * below
    return down + up


@kernel
def keep_margin(margin: Margin, box: Box, dist: Distribution, batch: Batch) -> None:
    table = box.table
    for k in range(box.integers.size):
        j = box.integers[k]
        success, column = False, box.free[j]
        for rank in range(max(1, batch.lam // 2)):
            i = batch.order[rank]
            success |= batch.w[i] > 0.0 and batch.X[i, column] != margin.cell[k]
        most = 1.0 if success else margin.chance[k]
        cell = margin.cell[k] = nearest_integer(table, j, unscaled(table, j, dist.mean[j]))
        low, high = scaled(table, j, cell - 0.5), scaled(table, j, cell + 0.5)
        if not low < high:  # so large that floats hold no other numbers
            continue
        if cell == table[FLOOR, j] or cell == table[CEILING, j]:
            edge, at = high if cell == table[FLOOR, j] else low, scaled(table, j, cell)
            margin.chance[k] = _at_an_end(dist, j, edge, at, margin.alpha, most)
        else:
            margin.chance[k] = _between(dist, j, low, high, margin.alpha, most)


@kernel
def centre(margin: Margin, box: Box, dist: Distribution, batch: Batch) -> None:
    """Move the selected points that left the mean's cell to the value that they were evaluated at.
    Those that stayed cancel the bias of that as far as they can."""
    mu, Y, X = max(1, batch.lam // 2), batch.Y, batch.X
    for k in range(box.integers.size):
        j = box.integers[k]
        column, cell, unit = box.free[j], margin.cell[k], dist.sigma * dist.D[j]
        bias = room = 0.0
        for rank in range(mu):
            i = batch.order[rank]
            if X[i, column] != cell and not batch.injected[i]:
                y = (scaled(box.table, j, X[i, column]) - dist.mean[j]) / unit
                bias += y - Y[i, j]
                Y[i, j] = y
        if bias == 0.0:
            continue
        home = (scaled(box.table, j, cell) - dist.mean[j]) / unit
        for rank in range(mu):
            i = batch.order[rank]
            room += (home - Y[i, j]) * (X[i, column] == cell and (home - Y[i, j]) * bias < 0.0)
        for rank in range(mu):
            i = batch.order[rank]
            if X[i, column] == cell and (home - Y[i, j]) * bias < 0.0:
                Y[i, j] += (home - Y[i, j]) * min(1.0, -bias / room)
    for rank in range(mu if dist.U.size else 0):
        i = batch.order[rank]
        axpby(1.0, Y[i], 0.0, batch.Z[i])
        solve_transposed(dist.U, batch.Z[i], dist.n)


@kernel
def mark_unchanged(margin: Margin, box: Box, categories: Ints, batch: Batch, marks: Ints) -> None:
    """Mark the points that have the mean's whole numbers, or all if those are under a third."""
    count = 0
    for i in range(batch.lam):
        marks[i] = 1
        for k in range(box.integers.size):
            marks[i] &= batch.X[i, box.free[box.integers[k]]] == margin.cell[k]
        for column in categories:
            marks[i] &= batch.X[i, column] == box.template[column]
        count += marks[i]
    for i in range(batch.lam if 3 * count < batch.lam or count < 2 else 0):
        marks[i] = 1
