"""Whether a value that rounding could explain is only that.

An exact fit with redundant parameters leaves such a value anywhere in its valley. So does a huge
penalty on an equality, which can hide the whole objective. The last digits tell them apart. Errors
of rounding come in levels, which recur far along the valley unless an objective shifts them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.settings import Settings
from .grid import on_grid
from .probing import MOST_PAIRED, Procedure, Values
from .rerun import Trial

_STEP = 1e6 * EPS  # of the sizes: first steps that a run can shrink to one rounding,
_AWAY = 0.03  # and those of a run that looks for another place on the floor
_KEPT = 300  # values
_SHARED = 3  # values,
_SPREAD = 1.1  # and their least ratio: values that crowd on top of an objective agree by chance
_LOW = 10.0  # times the least value: the digits of a higher one would show too little
_FEW = 16  # variables


@dataclass
class _Floor:
    """The best point of the runs at one place, and their lowest distinct values in order."""

    evaluate: Values
    popsize: int
    rng: np.random.Generator
    x: Floats
    values: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def vanished(self) -> bool:
        return not self.values.all()

    def matches(self, other: "_Floor") -> bool:
        shared = abs(np.intersect1d(self.values, other.values))
        if shared.size < _SHARED:
            return False
        least = abs(np.r_[self.values, other.values]).min()
        return bool(shared.min() < min(_LOW * least, shared.max() / _SPREAD))

    def descend(self, steps: Floats, done: Callable[[], bool], aside: bool) -> Procedure[None]:
        """A run from the best point or a step `aside`, until its typical value no longer falls."""
        x, free = self.x, np.flatnonzero(steps)
        trial = Trial(aside * self.rng.standard_normal(free.size), None, self.popsize, self.rng)
        level, rested, patience = inf, 0, 20 + 50 * free.size / trial.lam
        while not (trial.ended or self.vanished or done()) and (rested := rested + 1) < patience:
            X = np.tile(x, (trial.lam, 1))
            X[:, free] += steps[free] * trial.ask()
            found = yield from self.evaluate(X)
            if found.min() < self.values.min(initial=inf):
                self.x = X[found.argmin()]
            self.values = np.union1d(self.values, found[found < inf])[:_KEPT]
            with np.errstate(over="ignore"):
                trial.tell(found / (abs(self.values[:1]).sum() or 1.0))
            if (median := float(np.sort(abs(found))[trial.lam // 2])) < 0.8 * level:
                level, rested = median, 0


def is_residue(
    values: Values,
    settings: Settings,
    x: Floats,
    f: float,
    sizes: Floats,
    slopes: Floats,
    fine: bool = True,
) -> Procedure[bool]:
    """Only variables with a size move, and of very many only the steepest. An objective that is
    far below the rounding changes no digit, so a value that is not 0 must also be within ftol, and
    the values must be `fine`: have all their digits."""
    if np.count_nonzero(sizes) > MOST_PAIRED:
        sizes = np.where(np.argsort(np.argsort(-slopes * sizes)) < _FEW, sizes, 0.0)
    rng = np.random.default_rng(0)
    here = _Floor(values, settings.popsize, rng, x, np.array([f]))
    yield from here.descend(_STEP * sizes, lambda: False, aside=False)
    if here.vanished or abs(least := float(here.values[0])) > settings.limits.ftol or not fine:
        return here.vanished
    if (yield from on_grid(values, here.x, least, sizes)):
        return True
    there = _Floor(values, settings.popsize, rng, x)
    for share in _AWAY, _STEP:
        yield from there.descend(share * sizes, lambda: there.matches(here), aside=share == _AWAY)
    return there.vanished or there.matches(here)
