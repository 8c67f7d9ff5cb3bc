"""Probes of one variable at a time.

Each goes down and up a ladder of steps, an integer to its two neighbours, and a category to all its
other choices. Under constraints each probe is first moved back onto the feasible set. The same
probes tell which steps would suit a run that goes on from the point.
"""

from math import inf

import numpy as np

from .._kernels.stopping import SINGLE
from .._native.jit import Floats, Ints
from .._problem.parsing import Mask
from .._problem.settings import Settings
from .._problem.space import TINY
from .findings import Brief
from .gauge import effects
from .probing import FARTHEST, JUMP, Log, Procedure, along_axes, evaluate, reach
from .projection import Projection
from .rungs import KINK, RUNG, Rungs
from .zero import Point

LOCAL = 0.1  # of the first steps: the ladder climbs this far whatever it finds
_REMOTE = 1e13  # and this far while a variable shows no effect
_STRIDE = 1e9  # the ratio of its steps from there on
MOVED = 1e-3  # relative: a move that makes x another point
_LONG = np.array([-0.1, -0.003, 0.003, 0.1])  # such moves
_VANISHED = 10.0  # natural logarithms below the start
_RELINEARIZED = 2  # times, after the step of an integer
_HALVINGS = 40  # in search of the edge of a plateau


def _between(near: Floats, far: Floats) -> Floats:
    """Halfway, or halfway in magnitude between numbers of very different size."""
    small, large = np.minimum(abs(near), abs(far)), np.maximum(abs(near), abs(far))
    magnitude = np.sqrt(np.maximum(small, 1e-6 * large)) * np.sqrt(large)
    apart = np.where(np.sign(near) * np.sign(far) < 0, 0.0, np.sign(near + far) * magnitude)
    return np.where(large > 10 * small, apart, near / 2 + far / 2)


