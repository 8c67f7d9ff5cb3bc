"""The check of a best point: can any one variable improve it?

Each variable goes down and up a ladder of steps, an integer to its two neighbours, and a category
to all its other choices. Under constraints each probe is first moved back onto the feasible set,
and further ladders follow the constraints that hold the point.
The same probes tell which steps would suit a run that goes on from the point.
"""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from .._kernels.stopping import EPS, SINGLE
from .._native.jit import Floats, Ints
from .._problem.settings import Settings
from .curvature import FAINT, hessian, principal_axes
from .face import Faces, Probes, other_units
from .findings import Brief, Finding
from .first_steps import scales
from .gauge import Gauge, effects, gauge
from .kinks import Doubt, Stakes, unkink
from .plain import Plain
from .probing import JUMP, NOISE, Log, Procedure, along_axes, evaluate, reach
from .projection import BAND, Projection
from .rungs import CLEAR, KINK, RUNG, Rungs
from .valley import Valley
from .vanishing import GONE
from .vicinity import Vicinity
from .zero import Point

_LOCAL = 0.1  # of the first steps: the ladder climbs this far whatever it finds
_REMOTE = 1e13  # and this far while a variable shows no effect
_NEWTON = 30  # linearizations on the way to a feasible mean
_MOVES = 3  # to a probe that is better by too little to count
_SAME = 1e-12  # relative: a move that only lowers what the rounding of x has left
_MOVED = 1e-3  # and one that makes it another point
_LONG = np.array([-0.1, -0.003, 0.003, 0.1])  # such moves
_ROUNDINGS = 30  # of x: by so much may the steps of a Hessian seem to be off
_HALVINGS = 40  # in search of the edge of a plateau


def _between(near: Floats, far: Floats) -> Floats:
    """Halfway, or halfway in magnitude between numbers of very different size."""
    small, large = np.minimum(abs(near), abs(far)), np.maximum(abs(near), abs(far))
    magnitude = np.sqrt(np.maximum(small, 1e-6 * large)) * np.sqrt(large)
    apart = np.where(np.sign(near) * np.sign(far) < 0, 0.0, np.sign(near + far) * magnitude)
    return np.where(large > 10 * small, apart, near / 2 + far / 2)


