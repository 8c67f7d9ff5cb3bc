"""A way down from a kink, such as a sum of absolute residuals has, or along a wall of penalties.

Each variable alone goes up there, and no Hessian shows the valley. It can lead somewhere only if
several variables share the kink. Their gradients settle the question, or else a second run does.
A smooth valley counts as a kink if its walls are steep and it has no Hessian to go by.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from math import inf, isnan

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.parsing import Mask
from .bundle import LEVEL, way_down
from .probing import MOST_PAIRED, Procedure
from .rerun import rerun
from .sides import Sides
from .steep import hidden_valley
from .vicinity import Vicinity

# Times the slack: the rise at the distance where the gradients are taken. Rounding hides a gentle
# slope nearby, and a short valley has ended further out.
_RISES = 1e5, 1e2, 1e8
_CLOSE = 200.0  # times the slack: how far below the point the gradients' plane may lie,
_ACCURACY = 1e-5  # and as a share of the value
_LEFT = 1e-3  # of the value: what a slope that they cannot rule out may gain over the extent
# Times the value: a parabola's rise over the extent. Above it, no single variable gains the slack
# from a slope of the value's size.
_STIFF = 1e8
_WIDE = 0.01  # of the extent: the least first steps of a second run,
_RERUNS = 1.0, 1e-3, 1e-5  # and shares of them, since it may not find its way back
_BACK = 1e-6  # of them: nearer than a run comes to rest by chance,
_NEAR = 1e-3  # and than two do
_ROOM = 0.3  # of the way to the farther bound: their limit
_ASIDE = 10.0  # first steps: how far from a bound it begins
_TELLING = 1e3  # times the accuracy of a return: what a slope of the value's size must add up to
_RESIDUE = 30 * EPS  # of the terms: a value that their rounding may leave,
_BLUR = _TELLING * 100 * EPS  # and a gain that it may hide from a second run

_Rerun = Callable[[], Procedure[tuple[float, Floats]]]


class Doubt(IntEnum):
    NONE = 0  # there is a way down, or there is none
    RETEST = 1  # the run can tell
    OPEN = 2


@dataclass(frozen=True)
class Stakes:
    """What the check knows of the point and the run."""

    value: float  # the most that there is to gain, or inf if it is all gained
    decisive: float  # a gain that ends the question
    claimed: bool = True  # whether the point may be confirmed
    turns: bool = False  # whether the run could follow a wall
    idle: bool = True  # whether a variable is at 0 or at its start, where the value may be 0 too
    agreed: bool = True  # whether the run's values agreed before its steps gave out
    # Projections make kinks of their own. This finds whether the problem has any.
    rough: Callable[[], Procedure[bool]] | None = None
    residue: Callable[[], Procedure[bool]] | None = None  # finds whether the value is only rounding
    settled: bool = False  # whether the value counts as 0, however steep the walls

    def only_rounding(self) -> Procedure[bool]:
        return not self.residue or (yield from self.residue())

    def stiff(self, rises: Floats) -> Mask:
        """Which parabolas with these rises over their extents are as good as kinks."""
        return (rises > _STIFF * self.value) & (self.claimed and not self.settled)


@dataclass(frozen=True)
class _Kink:
    """The variables that share one."""

    around: Vicinity
    stakes: Stakes
    steps: Callable[[float], Floats]  # down and up, that add so many times the slack
    extents: Floats
    span: float  # what the steepest variable adds over its extent
    terms: float  # and over its size, which sets the rounding of the values
    steep: bool  # whether it is a smooth valley
    rng: np.random.Generator

    def gradients(self) -> Procedure[bool]:
        """Whether they settle it."""
        around, error, slope = self.around, inf, inf
        rounding = EPS * (self.terms + self.stakes.value)
        for times in _RISES:
            sizes = np.fmin(*self.steps(times))
            found = yield from way_down(around, sizes, times * around.slack, rounding, self.rng)
            gain = 0.0 if found.step is None else (yield from around.slide(found.step))
            if gain > self.stakes.decisive:
                return True
            error, slope = min(error, found.error), min(slope, found.slope)
        close = error < min(_CLOSE * around.slack, _ACCURACY * self.stakes.value)
        return close and self._resolves(slope)

    def _resolves(self, slope: float) -> bool:
        """Beside the walls of a steep penalty, a gentler slope than this may be the objective's.
        A value of 0 gives nothing to compare with."""
        return slope * self.span < _LEFT * self.stakes.value < inf

    def second_opinion(self, offset: Floats) -> Procedure[Doubt]:
        """What a run says. It starts `offset` steps away."""
        stakes, affordable = self.stakes, offset.size <= MOST_PAIRED
        if not stakes.claimed or (stakes.turns and (self._resolves(LEVEL) or not affordable)):
            return Doubt.RETEST
        blurred = stakes.stiff(np.array(self.span))  # if no kink, a steep valley in its rounding
        if stakes.rough and not blurred and not (yield from stakes.rough()):
            return Doubt.NONE
        settled = affordable and (yield from self._reruns(offset))
        return Doubt.NONE if settled or stakes.value == inf else Doubt.OPEN

    def _longest(self) -> tuple[Floats, float]:
        """The first steps of a second run, and the most that one of them adds to the value."""
        rise = max(_RISES[-1] * self.around.slack, _WIDE * self.span)
        wide = np.fmax(np.fmax(*self.steps(rise / self.around.slack)), _WIDE * self.extents)
        steps = np.minimum(wide, _ROOM * self.around.room.max(axis=0))
        with np.errstate(invalid="ignore"):
            return steps, rise * float(np.fmax.reduce(steps / wide, initial=0.0))

    def _returned(self, again: _Rerun, end: float, place: Floats, grain: float) -> Procedure[bool]:
        """Where no gain would count: whether a run is back at the place, or at 0 in a valley."""
        if (distance := abs(place).max()) < _BACK:
            return True
        if distance < _NEAR and abs((yield from again())[1]).max() < _NEAR:
            return True
        return abs(self.stakes.value + end) < 3 * grain and (yield from self.stakes.only_rounding())

    def _reruns(self, offset: Floats) -> Procedure[bool]:
        slack, span, value = self.around.slack, self.span, self.stakes.value
        grain = max(slack, 10 * EPS * self.terms, min(_ACCURACY * value, self.stakes.decisive))
        around, (longest, rise) = replace(self.around, slack=grain), self._longest()
        blur = max(_TELLING * grain, _BLUR * self.terms)
        straight = self.steep or (value < inf and not self._resolves(LEVEL))
        for share in _RERUNS:
            gain = share * rise * min(value, span if share < 1 else inf)
            telling = gain > blur * span
            if share < 1 and (value == inf or not telling):
                break
            steps = share * longest
            # A run that begins on a bound can shrink onto it before it has found the valley.
            start = np.where(around.room.min(axis=0) < steps, _ASIDE * around.inward, offset)
            run = partial(rerun, around, start * steps, steps, straight, self.rng)
            end, place = yield from run()
            if end == inf and not self.steep:  # walls all round: the extent is less than it seemed
                span = min(span, max(self.terms, share * _RERUNS[1] * self.span))
                continue
            if value <= self.stakes.decisive:
                return (yield from self._returned(run, end, place, grain))
            if abs(end) <= grain and telling and gain <= _TELLING * blur * span:
                end = (yield from run())[0]  # so narrow a margin may be chance
            if end < -grain:
                return -end > self.stakes.decisive
            if end < grain:
                return telling
        return False


def _effects(sides: Sides, scales: Floats, parabolas: Mask) -> Floats:
    """What each variable adds to the value over its size, and over its extent. A parabola counts as
    the line that meets it where rounding ends, or a second run begins."""
    with np.errstate(all="ignore"):
        lengths = scales / np.fmin(*sides.sizes)
        slopes = np.where(parabolas, lengths * [[_RESIDUE], [_WIDE]], 1.0)
        return np.asarray(np.fmin(lengths * slopes * sides.around.slack, 1e300))


def _nothing_left(stakes: Stakes, drop: float, rounding: float) -> Procedure[bool]:
    """Whether the value is 0 but for rounding, or but for the `drop` to the floor of the kink.
    That the run cannot tell it from 0 is not enough, if steep walls have set the tolerances."""
    value = stakes.value
    explained = stakes.agreed if isnan(drop) else abs(value - drop) < max(rounding, 0.01 * value)
    small = value < rounding or (value <= stakes.decisive and explained)
    return small and (yield from stakes.only_rounding())


def unkink(around: Vicinity, h: Floats, scales: Floats, stakes: Stakes) -> Procedure[Doubt]:
    """Go down any sharp valley. The steps h, down and up, raise the value clearly. `scales` are the
    variables' sizes and extents."""
    sides = Sides(around, h, rng := np.random.default_rng(0))
    if sides.h.any(axis=0).sum() < 2 or not around.slack:
        return Doubt.NONE
    sharp = yield from sides.measure()
    if (stiff := (yield from hidden_valley(sides, scales, stakes.stiff))).any():
        stakes = replace(stakes, turns=stakes.turns and stiff.sum() > MOST_PAIRED, rough=None)
    suspects, rising = sharp | stiff, sharp | stiff | sides.sized
    if sides.walls.any() and rising.sum() <= MOST_PAIRED:
        suspects = rising  # between two quadratic penalties, a variable looks as smooth as any
    if suspects.sum() < 2:
        return Doubt.NONE
    if not (shared := stiff | (yield from sides.shared(suspects))).any():
        return Doubt.NONE
    if (walled := shared & sides.walls.any(axis=0)).any():
        if (walled & ~sides.sized).sum() > 1:
            stakes = replace(stakes, turns=False)  # on a thin band, a retest returns by not leaving
        if stakes.turns or not stakes.claimed:
            return Doubt.RETEST
        yield from sides.size_up(shared)
    # With one side to go by, a variable can share a kink and not show it.
    columns = np.flatnonzero((shared | sides.one_sided) & sides.sized)
    if columns.size < 2:
        return Doubt.NONE
    terms, span = _effects(sides, scales, stiff & ~sharp)[:, columns].max(axis=1).tolist()
    if _BLUR * terms > _WIDE * stakes.value:  # or else rounding decides nothing
        terms *= yield from sides.rounds(min(stakes.value, EPS * terms), scales[0] * shared)
    if (yield from _nothing_left(stakes, sides.drop(shared), _RESIDUE * terms)):
        stakes = replace(stakes, value=inf)
    if stakes.value == inf and not stakes.idle:
        return Doubt.NONE
    # Steep walls keep a run's values apart, and so its slack may be much of the value.
    finer = min(1.0, 0.1 * _ACCURACY * stakes.value / around.slack) or 1.0
    room = np.where(sides.walls & ~shared, 0.0, around.room)
    around = replace(around, room=room, slack=finer * around.slack).only(columns)
    # A variable that has vanished has no extent to go by, but only its effect.
    longest = np.fmax(np.where(scales[1] > 0, scales[1], inf), sides.steps(finer * _RISES[-1]))

    def steps(times: float) -> Floats:
        return np.asarray(np.minimum(sides.steps(finer * times), longest)[:, columns])

    kink = _Kink(around, stakes, steps, scales[1, columns], span, terms, bool(stiff.any()), rng)
    if not (walled | stiff).any() and (yield from kink.gradients()):
        return Doubt.NONE
    return (yield from kink.second_opinion(2 * (np.sign(sides.base) * walled)[columns]))