class Axes(Point):
    """Arrays have an entry for each side: one way along one free variable."""

    def __init__(self, settings: Settings, brief: Brief, log: Log) -> None:
        super().__init__(settings, brief, log.x, log.f)
        self.g = log.g
        self.project: Projection | None = None
        free = settings.space.free
        self.column, self.sign = np.tile(free, 2), np.repeat([-1.0, 1.0], free.size)
        self.edges = np.full(self.x.size, np.nan)  # where each variable, going up, begins to matter
        self.curved = np.zeros(self.x.size, bool)  # whether its first rise grew fast both ways
        self.falls = np.zeros(self.x.size)  # each variable's longest step from x that gained
        self.woken = np.zeros(self.x.size)  # steps for those that have gained only together
        self.lowest, self.basin, self.grain = (inf, self.x), False, inf
        self.rungs = Rungs(self.x, self.column, self.sign, brief.slack)

    @property
    def improved(self) -> bool:
        return self.lowest[0] < self.f - self.brief.slack

    @property
    def refuted(self) -> bool:
        return self.lowest[0] < self.f - self.decisive

    def _linearize(self, x: Floats, exact: bool = False, sizes: Floats | None = None) -> Projection:
        """Unless `exact`, projected points keep the best point's violations, and so compare."""
        aim = self.g if self.f < inf and not exact else np.zeros(self.g.size)
        settings, brief = self.settings, self.brief
        assert settings.constraints
        sizes = brief.steps if sizes is None else sizes
        return Projection(settings.constraints, settings.space, x, sizes, brief.ctol, aim)

    def _values(self, X: Floats) -> Procedure[Floats]:
        return (yield from evaluate(X, self.settings.popsize)).values

    def _try(self, X: Floats) -> Procedure[Floats]:
        merits = self._merits((yield X))
        if merits[best := merits.argmin()] < self.lowest[0]:
            self.lowest = float(merits[best]), X[best]
        self.grain = abs(merits - self.f).min(initial=self.grain, where=merits != self.f)
        return merits

    def _rises(
        self, columns: Ints, coordinates: Floats, project: Projection | None = None
    ) -> Procedure[Floats]:
        """The values above the point's. They are inf where the constraints bar the way."""
        rises = (yield from self._along(columns, coordinates, project or self.project)) - self.f
        np.maximum.at(self.falls, columns, abs(coordinates - self.x[columns]) * (rises < 0))
        return rises

    def _along(
        self, columns: Ints, coordinates: Floats, project: Projection | None
    ) -> Procedure[Floats]:
        x, popsize, found = self.x, self.settings.popsize, np.full(columns.size, inf)
        if not project:
            for k in range(0, columns.size, popsize):
                part = slice(k, k + popsize)
                found[part] = yield from self._try(along_axes(x, columns[part], coordinates[part]))
            return found
        rows: list[int] = []
        points: list[Floats] = []
        for k, probe in enumerate(coordinates):
            point, feasible = project(moved := along_axes(x, columns[k : k + 1], probe)[0])
            # An integer's step has no shorter form for which the slopes at x would still hold.
            for _ in range(_RELINEARIZED * self.settings.space.integer[columns[k]]):
                if not feasible and (point != moved).any():
                    point, feasible = self._linearize(moved := point)(point)
            if feasible and (point[columns[k]] - x[columns[k]]) / (probe - x[columns[k]]) > 1e-4:
                rows.append(k)
                points.append(point)
            if len(rows) == popsize or (rows and k == columns.size - 1):
                found[rows] = yield from self._try(np.array(points))
                rows, points = [], []
        return found

    def choose(self) -> Procedure[None]:
        """Try every other choice of each category."""
        space = self.settings.space
        codes = [np.arange(space.low[j], space.high[j] + 1) for j in space.choices]
        columns, others = np.repeat(space.choices, list(map(len, codes))), np.concatenate(codes)
        new = others != self.x[columns]
        yield from self._rises(columns[new], others[new])

    def climb(self) -> Procedure[bool]:
        """Go up the ladder on every side. Returns whether the point lies on a kink."""
        space, brief, column, sign = self.settings.space, self.brief, self.column, self.sign
        slack, centre, integer = brief.slack, self.x[column], space.integer[column]
        self.rungs = Rungs(self.x, column, sign, slack)
        steps, low, high = (array[column] for array in (brief.steps, *reach(space, self.x)))
        h = 1e-15 * steps * (centre == 0) if brief.stds is None else RUNG * brief.stds[column]
        if self.vanished and self.f and not self.zero:  # what is left may lie within the steps
            h = np.where(h > MOVED * abs(centre), 0.0, h)
        finest = np.maximum(1e-13 * np.maximum(abs(centre), brief.logs[column]), 1e-40 * steps)
        h = np.maximum(np.minimum(h, 1e-3 * steps), np.maximum(finest, TINY))  # 0 would never grow
        h = np.where(integer, np.maximum(1.0, np.spacing(abs(centre))), h)
        own = _REMOTE * np.minimum(np.maximum(abs(centre), steps), 1e200)
        remote = np.maximum(own, FARTHEST)  # a start says nothing where it has no effect
        near, far = centre.copy(), np.full(centre.size, np.nan)  # around the first rise
        before, lowest, first_rise = np.zeros((3, centre.size))
        sides = np.flatnonzero(np.where(sign < 0, centre > low, centre < high))
        while sides.size:
            probe = np.clip(centre + sign * h, low, high)[sides]
            # A variable without effect may have one at a smaller size, so it stops short of zero.
            small = 1e-12 * centre[sides]
            short = (
                (np.sign(probe) == -np.sign(small))
                & (abs(near[sides]) > abs(small))
                & np.isnan(far[sides])
            )
            short &= (np.sign(near[sides]) == np.sign(small)) & (near[sides] != centre[sides])
            probe = np.where(short, small, probe)
            rise = yield from self._rises(column[sides], probe)
            self.rungs.append((sides, abs(probe - centre[sides]), rise))
            lowest[sides] = np.minimum(lowest[sides], rise)
            higher, level = rise > lowest[sides] + slack, np.isnan(far[sides])
            flat, edge = level & ~higher, level & higher
            near[sides[flat]], before[sides[flat]] = probe[flat], rise[flat]
            far[sides[edge]], first_rise[sides[edge]] = probe[edge], rise[edge]
            further = np.where(
                flat, h[sides] < remote[sides], RUNG * h[sides] <= LOCAL * steps[sides]
            )
            further &= (probe > low[sides]) & (probe < high[sides]) & (flat | ~integer[sides])
            h[sides] *= np.where(flat & (abs(rise) < 1e-4 * slack) & ~integer[sides], RUNG**2, RUNG)
            beyond = sides[(h[sides] > own[sides]) & further]
            h[beyond] = np.clip(_STRIDE * h[beyond], 1e-15, remote[beyond])
            sides = sides[further & ~integer[sides] & (rise < inf)]
        if lowest.min(initial=0.0) >= -self.decisive:
            jumps = (first_rise > JUMP * slack) & (near != centre) & ~integer
            least, hidden = first_rise.copy(), jumps | self._coarse(near, far)
            yield from self._find_edges(np.flatnonzero(hidden), near, far, least)
            gentle = (least <= np.maximum(1e-6 * first_rise, JUMP * slack)) & (least < inf)
            self.basin = bool(jumps.any() and gentle[jumps].all())
            yield from self._mirror(far)
        self.edges[space.free] = np.where(far > centre + 1, far, np.nan)[space.n :]
        kinks = ((first_rise < KINK * before) | (first_rise == inf)) & ~integer
        walls = (first_rise == inf) & ~integer
        curved = (first_rise > KINK * abs(before)) & (before != 0) & ~walls
        self.curved[space.free] = curved.reshape(2, space.n).all(axis=0)
        return bool(kinks.reshape(2, space.n).all(axis=0).any() or walls.any())

    def rounding(self, real: Mask) -> Procedure[float]:
        """The least change of the value. If that counts, it may be a wall's. So it is a step of
        rounding only if a shorter probe of one of these variables makes no change at all."""
        sides, distances, rises = self.rungs.joined()
        k = np.where(real[self.column[sides]] & (rises > 0), rises, inf).argmin(0, keepdims=True)
        j, step = self.column[sides[k]], self.sign[sides[k]] * distances[k]
        while self.grain > self.decisive and real[j] and self.x[j] + step / 2 != self.x[j]:
            if not (yield from self._rises(j, self.x[j] + (step := step / 2))):
                return self.grain
        return min(self.grain, self.decisive)

    def _mirror(self, far: Floats) -> Procedure[None]:
        """A divisor may have gone to infinity with the wrong sign. Then the values fall at the
        mirror image of their first rise, `far`."""
        space, column, centre = self.settings.space, self.column, self.x[self.column]
        inward = (self.sign * centre < 0) & (far * np.sign(centre) > 0)
        inward &= np.isnan(np.roll(far, space.n)) & ~(space.integer | self.brief.logs)[column]
        sides = np.flatnonzero(inward & (-far > space.low[column]) & (-far < space.high[column]))
        yield from self._along(column[sides], -far[sides], self.project)

    def _coarse(self, near: Floats, far: Floats) -> Mask:
        """The sides of logarithms whose two probes leave room for a dip, however low the rise."""
        return np.asarray(self.brief.logs[self.column] & (abs(far - near) > 1))

    def _find_edges(self, sides: Ints, near: Floats, far: Floats, rises: Floats) -> Procedure[None]:
        """A plateau may end in a dip before it rises, as where a decay is too fast to be seen."""
        slack = self.brief.slack
        for _ in range(_HALVINGS):
            probe = _between(near[sides], far[sides])
            distinct = (probe != near[sides]) & (probe != far[sides])
            sides, probe = sides[distinct], probe[distinct]
            if not sides.size:
                return
            rise = yield from self._rises(self.column[sides], probe)
            self.rungs.append((sides, abs(probe - self.x[self.column[sides]]), rise))
            if rise.min() < -self.decisive:
                return
            flat = rise <= slack
            near[sides[flat]], far[sides[~flat]] = probe[flat], probe[~flat]
            rises[sides[~flat]] = rise[~flat]
            sides = sides[flat | (rise > JUMP * slack) | self._coarse(near, far)[sides]]

    def adrift(self) -> Procedure[bool]:
        """Whether a long step of one variable has lowered a value near 0. However little that
        gains, the variable is not at its minimum, unless it is real and rounding made the gain."""
        space, brief = self.settings.space, self.brief
        if self.zero or self.refuted or not self.f or self.settings.limits.loose:
            return False
        if self.falls[space.integer].any():
            return abs(self.f) <= self.decisive / SINGLE
        if not brief.shape and abs(self.f) > brief.decisive:
            return False
        sizes = np.maximum(abs(self.x), np.where(space.x0 == 0, brief.steps, abs(space.x0)))
        if self.project:
            yield from self._move_the_faint(sizes * (~space.integer & (space.width > 0)))
        if (self.falls <= MOVED * sizes).all():
            return False
        # Where a variable has vanished, values recur whatever lies beyond, and so prove nothing.
        returned = brief.logs & (self.falls > _VANISHED) & (self.x < space.x0 - _VANISHED)
        return bool(returned.any()) or not (yield from self.only_rounding(self.rungs.slopes))

    def _move_the_faint(self, sizes: Floats) -> Procedure[None]:
        """A projection also moves variables with a strong effect, which hides a faint one or fakes
        it. So the faint variables are probed once more, with the others held."""
        space, x = self.settings.space, self.x
        changes = yield from effects(self._values, space, x, self.f, LOCAL * sizes)
        sizes, self.falls = sizes * (changes < abs(self.f) / SINGLE), np.zeros(x.size)
        if (columns := np.tile(np.flatnonzero(sizes), _LONG.size)).size:
            steps = np.repeat(_LONG, columns.size // _LONG.size) * sizes[columns]
            ends = np.clip(x[columns] + steps, *(side[columns] for side in reach(space, x)))
            moves = ends != x[columns]
            yield from self._rises(columns[moves], ends[moves], self._linearize(x, sizes=sizes))

    def suited_steps(self) -> Floats:
        """For each variable, the longest probe that cost no more than the best one gained."""
        first = self.brief.steps
        if not self.rungs:
            return first
        sides, distances, rises = self.rungs.joined()
        best, columns = rises.argmin(), self.column[sides]
        cheap = rises <= max(-rises[best], JUMP * self.brief.slack)
        steps = np.zeros(first.size)
        np.maximum.at(steps, columns[cheap], distances[cheap])
        steps = np.minimum(np.where(steps > 0, steps, 1e-3 * first), first)
        if rises[best] < -self.brief.slack:
            j = columns[best]
            landing = abs(self.x[j] + self.sign[sides[best]] * distances[best])
            steps[j] = 0.3 * min(distances[best], max(landing, steps[j]))
        if self.project and self.improved:  # it moved several
            steps = np.maximum(steps, 0.3 * abs(self.lowest[1] - self.x))
        space, steps, y = self.settings.space, np.maximum(steps, self.woken), self.lowest[1]
        shrunk = (abs(y) < LOCAL * abs(self.x)) & (np.sign(y) * self.x > 0) & ~self.brief.logs
        if shrunk.sum() > 1:  # along a valley, whose width has shrunk with them
            steps = np.where(shrunk, LOCAL * abs(y), steps)
        return np.where(space.integer, 0.25 / np.where(space.log, self.x, 1.0), steps)
