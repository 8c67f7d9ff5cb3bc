"""How much the objective varies around a point, over the variables' own sizes.

A run's tolerances follow its first steps and first values. Where those were far too large, the
whole problem can lie within the tolerances. Without constraints `vanishing.py` finds that out.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats
from .._problem.settings import Settings
from .probing import Procedure, along_axes, evaluate, reach

_SHARE = 0.1  # of a variable
_SHORTER = 100.0  # the ratio of the steps that are tried for a variable near 0


@dataclass(frozen=True)
class Gauge:
    unit: float  # of the values
    steps: Floats  # that change them by no more than that


def _changes(settings: Settings, x: Floats, f: float, steps: Floats) -> Procedure[Floats]:
    """What each step does to the value, feasible or not. Of its two ways the milder one counts,
    since the other may meet a penalty."""
    columns = np.flatnonzero(steps)
    low, high = (array[columns] for array in reach(settings.space, x))
    ends = np.clip([(x - steps)[columns], (x + steps)[columns]], low, high)
    probed = yield from evaluate(along_axes(x, np.tile(columns, 2), ends.ravel()), settings.popsize)
    lengths = abs(ends - x[columns])
    both = np.where(lengths > 0.5 * lengths.max(axis=0), abs(probed.values - f).reshape(2, -1), inf)
    changes = np.zeros(x.size)
    changes[columns] = both.min(axis=0)
    return changes


def gauge(
    settings: Settings, x: Floats, f: float, first: Floats, logs: NDArray[np.bool_], usual: float
) -> Procedure[Gauge | None]:
    """None unless the values vary far less than by `usual`, the unit that the run has assumed."""
    space = settings.space
    real = ~space.integer & (space.width > 0)
    own = np.where(logs, _SHARE, _SHARE * abs(x)) * real
    if not own.any():
        return None
    changes = yield from _changes(settings, x, f, own)
    unit = float(changes.max(initial=0.0, where=changes < inf)) / _SHARE
    if not 0 < unit < usual / _SHORTER:
        return None
    # A variable near 0 has no size to go by, and gets the longest step that keeps to the unit.
    steps, long = first.copy(), real & (first > own)
    sized = long & (changes > 1e-6 * unit) & (changes < inf)
    steps[sized] = own[sized]
    long &= ~sized
    while long.any():
        long &= (yield from _changes(settings, x, f, steps * long)) > unit
        steps[long] = np.maximum(steps / _SHORTER, own)[long]
        long &= steps > np.maximum(own, 1e-40 * first)
    return Gauge(unit, steps)