class _Check(Point):
    """Arrays have an entry for each side: one way along one free variable."""

    def __init__(self, settings: Settings, brief: Brief, log: Log) -> None:
        super().__init__(settings, brief, log.x, log.f)
        self.g = log.g
        self.checked = log.f  # the value at which the ladders began
        self.project: Projection | None = None
        free = settings.space.free
        self.column, self.sign = np.tile(free, 2), np.repeat([-1.0, 1.0], free.size)
        self.edges = np.full(self.x.size, np.nan)  # where each variable, going up, begins to matter
        self.curved = np.zeros(self.x.size, bool)  # whether its first rise grew fast both ways
        self.falls = np.zeros(self.x.size)  # each variable's longest step from x that gained
        self.lowest, self.basin, self.grain = (inf, self.x), False, inf
        self.doubt = Doubt.NONE
        self.rungs, self.quiet = Rungs(self.x, self.column, self.sign, brief.slack), True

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

    def _means(self) -> list[Floats]:
        """The run's mean. Under constraints it is made feasible, and put on those that bind."""
        mean = self.brief.mean
        if not self.settings.constraints:
            return [mean]
        # A run that has found nothing feasible may sit where the constraints have no slope.
        for start in [mean, self.settings.space.x0][: 1 + (self.f == inf)]:
            mean = start
            for _ in range(_NEWTON):
                project = self._linearize(mean)
                mean, feasible = project(mean)
                if feasible:
                    break
            if feasible:
                break
        binding = self.brief.multipliers > 0
        pushed = [
            project.onto(mean, binding),
            *(project.beyond(mean, binding, k) for k in (10, 1e3)),
        ]
        pushed = [x for x in pushed if np.isfinite(x).all()]
        exact = self._linearize(mean, exact=True)  # a violation may cost as well as gain
        return [mean, *(project(x)[0] for x in pushed), *(exact(x)[0] for x in pushed[:1])]

    def settle(self) -> Procedure[bool]:
        """Try the run's mean, and the best point again. Returns whether that kept its value."""
        X = np.clip(
            [self.x, self.x, *self._means()], self.settings.space.low, self.settings.space.high
        )
        probed = yield from evaluate(X, self.settings.popsize)
        merits = self._merits(probed)
        repeatable = self.f == inf or abs(merits[:2] - self.f).min() <= 0.1 * self.brief.slack
        first, second = probed.values[:2].tolist()
        self.quiet = not self.settings.noise or abs(first - second) <= NOISE * abs(first)
        if merits[best := 2 + merits[2:].argmin()] < self.f:
            self.x, self.f, self.g = X[best], float(merits[best]), probed.G[best]
        if self.settings.constraints and self.f < inf:
            self.project = self._linearize(self.x)
        return bool(repeatable)

    def _try(self, X: Floats) -> Procedure[Floats]:
        merits = self._merits((yield X))
        if merits[best := merits.argmin()] < self.lowest[0]:
            self.lowest = float(merits[best]), X[best]
        self.grain = abs(merits - self.f).min(initial=self.grain, where=merits != self.f)
        return merits

    def _rises(self, columns: Ints, coordinates: Floats) -> Procedure[Floats]:
        """The values above the point's. They are inf where the constraints bar the way."""
        rises = (yield from self._along(columns, coordinates)) - self.f
        np.maximum.at(self.falls, columns, abs(coordinates - self.x[columns]) * (rises < 0))
        return rises

    def _along(self, columns: Ints, coordinates: Floats) -> Procedure[Floats]:
        x, popsize, found = self.x, self.settings.popsize, np.full(columns.size, inf)
        if not self.project:
            for k in range(0, columns.size, popsize):
                part = slice(k, k + popsize)
                found[part] = yield from self._try(along_axes(x, columns[part], coordinates[part]))
            return found
        rows: list[int] = []
        points: list[Floats] = []
        for k, probe in enumerate(coordinates):
            point, feasible = self.project(along_axes(x, columns[k : k + 1], probe)[0])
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
            h = np.where(h > _MOVED * abs(centre), 0.0, h)
        finest = np.maximum(1e-13 * np.maximum(abs(centre), brief.logs[column]), 1e-40 * steps)
        h = np.maximum(np.minimum(h, 1e-3 * steps), finest)
        h = np.where(integer, np.maximum(1.0, np.spacing(abs(centre))), h)
        remote = np.minimum(_REMOTE * np.minimum(np.maximum(abs(centre), steps), 1e200), 1e300)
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
                flat, h[sides] < remote[sides], RUNG * h[sides] <= _LOCAL * steps[sides]
            )
            further &= (probe > low[sides]) & (probe < high[sides]) & (flat | ~integer[sides])
            h[sides] *= np.where(flat & (abs(rise) < 1e-4 * slack) & ~integer[sides], RUNG**2, RUNG)
            sides = sides[further & ~integer[sides] & (rise < inf)]
        if lowest.min(initial=0.0) >= -self.decisive:
            jumps = (first_rise > JUMP * slack) & (near != centre) & ~integer
            least = first_rise.copy()
            yield from self._find_edges(np.flatnonzero(jumps), near, far, least)
            gentle = (least <= np.maximum(1e-6 * first_rise, JUMP * slack)) & (least < inf)
            self.basin = bool(jumps.any() and gentle[jumps].all())
        self.edges[space.free] = np.where(far > centre + 1, far, np.nan)[space.n :]
        kinks = ((first_rise < KINK * before) | (first_rise == inf)) & ~integer
        walls = (first_rise == inf) & ~integer
        curved = (first_rise > KINK * abs(before)) & (before != 0) & ~walls
        self.curved[space.free] = curved.reshape(2, space.n).all(axis=0)
        return bool(kinks.reshape(2, space.n).all(axis=0).any() or walls.any())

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
        if (self.falls <= _MOVED * sizes).all():
            return False
        return not (yield from self.only_rounding(self.rungs.slopes()))

    def _move_the_faint(self, sizes: Floats) -> Procedure[None]:
        """A projection also moves variables with a strong effect, which hides a faint one or fakes
        it. So the faint variables are probed once more, with the others held."""
        space, x, usual = self.settings.space, self.x, self.project
        changes = yield from effects(self._values, space, x, self.f, _LOCAL * sizes)
        sizes, self.falls = sizes * (changes < abs(self.f) / SINGLE), np.zeros(x.size)
        if (columns := np.tile(np.flatnonzero(sizes), _LONG.size)).size:
            steps = np.repeat(_LONG, columns.size // _LONG.size) * sizes[columns]
            ends = np.clip(x[columns] + steps, *(side[columns] for side in reach(space, x)))
            self.project, moves = self._linearize(x, sizes=sizes), ends != x[columns]
            yield from self._rises(columns[moves], ends[moves])
            self.project = usual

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
            sides = sides[flat | (rise > JUMP * slack)]

    def faces(self) -> Faces:
        brief, slopes = self.brief, self.rungs.slopes()
        units = other_units(self.settings.space, self.x, brief.steps, slopes, brief.logs)
        point = self.x, self.f, self.g
        values = self._try, self._values, self._lagrangian
        probes = Probes(*values, brief.pairs, self._stakes, self._note)
        sizes = scales(self.settings.space, self.x, brief.steps)
        return Faces(self.settings, *point, brief.slack, brief.ctol, sizes, units, probes)

    def _stakes(self) -> Stakes | None:
        """None if there is a descent already, or the noise would hide one along a kink."""
        if not self.quiet or self.refuted:
            return None
        brief, space = self.brief, self.settings.space
        idle = np.minimum(abs(self.x), abs(self.x - space.x0)) < 1e-3 * brief.steps
        value = abs(self.f) * (not self.zero)
        wide = brief.steps > 1e-3 * scales(space, self.x, brief.steps)[1]  # as a retest must be
        rounding = partial(self.only_rounding, self.rungs.slopes())
        return Stakes(
            value=value or inf,
            decisive=self.decisive,
            claimed=brief.decisive > 0,
            turns=brief.turns and bool(wide[space.free].all()),
            idle=bool(idle[space.free].any()),
            agreed=brief.smooth or self.vanished,
            residue=rounding if brief.decisive > 0 and value else None,
            settled=bool(self.residue or (self.negligible and self.trusted)),
        )

    def _note(self, doubt: Doubt) -> None:
        self.doubt = max(self.doubt, doubt)

    def _values(self, X: Floats) -> Procedure[Floats]:
        return (yield from evaluate(X, self.settings.popsize)).values

    def _lagrangian(self, X: Floats) -> Procedure[Floats]:
        probed, gamma = (yield from evaluate(X, self.settings.popsize)), self.brief.multipliers
        with np.errstate(all="ignore"):
            return np.asarray(
                probed.values + (probed.G - self.g)[:, gamma != 0] @ gamma[gamma != 0]
            )

    def _slide(self, step: Floats) -> Procedure[float]:
        """Go up a ladder both ways until the values rise. Returns the curvature over the step."""
        x, box = self.x, reach(self.settings.space, self.x)
        Y, lowest, bends = np.array([step, -step]), np.zeros(2), []
        while Y.any() and (abs(Y) <= np.maximum(abs(x), self.brief.steps)).all():
            rise = (yield from self._try(np.clip(x + Y, *box))) - self.f
            falling = rise < lowest + self.brief.slack
            Y, lowest = RUNG * Y[falling], np.minimum(lowest, rise)[falling]
            bends.append(sum(rise.tolist()))
        return bends[0] if bends else 0.0

    def unkink(self) -> Procedure[None]:
        """The kinks of a point that no constraint holds."""
        space, brief = self.settings.space, self.brief
        if not (stakes := self._stakes()):
            return
        plain = Plain(space, brief.logs, np.fmax(self.x, self.edges))
        u, sizes = plain.exp(self.x), scales(space, self.x, brief.steps)
        sizes = np.where(brief.logs, [u, np.maximum(u, plain.exp(space.x0))], sizes)
        with np.errstate(all="ignore"):
            clear = self.rungs.clear_steps() * np.where(brief.logs, u, 1.0)
            stiff = stakes.stiff(CLEAR * brief.slack * (sizes[1] / clear) ** 2)
        if stiff.sum() < 2 and self.rungs.curve_up(~space.integer):
            return

        def rises(Y: Floats) -> Procedure[Floats]:
            return (yield from self._try(plain.log(u + Y))) - self.f

        h = np.where(space.integer, inf, self.rungs.first_rises(plain))
        room = abs(np.array(reach(plain.space, u)) - u)
        # Extrapolated steps must not lead to where the objective overflows.
        farthest = np.maximum(sizes.max(axis=0), 1e3 * h.max(axis=0, where=h < inf, initial=0))
        room = np.where(brief.logs, room, np.minimum(room, farthest))
        cramped = (RUNG**2 * h > room).any(axis=0)  # for the longer probes that would show a kink
        h[:, self.curved & ~stiff & cramped] = inf
        around = Vicinity(rises, room, brief.slack, self.settings.popsize)
        self._note((yield from unkink(around, h, sizes, stakes)))

    def combine(self, walk: bool) -> Procedure[None]:
        """Look for a descent that no one variable has: by a ladder in the direction of least
        curvature, and then by a walk along any level valley."""
        space, slack, x = self.settings.space, self.brief.slack, self.x
        h = self.rungs.clear_steps()
        low, high = reach(space, x)
        columns = np.flatnonzero((h > 0) & (x - h > low) & (x + h < high) & ~space.integer)
        if columns.size < 2:
            return
        h, popsize, step = h[columns], self.settings.popsize, np.zeros(x.size)

        def values(part: Floats) -> Procedure[Floats]:
            X, found = np.tile(x, (len(part), 1)), np.full(len(part), inf)
            X[:, columns] = part
            inside = np.flatnonzero((np.isfinite(X) & (np.clip(X, low, high) == X)).all(axis=1))
            for k in range(0, inside.size, popsize):
                found[inside[k : k + popsize]] = yield from self._try(X[inside[k : k + popsize]])
            return found

        H = yield from hessian(self._values, x, self.f, columns, h)
        blur = _ROUNDINGS * EPS * (np.maximum(abs(x), self.brief.logs)[columns] / h).max()
        least, step[columns] = np.linalg.eigvalsh(H)[0], h * principal_axes(H)[0]
        # Values with few digits leave some curvature in any Hessian, but not along the valley.
        measured = yield from self._slide(step)
        self.isolated = bool(2 * measured > least > max(FAINT, blur) * H.max())
        yield from self.excuse()
        if walk and not (self.improved or self.residue) and (H.diagonal() > 0).all():
            yield from Valley(x[columns], self.f, h, H, slack).explore(values)

    def move(self) -> bool:
        """Go to the best probe if it gains anything, but too little for a new run. The search will
        return that point, and across a plateau it can be far from the one that was checked.
        Returns whether it needs a check of its own."""
        value, x = self.lowest
        if self.project or not self.checked - self.brief.slack <= value < self.f:
            return False
        same = abs(self.f) <= self.decisive and (abs(x - self.x) <= _SAME * abs(x)).all()
        self.x, self.f = x, value
        return not same

    def raised(self) -> Procedure[bool]:
        """Whether the values are level on the way back to x0, and lower there."""
        space = self.settings.space
        start = np.where(space.integer, self.x, space.x0)
        near, far = yield from self._values(np.array([self.x + 1e-3 * (start - self.x), start]))
        return bool(far < near == self.f)

    def gauge(self) -> Procedure[Gauge | None]:
        """The units at the best probe. A minimum at the origin has none."""
        if self.lowest[0] < self.f:
            self.f, self.x = self.lowest
        exact = self.f
        if self.brief.ctol.any():  # the whole value may have been bought with violations
            exact = float(self._merits((yield self._linearize(self.x, True)(self.x)[0][None]))[0])
        if exact < inf and (yield from self.at_origin(exact + 100 * BAND * abs(exact - self.f))):
            return None
        brief = self.brief
        point = self.settings.space, self.x, self.f
        return (yield from gauge(self._values, *point, brief.steps, brief.logs, brief.unit))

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
        space = self.settings.space
        return np.where(space.integer, 0.25 / np.where(space.log, self.x, 1.0), steps)


def check(settings: Settings, brief: Brief, log: Log) -> Procedure[Finding]:
    state = _Check(settings, brief, log)
    repeatable = yield from state.settle()
    if not state.quiet:  # only a step that the run could not see may stand out from the noise
        if not (settings.space.discrete or brief.logs.any()):
            return Finding(state.f, state.x, brief.steps, quiet=False)
        state.brief = brief = replace(brief, shape=None, unit=0.0, pairs=False)
    gone, descended = GONE * abs(state.f), False
    if brief.shape and repeatable and state.f < inf:
        descended = yield from state.descend(brief.shape)
    kinked, adrift, state.checked = False, False, state.f
    for moves in range(1 + _MOVES if repeatable and state.f < inf else 0):
        if settings.space.choices.size:
            yield from state.choose()
        kinked |= yield from state.climb()
        state.doubt = Doubt.NONE
        adrift = adrift or (yield from state.adrift())
        if state.project:
            yield from state.faces().explore(state.project)
        elif state.rungs:
            if brief.pairs and not state.refuted:
                yield from state.combine(walk=brief.smooth and not moves and abs(state.f) > gone)
            yield from state.unkink()
        if moves == _MOVES or state.doubt is Doubt.OPEN or not state.move():
            break
    # No probe lowers what only rounding has left, unless to nothing.
    unresolved = state.falling or adrift
    if descended and min(abs(state.checked), abs(state.lowest[0])) > gone:
        unresolved |= state.lowest[0] < state.checked
    rises = np.concatenate([np.zeros(0), *(rise[rise < inf] for _, _, rise in state.rungs[:5])])
    flat = bool(rises.size and not rises.any())
    vanished = None
    if state.project and brief.logs.any():
        found = yield from state.faces().straighten(brief.steps, brief.logs, state.edges)
        vanished = found if found.size else None
    x, steps, found_units = state.x, state.suited_steps(), None
    raised = bool(state.project and not rises.any() and (yield from state.raised()))
    if brief.unit and repeatable and state.f < inf:
        found_units = yield from state.gauge()
    return Finding(
        state.checked,
        x,
        steps,
        repeatable,
        (kinked and not state.residue) or state.doubt is Doubt.RETEST,
        flat,
        state.basin,
        unresolved,
        state.lowest,
        vanished,
        state.grain,
        found_units,
        raised,
        adrift or state.doubt is Doubt.OPEN,
        state.quiet,
        bool(state.residue),
    )
