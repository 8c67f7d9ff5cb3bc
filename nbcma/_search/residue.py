"""Whether a value that rounding could explain is only that.

An exact fit with redundant parameters leaves such a value anywhere in its valley. So does a penalty
of 1e16 on an equality, where that value is the whole objective. The last digits tell them apart.
Errors of rounding come in levels, which repeat exactly along the valley. An objective tilts them.

But an objective far below those errors leaves no trace. So a value that is not 0 must also be
within ftol of it, which bounds what such an objective could gain.
"""

from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.settings import Settings
from .probing import MOST_PAIRED, Procedure, Values, reach
from .rerun import Trial

_STEP = 1e6 * EPS  # of the sizes: the run's first steps, which it can shrink to one rounding
_FAR = 1e4 * EPS  # and a distance over which any objective changes its last digits
_BLUR = 4 * EPS  # and one that must double the value
_STEEP = 1e3  # times the value over a size: a steeper slope ends too soon to move x
_APART = 1e-4  # relative: the least gap between levels
_CHANCE = 1e-4  # that values lie so close without a reason
_KEPT, _TYPICAL, _LOWEST = 300, 30, 8  # ranks of values
_AGREE = 5e-3  # relative: closer than rounding leaves the lowest values of a few thousand terms
_SUNKEN = 2e-2  # of the typical value
_FEW = 16  # variables
_MIXES = 100, 1000  # for each variable: as a rule, and to meet a rare level again


class _Floor:
    """The lowest distinct values so far, in order. Each has the first point that gave it, and the
    distance of the farthest that gave it again."""

    def __init__(self, x: Floats, f: float, sizes: Floats) -> None:
        self.X, self.values, self.repeats = x[None], np.array([f]), np.zeros(1)
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _distances(self, A: Floats, B: Floats) -> Floats:
        return np.asarray((abs(A - B) / self.sizes).max(axis=1))

    def add(self, X: Floats, values: Floats) -> None:
        X, repeats = np.vstack([self.X, X]), np.r_[self.repeats, np.zeros(len(X))]
        values, first, rank = np.unique(np.r_[self.values, values], True, True)
        repeats, kept = repeats[first], np.flatnonzero(values < inf)[:_KEPT]
        np.maximum.at(repeats, rank, self._distances(X, X[first[rank]]))
        self.X, self.values, self.repeats = X[first[kept]], values[kept], repeats[kept]

    def mixes(self, count: int, rng: np.random.Generator) -> Floats:
        """Steps of any length along the floor, from its lowest point."""
        a, b = self.X[rng.integers(len(self.X), size=(2, count))]
        return np.asarray(self.X[0] + 10 ** rng.uniform(-4, 0, (count, 1)) * (a - b))

    @property
    def vanished(self) -> bool:
        return not self.values.all()

    @property
    def solid(self) -> bool:
        """Whether the lowest values almost agree."""
        lowest = self.values[:_LOWEST]
        return lowest.size == _LOWEST and bool(np.ptp(lowest) < _AGREE * abs(lowest[0]))

    @property
    def sunken(self) -> bool:
        """Whether the lowest values are far below the rest, and have not been seen to be level."""
        sizes = abs(self.values[: _TYPICAL + 1])
        below = np.flatnonzero(sizes < _SUNKEN * sizes[-1])
        return bool(below.size and self.repeats[below].max() < _FAR)

    @property
    def tilted(self) -> bool:
        """Whether some level has a slope. The rounding of a far smaller term can feign one, but
        then a value that is not much higher repeats where that slope would have changed it."""
        values = self.values
        last = np.flatnonzero(np.diff(values) > _APART * abs(values[1:]))
        first = np.r_[0, last + 1][:-1]
        rises = (values[last] - values[first]) / abs(values[first])
        spans = self._distances(self.X[last], self.X[first])
        close = np.minimum(rises / _APART, 1.0) ** (last - first) < _CHANCE
        higher = np.searchsorted(values / 3, abs(values[last]), "right") - 1
        level = rises * np.maximum.accumulate(self.repeats)[higher] > 0.1 * _FAR * spans
        return bool((close & ~level & (rises > 16 * EPS) & (rises < _STEEP * spans)).any())


def _descend(floor: _Floor, values: Values, trial: Trial, steps: Floats) -> Procedure[None]:
    """Until the run's typical value no longer falls."""
    x, free = floor.X[0], np.flatnonzero(steps)
    level, rested, patience = inf, 0, 20 + 50 * free.size / trial.lam
    while not (trial.ended or floor.vanished) and (rested := rested + 1) < patience:
        X = np.tile(x, (trial.lam, 1))
        X[:, free] += steps[free] * trial.ask()
        found = yield from values(X)
        with np.errstate(over="ignore"):
            trial.tell(found / (abs(floor.values[0]) or 1.0))
        if (median := float(np.sort(abs(found))[trial.lam // 2])) < 0.8 * level:
            level, rested = median, 0


def is_residue(
    values: Values, settings: Settings, x: Floats, f: float, sizes: Floats, slopes: Floats
) -> Procedure[bool]:
    """A run at the scale of rounding finds the floor. Only variables with a size move, and of very
    many only the steepest. What the others leave then looks solid, which so proves nothing."""
    if partial := int(np.count_nonzero(sizes)) > MOST_PAIRED:
        sizes = np.where(np.argsort(np.argsort(-slopes * sizes)) < _FEW, sizes, 0.0)
    floor, n, rng = _Floor(x, f, sizes), int(np.count_nonzero(sizes)), np.random.default_rng(0)
    box, was_tilted = reach(settings.space, x), False

    def record(X: Floats) -> Procedure[Floats]:
        nonlocal was_tilted
        inside = np.clip(X, *box)
        X = np.clip(inside + (inside - X), *box)
        floor.add(X, found := (yield from values(X)))
        # Where most variables stand still, one level may later crowd out all the others.
        was_tilted = was_tilted or (partial and not floor.vanished and floor.tilted)
        return found

    trial = Trial(np.zeros(n), None, settings.popsize, rng)
    yield from _descend(floor, record, trial, _STEP * sizes)
    for spent in range(0, _MIXES[1] * n, trial.lam):
        if floor.vanished or floor.solid:
            break
        if spent > _MIXES[0] * n and (was_tilted or not floor.sunken or floor.tilted):
            break
        yield from record(floor.mixes(trial.lam, rng))
    if floor.vanished or abs(floor.values[0]) > settings.limits.ftol:
        return floor.vanished
    if was_tilted or floor.tilted or floor.sunken or (floor.solid and not partial):
        return False
    if partial:
        return True
    # Many errors of rounding blur the levels, and can hide an objective of their own size.
    value, U = floor.values[0], rng.uniform(-_BLUR, _BLUR, (trial.lam, x.size))
    found = np.sort((yield from record(floor.X[0] + U * sizes)))
    return bool(found[trial.lam // 2] > value + abs(value))
