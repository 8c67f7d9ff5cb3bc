"""A way down from a kink, such as a sum of absolute residuals has, or along a wall of penalties.

Each variable alone goes up there, and no Hessian shows the valley. It can lead somewhere only if
several variables share the kink. Their gradients settle the question, or else a second run does.
"""

from dataclasses import replace
from enum import IntEnum
from math import inf

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats, Ints
from .bundle import way_down
from .probing import MOST_PAIRED, Procedure
from .rerun import rerun
from .sides import Sides
from .vicinity import Vicinity

# Times the slack: the rise at the distance where the gradients are taken. Rounding hides a gentle
# slope nearby, and a short valley has ended further out.
_RISES = 1e5, 1e2, 1e8
_CLOSE = 200.0  # times the slack: how far below the point the gradients' plane may lie
_LEFT = 1e-3  # of the value: what a slope that they cannot rule out may gain over the extent
_WIDE = 0.01  # of the extent: the least first steps of a second run,
_RERUNS = 1.0, 1e-3, 1e-5  # and shares of them, since it may not find its way back


class Doubt(IntEnum):
    NONE = 0  # there is a way down, or there is none
    RETEST = 1  # the run can tell
    OPEN = 2


class Kink:
    """A point that may lie on one."""

    def __init__(self, around: Vicinity, h: Floats, extent: Floats) -> None:
        """The steps h, down and up, raise the value clearly. The variables may have to change by
        their `extent`."""
        self.around, self.extent, self.rng = around, extent, np.random.default_rng(0)
        self.sides = Sides(around, h, self.rng)

    def _span(self, columns: Ints) -> float:
        """What the steepest of these variables adds over its extent, in multiples of the slack."""
        return float((self.extent / np.fmin(*self.sides.sizes))[columns].max())

    def _gradients(
        self, around: Vicinity, columns: Ints, value: float, decisive: float
    ) -> Procedure[bool]:
        slack, error, slope = around.slack, inf, inf
        for times in _RISES:
            sizes = np.fmin(*self.sides.steps(times))[columns]
            found = yield from way_down(around, sizes, times * slack, self.rng)
            if found.step is not None and (yield from around.slide(found.step)) > decisive:
                return True
            error, slope = min(error, found.error), min(slope, found.slope)
        # Beside the walls of a steep penalty, the objective's own slope is lost.
        span = slack * self._span(columns)
        gentle = slope * span < _LEFT * value or value < 1e3 * EPS * span
        return error < _CLOSE * slack and gentle

    def _rerun(self, around: Vicinity, columns: Ints, offset: Floats) -> Procedure[bool]:
        span = self._span(columns)
        longest = np.fmax(*self.sides.steps(max(_RISES[-1], _WIDE * span)))[columns]
        around = replace(around, slack=around.slack * max(1.0, 10 * EPS * span))
        for steps in np.outer(_RERUNS, longest):
            if (yield from rerun(around, offset * steps, steps, self.rng)) < around.slack:
                return True
        return False

    def explore(self, value: float, decisive: float, turns: bool) -> Procedure[Doubt]:
        """Go down any valley, until more than `decisive` is gained.

        `value` is the most that there is to gain, and `turns` whether the run could follow a wall.
        """
        around, sides = self.around, self.sides
        if sides.h.any(axis=0).sum() < 2 or not around.slack:
            return Doubt.NONE
        sharp = yield from sides.measure()
        if sharp.sum() < 2 or not (shared := (yield from sides.shared(sharp))).any():
            return Doubt.NONE
        walled = shared & sides.walls.any(axis=0)
        if walled.any():
            if turns:
                return Doubt.RETEST
            yield from sides.size_up(shared)
        # With one side to go by, a variable can share a kink and not show it.
        columns = np.flatnonzero((shared | sides.one_sided) & (sides.sizes > 0).any(axis=0))
        if columns.size < 2:
            return Doubt.NONE
        room = np.where(sides.walls & ~shared, 0.0, around.room)
        around = replace(around, room=room).only(columns)
        if not walled.any() and (yield from self._gradients(around, columns, value, decisive)):
            return Doubt.NONE
        if columns.size > MOST_PAIRED:
            return Doubt.RETEST if turns else Doubt.OPEN
        offset = 2 * (np.sign(sides.base) * walled)[columns]
        return Doubt.NONE if (yield from self._rerun(around, columns, offset)) else Doubt.OPEN
