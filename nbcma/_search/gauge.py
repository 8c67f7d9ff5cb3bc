"""How much the objective varies around a point, over the variables' own sizes.

A run's tolerances follow its first steps and first values. Where those were far too large, the
whole problem can lie within the tolerances, and the constraints' slopes are too coarse.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from .._native.jit import Floats
from .._problem.parsing import LARGEST
from .._problem.space import Space
from .probing import FARTHEST, Procedure, Values, along_axes, reach

_SHARE = 0.1  # of a variable
_SHORTER = 100.0  # the ratio of the steps that are tried for a variable near 0
_TOO_LONG = 1e3  # times the step that suits a variable
_CLIFF = 1e5  # the ratio of the effects of a step and a tenth of it, if only the first has jumped


@dataclass(frozen=True)
class Gauge:
    unit: float  # of the values
    steps: Floats  # that change them by no more than that

    def refutes(self, steps: Floats) -> bool:
        """Whether some of these steps are far too long or too short."""
        return bool(((steps > _TOO_LONG * self.steps) | (self.steps > _TOO_LONG * steps)).any())


def effects(values: Values, space: Space, x: Floats, f: float, steps: Floats) -> Procedure[Floats]:
    """What each step does to the value, feasible or not. Of its two ways the milder one counts,
    since the other may meet a penalty."""
    if not (columns := np.flatnonzero(steps)).size:
        return np.zeros(x.size)
    low, high = (array[columns] for array in reach(space, x))
    ends = np.clip([(x - steps)[columns], (x + steps)[columns]], low, high)
    found = yield from values(along_axes(x, np.tile(columns, 2), ends.ravel()))
    lengths = abs(ends - x[columns])
    both = np.where(lengths > 0.5 * lengths.max(axis=0), abs(found - f).reshape(2, -1), inf)
    changes = np.zeros(x.size)
    changes[columns] = both.min(axis=0)
    return changes


def _without_jumps(
    values: Values, space: Space, x: Floats, f: float, steps: Floats, changes: Floats
) -> Procedure[Floats]:
    """Where both ways end on a penalty, its height is no measure of the objective. The slope before
    it is, or else the value itself. Steps shrink while their effect exceeds that."""
    changes, last, high = changes.copy(), changes, steps > 0
    for share in np.logspace(-1, -14, 14):
        if not high.any():
            break
        found = yield from effects(values, space, x, f, share * steps * high)
        inside = high & (found < last / _CLIFF)
        changes[inside] = np.where(found > 0, found / share, _SHARE * abs(f))[inside]
        high, last = high & ~inside & (found > abs(f)), found
    return np.where(high & (last > changes / 3), _SHARE * abs(f), changes)


def gauge(
    values: Values,
    space: Space,
    x: Floats,
    f: float,
    first: Floats,
    logs: NDArray[np.bool_],
    usual: float = inf,
    least: float = 0.0,
) -> Procedure[Gauge | None]:
    """None unless the values vary far less than by `usual`, the unit that the run has assumed.
    The unit is no less than `least`."""
    real = ~space.integer & (space.width > 0)
    own = np.where(logs, _SHARE, _SHARE * abs(x)) * real
    if not own.any():
        return None
    changes = yield from effects(values, space, x, f, own)
    if usual < inf:  # a penalty may have set it
        large = (changes > abs(f) / _SHARE) & (changes < inf)
        changes = yield from _without_jumps(values, space, x, f, own * large, changes)
    unit = max(least, float(changes.max(initial=0.0, where=changes < inf)) / _SHARE)
    if not 0 < unit < usual / _SHORTER:
        return None
    # A variable near 0 has no size to go by, and gets the longest step that keeps to the unit.
    steps, long = first.copy(), real & (first > own)
    sized = long & (changes > 1e-6 * unit) & (changes < inf)
    steps[sized] = own[sized]
    long &= ~sized
    while long.any():
        long &= (yield from effects(values, space, x, f, steps * long)) > unit
        steps[long] = np.maximum(steps / _SHORTER, own)[long]
        long &= steps > np.maximum(own, 1 / LARGEST if least else 1e-40 * first)
    return Gauge(unit, steps)


def lengthened(
    changes: Values, space: Space, x: Floats, first: Floats, logs: NDArray[np.bool_], least: float
) -> Procedure[Floats | None]:
    """Longer steps for the variables whose first cannot change the value by `least`, if longer ones
    can by far more. `changes` gives the size of the change at each point."""
    real = ~(space.integer | logs) & (space.width > 0)
    steps = np.where(real, np.maximum(first, 1e-13 * abs(x)), first)
    found = yield from effects(changes, space, x, 0.0, steps * real)
    trial, short = steps.copy(), real & (found < least)
    while short.any():
        trial[short] *= _SHORTER
        found = yield from effects(changes, space, x, 0.0, trial * short)
        clear = short & (found > _TOO_LONG * least) & (found < inf)
        steps[clear] = trial[clear]
        # Without any effect, a step grows to 1e13 times its length, and at least to 1.
        short &= (found <= _TOO_LONG * least) & (trial < np.minimum(space.width, FARTHEST))
        short &= (found > 0) | (trial < np.maximum(1e13 * first, 1.0))
    return steps if (steps > _TOO_LONG * first).any() else None
