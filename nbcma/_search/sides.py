"""How the values rise on each side of each variable, and which variables share a kink or a wall.

Arrays with two rows have an entry for each side.
"""

from math import inf, nan

import numpy as np

from .._kernels.stopping import EPS
from .._native.jit import Floats
from .._problem.parsing import Mask
from .probing import JUMP, Procedure
from .rungs import RUNG
from .vicinity import SIGNS, Vicinity, moved

_FAR = 100.0  # a probe's rise over the slack, and the rise at a base over the probe's
_CLEAR = 2e3  # times the slack: a rise whose growth the objective's rounding does not blur
_HIGH = 1e30  # and one that is a wall, however it grows
_STEEP = 1e3  # times the slope of the other side: as good as a wall,
_STEEP_AT = 1e5  # where the values have risen by so many times the slack
_LOPSIDED = 3.0  # times the step of the other side: two parabolas meet here
_SAME = 0.02  # of a rise: what a smooth coupling may change it by
_DIGITS = 200.0, 1e4  # roundings of x: more than a residue has, and far more
_UNEVEN = 0.1  # of their effect: how much it may differ the other way
_LONGEST = 1e290
_RUNGS = 30


class Sides:
    """`measure` comes first, and then `shared`."""

    def __init__(self, around: Vicinity, h: Floats, rng: np.random.Generator) -> None:
        """The steps h raise the values by more than the slack. They are inf where none does."""
        self.around, self.rng, self.origin = around, rng, np.zeros(h.shape[1])
        roomy = (around.inward == SIGNS) | (_FAR * h < around.room)
        self.h = np.where((h < inf) & roomy, RUNG * h, 0.0)

    def _along(self, base: Floats, h: Floats) -> Procedure[Floats]:
        """The rise at the base with one variable set to a step of h. NaN where h is 0."""
        found, sides = np.full(h.shape, np.nan), np.nonzero(h)
        found[sides] = yield from self.around.rises(moved(base, sides[-1], (SIGNS * h)[sides]))
        return found

    @property
    def sized(self) -> Mask:
        """The variables whose effect is known on some side."""
        return np.asarray((self.sizes > 0).any(axis=0))

    def steps(self, times: float) -> Floats:
        """Those that raise the value by so many times the slack."""
        with np.errstate(over="ignore"):
            return np.asarray(np.minimum(self.sizes * times ** (1 / self.powers), _LONGEST))

    def measure(self) -> Procedure[Mask]:
        """Find the walls, and how the values grow elsewhere. Returns the variables that are not
        seen to curve up alike both ways."""
        h, slack, room = self.h, self.around.slack, self.around.room
        found, faint = np.full((2, *h.shape), np.nan), h > 0
        for _ in range(_RUNGS):
            rises = yield from self._along(self.origin, np.array([h, RUNG * h]) * faint)
            found[:, faint] = rises[:, faint]
            # Where the nearer probe shows nothing, the other may have met one step of rounding.
            faint &= (abs(found[1]) < _CLEAR * slack) | (abs(found[0]) <= slack)
            faint &= RUNG**2 * h < room
            h[faint] *= RUNG
        (self.near, self.far), (near, far) = found, abs(found)
        with np.errstate(all="ignore"):
            self.walls = (near > _HIGH * slack) | ((near > JUMP * slack) & (far < 3 * near))
            far = np.where(far < inf, np.minimum(far, RUNG**2 * near + _CLEAR * slack), RUNG * near)
            self.powers = np.fmax(1.0, np.fmin(np.log(far / near) / np.log(RUNG), 2.0))
            sizes = RUNG * h * (slack / far) ** (1 / self.powers)
            # The steps that add the slack. They are NaN into walls, and where nothing rose.
            self.sizes = np.where((far > slack) & ~self.walls, sizes, np.nan)
            self.walls |= _STEEP * self.steps(_STEEP_AT) < self.steps(_STEEP_AT)[::-1]
            self.sizes[self.walls] = np.nan
        known = self.sizes > 0
        self.one_sided = (known | self.walls).any(axis=0) & ~known.all(axis=0)
        straight = known & (self.powers < 1.5)
        # Where only one side bends, it has met another kink, which says nothing about this one.
        bent = known & ~straight & straight[::-1]
        self.sizes[bent], self.powers[bent] = self.sizes[::-1][bent], self.powers[::-1][bent]
        uneven = (_LOPSIDED * self.sizes < self.sizes[::-1]).any(axis=0)
        return np.asarray(self.one_sided | straight.any(axis=0) | uneven)

    def rounds(self, error: float, sizes: Floats) -> Procedure[bool]:
        """Whether the rounding of x can leave this error, as on a kink or a parabola. There the
        last digits of these sizes change the value, and alike both ways. Not so beside a wall."""
        U = self.rng.uniform(-1, 1, (8, sizes.size)) * EPS * sizes
        U *= _DIGITS[1] * EPS * sizes < self.around.room.min(axis=0)
        rises = yield from self.around.rises(
            np.vstack([k * s * U for k in _DIGITS for s in (1, -1)])
        )
        near, (ahead, behind) = rises.reshape(2, 2, -1)
        with np.errstate(all="ignore"):
            return bool(near.max() > error and abs(ahead - behind).sum() < _UNEVEN * ahead.sum())

    def drop(self, chosen: Mask) -> float:
        """How far below the point the lines on the two sides of these variables meet, if any do."""
        chosen = chosen & ~self.one_sided & (self.powers < 1.01).all(axis=0)
        with np.errstate(all="ignore"):
            drops = (self.far - RUNG * self.near).mean(axis=0)[chosen] / (RUNG - 1)
        return float(np.median(drops)) if drops.size else nan

    def rough(self) -> Procedure[bool]:
        """Whether there is any kink or wall, at a point that need not be a minimum."""
        yield from self.measure()
        with np.errstate(all="ignore"):
            # The slopes of the two sides differ by an amount that a smooth curve makes grow.
            rises = self.near, self.far / RUNG, 2 * self.around.slack
            near, far, play = ((rise / self.h).sum(axis=0) for rise in rises)
            if self.walls.any() or ((abs(near) > play) & (abs(far) < 3 * abs(near))).any():
                return True
        return bool(self.one_sided.sum() > 1 and (yield from self.shared(self.one_sided)).any())

    def away(self, times: float) -> Floats:
        """A random step of each variable that keeps clear of walls."""
        down, up = np.nan_to_num(np.minimum(self.steps(times), self.around.room / 2))
        upwards = (up > 0) & ((down == 0) | (self.rng.random(up.size) < 0.5))
        return np.asarray(np.where(upwards, up, -down) * self.rng.uniform(0.5, 1.0, up.size))

    def shared(self, sharp: Mask) -> Procedure[Mask]:
        """The sharp variables whose steps have another effect once the others have moved."""
        slack, columns = self.around.slack, np.flatnonzero(sharp)
        largest = abs(self.near[(self.sizes > 0) & sharp]).max(initial=0.0)
        depth = _FAR * max(_FAR, largest / slack)
        self.base, levels = self.away(depth) * sharp, np.full(sharp.size, np.nan)
        bases = moved(self.base, columns, self.origin[sharp])
        levels[sharp] = yield from self.around.rises(bases)
        there = yield from self._along(self.base, self.h * sharp)
        with np.errstate(invalid="ignore"):
            change, near = there - levels, self.near
            same = abs(change - near) < _SAME * abs(near) + slack
        shared = sharp & ~(same | (change == near) | np.isnan(near)).all(axis=0)
        # One that cannot move, or whose partner has not shown itself, may share with any.
        return sharp if shared.sum() == 1 or not self.base[sharp].all() else shared

    def size_up(self, shared: Mask) -> Procedure[None]:
        """Measure any variable that has met only walls again, where the others have left those."""
        slack, base = self.around.slack, self.away(_FAR**2) * shared
        again = shared & self.one_sided & ~(self.sized & self.walls.any(axis=0))
        base[again], h = 0.0, np.fmin(self.h, self.steps(_FAR)) * again
        level, depth = (yield from self.around.rises([base])), _FAR**2 if base.any() else 1.0
        for _ in range(_RUNGS):
            with np.errstate(invalid="ignore"):
                change = abs((yield from self._along(base, h)) - level)
            seen = (h > 0) & (~(change < _FAR * slack) | (h > self.around.room))
            sizes = h / np.fmax(1.0, np.fmin(change, depth * slack) / slack)
            longer = seen & ~(sizes < _FAR * self.sizes)
            self.sizes[longer], self.powers[longer] = sizes[longer], 1.0
            h = np.where(seen, 0.0, RUNG * h)
